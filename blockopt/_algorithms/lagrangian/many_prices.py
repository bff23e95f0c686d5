"""Prices and solutions without a master problem, for many couplings and blocks that kernels solve."""

import math
from typing import Any

import numpy as np

from ..._heuristics.core import propagated, search_core, solve_core
from ..._plan import THRESHOLDS
from ..._pricing import Query, Region
from ..._program import Array, Indices, SearchTree
from ..algorithm import Context
from .adaptive_subgradient import AdaptiveSubgradient
from .proximal_bundle import LagrangianBundle

_DECIDED = 0.03  # an integer whose mean is this close to an integer counts as having that value
_EFFORTS = 3  # levels of accuracy of the prices, and of the width of a core
_SHARE = 0.3  # of the integers that lean upwards, which one step of a dive rounds up


def solve_with_many_prices(context: Context, dual: LagrangianBundle) -> None:
    """Subgradient steps for the bound, and dives or core LPs for solutions. `dual` can go on from there."""
    method = AdaptiveSubgradient(context)
    method.start_at(dual.center)
    if context.options.relax or context.program.is_convex:
        bounded = _maximize(context, method, 3e-3)
        if bounded and context.program.is_convex:
            with context.run.phase("recovery"):
                _generate_core(context, method)
    else:
        bounded = _dive_repeatedly(context, method)
    if (
        bounded and not context.incumbent.done
    ):  # without a maximum, the bundle method starts anew and finds out why
        for answers in method.answers:
            context.lagrangian.keep(context.lagrangian.root, answers)
        dual.center, dual.control.step = method.best_prices, 0.01


def _maximize(context: Context, method: AdaptiveSubgradient, accuracy: float) -> bool:
    with context.run.phase("master"):
        return method.maximize(accuracy, THRESHOLDS.subgradient_steps)


def _dive_repeatedly(context: Context, method: AdaptiveSubgradient) -> bool:
    """Each dive starts from better prices than the last. Returns False if the dual function has no maximum."""
    incumbent, pure = context.incumbent, context.program.monolith.integer.all()
    for attempt in range(THRESHOLDS.subgradient_dives if pure else _EFFORTS):
        effort = min(attempt, _EFFORTS - 1)
        if not _maximize(context, method, max(0.03 * incumbent.gap, 5e-5) / 2**effort):
            return False
        with context.run.phase("recovery"):
            if not incumbent.done:
                _dive(context, method, effort)
        if incumbent.done or (context.step.brief and _suits_mip_solver(context, method.best_prices)):
            break
    return True


def _suits_mip_solver(context: Context, prices: Array) -> bool:
    """Whether diving has found nothing, or has found so good a solution that reduced costs fix most integers."""
    incumbent, lagrangian, monolith = context.incumbent, context.lagrangian, context.program.monolith
    if incumbent.x is None:
        return True
    minima = lagrangian.evaluate(lagrangian.root, Query(prices), context.run).bounds
    region = lagrangian.tightened(
        lagrangian.root, prices, minima + incumbent.value - incumbent.bound, context.run
    )
    free = monolith.integer & (monolith.lower < monolith.upper)
    for block, (lower, upper) in region.narrowed.items():
        free[context.program.span(block)] &= lower < upper
    return bool(free.sum() <= THRESHOLDS.searchable_integers)


