"""Simplifying a batch once, so that the kernels see one form of what can be written in many ways."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._program import Array, Indices, Mask
from .._program.arrays import incidence
from .batch import BlockBatch, StackedMatrix
from .tables import distinct, narrow_columns, row_hashes, run_starts, scrambled

_PROPAGATION_ROUNDS = 3


class Presolved(NamedTuple):
    """A `batch` on the `kept` columns of the original one, whose other columns are `fixed` at a table of `values`.

    Its columns `shifted` stand for the original ones plus the rows of `shifts` times the other columns.
    """

    batch: BlockBatch
    kept: Indices
    fixed: Indices
    values: Array
    shifted: Indices
    shifts: StackedMatrix

    def take(self, blocks: Indices) -> Presolved:
        shifts = replace(self.shifts, entries=self.shifts.entries[blocks])
        return self._replace(batch=self.batch.take(blocks), values=self.values[blocks], shifts=shifts)

    @property
    def hidden(self) -> Indices:
        """The original columns on which the presolved batch cannot take new bounds."""
        return np.append(self.fixed, self.kept[self.shifted])

    def restrict(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Tables of bounds on the original columns, as far as they carry over to the presolved ones."""
        lower, upper = lower.take(self.kept, axis=1), upper.take(self.kept, axis=1)
        lower[:, self.shifted], upper[:, self.shifted] = -np.inf, np.inf
        return integral_bounds(lower, upper, self.batch.integer)

    def restore(self, points: Array, blocks: Indices | slice) -> Array:
        """Points of the original `blocks`. Those of the presolved ones are overwritten."""
        if len(self.shifted):
            terms = self.shifts.entries[blocks] * points[:, self.shifts.columns]
            points[:, self.shifted] -= self.shifts.row_sums(terms)
        if not len(self.fixed):
            return points
        full = np.empty((len(points), len(self.kept) + len(self.fixed)))
        full[:, self.kept], full[:, self.fixed] = points, self.values[blocks]
        return full


def presolve(batch: BlockBatch) -> tuple[Presolved, Mask]:
    """The batch without parallel rows, rows of fewer than two entries, and columns that can stay at a bound.

    The mask marks the blocks whose bounds do not cross. It is left to a solver to call the others infeasible.
    """
    batch, consistent = _rows_to_bounds(batch)
    batch, fixed, values = _fix_relaxing_columns(batch)
    batch, still = _rows_to_bounds(_merge_parallel_rows(batch))
    batch, shifted, shifts = _shift_epigraphs(batch)
    presolved = Presolved(batch, np.flatnonzero(~fixed), np.flatnonzero(fixed), values, shifted, shifts)
    return presolved, consistent & still


def _rows_to_bounds(batch: BlockBatch) -> tuple[BlockBatch, Mask]:
    """The batch without rows of fewer than two entries, and the blocks in which no sides or bounds cross."""
    matrix, lower, upper = batch.matrix, batch.lower.copy(), batch.upper.copy()
    single, empty = matrix.row_sizes == 1, matrix.row_sizes == 0
    if single.any():
        entries = matrix.row_starts[single]
        sides = [side[:, single] / matrix.entries[:, entries] for side in (batch.row_lower, batch.row_upper)]
        narrow_columns(lower, upper, matrix.columns[entries], np.minimum(*sides), np.maximum(*sides))
    lower, upper = integral_bounds(lower, upper, batch.integer)
    consistent = np.all(batch.row_lower <= batch.row_upper, axis=1)
    consistent &= ((batch.row_lower[:, empty] <= 0) & (batch.row_upper[:, empty] >= 0)).all(axis=1)
    consistent &= ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all(axis=1)
    batch = batch.but(lower=lower, upper=upper)
    return batch.part(~single & ~empty, np.ones(batch.size, bool)) if (
        single | empty
    ).any() else batch, consistent


def _fix_relaxing_columns(batch: BlockBatch) -> tuple[BlockBatch, Mask, Array]:
    """Take out the continuous columns that cost nothing and relax all their rows on the way to a finite bound.

    The column t in `-t <= x <= t <= 5`, which is how `abs(x) <= 5` is compiled, is one. Also returns their bounds.
    """
    matrix = batch.matrix
    idle = ~batch.priced & ~batch.integer & (batch.cone_matrix.column_sizes == 0)
    idle &= ~np.any(batch.cost, axis=0) & ~np.any(batch.curvature, axis=0)
    own = np.flatnonzero(idle[matrix.columns])
    rows, columns, positive = matrix.rows[own], matrix.columns[own], matrix.entries[:, own] > 0
    has_lower, has_upper = np.isfinite(batch.row_lower[:, rows]), np.isfinite(batch.row_upper[:, rows])
    rises = idle & np.all(np.isfinite(batch.upper), axis=0)
    rises[columns[np.where(positive, has_upper, has_lower).any(axis=0)]] = False
    falls = idle & np.all(np.isfinite(batch.lower), axis=0)
    falls[columns[np.where(positive, has_lower, has_upper).any(axis=0)]] = False
    fixed = rises | falls
    values = np.where(falls, batch.lower, np.where(rises, batch.upper, 0.0))
    if not fixed.any() or fixed.all():
        return batch, np.zeros(batch.size, bool), values[:, :0]
    activity = matrix.row_sums(matrix.entries * values[:, matrix.columns])
    batch = batch.but(row_lower=batch.row_lower - activity, row_upper=batch.row_upper - activity)
    return batch.part(np.ones(matrix.shape[0], bool), ~fixed), fixed, values[:, fixed]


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


def with_implied_bounds(batch: BlockBatch, wanted: Mask) -> BlockBatch:
    """The batch with the infinite bounds of the `wanted` columns replaced by those that single rows imply."""
    matrix, lower, upper = batch.matrix, batch.lower.copy(), batch.upper.copy()
    by_column = np.argsort(matrix.columns, kind="stable")
    starts, positive = run_starts(matrix.columns[by_column]), matrix.entries > 0
    columns = matrix.columns[by_column][starts]
    for _ in range(_PROPAGATION_ROUNDS):
        if not len(columns) or np.isfinite(upper - lower)[:, wanted].all():
            break
        ends, limits = (lower[:, matrix.columns], upper[:, matrix.columns]), []
        for side, toward, unknown in (
            (batch.row_upper, positive, np.inf),
            (batch.row_lower, ~positive, -np.inf),
        ):
            terms = matrix.entries * np.where(toward, *ends)
            infinite = np.isinf(terms)
            terms[infinite] = 0
            room = (side - matrix.row_sums(terms))[:, matrix.rows] + terms
            limits.append(
                np.where(matrix.row_sums(1.0 * infinite)[:, matrix.rows] > infinite, unknown, room)
                / matrix.entries
            )
        least = np.maximum.reduceat(np.where(positive, limits[1], limits[0])[:, by_column], starts, axis=1)
        most = np.minimum.reduceat(np.where(positive, limits[0], limits[1])[:, by_column], starts, axis=1)
        for bounds, implied in ((lower, least), (upper, most)):
            bounds[:, columns] = np.where(
                np.isinf(bounds[:, columns]) & wanted[columns], implied, bounds[:, columns]
            )
    lower, upper = integral_bounds(lower, upper, batch.integer)
    return batch.but(lower=lower, upper=upper)
