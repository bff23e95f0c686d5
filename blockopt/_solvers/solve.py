"""One entry for any problem: choose a solver, check its answer, and try another way if it fails."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._program import FEASIBILITY, Array, Conic, Run
from .cones import CONIC_SOLVERS, preferred_order, solve_conic
from .highs import Linear, solve_mixed_integer
from .outer_approximation import OuterApproximation
from .solution import Solution

SOLVERS = ("highs", *CONIC_SOLVERS)

_LIGHT = {
    "mip_detect_symmetry": False,
    "mip_allow_restart": False,
    "mip_heuristic_effort": 0.0,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
}


def solve(
    problem: Conic,
    run: Run | None = None,
    *,
    solver: str | None = None,
    gap: float = 0.0,
    slack: float = 0.0,
    start: Array | None = None,
    cutoff: float = math.inf,
    target: float = -math.inf,
    nodes: int | None = None,
    light: bool = False,
    watch: Callable[[float, Array | None], bool] | None = None,
) -> Solution:
    """Solve `problem`, with `solver` as the first choice for its continuous solves.

    The other options are for integer problems. The search begins at `start` (NaN where unknown), ignores points
    worse than `cutoff`, and ends within a relative `gap` or an absolute `slack`, at a value of `target`, or
    after `nodes`. `light` leaves out the heuristics that cost a small problem more than they save.
    `watch(bound, x)` hears of proven bounds and better points (or None), and ends the search with True.

    A stopped run gives "limit", or raises `Stopped` if the solver does not return in time.
    "unbounded" comes with a feasible `x` and a `ray`.
    """
    if (problem.lower > problem.upper).any() or (problem.row_lower > problem.row_upper).any():
        return Solution("infeasible", bound=math.inf)
    if not problem.size:
        return _without_columns(problem)
    limits = {"gap": gap, "slack": slack, "start": start, "cutoff": cutoff, "target": target}
    if not problem.integer.any():
        found = _continuous(problem, run, solver)
    elif problem.is_linear:
        found = _mixed_integer(problem, run, light, nodes=nodes, watch=watch, **limits)
    else:
        outer = OuterApproximation(problem, solve, solver)
        found = outer.solve(problem, run, nodes=nodes, light=light, watch=watch, **limits)  # type: ignore[arg-type]
    if found.status in ("unbounded", "failed") and (problem.cost.any() or problem.curvature.any()):
        found = _confirm_unbounded(problem, run, solver)
    return Solution("failed") if found.status == "unbounded" and found.ray is None else found


def _without_columns(problem: Conic) -> Solution:
    x = np.zeros(0)
    if problem.violation(x) > FEASIBILITY:
        return Solution("infeasible", bound=math.inf)
    duals = np.zeros(len(problem.row_lower)), x, np.zeros(len(problem.cone_offset))
    return Solution("optimal", x, problem.offset, problem.offset, *duals)


def _continuous(problem: Conic, run: Run | None, solver: str | None) -> Solution:
    order = ["highs", "clarabel"] if problem.is_linear else preferred_order(problem)
    if solver in CONIC_SOLVERS:
        order = [solver] + [name for name in order if name != solver]
    best = Solution("failed")
    for name in order:
        found = Linear(problem).solve(run) if name == "highs" else solve_conic(problem, name, run)
        if found.status == "optimal" or (run and run.reason):
            return found
        if name == order[0] == "ecos" and found.status in ("infeasible", "unbounded"):
            continue  # only an optimum can be checked, and its other verdicts are the least reliable
        if (
            found.status == "infeasible"
            and name != "highs"
            and (problem.cost.any() or problem.curvature.any())
        ):
            found = _continuous(problem.costless(), run, solver)  # a cost can derail an interior point method
            found = found if found.status == "infeasible" else Solution("failed")
        if found.status in ("infeasible", "unbounded") and best.x is None:
            return found
        if found.status == "limit":
            bound = max(best.bound, found.bound)
            best = found if found.value <= best.value else best
            best.bound = min(bound, best.value)
    return best


def _mixed_integer(problem: Conic, run: Run | None, light: bool, **limits: Any) -> Solution:
    """HiGHS's presolve has called feasible problems infeasible, so that verdict needs a second opinion."""
    options: dict[str, Any] = dict(_LIGHT) if light else {}
    if (start := limits["start"]) is not None and np.isnan(start[problem.integer]).any():
        # HiGHS would complete it by a search of its own, and report that search's bounds as the problem's.
        completion = solve(
            problem.holding(problem.integer & ~np.isnan(start), start), run, nodes=50, gap=1e-3
        )
        limits["start"] = completion.x
    found = solve_mixed_integer(problem, run, options=options, **limits)
    doubtful = found.status == "infeasible" and limits["cutoff"] == math.inf
    if (
        doubtful
        or found.status == "failed"
        or (found.x is not None and problem.violation(found.x) > FEASIBILITY)
    ):
        options |= {"presolve": "off", "mip_feasibility_tolerance": 1e-7 if doubtful else 1e-9}
        found = solve_mixed_integer(problem, run, options=options, **limits)
    return found


def recession_cone(problem: Conic) -> Conic:
    """The directions in which the relaxation of `problem` stays feasible for ever, at a linear cost."""

    def at_infinity(side: Array) -> Array:
        return np.where(np.isfinite(side), 0.0, side)

    flat = problem.curvature == 0
    return problem.relaxed().but(
        curvature=np.zeros(problem.size),
        offset=0.0,
        lower=np.where(flat, at_infinity(problem.lower), 0.0),
        upper=np.where(flat, at_infinity(problem.upper), 0.0),
        row_lower=at_infinity(problem.row_lower),
        row_upper=at_infinity(problem.row_upper),
        cone_offset=0 * problem.cone_offset,
    )


def improving_ray(problem: Conic, run: Run | None = None) -> Array | None:
    """A direction of the recession cone in which the cost falls."""
    cone = recession_cone(problem)
    ray = _continuous(
        cone.but(lower=np.maximum(cone.lower, -1), upper=np.minimum(cone.upper, 1)), run, None
    ).x
    if ray is None or abs(ray).max() < 0.5:
        return None
    noise = 1e-6 * abs(problem.cost).max() if problem.cones else 1e-11 * (abs(problem.cost) @ abs(ray))
    return ray if problem.cost @ ray < -noise else None


def _confirm_unbounded(problem: Conic, run: Run | None, solver: str | None) -> Solution:
    """Solvers say "unbounded" of infeasible problems too. It takes a feasible point and a ray."""
    point = solve(problem.costless(), run, solver=solver)
    if point.x is None:
        return Solution(point.status, bound=math.inf if point.status == "infeasible" else -math.inf)
    ray = improving_ray(problem, run)
    return (
        Solution("failed") if ray is None else Solution("unbounded", point.x, problem.value(point.x), ray=ray)
    )
