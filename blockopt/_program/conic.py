"""One mixed-integer conic problem, and the tolerance by which a point is judged feasible."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from .arrays import Array, Mask, Sparse, incidence, row_maxima, row_sums
from .cones import Cone, ConeRows
from .magnitudes import column_magnitudes


@lru_cache(maxsize=256)
def no_rows(width: int) -> Sparse:
    return sp.csr_array((0, width))


@dataclass(frozen=True, eq=False)
class Conic:
    """Minimise `cost @ x + curvature @ x**2 / 2 + offset` subject to

    `lower <= x <= upper`, `x[integer]` integral, `row_lower <= matrix @ x <= row_upper` and
    `cone_matrix @ x + cone_offset` in `cones`. Nobody writes to the arrays.
    """

    cost: Array
    curvature: Array
    offset: float
    lower: Array
    upper: Array
    integer: Mask
    matrix: Sparse
    row_lower: Array
    row_upper: Array
    cone_matrix: Sparse
    cone_offset: Array
    cones: tuple[Cone, ...]

    @staticmethod
    def make(
        cost: Any,
        matrix: Any = None,
        row_lower: Any = -np.inf,
        row_upper: Any = np.inf,
        *,
        lower: Any = -np.inf,
        upper: Any = np.inf,
        integer: Any = False,
        curvature: Any = 0.0,
        offset: float = 0.0,
        cone_matrix: Any = None,
        cone_offset: Any = 0.0,
        cones: tuple[Cone, ...] = (),
    ) -> Conic:
        """A problem from whatever parts it has; scalars broadcast."""
        size = len(cost)
        matrix, cone_matrix = (
            no_rows(size) if m is None else m if isinstance(m, sp.csr_array) else sp.csr_array(m, dtype=float)
            for m in (matrix, cone_matrix)
        )
        return Conic(
            np.asarray(cost, float),
            np.full(size, curvature, float),
            float(offset),
            np.full(size, lower, float),
            np.full(size, upper, float),
            np.full(size, integer, bool),
            matrix,
            np.full(matrix.shape[0], row_lower, float),
            np.full(matrix.shape[0], row_upper, float),
            cone_matrix,
            np.full(cone_matrix.shape[0], cone_offset, float),
            tuple(cones),
        )

    @property
    def size(self) -> int:
        return len(self.cost)

    @property
    def is_linear(self) -> bool:
        return not self.cones and not self.curvature.any()

    def but(self, **changes: Any) -> Conic:
        return replace(self, **changes)

    def relaxed(self) -> Conic:
        return self.but(integer=np.zeros(self.size, bool))

    def costless(self) -> Conic:
        return self.but(cost=np.zeros(self.size), curvature=np.zeros(self.size), offset=0.0)

    def holding(self, columns: Any, x: Array) -> Conic:
        """The problem with `columns` held at their values in `x`."""
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[columns] = upper[columns] = x[columns]
        return self.but(lower=lower, upper=upper, integer=self.integer & (lower < upper))

    def value(self, x: Array) -> float:
        return float((self.cost + 0.5 * self.curvature * x) @ x + self.offset)

    def rounded(self, x: Array) -> Array:
        """`x` inside its bounds, with its integer columns rounded."""
        return np.clip(np.where(self.integer, np.round(x), x), self.lower, self.upper) + 0.0

    def cone_parts(self, values: Array) -> list[tuple[Cone, Array]]:
        """Each cone with its share of `values`, which has one entry per cone row."""
        ends = np.cumsum([cone.size for cone in self.cones], dtype=int)
        return [(cone, values[end - cone.size : end]) for cone, end in zip(self.cones, ends)]

    def ties(self) -> Sparse:
        """The rows, and then a row for each cone with an entry for each of its columns."""
        if not self.cones:
            return self.matrix
        cone_of = np.repeat(np.arange(len(self.cones)), [cone.size for cone in self.cones])
        return sp.vstack([self.matrix, incidence(cone_of, len(self.cones)) @ abs(self.cone_matrix)], "csr")

    @cached_property
    def cone_rows(self) -> ConeRows:
        return ConeRows(self.cones, self.cone_matrix, self.cone_offset)

    @cached_property
    def magnitudes(self) -> Array:
        """How large each column is likely to be: one, unless the data say otherwise."""
        return column_magnitudes(self)

    def cost_sizes(self) -> Array:
        """What each column costs at a value of one, or at its magnitude if that is less."""
        size = np.minimum(self.magnitudes, 1.0)
        return abs(self.cost) * size + self.curvature * size**2

    def sizes(self, x: Array) -> Array:
        """What an error in each entry of `x` is measured against: the entry, or near zero its column's magnitude.

        A large magnitude may come from loose bounds, so it counts only as far as `x` has an entry to match.
        """
        large = np.minimum(self.magnitudes, abs(x).max(initial=0)) / 128
        return np.maximum(abs(x), np.where(large > 1, large, np.minimum(8 * self.magnitudes, 1.0)))

    def row_excess(self, x: Array) -> Array:
        activity = self.matrix @ x
        return np.maximum(np.maximum(self.row_lower - activity, activity - self.row_upper), 0)

    def row_violations(self, x: Array, sizes: Array | None = None) -> Array:
        """Each row's violation relative to its own terms, so that scaling a row or a column changes nothing.

        Integer columns hold exact values, so their coefficients, a big-M above all, allow for rounding only.
        """
        matrix, excess = self.matrix, self.row_excess(x)
        if not excess.any():
            return excess
        sizes = self.sizes(x) if sizes is None else sizes
        entries, continuous = abs(matrix.data), ~self.integer
        scale = row_sums(matrix, entries * (abs(x) * np.where(continuous, 1, 2e-9))[matrix.indices])
        scale = np.maximum(scale, row_maxima(matrix, entries * (sizes * continuous)[matrix.indices]))
        if self.integer.any():
            inverse = row_maxima(matrix, 1 / np.where(entries > 0, entries * sizes[matrix.indices], np.inf))
            scale = np.maximum(scale, 1e-3 / np.where(inverse > 0, inverse, np.inf))
        return excess / np.where(scale > 0, scale, 1e-3)

    def violation(self, x: Array, sizes: Array | None = None) -> float:
        """The largest relative violation of any bound, integrality, row or cone."""
        if not np.isfinite(x).all():
            return np.inf
        sizes = self.sizes(x) if sizes is None else sizes
        worst = max(
            (np.maximum(self.lower - x, x - self.upper) / sizes).max(initial=0),
            abs(x - np.round(x))[self.integer].max(initial=0),
            self.row_violations(x, sizes).max(initial=0),
        )
        return float(max(worst, self.cone_rows.violations(x, sizes).max()) if self.cones else worst)

    def digest(self) -> bytes:
        """A fingerprint: problems with the same one have the same arrays."""
        state = hashlib.sha1(repr((self.size, self.offset, self.cones)).encode(), usedforsecurity=False)
        vectors = [self.cost, self.curvature, self.lower, self.upper, self.integer]
        vectors += [self.row_lower, self.row_upper, self.cone_offset]
        for matrix in (self.matrix, self.cone_matrix):
            vectors += [matrix.data, matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)]
        for vector in vectors:
            state.update(vector.tobytes())
        return state.digest()
