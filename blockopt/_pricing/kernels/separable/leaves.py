"""Columns that hang on one other column, as the epigraph of `abs(x)` or `pos(x - 1)` hangs on x."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._program import Array, Indices, Mask
from ...batch import BlockBatch
from ...tables import narrow_columns, ranks

_MOST_ROWS = 8  # of a leaf; the work grows with their square


class Leaves(NamedTuple):
    """Leaf i is the column `columns[i]`. With x the value of `parents[i]`, all that limits it is, for each k,

    `floor[k, b, i] <= leaf - slope[k, b, i] * x <= ceiling[k, b, i]` in block b. `rows` marks the rows behind that.
    """

    columns: Indices
    parents: Indices
    rows: Mask
    slope: Array
    floor: Array
    ceiling: Array

    @staticmethod
    def find(batch: BlockBatch) -> Leaves:
        """The continuous columns whose rows all have two entries, and the same second column."""
        matrix, size = batch.matrix, batch.size
        paired = matrix.in_rows(np.flatnonzero(matrix.row_sizes == 2))
        partner = paired.reshape(-1, 2)[:, ::-1].ravel()
        column, other = matrix.columns[paired], matrix.columns[partner]
        parent = np.zeros(size, int)
        parent[column] = other
        is_leaf = np.bincount(column[other == parent[column]], minlength=size) == matrix.column_sizes
        is_leaf &= (matrix.column_sizes > 0) & (matrix.column_sizes <= _MOST_ROWS)
        is_leaf &= ~batch.integer & (batch.cone_matrix.column_sizes == 0)
        is_leaf &= ~is_leaf[parent] | (parent < np.arange(size))  # of two that hang on each other, the later

        columns, own, partner = np.flatnonzero(is_leaf), paired[is_leaf[column]], partner[is_leaf[column]]
        leaf, rows = np.searchsorted(columns, matrix.columns[own]), matrix.rows[own]
        line = 1 + ranks(leaf, own)  # line 0, and any that no row takes, holds the leaf's own bounds
        lines = (line.max(initial=0) + 1, 1, 1)
        floor, ceiling = np.tile(batch.lower[:, columns], lines), np.tile(batch.upper[:, columns], lines)
        slope, factor = np.zeros(floor.shape), matrix.entries[:, own]
        sides = batch.row_lower[:, rows] / factor, batch.row_upper[:, rows] / factor
        floor[line, :, leaf], ceiling[line, :, leaf] = np.minimum(*sides).T, np.maximum(*sides).T
        slope[line, :, leaf] = (-matrix.entries[:, partner] / factor).T
        return Leaves(columns, parent[columns], matrix.count(is_leaf) > 0, slope, floor, ceiling)

    def project(self, lower: Array, upper: Array) -> None:
        """Narrow tables of bounds to the parents' values that leave room for their leaves (Fourier-Motzkin)."""
        least, most = lower[:, self.parents], upper[:, self.parents]
        for below in np.flatnonzero(np.isfinite(self.floor).any(axis=(1, 2))):
            for above in np.flatnonzero(np.isfinite(self.ceiling).any(axis=(1, 2))):
                rate, room = self.slope[below] - self.slope[above], self.ceiling[above] - self.floor[below]
                limit = room / np.where(rate == 0, 1.0, rate)
                most = np.where(rate > 0, np.minimum(most, limit), most)
                least = np.where(rate < 0, np.maximum(least, limit), least)
                least[(rate == 0) & (room < 0)] = np.inf
        narrow_columns(lower, upper, self.parents, least, most)
