"""Priced blocks without a duality gap: a convex program, or the convexified one."""

import numpy as np

from ..._heuristics import Restriction
from ..._plan import THRESHOLDS
from ..algorithm import Context
from .proximal_bundle import LagrangianBundle

_STAGNANT_ROUNDS = 4  # in a row without a new column, a new cut or a better bound: nothing more to try


def combine(context: Context, dual: LagrangianBundle) -> None:
    """Offer the best convex combination of the pooled columns."""
    region, pool = dual.region, context.lagrangian.pool
    columns, groups = region.columns(pool, exact=True)
    restriction = Restriction(context.lagrangian, region)
    for group, share in zip(
        region.groups, np.split(columns, np.searchsorted(groups, np.arange(1, len(region.groups))))
    ):
        if not len(share):
            return
        restriction.mix(group.members, share, convexified=True)
    with context.run.phase("recovery"):
        restriction.search(context.incumbent, context.run, "convex combination")


def solve_convex(context: Context, dual: LagrangianBundle) -> None:
    """Without a duality gap, the bundle's own columns close in on the value from above."""
    incumbent = context.incumbent
    accuracy, stagnant, rounds = 0.3 * incumbent.gap, 0.0, 0
    if not dual.exact:
        dual.maximize(max(accuracy, 1e-4))
        if not incumbent.done:
            dual.make_exact()
    while (
        not incumbent.done
        and stagnant < _STAGNANT_ROUNDS
        and not (context.step.brief and rounds >= THRESHOLDS.brief_rounds)
    ):
        before = incumbent.bound + 0.01 * incumbent.tolerance(), incumbent.refinements
        dual.maximize(max(accuracy, 1e-9), sweeps=50)
        converged = dual.verify()
        combine(context, dual)
        progress = incumbent.bound > before[0] or incumbent.refinements > before[1]
        stagnant = 0 if progress else stagnant + (1 if converged else 0.4)
        accuracy, rounds = accuracy / 3, rounds + 1
