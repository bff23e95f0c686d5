"""Affine images of a unit ball: `center + axes @ z`."""

import itertools
import math
from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._program import Array, Builder, Cone, Conic, Indices, Sparse
from .._program.arrays import row_maxima
from .._program.digest import Identity
from .arguments import diagonal
from .base import MEMBERSHIP, BuiltinGeometry, Geometry


def bound_norm(builder: Builder, columns: Indices, owner: Indices, tops: Indices, p: float) -> None:
    """Hold the p-norm of the `columns` that have `owner == i` below the column `tops[i]`; 1 < p < inf."""
    count = len(columns)
    if p == 2:
        order = np.argsort(np.concatenate([np.arange(len(tops)), owner]), kind="stable")
        cones = tuple(Cone("soc", 1 + size) for size in np.bincount(owner, minlength=len(tops)).tolist())
        builder.cones([(sp.eye_array(len(order)), np.concatenate([tops, columns])[order])], 0.0, cones)
        return
    shares = builder.columns(count)
    triples = np.column_stack([shares, tops[owner], columns]).ravel()
    builder.cones([(sp.eye_array(3 * count), triples)], 0.0, (Cone("pow", 3, 1 / p),) * count)
    total = sp.csr_array((np.ones(count), (owner, np.arange(count))), shape=(len(tops), count))
    builder.rows([(total, shares), (-sp.eye_array(len(tops)), tops)], upper=0.0)


class Image(BuiltinGeometry):
    """`center + axes @ z` for z in a symmetric unit set."""

    has_formula = is_convex = True

    def __init__(self, kind: str, center: Array, axes: Sparse) -> None:
        self.kind, self.shape = kind, center.shape
        self.center, self.axes = center.ravel(), sp.csr_array(axes)
        self.axes.eliminate_zeros()
        self.width: int = self.axes.shape[1]

    def _fields(self) -> dict[str, Any]:
        """The part of `identity` that all images share."""
        return {
            "kind": self.kind,
            "shape": self.shape,
            "center": self.center,
            "axes": self.axes,
            "width": self.width,
        }

    @abstractmethod
    def unit_supports(self, directions: Array) -> tuple[Array, Array]:
        """As `supports`, for the unit set."""

    @abstractmethod
    def gauge(self, z: Array) -> float:
        """The least factor by which the unit set must grow to hold z."""

    @abstractmethod
    def constrain(self, builder: Builder, z: Indices) -> None:
        """Hold the columns z in the unit set."""

    @abstractmethod
    def projected(self, entries: Indices) -> "Image":
        """The set of these entries alone, for diagonal axes. The others may stay at the center."""

    @cached_property
    def deviation(self) -> Array | None:
        """Each entry's reach, if the axes are diagonal."""
        reach = abs(self.axes.diagonal())
        return reach if self.width == self.size and np.count_nonzero(reach) == self.axes.nnz else None

    @cached_property
    def member(self) -> Array:
        return self.center

    def place(self, z: Array) -> Array:
        """The members at the rows of z."""
        return self.center + (self.axes @ z.T).T

    def supports(self, directions: Array) -> tuple[Array, Array]:
        reach, z = self.unit_supports((self.axes.T @ directions.T).T)
        return directions @ self.center + reach, self.place(z)

    def span(self) -> Sparse:
        return self.axes

    def hull(self) -> Conic:
        builder = Builder()
        d, z = builder.columns(self.size), builder.columns(self.width)
        builder.rows([(sp.eye_array(self.size), d), (-self.axes, z)], self.center, self.center)
        self.constrain(builder, z)
        return builder.build()

    def contains(self, point: Array) -> bool:
        offset = point - self.center
        if self.deviation is not None:
            z = np.maximum(abs(offset) - self.slack, 0.0)
            moves = self.deviation > 0
            return not z[~moves].any() and self.gauge(z[moves] / self.deviation[moves]) <= 1 + MEMBERSHIP
        z = np.linalg.lstsq(self.axes.toarray(), offset, rcond=None)[0]  # least norm; unique unless p == 2
        return bool((abs(self.axes @ z - offset) <= self.slack + 1e-12 * abs(offset).max()).all()) and (
            self.gauge(z) <= 1 + MEMBERSHIP
        )


