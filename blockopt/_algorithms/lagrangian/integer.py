"""Lagrangian decomposition of an integer program: bounds and solutions in turn, the cheap ones first."""

import numpy as np

from ..._heuristics import HEURISTICS, HeuristicContext
from ..._plan import THRESHOLDS
from ..._pricing import Query
from ..algorithm import Context
from .closing import close_gap, has_many_identical, narrow
from .diving import dive
from .feasibility import require_feasible
from .proximal_bundle import LagrangianBundle

_HARD = 0.02  # blocks are hard if a short search of each leaves more than this share of the bound unproven
_SPARING = 2, 8  # multiples of the best prices, at which blocks use less of the binding rows


def solve_integer(context: Context, dual: LagrangianBundle, started: bool) -> None:
    """Maximise the dual function, recover solutions from its columns, and branch if a gap is left.

    If `started`, the prices are those of the program's continuous relaxation already.
    """
    incumbent, accuracy = context.incumbent, float(np.clip(0.1 * context.incumbent.gap, 1e-6, 3e-4))
    brief = context.step.brief and not has_many_identical(dual)
    hard = not dual.exact and _solve_blocks_roughly(context, dual, started)
    if hard and brief:
        narrow(context, dual)  # pricing such blocks exactly costs as much as solving the whole program
        return
    if not (hard or context.plan.small):  # a first attempt, which often meets the gap
        sweeps = THRESHOLDS.quick_sweeps if dual.sweeper.quick else THRESHOLDS.root_sweeps
        dual.maximize(float(np.clip(0.2 * incumbent.gap, 2e-6, 1e-3)), sweeps)
        _round(context, dual)
        _recover(context, dual, "neighbourhood")
    if dual.sweeper.quick and not incumbent.done:
        dual.make_exact()
    dual.maximize(accuracy, sweeps=THRESHOLDS.brief_sweeps if brief else THRESHOLDS.root_sweeps)
    if not incumbent.done and incumbent.x is None and not brief:
        require_feasible(context, dual.region, exact=True)
    _recover_solutions(context, dual, accuracy)
    if not incumbent.done:
        close_gap(context, dual)


def _round(context: Context, dual: LagrangianBundle) -> None:
    """Round a vertex of the master, if there are many blocks for each price.

    The answers at the best prices fill the binding rows to the brim. Where sweeps are cheap, a few at far higher
    prices add answers that spare those rows, and so can make up for the rounding.
    """
    lagrangian, blocks, prices = context.lagrangian, len(dual.region.counts), len(dual.center)
    if blocks >= THRESHOLDS.rounding_blocks_per_price * prices:
        _recover(context, dual, "rounding")
    is_cheap = not (dual.sweeper.quick or context.program.is_opaque)
    if is_cheap and blocks >= THRESHOLDS.sparing_blocks_per_price * prices and not context.incumbent.done:
        for factor in _SPARING:
            lagrangian.keep(
                dual.region, lagrangian.evaluate(dual.region, Query(factor * dual.center), context.run)
            )
        _recover(context, dual, "rounding")


def _solve_blocks_roughly(context: Context, dual: LagrangianBundle, started: bool) -> bool:
    """Sweeps on the blocks' relaxations, then with a short search of each. Returns whether the blocks are hard."""
    incumbent = context.incumbent
    if dual.center.any() and context.lagrangian.bundle(
        dual.region, exact=True
    ):  # an earlier solve left a start
        dual.sweeper.exact = dual.sweeper.quick = True
        dual.maximize(0.0, sweeps=1, proof=True)
        _recover(context, dual, "neighbourhood")
    elif not started:
        dual.maximize(
            float(np.clip(incumbent.gap, 3e-4, 3e-3)), sweeps=THRESHOLDS.relaxed_sweeps, proof=False
        )
    return not incumbent.done and dual.make_exact(quick=True) > _HARD * abs(incumbent.bound)


def _recover_solutions(context: Context, dual: LagrangianBundle, accuracy: float) -> None:
    """Ever wider searches. A small program gets only the first, since a search of all of it costs little more."""
    if context.plan.small:
        _recover(context, dual, "convexified_best_iterate")
    if has_many_identical(dual) or context.program.is_opaque:
        _recover(context, dual, "recombination")
    _recover(context, dual, "neighbourhood")
    if not context.plan.small:
        dual.maximize(accuracy / 3, sweeps=THRESHOLDS.quick_sweeps)
        for deeper in dive(context, dual, accuracy, THRESHOLDS.dive_depth):
            _recover(context, deeper, "neighbourhood")
        for effort in range(1, 4):
            _recover(context, dual, "neighbourhood", effort)


def _recover(
    context: Context, state: LagrangianBundle | HeuristicContext, default: str, effort: int = 0
) -> None:
    """Run a heuristic, or in its place those that the user chose, unless the gap is met."""
    for name in context.options.recovery or (default,):
        if not context.incumbent.done:
            with context.run.phase("recovery"):
                given = state.heuristic_context() if isinstance(state, LagrangianBundle) else state
                HEURISTICS[name].recover(given, effort)
