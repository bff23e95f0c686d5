"""Scaling by powers of two, so that solvers' absolute tolerances mean the same in any units."""

import math
from typing import Any

import numpy as np

from .._program import Array, Conic, Sparse
from .._program.arrays import column_sums, csr_view, row_maxima, row_sums
from .._program.cones import ConeRows, paired
from .solution import Solution

TYPICAL_COST = 64.0  # for the simplex method, whose tolerance on reduced costs is absolute
_HIDDEN = 1e-6  # a scaled cost below this is too close to that tolerance


def power_of_two(values: Any) -> Any:
    return np.exp2(np.round(np.log2(np.where(values > 0, values, 1.0))))


def rescaled(matrix: Sparse, rows: Array, columns: Array) -> Sparse:
    """A new matrix. It shares no arrays, since SciPy sorts a matrix's indices in place."""
    data = matrix.data * np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
    return csr_view(data, matrix.indices.copy(), matrix.indptr.copy(), matrix.shape[1])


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


def row_factors(matrix: Sparse, integer: Any) -> Array:
    """Centre each row's entries on one, but keep its largest continuous entry from falling below one."""
    size = abs(matrix.data)
    most, inverse = row_maxima(matrix, size), row_maxima(matrix, 1 / np.where(size > 0, size, np.inf))
    middle = np.sqrt(np.maximum(1 / np.where(inverse > 0, inverse, np.inf), 1e-8 * most) * most)
    if integer.any():
        continuous = row_maxima(matrix, size * ~integer[matrix.indices])
        noise = continuous <= np.minimum(1e-8 * most, 1e-7)
        middle = np.where(noise, middle, np.minimum(middle, continuous))
    return 1 / power_of_two(middle)


