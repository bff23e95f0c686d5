"""Continuous problems: each solver in turn, until one gives an answer that passes the checks."""

import math

import numpy as np

from .._parallel import abandonable
from .._plan import THRESHOLDS
from .._program import FEASIBILITY, Conic
from .backend import Backend, Request
from .registry import candidates
from .scaling import TYPICAL_COST, Scaling, typical_length
from .solution import Solution, dual_bound


def solve_continuous(problem: Conic, request: Request, guide: bool = False) -> Solution:
    """A point or a bound that holds without the other, or far from it, comes back as "limit".

    For a mere `guide`, the first point that is roughly feasible will do.
    """
    best, run = Solution("failed"), request.run
    for backend in candidates(problem, run):
        found = attempt(backend, problem, request, 1e-3 if guide else FEASIBILITY / 2)
        if found.status == "optimal" or (guide and found.x is not None) or (run and run.reason):
            return found
        if found.status in ("infeasible", "unbounded") and best.x is None:
            if best.status == found.status or (problem.is_linear and backend.ABILITIES.warm):
                return found
            best = found  # an interior point method's verdict waits for a second one
        if found.status == "limit":
            bound = max(best.bound if best.status == "limit" else -math.inf, found.bound)
            best = found if found.value <= best.value else best
            best.bound = min(bound, best.value)
    return best


def attempt(
    backend: Backend, problem: Conic, request: Request, tolerance: float = FEASIBILITY / 2
) -> Solution:
    if problem.is_linear and backend.ABILITIES.warm:
        scaling = Scaling(problem, TYPICAL_COST)
        return scaling.undo(_ask(backend, scaling.problem, request))
    scaling = Scaling(problem, 1.0, length=typical_length(problem))
    found = _checked(backend, problem, scaling, request, tolerance)
    if found.status in ("limit", "failed") and (scaling.columns != 1).any():
        second = _checked(backend, problem, Scaling(problem, 1.0, free_columns=False), request, tolerance)
        return found if second.x is None else second
    return found


def _ask(backend: Backend, problem: Conic, request: Request) -> Solution:
    most = THRESHOLDS.large_lp_entries if problem.is_linear else THRESHOLDS.watched_conic_entries
    if (
        request.run
        and problem.matrix.nnz + sum(cone.size**1.5 for cone in problem.cones) + problem.cone_matrix.nnz
        > most
    ):
        return abandonable(lambda: backend.solve(problem, request), request.run)
    return backend.solve(problem, request)


def _checked(
    backend: Backend, problem: Conic, scaling: Scaling, request: Request, tolerance: float
) -> Solution:
    scaled, found = scaling.problem, _ask(backend, scaling.problem, request)
    if found.status == "unbounded" or found.row_duals is None:
        return Solution(found.status)
    x, found.x, found.value = found.x, None, math.inf
    if not abs(np.concatenate([found.row_duals, found.cone_duals])).max(initial=0) < 1e30:
        return Solution("failed")
    if found.status == "infeasible":
        found.bound, found.column_duals = math.inf, None
        return scaling.undo(found)
    if not abs(x).max(initial=0) < 1e30:
        return Solution("failed")
    found.bound = dual_bound(scaled, x, found.row_duals, found.cone_duals)
    x = scaled.rounded(x)
    if problem.violation(x * scaling.columns) <= tolerance:
        found.x, found.value = x, scaled.value(x)
        found.bound = min(found.bound, found.value)
    magnitude = max(abs(scaled.cost) @ abs(x) + scaled.curvature @ x**2, 1 / scaling.length)
    if not found.value - found.bound <= 2e-7 * magnitude:
        found.status = "limit" if found.x is not None or found.bound > -math.inf else "failed"
    return scaling.undo(found)
