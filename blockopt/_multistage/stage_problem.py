"""One stage with an approximation of its cost to go, solved for many states and data at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.spatial import cKDTree

from .._errors import SolverError
from .._plan import THRESHOLDS
from .._program import Array, Conic, Indices, Run
from .._program.template import Template
from .._solvers import Linear, Solution, Solutions, solve, solve_side_by_side
from .approximations import Cuts, Points, cut_rows, distinct
from .horizon import Period
from .integer_stages import solve_integer

Future = Cuts | Points


class Answers(NamedTuple):
    """For each case, a proven bound on the stage's cost plus its future: from below with cuts, else from above.

    `details` has what was asked for: the "slopes" in the incoming state, the "outgoing" state, or the
    "decisions", which are the outgoing state, the user's variables and the stage's own cost. They are NaN
    without a solution.
    """

    values: Array
    details: Array


def width_of(period: Period, wanted: str) -> int:
    """The number of details of each case."""
    size = len(period.outgoing)
    return {"values": 0, "slopes": period.incoming, "outgoing": size}.get(
        wanted, size + len(period.decisions) + 1
    )


def held(problem: Conic, state: Array, first: int) -> Conic:
    """`problem` with its columns from `first` on held at `state`."""
    x = np.zeros(problem.size)
    x[first : first + len(state)] = state
    return problem.holding(slice(first, first + len(state)), x)


class StageProblem:
    """A linear stage keeps warm programs, in which the incoming state only moves the sides of some rows."""

    def __init__(self, period: Period, solver: Callable[..., Any] | None) -> None:
        """`solver` makes a solver for a program with blocks."""
        self.period, self._solver, template, own = period, solver, period.template, period.own
        base, cost, rows = template.base, template.cost, template.rows
        self._warm: dict[Any, tuple[Linear, Any]] = {}
        self._cost_data, self._matrix_data = (
            np.unique(each.datum[(each.column >= 0) & (each.column < own)]) for each in (cost, rows)
        )
        costs = abs(base.cost[base.cost != 0])
        self._unit = float(np.median(costs)) if len(costs) else 1.0

        # A feature is an entry of (1, state) times an entry of (1, data). `_shifts` takes features to the
        # moving rows, and in its last column to the cost.
        fixed = sp.vstack([base.matrix, base.cost[None]], format="csr")[:, own:].tocoo()
        row = np.concatenate([fixed.row, rows.row, cost.row + rows.height])
        column = np.concatenate([fixed.col + own, rows.column, cost.column])
        datum = np.concatenate([np.full(fixed.nnz, -1), rows.datum, cost.datum])
        value, outside = np.concatenate([fixed.data, rows.value, cost.value]), (column < 0) | (column >= own)
        keys = np.maximum(column - own + 1, 0) * (template.data_size + 1) + datum + 1
        features, feature = np.unique(keys[outside], return_inverse=True)
        self._entry, self._datum = np.divmod(features, template.data_size + 1)
        moving = np.union1d(row[outside], rows.height)
        places, self._moving = (feature, np.searchsorted(moving, row[outside])), moving[:-1]
        self._shifts = _quick(sp.csr_array((value[outside], places), (len(features), len(moving))))
        self._by_entry = _quick(sp.eye_array(period.incoming + 1, format="csr")[self._entry][:, 1:])
        self._sides = base.row_lower[self._moving], base.row_upper[self._moving]

    def solve(self, node: int, future: Future, states: Array, data: Array, wanted: str, run: Run) -> Answers:
        """The cases in which the stage receives `states`, has `data` and leads to `node`.

        Slopes are those of the continuous relaxation, and so are the values that come with them.
        """
        period, count, is_outer = self.period, len(states), isinstance(future, Cuts)
        answers = Answers(np.full(count, np.nan), np.full((count, width_of(period, wanted)), np.nan))
        if not (is_outer or future.is_bounded):
            return answers._replace(values=np.full(count, np.inf))
        is_convex = not period.is_integer and (isinstance(future, Cuts) or future.is_convex)
        if period.template.base.is_linear and (is_convex or wanted == "slopes"):
            for cases in self._alike(data):
                found = self._sweep(node, future, states[cases], data[cases], wanted, run)
                answers.values[cases], answers.details[cases] = found
        for case in np.flatnonzero(np.isnan(answers.values)).tolist():
            answers.values[case], answers.details[case] = self._alone(
                future, states[case], data[case], wanted, run
            )
        if not future.is_bounded:
            answers.values[answers.values < np.inf] = -np.inf
        return answers

    def attached(self, future: Future, problem: Conic) -> Conic:
        if isinstance(future, Cuts):
            return future.attached(problem, self.period.outgoing, self._unit)
        return future.attached(problem, self.period.outgoing)

    def search(self, problem: Conic, run: Run) -> Solution:
        """Solve a problem that `attached` has made, with a checked answer."""
        run.check()
        is_integer = problem.integer.any()
        found = (
            solve_integer(problem, self.period.starts, self._solver, run)
            if is_integer
            else solve(problem, run)
        )
        if found.x is None and found.status != "infeasible":
            run.check()
            raise SolverError(f"No solver could solve {self.period.name} for one of its outcomes.")
        return found

    def _alike(self, data: Array) -> list[Any]:
        """The groups of cases that have the same costs and the same matrix."""
        if len(data) == 1 or not len(self._cost_data) + len(self._matrix_data):
            return [slice(None)]
        return groups(distinct(data[:, np.concatenate([self._cost_data, self._matrix_data])])[1])

    def _sweep(self, node: int, future: Future, states: Array, data: Array, wanted: str, run: Run) -> Answers:
        period, ones = self.period, np.ones((len(states), 1))
        factors = np.hstack([ones, data])[:, self._datum]
        shifts = (np.hstack([ones, states])[:, self._entry] * factors) @ self._shifts
        moved, order = shifts[:, :-1], slice(None)
        if len(states) > 8 and moved.shape[1]:  # so that each case starts from the basis of a near one
            order = cKDTree(moved, leafsize=2, compact_nodes=False).indices
        needs_x = wanted in ("outgoing", "decisions")
        linear = self._linear(node, future, data[0], moved[0])
        found = self._cases(linear, future, moved[order], run, x=needs_x, duals=wanted == "slopes")
        if not isinstance(order, slice):
            found = found.take(order.argsort())
        values = found.values + shifts[:, -1]
        if wanted == "slopes":
            return Answers(
                values, (np.hstack([found.duals, ones]) @ self._shifts.T * factors) @ self._by_entry
            )
        if wanted == "decisions":
            problem, x = period.template.at(data[0]), found.x[:, : period.own]
            costs = x @ problem.cost[: period.own] + period.template.base.offset + shifts[:, -1]
            return Answers(values, np.column_stack([x[:, period.outgoing], x[:, period.decisions], costs]))
        return Answers(values, found.x[:, period.outgoing] if needs_x else np.zeros((len(values), 0)))

    def _cases(self, linear: Linear, future: Future, moved: Array, run: Run, **wanted: bool) -> Solutions:
        """Many cases are solved side by side, and the warm program takes those that are left."""
        rows, (lower, upper) = self._moving, (side - moved for side in self._sides)
        if len(moved) < THRESHOLDS.side_by_side_cases or run.solver or not len(rows):
            return linear.sweep(rows, lower, upper, run, **wanted)
        linear.set_row_bounds(lower[0], upper[0], rows)
        cuts = len(future.rows) if isinstance(future, Cuts) else 0
        found = solve_side_by_side(linear.problem(), rows, moved[0] - moved, run, cuts=cuts, **wanted)
        if len(left := np.flatnonzero(np.isnan(found.values))):
            for whole, part in zip(found, linear.sweep(rows, lower[left], upper[left], run, **wanted)):
                if whole is not None:
                    whole[left] = part
        return found

    def _linear(self, node: int, future: Future, data: Array, shift: Array) -> Linear:
        """The warm program, brought up to date. A new one is scaled for sides that have moved by `shift`."""
        period, is_outer = self.period, isinstance(future, Cuts)
        key = node, is_outer, data[self._matrix_data].tobytes()
        linear, loaded = self._warm.pop(key, (None, None))
        if linear is not None and loaded is not None and loaded is not future:
            if isinstance(future, Cuts) and loaded.is_bounded and len(loaded.trials):
                future = self._exchange_cuts(linear, loaded, future)
            elif is_outer or not all(
                np.array_equal(loaded[k], np.asarray(part)) for k, part in enumerate(future)
            ):
                linear = None
        if linear is None:
            old, own = period.template.at(data), slice(period.own)
            sides = np.array([period.template.base.row_lower, period.template.base.row_upper])
            sides[:, self._moving] -= shift
            bounds: dict[str, Any] = {"lower": old.lower[own], "upper": old.upper[own]}
            problem = Conic.make(
                old.cost[own], old.matrix[:, own], *sides, offset=period.template.base.offset, **bounds
            )
            linear = Linear(self.attached(future, problem))
        elif len(self._cost_data):
            cost = linear.problem().cost.copy()
            cost[: period.own] = period.template.at(data).cost[: period.own]
            linear.set_cost(cost)
        self._warm[key] = linear, future
        if len(self._warm) > THRESHOLDS.warm_stage_problems:
            del self._warm[next(iter(self._warm))]
        return linear

    def _exchange_cuts(self, linear: Linear, loaded: Cuts, cuts: Cuts) -> Cuts:
        """Delete and add rows, and return `cuts` in the order in which `linear` has them."""
        old, new = ([row.tobytes() for row in each.rows] for each in (loaded, cuts))
        had, has = set(old), set(new)
        stays, added = np.array([row in has for row in old]), np.array([row not in had for row in new])
        if added.any():
            matrix, lower = cut_rows(cuts.rows[added], self.period.outgoing, self.period.own, self._unit)
            linear.add_rows(matrix, lower, np.inf)
        if not stays.all():
            linear.delete_rows(self.period.template.rows.height + np.flatnonzero(~stays))
        rows = np.vstack([loaded.rows[stays], cuts.rows[added]])
        return cuts if np.array_equal(rows, cuts.rows) else cuts._replace(rows=rows)

    def _alone(self, future: Future, state: Array, data: Array, wanted: str, run: Run) -> tuple[float, Any]:
        """One case of any kind of stage, from scratch."""
        period, stage = self.period, self.period.template.at(data)
        problem = held(self.attached(future, stage), state, period.own)
        found = self.search(problem.relaxed() if wanted == "slopes" else problem, run)
        if found.status in ("infeasible", "unbounded"):
            return (np.inf if found.status == "infeasible" else -np.inf), np.nan
        value, x = found.bound if isinstance(future, Cuts) else found.value, problem.rounded(found.x)
        if not np.isfinite(value):
            run.check()
            raise SolverError(f"No solver could bound {period.name} for one of its outcomes.")
        if wanted == "slopes":
            return value, found.column_duals[period.own : stage.size]
        details = np.concatenate([x[period.outgoing], x[period.decisions], [stage.value(x[: stage.size])]])
        return value, details[: width_of(period, wanted)]


def interpolated(points: Points, states: Array, run: Run) -> Array:
    """The inner approximation at each of `states`."""
    size = states.shape[1]
    each = sp.eye_array(size, format="csr")
    copying = Conic.make(np.zeros(2 * size), sp.hstack([each, -each], format="csr"), 0, 0)
    period = Period(
        "the cost to go", Template.fixed(copying), size, np.arange(size), np.arange(0), np.zeros(1, int)
    )
    return StageProblem(period, None).solve(0, points, states, states[:, :0], "values", run).values


def groups(labels: Indices) -> list[Indices]:
    """The positions of each label."""
    order = labels.argsort(kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else []


def _quick(matrix: Any) -> Any:
    """A small matrix is faster to multiply by as a dense one."""
    return matrix.toarray() if matrix.shape[0] * matrix.shape[1] <= 10_000 else matrix
