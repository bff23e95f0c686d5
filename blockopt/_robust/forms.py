"""Lists of functions that are affine in the columns and affine in the uncertain data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._program import Array, Builder, Cone, Indices, Mask, Sparse
from .._program.arrays import incidence, ranges

ONE = -1  # as a column or a datum: the constant one


@dataclass(frozen=True, eq=False)
class Forms:
    """`count` functions. Each entry adds `value * x[column] * data[datum]` to the function `row`."""

    count: int
    row: Indices
    column: Indices
    datum: Indices
    value: Array

    @staticmethod
    def constant(values: Any) -> Forms:
        values = np.atleast_1d(np.asarray(values, float))
        rows = np.flatnonzero(values)
        return Forms(len(values), rows, np.full(len(rows), ONE), np.full(len(rows), ONE), values[rows])

    @staticmethod
    def of(columns: Indices) -> Forms:
        """One function for each of `columns`: its value."""
        count = len(columns)
        return Forms(count, np.arange(count), np.asarray(columns, int), np.full(count, ONE), np.ones(count))

    @staticmethod
    def linear(matrix: Any, offset: Any = 0.0) -> Forms:
        entries = sp.coo_array(matrix)
        row, column = (index.astype(int) for index in entries.coords)
        forms = Forms(entries.shape[0], row, column, np.full(entries.nnz, ONE), entries.data)
        return forms + Forms.constant(np.broadcast_to(offset, forms.count))

    @staticmethod
    def stack(parts: Sequence[Forms]) -> Forms:
        total, starts = Forms.constant([]), np.cumsum([0] + [part.count for part in parts])
        for part, start in zip(parts, starts):
            total += replace(part, row=part.row + start)
        return replace(total, count=int(starts[-1]))

    def __add__(self, other: Forms) -> Forms:
        return Forms(self.count, *map(np.concatenate, zip(self._entries, other._entries)))

    def __neg__(self) -> Forms:
        return replace(self, value=-self.value)

    def __sub__(self, other: Forms) -> Forms:
        return self + -other

    @property
    def _entries(self) -> tuple[Array, ...]:
        return self.row, self.column, self.datum, self.value

    @property
    def is_bilinear(self) -> bool:
        return bool(((self.column != ONE) & (self.datum != ONE)).any())

    def having(self, entries: Mask) -> Mask:
        """Which functions have one of `entries`."""
        return np.bincount(self.row[entries], minlength=self.count) > 0

    def where(self, entries: Mask | Indices) -> Forms:
        return Forms(self.count, *(field[entries] for field in self._entries))

    def scaled(self, factors: Any) -> Forms:
        return replace(self, value=self.value * np.broadcast_to(factors, self.count)[self.row])

    def merged(self) -> Forms:
        """The same functions with like entries added up, sorted by function, and none zero."""
        forms = self.where(np.lexsort((self.column, self.datum, self.row)))
        new = np.any([np.diff(index, prepend=-2) != 0 for index in forms._entries[:3]], axis=0)
        values = np.bincount(np.cumsum(new) - 1, forms.value)
        return replace(forms.where(new), value=values.astype(float)).where(values != 0)

    def combined(self, matrix: Sparse) -> Forms:
        """`matrix @ self`."""
        product = sp.coo_array(sp.csr_array(matrix) @ incidence(self.row, self.count))
        forms = self.where(product.col)
        return replace(
            forms, count=matrix.shape[0], row=product.row.astype(int), value=forms.value * product.data
        )

    def take(self, rows: Indices) -> Forms:
        """The functions `rows`, which may repeat."""
        sizes = np.bincount(self.row, minlength=self.count)
        entries = np.argsort(self.row, kind="stable")[ranges((np.cumsum(sizes) - sizes)[rows], sizes[rows])]
        return replace(self.where(entries), count=len(rows), row=np.repeat(np.arange(len(rows)), sizes[rows]))

    def summed(self, target: Any = 0, count: int = 1) -> Forms:
        """`count` functions, where function i of these is added to `target[i]`."""
        return replace(self, count=count, row=np.broadcast_to(target, self.count)[self.row])

    def on_columns(self, columns: Indices) -> Forms:
        """With column j renamed `columns[j]`."""
        return replace(self, column=np.append(columns, ONE).astype(int)[self.column])

    def on_data(self, data: Indices) -> Forms:
        """With datum j renamed `data[j]`."""
        return replace(self, datum=np.append(data, ONE).astype(int)[self.datum])

    def substituted(self, center: Array, axes: Sparse) -> Forms:
        """In the new data z, where `data = center + axes @ z`."""
        uncertain, axes = self.where(self.datum != ONE), sp.csr_array(axes)
        sizes = np.diff(axes.indptr)[uncertain.datum]
        spots = ranges(axes.indptr[uncertain.datum], sizes)
        moved = uncertain.where(np.repeat(np.arange(len(sizes)), sizes))
        moved = replace(moved, datum=axes.indices[spots].astype(int), value=moved.value * axes.data[spots])
        return (self.at(center[None]) + moved).merged()

    def at(self, points: Array) -> Forms:
        """These functions at each row of `points` in turn, without data."""
        copies = len(points)
        values = (self.value * np.column_stack([points, np.ones(copies)])[:, self.datum]).ravel()
        rows = (self.count * np.arange(copies)[:, None] + self.row).ravel()
        return Forms(copies * self.count, rows, np.tile(self.column, copies), np.full(len(rows), ONE), values)

    def gradient(self, data_size: int) -> Forms:
        """The coefficient of datum j in function i, as function `i * data_size + j`."""
        uncertain = self.where(self.datum != ONE)
        rows = uncertain.row * data_size + uncertain.datum
        return replace(uncertain, count=self.count * data_size, row=rows, datum=np.full(len(rows), ONE))

    def fixed(self, x: Array) -> Forms:
        """These functions of the data alone, at the columns `x`."""
        return replace(
            self, column=np.full(len(self.row), ONE), value=self.value * np.append(x, 1.0)[self.column]
        )

    def composed(self, rules: Forms) -> Forms:
        """With column j replaced by `rules[j]`, which has no data where data multiply that column."""
        varying = self.where(self.column != ONE)
        inner = rules.take(varying.column)
        outer = varying.where(inner.row)
        products = Forms(
            self.count,
            outer.row,
            inner.column,
            np.maximum(outer.datum, inner.datum),
            outer.value * inner.value,
        )
        return (self.where(self.column == ONE) + products).merged()

    def each_at(self, points: Array) -> Forms:
        """Function i at row i of `points`, without data."""
        factors = np.column_stack([points, np.ones(self.count)])[self.row, self.datum]
        return replace(self, datum=np.full(len(factors), ONE), value=self.value * factors)

    def value_at(self, x: Array, data: Array, *, magnitude: bool = False) -> Array:
        """Each function's value, or with `magnitude` the sum of the sizes of its entries."""
        values = self.value * np.append(x, 1.0)[self.column] * np.append(data, 1.0)[self.datum]
        return np.bincount(self.row, abs(values) if magnitude else values, self.count).astype(float)

    def typical_change(self, widths: Array) -> float:
        """The median effect of a datum that moves by its entry of `widths`, or one if there is none."""
        uncertain = self.datum != ONE
        changes = abs(self.value[uncertain]) * widths[self.datum[uncertain]]
        return float(np.median(changes[changes > 0])) if changes.any() else 1.0

    def given(self, x: Array, data_size: int) -> tuple[Sparse, Array]:
        """The slopes in the data, and the offsets, for fixed columns."""
        return self._split(self.value * np.append(x, 1.0)[self.column], self.datum, data_size)

    def arrays(self, width: int) -> tuple[Sparse, Array]:
        """The matrix and the offsets of functions without data."""
        return self._split(self.value, self.column, width)

    def _split(self, values: Array, index: Indices, width: int) -> tuple[Sparse, Array]:
        fixed = index == ONE
        matrix = sp.csr_array((values[~fixed], (self.row[~fixed], index[~fixed])), shape=(self.count, width))
        matrix.eliminate_zeros()
        return matrix, np.bincount(self.row[fixed], values[fixed], self.count).astype(float)

    def require(self, builder: Builder, equal: Any = False) -> Indices:
        """Add the rows `self <= 0`, or `self == 0` where `equal`."""
        matrix, offset = self.arrays(builder.size)
        return builder.rows([(matrix, np.arange(builder.size))], np.where(equal, -offset, -np.inf), -offset)

    def confine(self, builder: Builder, cones: Sequence[Cone]) -> None:
        """Hold these functions in `cones`."""
        if cones:
            matrix, offset = self.arrays(builder.size)
            builder.cones([(matrix, np.arange(builder.size))], offset, tuple(cones))

    def charge(self, builder: Builder) -> None:
        """Add the sum of these functions to the cost."""
        matrix, offset = self.summed().arrays(builder.size)
        builder.amend(matrix.indices, cost=matrix.data)
        builder.offset += float(offset[0])

    def maxima(self, builder: Builder, owner: Any = 0, count: int = 1) -> Forms:
        """For each of `count` owners, an epigraph of the largest of its functions; zero if it has none."""
        owner = np.broadcast_to(owner, self.count)
        sizes = np.bincount(owner, minlength=count)
        several, columns = np.flatnonzero(sizes > 1), np.full(count, ONE)
        columns[several] = builder.columns(len(several))
        if len(rivals := np.flatnonzero(sizes[owner] > 1)):
            (self.take(rivals) - Forms.of(columns[owner[rivals]])).require(builder)
        alone = self.where(sizes[owner[self.row]] == 1)
        return alone.summed(owner, count) + Forms.of(columns[several]).summed(several, count)


def renumbered(kept: Mask) -> Indices:
    """The position of each kept thing among the kept, and -1 for the others."""
    return np.where(kept, np.cumsum(kept) - 1, -1)
