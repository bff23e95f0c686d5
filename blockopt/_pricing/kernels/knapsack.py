"""Blocks that are one row over bounded items, perhaps behind a binary switch that sets the items' bounds."""

from __future__ import annotations

from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from ..._program import Array, Indices, Mask, Run
from ..batch import BlockBatch
from ..presolve import integral_bounds
from ..tables import common_units, narrow_columns, row_dots
from .packing import best_packing, cheapest_cover
from .protocol import PricingTask


class _Setting(NamedTuple):
    """The knapsacks that one position of the switch leaves: `least <= weights @ x <= most`, within bounds."""

    lower: Array
    upper: Array
    least: Array
    most: Array
    feasible: Mask

    def take(self, rows: Indices | slice) -> _Setting:
        return _Setting(*(table[rows] for table in self))


class KnapsackKernel:
    """Minimises `cost @ x` subject to `least <= weights @ x <= most` and bounds, for each position of the switch.

    Every item starts at its cheaper bound. If that breaks the row, items retreat: continuous ones in the order
    of their cost per weight (Dantzig 1957), integer ones as dynamic programming decides. The switch may stand in
    both sides of the row, and in rows that tie it to one item, as in `x[j] <= opened`. There need not be a row.
    """

    name: ClassVar[str] = "knapsack"
    compiles: ClassVar[bool] = False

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
        self._rates = np.zeros(len(batch))  # the latest multiplier of each row, with the switch on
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
        return common_units(self._weights)

    @cached_property
    def _is_fixed(self) -> list[bool]:
        """Whether each setting leaves no choice, as when the switch is off."""
        return [bool((setting.lower == setting.upper).all()) for setting in self._settings]

    def minimize(self, task: PricingTask, run: Run) -> tuple[Array, Array]:
        points, best, rates = np.zeros(task.cost.shape), np.full(len(task.cost), np.inf), self._rates.copy()
        weights = self._weights if task.plain else self._weights[task.blocks]
        for position, setting in enumerate(self._settings):
            if not task.plain:
                setting = _within(setting.take(task.blocks), task.lower, task.upper)
            rows = np.flatnonzero(setting.feasible)
            if position:  # skip the blocks in which the switch is sure to stay off
                rows = rows[~(_dual_bound(task.cost, weights, setting, rates[task.blocks]) >= best)[rows]]
            chosen = slice(None) if len(rows) == len(best) else rows
            if len(rows):
                blocks = task.blocks[rows]
                arguments = task.cost[chosen], weights[chosen], setting.take(chosen)
                x, values, rate = self._solve(*arguments, blocks, self._is_fixed[position])
                better = values < best[rows]
                points[rows[better]], best[rows] = x[better], np.minimum(best[rows], values)
                rates[blocks] = rate if position else rates[blocks]
        self._rates = rates
        return points, best

    def _solve(
        self, cost: Array, weights: Array, setting: _Setting, blocks: Indices, is_fixed: bool
    ) -> tuple[Array, Array, Array]:
        """The minimisers, their values, and a good multiplier for each row."""
        x = setting.lower if is_fixed else np.where(cost < 0, setting.upper, setting.lower)
        activity = row_dots(weights, x)
        excess = activity - np.clip(activity, setting.least, setting.most)
        margin = self._tolerance[blocks] + 1e-13 * abs(activity)
        excess[abs(excess) <= margin] = 0
        short, rate = abs(excess), np.zeros(len(x))
        if not is_fixed and excess.any():
            movable = ((weights * excess[:, None] > 0) == (cost < 0)) & (setting.lower < setting.upper)
            cells = np.flatnonzero(movable & (excess != 0)[:, None] & (weights != 0))
            block, weight, price = cells // x.shape[1], abs(weights.take(cells)), cost.take(cells)
            start = x.take(cells)
            end = np.where(price < 0, setting.lower.take(cells), setting.upper.take(cells))
            span = abs(end - start)
            short = short - np.bincount(block, weight * span, len(x))
            if self._integer:
                kept, solved = best_packing(
                    block, weight, abs(price), span, margin - short, self._units[blocks]
                )
                moved, short = span - kept, np.where(solved, short, np.nan)
            else:
                moved = cheapest_cover(block, weight, abs(price), span, abs(excess))
            x.put(cells, np.where(moved == span, end, start + np.copysign(moved, end - start)))
            np.maximum.at(rate, block, abs(price) / weight * (moved > 0))
        values = np.where(short > margin, np.inf, row_dots(cost, x))
        return x, np.where(np.isnan(short), np.nan, values), np.copysign(rate, excess)


def _dual_bound(cost: Array, weights: Array, setting: _Setting, rates: Array) -> Array:
    """The Lagrangian bound with these multipliers on the rows."""
    reduced = weights * rates[:, None]
    reduced += cost
    side = np.where(rates > 0, setting.most, np.where(rates < 0, setting.least, 0.0))
    return row_dots(reduced, np.where(reduced < 0, setting.upper, setting.lower)) - rates * side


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
