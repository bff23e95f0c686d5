"""Scaling by powers of two, so that solvers' absolute tolerances mean the same in any units."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._program import Array, Conic, Sparse
from .._program.arrays import row_maxima
from .solution import Solution

TYPICAL_COST = 64.0  # for the simplex method, whose tolerance on reduced costs is absolute
_SPREAD = 2.0**14  # within a row; beyond it the columns are scaled too


def power_of_two(values: Any) -> Any:
    return np.exp2(np.round(np.log2(np.where(values > 0, values, 1.0))))


def rescaled(matrix: Sparse, rows: Array, columns: Array) -> Sparse:
    data = matrix.data * np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
    return sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def balance(matrix: Sparse, row_anchor: Any, column_anchor: Any) -> tuple[Array, Array]:
    """Row and column factors that bring the entries closest to one, in the least squares of logarithms.

    The anchors weigh how firmly each factor is held at one. Conjugate gradients on the normal equations
    (Curtis and Reid 1972). Entries that are noise beside the rest of their row and column are left out.
    """
    height, width = matrix.shape
    size = abs(matrix.data)
    rows, columns = np.repeat(np.arange(height), np.diff(matrix.indptr)), matrix.indices + height
    tallest = np.zeros(height + width)
    np.maximum.at(tallest, columns, size)
    keep = size > 1e-8 * np.minimum(row_maxima(matrix, size)[rows], tallest[columns])
    rows, columns, logs = rows[keep], columns[keep], np.log2(size[keep])

    def gathered(values: Array) -> Array:
        return np.bincount(rows, values, height + width) + np.bincount(columns, values, height + width)

    anchor = np.concatenate([np.full(height, row_anchor), np.full(width, column_anchor)]) + 1e-9
    diagonal = gathered(np.ones(len(logs))) + anchor
    factors = -np.bincount(rows, logs, height + width) / diagonal
    residual = -gathered(logs + factors[rows]) - anchor * factors
    direction = residual / diagonal
    energy = residual @ direction
    for _ in range(40):
        if abs(residual / diagonal).max(initial=0) < 0.02:
            break
        image = gathered(direction[rows] + direction[columns]) + anchor * direction
        length = energy / (direction @ image)
        factors += length * direction
        residual -= length * image
        energy, previous = residual @ (residual / diagonal), energy
        direction = residual / diagonal + energy / previous * direction
    factors = np.exp2(np.round(factors))
    return factors[:height], factors[height:]


def _extremes(matrix: Sparse) -> tuple[Array, Array]:
    size = abs(matrix.data)
    inverse = row_maxima(matrix, 1 / np.where(size > 0, size, np.inf))
    return 1 / np.where(inverse > 0, inverse, np.inf), row_maxima(matrix, size)


def _is_spread(matrix: Sparse) -> bool:
    least, most = _extremes(matrix)
    return bool((most > _SPREAD * least).any())


def row_factors(matrix: Sparse, integer: Any) -> Array:
    """Centre each row's entries on one, but keep its largest continuous entry from falling below one."""
    least, most = _extremes(matrix)
    middle = np.sqrt(np.maximum(least, 1e-8 * most) * most)
    continuous = row_maxima(matrix, abs(matrix.data) * ~integer[matrix.indices])
    return 1 / power_of_two(np.minimum(middle, np.where(continuous > 1e-8 * most, continuous, np.inf)))


def cost_unit(cost: Array, typical: float) -> float:
    """The unit in which the median cost is about `typical` and the largest stays manageable."""
    size = abs(cost[cost != 0])
    return float(power_of_two(max(np.median(size), size.max() / 2**17) / typical)) if len(size) else 1.0


def typical_length(problem: Conic) -> float:
    """About how large the sides are once the rows are scaled, and with them x; one if that is near one."""
    factors = row_factors(problem.matrix, problem.integer)
    sides = abs(
        np.concatenate([problem.row_lower * factors, problem.row_upper * factors, problem.cone_offset])
    )
    sides = sides[(sides > 1e-9) & (sides < 1e15)]
    length = float(power_of_two(np.median(sides))) if len(sides) else 1.0
    return length if length > 16 else 1.0


class Scaling:
    """`problem` is the one given, scaled: its x is the original's over `columns`, its rows are
    the original's times `rows`, and its cost is the original's, less the offset, over `unit`."""

    def __init__(
        self, problem: Conic, typical_cost: float, free_columns: bool = True, length: float = 1.0
    ) -> None:
        """Only free columns are scaled: those of epigraphs take on the units of the costs.

        Beyond that, all of a continuous problem's x can be measured in units of `length`.
        """
        matrix, self.columns, self.offset = problem.matrix, np.ones(problem.size), problem.offset
        free = np.isinf(problem.lower) & np.isinf(problem.upper) & ~problem.integer
        free[problem.cone_matrix.indices] = False
        if free_columns and free.any() and _is_spread(matrix):
            factors = balance(matrix, 0.0, np.where(free, 1e-2, 1e6))[1]
            self.columns = np.where(free & (abs(np.log2(factors)) >= 5), factors, 1.0)
            matrix = rescaled(matrix, np.ones(matrix.shape[0]), self.columns)
        rows, self.length = row_factors(matrix, problem.integer), length
        self.rows, self.columns = rows / length, self.columns * length
        cost, curvature = problem.cost * self.columns, problem.curvature * self.columns**2
        self.unit = cost_unit(np.concatenate([cost, curvature]), typical_cost)
        self.cone_rows, cone_matrix = np.ones(0), problem.cone_matrix
        if problem.cones:
            sizes = [cone.size for cone in problem.cones]
            largest = np.maximum.reduceat(_extremes(cone_matrix)[1], np.cumsum([0] + sizes[:-1]))
            self.cone_rows = np.repeat(1 / power_of_two(largest), sizes) / length
            cone_matrix = rescaled(cone_matrix, self.cone_rows, self.columns)
        self.problem = Conic(
            cost / self.unit,
            curvature / self.unit,
            0.0,
            problem.lower / self.columns,
            problem.upper / self.columns,
            problem.integer,
            rescaled(matrix, rows, np.ones(problem.size)),
            problem.row_lower * self.rows,
            problem.row_upper * self.rows,
            cone_matrix,
            problem.cone_offset * self.cone_rows,
            problem.cones,
        )

    def undo(self, scaled: Solution) -> Solution:
        def times(values: Array | None, factors: Array) -> Array | None:
            return None if values is None else values * factors

        return Solution(
            scaled.status,
            times(scaled.x, self.columns),
            scaled.value * self.unit + self.offset,
            scaled.bound * self.unit + self.offset,
            times(scaled.row_duals, self.rows * self.unit),
            times(scaled.column_duals, self.unit / self.columns),
            times(scaled.cone_duals, self.cone_rows * self.unit),
        )
