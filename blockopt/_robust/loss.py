"""A function of decisions and uncertain data, as a sum of summands whose structure is known."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._program import Array, Builder, Indices, Mask, Run, Sparse, distinct_rows, selection
from .._program.arrays import connected
from .forms import ONE, Forms
from .subproblem import Subproblems
from .summands import Maxima, Summands

_BATCH = 2_000_000  # the most numbers in one vectorised evaluation


@dataclass(frozen=True, eq=False)
class Loss:
    """A sum of summands in `inputs` aggregates and `size` data, with one entry of `kinds` for each class.

    Summands are numbered through the kinds in turn. `signs` is +1 or -1 for an aggregate of known sign.
    """

    kinds: tuple[Summands, ...]
    signs: Array
    size: int

    @staticmethod
    def of(kinds: Iterable[Summands], signs: Array, size: int) -> Loss:
        return Loss(tuple(kind for kind in kinds if kind.count), signs, size)

    @property
    def inputs(self) -> int:
        return len(self.signs)

    @property
    def count(self) -> int:
        return sum(kind.count for kind in self.kinds)

    @property
    def maxima(self) -> Maxima | None:
        """The summands, if all are maxima of affine pieces."""
        return self.kinds[0] if len(self.kinds) == 1 and isinstance(self.kinds[0], Maxima) else None

    @property
    def subproblems(self) -> Subproblems | None:
        return next((kind for kind in self.kinds if isinstance(kind, Subproblems)), None)

    @property
    def is_convex(self) -> bool:
        """Whether it is convex in the data, and so largest at an extreme point."""
        return self.subproblems is None or self.subproblems.is_convex

    @property
    def is_linear_program(self) -> bool:
        """Whether it is the value of a linear program, perhaps with integer columns."""
        return all(
            isinstance(kind, Maxima) or (isinstance(kind, Subproblems) and not kind.cones)
            for kind in self.kinds
        )

    @property
    def is_piecewise_linear(self) -> bool:
        return self.is_convex and self.is_linear_program

    @property
    def weight(self) -> int:
        """About how many numbers a copy for one realization takes."""
        inner = len(self.subproblems.inner.value) if self.subproblems else 0
        return inner + sum(len(kind.forms.value) for kind in self.kinds)

    @cached_property
    def _starts(self) -> Indices:
        return np.cumsum([0] + [kind.count for kind in self.kinds])

    @cached_property
    def links(self) -> tuple[Indices, Indices]:
        """Pairs of a summand and a datum that it reads."""
        pairs = [np.add(kind.links(), [[start], [0]]) for kind, start in zip(self.kinds, self._starts)]
        summand, datum = np.hstack([np.zeros((2, 0), int), *pairs])
        return summand, datum

    def cells(self, unit: Indices) -> tuple[Indices, Indices]:
        """Label the connected groups of summands and data. Data with the same `unit` belong to one group."""
        summand, datum = self.links
        labels = connected(self.count + unit.max(initial=-1) + 1, summand, self.count + unit[datum])
        labels = np.unique(
            np.concatenate([labels[: self.count], labels[self.count + unit]]), return_inverse=True
        )[1]
        return labels[: self.count], labels[self.count :]

    def values(self, y: Array, points: Array, run: Run) -> Array:
        """Each summand (columns) at each of `points` (rows)."""
        return np.hstack([np.zeros((len(points), 0)), *(kind.values(y, points, run) for kind in self.kinds)])

    def totals(self, y: Array, points: Array, run: Run) -> Array:
        step = max(_BATCH // (1 + sum(kind.forms.count for kind in self.kinds)), 1)
        batches = (points[at : at + step] for at in range(0, len(points), step))
        return np.concatenate([np.zeros(0), *(self.values(y, batch, run).sum(axis=1) for batch in batches)])

    def slope(self, y: Array, point: Array, run: Run) -> Array:
        return np.sum([kind.slope(y, point, run) for kind in self.kinds], axis=0)

    def copies(
        self, builder: Builder, points: Array, cell: Indices | None = None, keep: Mask | None = None
    ) -> Forms:
        """An epigraph of the summands of cell c at point k, as form `k * cells + c`, wherever `keep[k, c]`.

        By default all summands are one cell. The builder's first columns are the aggregates.
        """
        cell = np.zeros(self.count, int) if cell is None else cell
        keep = np.ones((len(points), 1), bool) if keep is None else keep
        total = Forms.constant(np.zeros(keep.size))
        for kind, own in zip(self.kinds, np.split(cell, self._starts[1:])):
            targets = (keep.shape[1] * np.arange(len(points))[:, None] + own).ravel()
            total += kind.copies(builder, points, keep[:, own]).summed(targets, keep.size)
        return total

    def select(self, kept: Mask) -> Loss:
        parts = zip(self.kinds, np.split(kept, self._starts[1:]))
        return Loss.of((kind.select(own) for kind, own in parts), self.signs, self.size)

    def restricted(self, entries: Indices, rest: Array) -> Loss:
        """In the data `entries` alone, with the others as in `rest`."""
        center, axes = rest.copy(), sp.csr_array(selection(entries, self.size).T)
        center[entries] = 0.0
        return Loss(tuple(kind.substituted(center, axes) for kind in self.kinds), self.signs, len(entries))

    def as_linear_program(self) -> Subproblems:
        """A loss that `is_linear_program` as subproblems alone: each maximum is a column above its pieces."""
        inner, cost, equal, owner, column_owner, integer, width = [], [], [], [], [], [], 0
        for kind, start in zip(self.kinds, self._starts):
            if isinstance(kind, Subproblems):
                own = width + np.arange(kind.width)
                inner.append(kind.inner.on_columns(own))
                cost.append(kind.cost.on_columns(own))
                equal.append(kind.equal)
                column_owner.append(start + kind.column_owner)
                integer.append(kind.integer)
            else:
                own = width + np.arange(kind.count)
                inner.append(-Forms.of(own[kind.owner]))
                cost.append(Forms.of(own))
                equal.append(np.zeros(kind.forms.count, bool))
                column_owner.append(start + np.arange(kind.count))
                integer.append(np.zeros(kind.count, bool))
            owner.append(start + kind.owner)
            width += len(own)
        return Subproblems(
            Forms.stack([kind.forms for kind in self.kinds]),
            np.concatenate(owner),
            self.count,
            Forms.stack(inner),
            Forms.stack(cost),
            np.concatenate(equal),
            (),
            np.concatenate(column_owner),
            np.concatenate(integer),
        )

    def aggregated(self) -> tuple[Sparse, Loss]:
        """The same loss in as few aggregates as are easily found, and those as rows in the present ones."""
        basis, forms = aggregate(Forms.stack([kind.forms for kind in self.kinds]), self.inputs)
        starts = np.cumsum([0] + [kind.forms.count for kind in self.kinds])
        kinds = (
            replace(kind, forms=forms.take(start + np.arange(kind.forms.count)))
            for kind, start in zip(self.kinds, starts)
        )
        return basis, Loss(tuple(kinds), signs_of(basis, self.signs), self.size)


def aggregate(forms: Forms, width: int) -> tuple[Sparse, Forms]:
    """A matrix of aggregates, and `forms` with those as their columns."""
    varying, fixed = forms.where(forms.column != ONE), forms.where(forms.column == ONE)
    keys = varying.row * (forms.datum.max(initial=0) + 2) + varying.datum + 1
    _, first, slot = np.unique(keys, return_index=True, return_inverse=True)
    basis, expand = distinct_rows(
        sp.csr_array((varying.value, (slot, varying.column)), shape=(len(first), width))
    )
    used, column = np.unique(varying.column, return_inverse=True)
    if len(used) <= basis.shape[0]:
        return selection(used, width), fixed + replace(varying, column=column)
    entries = sp.coo_array(expand)
    return basis, fixed + replace(
        varying.where(first[entries.row]), column=entries.col.astype(int), value=entries.data
    )


def signs_of(matrix: Sparse, signs: Array) -> Array:
    """The sign of each entry of `matrix @ x` where the `signs` of x prove it, and otherwise zero."""
    agreement, counts = matrix.sign() @ signs, np.diff(matrix.indptr)
    return np.sign(agreement) * (abs(agreement) == counts)
