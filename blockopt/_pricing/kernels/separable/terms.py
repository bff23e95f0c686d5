"""Convex functions of one variable, read back from the rows and cones into which they were compiled.

Each is the least cost of an auxiliary column that hangs on the variable. Arrays end in one axis of variables.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...._program import Array, Cone, Indices, Mask
from ...batch import BlockBatch


class RowTerm(NamedTuple):
    """The auxiliary column lies between the lines `floor + slope * x` and `ceiling + slope * x`."""

    cost: Array
    curvature: Array
    slope: Array
    floor: Array
    ceiling: Array

    def take(self, variables: Indices) -> RowTerm:
        return RowTerm(*(array[..., variables] for array in self))

    @property
    def is_unbounded(self) -> Mask:
        limit = np.where(self.cost > 0, self.floor.max(axis=0), self.ceiling.min(axis=0))
        return (self.cost != 0) & (self.curvature == 0) & np.isinf(limit)

    def at(self, x: Array) -> tuple[Array, Array, Array]:
        """The best value of the auxiliary column, its cost, and a slope of that cost in x."""
        floors, ceilings = self.floor + self.slope * x, self.ceiling + self.slope * x
        low, high = floors.max(axis=0), ceilings.min(axis=0)
        y = np.minimum(np.maximum(np.where(self.cost == 0, 0.0, -self.cost / self.curvature), low), high)
        pressure = self.cost + self.curvature * y
        binding = np.where(pressure > 0, floors == low, ceilings == high)
        rate = (self.slope * binding).sum(axis=0) / binding.sum(axis=0)
        return y, (self.cost + self.curvature * y / 2) * y, pressure * rate


def _logarithm(p: Array, r: Array, _: Array) -> tuple[Array, Array, Array]:
    log = np.log(r / p)
    return p * log, log - 1, p / r


def _exponential(p: Array, r: Array, _: Array) -> tuple[Array, Array, Array]:
    power = np.exp(np.minimum(r / p, 600))
    return p * power, power * (1 - r / p), power


def _mean(p: Array, r: Array, alpha: Array) -> tuple[Array, Array, Array]:
    mean = p**alpha * r ** (1 - alpha)
    return mean, alpha * mean / p, (1 - alpha) * mean / r


def _power(p: Array, r: Array, alpha: Array) -> tuple[Array, Array, Array]:
    ratio = (abs(r) / p) ** (1 / alpha - 1)
    return abs(r) * ratio, (1 - 1 / alpha) * abs(r) / p * ratio, np.sign(r) * ratio / alpha


class TermForm(NamedTuple):
    """A cone solved for one of its rows, which is then at least (`side` 1) or at most (-1) `limit(p, r, alpha)`.

    `limit` also returns its derivatives in p and r, the other two rows. The first `positive` of these must be so.
    """

    limit: Callable[[Array, Array, Array], tuple[Array, Array, Array]]
    side: int
    positive: int
    symmetric: bool = False  # whether the limit is on the row's absolute value


_LOGARITHM, _EXPONENTIAL = TermForm(_logarithm, -1, 2), TermForm(_exponential, 1, 1)
_MEAN, _POWER = TermForm(_mean, -1, 2, symmetric=True), TermForm(_power, 1, 1)


class ConeTerm(NamedTuple):
    """Row i of the cone is `constant[i] + slope[i] * x`. Row 0 also has `gain` times the auxiliary column."""

    form: TermForm
    cost: Array
    gain: Array
    alpha: Array
    constant: Array
    slope: Array

    def take(self, variables: Indices) -> ConeTerm:
        arrays = self.cost, self.gain, self.alpha, self.constant, self.slope
        return ConeTerm(self.form, *(array[..., variables] for array in arrays))

    @property
    def is_unbounded(self) -> Mask:
        return (self.form.side * self.cost * self.gain < 0) & (not self.form.symmetric)

    def at(self, x: Array) -> tuple[Array, Array, Array]:
        """As `RowTerm.at`."""
        rows = self.constant + self.slope * x
        limit, by_p, by_r = self.form.limit(rows[1], rows[2], self.alpha)
        sign = np.where(self.cost * self.gain > 0, -1.0, 1.0) if self.form.symmetric else 1.0
        y = (sign * limit - rows[0]) / self.gain
        rate = sign * (by_p * self.slope[1] + by_r * self.slope[2]) - self.slope[0]
        return y, self.cost * y, self.cost * rate / self.gain


class ConeLeaf(NamedTuple):
    """A cone on the variable `parent` and the auxiliary `column`. `table[i]` holds, for each block, the constant,
    the variable's entry and the auxiliary column's entry in row i of `form`."""

    form: TermForm
    alpha: float
    parent: int
    column: int
    table: Array


def cone_leaves(batch: BlockBatch) -> list[ConeLeaf] | None:
    """The cones as functions of one variable, or None if one is not."""
    matrix = batch.cone_matrix
    if any(cone.size != 3 or cone.kind == "psd" for cone in batch.cones):
        return None
    cones_of = np.bincount(
        np.unique(matrix.columns * len(batch.cones) + matrix.rows // 3) // max(len(batch.cones), 1),
        minlength=batch.size,
    )
    auxiliary = np.all(np.isinf(batch.lower) & np.isinf(batch.upper) & (batch.curvature == 0), axis=0)
    auxiliary &= (cones_of == 1) & (batch.matrix.column_sizes == 0) & ~batch.integer
    leaves = []
    for index, cone in enumerate(batch.cones):
        entries = matrix.in_rows(3 * index + np.arange(3))
        columns = np.unique(matrix.columns[entries])
        if len(columns) != 2 or not auxiliary[columns].any():
            return None
        parent, column = columns if auxiliary[columns[1]] else columns[::-1]
        table = np.zeros((3, 3, len(batch)))
        table[:, 0] = batch.cone_offset[:, 3 * index : 3 * index + 3].T
        table[matrix.rows[entries] % 3, 1 + (matrix.columns[entries] == column)] = matrix.entries[
            :, entries
        ].T
        for form, alpha, rows in _forms(cone, table):
            if rows[0, 2].all() and not rows[1:, 2].any():
                leaves.append(ConeLeaf(form, alpha, parent, column, rows))
                break
        else:
            return None
    return leaves


def _forms(cone: Cone, rows: Array) -> list[tuple[TermForm, float, Array]]:
    """The ways to solve a cone for one row, each with its exponent and its order of rows."""
    if cone.kind == "exp":
        return [(_LOGARITHM, 0.5, rows), (_EXPONENTIAL, 0.5, rows[::-1])]
    alpha, variants = cone.alpha, [rows]
    if cone.kind == "soc":  # |(u, v)| <= t says that (t + u) (t - u) >= v**2
        alpha, variants = 0.5, [np.array([rows[0] + rows[u], rows[0] - rows[u], rows[3 - u]]) for u in (1, 2)]
    orders = (_MEAN, alpha, [2, 0, 1]), (_POWER, alpha, [0, 1, 2]), (_POWER, 1 - alpha, [1, 0, 2])
    return [(form, exponent, variant[order]) for variant in variants for form, exponent, order in orders]
