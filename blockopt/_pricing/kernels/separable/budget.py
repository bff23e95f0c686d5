"""Separable convex blocks with one further row, such as a budget: water-filling."""

from __future__ import annotations

from copy import copy
from typing import ClassVar, NamedTuple

import numpy as np

from ...._program import Array, Indices, Run
from ...batch import BlockBatch
from ...presolve import with_implied_bounds
from ...tables import row_dots
from ..protocol import PricingTask
from .kernel import SeparableKernel
from .search import minimize_each


class _NegatedDuals(NamedTuple):
    """For each of the task's `rows`, minus the dual function of the multiplier on `least <= weights @ x <= most`.

    `points[0]` and `points[1]` receive the latest minimisers that use too little and too much of that row.
    """

    inner: SeparableKernel
    task: PricingTask
    weights: Array
    sides: Array
    rows: Indices
    points: Array
    run: Run

    def take(self, variables: Indices) -> _NegatedDuals:
        return self._replace(rows=self.rows[variables])

    def at(self, x: Array) -> Array:
        rows, task = self.rows, self.task
        weights, (least, most) = self.weights[rows], self.sides[:, rows]
        cost = task.cost[rows] + x[:, None] * weights
        priced = PricingTask(
            task.blocks[rows], cost, task.curvature[rows], task.lower[rows], task.upper[rows], False, 0.0
        )
        points, bounds = self.inner.minimize(priced, self.run)
        activity = row_dots(weights, points)
        side = np.where(x > 0, most, np.where(x < 0, least, np.clip(activity, least, most)))
        slope = np.where(np.isnan(bounds), np.nan, side - activity)
        self.points[0, rows[slope >= 0]], self.points[1, rows[slope <= 0]] = (
            points[slope >= 0],
            points[slope <= 0],
        )
        return np.array([x, x * side - bounds, slope, row_dots(abs(cost), abs(points)) + abs(x * side)])


class BudgetKernel:
    """Prices the row too, which leaves a separable block, and searches for the best multiplier.

    The answer is the mixture of the minimisers on either side of that multiplier that meets the row.
    """

    name: ClassVar[str] = "separable minimisation with a budget"
    compiles: ClassVar[bool] = False

    def __init__(self, inner: SeparableKernel, weights: Array, sides: Array) -> None:
        self._inner, self._weights, self._sides, self.fits = inner, weights, sides, inner.fits
        self._multipliers = np.zeros(len(weights))  # the latest ones

    @classmethod
    def recognize(cls, batch: BlockBatch) -> BudgetKernel | None:
        matrix = batch.matrix
        if batch.is_linear or batch.integer.any() or not matrix.shape[0] or (matrix.row_sizes > 2).sum() > 1:
            return None
        row = matrix.row_sizes.argmax()
        weights, entries = np.zeros(batch.cost.shape), matrix.rows == row
        weights[:, matrix.columns[entries]] = matrix.entries[:, entries]
        boxed = with_implied_bounds(batch, weights[0] != 0)  # so that no multiplier makes the rest unbounded
        inner = SeparableKernel.recognize(
            boxed.part(np.arange(matrix.shape[0]) != row, np.ones(batch.size, bool))
        )
        sides = np.array([batch.row_lower[:, row], batch.row_upper[:, row]])
        return cls(inner, weights, sides) if inner else None

    def minimize(self, task: PricingTask, run: Run) -> tuple[Array, Array]:
        weights, sides, count = self._weights[task.blocks], self._sides[:, task.blocks], len(task.blocks)
        points = np.full((2, *task.cost.shape), np.nan)
        duals = _NegatedDuals(copy(self._inner), task, weights, sides, np.arange(count), points, run)
        lower, upper = np.where(np.isfinite(sides), [[-np.inf], [np.inf]], 0.0)
        with np.errstate(all="ignore"):
            multipliers, _ = minimize_each(duals, lower, upper, self._multipliers[task.blocks])
            bounds = -duals.at(multipliers)[1]
            little, much = row_dots(weights, points)
            target = np.where(
                multipliers > 0, sides[1], np.where(multipliers < 0, sides[0], np.clip(little, *sides))
            )
            share = np.where(much > little, np.clip((target - little) / (much - little), 0, 1), 0.0)
            x = points[0] + share[:, None] * (points[1] - points[0])
            terms, activity = (task.cost + task.curvature * x / 2) * x, row_dots(weights, x)
            known = terms.sum(axis=1) - bounds <= 1e-9 * (
                abs(terms).sum(axis=1) + abs(task.cost).max(axis=1) * abs(x).max(axis=1)
            )
            known &= abs(activity - np.clip(activity, *sides)) <= 1e-10 * row_dots(abs(weights), abs(x))
        self._inner, self._multipliers = duals.inner, self._multipliers.copy()
        self._multipliers[task.blocks[known]] = multipliers[known]
        return x, np.where(known, bounds, np.nan)
