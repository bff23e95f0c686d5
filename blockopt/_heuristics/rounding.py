"""Rounding a vertex of the restricted master problem, for many blocks under few couplings."""

import numpy as np

from .._plan import THRESHOLDS
from .._pricing.tables import argmin_by
from .._program import Array
from .._solvers import Columns, kelley_step
from .heuristic import HeuristicContext
from .restriction import Restriction


class Rounding:
    """At a vertex, no more blocks mix columns than there are couplings (Shapley-Folkman; Vujanic et al. 2016).

    The others keep their column. A small integer program picks columns for those that mix, and for the blocks
    that can change theirs at the least cost, which make up for the rounding.
    """

    name = "rounding"

    def recover(self, context: HeuristicContext, effort: int) -> None:
        pool, region, groups = context.lagrangian.pool, context.region, context.groups
        if (
            context.lagrangian.decomposition.program.is_opaque
            or (pool.pattern[context.columns] < 0).any()
            or (weights := _vertex(context, effort)) is None
        ):
            return
        heaviest = argmin_by(groups, -weights)
        others = np.ones(len(groups), bool)
        others[heaviest] = False
        cheapest = np.flatnonzero(others)[np.argsort(context.reduced_costs[others], kind="stable")]
        chosen = weights > 1e-9
        chosen[cheapest[: THRESHOLDS.rounding_columns_per_price * len(context.prices) * 3**effort]] = True
        free = (np.bincount(groups, chosen) > 1) | (region.counts > 1)
        restriction = Restriction(context.lagrangian, region)
        restriction.hold(region.first[~free], context.columns[heaviest[~free]])
        for group in np.flatnonzero(free).tolist():
            share = context.shares[group]
            members = np.flatnonzero(region.group_of == group).tolist()
            restriction.mix(members, context.columns[share][chosen[share]])
        gap = 0.8 * context.incumbent.gap
        restriction.search(context.incumbent, context.run, self.name, nodes=20 * 4**effort, gap=gap)


def _vertex(context: HeuristicContext, effort: int) -> Array | None:
    """Weights of the columns at a vertex of the restricted master, whose inequalities leave room for rounding."""
    decomposition, pool, region = context.lagrangian.decomposition, context.lagrangian.pool, context.region
    weights, promising = np.zeros(len(context.columns)), context.weights > 1e-6
    promising[np.argsort(context.reduced_costs, kind="stable")[: 3 * len(region.counts)]] = True
    is_free = np.bincount(context.groups, promising) > 1
    varied, held = promising & is_free[context.groups], promising & ~is_free[context.groups]
    weights[held] = region.counts[context.groups[held]]
    usage, columns = weights[held] @ pool.usage[context.columns[held]], context.columns[varied]
    owner = (np.cumsum(is_free) - 1)[context.groups[varied]]
    model = Columns(pool.cost[columns], pool.usage[columns], owner, region.counts[is_free])

    # The room is about one block's usage of a row, and costs at most a part of the gap.
    room = abs(model.usage).max(axis=0).toarray().ravel() if len(columns) else 0 * usage
    room *= min(1.0 + effort, 0.5 * context.incumbent.tolerance() / (abs(context.prices) @ room or 1.0))
    room = np.minimum(room, (decomposition.upper - decomposition.lower) / 4)
    sides, master = (
        (decomposition.lower + room, decomposition.upper - room),
        decomposition.master(base=region.base),
    )
    step = kelley_step(model, sides[0] - usage, sides[1] - usage, master.problem, master.link, context.run)
    if step.status != "optimal":
        return None
    weights[varied] = step.weights
    return weights
