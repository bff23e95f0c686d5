"""A search of the integers on which good columns disagree."""

import numpy as np

from .._plan import THRESHOLDS
from .._program import External
from .heuristic import HeuristicContext
from .restriction import Restriction

_SPARE = 3  # columns of a settled block, beyond those in use, with which it can follow the others


class Neighbourhood:
    """Free the integers on which the pseudo-solution, the incumbent and the columns of small reduced cost
    disagree, hold the rest, and solve. More effort admits dearer columns.

    In a large program a block with nothing to decide only mixes its columns, which keeps the search small.
    """

    name = "neighbourhood"

    def recover(self, context: HeuristicContext, effort: int) -> None:
        decomposition, pool, incumbent = (
            context.lagrangian.decomposition,
            context.lagrangian.pool,
            context.incumbent,
        )
        gap = min(incumbent.value - incumbent.bound, 0.02 * abs(incumbent.bound))
        threshold = gap * 5.0 ** (effort - 3) / max(len(context.shares) / 50, 1) if effort else 0.0
        admitted = (context.weights > 1e-3) | (context.reduced_costs <= threshold)
        in_full = decomposition.program.shared.size <= THRESHOLDS.neighbourhood_columns or effort >= 3
        restriction = Restriction(context.lagrangian, context.region)
        for group, share in zip(context.region.groups, context.shares):
            columns, integers = context.columns[share], pool.integers[group.kind]
            chosen = columns[admitted[share] & ~pool.ray[columns]]
            if isinstance(decomposition.program.blocks[group.members[0]].problem, External):
                restriction.mix(group.members, columns if effort else chosen)
                continue
            values = [pool.points[column][integers] for column in chosen]
            if incumbent.x is not None:
                values += [
                    decomposition.program.part(incumbent.x, block)[integers] for block in group.members
                ]
            least, most = np.floor(np.min(values, axis=0) + 1e-6), np.ceil(np.max(values, axis=0) - 1e-6)
            rays = columns[pool.ray[columns]]
            if not in_full and not len(rays) and (least == most).all() and pool.pattern[chosen[0]] >= 0:
                alike = np.flatnonzero(pool.pattern[columns] == pool.pattern[chosen[0]])
                order = alike[
                    np.argsort(
                        np.where(admitted[share], 0, context.reduced_costs[share])[alike], kind="stable"
                    )
                ]
                restriction.mix(group.members, columns[order[: len(chosen) + _SPARE * 2**effort]])
                continue
            lower, upper = (side.copy() for side in context.region.bounds(group.members[0]))
            if not len(rays):
                lower[integers], upper[integers] = least, most
            for block in group.members:
                restriction.state(group.kind, block, lower, upper)
        restriction.search(
            incumbent,
            context.run,
            self.name,
            nodes=100 * 2**effort,
            light=incumbent.x is None,
            gap=0.3 * incumbent.gap,
        )
