"""Polytopes as parts of the unit box, where budgets and the values at vertices can be read off."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._program import Array, Conic, Sparse
from .._program.arrays import row_maxima
from .._sets import ConicSet, Cube, Geometry, inequalities
from .._sets.bounds import implied_bounds

ROUNDING = 1e-9


class UnitPolytope(NamedTuple):
    """The points `center + axes @ v` with `0 <= v <= 1` and `matrix @ v <= sides`."""

    center: Array
    axes: Sparse
    matrix: Sparse
    sides: Array


def describe(factor: Geometry, trend: Array) -> UnitPolytope | None:
    """A polytope's description, with rows whose largest entry is one; None for any other set."""
    if isinstance(factor, Cube):
        return _describe_cube(factor, trend)
    hull = factor.hull()
    if hull is None or not hull.is_linear:
        return None
    image, offset, hull = _without_definitions(hull, factor.size)
    lower, upper = implied_bounds(hull)
    if hull.size == factor.size and not (image != sp.eye_array(factor.size)).nnz:
        lower, upper = np.maximum(lower, factor.bounds[0]), np.minimum(upper, factor.bounds[1])
    if not np.isfinite(upper - lower).all():
        return None
    matrix, sides, equal = inequalities(hull)
    matrix, sides = sp.vstack([matrix, -matrix[equal]], "csr"), np.append(sides, -sides[equal])
    largest = row_maxima(matrix, abs(matrix.data) * (upper - lower)[matrix.indices])
    highest = matrix.maximum(0) @ upper + matrix.minimum(0) @ lower
    cutting = (largest > 0) & (highest > sides + ROUNDING * largest)
    matrix, sides = sp.diags_array(1 / largest[cutting]) @ matrix[cutting], sides[cutting] / largest[cutting]
    falling = matrix.maximum(0).sum(axis=0) == 0  # such a column only uses up the rows as it falls
    origin, end = np.where(falling, upper, lower), np.where(falling, lower, upper)
    widths = sp.diags_array(end - origin, format="csc")[:, upper > lower]
    return UnitPolytope(
        offset + image @ origin, image @ widths, sp.csr_array(matrix @ widths), sides - matrix @ origin
    )


def as_cube(geometry: Geometry) -> tuple[Geometry, bool]:
    """A polyhedron that is a box, or a budget on moves to one side, as a `Cube`; and whether it is one-sided."""
    if not isinstance(geometry, ConicSet) or not geometry.is_convex:
        return geometry, False
    if (unit := describe(geometry, np.zeros(geometry.size))) is None or unit.axes.shape[1] != geometry.size:
        return geometry, False
    if not unit.axes.nnz == np.count_nonzero(unit.axes.diagonal()) == geometry.size:
        return geometry, False
    if not len(unit.sides):
        return Cube(geometry.kind, unit.center + unit.axes.diagonal() / 2, unit.axes / 2), False
    if len(unit.sides) > 1 or abs(unit.matrix.toarray() - 1).max() > ROUNDING:
        return geometry, False
    return Cube(geometry.kind, unit.center, unit.axes, round(float(unit.sides[0]), 9)), True


def _describe_cube(cube: Cube, trend: Array) -> UnitPolytope:
    """Each axis gets a coordinate for moving up and one for moving down, but for a move that cannot be worst.

    Policies that are affine in these are piecewise affine in the data (Chen and Zhang 2009).
    """
    moves = sp.hstack([cube.axes[:, cube.moving], -cube.axes[:, cube.moving]], format="csc")
    harmless = moves.sign().T @ trend == -np.diff(moves.indptr)
    pairs = np.flatnonzero(~harmless.reshape(2, -1).any(axis=0))
    each = sp.eye_array(len(cube.moving), format="csr")[pairs]
    budget = np.ones((int(not cube.is_box), moves.shape[1]))
    matrix = sp.vstack([sp.hstack([each, each]), budget], format="csc")
    sides = np.append(np.ones(len(pairs)), [cube.budget] * len(budget))
    return UnitPolytope(cube.center, moves[:, ~harmless], matrix[:, ~harmless], sides)


def _without_definitions(hull: Conic, size: int) -> tuple[Sparse, Array, Conic]:
    """The first `size` columns as `image @ x + offset` for a problem on x, without those that an equation defines."""
    by_column, every = hull.matrix.tocsc(), sp.eye_array(hull.size, format="csr")
    lone = np.flatnonzero((np.diff(by_column.indptr) == 1) & np.isinf([hull.lower, hull.upper]).all(axis=0))
    rows = by_column.indices[by_column.indptr[lone]]
    defined = (lone < size) & (hull.row_lower == hull.row_upper)[rows]
    rows, first = np.unique(rows[defined], return_index=True)
    columns = lone[defined][first]
    solved = every[:, columns] @ sp.diags_array(1 / by_column.data[by_column.indptr[columns]])
    kept, others = np.delete(np.arange(hull.size), columns), np.delete(np.arange(len(hull.row_upper)), rows)
    sides = hull.matrix[others][:, kept], hull.row_lower[others], hull.row_upper[others]
    rest = Conic.make(np.zeros(len(kept)), *sides, lower=hull.lower[kept], upper=hull.upper[kept])
    image = sp.csr_array(every - solved @ hull.matrix[rows])[:size][:, kept]
    return image, (solved @ hull.row_upper[rows])[:size], rest


def vertex_fractions(hull: Conic) -> Array | None:
    """The one value between 0 and 1 that each coordinate can take at a vertex (zero if none), if there is no other.

    That holds if the rows are budgets on groups that are nested or apart, and only outermost ones are fractional.
    """
    if (abs(hull.matrix.data - 1) > ROUNDING).any():
        return None
    groups, sizes = hull.matrix.sign(), np.diff(hull.matrix.indptr)
    parts = np.where(abs(hull.row_upper - hull.row_upper.round()) > ROUNDING, hull.row_upper % 1, 0.0)
    shared = sp.coo_array(groups @ groups.T)
    inner = (shared.data == sizes[shared.row]) & (shared.row != shared.col)
    if (shared.data != np.minimum(sizes[shared.row], sizes[shared.col])).any() or parts[
        shared.row[inner]
    ].any():
        return None
    return parts @ groups
