"""One entry for any problem: choose a solver, check its answer, and try another way if it fails."""

import math
from typing import Any

import numpy as np

from .._program import Array, Conic, Run
from .backend import Request
from .continuous import improving_ray, solve_continuous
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
    run = (run or Run()).using(solver) if solver else run
    request = Request(run, **options)
    if not problem.integer.any():
        found = solve_continuous(problem, request)
    elif backends := candidates(problem, request):
        if (start := request.start) is not None and np.isnan(start[problem.integer]).any():
            # A solver would complete it by a search of its own, and report that search's bounds as the problem's.
            held = problem.holding(problem.integer & ~np.isnan(start), start)
            request = request._replace(start=solve(held, run, nodes=50, gap=1e-3).x)
        found = solve_mixed_integer(problem, backends[0], request)
    else:
        found = OuterApproximation(problem, solve).solve(problem, run, **options)
    if found.status in ("unbounded", "failed") and (problem.cost.any() or problem.curvature.any()):
        found = _confirm_unbounded(problem, run, found.ray)
    return Solution("failed") if found.status == "unbounded" and found.ray is None else found


def _confirm_unbounded(problem: Conic, run: Run | None, ray: Array | None) -> Solution:
    """Solvers say "unbounded" of infeasible problems too. It takes a feasible point and a ray."""
    point = solve(problem.costless(), run)
    if point.x is None:
        return Solution(point.status, bound=math.inf if point.status == "infeasible" else -math.inf)
    ray = improving_ray(problem, run) if ray is None else ray
    return Solution("unbounded", point.x, problem.value(point.x), ray=ray)
