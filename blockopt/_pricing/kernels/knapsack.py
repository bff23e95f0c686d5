"""Blocks that are one row over bounded items, perhaps behind a binary switch that sets the items' bounds."""

from __future__ import annotations

from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from ..._program import Array, Indices, Mask, Run
from ..batch import BlockBatch
from ..leaves import narrow_columns
from ..presolve import integral_bounds
from ..tables import row_dots
from .packing import best_packing, integer_weights, left_aligned
from .protocol import PricingTask


class _Setting(NamedTuple):
    """The knapsacks that one position of the switch leaves: `least <= weights @ x <= most`, within bounds."""

    lower: Array
    upper: Array
    least: Array
    most: Array
    feasible: Mask


class KnapsackKernel:
    """Minimises `cost @ x` subject to `least <= weights @ x <= most` and bounds, for each position of the switch.

    Every item starts at its cheaper bound. If that breaks the row, items retreat: continuous ones in the order
    of their cost per weight (Dantzig 1957), integer ones as dynamic programming decides. The switch may stand in
    both sides of the row, and in rows that tie it to one item, as in `x[j] <= opened`. There need not be a row.
    """

    name: ClassVar[str] = "knapsack"

    def __init__(self, batch: BlockBatch, rows: Indices, switch: int | None) -> None:
        self._batch, self._rows, self._switch = batch, rows, switch
        matrix, items = batch.matrix, np.arange(batch.size) != switch
        self._integer = batch.integer[items].any()
        dense, entries = np.zeros((len(batch), max(len(rows), 1), batch.size)), matrix.in_rows(rows)
        dense[:, np.searchsorted(rows, matrix.rows[entries]), matrix.columns[entries]] = matrix.entries[
            :, entries
        ]
        self._weights = dense[:, 0] * items
        self._tolerance = 1e-11 * abs(self._weights).max(axis=1)
        self.fits = np.ones(len(batch), bool)
        self._sides = np.zeros(
            (3, len(batch), 1)
        )  # of the rows, and the switch's entries, in units of the first
        if len(rows):
            dense_items, first = dense * items, matrix.columns[entries][items[matrix.columns[entries]]][0]
            with np.errstate(divide="ignore", invalid="ignore"):
                ratio = dense[:, :1, first] / dense[:, :, first]
                error = abs(dense_items * ratio[:, :, None] - self._weights[:, None])
                sides = batch.row_lower[:, rows] * ratio, batch.row_upper[:, rows] * ratio
                self._sides = np.array([np.minimum(*sides), np.maximum(*sides), (dense @ ~items) * ratio])
            self.fits = (error <= 1e-13 * abs(self._weights[:, None])).all(axis=(1, 2))
            self._sides[:, ~self.fits] = 0
        self._settings = [self._setting(position) for position in ((0,) if switch is None else (0, 1))]
        for setting in self._settings:
            self.fits &= np.isfinite(setting.upper - setting.lower).all(axis=1)
            if self._integer and len(rows):  # retreating integers could overshoot a second side
                self.fits &= np.isinf(setting.least) | np.isinf(setting.most)

    @classmethod
    def recognize(cls, batch: BlockBatch) -> KnapsackKernel | None:
        matrix = batch.matrix
        if not batch.is_linear or not matrix.shape[0]:
            return None
        binary = batch.integer & (batch.lower >= 0).all(axis=0) & (batch.upper <= 1).all(axis=0)
        switch = None
        if matrix.shape[0] > 1 or 0 < batch.integer.sum() < batch.size:
            switch = int(np.argmax(binary * (matrix.column_sizes + 1)))
            if not binary[switch]:
                return None
        items = np.arange(batch.size) != switch
        rows = np.flatnonzero(matrix.count(items) > 1)
        if len(rows) > 2 or batch.integer[items].any() != batch.integer[items].all():
            return None
        return cls(batch, rows, switch)

    def _setting(self, position: int) -> _Setting:
        batch, matrix, weights = self._batch, self._batch.matrix, self._weights
        lower, upper = batch.lower.copy(), batch.upper.copy()
        if self._switch is not None:
            lower[:, self._switch] = np.maximum(lower[:, self._switch], position)
            upper[:, self._switch] = np.minimum(upper[:, self._switch], position)
            ties = matrix.row_starts[np.setdiff1d(np.arange(matrix.shape[0]), self._rows)]
            switch_first = matrix.columns[ties] == self._switch
            item, shift = ties + switch_first, position * matrix.entries[:, ties + ~switch_first]
            rows, factor = matrix.rows[ties], matrix.entries[:, item]
            sides = [(side[:, rows] - shift) / factor for side in (batch.row_lower, batch.row_upper)]
            narrow_columns(lower, upper, matrix.columns[item], np.minimum(*sides), np.maximum(*sides))
        shift = position * self._sides[2]
        least, most = (self._sides[0] - shift).max(axis=1), (self._sides[1] - shift).min(axis=1)
        if not np.isfinite(upper - lower).all():
            _imply_bounds(weights, most, lower, upper)
            _imply_bounds(-weights, -least, lower, upper)
        lower, upper = integral_bounds(lower, upper, batch.integer)
        return _within(_Setting(lower, upper, least, most, least <= most + self._tolerance), lower, upper)

    @cached_property
    def _units(self) -> Array:
        return integer_weights(abs(self._weights))

    @cached_property
    def _is_fixed(self) -> list[bool]:
        """Whether each setting leaves no choice, as when the switch is off."""
        return [bool((setting.lower == setting.upper).all()) for setting in self._settings]

    def minimize(self, task: PricingTask, run: Run) -> tuple[Array, Array]:
        rows = slice(None) if task.plain else task.blocks
        weights, tolerance = self._weights[rows], self._tolerance[rows]
        best, points = np.full(len(weights), np.inf), None
        for setting, is_fixed in reversed(list(zip(self._settings, self._is_fixed))):
            if not task.plain:
                setting = _within(_Setting(*(table[rows] for table in setting)), task.lower, task.upper)
            x = setting.lower.copy() if is_fixed else np.where(task.cost < 0, setting.upper, setting.lower)
            activity = row_dots(weights, x)
            excess = activity - np.clip(activity, setting.least, setting.most)
            margin = tolerance + 1e-13 * abs(activity)
            excess[abs(excess) <= margin] = 0
            short = abs(excess)
            if not is_fixed and excess.any():
                short = self._retreat(x, excess, margin, task.cost, weights, setting, rows)
            values = np.where(setting.feasible & ~(short > margin), row_dots(task.cost, x), np.inf)
            values[np.isnan(short)] = np.nan
            if points is None:
                points = x
            else:
                points[values <= best] = x[values <= best]
            best = np.minimum(best, values)
        assert points is not None
        return points, best

    def _retreat(
        self,
        x: Array,
        excess: Array,
        margin: Array,
        cost: Array,
        weights: Array,
        box: _Setting,
        rows: Indices | slice,
    ) -> Array:
        """Move `x` to take `excess` off the row at the least cost. Returns how much is left, or NaN if unknown."""
        movable = (weights * excess[:, None] > 0) == (cost < 0)
        block, item = np.nonzero(movable & (excess != 0)[:, None])
        weight, span = abs(weights[block, item]), box.upper[block, item] - box.lower[block, item]
        useful = (weight > 0) & (span > 0)
        block, item, weight, span = block[useful], item[useful], weight[useful], span[useful]
        price, need = cost[block, item], abs(excess)
        available = np.bincount(block, weight * span, len(x))
        short = need - available
        if self._integer:
            kept, solved = best_packing(block, weight, abs(price), span, margin - short, self._units[rows])
            moved, short = span - kept, np.where(solved, short, np.nan)
        else:
            place, (rates, amounts) = left_aligned(block, len(x), abs(price) / weight, weight * span)
            order = np.argsort(rates, axis=1)
            amounts = np.take_along_axis(amounts, order, axis=1)
            before = np.empty(amounts.shape)
            np.put_along_axis(before, order, amounts.cumsum(axis=1) - amounts, axis=1)
            moved = np.clip((need[block] - before[block, place]) / weight, 0, span)
        target = np.where(price < 0, box.lower[block, item], box.upper[block, item])
        x[block, item] = np.where(moved == span, target, x[block, item] + np.where(price < 0, -moved, moved))
        return short


def _within(setting: _Setting, lower: Array, upper: Array) -> _Setting:
    lower, upper = np.maximum(setting.lower, lower), np.minimum(setting.upper, upper)
    feasible = setting.feasible & (lower - upper <= 1e-13 * abs(upper)).all(axis=1)
    return setting._replace(lower=lower, upper=np.maximum(lower, upper), feasible=feasible)


def _imply_bounds(weights: Array, side: Array, lower: Array, upper: Array) -> None:
    """Replace infinite bounds by those that `weights @ x <= side` implies."""
    lightest = np.where(weights > 0, lower, np.where(weights < 0, upper, 0.0))
    with np.errstate(divide="ignore", invalid="ignore"):
        limit = lightest + (side - row_dots(weights, lightest))[:, None] / weights
    np.copyto(upper, limit, where=(weights > 0) & np.isinf(upper) & np.isfinite(limit))
    np.copyto(lower, limit, where=(weights < 0) & np.isinf(lower) & np.isfinite(limit))
