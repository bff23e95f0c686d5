"""The summands of a loss that have a closed form: maxima of affine pieces, and norms."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp

from .._program import Array, Builder, Cone, Indices, Mask, Run
from .._program.arrays import incidence, ranges
from .forms import ONE, Forms, renumbered


@dataclass(frozen=True, eq=False)
class Summands(ABC):
    """`count` functions of (aggregates y, data d), convex in y. Summand i reads the forms that it owns."""

    forms: Forms
    owner: Indices
    count: int

    @abstractmethod
    def values(self, y: Array, points: Array, run: Run) -> Array:
        """Each summand (columns) at each of `points` (rows)."""

    @abstractmethod
    def slope(self, y: Array, point: Array, run: Run) -> Array:
        """A subgradient of the sum in the data."""

    @abstractmethod
    def copies(self, builder: Builder, points: Array, keep: Mask) -> Forms:
        """An epigraph of summand i at point k, as form `k * count + i`, wherever `keep[k, i]`."""

    def links(self) -> tuple[Indices, Indices]:
        """Pairs of a summand and a datum that it reads."""
        uncertain = self.forms.datum != ONE
        return self.owner[self.forms.row[uncertain]], self.forms.datum[uncertain]

    def select(self, kept: Mask) -> Self:
        rows = np.flatnonzero(kept[self.owner])
        return replace(
            self, forms=self.forms.take(rows), owner=renumbered(kept)[self.owner[rows]], count=int(kept.sum())
        )

    def substituted(self, center: Array, axes: sp.csr_array) -> Self:
        return replace(self, forms=self.forms.substituted(center, axes))

    def _forms_at(self, y: Array, points: Array) -> Array:
        slopes, offsets = self.forms.given(y, points.shape[1])
        return offsets[:, None] + slopes @ points.T

    def _kept(self, points: Array, keep: Mask) -> tuple[Indices, Indices]:
        """The rows of `forms.at(points)` that belong to kept copies, and the copy of each."""
        copy = (self.count * np.arange(len(points))[:, None] + self.owner).ravel()
        rows = np.flatnonzero(keep.ravel()[copy])
        return rows, copy[rows]


@dataclass(frozen=True, eq=False)
class Maxima(Summands):
    """Each summand is the largest of its forms, which are its pieces. `owner` is sorted."""

    @cached_property
    def sizes(self) -> Indices:
        return np.bincount(self.owner, minlength=self.count)

    @cached_property
    def starts(self) -> Indices:
        return np.cumsum(self.sizes) - self.sizes

    def values(self, y: Array, points: Array, run: Run) -> Array:
        return np.maximum.reduceat(self._forms_at(y, points), self.starts).T

    def slope(self, y: Array, point: Array, run: Run) -> Array:
        slopes, offsets = self.forms.given(y, len(point))
        return slopes[np.lexsort((-offsets - slopes @ point, self.owner))[self.starts]].sum(axis=0)

    def copies(self, builder: Builder, points: Array, keep: Mask) -> Forms:
        rows, copy = self._kept(points, keep)
        return self.forms.at(points).take(rows).maxima(builder, copy, keep.size)

    def expanded(self, cell: Indices, cells: int, limit: int) -> Maxima | None:
        """The sum of the summands of each cell as one maximum, unless that takes over `limit` pieces.

        A cell with a single true maximum may have any number.
        """
        logs, largest = np.log(self.sizes), np.ones(cells)
        np.maximum.at(largest, cell, self.sizes)
        total = np.bincount(cell, logs, cells)
        if (total > np.log(np.maximum(largest, limit)) + 1e-9).any():
            return None
        combinations = np.round(np.exp(total)).astype(int)
        order = np.argsort(cell, kind="stable")
        before = np.cumsum(logs[order]) - logs[order] - (np.cumsum(total) - total)[cell[order]]
        strides = np.empty(self.count, int)
        strides[order] = np.round(np.exp(before))
        summand = np.repeat(np.arange(self.count), combinations[cell])
        combination = ranges(np.zeros(self.count, int), combinations[cell])
        rows = (np.cumsum(combinations) - combinations)[cell[summand]] + combination
        pieces = self.starts[summand] + combination // strides[summand] % self.sizes[summand]
        choice = sp.csr_array(
            (np.ones(len(rows)), (rows, pieces)), shape=(combinations.sum(), self.forms.count)
        )
        return Maxima(self.forms.combined(choice).merged(), np.repeat(np.arange(cells), combinations), cells)


@dataclass(frozen=True, eq=False)
class Norms(Summands):
    """Each summand is the Euclidean norm of its forms. `owner` is sorted."""

    def values(self, y: Array, points: Array, run: Run) -> Array:
        return np.sqrt(incidence(self.owner, self.count) @ self._forms_at(y, points) ** 2).T

    def slope(self, y: Array, point: Array, run: Run) -> Array:
        slopes, offsets = self.forms.given(y, len(point))
        norms = np.maximum(self.values(y, point[None], run)[0], 1e-300)
        return (offsets + slopes @ point) / norms[self.owner] @ slopes

    def copies(self, builder: Builder, points: Array, keep: Mask) -> Forms:
        rows, copy = self._kept(points, keep)
        return norm_bounds(builder, self.forms.at(points).take(rows), copy, keep.size)


@dataclass(frozen=True, eq=False)
class SquareSummands(Summands):
    """Each summand is the square of its one form, whose typical size is `unit`."""

    unit: float = 1.0

    def values(self, y: Array, points: Array, run: Run) -> Array:
        return self._forms_at(y, points).T ** 2

    def slope(self, y: Array, point: Array, run: Run) -> Array:
        slopes, offsets = self.forms.given(y, len(point))
        return 2 * (offsets + slopes @ point) @ slopes

    def copies(self, builder: Builder, points: Array, keep: Mask) -> Forms:
        rows, copy = self._kept(points, keep)
        tops, unit = Forms.of(builder.columns(len(rows))), Forms.constant(np.full(len(rows), self.unit))
        product_bounds(builder, tops, unit, self.forms.at(points).take(rows))
        return tops.scaled(self.unit).summed(copy, keep.size)


def norm_bounds(builder: Builder, forms: Forms, owner: Indices, count: int) -> Forms:
    """For each of `count` owners, an epigraph of the Euclidean norm of its forms."""
    owners, local, sizes = np.unique(owner, return_inverse=True, return_counts=True)
    tops = Forms.of(builder.columns(len(owners)))
    order = np.argsort(np.concatenate([np.arange(len(owners)), local]), kind="stable")
    Forms.stack([tops, forms]).take(order).confine(
        builder, [Cone("soc", 1 + size) for size in sizes.tolist()]
    )
    return tops.summed(owners, count)


def product_bounds(builder: Builder, first: Forms, second: Forms, roots: Forms) -> None:
    """Hold `first * second >= roots**2` by the cones |(first - second, 2 roots)| <= first + second."""
    triples = Forms.stack([first + second, first - second, roots.scaled(2.0)])
    triples.take(np.arange(triples.count).reshape(3, -1).T.ravel()).confine(
        builder, [Cone("soc", 3)] * roots.count
    )
