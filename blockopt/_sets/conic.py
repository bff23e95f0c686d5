"""Sets given by linear and conic constraints, whose support function is a solve."""

import itertools
import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._errors import ModelError, SolverError
from .._plan import THRESHOLDS
from .._program import Array, Builder, Conic, Sparse
from .._program.arrays import row_maxima
from .._program.digest import Identity
from .._solvers import Solution, solve
from .base import MEMBERSHIP, BuiltinGeometry, EmptySetError, Geometry
from .images import bound_norm


class ConicSet(Geometry):
    """The leading columns of the points of a compact conic problem."""

    is_convex = True

    def __init__(self, kind: str, shape: tuple[int, ...], problem: Conic) -> None:
        self.kind, self.shape, self.problem = kind, shape, problem
        self.is_polytope = problem.is_linear

    def _fields(self) -> dict[str, Any]:
        """The part of `identity` that all sets given by constraints share."""
        return {
            "kind": self.kind,
            "shape": self.shape,
            "problem": self.problem,
            "is_polytope": self.is_polytope,
        }

    def hull(self) -> Conic | None:
        return self.problem

    def _maximize(self, direction: Array) -> Solution:
        return solve(self.problem.but(cost=np.pad(-direction, (0, self.problem.size - self.size))))

    def supports(self, directions: Array) -> tuple[Array, Array]:
        values, points = np.empty(len(directions)), np.empty(directions.shape)
        for row, direction in enumerate(directions):
            solution = self._maximize(direction)
            if solution.status != "optimal" or solution.x is None:
                raise SolverError(f"Maximising over {self.kind} ended with the status {solution.status!r}.")
            points[row] = solution.x[: self.size]
            values[row] = max(-solution.bound, direction @ points[row])
        return values, points


class Lifted(ConicSet):
    """A set with further entries that bound functions of its members.

    Each lies below a concave function (`sides` +1) or above a convex one (-1), and is unbounded the other
    way. A direction points that way only through rounding, so that part of it is ignored.
    """

    def __init__(self, base: Geometry, graphs: Conic, sides: Array) -> None:
        """`graphs` ties the further entries to the members of the convex set `base`, which are its first columns."""
        builder, hull = Builder(), base.hull()
        assert hull is not None
        builder.embed(hull, builder.embed(graphs)[: base.size])
        super().__init__(base.kind, (base.size + len(sides),), builder.build())
        self.sides, (lower, upper) = np.pad(sides, (base.size, 0)), base.bounds
        self.bounds = np.append(lower, -np.inf * abs(sides)), np.append(upper, np.inf * abs(sides))

    def supports(self, directions: Array) -> tuple[Array, Array]:
        return super().supports(np.where(directions * self.sides < 0, 0.0, directions))


