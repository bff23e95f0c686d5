"""Stages with integer variables: their solves, and their Lagrangian cuts."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._plan import THRESHOLDS
from .._program import Array, Block, Conic, Indices, Options, Program, Run
from .._solvers import Solution, solve

_GAP = 1e-6  # to which a stage is solved in one call of a solver
_PRICED_GAP = 1e-3  # to which a stage is solved by pricing its blocks
_TIGHT = 1e-5  # of its value: a cut this close to the best one is good enough


def solve_integer(problem: Conic, starts: Indices, solver: Callable[..., Any] | None, run: Run) -> Solution:
    """A large stage with several blocks goes to a `solver` of programs, whose planner may price them."""
    is_large = problem.integer[: starts[-1]].sum() > THRESHOLDS.planned_stage_integers
    if solver is not None and is_large and len(starts) > 2 and not problem.cones:
        with run.part() as inner:
            outcome = solver(_with_blocks(problem, starts)).solve(Options(_PRICED_GAP), inner)
        if outcome.x is not None and np.isfinite(outcome.bound):
            return Solution("optimal", outcome.x, outcome.value, outcome.bound)
        run.check()
    return solve(problem, run, gap=_GAP, light=not is_large)


def _with_blocks(problem: Conic, starts: Indices) -> Program:
    """`problem` as a program. A row belongs to a block if all its columns do, but for fixed ones of no block."""
    end = starts[-1]
    is_fixed = (problem.lower == problem.upper) & (np.arange(problem.size) >= end)
    shift = problem.matrix @ np.where(is_fixed, problem.lower, 0.0)
    matrix = sp.csr_array(problem.matrix @ sp.diags_array(~is_fixed * 1.0))
    matrix.eliminate_zeros()
    block_of = np.searchsorted(starts, matrix.indices, side="right") - 1
    rows = np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr))
    owner = np.full(matrix.shape[0], len(starts) - 1)
    owner[rows] = block_of
    owner[rows[owner[rows] != block_of]] = len(starts) - 1

    def part(number: int, columns: slice) -> Conic:
        own = owner == number
        facts: dict[str, Any] = {
            name: getattr(problem, name)[columns] for name in ("lower", "upper", "integer", "curvature")
        }
        sides = (problem.row_lower - shift)[own], (problem.row_upper - shift)[own]
        return Conic.make(problem.cost[columns].copy(), matrix[own][:, columns], *sides, **facts)

    spans = enumerate(map(slice, starts[:-1], starts[1:]))
    blocks = tuple(Block(f"block {k}", part(k, span)) for k, span in spans if span.start < span.stop)
    shared = part(len(starts) - 1, slice(None))
    shared.cost[:end] = shared.curvature[:end] = shared.integer[:end] = 0
    shared.lower[:end], shared.upper[:end] = -np.inf, np.inf
    return Program(blocks, shared.but(offset=problem.offset))


def lagrangian_cut(
    problem: Conic,
    incoming: slice,
    state: Array,
    slope: Array,
    reach: Array,
    search: Callable[[Conic], Solution],
) -> tuple[float, Array]:
    """The height at `state` and the slope of a cut on the value of `problem` in its `incoming` columns.

    For every slope p, `min(cost(x) - p @ (x[incoming] - state))` is such a height. The given `slope` of the
    relaxation makes it the strengthened Benders cut. Kelley's method then improves that slope by at most `reach`,
    towards the Lagrangian cut (Zou, Ahmed and Sun 2019).
    """
    best, limits = (-np.inf, slope), (slope - reach, slope + reach)
    offsets, costs = [], []
    for _ in range(THRESHOLDS.lagrangian_cut_steps):
        cost = problem.cost.copy()
        cost[incoming] -= slope
        found = search(problem.but(cost=cost))
        if found.status == "infeasible":
            return np.inf, slope
        if found.status == "unbounded":
            break
        if found.bound + slope @ state > best[0]:
            best = found.bound + slope @ state, slope
        offsets.append(np.append(found.x[incoming] - state, 1.0))
        costs.append(problem.value(found.x))
        lower, upper = np.append(limits[0], -np.inf), np.append(limits[1], np.inf)
        goal = -np.eye(len(state) + 1)[-1]
        master = solve(Conic.make(goal, np.array(offsets), row_upper=costs, lower=lower, upper=upper))
        if master.x is None or master.x[-1] - best[0] <= _TIGHT * abs(best[0]) + found.value - found.bound:
            break
        slope = master.x[:-1]
    return best
