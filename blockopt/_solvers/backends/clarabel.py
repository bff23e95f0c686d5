"""Clarabel: an interior point method for every cone."""

from typing import Any

import clarabel
import numpy as np

from ..._plan import THRESHOLDS
from ..._program import Conic
from ..backend import Abilities, Request, seconds_left, suits_interior_point
from ..solution import Solution
from .standard_form import StandardForm

_STATUS = {"PrimalInfeasible": "infeasible", "DualInfeasible": "unbounded"}
_CONES = {
    "soc": lambda cone: clarabel.SecondOrderConeT(cone.size),
    "exp": lambda cone: clarabel.ExponentialConeT(),
    "pow": lambda cone: clarabel.PowerConeT(cone.alpha),
    "psd": lambda cone: clarabel.PSDTriangleConeT(cone.order),
}


def _load(problem: Conic, request: Request) -> tuple[StandardForm, Any]:
    form, settings = StandardForm(problem), clarabel.DefaultSettings()
    cones = [clarabel.ZeroConeT(form.zeros), clarabel.NonnegativeConeT(form.nonnegatives)]
    cones += [_CONES[cone.kind](cone) for cone in problem.cones]
    settings.verbose, settings.max_threads, settings.time_limit = False, 1, seconds_left(request.run)
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-9
    cost = np.array(problem.cost)
    return form, clarabel.DefaultSolver(form.hessian(), cost, form.matrix, form.side, cones, settings)


def _rank(problem: Conic, request: Request) -> int:
    """It goes before every other solver on a large linear program whose factors stay sparse."""
    small = problem.matrix.nnz <= THRESHOLDS.fill_probe_entries
    if not (request.gap and small and problem.is_linear and suits_interior_point(problem)):
        return 2
    factor = _load(problem, request)[1].get_info().linsolver
    return -1 if factor.nnzL <= THRESHOLDS.direct_fill * factor.nnzA else 2


ABILITIES = Abilities("clarabel", {"linear", "quadratic", "soc", "exp", "pow", "psd"}, set(), rank=_rank)


def solve(problem: Conic, request: Request) -> Solution:
    (form, solver), run = _load(problem, request), request.run

    def is_enough(info: Any) -> bool:
        allowed = 0.5 * request.gap * abs(info.cost_primal + problem.offset)
        close = info.gap_abs < allowed and max(info.res_primal, info.res_dual) < 1e-8
        return close or bool(run and run.reason)

    if form.matrix.nnz > THRESHOLDS.watched_conic_entries:
        solver.set_termination_callback(is_enough)
    answer = solver.solve()
    status = _STATUS.get(str(answer.status).removeprefix("Almost"), "optimal")
    return form.solution(status, np.array(answer.x), np.array(answer.z))