class Cube(Image):
    """The unit set is `abs(z) <= 1` with `sum(abs(z)) <= budget`.

    At a vertex, `full_moves` entries of z are at +1 or -1, and one more has the magnitude `fraction`.
    """

    is_polytope = True

    def __init__(self, kind: str, center: Array, axes: Sparse, budget: float = math.inf) -> None:
        super().__init__(kind, center, axes * min(budget, 1.0))
        self.moving = np.unique(self.axes.indices)
        self.is_box = max(budget, 1.0) >= len(self.moving)
        self.budget = float(len(self.moving)) if self.is_box else max(budget, 1.0)
        self.full_moves, self.fraction = int(self.budget), float(self.budget % 1)

    def identity(self) -> Identity:
        budget = {"budget": self.budget, "whole": self.full_moves, "fraction": self.fraction}
        return "Cube", self._fields() | budget | {"moving": self.moving, "is_box": self.is_box}

    def projected(self, entries: Indices) -> "Cube":
        part = Cube(self.kind, self.center[entries], self.axes[entries][:, entries], max(self.budget, 1.0))
        part.bounds = self.bounds[0][entries], self.bounds[1][entries]
        return part

    def _shares(self, rank: Indices) -> Array:
        """How far the entry of each rank by magnitude moves in a maximiser."""
        return np.clip(self.budget - rank, 0.0, 1.0)

    def place(self, z: Array) -> Array:
        return np.clip(super().place(z), *self.bounds)

    def unit_supports(self, directions: Array) -> tuple[Array, Array]:
        z = np.sign(directions)
        if not self.is_box:
            z *= self._shares(np.argsort(np.argsort(-abs(directions), axis=1, kind="stable"), axis=1))
        return (z * directions).sum(axis=1), z

    def heights(self, directions: Sparse) -> Array:
        reach = abs(sp.csr_array(directions @ self.axes))
        rows = np.repeat(np.arange(reach.shape[0]), np.diff(reach.indptr))
        ranked = reach.data[np.lexsort((-reach.data, rows))]
        shares = self._shares(np.arange(len(rows)) - reach.indptr[rows])
        return directions @ self.center + np.bincount(rows, ranked * shares, reach.shape[0])

    def gauge(self, z: Array) -> float:
        return float(max(abs(z).max(initial=0), abs(z).sum() / max(self.budget, 1.0)))

    def constrain(self, builder: Builder, z: Indices) -> None:
        builder.amend(z, lower=-1.0, upper=1.0)
        if not self.is_box:
            size, each = builder.columns(self.width), sp.eye_array(self.width)
            for sign in (1, -1):
                builder.rows([(each, size), (sign * each, z)], lower=0.0)
            builder.rows([(np.ones(self.width), size)], upper=self.budget)

    def vertices(self, limit: int) -> Array | None:
        levels = np.array([1.0] * self.full_moves + [self.fraction] * (self.fraction > 0))
        if len(levels) > math.log2(limit):
            return None
        spare = len(self.moving) - self.full_moves
        if (
            math.comb(len(self.moving), self.full_moves) * (spare if self.fraction else 1) * 2 ** len(levels)
            > limit
        ):
            return None
        moving = self.moving.tolist()
        picks = list(itertools.combinations(moving, self.full_moves))
        if self.fraction:
            picks = [(*full, last) for full in picks for last in moving if last not in full]
        signed = levels * np.array(list(itertools.product((1.0, -1.0), repeat=len(levels))))
        z = np.zeros((len(picks), len(signed), self.width))
        for block, pick in zip(z, picks):
            block[:, list(pick)] = signed
        return self.place(z.reshape(-1, self.width))

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        z = np.zeros((count, self.width))
        z[:, self.moving] = rng.uniform(-1, 1, (count, len(self.moving)))
        used = abs(z).sum(axis=1, keepdims=True)
        over = used[:, 0] > self.budget
        z[over] *= self.budget / used[over] * rng.random((over.sum(), 1)) ** (1 / max(len(self.moving), 1))
        return self.place(z)


class Ball(Image):
    """The unit set is `norm(z, p) <= 1`, for 1 < p < inf. The dual exponent is q."""

    def __init__(self, kind: str, center: Array, axes: Sparse, p: float = 2.0) -> None:
        super().__init__(kind, center, axes)
        self.p, self.q = p, p / (p - 1)

    def identity(self) -> Identity:
        return "Ball", self._fields() | {"p": self.p, "q": self.q}

    def projected(self, entries: Indices) -> "Ball":
        return Ball(self.kind, self.center[entries], self.axes[entries][:, entries], self.p)

    def unit_supports(self, directions: Array) -> tuple[Array, Array]:
        largest = abs(directions).max(axis=1, keepdims=True)
        scaled = abs(directions) / np.where(largest > 0, largest, 1)
        norms = np.linalg.norm(scaled, self.q, axis=1, keepdims=True)
        z = np.sign(directions) * (scaled / np.where(norms > 0, norms, 1)) ** (self.q - 1)
        return (norms * largest)[:, 0], z

    def heights(self, directions: Sparse) -> Array:
        reach = abs(sp.csr_array(directions @ self.axes))
        rows = np.repeat(np.arange(reach.shape[0]), np.diff(reach.indptr))
        largest = row_maxima(reach, reach.data)
        powers = np.bincount(rows, (reach.data / largest[rows]) ** self.q, reach.shape[0])
        return directions @ self.center + largest * powers ** (1 / self.q)

    def gauge(self, z: Array) -> float:
        return float(np.linalg.norm(z, self.p)) if len(z) else 0.0

    def constrain(self, builder: Builder, z: Indices) -> None:
        bound_norm(builder, z, np.zeros(self.width, int), builder.columns(1, lower=1.0, upper=1.0), self.p)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Uniform in z, by normalising draws from the generalized normal distribution."""
        powers = rng.gamma(1 / self.p, size=(count, self.width))
        total = powers.sum(axis=1, keepdims=True) + rng.exponential(size=(count, 1))
        return self.place(rng.choice([-1.0, 1.0], powers.shape) * (powers / total) ** (1 / self.p))


def box(lower: Array, upper: Array) -> Cube:
    half = upper / 2 - lower / 2
    cube = Cube("a box", lower + half, diagonal(half))
    cube.bounds = lower.ravel(), upper.ravel()  # as given, not as rounded
    return cube


def is_box(geometry: Geometry) -> bool:
    """Whether each entry varies in an interval of its own, whatever the others do."""
    return isinstance(geometry, Cube) and geometry.is_box and geometry.deviation is not None
