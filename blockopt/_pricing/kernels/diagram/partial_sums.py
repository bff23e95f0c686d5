"""The state of a decision diagram: partial sums of the rows. Rows that begin alike share theirs."""

from __future__ import annotations

import numpy as np

from ...._program import Array, Indices
from ...batch import BlockBatch

_TOLERANCE = 1e-11  # on a row whose largest entry is one
_SMALLEST_ENTRY = 1e-7  # of such a row; the tolerance would hide a smaller one


class PartialSums:
    """Sum q is sum `parent[q]` (zero if that is -1) plus `factor[q]` times the column of its layer.

    `born[k]` lists the sums of layer k, and layer `needed_until[q]` is the last that builds on sum q. The rows can
    only hold if `floor[q] <= sum / factor[q] <= ceiling[q]`, to within `margin[q]`. Numbers have one entry for each
    block. `fits` marks the blocks whose rows begin alike wherever those of the batch are taken to.
    """

    def __init__(self, batch: BlockBatch, order: list[int], lower: Array, upper: Array) -> None:
        matrix, layer_of = batch.matrix, np.argsort(order)
        entries = np.lexsort((layer_of[matrix.columns], matrix.rows))
        leading = matrix.entries[:, entries[matrix.row_starts]]
        factors = matrix.entries[:, entries] / leading[:, matrix.rows]
        sum_of, self.parent = _prefix_tree(matrix.rows, matrix.columns[entries], factors)
        models = np.unique(sum_of, return_index=True)[1]
        self.fits = np.all(abs(factors - factors[:, models[sum_of]]) <= 1e-13 * abs(factors), axis=1)
        self.fits &= abs(matrix.entries).min(axis=1) >= _SMALLEST_ENTRY
        self.factor = factors[:, models].T.copy()
        self.margin = _TOLERANCE / abs(matrix.entries[:, entries[models]].T)

        columns = matrix.columns[entries[models]]
        self.born: list[list[int]] = [[] for _ in order]
        self.needed_until = [-1] * len(models)
        for q, layer in enumerate(layer_of[columns].tolist()):
            self.born[layer].append(q)
            if (parent := self.parent[q]) >= 0:
                self.needed_until[parent] = max(self.needed_until[parent], layer)

        ends = sum_of[matrix.row_starts + matrix.row_sizes - 1]
        sides = batch.row_lower / leading, batch.row_upper / leading
        terms = np.sort([self.factor * lower[columns], self.factor * upper[columns]], axis=0)
        least, self._safe_least = self._limits(ends, np.where(leading > 0, *sides).T, terms)
        most, safe_most = self._limits(ends, -np.where(leading < 0, *sides).T, -terms[::-1])
        self._safe_most, limits = -safe_most, (least / self.factor, -most / self.factor)
        self.floor, self.ceiling = np.where(self.factor > 0, *limits), np.where(self.factor < 0, *limits)
        self._safe_value = np.clip(0.0, self._safe_least, self._safe_most)
        self._can_be_safe = np.any(
            (self._safe_least <= self._safe_most) & np.isfinite(self._safe_value), axis=1
        )

    def _limits(self, ends: Indices, sides: Array, terms: Array) -> tuple[Array, Array]:
        """The least value of each sum from which its rows can reach their lower `sides`, and from which they must.

        Row i ends in sum `ends[i]`. Sum q adds between `terms[0, q]` and `terms[1, q]` to its parent.
        """
        own = np.full(self.factor.shape, -np.inf)
        possible, safe = own.copy(), own.copy()
        np.maximum.at(own, ends, sides)
        with np.errstate(invalid="ignore"):  # fmax passes over an absent side less an infinite term
            for q, parent in reversed(list(enumerate(self.parent))):
                np.fmax(possible[q], own[q], out=possible[q])
                if parent >= 0:
                    np.fmax(possible[parent], possible[q] - terms[1, q], out=possible[parent])
                    np.fmax(safe[parent], np.fmax(own[q], safe[q]) - terms[0, q], out=safe[parent])
        return possible, safe

    def canonical(self, q: int, values: Array, owner: Indices) -> Array:
        """The values of a sum from which its rows must hold have the same future, so one stands for them all."""
        if not self._can_be_safe[q]:
            return values
        safe = (self._safe_least[q][owner] <= values) & (values <= self._safe_most[q][owner])
        return np.where(safe, self._safe_value[q][owner], values)


def _prefix_tree(rows: Indices, columns: Indices, factors: Array) -> tuple[Indices, list[int]]:
    """Number the distinct beginnings of the rows. Returns the one that each entry ends, and the parent of each.

    A fixed mixture of the blocks' factors stands for all of them.
    """
    mantissa, exponent = np.frexp(np.linspace(1, 2, len(factors)) ** np.pi @ factors)
    mixtures = np.ldexp(np.rint(mantissa * 2.0**33), exponent).tolist()
    numbers: dict[tuple[int, int, float], int] = {}
    begins, ended = (np.diff(rows, prepend=-1) > 0).tolist(), [-1]
    for is_first, column, mixture in zip(begins, columns.tolist(), mixtures):
        ended.append(numbers.setdefault((-1 if is_first else ended[-1], column, mixture), len(numbers)))
    return np.array(ended[1:]), [parent for parent, _, _ in numbers]
