"""A solver's own branch-and-cut on the scaled problem, and what is done when its answer fails the checks."""

import math

import numpy as np

from .._plan import THRESHOLDS
from .._program import FEASIBILITY, Array, Conic, Mask
from .backend import Backend, Request, guarded_call, is_large
from .continuous import solve_continuous
from .scaling import TYPICAL_COST, Scaling, finer_unit, hidden_costs, simplex_columns
from .solution import Solution


def solve_mixed_integer(problem: Conic, backend: Backend, request: Request) -> Solution:
    """A point is feasible with its integers rounded, and "infeasible" has a second opinion."""
    found = _search(problem, backend, request)
    if found.status in ("infeasible", "failed") and not _stopped(request):
        # Presolve has called feasible problems infeasible. Under a cutoff, a short search looks for a refutation.
        brief = found.status == "infeasible" and request.cutoff < math.inf
        nodes = THRESHOLDS.cutoff_check_nodes if brief else request.nodes
        second = _search(problem, backend, request._replace(careful=True, nodes=nodes))
        found = found if brief and not second.value < request.cutoff else second
    return _repaired(problem, backend, request, found, [THRESHOLDS.big_m_branches])


def _stopped(request: Request) -> bool:
    return bool(request.run and request.run.reason)


def _substituted(problem: Conic, fixed: Mask, x: Array) -> Conic:
    """The `fixed` columns held at `x` and moved into the rows' sides, where a big-M does no harm."""
    shift, matrix = problem.matrix @ np.where(fixed, x, 0.0), problem.matrix.copy()
    matrix.data[fixed[matrix.indices]] = 0
    matrix.eliminate_zeros()
    sides = {"row_lower": problem.row_lower - shift, "row_upper": problem.row_upper - shift}
    return problem.holding(fixed, x).but(matrix=matrix, integer=problem.integer, **sides)


def _repaired(
    problem: Conic, backend: Backend, request: Request, found: Solution, budget: list[int]
) -> Solution:
    """Solve for the continuous columns again if the point breaks a row, and branch if that leaves a gap.

    A solver takes z = 1e-9 for zero, so x <= 1e9 z lets x be one for nothing. Its bound is still valid.
    """
    x = found.x
    if x is None or (problem.is_linear and problem.violation(x) <= FEASIBILITY):
        return found
    held = solve_continuous(_substituted(problem, problem.integer, x).relaxed(), Request(request.run))
    if held.x is None and problem.violation(x) <= FEASIBILITY:
        return found
    best = Solution(found.status, held.x, held.value, min(found.bound, held.value))
    allowed = max(request.slack, max(request.gap, 1e-6) * abs(found.value), found.value - found.bound)
    if found.status != "optimal" or held.value - found.bound <= 1.001 * allowed:
        return best
    broken = problem.row_violations(x) > FEASIBILITY
    weights = (broken @ abs(problem.matrix)) * (problem.integer & (problem.lower < problem.upper))
    if not weights.any() or budget[0] <= 0:
        return Solution("limit", best.x, best.value, best.bound)
    budget[0] -= 1
    column, bounds = weights.argmax(), []
    for least, most in [(x[column], x[column]), (x[column] + 1, math.inf), (-math.inf, x[column] - 1)]:
        lower, upper = problem.lower.copy(), problem.upper.copy()
        lower[column], upper[column] = max(lower[column], least), min(upper[column], most)
        if lower[column] <= upper[column]:
            child = _substituted(
                problem.but(lower=lower, upper=upper), problem.integer & (lower == upper), lower
            )
            posed = request._replace(start=None, watch=None, cutoff=min(request.cutoff, best.value))
            part = _repaired(child, backend, posed, _search(child, backend, posed), budget)
            bounds.append(part.bound)
            best.status = best.status if part.status in ("optimal", "infeasible") else "limit"
            best.x, best.value = (part.x, part.value) if part.value < best.value else (best.x, best.value)
    best.bound = min(max(min(bounds), found.bound), best.value)
    empty = best.x is None and best.status == "optimal"
    return Solution("infeasible", bound=request.cutoff) if empty else best


def _search(problem: Conic, backend: Backend, request: Request) -> Solution:
    columns = simplex_columns(problem) if problem.is_linear else problem.magnitudes
    scaling = Scaling(problem, TYPICAL_COST, columns)
    found = _scaled_search(problem, scaling, backend, request)
    if found.x is None or found.value - found.bound <= request.slack or _stopped(request):
        return found
    if (factor := finer_unit(scaling.problem.cost, found.x / columns)) == 1:
        return found
    scaling.refine_unit(factor)
    finer = _scaled_search(problem, scaling, backend, request._replace(start=found.x))
    return found if finer.x is None else finer


def _scaled_search(problem: Conic, scaling: Scaling, backend: Backend, request: Request) -> Solution:
    scaled, unit, cutoff = scaling.problem, scaling.unit, request.cutoff
    scaled = scaled.but(
        offset=problem.offset / unit,
        lower=np.where(problem.integer, np.ceil(scaled.lower - 1e-9), scaled.lower),
        upper=np.where(problem.integer, np.floor(scaled.upper + 1e-9), scaled.upper),
    )
    # The solver may overlook what the smallest costs can gain, so its bounds are lowered by that much.
    doubt = unit * float(hidden_costs(scaled.cost) @ np.minimum(scaled.upper - scaled.lower, 1e3))
    errors: list[BaseException] = []
    done = False

    def watch(bound: float, x: Array | None) -> bool:
        nonlocal done
        if request.watch is not None and not done:
            try:
                point = None if x is None else problem.rounded(x * scaling.columns)
                done = request.watch(min(bound * unit - doubt, cutoff), point)
            except BaseException as error:  # it must not unwind through the solver; raised again below
                errors.append(error)
                done = True
        return bool(done) or _stopped(request)

    start = None if request.start is None else request.start / scaling.columns
    posed = request._replace(start=start, watch=watch, slack=request.slack / unit)
    posed = posed._replace(cutoff=(cutoff + doubt) / unit, target=request.target / unit)
    try:
        found = guarded_call(lambda: backend.solve(scaled, posed), request.run, is_large(problem))
    finally:
        done = True
    if errors:
        raise errors[0]
    if found.status in ("infeasible", "unbounded", "failed"):
        return Solution(found.status, bound=cutoff if found.status == "infeasible" else -math.inf)
    x = None if found.x is None else problem.rounded(found.x * scaling.columns)
    value = math.inf if x is None else problem.value(x)
    return Solution(found.status, x, value, min(found.bound * unit - doubt, cutoff, value))