def cost_unit(cost: Array, typical: float) -> float:
    """The unit in which the median cost is about `typical` and the largest stays manageable."""
    size = np.sort(abs(cost[cost != 0]))
    if not len(size) or not size[-1] < math.inf:
        return 1.0
    median = (size[len(size) // 2] + size[(len(size) - 1) // 2]) / 2
    return 2.0 ** round(math.log2(max(median, size[-1] / 2**17)) - math.log2(typical))


def hidden_costs(cost: Array) -> Array:
    """The sizes of those scaled costs that the simplex method may overlook, and zero for the others."""
    size = abs(cost)
    return size * ((size < _HIDDEN) & (size > 1e-18 * size.max(initial=0)))


def finer_unit(cost: Array, x: Array) -> float:
    """By how much to divide the unit of a scaled `cost`, if large entries hide small ones that matter at `x`."""
    hidden = hidden_costs(cost)
    if not hidden @ np.maximum(abs(x), 1.0) > 1e-9 * (abs(cost) @ abs(x)):
        return 1.0
    return float(power_of_two(1 / hidden.max()))


def simplex_columns(problem: Conic) -> Array:
    """Column factors for the simplex method, which copes with large columns far better than with small ones."""
    magnitudes = problem.magnitudes
    if magnitudes.max(initial=0) <= 1:
        return magnitudes
    large = magnitudes / max(np.quantile(magnitudes, 0.25, method="lower"), 1.0) / 128
    return np.where(large > 1, large, np.minimum(magnitudes, 1.0))


def columns_around(problem: Conic, x: Array, columns: Array) -> Array:
    """Column factors that suit a solution near `x`, which was found with the factors `columns`.

    A column shrinks until its cost is no more than all the costs at `x`, or without a cost, until it is no
    larger than its rows. It shrinks only so far at once, since its value may be zero.
    """
    x, wanted = abs(x), np.zeros(problem.size)
    parts = [(problem.matrix, np.zeros(1))]
    parts += [(problem.cone_rows.matrix, abs(problem.cone_rows.offset))] if problem.cones else []
    with np.errstate(all="ignore"):
        for matrix, offset in parts:
            terms = row_sums(matrix, abs(matrix.data) * x[matrix.indices]) + offset
            np.fmax.at(wanted, matrix.indices, terms.repeat(np.diff(matrix.indptr)) / abs(matrix.data))
        total = abs(problem.cost) @ x + problem.curvature @ x**2
        priced = np.fmin(total / abs(problem.cost), np.sqrt(total / problem.curvature))
    wanted = np.where(np.isfinite(priced), priced, wanted)
    wanted = np.maximum(np.clip(wanted, columns / 2**13, columns), x)
    return np.where((abs(np.log2(wanted / columns)) > 4) & ~problem.integer, power_of_two(wanted), columns)


def cone_balance(rows: ConeRows, columns: Array) -> Sparse:
    """A map of each cone onto itself that brings its parts to a size of one, at columns of these sizes.

    A mean's p and q scale apart. An exponential cone keeps its shape under (r, p, q) -> (r - s p, p, q / e^s).
    The map takes `rows`, and gives the cones' rows in their usual form.
    """
    sizes = rows.sizes(columns)
    p, q, _ = np.where(sizes > 0, 1 / power_of_two(sizes), 1.0)
    even = 1 / power_of_two(sizes.max(axis=0))
    apart = rows.means | (rows.exponential & (abs(np.log2(p / q)) > 4))
    own = np.where(apart, [p, q, p**rows.alpha * q ** (1 - rows.alpha)], even)[rows.part, rows.owner]
    shift = np.where(apart & rows.exponential, np.log(p / q), 0.0)[rows.owner] * (rows.part == 2)
    other = np.where(rows.turned, own[rows.partner] / 2, -shift * own)
    return paired(np.where(rows.turned, rows.sign / 2, 1.0) * own, rows.partner, other)


def with_balanced_cones(problem: Conic, columns: Array) -> Conic:
    """The same problem on the same columns, with its cones stated for columns of these sizes."""
    if not problem.cones:
        return problem
    change = cone_balance(rows := problem.cone_rows, columns)
    return problem.but(cone_matrix=(change @ rows.matrix).sorted_indices(), cone_offset=change @ rows.offset)


class Scaling:
    """`problem` is the one given, scaled: its x is the original's over `columns`, its rows are the original's
    times `rows`, and its cost is the original's, less the offset, over `unit`."""

    def __init__(self, problem: Conic, typical_cost: float, columns: Array) -> None:
        self.columns, self.offset, ones = columns, problem.offset, np.ones(problem.size)
        matrix = problem.matrix
        if (columns != 1).any():
            matrix = rescaled(matrix, np.ones(matrix.shape[0]), columns)
        self.rows = row_factors(matrix, problem.integer)
        cost, curvature = problem.cost * columns, problem.curvature * columns**2
        self.unit = cost_unit(np.concatenate([cost, curvature]), typical_cost)
        cone_matrix, cone_offset, self._cones = problem.cone_matrix, problem.cone_offset, None
        if problem.cones:
            rows = problem.cone_rows
            self._cones = rows, (change := cone_balance(rows, columns))
            cone_matrix, cone_offset = change @ rows.matrix, change @ rows.offset
            cone_matrix.data *= columns[cone_matrix.indices]
            cone_matrix.sort_indices()
        self.problem = Conic(
            *(cost / self.unit, curvature / self.unit, 0.0),
            *(problem.lower / columns, problem.upper / columns, problem.integer),
            *(
                rescaled(matrix, self.rows, ones),
                problem.row_lower * self.rows,
                problem.row_upper * self.rows,
            ),
            *(cone_matrix, cone_offset, problem.cones),
        )

    def refine_unit(self, factor: float) -> None:
        self.unit /= factor
        self.problem = self.problem.but(
            cost=self.problem.cost * factor, curvature=self.problem.curvature * factor
        )

    def undo(self, scaled: Solution) -> Solution:
        unit = self.unit
        found = Solution(
            scaled.status, None, scaled.value * unit + self.offset, scaled.bound * unit + self.offset
        )
        if scaled.x is not None:
            found.x = scaled.x * self.columns
        if scaled.row_duals is not None:
            found.row_duals = scaled.row_duals * self.rows * unit
        if scaled.column_duals is not None:
            found.column_duals = scaled.column_duals / self.columns * unit
        found.cone_duals = scaled.cone_duals
        if self._cones and scaled.cone_duals is not None:
            rows, change = self._cones
            found.cone_duals = rows.turn(column_sums(change, scaled.cone_duals)[0]) * unit
        return found
