"""The linear inequalities of a conic problem, and the bounds on its columns that they imply."""

import numpy as np
import scipy.sparse as sp

from .._program import Array, Conic, Mask, Sparse
from .._program.arrays import ranges

_ROUNDS = 10  # of propagation; any number gives valid bounds


def inequalities(problem: Conic) -> tuple[Sparse, Array, Mask]:
    """The rows and bounds of a problem as `matrix @ x <= sides`, and which hold with equality."""
    matrix = sp.vstack([problem.matrix, sp.eye_array(problem.size)], format="csr")
    lower, upper = np.append(problem.row_lower, problem.lower), np.append(problem.row_upper, problem.upper)
    high, low = np.flatnonzero(np.isfinite(upper)), np.flatnonzero(np.isfinite(lower) & (lower != upper))
    equal = np.pad((lower == upper)[high], (0, len(low)))
    return sp.vstack([matrix[high], -matrix[low]], format="csr"), np.append(upper[high], -lower[low]), equal


def implied_bounds(problem: Conic) -> tuple[Array, Array]:
    """Bounds on the columns of a feasible problem, by propagating the rows' least activities."""
    matrix, sides = _linear_relaxation(problem)
    entries = sp.coo_array(matrix)
    entries.eliminate_zeros()
    (row, column), value, rising = entries.coords, entries.data, entries.data > 0
    lower, upper = np.array(problem.lower), np.array(problem.upper)
    for _ in range(_ROUNDS):
        least = value * np.where(rising, lower[column], upper[column])
        unbounded = np.isinf(least)
        least[unbounded] = 0.0
        room = sides[row] - (np.bincount(row, least)[row] - least)
        room[abs(room) <= 1e-14 * np.bincount(row, abs(least))[row]] = 0.0  # rounding would hide a sign
        room[np.bincount(row, unbounded)[row] > unbounded] = np.inf
        before = np.append(lower, upper)
        np.minimum.at(upper, column[rising], (room / value)[rising])
        np.maximum.at(lower, column[~rising], (room / value)[~rising])
        lower = np.where(problem.integer, np.ceil(lower - 1e-6), np.minimum(lower, upper)) + 0.0
        upper = np.where(problem.integer, np.floor(upper + 1e-6), upper) + 0.0
        if np.array_equal(before, np.append(lower, upper)):
            break
    return lower, upper


def _linear_relaxation(problem: Conic) -> tuple[Sparse, Array]:
    """Rows `matrix @ x <= sides` that every point meets. A second-order cone (t, v) gives `abs(v) <= t`."""
    matrix, sides, equal = inequalities(problem)
    sizes = np.array([cone.size for cone in problem.cones], int)
    is_round = np.array([cone.kind == "soc" for cone in problem.cones], bool)
    starts, lengths = (np.cumsum(sizes) - sizes)[is_round], sizes[is_round] - 1
    heads, tails = np.repeat(starts, lengths), ranges(starts + 1, lengths)
    cones, offset = problem.cone_matrix, problem.cone_offset
    return (
        sp.vstack([matrix, -matrix[equal], *(sign * cones[tails] - cones[heads] for sign in (1, -1))], "csr"),
        np.concatenate([sides, -sides[equal], *(offset[heads] - sign * offset[tails] for sign in (1, -1))]),
    )
