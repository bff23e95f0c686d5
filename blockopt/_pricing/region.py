"""The part of a program that a node of the search allows: narrower bounds on its integer columns."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._program import Array, Conic, Indices
from .column_pool import ColumnPool
from .decomposition import Decomposition


class Group(NamedTuple):
    """Twins that also share their bounds; None stands for the block's own."""

    kind: int
    members: list[int]
    bounds: tuple[Array, Array] | None


class Region:
    def __init__(
        self,
        decomposition: Decomposition,
        narrowed: dict[int, tuple[Array, Array]] | None = None,
        base: Conic | None = None,
    ) -> None:
        self.decomposition, self._narrowed, self.base = (
            decomposition,
            narrowed or {},
            base or decomposition.base,
        )
        self.groups: list[Group] = []
        for kind, members in enumerate(decomposition.identical):
            alike: dict[Any, Group] = {}
            for block in members:
                bounds = self._narrowed.get(block)
                key = bounds and (bounds[0].tobytes(), bounds[1].tobytes())
                alike.setdefault(key, Group(kind, [], bounds)).members.append(block)
            self.groups += alike.values()
        self.counts = np.array([len(group.members) for group in self.groups], float)

    def bounds(self, block: int) -> tuple[Array, Array]:
        if block in self._narrowed:
            return self._narrowed[block]
        problem = self.decomposition.program.blocks[block].problem
        if isinstance(problem, Conic):
            return problem.lower, problem.upper
        return np.full(problem.size, -np.inf), np.full(problem.size, np.inf)

    def narrow(self, changes: list[tuple[int | None, Any, Any, Any]]) -> Region:
        """The region under each `(block, columns, lower, upper)`; the block None means the master."""
        narrowed, base = dict(self._narrowed), self.base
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
        """Pairs of a column and a group that may use it, by group. Only whole columns if `exact`."""
        usable = np.flatnonzero(pool.integral | (not exact))
        usable = usable[np.argsort(pool.kind[usable], kind="stable")]
        if not self._narrowed:
            return usable, pool.kind[usable]
        ends = np.searchsorted(pool.kind[usable], np.arange(len(self.decomposition.identical) + 1))
        shares = []
        for kind, _, bounds in self.groups:
            share = usable[ends[kind] : ends[kind + 1]]
            if bounds is not None and len(share):
                integers = pool.integers[kind]
                points = np.array([pool.points[column] for column in share])[:, integers]
                lower, upper = (
                    np.where(pool.ray[share, None] & np.isfinite(side[integers]), 0.0, side[integers])
                    for side in bounds
                )
                share = share[((lower - 1e-9 <= points) & (points <= upper + 1e-9)).all(axis=1)]
            shares.append(share)
        return np.concatenate([usable[:0], *shares]), np.repeat(
            np.arange(len(shares)), [len(s) for s in shares]
        )
