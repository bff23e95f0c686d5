"""Proving that the priced rows cannot be met, or finding the columns that meet them."""

import numpy as np

from ..._pricing import Query, Region, Sweep
from ..._program import Array, Indices
from ..._solvers import bundle_step, kelley_step, solve
from ..algorithm import Context, Verdict
from ..diagnosis import shortfalls

_MOST_SWEEPS = 300


def infeasible_block(context: Context, region: Region, sweep: Sweep, asked: Indices | None = None) -> Verdict:
    position = int(np.argmin(sweep.columns))
    block = region.groups[position if asked is None else asked[position]].members[0]
    return Verdict(
        "infeasible", f"Block {context.decomposition.program.blocks[block].name!r} has no feasible point."
    )


def require_feasible(context: Context, region: Region, exact: bool) -> bool:
    """Raise the verdict "infeasible" if no mixture of the blocks' points meets the rows. True if it adds columns.

    Wolfe's (1976) method finds the mixture that misses the rows least. That miss, taken as prices with all
    costs dropped, is a Farkas certificate once the dual function is positive there.
    """
    lagrangian, decomposition, run = context.lagrangian, context.decomposition, context.run
    master = decomposition.master(base=region.base)
    easy, origin = master.problem.costless(), np.zeros(len(decomposition.lower))
    before, proof = len(lagrangian.pool), None
    for _ in range(_MOST_SWEEPS):
        bundle = lagrangian.bundle(region, exact)
        assert bundle is not None
        model = bundle.model._replace(cost=np.zeros(len(bundle.columns)))
        with run.phase("master"):
            step = bundle_step(
                model, decomposition.lower, decomposition.upper, origin, 1.0, easy, master.link, run
            )
        if step.status == "infeasible":
            raise Verdict("infeasible")
        if step.status != "optimal":
            break
        nearly = (abs(step.prices) <= 1e-3 * (1 + step.weights @ abs(model.usage))).all()
        if (
            nearly
            and kelley_step(model, decomposition.lower, decomposition.upper, easy, master.link, run).status
            == "optimal"
        ):
            return len(lagrangian.pool) > before
        sweep = lagrangian.sweep(region, Query(step.prices, exact, costless=True), run)
        if (sweep.columns < 0).any():
            raise infeasible_block(context, region, sweep)
        value = step.rest + region.counts @ sweep.bounds
        if value > 1e-7 * (abs(step.rest) + region.counts @ abs(sweep.values) + abs(step.prices).sum()):
            proof = step.prices
            if region is not lagrangian.root or value >= 0.99 * proof @ proof:
                break
        if not sweep.fresh:
            break
    if proof is not None:
        raise Verdict("infeasible", _describe(context, proof))
    # Prices that rounding leaves slightly along a block's ray prove nothing. The linear relaxation has no such flaw.
    unsettled = region is lagrangian.root and lagrangian.pool.ray.any()
    if unsettled and solve(decomposition.program.monolith.relaxed().costless(), run).status == "infeasible":
        raise Verdict("infeasible")
    return len(lagrangian.pool) > before


def _describe(context: Context, misses: Array) -> str:
    decomposition = context.decomposition
    rows = np.zeros(decomposition.program.shared.matrix.shape[0])
    for priced in np.flatnonzero(abs(misses) > 1e-4 * abs(misses).max()):
        for row, multiple in decomposition.couplings_behind(int(priced)):
            side = (
                decomposition.program.shared.row_upper
                if misses[priced] * multiple > 0
                else decomposition.program.shared.row_lower
            )
            rows[row] = misses[priced] * multiple if np.isfinite(side[row]) else 0.0
    return shortfalls(decomposition.program, rows)
