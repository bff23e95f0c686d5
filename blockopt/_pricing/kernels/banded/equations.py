"""The rows of a batch as equations `A x = b`, and the banded systems `A D A' y = r` that they lead to."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpbtrf, dpbtrs
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ...._plan import THRESHOLDS
from ...._program import Array, Indices, Mask, Sparse
from ...._program.arrays import ranges
from ...batch import BlockBatch, StackedMatrix
from ..chain.reading import read_chain


class Equations(NamedTuple):
    """`matrix @ x == sides`, where x has the block's columns and then the activity of each row of `ranged`.

    Rows that share a column are at most `band` apart.
    """

    matrix: StackedMatrix
    sides: Array
    ranged: Indices
    band: int
    fits: Mask


def banded_equations(batch: BlockBatch) -> Equations | None:
    """The rows as they stand or, for running sums, the differences of neighbouring rows."""
    matrix = batch.matrix
    is_ranged = np.any(batch.row_lower < batch.row_upper, axis=0)
    ranged = np.flatnonzero(is_ranged)
    if matrix.column_sizes.max() <= THRESHOLDS.band_width + 1:
        rows = np.append(matrix.rows, ranged)
        columns = np.append(matrix.columns, batch.size + np.arange(len(ranged)))
        entries = np.hstack([matrix.entries, np.full((len(batch), len(ranged)), -1.0)])
        sides = np.where(is_ranged, 0.0, batch.row_lower)
        return _ordered(rows, columns, entries, sides, batch.size, ranged, np.ones(len(batch), bool))
    chain = read_chain(batch, 0)
    if chain is None or len(chain.local):
        return None
    # Row k is `state[k] - state[k - 1] - flow[k] == 0`.
    stage, is_state, stages = chain.part // 2, chain.part % 2 == 1, chain.constant.shape[1] // 2
    own = np.flatnonzero(chain.gain.any(axis=0))
    carried = own[is_state[own] & (stage[own] < stages - 1)]
    entries = np.hstack([(chain.gain * np.where(is_state, 1, -1))[:, own], -chain.gain[:, carried]])
    sides = chain.constant[:, ::2] - np.diff(chain.constant[:, 1::2], axis=1, prepend=0)
    rows = np.append(stage[own], stage[carried] + 1)
    return _ordered(rows, np.append(own, carried), entries, sides, batch.size, chain.ranged, chain.fits)


def _ordered(
    rows: Indices, columns: Indices, entries: Array, sides: Array, size: int, ranged: Indices, fits: Mask
) -> Equations | None:
    used, rows = np.unique(rows, return_inverse=True)
    shape = len(used), size + len(ranged)
    pattern = sp.csr_array((np.ones(len(rows)), (rows, columns)), shape)
    normal = sp.csr_array(pattern @ pattern.T)
    order = reverse_cuthill_mckee(normal, symmetric_mode=True)
    place, (first, second) = np.argsort(order), normal.nonzero()
    if (band := int(abs(place[first] - place[second]).max())) > THRESHOLDS.band_width:
        return None
    by_row = np.lexsort((columns, place[rows]))
    matrix = StackedMatrix(shape, place[rows][by_row], columns[by_row], entries.take(by_row, axis=1))
    return Equations(matrix, sides.take(used[order], axis=1), ranged, band, fits)


class _BlockDiagonal:
    """Makes one sparse matrix of many with the same pattern."""

    def __init__(self, matrix: StackedMatrix) -> None:
        self._matrix, self._indices, self._pointers = matrix, np.zeros(0, np.int32), np.zeros(1, np.int32)

    def of(self, blocks: Indices) -> Sparse:
        matrix, count = self._matrix, len(blocks)
        (height, width), size = matrix.shape, count * len(matrix.rows)
        if size > len(self._indices):
            self._pointers = np.append(0, np.tile(matrix.row_sizes, count).cumsum()).astype(np.int32)
            self._indices = (matrix.columns + width * np.arange(count)[:, None]).ravel().astype(np.int32)
        arrays = matrix.entries[blocks].ravel(), self._indices[:size], self._pointers[: count * height + 1]
        return sp.csr_array(arrays, (count * height, count * width))


class NormalEquations:
    """Prepares `A` and `A D A'` for any choice of blocks."""

    def __init__(self, matrix: StackedMatrix, band: int) -> None:
        by_column = np.argsort(matrix.columns, kind="stable")
        later = np.repeat(matrix.column_sizes.cumsum(), matrix.column_sizes) - np.arange(len(by_column))
        upper, lower = by_column.repeat(later), by_column[ranges(np.arange(len(by_column)), later)]
        cells = (
            matrix.rows[upper] * (band + 1) + matrix.rows[lower] - matrix.rows[upper]
        )  # LAPACK's band storage
        upper, lower, cells = (each[np.argsort(cells, kind="stable")] for each in (upper, lower, cells))
        products = matrix.entries.take(upper, axis=1) * matrix.entries.take(lower, axis=1)
        shape = matrix.shape[0] * (band + 1), matrix.shape[1]
        self._band, self._rows = band, _BlockDiagonal(matrix)
        self._products = _BlockDiagonal(StackedMatrix(shape, cells, matrix.columns[upper], products))

    def of(self, blocks: Indices) -> NewtonSystem:
        return NewtonSystem(self._rows.of(blocks), self._products.of(blocks), self._band)


class NewtonSystem:
    """The equations of some blocks. Vectors are tables, with a row for each block."""

    def __init__(self, matrix: Sparse, products: Sparse, band: int) -> None:
        self._matrix, self._transposed, self._products, self._band = matrix, matrix.T, products, band

    def times(self, x: Array) -> Array:
        return (self._matrix @ x.ravel()).reshape(len(x), -1)

    def transposed_times(self, y: Array) -> Array:
        return (self._transposed @ y.ravel()).reshape(len(y), -1)

    def factor(self, weights: Array, regularization: float) -> bool:
        """Factor `A diag(weights) A'`, with a slightly larger diagonal. False if that fails."""
        bands = (self._products @ weights.ravel()).reshape(-1, self._band + 1).T
        bands[0] += 1e-15 * bands[0] + regularization
        self._weights, (self._factor, info) = weights, dpbtrf(bands, lower=True, overwrite_ab=True)
        return bool(info == 0)

    def step(self, gradient: Array, residual: Array) -> tuple[Array, Array]:
        """Solve `dx / weights + A' dy == -gradient` and `A dx == residual`."""
        right = -self.times(self._weights * gradient) - residual
        dy = dpbtrs(self._factor, right.ravel(), lower=True, overwrite_b=True)[0].reshape(right.shape)
        return -self._weights * (gradient + self.transposed_times(dy)), dy
