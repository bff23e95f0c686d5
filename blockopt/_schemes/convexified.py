"""Priced blocks without a duality gap: a convex program, or the convexified one."""

import numpy as np

from .._oracles import Layout
from .._recovery import Restriction
from .context import Context
from .lower import Ascent
from .whole import Whole

_PATIENCE = 4  # rounds of up to 50 sweeps after which a convex program is solved whole, if it can be
_STAGNANT_ROUNDS = 4  # in a row without a new column, a new cut or a better bound: nothing more to try


def combine(context: Context, ascent: Ascent) -> None:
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
        restriction.search(context.ledger, context.run, "convex combination")


def solve_convexified(context: Context, ascent: Ascent) -> None:
    """Without a duality gap, the bundle's own columns close in on the value from above."""
    program, options, ledger = context.layout.program, context.options, context.ledger
    may_solve_whole = not (
        options.relax or options.method or program.is_opaque or any(b.solver for b in program.blocks)
    )
    accuracy, stagnant, rounds = 0.3 * ledger.gap, 0.0, 0
    if not ascent.exact:
        ascent.climb(max(accuracy, 1e-4))
        if not ledger.done:
            ascent.make_exact()
    while not ledger.done and stagnant < _STAGNANT_ROUNDS and not (may_solve_whole and rounds >= _PATIENCE):
        before = ledger.bound + 0.01 * ledger.tolerance(), ledger.refinements
        ascent.climb(max(accuracy, 1e-9), sweeps=50)
        converged = ascent.verify()
        combine(context, ascent)
        progress = ledger.bound > before[0] or ledger.refinements > before[1]
        stagnant = 0 if progress else stagnant + (1 if converged else 0.4)
        accuracy, rounds = accuracy / 3, rounds + 1
    if may_solve_whole and not ledger.done:
        Whole(Layout(program, []), ledger, options, context.run).solve()
