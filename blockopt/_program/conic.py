"""One mixed-integer conic problem, and the tolerance by which a point is judged feasible."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .arrays import Array, Mask, Sparse, incidence, row_maxima

FEASIBILITY = 1e-6  # the most that `Conic.violation` may be for a solution


class Cone(NamedTuple):
    """A cone on `size` consecutive cone rows.

    "soc": (t, x) with |x| <= t. "exp": (x, y, z) with y exp(x / y) <= z. "pow": (x, y, z) with
    x^alpha y^(1 - alpha) >= |z|. "psd": the upper triangle by columns, off-diagonals times sqrt(2).
    """

    kind: str
    size: int
    alpha: float = 0.0

    @property
    def order(self) -> int:
        """The side of a "psd" cone's matrix."""
        return int(np.sqrt(2 * self.size))

    def excess(self, point: Array) -> float:
        """How far `point` is outside the cone, to first order; zero inside."""
        if self.kind == "soc":
            return max(float(np.linalg.norm(point[1:]) - point[0]), 0.0)
        if self.kind == "psd":
            matrix, lower = np.zeros((self.order, self.order)), np.tril_indices(self.order)
            matrix[lower] = point / np.where(lower[0] == lower[1], 1, np.sqrt(2))
            return max(-float(np.linalg.eigvalsh(matrix)[0]), 0.0)
        x, y, z = map(float, point)
        if self.kind == "pow":
            slack = 1e-9 * max(abs(x), abs(y), 1.0)  # the mean is not Lipschitz at the boundary
            mean = (max(x, 0) + slack) ** self.alpha * (max(y, 0) + slack) ** (1 - self.alpha)
            return max(abs(z) - mean, -x, -y, 0.0)
        to_edge = max(x, abs(y), -z, 0.0)
        if y <= 0:
            return to_edge
        along_x = x - y * np.log(z / y) if z > 0 else np.inf
        return min(max(min(y * np.exp(min(x / y, 700)) - z, along_x), 0.0), to_edge)


@lru_cache(maxsize=256)
def no_rows(width: int) -> Sparse:
    return sp.csr_array((0, width))


@dataclass(frozen=True, eq=False)
class Conic:
    """Minimise `cost @ x + curvature @ x**2 / 2 + offset` subject to

    `lower <= x <= upper`, `x[integer]` whole, `row_lower <= matrix @ x <= row_upper` and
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
        """`x` inside its bounds, with whole integers."""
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

    def row_violations(self, x: Array) -> Array:
        """Each row's violation relative to its own magnitude, so that scaling a row changes nothing.

        Integer columns hold exact values, so their coefficients (big-M ones above all) buy little slack.
        """
        activity, magnitude = self.matrix @ x, abs(self.matrix)
        excess = np.maximum(np.maximum(self.row_lower - activity, activity - self.row_upper), 0)
        loose = ~self.integer
        scale = np.maximum(
            row_maxima(magnitude, magnitude.data * loose[magnitude.indices]),
            magnitude @ (abs(x) * np.where(loose, 1, 1e-3)),
        )
        floor = 1e-6 * row_maxima(magnitude, magnitude.data)
        return excess / np.where(floor > 0, np.maximum(scale, floor), 1e-3)

    def violation(self, x: Array) -> float:
        """The largest relative violation of any bound, integrality, row or cone."""
        if not np.isfinite(x).all():
            return np.inf
        worst = max(
            (np.maximum(self.lower - x, x - self.upper) / np.maximum(abs(x), 1)).max(initial=0),
            abs(x - np.round(x))[self.integer].max(initial=0),
            self.row_violations(x).max(initial=0),
        )
        if self.cones:
            scales = abs(self.cone_matrix) @ np.maximum(abs(x), 1) + abs(self.cone_offset)
            points = self.cone_parts(self.cone_matrix @ x + self.cone_offset)
            for (cone, point), (_, scale) in zip(points, self.cone_parts(scales)):
                worst = max(worst, cone.excess(point) / (scale.max() or 1.0))
        return float(worst)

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
