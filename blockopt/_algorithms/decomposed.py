"""The order of work on an integer program with priced blocks: bounds and solutions in turn."""

import numpy as np

from .._heuristics import HEURISTICS, HeuristicContext
from .._pricing import Decomposition, Master
from . import closing
from .context import Context
from .diving import dive
from .feasibility import require_feasible
from .lower import ProximalBundle
from .upper import Trial
from .whole import Whole

_DEPTH = 3  # of the dive that follows a failed first recovery
_HARD = 0.02  # the share of the bound that a short search leaves unproven in blocks that need a MIP solver
_BRIEF = 25  # sweeps that a small program gets before the MIP solver takes over


def _accuracy(context: Context) -> float:
    return float(np.clip(0.1 * context.incumbent.gap, 1e-6, 3e-4))


def cold_starts(context: Context, ascent: ProximalBundle) -> None:
    """The scheme without warm starts: each master of the upper level gets a bundle run from no columns."""
    lagrangian, incumbent = context.lagrangian, context.incumbent

    def solve(master: Master) -> Trial:
        lagrangian.pool.keep(np.zeros(len(lagrangian.pool), bool))
        inner = ProximalBundle(
            context, lagrangian.root, ascent.center, ascent.control.step, ascent.exact, frozen=master
        )
        inner.maximize(0.1 * incumbent.gap)
        ascent.center, ascent.control.step = inner.center, inner.control.step
        return Trial("optimal", inner.step.point, inner.step.model)

    context.upper.refine(solve, lambda trial: 0.5 * incumbent.tolerance(trial.value), context.run)


def recover(context: Context, state: ProximalBundle | HeuristicContext, effort: int, default: str) -> None:
    """Run a heuristic, or in its place those that the user chose, unless the gap is met."""
    for name in context.options.recovery or (default,):
        if not context.incumbent.done:
            with context.run.phase("recovery"):
                HEURISTICS[name].recover(
                    state.heuristic_context() if isinstance(state, ProximalBundle) else state, effort
                )


def solve_integer(context: Context, ascent: ProximalBundle) -> None:
    """Cheap bounds and solutions first, and dearer ones only while the gap stands."""
    program, incumbent = context.decomposition.program, context.incumbent
    small = closing.is_small(program)
    by_choice = context.options.method or context.options.recovery  # what the user names really runs
    hands_over = small and not (by_choice or program.is_opaque or closing.has_many_identical(ascent))
    ascent.yields = True
    if not ascent.exact:
        if not (hands_over and _start_from_relaxation(context, ascent)):
            ascent.maximize(float(np.clip(incumbent.gap, 3e-4, 3e-3)), sweeps=40, proof=False)
        hard = not incumbent.done and ascent.make_exact(quick=True) > _HARD * abs(incumbent.bound)
        if hard and hands_over:
            closing.hand_over(context, ascent)
            return
        if not hard and not small:
            ascent.maximize(2 * _accuracy(context), sweeps=15)
            recover(context, ascent, 0, "neighbourhood")
        if incumbent.done:
            return
        ascent.make_exact()
    ascent.maximize(_accuracy(context), sweeps=_BRIEF if hands_over else 400)
    if incumbent.done:
        return
    if incumbent.x is None and not hands_over:
        require_feasible(context, ascent.region, exact=True)
    if small:
        recover(context, ascent, 0, "convexified_best_iterate")
    if closing.has_many_identical(ascent) or program.is_opaque:
        recover(context, ascent, 0, "recombination")
    recover(context, ascent, 0, "neighbourhood")
    if not small:
        ascent.maximize(_accuracy(context) / 3, sweeps=20)
        for situation in dive(context, ascent, _accuracy(context), _DEPTH):
            recover(context, situation, 0, "neighbourhood")
        for effort in range(1, 4):
            recover(context, ascent, effort, "neighbourhood")
    if not incumbent.done:
        closing.close_gap(context, ascent)


def _start_from_relaxation(context: Context, ascent: ProximalBundle) -> bool:
    """Take the first prices from one solve of the whole linear relaxation, if that is what the program has."""
    program, incumbent = context.decomposition.program, context.incumbent
    if program.terms or program.shared.cones or ascent.center.any():
        return False
    Whole(Decomposition(program, []), incumbent, context.options, context.run).relaxation()
    if incumbent.duals[0] is None:
        return False
    ascent.center, ascent.control.step = context.decomposition.prices_from(incumbent.duals[0]), 0.01
    return True
