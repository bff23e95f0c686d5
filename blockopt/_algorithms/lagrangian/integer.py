"""The order of work on an integer program with priced blocks: bounds and solutions in turn."""

import numpy as np

from ..._heuristics import HEURISTICS, HeuristicContext
from ..._plan import THRESHOLDS
from ..algorithm import Context, Verdict
from ..master_problem import MasterProblem
from . import closing
from .diving import dive
from .feasibility import require_feasible
from .proximal_bundle import LagrangianBundle

_HARD = 0.02  # the share of the bound that a short search leaves unproven in blocks that need a MIP solver


def _accuracy(context: Context) -> float:
    return float(np.clip(0.1 * context.incumbent.gap, 1e-6, 3e-4))


def recover(context: Context, state: LagrangianBundle | HeuristicContext, effort: int, default: str) -> None:
    """Run a heuristic, or in its place those that the user chose, unless the gap is met."""
    for name in context.options.recovery or (default,):
        if not context.incumbent.done:
            with context.run.phase("recovery"):
                HEURISTICS[name].recover(
                    state.heuristic_context() if isinstance(state, LagrangianBundle) else state, effort
                )


def solve_integer(context: Context, dual: LagrangianBundle) -> None:
    """Cheap bounds and solutions first, and dearer ones only while the gap stands."""
    program, incumbent = context.decomposition.program, context.incumbent
    small = context.plan.small
    hands_over = context.step.brief and not closing.has_many_identical(dual)
    if not dual.exact:
        if not (hands_over and _start_from_relaxation(context, dual)):
            dual.maximize(float(np.clip(incumbent.gap, 3e-4, 3e-3)), sweeps=40, proof=False)
        hard = not incumbent.done and dual.make_exact(quick=True) > _HARD * abs(incumbent.bound)
        if hard and hands_over:
            closing.narrow(context, dual)
            return
        if not hard and not small:
            dual.maximize(2 * _accuracy(context), sweeps=15)
            recover(context, dual, 0, "neighbourhood")
        if incumbent.done:
            return
        dual.make_exact()
    dual.maximize(_accuracy(context), sweeps=THRESHOLDS.brief_sweeps if hands_over else 400)
    if incumbent.done:
        return
    if incumbent.x is None and not hands_over:
        require_feasible(context, dual.region, exact=True)
    if small:
        recover(context, dual, 0, "convexified_best_iterate")
    if closing.has_many_identical(dual) or program.is_opaque:
        recover(context, dual, 0, "recombination")
    recover(context, dual, 0, "neighbourhood")
    if not small:
        dual.maximize(_accuracy(context) / 3, sweeps=20)
        for deeper in dive(context, dual, _accuracy(context), THRESHOLDS.dive_depth):
            recover(context, deeper, 0, "neighbourhood")
        for effort in range(1, 4):
            recover(context, dual, effort, "neighbourhood")
    if not incumbent.done:
        closing.close_gap(context, dual)


def _start_from_relaxation(context: Context, dual: LagrangianBundle) -> bool:
    """Take the first prices from one solve of the whole linear relaxation, if that is what the program has."""
    program, incumbent = context.decomposition.program, context.incumbent
    if program.terms or program.shared.cones or dual.center.any():
        return False
    problem = MasterProblem(context)
    if problem.relaxation(problem.build()).status == "infeasible":
        raise Verdict("infeasible")
    if incumbent.duals[0] is None:
        return False
    dual.center, dual.control.step = context.decomposition.prices_from(incumbent.duals[0]), 0.01
    return True
