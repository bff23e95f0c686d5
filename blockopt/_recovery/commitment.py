"""A choice of integers for every priced block, and the dispatch of the rest around it."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import _backends as backends
from .._oracles import Query
from .._program import Array, Conic, Indices, elastic
from .restriction import Restriction
from .situation import Situation

_IMBALANCE = 100.0  # the price of missing a row, in units of the largest price


class Elastic(Restriction):
    """A restriction whose priced rows may be missed at a high price."""

    def nearest(self, situation: Situation, **limits: Any) -> tuple[Array, Array] | None:
        """The program's x, and what each priced row would have to gain. `limits` go to the solver."""
        problem, count = self._build(relax=False), len(situation.prices)
        price = _IMBALANCE * (abs(situation.prices).max(initial=0) or situation.ledger.typical_cost)
        height = len(problem.row_upper)
        last = sp.eye_array(height, count, k=count - height, format="csr")
        found = backends.solve(elastic(problem, -last, price), situation.run, **limits)
        situation.run.check()
        if found.x is None or found.status == "unbounded":
            return None
        misses = np.subtract(*np.split(found.x[problem.size :], 2))
        return self._read(found.x[: problem.size], relax=False)[0], np.where(abs(misses) > 1e-7, misses, 0.0)


class Commitment:
    """`points[block]` is a point of each priced block, of which only the integers are binding.

    It starts as the whole columns that are nearest to the pseudo-solution.
    """

    def __init__(self, situation: Situation) -> None:
        self.situation, self.pool = situation, situation.lagrangian.pool
        self.group_of = {
            block: g for g, group in enumerate(situation.region.groups) for block in group.members
        }
        self.options: list[Indices] = []  # each group's whole columns
        self._list_options()
        if not all(map(len, self.options)):
            self.enrich(situation.prices)
        self.points: dict[int, Array] = {}
        for group, share, options in zip(situation.region.groups, situation.shares, self.options):
            for block, pseudo in zip(group.members, situation.shared_out(share, len(group.members))):
                if len(options):
                    self.points[block] = self.pool.points[options[self.distances(block, pseudo).argmin()]]

    @property
    def is_complete(self) -> bool:
        return len(self.points) == len(self.group_of)

    def enrich(self, prices: Array) -> None:
        """Add the blocks' answers to `prices` to the options."""
        self.situation.lagrangian.sweep(self.situation.region, Query(prices), self.situation.run)
        self._list_options()

    def kind(self, block: int) -> int:
        return self.situation.region.groups[self.group_of[block]].kind

    def distances(self, block: int, point: Array) -> Array:
        """How far the integers of each of the block's options are from those of `point`."""
        integers = self.pool.integers[self.kind(block)]
        options = self.options[self.group_of[block]]
        return np.array([abs(self.pool.points[column] - point)[integers].sum() for column in options])

    def adopt(self, restriction: Elastic, **limits: Any) -> Array | None:
        """Move to the nearest point of `restriction`, and return what each priced row would have to gain."""
        if (found := restriction.nearest(self.situation, **limits)) is None:
            return None
        program = self.situation.lagrangian.layout.program
        self.points = {block: program.part(found[0], block) for block in self.points}
        return found[1]

    def dispatch(self) -> Elastic:
        """The program with the integers held."""
        situation = self.situation
        restriction = Elastic(situation.lagrangian, situation.region)
        blocks = situation.lagrangian.layout.program.blocks
        for block, point in self.points.items():
            if isinstance(blocks[block].problem, Conic):
                integers = self.pool.integers[self.kind(block)]
                lower, upper = (side.copy() for side in situation.region.bounds(block))
                lower[integers] = upper[integers] = np.round(point[integers])
                restriction.state(self.kind(block), block, lower, upper)
            else:
                restriction.mix(
                    [block], self.options[self.group_of[block]][[self.distances(block, point).argmin()]]
                )
        return restriction

    def offer(self, source: str) -> None:
        self.dispatch().search(self.situation.ledger, self.situation.run, source, nodes=100)

    def _list_options(self) -> None:
        columns, groups = self.situation.region.columns(self.pool, exact=True)
        whole = self.pool.pattern[columns] >= 0
        self.options = [columns[whole & (groups == g)] for g in range(len(self.situation.region.groups))]
