"""Clarabel: an interior point method for every cone."""

import clarabel
import numpy as np

from ..._plan import THRESHOLDS
from ..._program import Conic
from ..backend import Abilities, Request, seconds_left
from ..solution import Solution
from .standard_form import StandardForm

ABILITIES = Abilities(
    "clarabel", {"linear", "quadratic", "soc", "exp", "pow", "psd"}, set(), rank=lambda _: 2
)
_STATUS = {"PrimalInfeasible": "infeasible", "DualInfeasible": "unbounded"}
_CONES = {
    "soc": lambda cone: clarabel.SecondOrderConeT(cone.size),
    "exp": lambda cone: clarabel.ExponentialConeT(),
    "pow": lambda cone: clarabel.PowerConeT(cone.alpha),
    "psd": lambda cone: clarabel.PSDTriangleConeT(cone.order),
}


def solve(problem: Conic, request: Request) -> Solution:
    form, settings, run = StandardForm(problem), clarabel.DefaultSettings(), request.run
    cones = [clarabel.ZeroConeT(form.zeros), clarabel.NonnegativeConeT(form.nonnegatives)]
    cones += [_CONES[cone.kind](cone) for cone in problem.cones]
    settings.verbose, settings.max_threads, settings.time_limit = False, 1, seconds_left(run)
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-9
    solver = clarabel.DefaultSolver(form.hessian(), problem.cost, form.matrix, form.side, cones, settings)
    if run is not None and form.matrix.nnz > THRESHOLDS.watched_conic_entries:
        solver.set_termination_callback(lambda _info: run.reason is not None)
    answer = solver.solve()
    return form.solution(
        _STATUS.get(str(answer.status).removeprefix("Almost"), "optimal"),
        np.array(answer.x),
        np.array(answer.z),
    )
