"""Sets whose formulation has integer columns, such as the outages of at most k lines."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._plan import THRESHOLDS
from .._program import Array, Builder, Conic, Indices, Sparse
from .._program.arrays import ranges
from .._solvers import Linear, solve
from .bounds import inequalities
from .finite import Finite
from .solved import SolvedSet


class IntegerMap(NamedTuple):
    """Each member is `offset + matrix @ x[columns]`, for these bounded integer columns of the formulation."""

    offset: Array
    matrix: Sparse
    columns: Indices


class IntegerSet(SolvedSet):
    """The set of a formulation with integer columns. It is finite if these determine the member."""

    def __init__(
        self, kind: str, shape: tuple[int, ...], problem: Conic, within: tuple[Array, Array] | None = None
    ) -> None:
        self._map = _integer_map(problem, int(np.prod(shape)))
        super().__init__(kind, shape, problem, within)
        bounded = np.isfinite(self.column_bounds[1] - self.column_bounds[0])
        self.is_finite = self._map is not None and bool(bounded[self._map.columns].all())
        self.is_convex, self.is_polytope = False, self.is_finite or problem.is_linear
        self.has_formula = self._listed is not None

    def formulation(self) -> Conic:
        return self.problem

    def hull(self) -> Conic | None:
        if self._counts is not None:
            return self._counts
        return None if self._listed is None else self._listed.hull()

    def supports(self, directions: Array) -> tuple[Array, Array]:
        if self._listed is not None:
            return self._listed.supports(directions)
        if self._counts is None or self._map is None:
            return super().supports(directions)
        linear, points = Linear(self._counts), np.empty(directions.shape)  # whose vertices are members
        for point, direction in zip(points, directions):
            linear.set_cost(np.append(np.zeros(self.size), -direction @ self._map.matrix))
            if (found := linear.solve(duals=False)).status != "optimal":
                return super().supports(directions)
            point[:] = self._map.offset + self._map.matrix @ np.round(found.x[self.size :])
        return (directions * points).sum(axis=1), points

    def _original(self, x: Array) -> Array:
        x = super()._original(x)
        if self._map is not None:  # exactly a member, whatever the solver's tolerance
            x[: self.size] = self._map.offset + self._map.matrix @ x[self._map.columns]
        return x

    def vertices(self, limit: int) -> Array | None:
        return None if self._listed is None else self._listed.vertices(limit)

    def contains(self, point: Array) -> bool:
        return super().contains(point) if self._listed is None else self._listed.contains(point)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Uniform over the members if they are listed, and otherwise the members nearest to random points."""
        if self._listed is not None:
            return self._listed.sample(count, rng)
        points = rng.uniform(*self.bounds, (count, self.size))
        return np.array([self.nearest(point) for point in points]).reshape(points.shape)

    def binary_expansion(self, builder: Builder) -> tuple[Array, Sparse, Indices]:
        """Add a finite set's formulation. Each member is `offset + matrix @ bits`, for these binary columns."""
        assert self._map is not None
        offset, matrix, columns = self._map
        lower, upper = (ends[columns] for ends in self.column_bounds)
        digits = np.ceil(np.log2(upper - lower + 1)).astype(int)
        bits = builder.columns(digits.sum(), lower=0.0, upper=1.0, integer=True)
        entries = np.repeat(np.arange(len(columns)), digits), np.arange(len(bits))
        powers = sp.csr_array((2.0 ** ranges(0 * digits, digits), entries), shape=(len(columns), len(bits)))
        own = builder.embed(self.problem)[columns]
        builder.rows([(sp.eye_array(len(own)), own), (-powers, bits)], lower, lower)
        return offset + matrix @ lower, matrix @ powers, bits

    @cached_property
    def _rows(self) -> tuple[Sparse, Array] | None:
        """A finite set's constraints as `matrix @ x[columns] <= sides`, if they need no further columns."""
        if self._map is None or not self.is_finite or self.problem.cones:
            return None
        offset, image, columns = self._map
        matrix, sides, equal = inequalities(self.problem)
        matrix, sides = sp.vstack([matrix, -matrix[equal]], "csr"), np.append(sides, -sides[equal])
        if np.setdiff1d(matrix.indices, np.append(np.arange(self.size), columns)).size:
            return None
        on_point = matrix[:, : self.size]
        rows = sp.csr_array(on_point @ image + matrix[:, columns])
        scales = abs(on_point) @ abs(offset) + abs(sides)
        sides = sides - on_point @ offset
        rows.data[abs(rows.data) <= 1e-12 * np.repeat(scales, np.diff(rows.indptr))] = 0.0
        rows.eliminate_zeros()
        used = np.diff(rows.indptr) > 0
        return rows[used], (sides + 1e-9 * (scales + abs(rows).sum(axis=1)))[used]

    @cached_property
    def _counts(self) -> Conic | None:
        """The convex hull, if each row limits the sum of a group of columns and the groups are nested or apart.

        Such rows are totally unimodular, so rounding their sides down makes every vertex integral.
        """
        if self._rows is None or self._map is None:
            return None
        rows, sides = self._rows
        lengths, first = np.diff(rows.indptr), rows.data[rows.indptr[:-1]]
        if (rows.data != np.repeat(first, lengths)).any():
            return None
        shared = sp.coo_array(abs(rows.sign()) @ abs(rows.sign()).T)
        if (shared.data != np.minimum(lengths[shared.row], lengths[shared.col])).any():
            return None
        builder, (offset, image, columns) = Builder(), self._map
        point, counts = builder.columns(self.size), builder.columns(len(columns))
        builder.rows([(sp.eye_array(self.size), point), (-image, counts)], offset, offset)
        builder.rows([(rows.sign(), counts)], upper=np.floor(sides / abs(first)))
        return builder.build()

    @cached_property
    def _listed(self) -> Finite | None:
        """All members, if they are few. The columns are fixed in turn, and hopeless prefixes are dropped."""
        if self._map is None or not self.is_finite:
            return None
        offset, image, columns = self._map
        lower, upper = (ends[columns] for ends in self.column_bounds)
        prune = _ByActivity(*self._rows, lower, upper) if self._rows else _BySolves(self.problem, columns)
        prefixes = np.zeros((1, 0))
        for low, high in zip(lower, upper):
            if len(prefixes) * (high - low + 1) > prune.allowance:
                return None
            values = np.arange(low, high + 1)
            longer = np.column_stack([prefixes.repeat(len(values), axis=0), np.tile(values, len(prefixes))])
            prefixes = longer[prune.feasible(longer)]
        points = np.unique(offset + (image @ prefixes.T).T, axis=0)
        return Finite(points) if len(points) <= THRESHOLDS.listed_set_members else None


