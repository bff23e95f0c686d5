"""Priced blocks without a duality gap: a convex program, or the convexified one."""

import numpy as np

from .._heuristics import Restriction
from .._pricing import Decomposition
from .context import Context
from .lower import ProximalBundle
from .whole import Whole

_PATIENCE = 4  # rounds of up to 50 sweeps after which a convex program is solved whole, if it can be
_STAGNANT_ROUNDS = 4  # in a row without a new column, a new cut or a better bound: nothing more to try


def combine(context: Context, ascent: ProximalBundle) -> None:
    """Offer the best convex combination of the pooled columns."""
    region, pool = ascent.region, context.lagrangian.pool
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


def solve_convexified(context: Context, ascent: ProximalBundle) -> None:
    """Without a duality gap, the bundle's own columns close in on the value from above."""
    program, options, incumbent = context.decomposition.program, context.options, context.incumbent
    may_solve_whole = not (
        options.relax or options.method or program.is_opaque or any(b.solver for b in program.blocks)
    )
    accuracy, stagnant, rounds = 0.3 * incumbent.gap, 0.0, 0
    if not ascent.exact:
        ascent.maximize(max(accuracy, 1e-4))
        if not incumbent.done:
            ascent.make_exact()
    while (
        not incumbent.done and stagnant < _STAGNANT_ROUNDS and not (may_solve_whole and rounds >= _PATIENCE)
    ):
        before = incumbent.bound + 0.01 * incumbent.tolerance(), incumbent.refinements
        ascent.maximize(max(accuracy, 1e-9), sweeps=50)
        converged = ascent.verify()
        combine(context, ascent)
        progress = incumbent.bound > before[0] or incumbent.refinements > before[1]
        stagnant = 0 if progress else stagnant + (1 if converged else 0.4)
        accuracy, rounds = accuracy / 3, rounds + 1
    if may_solve_whole and not incumbent.done:
        Whole(Decomposition(program, []), incumbent, options, context.run).solve()
