"""Following the approximations along paths of the data."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._program import Array, Indices, Run
from .approximations import Cuts, Points, distinct
from .horizon import Period, Transitions
from .stage_problem import groups
from .workers import StageWorkers


class StageDecisions(NamedTuple):
    """One stage along many paths. A path without a solution has an infinite cost, and NaN for the rest."""

    costs: Array
    decisions: Array
    states: Array


@dataclass(frozen=True, eq=False)
class StagewisePolicy:
    """Each stage minimises its cost plus an approximation of the cost to go.

    With `points` that is the inner approximation. Each point's value is at least what the next stage then pays
    from there, so by induction the policy costs no more than the approximation says. The `cuts` serve without
    points, and on a path that has left the sets and with them the points' hull.
    """

    periods: Sequence[Period]
    transitions: Sequence[Transitions]
    cuts: Sequence[Sequence[Cuts]]
    points: Sequence[Sequence[Points]] | None

    def follow(
        self, state: Array, paths: Array, data: Callable[[int], Array], run: Run
    ) -> Iterator[StageDecisions]:
        """The later stages in turn, from the first `state`, along rows of all the uncertain entries.

        `data(t)` gives the data of stage t for each path. A stage sees nothing that is observed later.
        """
        count = len(paths)
        nodes, states, costs = np.zeros(count, int), np.tile(state, (count, 1)), np.zeros(count)
        for t, (period, table) in list(enumerate(zip(self.periods, self.transitions)))[1:]:
            nodes, size = _next_nodes(table, nodes, paths[:, table.entries]), len(period.outgoing)
            alive, given = np.flatnonzero(np.isfinite(costs)), data(t)
            details, costs = np.full((count, size + len(period.decisions) + 1), np.nan), np.zeros(count)
            if len(alive):
                first, kind = distinct(np.column_stack([nodes, states, given])[alive])
                cases = alive[first]
                values, found = self.decide(t, nodes[cases], states[cases], given[cases], run)
                found[:, -1] = np.where(np.isnan(found[:, -1]), values, found[:, -1])
                details[alive], costs[alive] = found[kind], found[kind, -1]
            states = details[:, :size]
            yield StageDecisions(costs, details[:, size:-1], states)
            costs = details[:, -1]

    def decide(self, t: int, nodes: Indices, states: Array, data: Array, run: Run) -> tuple[Array, Array]:
        """The `Answers` of stage t. Its solvers are new, so that earlier calls cannot sway a tie."""
        workers = StageWorkers(self.periods, None, run)
        values, details = workers.solve(
            t, (self.points or self.cuts)[t], nodes, states, data, "decisions", run
        )
        if self.points and len(left := np.flatnonzero(np.isposinf(values))):
            cases = nodes[left], states[left], data[left]
            values[left], details[left] = workers.solve(t, self.cuts[t], *cases, "decisions", run)
        if len(
            left := np.flatnonzero(np.isposinf(values))
        ):  # do what can be done today, and fail when it must
            hopeful = [cuts._replace(rows=cuts.rows[cuts.rows[:, 0] > 0]) for cuts in self.cuts[t]]
            cases = nodes[left], states[left], data[left]
            values[left], details[left] = workers.solve(t, hopeful, *cases, "decisions", run)
        return values, details

    def worst_path(self, state: Array, run: Run) -> Iterator[tuple[Indices, Array]]:
        """The entries that each later stage observes, and their values for which the cost to go is highest."""
        node = np.zeros(1, int)
        for t, table in list(enumerate(self.transitions))[1:]:
            outcomes, owner = table.after(node)
            values, details = self.decide(
                t, table.child[outcomes], state[None][owner], table.data[outcomes], run
            )
            worst = values.argmax()
            yield table.entries, table.seen[outcomes[worst]]
            node, state = table.child[outcomes[[worst]]], details[worst, : len(self.periods[t].outgoing)]


def _next_nodes(table: Transitions, nodes: Indices, seen: Array) -> Indices:
    """The node to which each observation leads. One that the sets do not list counts as the nearest that they do."""
    children, spread = np.zeros(len(nodes), int), np.ptp(table.seen, axis=0)
    for own in groups(nodes) if table.nodes > 1 else ():
        outcomes, _ = table.after(nodes[own[:1]])
        misses = (seen[own, None] - table.seen[outcomes]) / np.where(spread > 0, spread, np.inf)
        children[own] = table.child[outcomes[(misses**2).sum(axis=2).argmin(axis=1)]]
    return children
