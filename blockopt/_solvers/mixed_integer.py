"""A solver's own branch-and-cut, on the scaled problem."""

import math

import numpy as np

from .._parallel import abandonable
from .._plan import THRESHOLDS
from .._program import FEASIBILITY, Array, Conic
from .backend import Backend, Request
from .scaling import TYPICAL_COST, Scaling
from .solution import Solution


def solve_mixed_integer(problem: Conic, backend: Backend, request: Request) -> Solution:
    """Presolve has called feasible problems infeasible, so that verdict needs a second opinion without it."""
    found = _search(problem, backend, request)
    doubtful = found.status == "failed" or (found.status == "infeasible" and request.cutoff == math.inf)
    if doubtful or (found.x is not None and problem.violation(found.x) > FEASIBILITY):
        found = _search(problem, backend, request._replace(careful=True))
    return found


def _search(problem: Conic, backend: Backend, request: Request) -> Solution:
    scaling, run, cutoff = Scaling(problem, TYPICAL_COST), request.run, request.cutoff
    scaled, unit = scaling.problem, scaling.unit
    scaled = scaled.but(
        offset=problem.offset / unit,
        lower=np.where(problem.integer, np.ceil(scaled.lower - 1e-9), scaled.lower),
        upper=np.where(problem.integer, np.floor(scaled.upper + 1e-9), scaled.upper),
    )
    errors: list[BaseException] = []
    done = False

    def watch(bound: float, x: Array | None) -> bool:
        nonlocal done
        if request.watch is not None and not done:
            try:
                point = None if x is None else problem.rounded(x * scaling.columns)
                done = request.watch(min(bound * unit, cutoff), point)
            except BaseException as error:  # it must not unwind through the solver; raised again below
                errors.append(error)
                done = True
        return bool(done or (run and run.reason))

    start = None if request.start is None else request.start / scaling.columns
    limits = {"slack": request.slack / unit, "cutoff": cutoff / unit, "target": request.target / unit}
    posed = request._replace(start=start, watch=watch, **limits)  # type: ignore[arg-type]
    try:
        large = run and problem.matrix.nnz > THRESHOLDS.large_lp_entries
        found = (
            abandonable(lambda: backend.solve(scaled, posed), run)
            if run and large
            else backend.solve(scaled, posed)
        )
    finally:
        done = True
    if errors:
        raise errors[0]
    if found.status in ("infeasible", "unbounded", "failed"):
        return Solution(found.status, bound=cutoff if found.status == "infeasible" else -math.inf)
    x = None if found.x is None else problem.rounded(found.x * scaling.columns)
    value = math.inf if x is None else problem.value(x)
    return Solution(found.status, x, value, min(found.bound * unit, cutoff, value))
