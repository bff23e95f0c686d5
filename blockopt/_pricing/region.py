"""The part of a program that a node of a search allows: narrower bounds on its columns."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._program import Array, Conic, Indices
from .._program.arrays import ranges
from .column_pool import ColumnPool
from .decomposition import Decomposition

Bounds = tuple[Array, Array]


class Group(NamedTuple):
    """Identical blocks that also share their bounds; None stands for the block's own."""

    kind: int
    members: list[int]
    bounds: Bounds | None


class Region:
    """The priced blocks fall into groups, ordered by kind, and each group answers once in a sweep.

    Group g has `counts[g]` blocks of kind `kinds[g]`, the first of which is `first[g]`. `group_of` gives each
    block's group, or -1 for a block in the master. `narrowed` holds the bounds that are not a block's own.
    """

    def __init__(
        self,
        decomposition: Decomposition,
        narrowed: dict[int, Bounds] | None = None,
        base: Conic | None = None,
    ) -> None:
        self.decomposition, self.narrowed = decomposition, narrowed or {}
        self.base = base or decomposition.base
        kind_of, variants = decomposition.kind_of, np.zeros(len(decomposition.kind_of), int)
        changed = np.fromiter(self.narrowed, int, len(self.narrowed))
        changed = changed[kind_of[changed] >= 0]
        numbers: dict[bytes, int] = {}
        for block in changed[decomposition.counts[kind_of[changed]] > 1].tolist():
            lower, upper = self.narrowed[block]
            variants[block] = numbers.setdefault(lower.tobytes() + upper.tobytes(), len(numbers) + 1)
        blocks = np.flatnonzero(kind_of >= 0)
        labels = kind_of[blocks] * (len(numbers) + 1) + variants[blocks]
        _, firsts, label, counts = np.unique(
            labels, return_index=True, return_inverse=True, return_counts=True
        )
        order = np.lexsort((firsts, kind_of[blocks[firsts]]))
        self.first, self.counts = blocks[firsts[order]], counts[order].astype(float)
        self.kinds, self.group_of = kind_of[self.first], np.full(len(kind_of), -1)
        self.group_of[blocks] = np.argsort(order)[label]
        self.narrowed_groups = np.unique(self.group_of[changed])

    @cached_property
    def groups(self) -> list[Group]:
        groups = [
            Group(k, [], self.narrowed.get(b)) for k, b in zip(self.kinds.tolist(), self.first.tolist())
        ]
        for block, group in enumerate(self.group_of.tolist()):
            if group >= 0:
                groups[group].members.append(block)
        return groups

    def bounds(self, block: int) -> Bounds:
        return self.narrowed.get(block) or self.own_bounds(block)

    def own_bounds(self, block: int) -> Bounds:
        problem = self.decomposition.program.blocks[block].problem
        if isinstance(problem, Conic):
            return problem.lower, problem.upper
        return np.full(problem.size, -np.inf), np.full(problem.size, np.inf)

    def narrow(self, changes: list[tuple[int | None, Any, Any, Any]]) -> Region:
        """The region under each `(block, columns, lower, upper)`; the block None means the master."""
        narrowed, base = dict(self.narrowed), self.base
        for block, columns, least, most in changes:
            before = (base.lower, base.upper) if block is None else narrowed.get(block) or self.bounds(block)
            lower, upper = before[0].copy(), before[1].copy()
            lower[columns] = np.maximum(lower[columns], least) + 0.0
            upper[columns] = np.minimum(upper[columns], most) + 0.0
            if block is None:
                base = base.but(lower=lower, upper=upper)
            else:
                narrowed[block] = lower, upper
        return Region(self.decomposition, narrowed, base)

    def columns(self, pool: ColumnPool, exact: bool) -> tuple[Indices, Indices]:
        """Pairs of a column and a group that may use it, by group. Only integral columns if `exact`."""
        if pool.admission is None or pool.admission.region is not self:
            pool.admission = Admission(self)
        columns, groups = pool.admission.pairs(pool)
        usable = pool.integral[columns] | (not exact)
        return columns[usable], groups[usable]


class Admission:
    """Which of a pool's columns lie within a region's bounds. Each is checked once, as the pool grows."""

    def __init__(self, region: Region) -> None:
        self.region = region
        self._columns, self._groups, self._checked = np.zeros(0, int), np.zeros(0, int), 0
        blocks = region.first[region.narrowed_groups]
        lower, upper, own_lower, own_upper = (
            np.concatenate([np.zeros(0), *(bounds(block)[side] for block in blocks.tolist())])
            for bounds in (region.bounds, region.own_bounds)
            for side in (0, 1)
        )
        # Only the entries with a narrower bound are checked. They are listed group after group.
        sizes = np.diff(region.decomposition.program.starts)[blocks]
        tight = (lower > own_lower) | (upper < own_upper)
        self._lower, self._upper, self._places = lower[tight], upper[tight], ranges(0 * sizes, sizes)[tight]
        self._counts = np.bincount(
            np.repeat(region.narrowed_groups, sizes)[tight], minlength=len(region.kinds)
        )

    def pairs(self, pool: ColumnPool) -> tuple[Indices, Indices]:
        if self._checked < len(pool):
            new, kinds = np.arange(self._checked, len(pool)), self.region.kinds
            per_kind = np.bincount(kinds)
            copies = per_kind[pool.kind[new]]
            columns = new.repeat(copies)
            groups = ranges((per_kind.cumsum() - per_kind)[pool.kind[new]], copies)
            counts = self._counts[groups]
            checks = ranges((self._counts.cumsum() - self._counts)[groups], counts)
            values = pool.points.flat[pool.points.starts[columns].repeat(counts) + self._places[checks]]
            lower, upper = self._lower[checks], self._upper[checks]
            if pool.ray[new].any():  # a ray may not move towards a finite bound
                ray = pool.ray[columns].repeat(counts)
                lower, upper = (np.where(ray & np.isfinite(side), 0.0, side) for side in (lower, upper))
            inside = np.ones(len(columns), bool)
            outside = (values < lower - 1e-9) | (values > upper + 1e-9)
            inside[np.arange(len(columns)).repeat(counts)[outside]] = False
            columns = np.append(self._columns, columns[inside])
            groups = np.append(self._groups, groups[inside])
            order = np.argsort(groups, kind="stable")
            self._columns, self._groups, self._checked = columns[order], groups[order], len(pool)
        return self._columns, self._groups
