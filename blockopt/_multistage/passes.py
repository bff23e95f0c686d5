"""Choosing the states at which the cost to go is refined."""

import numpy as np

from .._plan import THRESHOLDS
from .._program import Array, Indices
from .approximations import PROGRESS, distinct
from .cost_to_go import CostToGo, MayBeUnbounded
from .placement import corners, least_interpolated, spanning
from .stage_problem import groups

Trials = list[tuple[Indices, Array]]  # nodes and states after each stage, from the first on
_ROOT = np.zeros(1, int), np.zeros((1, 0))  # the first stage's outcome and the state that it receives


class Passes:
    """Three ways to narrow the gap. Each goes forward to find states, and backward to refine them."""

    def __init__(self, values: CostToGo) -> None:
        self.values, self._stages = values, len(values.horizon.periods)
        self._rng = np.random.default_rng(sum(len(cuts.trials) for stage in values.cuts for cuts in stage))
        horizon = values.horizon
        widest = max(np.diff(table.first).max() for table in horizon.transitions)
        self._is_linear = horizon.last_integer <= 0 and all(
            p.template.base.is_linear for p in horizon.periods
        )
        self.is_light = (
            self._is_linear and widest <= THRESHOLDS.few_outcomes
        )  # a call costs more than its solves
        self.count = 0  # of the paths along which cuts were added
        self.decisions = np.full(1, np.nan)  # of the first stage, under the cuts
        self._start: tuple[object, float, Array] | None = None
        self._plan: tuple[object, float, Array] | None = None

    def start(self) -> tuple[float, Array]:
        """The bound that the cuts prove, and the state that the first stage hands on under them."""
        values = self.values
        if self._start is None or self._start[0] is not values.cuts[0][0]:
            (bound,), details = values.solve(0, *_ROOT, "decisions")
            states, self.decisions = self._split(details)
            if bound == -np.inf and np.isnan(states).any():
                states = values.far_state(0, 0, _ROOT[1][0])[None]
            self._start = values.cuts[0][0] if bound > -np.inf else None, float(bound), states
        return self._start[1:]

    def plan(self) -> tuple[float, Array]:
        """The value that the points prove, and the first stage's decisions under them."""
        points = self.values.points[0][0]
        if self._plan is None or self._plan[0] is not points:
            (value,), details = self.values.solve(0, *_ROOT, "decisions", inner=True)
            if value == -np.inf:
                raise MayBeUnbounded
            self._plan = points, float(value), self._split(details)[1]
        return self._plan[1:]

    def _split(self, details: Array) -> tuple[Array, Array]:
        size = len(self.values.horizon.periods[0].outgoing)
        return details[:, :size], details[0, size:-1]

    def sample(self) -> None:
        """Add cuts along random paths (Pereira and Pinto 1991). More go at once as the cuts settle."""
        most = THRESHOLDS.linear_paths if self._is_linear else THRESHOLDS.sampled_paths
        paths = min(max(self.count // 3, THRESHOLDS.light_paths if self.is_light else 1), most)
        self.count += paths
        for t, trial in reversed(list(enumerate(self._forward(paths)))):
            self.values.add_cuts(t, *trial)

    def follow_gap(self) -> None:
        """Add cuts and points along one path, which takes each outcome by its share of the gap.

        This is the rule of Baucke, Downward and Zakeri (2017), with a draw in place of the largest share. Under
        the worst case it is robust dual dynamic programming (Georghiou, Tsoukalas and Wiesemann 2019).
        """
        values, trials = self.values, [(_ROOT[0], self.start()[1])]
        self.count += 1
        if self.start()[0] == np.inf:
            return
        for t in range(1, self._stages):
            table, (node, state) = values.horizon.transitions[t], trials[-1]
            outcomes, owner = table.after(node)
            lower, reached = values.solve(t, outcomes, state[owner], "outgoing")
            if np.isposinf(lower).any():
                values.exclude(t - 1, node[0], state[0], outcomes[lower.argmax()])
            if t == self._stages - 1 or np.isnan(reached).any() or np.isposinf(lower).any():
                break
            upper = values.solve(t, outcomes, state[owner], "values", inner=True).values
            if not (shares := 1.0 * np.isinf(upper - lower)).any():
                gaps = np.maximum(upper - lower - 10 * PROGRESS * abs(upper), 0.0)
                shares = values.weights(t, outcomes, upper) * gaps
            if not shares.any():
                break
            pick = self._rng.choice(len(shares), 1, p=shares / shares.sum())
            trials.append((table.child[outcomes[pick]], reached[pick]))
        for t, trial in reversed(list(enumerate(trials))):
            values.add_cuts(t, *trial)
            values.add_points(t, *trial)

    def interpolate(self) -> None:
        """Add the states of random paths to the points, and prove all values anew from the last stage back."""
        values = self.values
        if any(points.is_bounded for points in values.points[-2]):
            self._cover()
            self._add_visited_states()
        else:
            self._add_corners()
            for t, trial in enumerate(self._forward(1)):
                self._propose(t, *trial)
        for t in reversed(range(self._stages - 1)):
            if len((every := self._points(t))[0]):
                values.add_points(t, *every)
                if self.is_light and len((loose := self._loose_points(t))[0]):
                    values.add_cuts(t, *loose)

    def _forward(self, paths: int) -> Trials:
        """Where the policy of the cuts goes on random paths. A path ends where it has no solution."""
        values, (bound, state) = self.values, self.start()
        nodes, states, trials = np.zeros(paths, int), state.repeat(paths, axis=0), Trials()
        for t in range(1, self._stages) if bound < np.inf else ():
            first, _ = distinct(np.column_stack([nodes, states]))
            trials.append((nodes[first], states[first]))
            if t == self._stages - 1:
                break
            table, outcomes = values.horizon.transitions[t], self._draw(t, nodes)
            costs, reached = values.solve(t, outcomes, states, "outgoing")
            for case in np.flatnonzero(np.isposinf(costs))[: THRESHOLDS.infeasible_outcomes]:
                values.exclude(t - 1, nodes[case], states[case], outcomes[case])
            if not (alive := (costs < np.inf) & ~np.isnan(reached).any(axis=1)).any():
                break
            nodes, states = table.child[outcomes[alive]], reached[alive]
        return trials

    def _draw(self, t: int, nodes: Indices) -> Indices:
        """An outcome of stage t for each node. The draws are stratified, so that few paths spread well."""
        first, total = (
            self.values.horizon.transitions[t].first,
            np.append(0, self.values.emphasis[t].cumsum()),
        )
        spots = (self._rng.permutation(len(nodes)) + self._rng.random(len(nodes))) / len(nodes)
        low, high = total[first[nodes]], total[first[nodes + 1]]
        drawn = np.searchsorted(total, low + spots * (high - low), side="right") - 1
        return np.clip(drawn, first[nodes], first[nodes + 1] - 1)

    def _points(self, t: int, only_unproven: bool = False) -> tuple[Indices, Array]:
        """The nodes and the states of the points after stage t that may be feasible."""
        found = []
        for cuts, points in zip(self.values.cuts[t], self.values.points[t]):
            chosen = np.isinf(points.values) if only_unproven else slice(None)
            found.append(points.states[chosen][cuts.allows(points.states[chosen])])
        return np.arange(len(found)).repeat([len(states) for states in found]), np.vstack(found)

    def _loose_points(self, t: int) -> tuple[Indices, Array]:
        """The nodes and the states of some points after stage t that lie furthest above their cuts."""
        found = []
        for cuts, points in zip(self.values.cuts[t], self.values.points[t]):
            proven = np.isfinite(points.values)
            states, heights = points.states[proven], points.values[proven]
            gaps = heights - 10 * PROGRESS * abs(heights) - cuts.at(states)
            widest = np.argsort(-gaps, kind="stable")[: THRESHOLDS.light_paths]
            found.append(states[widest[gaps[widest] > 0]])
        return np.arange(len(found)).repeat([len(states) for states in found]), np.vstack(found)

    def _propose(self, t: int, nodes: Indices, states: Array) -> None:
        points = self.values.points[t]
        for own in groups(nodes):
            points[nodes[own[0]]] = points[nodes[own[0]]].adding(states[own], np.full(len(own), np.inf))

    def _add_visited_states(self) -> None:
        values = self.values
        counts = [sum(len(points.values) for points in stage) for stage in values.points[:-1]]
        wanted = int(
            THRESHOLDS.point_growth * max(np.median(counts), THRESHOLDS.light_paths * self.is_light, 1)
        )
        paths = wanted * THRESHOLDS.candidates_per_point if self._is_linear else wanted
        for t, (nodes, states) in enumerate(self._forward(paths)):
            for own in groups(nodes):
                node, count = nodes[own[0]], -(-wanted * len(own) // len(nodes))
                futures = values.points[t][node], values.cuts[t][node]
                chosen = least_interpolated(states[own], count, *futures, self._rng, values.run)
                self._propose(t, np.full(len(chosen), node), chosen)

    def _add_corners(self) -> None:
        """The corners of the box of states span all the others."""
        for t, period in enumerate(self.values.horizon.periods[:-1]):
            points = self.values.points[t]
            is_cornered = len(period.outgoing) <= THRESHOLDS.cornered_states and points[0].is_convex
            if is_cornered and np.isfinite(box := self.values.boxes[t]).all():
                nodes, states = np.arange(len(points)), corners(box)
                self._propose(t, nodes.repeat(len(states)), np.tile(states, (len(nodes), 1)))

    def _cover(self) -> None:
        """A point has no value while an outcome leads out of the next stage's hull. Add points that widen it."""
        values = self.values
        for t in range(1, self._stages):
            table, (nodes, states) = values.horizon.transitions[t], self._points(t - 1, only_unproven=True)
            if not len(nodes):
                continue
            outcomes, owner = table.after(nodes)
            costs, reached = values.solve(t, outcomes, states[owner], "outgoing")
            stuck = np.flatnonzero(np.isposinf(costs))
            for case in stuck[np.unique(owner[stuck], return_index=True)[1]]:
                if values.cuts[t - 1][nodes[owner[case]]].allows(states[owner[[case]]])[0]:
                    values.exclude(t - 1, nodes[owner[case]], states[owner[case]], outcomes[case])
            alive = ~np.isin(owner, owner[stuck]) & ~np.isnan(reached).any(axis=1)
            children, reached = table.child[outcomes[alive]], reached[alive]
            for own in groups(children) if reached.shape[1] else ():
                wider = spanning(reached[own], values.points[t][0].is_convex, len(states), self._rng)
                self._propose(t, children[own[:1]].repeat(len(wider)), wider)