class _ByActivity:
    """A prefix is hopeless if some row of `matrix @ x <= sides` fails with the later columns at their best."""

    def __init__(self, matrix: Sparse, sides: Array, lower: Array, upper: Array) -> None:
        self.matrix, self.sides, self.lower, self.upper = matrix.tocsc(), sides, lower, upper
        self.allowance = 2 * THRESHOLDS.listed_set_members  # the most prefixes to try next

    def feasible(self, prefixes: Array) -> Array:
        fixed = prefixes.shape[1]
        touched = self.matrix.indices[self.matrix.indptr[fixed - 1] : self.matrix.indptr[fixed]]
        rows = self.matrix[touched]
        later = rows[:, fixed:]
        least = later.maximum(0) @ self.lower[fixed:] + later.minimum(0) @ self.upper[fixed:]
        return (rows[:, :fixed] @ prefixes.T <= (self.sides[touched] - least)[:, None]).all(axis=0)


class _BySolves:
    """A prefix of `columns` is hopeless if the relaxation with these held is infeasible."""

    def __init__(self, problem: Conic, columns: Indices) -> None:
        self.problem, self.columns = problem, columns
        self.warm = Linear(problem) if problem.is_linear else None
        self.allowance = THRESHOLDS.set_listing_solves  # the most prefixes to try next

    def feasible(self, prefixes: Array) -> Array:
        self.allowance -= len(prefixes) * (1 if self.warm else 5)  # a conic solve costs several warm LPs
        return np.array([self._is_feasible(prefix) for prefix in prefixes], bool)

    def _is_feasible(self, prefix: Array) -> bool:
        held, x = self.columns[: len(prefix)], np.zeros(self.problem.size)
        is_complete = len(held) == len(self.columns)
        if self.warm and not (is_complete and self.problem.integer.sum() > len(held)):
            self.warm.set_bounds(prefix, prefix, held)
            return self.warm.solve(duals=False).status != "infeasible"
        x[held] = prefix
        problem = self.problem.holding(held, x)
        return solve(problem if is_complete else problem.relaxed()).status != "infeasible"


def _integer_map(problem: Conic, size: int) -> IntegerMap | None:
    """The map, if each of the first `size` columns is the only continuous one in some equation."""
    equations = problem.row_lower == problem.row_upper
    matrix, sides = problem.matrix[equations], problem.row_upper[equations]
    continuous = sp.csr_array(matrix @ sp.diags_array(1.0 * ~problem.integer))
    continuous.eliminate_zeros()
    rows = np.flatnonzero(np.diff(continuous.indptr) == 1)
    defined, first = np.unique(continuous[rows].indices, return_index=True)
    if not np.array_equal(defined[:size], np.arange(size)):
        return None
    rows = rows[first[:size]]
    scale = 1 / continuous[rows].data
    image = sp.csr_array(sp.diags_array(scale) @ (continuous[rows] - matrix[rows]))
    image.eliminate_zeros()
    columns = np.unique(image.indices)
    return IntegerMap(scale * sides[rows], image[:, columns], columns)
