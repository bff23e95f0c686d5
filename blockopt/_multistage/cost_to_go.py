"""Both approximations of the cost to go at every node, and the Bellman steps that improve them.

The cost to go after stage t is `V_t(node, s) = risk(Q(outcome, s))` over the node's outcomes, where `Q` is the
least cost of stage t + 1 from the state s, plus `V_{t+1}` at the node and the state to which it leads. Solving
for `Q` with cuts in place of `V_{t+1}` gives a cut on `V_t`. Solving with points gives a point.
"""

from collections import Counter
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._plan import THRESHOLDS
from .._program import Array, Indices, Run, distance, selection
from .._solvers import solve
from .approximations import Cuts, Points, distinct
from .horizon import Horizon
from .integer_stages import lagrangian_cut
from .limits import state_boxes
from .stage_problem import Answers, groups, held
from .workers import StageWorkers

_FARTHEST = 2.0**32  # times a state's magnitude: the search along a ray ends here
# The effort of one solve, in small warm linear programs. These weights only share out the work.
_SIDE_BY_SIDE, _CONIC, _INTEGER, _CALL = 0.5, 20.0, 50.0, 10.0


class MayBeUnbounded(Exception):
    """A stage has a ray along which no cut stops its cost from falling."""


def first_approximations(horizon: Horizon) -> tuple[list[list[Cuts]], list[list[Points]]]:
    """What is known of each node before any solve. Nothing is left to pay after the last stage."""
    cuts: list[list[Cuts]] = []
    points: list[list[Points]] = []
    is_costly = True
    for t, period in reversed(list(enumerate(horizon.periods))):
        size, nodes, count = len(period.outgoing), horizon.transitions[t].nodes, int(not points)
        cuts.append([Cuts.first(size, is_costly)] * nodes)
        points.append([Points(np.zeros((count, size)), np.zeros(count), t >= horizon.last_integer)] * nodes)
        is_costly &= period.is_costly(horizon.transitions[t].data)
    return cuts[::-1], points[::-1]