class Polytope(ConicSet, BuiltinGeometry):
    """`matrix @ d <= sides`."""

    def __init__(self, matrix: Sparse, sides: Array) -> None:
        scale = row_maxima(matrix, abs(matrix.data))
        scale[scale == 0] = 1.0
        self.matrix, self.sides = sp.csr_array(sp.diags_array(1 / scale) @ matrix), sides / scale
        self.matrix.eliminate_zeros()
        single, size = np.diff(self.matrix.indptr) == 1, matrix.shape[1]
        ends, lower, upper = self.matrix[single], np.full(size, -np.inf), np.full(size, np.inf)
        np.minimum.at(upper, ends.indices[ends.data > 0], self.sides[single][ends.data > 0])
        np.maximum.at(lower, ends.indices[ends.data < 0], -self.sides[single][ends.data < 0])
        crossed = (lower - upper > 1e-12 * abs(upper)).any()
        problem = Conic.make(
            np.zeros(size),
            self.matrix[~single],
            -np.inf,
            self.sides[~single],
            lower=np.minimum(lower, upper),
            upper=upper,
        )
        super().__init__("a polyhedron", (size,), problem)
        if crossed or self._maximize(np.zeros(size)).status == "infeasible":
            raise EmptySetError("The Polyhedron is empty: no d has A @ d <= b. Check the signs of A and b.")
        self.bounds = self._enclose(lower, -1.0), self._enclose(upper, 1.0)

    def identity(self) -> Identity:
        return "Polytope", self._fields() | {"matrix": self.matrix, "sides": self.sides}

    def _enclose(self, ends: Array, sign: float) -> Array:
        """`ends`, with each infinite one replaced by how far the set reaches."""
        ends = ends.copy()
        for entry in np.flatnonzero(np.isinf(ends)).tolist():
            direction = sign * np.eye(1, self.size, entry)
            solution = self._maximize(direction[0])
            if solution.status == "unbounded":
                raise ModelError(
                    f"The Polyhedron is unbounded: nothing limits d[{entry}] from "
                    f"{'above' if sign > 0 else 'below'}. Add a row that does."
                )
            ends[entry] = sign * (
                -solution.bound if solution.status == "optimal" else self.supports(direction)[0][0]
            )
        return ends

    def contains(self, point: Array) -> bool:
        return bool(self._holds(point[None])[0])

    def _holds(self, points: Array, share: float = 1.0) -> Array:
        """Which of `points` meet all rows, within this `share` of the tolerance."""
        return (
            self.matrix @ points.T <= (self.sides + share * (abs(self.matrix) @ self.slack))[:, None]
        ).all(axis=0)

    @cached_property
    def _corners(self) -> Array | None:
        """The vertices, by solving for every choice of as many rows as there are entries."""
        if math.comb(len(self.sides), self.size) * self.size**2 > THRESHOLDS.vertex_listing_work:
            return None
        lower, upper = self.bounds
        unit = np.where(upper > lower, upper - lower, 1.0)
        rows = self.matrix.toarray() * unit
        scale = np.maximum(abs(rows).max(axis=1), 1e-300)
        bases = np.array(list(itertools.combinations(range(len(rows)), self.size)))
        squares = (rows / scale[:, None])[bases]
        regular = np.linalg.slogdet(squares)[0] != 0
        points = unit * np.linalg.solve(squares[regular], (self.sides / scale)[bases[regular], None])[..., 0]
        points = points[np.isfinite(points).all(axis=1)]
        points = points[self._holds(points, share=1e-2)]
        return points[np.unique(np.round((points - lower) / unit, 10) + 0.0, axis=0, return_index=True)[1]]

    def vertices(self, limit: int) -> Array | None:
        corners = self._corners
        return corners if corners is not None and 0 < len(corners) <= limit else None

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Nearly uniform: one hit-and-run chain a sample, along differences of extreme points."""
        lower, upper = self.bounds
        directions = rng.normal(size=(self.size + 1, self.size)) / np.where(upper > lower, upper - lower, 1.0)
        extremes = self.supports(np.vstack([directions, -self.matrix.toarray()]))[1]
        points = np.tile(extremes.mean(axis=0), (count, 1))
        loose = self.sides - self.matrix @ extremes.mean(axis=0) > 1e-2 * (abs(self.matrix) @ self.slack)
        matrix, sides = self.matrix[loose], self.sides[loose, None]
        for _ in range((50 + 10 * self.size) * bool(loose.any())):
            steps = rng.normal(size=(count, len(extremes))) @ (extremes - extremes.mean(axis=0))
            rates = matrix @ steps.T / np.maximum(sides - matrix @ points.T, 1e-300)
            points += steps * rng.uniform(1 / rates.min(axis=0), 1 / rates.max(axis=0))[:, None]
        return points


class Preimage(ConicSet, BuiltinGeometry):
    """`norm(matrix @ (d - center), p) <= 1`, for a matrix with more rows than columns."""

    def __init__(self, kind: str, center: Array, matrix: Sparse, p: float) -> None:
        self.center, self.matrix, self.p = center.ravel(), matrix, p
        builder, each, sides = Builder(), sp.eye_array(matrix.shape[0]), matrix @ center.ravel()
        d, size = builder.columns(center.size), builder.columns(matrix.shape[0], upper=1.0)
        for sign in (1, -1):
            builder.rows([(each, size), (-sign * matrix, d)], lower=-sign * sides)
        if p == 1:
            builder.rows([(np.ones(len(size)), size)], upper=1.0)
        elif p < np.inf:
            bound_norm(builder, size, np.zeros(len(size), int), builder.columns(1, lower=1.0, upper=1.0), p)
        super().__init__(kind, center.shape, builder.build())
        self.member = self.center

    def identity(self) -> Identity:
        return "Preimage", self._fields() | {"center": self.center, "matrix": self.matrix, "p": self.p}

    def contains(self, point: Array) -> bool:
        return bool(np.linalg.norm(self.matrix @ (point - self.center), self.p) <= 1 + 10 * MEMBERSHIP)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        steps = np.linalg.lstsq(
            self.matrix.toarray(), rng.normal(size=(self.matrix.shape[0], count)), rcond=None
        )[0]
        reach = rng.random(count) ** (1 / self.size) / np.linalg.norm(self.matrix @ steps, self.p, axis=0)
        return self.center + (reach * steps).T
