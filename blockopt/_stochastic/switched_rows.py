"""Benders cuts that are lifted over the rows which a binary link switches, such as a site's capacity."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._program import Array, Indices, Mask
from .._solvers import Solution
from .implied_bounds import implied_upper_bounds
from .later_stages import Limits
from .parametric_lp import ParametricLP, Sides

_WIDEST = 4  # times the mean length of the rows; a longer one would fill their table with padding


class _Knapsacks(NamedTuple):
    """Row i reads `factors[i] @ y <= room[i]` for `lower[i] <= y <= upper[i]`."""

    lower: Array
    upper: Array
    room: Array


class SwitchedRows:
    """The rows `a @ y <= b(x)` of `lp` that each depend on one binary parameter x and share no column.

    With all other rows priced at their duals, each of these is a continuous knapsack, whose columns have their
    implied bounds. Its optima at x = 0 and x = 1 give the best slope in x for those duals. Such a cut holds at
    binary points only, and is at least as high there as the LP's own (Magnanti and Wong 1981; Fischetti,
    Ljubic and Sinnl 2016).
    """

    def __init__(self, lp: ParametricLP, limits: Limits, rows: Indices) -> None:
        """`limits` are those of the parameters, and `rows` are positions among `lp.rows`."""
        self._lp, self._rows, problem = lp, rows, lp.problem
        self._switch = lp.moving.indices[lp.moving.indptr[lp.rows[rows]]]
        self._off = limits.lower[self._switch]
        self._sign = np.where(np.isfinite(problem.row_upper[lp.rows[rows]]), 1.0, -1.0)
        lengths = np.diff(lp.matrix.indptr)[rows]
        self._real = np.arange(lengths.max()) < lengths[:, None]  # the rest of each row is padding
        entries = (lp.matrix.indptr[rows][:, None] + np.arange(lengths.max())) * self._real
        self._columns = lp.matrix.indices[entries]
        self._factors = np.where(self._real, self._sign[:, None] * lp.matrix.data[entries], 1.0)

        lower, upper, free = problem.lower.copy(), problem.upper.copy(), np.ones(problem.size, bool)
        lower[lp.parameters], upper[lp.parameters], free[lp.parameters] = limits.lower, limits.upper, False
        implied = implied_upper_bounds(problem.but(lower=lower, upper=upper), free)[lp.columns]
        self._ends = []
        for values in (limits.lower, limits.upper):
            lower, upper, row_lower, row_upper = lp.sides(lp.moving @ np.where(limits.binaries, values, 0.0))
            upper = np.maximum(np.minimum(upper, implied), lower)
            room = np.where(self._sign > 0, row_upper[rows], -row_lower[rows])
            self._ends.append(_Knapsacks(self._table(lower), self._table(upper), room))

    @staticmethod
    def of(lp: ParametricLP, limits: Limits) -> SwitchedRows | None:
        """None if `lp` has no such rows."""
        moving, problem, matrix = lp.moving, lp.problem, lp.matrix
        if not limits.binaries.any() or not moving.nnz or not matrix.nnz:
            return None
        counts, first = np.diff(moving.indptr), np.append(moving.indices, 0)[moving.indptr[:-1]]
        switch = np.where((counts == 1) & limits.binaries[first], first, -1)  # of each row of the problem
        one_sided = np.isfinite(problem.row_lower) != np.isfinite(problem.row_upper)
        lengths = np.diff(matrix.indptr)
        fits = (one_sided & (switch >= 0))[lp.rows] & (lengths > 0)
        fits &= lengths <= _WIDEST * lengths[fits].sum() / max(fits.sum(), 1)

        row = np.repeat(np.arange(len(lengths)), lengths)
        home = np.full(len(lp.columns), len(lengths))  # each column's first row that fits
        np.minimum.at(home, matrix.indices[fits[row]], row[fits[row]])
        sound = np.isfinite(lp.sides(np.zeros(moving.shape[0])).lower)
        own_switch = np.append(switch[lp.rows], -1)[home[lp.bounded]]
        sound[lp.bounded[(counts[lp.bound_rows] > 0) & (switch[lp.bound_rows] != own_switch)]] = False
        fits[row[(home[matrix.indices] != row) | ~sound[matrix.indices]]] = False
        return SwitchedRows(lp, limits, np.flatnonzero(fits)) if fits.any() else None

    def tightened(self, values: Array, sides: Sides) -> Sides | None:
        """`sides` with `y <= bound * x` in the rows that x = 0 shuts, or the like for x = 1. None at a binary point.

        These bounds only choose better duals for `lift`, whose cut holds whatever the duals are.
        """
        share = values[self._switch] - self._off
        if (abs(share - np.round(share)) < 1e-9).all():
            return None
        upper = sides.upper.copy()
        for shut, opened, part in ((*self._ends, share), (*self._ends[::-1], 1 - share)):
            spare = shut.room - (self._factors * shut.lower).sum(axis=1)
            rows = spare <= 1e-9 * (opened.room - shut.room)
            held = rows[:, None] & self._real & (self._factors > 0) & np.isfinite(opened.upper)
            part = np.broadcast_to(np.clip(part, 0, 1)[:, None], held.shape)[held]
            bounds = (1 - part) * shut.lower[held] + part * opened.upper[held]
            upper[self._columns[held]] = np.minimum(upper[self._columns[held]], bounds)
        return sides._replace(upper=np.clip(sides.lower, upper, sides.upper))

    def lift(self, values: Array, found: Solution) -> tuple[Solution, Array, Array]:
        """The duals of `found` without those of the knapsacks, and what replaces them in the cut.

        That is, for each parameter, how much its knapsacks raise the cut at `values`, and their slope.
        """
        row_duals, reduced = found.row_duals.copy(), found.column_duals.copy()
        own = (self._sign * row_duals[self._rows])[:, None] * self._factors
        costs = (self._table(reduced) - own) * self._real
        row_duals[self._rows], reduced[self._columns[self._real]] = 0.0, 0.0
        prices = -costs / self._factors  # of the row, at which each column changes sides
        order = np.argsort(-prices, axis=1)
        off, on = (self._least(end, costs, prices, order) for end in self._ends)
        chord = off + (on - off) * (values[self._switch] - self._off)
        gain = np.bincount(self._switch, chord - (costs * self._table(found.x)).sum(axis=1), len(values))
        rest = replace(found, row_duals=row_duals, column_duals=reduced)
        return rest, gain, np.bincount(self._switch, on - off, len(values))

    def _least(self, knapsacks: _Knapsacks, costs: Array, prices: Array, order: Indices) -> Array:
        """Each knapsack's least cost, as its dual function at the price of the item that does not fit."""
        (lower, upper, room), factors = knapsacks, self._factors
        endless: Mask = np.isinf(upper)
        outlets = endless & (factors < 0)  # such as overflow at a penalty, which caps the price
        spans = np.where(outlets, 0.0, upper - lower)
        least_use = (factors * np.where(factors < 0, lower + spans, lower)).sum(axis=1)
        uses = np.take_along_axis(abs(factors) * spans, order, axis=1).cumsum(axis=1)
        over, every = uses > (room - least_use)[:, None], np.arange(len(room))
        price = np.where(over[:, -1], prices[every, order[every, over.argmax(axis=1)]], 0.0)
        price = np.maximum(np.minimum(price, np.where(outlets, prices, np.inf).min(axis=1)), 0.0)
        net = costs + price[:, None] * factors
        return (net * lower + np.minimum(net, 0) * np.where(endless, 0.0, spans)).sum(axis=1) - price * room

    def _table(self, by_column: Array) -> Array:
        return np.where(self._real, by_column[self._columns], 0.0)
