"""The heuristics of van Ackooij and Malick (2016, appendix B), for any blocks.

The paper's periods are the priced rows here, and a unit's output is a block's usage of them. To start or
stop a unit is to give a block the nearest of its known points that uses more, or less, of a row.
"""

from collections import defaultdict

import numpy as np

from .._pricing.column_pool import ranks
from .._program import Array
from .heuristic import HeuristicContext
from .integer_choice import Elastic, IntegerChoice

_ROUNDS = 10  # of dispatch and repair, at the least effort


class PseudoSchedule:
    """Each block takes the integers of its column nearest to the pseudo-solution, and the rest is dispatched."""

    name = "pseudo_schedule"

    def recover(self, context: HeuristicContext, effort: int) -> None:
        if (choice := IntegerChoice(context)).is_complete:
            choice.offer(self.name)


class PriorityList:
    """From the pseudo-schedule, repair row after row. Blocks of a low cost for their usage come first where
    more is needed, and last where less is."""

    name = "priority_list"

    def recover(self, context: HeuristicContext, effort: int) -> None:
        if not (choice := IntegerChoice(context)).is_complete:
            return
        self._begin(choice, effort)
        priorities, push = self._priorities(context), np.zeros(len(context.prices))
        asked: dict[tuple[int, bool], set[int]] = defaultdict(set)
        step = 0.1 * (abs(context.prices).max(initial=0) or context.incumbent.typical_cost)
        for _ in range(_ROUNDS * (1 + effort)):
            misses = choice.adopt(choice.dispatch(), nodes=100)
            if misses is None or not misses.any():
                break
            push = np.where(push * misses > 0, 2 * push, np.where(misses == 0, push, step * np.sign(misses)))
            choice.enrich(context.prices - push)
            for row in np.flatnonzero(misses).tolist():
                _repair(choice, row, misses, priorities[:, row], push, asked[row, misses[row] > 0])
        choice.offer(self.name)

    def _begin(self, choice: IntegerChoice, effort: int) -> None:
        """Change the guess that is repaired."""

    def _priorities(self, context: HeuristicContext) -> Array:
        """For each group and row, how soon the group is asked for more."""
        return np.outer(1 / _cost_ratios(context), np.ones(len(context.prices)))


class TimedPriorityList(PriorityList):
    """As `PriorityList`, with a list for each row: a block moves up by how much the pseudo-solution uses it there."""

    name = "timed_priority_list"

    def _priorities(self, context: HeuristicContext) -> Array:
        active = abs(context.lagrangian.pool.usage[context.columns]).sign()
        shares = np.array([context.weights[share] @ active[share] for share in context.shares])
        return (shares / context.region.counts[:, None] + 1e-3) * super()._priorities(context)


class SlackRecombination(PriorityList):
    """An integer program picks one column for each block and may miss rows, at a price. Then as `PriorityList`."""

    name = "slack_recombination"

    def _begin(self, choice: IntegerChoice, effort: int) -> None:
        context, pool = choice.context, choice.pool
        restriction, values = Elastic(context.lagrangian, context.region), pool.values(context.prices)
        weighty = context.columns[context.weights > 1e-3]
        for group, options in zip(context.region.groups, choice.options):
            good = np.isin(options, weighty) | (ranks(0 * options, values[options]) < 3 * (1 + effort))
            convex = not len(pool.integers[group.kind])
            restriction.mix(group.members, options if convex else options[good], convexified=convex)
        choice.adopt(restriction, gap=0.1 * context.incumbent.gap, nodes=200 * (1 + effort))


class BestOfAll:
    """The best solution of the four above."""

    name = "best_of_all"

    def recover(self, context: HeuristicContext, effort: int) -> None:
        for heuristic in (PseudoSchedule(), PriorityList(), TimedPriorityList(), SlackRecombination()):
            heuristic.recover(context, effort)


def _cost_ratios(context: HeuristicContext) -> Array:
    """Each group's cost for its usage in the pseudo-solution, shifted to be positive.

    All its columns count a little, so that an idle group has a ratio too.
    """
    pool, columns, groups = context.lagrangian.pool, context.columns, context.groups
    weights = context.weights + 1e-6
    costs = np.bincount(groups, weights * pool.cost[columns])
    usages = np.bincount(groups, weights * abs(pool.usage[columns]).sum(axis=1))
    ratios = np.divide(costs, usages, out=np.zeros(len(costs)), where=usages > 0)
    ratios[usages == 0] = ratios.max()
    return ratios - 2 * min(ratios.min(), 0) + (1e-6 * abs(ratios).max() or 1.0)


def _repair(
    choice: IntegerChoice, row: int, misses: Array, priorities: Array, push: Array, asked: set[int]
) -> None:
    """Change blocks in order of priority until `row` has gained what it misses, and update `misses`.

    Blocks that are idle in the row come first, and none is `asked` twice. `push` marks the rows that were
    missed before, from which a change takes back as little as it can.
    """
    pool, links = choice.pool, choice.context.lagrangian.decomposition.links
    direction = np.sign(misses[row])
    usages = {block: links[choice.kind(block)] @ point for block, point in choice.points.items()}

    def place(block: int) -> tuple[bool, float]:
        return abs(usages[block][row]) > 1e-9, -direction * priorities[choice.group_of[block]]

    for block in sorted(usages.keys() - asked, key=place):
        if direction * misses[row] <= 0:
            return
        options = choice.options[choice.group_of[block]]
        changes = pool.usage[options].toarray() - usages[block]
        distances = choice.distances(block, choice.points[block])
        helpful = np.flatnonzero((direction * changes[:, row] > 1e-9) & (distances > 1e-6))
        if len(helpful):
            harm = np.maximum(-changes[helpful] * np.sign(push), 0).sum(axis=1)
            best = helpful[np.lexsort((distances[helpful], harm))[0]]
            choice.points[block] = pool.points[options[best]]
            misses -= np.sign(misses) * np.clip(np.sign(misses) * changes[best], 0, abs(misses))
            asked.add(block)