class CostToGo:
    """`cuts[t][n]` and `points[t][n]` approximate the cost to go from node n after stage t, and are kept current.

    `work` counts the effort so far, and `changes` the improvements. `emphasis[t]` has the weight that the risk
    measure has lately given each outcome of stage t.
    """

    def __init__(
        self,
        horizon: Horizon,
        cuts: list[list[Cuts]],
        points: list[list[Points]],
        solver: Callable[..., Any] | None,
        run: Run,
    ) -> None:
        self.horizon, self.cuts, self.points, self.run = horizon, cuts, points, run
        self.work, self.changes = 0.0, 0
        self.emphasis = [outcomes.probabilities.copy() for outcomes in horizon.transitions]
        self._workers, self._rays = StageWorkers(horizon.periods, solver, run), Counter[tuple[int, int]]()

    @cached_property
    def boxes(self) -> list[Array]:
        return state_boxes(self.horizon, self.run)

    def solve(self, t: int, outcomes: Indices, states: Array, wanted: str, *, inner: bool = False) -> Answers:
        """Stage t for each pair of an outcome and a state. See `Answers` for what can be `wanted`."""
        table, period = self.horizon.transitions[t], self.horizon.periods[t]
        nodes, data, kinds, box = table.child[outcomes], table.data[outcomes], None, None
        if len(table.first) > 2 or wanted == "outgoing":  # several nodes or paths may lead to the same case
            first, kinds = distinct(np.column_stack([nodes, data, states]))
            nodes, data, states = nodes[first], data[first], states[first]
        effort = 1.0 if period.template.base.is_linear else _CONIC
        if wanted == "lagrangian":
            wanted, box, effort = "slopes", self.boxes[t - 1], 4 * _INTEGER
        elif wanted != "slopes" and (period.is_integer or (inner and t < self.horizon.last_integer)):
            effort = _INTEGER
        elif effort == 1 and len(nodes) >= THRESHOLDS.side_by_side_cases * table.nodes:
            effort = _SIDE_BY_SIDE
        self.work += effort * len(nodes) + _CALL * min(len(nodes), table.nodes)
        self.run.counts["stage_problems"] += len(nodes)
        futures = (self.points if inner else self.cuts)[t]
        found = self._workers.solve(t, futures, nodes, states, data, wanted, self.run, effort, box)
        return found if kinds is None else Answers(found.values[kinds], found.details[kinds])

    def weights(self, t: int, outcomes: Indices, costs: Array) -> Array:
        """The weights that stage t's risk measure gives to the `outcomes` of one node."""
        return self.horizon.risks[t].weights_at(costs, self.horizon.transitions[t].probabilities[outcomes])

    def add_points(self, t: int, nodes: Indices, states: Array) -> None:
        """Prove a value at each pair of a node and a state after stage t."""
        table, risk = self.horizon.transitions[t + 1], self.horizon.risks[t + 1]
        outcomes, owner = table.after(nodes)
        costs = self.solve(t + 1, outcomes, states[owner], "values", inner=True).values
        if np.isneginf(costs).any():
            raise MayBeUnbounded
        if risk.is_expectation:
            values = np.bincount(owner, table.probabilities[outcomes] * np.nan_to_num(costs, posinf=0.0))
            values[owner[np.isinf(costs)]] = np.inf
        else:
            values = np.array([risk.value(costs[k], table.probabilities[outcomes[k]]) for k in groups(owner)])
        for own in groups(nodes):
            self._keep(
                self.points[t], nodes[own[0]], self.points[t][nodes[own[0]]].adding(states[own], values[own])
            )

    def add_cuts(self, t: int, nodes: Indices, states: Array) -> None:
        """Add a cut at each pair of a node and a state after stage t.

        An outcome without a finite bound needs a cut on the next stage first, at a state along its ray.
        """
        pending = [(t, nodes, states)]
        while pending:
            t, nodes, states = pending.pop()
            if blocked := self._try_cuts(t, nodes, states):
                again = [position for position, _ in blocked]
                pending += [
                    (t, nodes[again], states[again]),
                    *self._along_ray(t + 1, blocked[0][1], states[again[0]]),
                ]

    def _along_ray(self, t: int, outcome: int, state: Array) -> list[tuple[int, Indices, Array]]:
        """Where to cut off a ray of stage t. If cuts there have not done so, the later stages need some too."""
        node, tables = self.horizon.transitions[t].child[[outcome]], self.horizon.transitions
        trials = [(t, node, self.far_state(t, outcome, state)[None])]
        if (tries := self._rays[t, int(node[0])]) > 2:
            rng = np.random.default_rng(tries)
            for later in range(t + 1, len(tables) - 1):
                drawn = rng.choice(tables[later].after(trials[-1][1])[0], 1)
                if np.isnan(reached := self.solve(later, drawn, trials[-1][2], "outgoing").details).any():
                    break
                trials.append((later, tables[later].child[drawn], reached))
        return trials

    def _try_cuts(self, t: int, nodes: Indices, states: Array) -> list[tuple[int, int]]:
        """Returns the position of each pair that gets no cut, with an outcome that has no finite bound.

        An integer stage gives the cut of its relaxation, and a Lagrangian one where that adds little.
        """
        table, blocked = self.horizon.transitions[t + 1], []
        outcomes, owner = table.after(nodes)
        found = self.solve(t + 1, outcomes, states[owner], "slopes")
        for position, own in enumerate(groups(owner)):
            node, state, (costs, slopes) = nodes[position], states[position], (part[own] for part in found)
            old = self.cuts[t][node]
            if self.horizon.periods[t + 1].is_integer and np.isfinite(costs).all():
                value = self.weights(t + 1, outcomes[own], costs) @ costs
                if value - THRESHOLDS.weak_cut_gain * abs(value) <= old.at(state[None])[0]:
                    costs, slopes = self.solve(t + 1, outcomes[own], states[owner[own]], "lagrangian")
            if np.isposinf(costs).any():
                for outcome in outcomes[own][np.isposinf(costs)][: THRESHOLDS.infeasible_outcomes]:
                    self.exclude(t, node, state, outcome)
            elif np.isneginf(costs).any():
                blocked.append((position, int(outcomes[own][costs.argmin()])))
            else:
                weights = self.weights(t + 1, outcomes[own], costs)
                self.emphasis[t + 1][outcomes[own]] += 0.2 * (weights - self.emphasis[t + 1][outcomes[own]])
                self._keep(self.cuts[t], node, old.adding(state, float(weights @ costs), weights @ slopes))
        return blocked

    def exclude(self, t: int, node: int, state: Array, outcome: int) -> None:
        """Cut off a state after stage t from which `outcome` is infeasible, by its distance from the feasible ones."""
        period, table = self.horizon.periods[t + 1], self.horizon.transitions[t + 1]
        stage, cuts = self._workers.local.problem(t + 1), self.cuts[t + 1][table.child[outcome]]
        cuts = cuts._replace(rows=cuts.rows[cuts.rows[:, 0] == 0])
        problem = stage.attached(cuts, period.template.at(table.data[outcome])).costless()
        incoming, slope = slice(period.own, period.own + period.incoming), np.zeros(len(state))
        picks = selection(np.arange(problem.size)[incoming], problem.size)
        found = stage.search(distance(problem.relaxed(), picks, state), self.run)
        height, noise = found.bound, 1e-9 * abs(state).sum()
        self.work += _CONIC
        if found.x is not None:
            slope = -found.row_duals[: len(state)]
        if height <= noise and period.is_integer:
            problem.lower[incoming], problem.upper[incoming] = self.boxes[t]
            search = partial(stage.search, run=self.run)
            height, slope = lagrangian_cut(problem, incoming, state, 0 * slope, np.ones(len(state)), search)
            self.work += 4 * _INTEGER
        if height == np.inf:  # no state will do
            height, slope = 1.0, 0 * slope
        if height > 0:
            self._keep(self.cuts[t], node, self.cuts[t][node].excluding(state, height, slope))

    def far_state(self, t: int, outcome: int, state: Array) -> Array:
        """A state that stage t can hand on. Along a ray it lies further out with each call."""
        period, table = self.horizon.periods[t], self.horizon.transitions[t]
        node, stage = int(table.child[outcome]), self._workers.local.problem(t)
        problem = stage.attached(self.cuts[t][node], period.template.at(table.data[outcome]))
        found = solve(held(problem, state, period.own).relaxed(), self.run)
        self.run.check()
        self.work += _CONIC
        self._rays[t, node] += 1
        reach = 2.0 ** (self._rays[t, node] // (len(period.outgoing) + 1))
        if found.x is None or reach > _FARTHEST:
            raise MayBeUnbounded
        if found.ray is None:
            return np.asarray(found.x[period.outgoing])
        sizes = np.maximum(problem.magnitudes, abs(found.x))[period.outgoing]
        if not (length := abs(found.ray[period.outgoing] / sizes).max(initial=0)):
            raise MayBeUnbounded
        return np.asarray((found.x + 8 * reach / length * found.ray)[period.outgoing])

    def _keep(self, store: list[Any], node: int, approximation: Any) -> None:
        self.changes += approximation is not store[node]
        store[node] = approximation
