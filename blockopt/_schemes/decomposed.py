"""The order of work on an integer program with priced blocks: bounds and solutions in turn."""

import numpy as np

from .._oracles import Layout, Master
from .._recovery import HEURISTICS, Situation
from . import closing
from .context import Context
from .diving import dive
from .feasibility import require_feasible
from .lower import Ascent
from .upper import Trial
from .whole import Whole

_DEPTH = 3  # of the dive that follows a failed first recovery
_HARD = 0.02  # the share of the bound that a short search leaves unproven in blocks that need a MIP solver
_BRIEF = 25  # sweeps that a small program gets before the MIP solver takes over


def _accuracy(context: Context) -> float:
    return float(np.clip(0.1 * context.ledger.gap, 1e-6, 3e-4))


def cold_starts(context: Context, ascent: Ascent) -> None:
    """The scheme without warm starts: each master of the upper level gets a bundle run from no columns."""
    lagrangian, ledger = context.lagrangian, context.ledger

    def solve(master: Master) -> Trial:
        lagrangian.pool.keep(np.zeros(len(lagrangian.pool), bool))
        inner = Ascent(
            context, lagrangian.root, ascent.center, ascent.control.step, ascent.exact, frozen=master
        )
        inner.climb(0.1 * ledger.gap)
        ascent.center, ascent.control.step = inner.center, inner.control.step
        return Trial("optimal", inner.step.point, inner.step.model)

    context.upper.refine(solve, lambda trial: 0.5 * ledger.tolerance(trial.value), context.run)


def recover(context: Context, state: Ascent | Situation, effort: int, default: str) -> None:
    """Run a heuristic, or in its place those that the user chose, unless the gap is met."""
    for name in context.options.recovery or (default,):
        if not context.ledger.done:
            with context.run.phase("recovery"):
                HEURISTICS[name].recover(state.situation() if isinstance(state, Ascent) else state, effort)


def solve_integer(context: Context, ascent: Ascent) -> None:
    """Cheap bounds and solutions first, and dearer ones only while the gap stands."""
    program, ledger = context.layout.program, context.ledger
    small = closing.is_small(program)
    by_choice = context.options.method or context.options.recovery  # what the user names really runs
    hands_over = small and not (by_choice or program.is_opaque or closing.has_many_twins(ascent))
    ascent.yields = True
    if not ascent.exact:
        if not (hands_over and _start_from_relaxation(context, ascent)):
            ascent.climb(float(np.clip(ledger.gap, 3e-4, 3e-3)), sweeps=40, proof=False)
        hard = not ledger.done and ascent.make_exact(quick=True) > _HARD * abs(ledger.bound)
        if hard and hands_over:
            closing.hand_over(context, ascent)
            return
        if not hard and not small:
            ascent.climb(2 * _accuracy(context), sweeps=15)
            recover(context, ascent, 0, "neighbourhood")
        if ledger.done:
            return
        ascent.make_exact()
    ascent.climb(_accuracy(context), sweeps=_BRIEF if hands_over else 400)
    if ledger.done:
        return
    if ledger.x is None and not hands_over:
        require_feasible(context, ascent.region, exact=True)
    if small:
        recover(context, ascent, 0, "convexified_best_iterate")
    if closing.has_many_twins(ascent) or program.is_opaque:
        recover(context, ascent, 0, "recombination")
    recover(context, ascent, 0, "neighbourhood")
    if not small:
        ascent.climb(_accuracy(context) / 3, sweeps=20)
        for situation in dive(context, ascent, _accuracy(context), _DEPTH):
            recover(context, situation, 0, "neighbourhood")
        for effort in range(1, 4):
            recover(context, ascent, effort, "neighbourhood")
    if not ledger.done:
        closing.close_gap(context, ascent)


def _start_from_relaxation(context: Context, ascent: Ascent) -> bool:
    """Take the first prices from one solve of the whole linear relaxation, if that is what the program has."""
    program, ledger = context.layout.program, context.ledger
    if program.terms or program.shared.cones or ascent.center.any():
        return False
    Whole(Layout(program, []), ledger, context.options, context.run).relaxation()
    if ledger.duals[0] is None:
        return False
    ascent.center, ascent.control.step = context.layout.prices_from(ledger.duals[0]), 0.01
    return True
