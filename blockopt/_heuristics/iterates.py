"""The three heuristics of van Ackooij, Lebbe and Malick (2016, section 3.4.1)."""

import numpy as np

from .._pricing.column_pool import ranks
from .heuristic import HeuristicContext
from .restriction import Restriction


class BestIterate:
    """The blocks' answers to one sweep, taken as they are, with the master's columns optimised around them."""

    name = "best_iterate"
    _combine_convex_blocks = False

    def recover(self, context: HeuristicContext, effort: int) -> None:
        pool, incumbent = context.lagrangian.pool, context.incumbent
        for iterate in reversed(context.iterates):
            if incumbent.done or not pool.integral[iterate].all():
                continue
            restriction = Restriction(context.lagrangian, context.region)
            for group, share, column in zip(context.region.groups, context.shares, iterate):
                if self._combine_convex_blocks and not len(pool.integers[group.kind]):
                    restriction.mix(group.members, context.columns[share], convexified=True)
                else:
                    restriction.mix(group.members, np.array([column]))
            restriction.search(incumbent, context.run, self.name, nodes=100)


class ConvexifiedBestIterate(BestIterate):
    """As `BestIterate`, but a convex block takes the best convex combination of all its answers."""

    name = "convexified_best_iterate"
    _combine_convex_blocks = True


class Recombination:
    """Dantzig-Wolfe recombination: an integer program picks, for each block, one of its answers to any sweep.

    Answers that agree on the block's integers may be combined, since that keeps them feasible.
    """

    name = "recombination"

    def recover(self, context: HeuristicContext, effort: int) -> None:
        pool, columns = context.lagrangian.pool, context.columns
        integral = pool.pattern[columns] >= 0
        promise = np.where(integral, context.reduced_costs * (context.weights < 1e-6), np.inf)
        room = (4 + 1000 // len(context.shares)) * 3**effort
        useful = promise <= context.incumbent.value - context.incumbent.bound + context.incumbent.tolerance()
        order = ranks(context.groups, promise)
        chosen = integral & (((order < room) & useful) | (order == 0))
        restriction = Restriction(context.lagrangian, context.region)
        for group, share in zip(context.region.groups, context.shares):
            if not len(pool.integers[group.kind]):
                restriction.mix(group.members, columns[share], convexified=True)
            elif chosen[share].any():
                restriction.mix(group.members, columns[share][chosen[share]])
            else:
                for block in group.members:
                    restriction.state(group.kind, block, *context.region.bounds(block))
        restriction.search(context.incumbent, context.run, self.name, nodes=200 * 4**effort)
