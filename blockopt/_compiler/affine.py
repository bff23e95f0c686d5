"""Vectors that are affine in columns and in data, as plain triplets.

A term is `value * x[column] * data[datum]`, where either factor may be absent. Its key holds
`column + 1` in the low 32 bits and `datum + 1` above them, so that multiplying a column by a datum
adds their keys. Everything is flat, in C order.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._program import Array, Indices
from .._program.arrays import ranges

DATUM = 1 << 32  # the key of the first datum
_MOST_PIECES = 32  # beyond this a sum is merged, so that long chains of sums stay linear in cost

Triplets = tuple[Indices, Indices, Array]  # rows, keys, values
Piece = tuple[Indices | None, Indices, Array]  # without rows it has one term in each row, in order


_NONE, _NO_VALUES = np.arange(0), np.zeros(0)
_numbers = _NONE


def positions(size: int) -> Indices:
    """`np.arange(size)` as a read-only view, so that picking one entry of a large array costs little."""
    global _numbers
    numbers = _numbers
    if size > len(numbers):
        numbers = np.arange(max(size, 1024))
        numbers.flags.writeable = False
        _numbers = numbers
    return numbers[:size]


def merged(rows: Indices, keys: Indices, values: Array) -> Triplets:
    """The triplets in order of row and key, with repeated terms added up and no zero term."""
    if len(rows) > 1:
        width = int(keys.max()) + 1
        places = rows * width + keys if width < DATUM else None
        if places is None or not (places[1:] > places[:-1]).all():
            order = np.lexsort((keys, rows)) if places is None else places.argsort(kind="stable")
            rows, keys, values = rows[order], keys[order], values[order]
            if not (differs := (rows[1:] != rows[:-1]) | (keys[1:] != keys[:-1])).all():
                first = np.append(0, differs.nonzero()[0] + 1)
                rows, keys, values = rows[first], keys[first], np.add.reduceat(values, first)
    kept = values != 0
    return (rows, keys, values) if kept.all() else (rows[kept], keys[kept], values[kept])


class Affine:
    """`offset` plus the sum of `pieces`. Its value never changes, so arrays are shared freely."""

    __slots__ = ("_starts", "offset", "pieces")

    def __init__(self, pieces: list[Piece], offset: Array) -> None:
        self.pieces, self.offset = pieces, offset
        self._starts: Indices | None = None

    @staticmethod
    def of_keys(keys: Indices) -> Affine:
        return Affine([(None, keys, np.ones(len(keys)))], np.zeros(len(keys)))

    @staticmethod
    def total(parts: Sequence[Affine]) -> Affine:
        pieces, offset = list(parts[0].pieces), parts[0].offset
        for part in parts[1:]:
            pieces += part.pieces
            offset = offset + part.offset
        result = Affine(pieces, offset)
        if len(pieces) > _MOST_PIECES:
            result.row_starts()
        return result

    @staticmethod
    def stack(parts: Sequence[Affine]) -> Affine:
        """The parts end to end, as one piece."""
        if not parts:
            return Affine([(_NONE, _NONE, _NO_VALUES)], _NO_VALUES)
        rows, keys, values = [_NONE], [_NONE], [_NO_VALUES]
        start = 0
        for part in parts:
            end = start + len(part.offset)
            span = np.arange(start, end)
            for own_rows, own_keys, own_values in part.pieces:
                rows.append(span if own_rows is None else own_rows + start)
                keys.append(own_keys)
                values.append(own_values)
            start = end
        offset = np.concatenate([part.offset for part in parts])
        return Affine([(np.concatenate(rows), np.concatenate(keys), np.concatenate(values))], offset)

    @property
    def size(self) -> int:
        return len(self.offset)

    @property
    def has_columns(self) -> bool:
        return any((keys & (DATUM - 1)).any() for _, keys, _ in self.pieces)

    @property
    def is_aligned(self) -> bool:
        """Whether each piece has one term in each row."""
        for rows, _, _ in self.pieces:  # noqa: SIM110 - a generator takes three times as long
            if rows is not None:
                return False
        return True

    def triplets(self) -> Triplets:
        """The terms, merged and in order of row."""
        self.row_starts()
        rows, keys, values = self.pieces[0]
        assert rows is not None
        return rows, keys, values

    def row_starts(self) -> Indices:
        """Merge the pieces into one, and return where each row begins in it."""
        if self._starts is None:
            rows, keys, values = self.pieces[0] if len(self.pieces) == 1 else Affine.stack([self]).pieces[0]
            piece = merged(positions(self.size) if rows is None else rows, keys, values)
            self.pieces, self._starts = [piece], piece[0].searchsorted(positions(self.size + 1))
        return self._starts

    def __neg__(self) -> Affine:
        return Affine([(rows, keys, -values) for rows, keys, values in self.pieces], -self.offset)

    def __add__(self, other: Affine) -> Affine:
        return Affine.total([self, other])

    def __sub__(self, other: Affine) -> Affine:
        pieces = self.pieces + [(rows, keys, -values) for rows, keys, values in other.pieces]
        difference = Affine(pieces, self.offset - other.offset)
        if len(pieces) > _MOST_PIECES:
            difference.row_starts()
        return difference

    def shifted(self, constant: Any) -> Affine:
        return Affine(self.pieces, self.offset + constant)

    def scaled(self, factors: Array) -> Affine:
        """Each row times its factor."""
        pieces = [
            (rows, keys, values * (factors if rows is None else factors[rows]))
            for rows, keys, values in self.pieces
        ]
        return Affine(pieces, self.offset * factors)

    def take(self, picks: Any) -> Affine:
        """The rows `picks`, which may repeat. Aligned pieces also take a slice."""
        if self.is_aligned:
            return Affine(
                [(None, keys[picks], values[picks]) for _, keys, values in self.pieces], self.offset[picks]
            )
        starts = self.row_starts()
        _, keys, values = self.pieces[0]
        counts = starts[picks + 1] - starts[picks]
        terms = ranges(starts[picks], counts)
        return Affine(
            [(positions(len(picks)).repeat(counts), keys[terms], values[terms])], self.offset[picks]
        )

    def gathered(self, targets: Indices, size: int) -> Affine:
        """A vector of `size` rows, in which row i is added to row `targets[i]`."""
        pieces: list[Piece] = [
            (targets if rows is None else targets[rows], keys, values) for rows, keys, values in self.pieces
        ]
        return Affine(pieces, np.bincount(targets, self.offset, size).astype(float, copy=False))

    def mapped(self, rows: Indices, picks: Indices, weights: Array, size: int) -> Affine:
        """The product with the sparse matrix that has `weights` at `(rows, picks)`."""
        if len(self.pieces) <= 4 and self.is_aligned:
            return self.take(picks).scaled(weights).gathered(rows, size)
        own_rows, keys, values = self.triplets()
        distinct, compact = np.unique(keys, return_inverse=True)
        matrix = sp.csr_array((weights, (rows, picks)), shape=(size, self.size))
        terms = (
            matrix @ sp.csr_array((values, (own_rows, compact)), shape=(self.size, len(distinct)))
        ).tocoo()
        return Affine([(terms.row.astype(int), distinct[terms.col], terms.data)], matrix @ self.offset)

    def pairs(self, other: Affine) -> tuple[Indices, Indices, Indices, Array]:
        """Row by row, each term times each term of `other`: the row, the two keys and the value."""
        rows, keys, values = self.triplets()
        paired_rows, other_keys, other_values = other.take(rows).triplets()
        return rows[paired_rows], keys[paired_rows], other_keys, values[paired_rows] * other_values
