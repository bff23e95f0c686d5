"""The three heuristics of van Ackooij, Lebbe and Malick (2016, section 3.4.1)."""

import numpy as np

from .._oracles.pool import ranks
from .restriction import Restriction
from .situation import Situation


class BestIterate:
    """The blocks' answers to one sweep, taken as they are, with the master's columns optimised around them."""

    name = "best_iterate"
    _combine_convex_blocks = False

    def recover(self, situation: Situation, effort: int) -> None:
        pool, ledger = situation.lagrangian.pool, situation.ledger
        for iterate in reversed(situation.iterates):
            if ledger.done or not pool.whole[iterate].all():
                continue
            restriction = Restriction(situation.lagrangian, situation.region)
            for group, share, column in zip(situation.region.groups, situation.shares, iterate):
                if self._combine_convex_blocks and not len(pool.integers[group.kind]):
                    restriction.mix(group.members, situation.columns[share], convexified=True)
                else:
                    restriction.mix(group.members, np.array([column]))
            restriction.search(ledger, situation.run, self.name, nodes=100)


class ConvexifiedBestIterate(BestIterate):
    """As `BestIterate`, but a convex block takes the best convex combination of all its answers."""

    name = "convexified_best_iterate"
    _combine_convex_blocks = True


class Recombination:
    """Dantzig-Wolfe recombination: an integer program picks, for each block, one of its answers to any sweep.

    Answers that agree on the block's integers may be combined, since that keeps them feasible.
    """

    name = "recombination"

    def recover(self, situation: Situation, effort: int) -> None:
        pool, columns = situation.lagrangian.pool, situation.columns
        whole = pool.pattern[columns] >= 0
        promise = np.where(whole, situation.reduced_costs * (situation.weights < 1e-6), np.inf)
        room = (4 + 1000 // len(situation.shares)) * 3**effort
        useful = promise <= situation.ledger.value - situation.ledger.bound + situation.ledger.tolerance()
        order = ranks(situation.groups, promise)
        chosen = whole & (((order < room) & useful) | (order == 0))
        restriction = Restriction(situation.lagrangian, situation.region)
        for group, share in zip(situation.region.groups, situation.shares):
            if not len(pool.integers[group.kind]):
                restriction.mix(group.members, columns[share], convexified=True)
            elif chosen[share].any():
                restriction.mix(group.members, columns[share][chosen[share]])
            else:
                for block in group.members:
                    restriction.state(group.kind, block, *situation.region.bounds(block))
        restriction.search(situation.ledger, situation.run, self.name, nodes=200 * 4**effort)
