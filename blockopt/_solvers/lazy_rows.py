"""Solving a problem with many inequalities of which few bind, by bringing those in as they are violated."""

from typing import Any

import numpy as np

from .._plan import THRESHOLDS
from .._program import Array, Conic, Indices, Mask, Run, selection
from .solution import Solution
from .solve import solve

_NEAR = 0.1  # of a row's room. A row that the relaxation comes so close to may well bind once integers are rounded.


def solve_lazily(problem: Conic, lazy: Indices, likely: Mask, run: Run | None, **limits: Any) -> Solution:
    """`solve`, where the rows `lazy` are left out until a solution violates them. The `likely` ones start in."""
    active = np.ones(len(problem.row_lower), bool)
    active[lazy] = likely | (problem.row_lower == problem.row_upper)[lazy]
    if np.count_nonzero(~active) <= THRESHOLDS.lazy_rows:
        return solve(problem, run, **limits)
    if problem.integer.any() and (relaxed := _generate(problem.relaxed(), active, run)).x is not None:
        sides = np.nan_to_num([problem.row_lower, problem.row_upper], posinf=0, neginf=0)
        active |= _excess(problem, relaxed.x) > -_NEAR * abs(sides[1] - sides[0])
    return _generate(problem, active, run, **limits)


def _generate(problem: Conic, active: Mask, run: Run | None, **limits: Any) -> Solution:
    """Add violated rows to `active` until the solution of those meets all."""
    while True:
        rows = np.flatnonzero(active)
        sides = {"row_lower": problem.row_lower[rows], "row_upper": problem.row_upper[rows]}
        found = solve(problem.but(matrix=problem.matrix[rows], **sides), run, **limits)
        if found.status == "unbounded":
            return solve(problem, run, **limits)
        if found.row_duals is not None:
            found.row_duals = found.row_duals @ selection(rows, len(active))
        if found.x is None:
            return found
        violations = np.where(active, 0.0, problem.row_violations(found.x))
        if not (count := np.count_nonzero(violations > 1e-9)):
            return found
        if run is not None:
            run.check()
        active[np.argsort(-violations)[: min(count, THRESHOLDS.lazy_rows)]] = True


def _excess(problem: Conic, x: Array) -> Array:
    activity = problem.matrix @ x
    return np.maximum(problem.row_lower - activity, activity - problem.row_upper)
