"""Simplifying a batch once, so that the kernels see one form of what can be written in many ways."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._program import Array, Indices, Mask, distinct_rows
from .batch import BlockBatch
from .leaves import Leaves, narrow_columns


class Presolved(NamedTuple):
    """A `batch` on the `kept` columns of the original one, whose other columns are `leaves` that cost nothing."""

    batch: BlockBatch
    kept: Indices
    leaves: Leaves

    def take(self, blocks: Indices) -> Presolved:
        return Presolved(self.batch.take(blocks), self.kept, self.leaves.take(blocks))

    def restrict(self, table: Array) -> Array:
        """The kept columns of a table."""
        return table.take(self.kept, axis=1) if len(self.leaves.columns) else table

    def restore(self, points: Array, blocks: Indices | None) -> Array:
        """Points of the original `blocks` (None for all), from those of the presolved ones."""
        leaves = self.leaves if blocks is None else self.leaves.take(blocks)
        if not len(leaves.columns):
            return points
        full = np.empty((len(points), len(self.kept) + len(leaves.columns)))
        full[:, self.kept] = points
        full[:, leaves.columns] = np.clip(0.0, *leaves.span(full[:, leaves.parents]))
        return full


def presolve(batch: BlockBatch) -> tuple[Presolved, Mask]:
    """The batch without parallel rows, rows of fewer than two entries, and leaves that only limit their parents.

    The mask marks the blocks whose bounds do not cross. It is left to a solver to call the others infeasible.
    """
    batch = _merge_parallel_rows(batch)
    matrix, lower, upper = batch.matrix, batch.lower.copy(), batch.upper.copy()
    single, empty = matrix.row_sizes == 1, matrix.row_sizes == 0
    entries = matrix.row_starts[single]
    sides = [side[:, single] / matrix.entries[:, entries] for side in (batch.row_lower, batch.row_upper)]
    narrow_columns(lower, upper, matrix.columns[entries], np.minimum(*sides), np.maximum(*sides))
    consistent = np.all(batch.row_lower <= batch.row_upper, axis=1)
    consistent &= ((batch.row_lower[:, empty] <= 0) & (batch.row_upper[:, empty] >= 0)).all(axis=1)
    batch = batch.but(lower=lower, upper=upper).part(~single & ~empty, np.ones(batch.size, bool))

    leaves = Leaves.find(batch, ~batch.priced & ~batch.cost.any(axis=0) & ~batch.curvature.any(axis=0))
    leaves.project(lower, upper)
    lower, upper = integral_bounds(lower, upper, batch.integer)
    kept = np.ones(batch.size, bool)
    kept[leaves.columns] = False
    batch = batch.but(lower=lower, upper=upper).part(~leaves.rows, kept)
    consistent &= ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all(axis=1)
    return Presolved(batch, np.flatnonzero(kept), leaves), consistent


def integral_bounds(lower: Array, upper: Array, integer: Mask) -> tuple[Array, Array]:
    """The bounds, rounded inwards on the `integer` columns."""
    if not integer.any():
        return lower, upper
    return np.where(integer, np.ceil(lower - 1e-9) + 0.0, lower), np.where(
        integer, np.floor(upper + 1e-9), upper
    )


def _merge_parallel_rows(batch: BlockBatch) -> BlockBatch:
    """Rows that are multiples of each other in every block become one row with two sides."""
    matrix = batch.matrix
    if matrix.shape[0] < 2:
        return batch
    rows, classes = distinct_rows(matrix.sparse(matrix.entries[0]))[1].nonzero()
    models = rows[np.unique(classes, return_index=True)[1]][classes]
    rows, models = rows[rows != models], models[rows != models]
    if not len(rows):
        return batch
    sizes = matrix.row_sizes[rows]
    ratio = matrix.entries[:, matrix.row_starts[models]] / matrix.entries[:, matrix.row_starts[rows]]
    scaled = matrix.entries[:, matrix.in_rows(rows)] * ratio.repeat(sizes, axis=1)
    close = abs(scaled - matrix.entries[:, matrix.in_rows(models)]) <= 1e-13 * abs(scaled)
    parallel = np.logical_and.reduceat(close.all(axis=0), sizes.cumsum() - sizes)
    rows, models, ratio = rows[parallel], models[parallel], ratio[:, parallel]
    lower, upper = batch.row_lower.copy(), batch.row_upper.copy()
    sides = lower[:, rows] * ratio, upper[:, rows] * ratio
    narrow_columns(lower, upper, models, np.where(ratio > 0, *sides), np.where(ratio < 0, *sides))
    with np.errstate(invalid="ignore"):  # sides that were equal before their rows were scaled
        lower = np.where(abs(upper - lower) < 1e-14 * abs(upper), upper, lower)
    kept = np.ones(matrix.shape[0], bool)
    kept[rows] = False
    return batch.but(row_lower=lower, row_upper=upper).part(kept, np.ones(batch.size, bool))
