"""One entry for any problem: choose a solver, check its answer, and try another way if it fails."""

import math
from typing import Any

import numpy as np

from .._program import FEASIBILITY, Array, Conic, Run
from .backend import Request
from .continuous import solve_continuous
from .mixed_integer import solve_mixed_integer
from .outer_approximation import OuterApproximation
from .registry import candidates
from .solution import Solution


def solve(problem: Conic, run: Run | None = None, *, solver: str | None = None, **options: Any) -> Solution:
    """Solve `problem` under the `options` of a `Request`. `solver`, or else the run's, serves all that it can.

    A stopped run gives "limit", or raises `Stopped` if the solver does not return in time.
    "unbounded" comes with a feasible `x` and a `ray`.
    """
    if (problem.lower > problem.upper).any() or (problem.row_lower > problem.row_upper).any():
        return Solution("infeasible", bound=math.inf)
    if not problem.size:
        return _without_columns(problem)
    run = (run or Run()).using(solver) if solver else run
    request = Request(run, **options)
    if not problem.integer.any():
        found = solve_continuous(problem, request)
    elif backends := candidates(problem, run):
        if (start := request.start) is not None and np.isnan(start[problem.integer]).any():
            # A solver would complete it by a search of its own, and report that search's bounds as the problem's.
            held = problem.holding(problem.integer & ~np.isnan(start), start)
            request = request._replace(start=solve(held, run, nodes=50, gap=1e-3).x)
        found = solve_mixed_integer(problem, backends[0], request)
    else:
        found = OuterApproximation(problem, solve).solve(problem, run, **options)
    if found.status in ("unbounded", "failed") and (problem.cost.any() or problem.curvature.any()):
        found = _confirm_unbounded(problem, run)
    return Solution("failed") if found.status == "unbounded" and found.ray is None else found


def _without_columns(problem: Conic) -> Solution:
    x = np.zeros(0)
    if problem.violation(x) > FEASIBILITY:
        return Solution("infeasible", bound=math.inf)
    duals = np.zeros(len(problem.row_lower)), x, np.zeros(len(problem.cone_offset))
    return Solution("optimal", x, problem.offset, problem.offset, *duals)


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
    box = cone.but(lower=np.maximum(cone.lower, -1), upper=np.minimum(cone.upper, 1))
    ray = solve_continuous(box, Request(run)).x
    if ray is None or abs(ray).max() < 0.5:
        return None
    noise = 1e-6 * abs(problem.cost).max() if problem.cones else 1e-11 * (abs(problem.cost) @ abs(ray))
    return ray if problem.cost @ ray < -noise else None


def _confirm_unbounded(problem: Conic, run: Run | None) -> Solution:
    """Solvers say "unbounded" of infeasible problems too. It takes a feasible point and a ray."""
    point = solve(problem.costless(), run)
    if point.x is None:
        return Solution(point.status, bound=math.inf if point.status == "infeasible" else -math.inf)
    ray = improving_ray(problem, run)
    return Solution("unbounded", point.x, problem.value(point.x), ray=ray)
