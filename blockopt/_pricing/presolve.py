"""Simplifying a batch once, so that the kernels see one form of what can be written in many ways."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._program import Array, Indices, Mask
from .._program.arrays import incidence
from .batch import BlockBatch, StackedMatrix
from .leaves import Leaves, narrow_columns
from .tables import distinct, row_hashes, run_starts, scrambled


class Presolved(NamedTuple):
    """A `batch` on the `kept` columns of the original one, whose other columns are `leaves` that cost nothing.

    Its columns `shifted` stand for the original ones plus the rows of `shifts` times the other columns.
    """

    batch: BlockBatch
    kept: Indices
    leaves: Leaves
    shifted: Indices
    shifts: StackedMatrix

    def take(self, blocks: Indices) -> Presolved:
        shifts = replace(self.shifts, entries=self.shifts.entries[blocks])
        return Presolved(self.batch.take(blocks), self.kept, self.leaves.take(blocks), self.shifted, shifts)

    @property
    def hidden(self) -> Indices:
        """The original columns on which the presolved batch cannot take new bounds."""
        return np.append(self.leaves.columns, self.kept[self.shifted])

    def restrict(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Tables of bounds on the original columns, as far as they carry over to the presolved ones."""
        lower, upper = lower.take(self.kept, axis=1), upper.take(self.kept, axis=1)
        lower[:, self.shifted], upper[:, self.shifted] = -np.inf, np.inf
        return integral_bounds(lower, upper, self.batch.integer)

    def restore(self, points: Array, blocks: Indices | None) -> Array:
        """Points of the original `blocks` (None for all). Those of the presolved ones are overwritten."""
        if len(self.shifted):
            entries = self.shifts.entries if blocks is None else self.shifts.entries[blocks]
            points[:, self.shifted] -= self.shifts.row_sums(entries * points[:, self.shifts.columns])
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
    batch, shifted, shifts = _shift_epigraphs(batch)
    return Presolved(batch, np.flatnonzero(kept), leaves, shifted, shifts), consistent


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
    if len(matrix.rows) < 2:
        return batch
    # The first block proposes the pairs, and all blocks must confirm them.
    filled = np.flatnonzero(matrix.row_sizes)
    shape = matrix.entries[0] / matrix.entries[0, matrix.row_starts[matrix.rows]]
    hashes = scrambled(row_hashes(np.column_stack([matrix.columns, shape.astype(np.float32)])))
    firsts, label = distinct(np.add.reduceat(hashes, matrix.row_starts[filled]))
    repeated = firsts[label] != np.arange(len(filled))
    rows, models = filled[repeated], filled[firsts[label[repeated]]]
    if not len(rows):
        return batch
    sizes = matrix.row_sizes[rows]
    ratio = matrix.entries[:, matrix.row_starts[models]] / matrix.entries[:, matrix.row_starts[rows]]
    scaled = matrix.entries[:, matrix.in_rows(rows)] * ratio.repeat(sizes, axis=1)
    close = abs(scaled - matrix.entries[:, matrix.in_rows(models)]) <= 1e-13 * abs(scaled)
    same = matrix.columns[matrix.in_rows(rows)] == matrix.columns[matrix.in_rows(models)]
    parallel = np.logical_and.reduceat(same & close.all(axis=0), sizes.cumsum() - sizes)
    rows, models, ratio = rows[parallel], models[parallel], ratio[:, parallel]
    lower, upper = batch.row_lower.copy(), batch.row_upper.copy()
    sides = lower[:, rows] * ratio, upper[:, rows] * ratio
    narrow_columns(lower, upper, models, np.where(ratio > 0, *sides), np.where(ratio < 0, *sides))
    with np.errstate(invalid="ignore"):  # sides that were equal before their rows were scaled
        lower = np.where(abs(upper - lower) < 1e-14 * abs(upper), upper, lower)
    kept = np.ones(matrix.shape[0], bool)
    kept[rows] = False
    return batch.but(row_lower=lower, row_upper=upper).part(kept, np.ones(batch.size, bool))


def _shift_epigraphs(batch: BlockBatch) -> tuple[BlockBatch, Indices, StackedMatrix]:
    """Rewrite `y >= f(x), y >= g(x)` for a free y as `z >= 0, z >= g(x) - f(x)`, with `z = y - f(x)`.

    That is `max(f, g) = f + pos(g - f)`, and it saves a row. Returns the batch, the columns y, and their `-f`.
    """
    matrix = batch.matrix
    free = np.all(np.isinf(batch.lower) & np.isinf(batch.upper) & (batch.curvature == 0), axis=0)
    free &= (
        (matrix.column_sizes == 2) & ~batch.integer & ~batch.priced & (batch.cone_matrix.column_sizes == 0)
    )
    own: Indices = np.flatnonzero(free[matrix.columns])
    own = own[np.argsort(matrix.columns[own], kind="stable")].reshape(-1, 2)
    sizes = matrix.row_sizes[matrix.rows[own]]
    own = own[(sizes[:, 0] == sizes[:, 1]) & (matrix.count(free)[matrix.rows[own]] == 1).all(axis=1)]
    own = own[np.argsort(own[:, 0])]
    if len(own):
        first, second, _, changed = _eliminated(matrix, own)
        usable = (matrix.columns[first] == matrix.columns[second]) & changed.all(axis=0)
        own = own[np.logical_and.reduceat(usable, run_starts(matrix.rows[first]))]
    dropped, columns = np.zeros(matrix.shape[0], bool), matrix.columns[own[:, 0]]
    dropped[matrix.rows[own[:, 0]]] = True
    shifts = matrix.part(dropped, np.ones(batch.size, bool))
    if not len(own):
        return batch, columns, shifts

    _, second, factors, changed = _eliminated(matrix, own)
    entries, lower, upper = matrix.entries.copy(), batch.lower.copy(), batch.upper.copy()
    entries[:, second] = changed
    sides = [side[:, dropped] / matrix.entries[:, own[:, 0]] for side in (batch.row_lower, batch.row_upper)]
    lower[:, columns], upper[:, columns] = np.minimum(*sides), np.maximum(*sides)
    cost = (
        batch.cost - (batch.cost[:, columns[shifts.rows]] * factors) @ incidence(shifts.columns, batch.size).T
    )
    batch = batch.but(
        cost=np.ascontiguousarray(cost), lower=lower, upper=upper, matrix=replace(matrix, entries=entries)
    )
    return batch.part(~dropped, np.ones(batch.size, bool)), columns, replace(shifts, entries=factors)


def _eliminated(matrix: StackedMatrix, own: Indices) -> tuple[Indices, Indices, Array, Array]:
    """For pairs of entries of a column y: the entries of their two rows, those of `-f`, and the new second row."""
    first, second = (matrix.in_rows(matrix.rows[entries]) for entries in own.T)
    pivots = own.repeat(matrix.row_sizes[matrix.rows[own[:, 0]]], axis=0)
    factors = matrix.entries[:, first] / matrix.entries[:, pivots[:, 0]] * (first != pivots[:, 0])
    changed = matrix.entries[:, second] - matrix.entries[:, pivots[:, 1]] * factors
    changed[abs(changed) <= 1e-9 * abs(matrix.entries[:, second])] = 0
    return first, second, factors, changed
