"""A choice of integers for every priced block, and the dispatch of the rest around it."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import _solvers as solvers
from .._pricing import Query
from .._program import Array, Conic, Indices, elastic
from .heuristic import HeuristicContext
from .restriction import Restriction

_IMBALANCE = 100.0  # the price of missing a row, in units of the largest price


class Elastic(Restriction):
    """A restriction whose priced rows may be missed at a high price."""

    def nearest(self, context: HeuristicContext, **limits: Any) -> tuple[Array, Array] | None:
        """The program's x, and what each priced row would have to gain. `limits` go to the solver."""
        problem, count = self._build(relax=False), len(context.prices)
        price = _IMBALANCE * (abs(context.prices).max(initial=0) or context.incumbent.typical_cost)
        height = len(problem.row_upper)
        last = sp.eye_array(height, count, k=count - height, format="csr")
        found = solvers.solve(elastic(problem, -last, price), context.run, **limits)
        context.run.check()
        if found.x is None or found.status == "unbounded":
            return None
        misses = np.subtract(*np.split(found.x[problem.size :], 2))
        return self._read(found.x[: problem.size], relax=False)[0], np.where(abs(misses) > 1e-7, misses, 0.0)


class IntegerChoice:
    """`points[block]` is a point of each priced block, of which only the integers are binding.

    It starts as the integral columns that are nearest to the pseudo-solution.
    """

    def __init__(self, context: HeuristicContext) -> None:
        self.context, self.pool = context, context.lagrangian.pool
        self.group_of = {block: g for g, group in enumerate(context.region.groups) for block in group.members}
        self.options: list[Indices] = []  # each group's integral columns
        self._list_options()
        if not all(map(len, self.options)):
            self.enrich(context.prices)
        self.points: dict[int, Array] = {}
        for group, share, options in zip(context.region.groups, context.shares, self.options):
            for block, pseudo in zip(group.members, context.shared_out(share, len(group.members))):
                if len(options):
                    self.points[block] = self.pool.points[options[self.distances(block, pseudo).argmin()]]

    @property
    def is_complete(self) -> bool:
        return len(self.points) == len(self.group_of)

    def enrich(self, prices: Array) -> None:
        """Add the blocks' answers to `prices` to the options."""
        self.context.lagrangian.sweep(self.context.region, Query(prices), self.context.run)
        self._list_options()

    def kind(self, block: int) -> int:
        return self.context.region.groups[self.group_of[block]].kind

    def distances(self, block: int, point: Array) -> Array:
        """How far the integers of each of the block's options are from those of `point`."""
        integers = self.pool.integers[self.kind(block)]
        options = self.options[self.group_of[block]]
        return np.array([abs(self.pool.points[column] - point)[integers].sum() for column in options])

    def adopt(self, restriction: Elastic, **limits: Any) -> Array | None:
        """Move to the nearest point of `restriction`, and return what each priced row would have to gain."""
        if (found := restriction.nearest(self.context, **limits)) is None:
            return None
        program = self.context.lagrangian.decomposition.program
        self.points = {block: program.part(found[0], block) for block in self.points}
        return found[1]

    def dispatch(self) -> Elastic:
        """The program with the integers held."""
        context = self.context
        restriction = Elastic(context.lagrangian, context.region)
        blocks = context.lagrangian.decomposition.program.blocks
        for block, point in self.points.items():
            if isinstance(blocks[block].problem, Conic):
                integers = self.pool.integers[self.kind(block)]
                lower, upper = (side.copy() for side in context.region.bounds(block))
                lower[integers] = upper[integers] = np.round(point[integers])
                restriction.state(self.kind(block), block, lower, upper)
            else:
                restriction.mix(
                    [block], self.options[self.group_of[block]][[self.distances(block, point).argmin()]]
                )
        return restriction

    def offer(self, source: str) -> None:
        self.dispatch().search(self.context.incumbent, self.context.run, source, nodes=100)

    def _list_options(self) -> None:
        columns, groups = self.context.region.columns(self.pool, exact=True)
        integral = self.pool.pattern[columns] >= 0
        self.options = [columns[integral & (groups == g)] for g in range(len(self.context.region.groups))]