def _dive(context: Context, at_root: AdaptiveSubgradient, effort: int) -> None:
    """Round up the integers that the blocks' answers nearly agree on, move the prices, and repeat.

    Where the bound rises too far, go back and round the other way (Sadykov et al. 2019). Once few integers are
    undecided, a MIP solver takes those and the continuous columns.
    """
    incumbent, monolith = context.incumbent, context.program.monolith
    integers, pure = np.flatnonzero(monolith.integer), monolith.integer.all()
    tree = SearchTree(at_root.bound, (at_root, monolith.lower, monolith.upper), order="depth")
    for count, (_, node) in enumerate(tree):
        method, lower, upper = _after_rounding(context, *node) if count else node
        if method is not None and method.bound < incumbent.worthwhile:
            points = np.array([answers.x[integers] for answers in method.answers])
            mean, raised, lowered = points.mean(axis=0), lower.copy(), upper.copy()
            undecided = np.flatnonzero(abs(mean - np.rint(mean)) > _DECIDED)
            if len(undecided) > THRESHOLDS.core_integers:
                chosen = undecided[_to_round_up(context, integers[undecided], points[:, undecided])]
                raised[integers[chosen]] = np.ceil(mean[chosen])
                lowered[integers[chosen[-1]]] = np.floor(mean[chosen[-1]])
                tree.branch(method.bound, [(method, raised, upper), (method, lower, lowered)])
                continue
            # With continuous columns a search is dear, so values that few answers take are left out of it.
            rare = 1e-9 if pure else 0.12 / 3**effort
            raised[integers], lowered[integers] = np.floor(mean + rare), np.ceil(mean - rare)
            search_core(context.decomposition, incumbent, method.prices, raised, lowered, effort)
            if not pure:
                return
        if incumbent.done or count >= THRESHOLDS.dive_nodes:
            return


def _after_rounding(
    context: Context, method: AdaptiveSubgradient, lower: Array, upper: Array
) -> tuple[Any, Array, Array]:
    """The method after a few steps within these bounds, or None if they are infeasible; and the bounds they imply."""
    program, incumbent, monolith = context.program, context.incumbent, context.program.monolith
    lower, upper = propagated(program.shared.but(integer=monolith.integer), lower, upper)
    if (lower > upper).any():
        return None, lower, upper
    changed = ((lower > monolith.lower) | (upper < monolith.upper)) & (context.decomposition.position < 0)
    blocks = np.unique(np.searchsorted(program.starts, np.flatnonzero(changed), side="right") - 1).tolist()
    narrowed = {block: (lower[program.span(block)], upper[program.span(block)]) for block in blocks}
    method = method.within(
        Region(context.decomposition, narrowed), 0.05 * incumbent.gap, incumbent.worthwhile
    )
    return method if math.isfinite(method.bound) else None, lower, upper


def _to_round_up(context: Context, columns: Indices, points: Array) -> list[int]:
    """Those of `columns` that lean upwards most. In each block they come from one answer, so they fit together."""
    block, mean = np.searchsorted(context.program.starts, columns, side="right"), points.mean(axis=0)
    fraction, up = mean % 1, points > mean
    order = np.argsort(-fraction, kind="stable")[: math.ceil(_SHARE * np.count_nonzero(fraction > 0.3)) or 1]
    chosen: list[int] = []
    fitting: dict[int, Array] = {}  # by block: the answers that have all its chosen columns up
    for position in order.tolist():
        answers = fitting.get(block[position], True) & up[:, position]
        if answers.any() and (fraction[position] > 0.5 or not chosen):
            fitting[block[position]] = answers
            chosen.append(position)
    return chosen


def _generate_core(context: Context, method: AdaptiveSubgradient) -> None:
    """Solve the program on the columns that some answer has moved off their bounds, price at its duals, and repeat.

    This is column generation on the blocks' own variables (Sadykov and Vanderbeck 2013). It recombines the
    answers far more freely than a master that only mixes them, so it needs few rounds.
    """
    incumbent, monolith, decomposition = context.incumbent, context.program.monolith, context.decomposition
    rest, core = np.clip(0.0, monolith.lower, monolith.upper), decomposition.position >= 0
    while not incumbent.done:
        moved = np.any([answers.x != rest for answers in method.answers], axis=0)
        if not (moved & ~core).any():
            return
        core |= moved
        found = solve_core(
            monolith, np.where(core, monolith.lower, rest), np.where(core, monolith.upper, rest), context.run
        )
        if found.x is None:
            return
        incumbent.offer(found.x, "core")
        method.start_at(decomposition.prices_from(found.row_duals[: context.program.shared.matrix.shape[0]]))
        if not method.maximize(0.0, 3):
            return
