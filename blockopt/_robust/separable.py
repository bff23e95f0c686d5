"""Losses that are sums over periods, each of which reads only its own data."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from .._plan import THRESHOLDS
from .._program import Array, Builder, Indices, Mask, Run
from .._program.arrays import incidence
from .._sets import Cube, Geometry, Paths, Product, is_box
from .forms import Forms
from .loss import Loss
from .oracle import Oracle, WorstCaseQuery, WorstMembers

_HUGE = 1e200  # stands for infinity where values are added up and compared


class Separable(Oracle):
    """The summands fall into cells, such as periods, that share no data.

    A budget set or a state space chooses a level for each cell, and boxes choose a corner for it.
    `table[level, corner]` holds the data of every cell at that level and corner.
    """

    is_compact = has_epigraph = True

    def __init__(self, loss: Loss, geometry: Geometry, cell: Indices, cell_of_datum: Indices, table: Array):
        super().__init__(loss, geometry)
        self.cell, self.cell_of_datum, self.table = cell, cell_of_datum, table
        self.cells = int(cell_of_datum.max()) + 1

    @abstractmethod
    def choose(self, gains: Array) -> Indices:
        """The best level of each cell, for a levels x cells table."""

    def gains(self, y: Array, run: Run) -> tuple[Array, Indices]:
        """The value of each cell at each level, and the corner that attains it."""
        values = np.clip(self.loss.values(y, self.table.reshape(-1, self.loss.size), run), -_HUGE, _HUGE)
        values = (incidence(self.cell, self.cells) @ values.T).T.reshape(*self.table.shape[:2], self.cells)
        return values.max(axis=1), values.argmax(axis=1)

    def found(self, levels: Indices, gains: Array, corners: Indices) -> WorstMembers:
        each, own = np.arange(self.cells), self.cell_of_datum
        point = self.table[levels[own], corners[levels, each][own], np.arange(self.loss.size)]
        total = gains[levels, each].sum()
        return WorstMembers.among(
            point[None], np.array([total if abs(total) < _HUGE / 2 else total * np.inf])
        )

    def maximize(self, y: Array, query: WorstCaseQuery) -> WorstMembers:
        gains, corners = self.gains(y, query.run)
        return self.found(self.choose(gains), gains, corners)

    def costs(self, builder: Builder, keep: Mask | None = None) -> Forms:
        """An epigraph of cell c at level l, as form `l * cells + c`, wherever `keep[l, c]`."""
        levels, corners, size = self.table.shape
        kept = np.repeat(np.ones((levels, self.cells), bool) if keep is None else keep, corners, axis=0)
        copies = self.loss.copies(builder, self.table.reshape(-1, size), self.cell, kept)
        owner = np.repeat(np.arange(levels * self.cells).reshape(levels, -1), corners, axis=0)[kept]
        return copies.take(np.flatnonzero(kept)).maxima(builder, owner, levels * self.cells)


class OverBox(Separable):
    method = "the worst corner of each period"

    def choose(self, gains: Array) -> Indices:
        return np.zeros(self.cells, int)

    def epigraph(self, builder: Builder) -> Forms:
        return self.costs(builder).summed()


class OverBudget(Separable):
    """At a vertex of a budget set `full_moves` entries are at an end (levels 1, 2), and one is part way (3, 4)."""

    method = "the periods that gain most, within the budget"
    full_moves: int

    def choose(self, gains: Array) -> Indices:
        levels, full = np.zeros(self.cells, int), gains[1:3].max(axis=0) - gains[0]
        order = np.argsort(-full, kind="stable")
        if len(gains) > 3:
            displaced = np.maximum(full - full[order[self.full_moves]], 0.0)
            partial = int(np.argmax(gains[3:].max(axis=0) - gains[0] - displaced))
            levels[partial], order = 3 + gains[3:, partial].argmax(), order[order != partial]
        levels[order[: self.full_moves]] = 1 + gains[1:3, order[: self.full_moves]].argmax(axis=0)
        return levels

    def epigraph(self, builder: Builder, keep: Mask | None = None) -> Forms:
        """The dual of that assignment, which is integral: each of the two capacities gets a price.

        With `keep`, cell c may only take the levels l where `keep[l, c]`, among which is level 0.
        """
        levels, costs = len(self.table), self.costs(builder, keep)
        prices = Forms.of(builder.columns(levels // 2, lower=0.0))
        charges = Forms.stack([Forms.constant([0.0]), prices]).take(
            np.repeat((np.arange(levels) + 1) // 2, self.cells)
        )
        kept = np.arange(costs.count) if keep is None else np.flatnonzero(keep)
        best = (costs - charges).take(kept).maxima(builder, kept % self.cells, self.cells)
        return best.summed() + prices.scaled([self.full_moves, 1.0][: prices.count]).summed()


class OverPaths(Separable):
    """The levels of a period are the distinct values of its nodes. `option` is each node's form in `costs`."""

    method = "dynamic programming over (node, budget used)"

    def follow(self, paths: Paths, level: Indices) -> None:
        self.lattice, self.level, self.option = paths.lattice, level, level * self.cells + paths.period
        self.usable = np.zeros((len(self.table), self.cells), bool)
        self.usable.flat[self.option[paths.visited]] = True
        self.is_compact = self.lattice.arc_count <= THRESHOLDS.small_model_arcs
        self.has_epigraph = self.lattice.arc_count <= THRESHOLDS.counterpart_entries

    def choose(self, gains: Array) -> Indices:
        return self.level[self.lattice.longest(gains.ravel()[self.option][None])[1][0]]

    def epigraph(self, builder: Builder) -> Forms:
        """The longest path as an LP: a state's potential is its cost plus the largest before it."""
        costs, (nodes, origin, end) = self.costs(builder, self.usable), self.lattice.network()
        before = builder.columns(len(nodes))
        builder.amend(before[end[origin < 0]], lower=0.0, upper=0.0)
        totals = Forms.of(before) + costs.take(self.option[nodes])
        inner = (origin >= 0) & (end >= 0)
        (totals.take(origin[inner]) - Forms.of(before[end[inner]])).require(builder)
        return totals.take(origin[end < 0]).maxima(builder)


def separable(loss: Loss, geometry: Geometry, one_sided: bool = False) -> Separable | None:
    """The oracle for boxes and at most one budget set or state space, if the loss separates over it.

    If `one_sided`, the budget set's entries move only along its axes, and never against them.
    """
    choosers = [(factor, span) for factor, span in Product.of(geometry) if not is_box(factor)]
    chooser, span = choosers[0] if choosers else (None, slice(0, 0))
    boxed, unit = np.ones(loss.size, bool), np.arange(loss.size)
    boxed[span] = False
    if len(choosers) > 1 or not (loss.is_convex or (isinstance(chooser, Paths) and not boxed.any())):
        return None
    if isinstance(chooser, Paths):
        level, values = _levels(chooser)
        unit[span] = span.start + np.repeat(np.arange(chooser.periods), chooser.values.shape[1])
    elif isinstance(chooser, Cube) and chooser.deviation is not None:
        shares = [0.0, 1.0, -1.0] + [chooser.fraction, -chooser.fraction] * bool(chooser.fraction > 0)
        moves = (
            np.outer(np.maximum(shares, 0.0), chooser.axes.diagonal())
            if one_sided
            else np.outer(shares, chooser.deviation)
        )
        values = chooser.center + moves
    elif chooser is None:
        values = np.zeros((1, 0))
    else:
        return None
    cell, cell_of_datum = loss.cells(np.unique(unit, return_inverse=True)[1])
    if chooser is not None:
        periods = cell_of_datum[np.unique(unit[span])]
        if len(set(periods.tolist())) < len(periods) or len(periods) <= cell_of_datum.max():
            return None
        cell, cell_of_datum = np.argsort(periods)[cell], np.argsort(periods)[cell_of_datum]
    corners = _corners(geometry, boxed, cell_of_datum)
    if corners is None:
        return None
    table = np.tile(corners, (len(values), 1, 1))
    table[:, :, span] = values[:, None]
    parts = loss, geometry, cell, cell_of_datum, table
    if isinstance(chooser, Paths):
        (over_paths := OverPaths(*parts)).follow(chooser, level)
        return over_paths
    if isinstance(chooser, Cube):
        (over_budget := OverBudget(*parts)).full_moves = chooser.full_moves
        return over_budget
    return OverBox(*parts)


def _levels(paths: Paths) -> tuple[Indices, Array]:
    """The level of each node, and a table whose row l has every period's l-th distinct value."""
    keyed = np.column_stack([paths.period, paths.values])[paths.visited]
    distinct, option = np.unique(keyed, axis=0, return_inverse=True)
    first = np.searchsorted(distinct[:, 0], np.arange(paths.periods + 1))
    level = np.zeros(len(paths.period), int)
    level[paths.visited] = option.ravel() - first[paths.period[paths.visited]]
    rows = np.minimum(first[:-1] + np.arange(np.diff(first).max())[:, None], first[1:] - 1)
    return level, distinct[rows, 1:].reshape(len(rows), paths.size)


def _corners(geometry: Geometry, boxed: Mask, cell_of_datum: Indices) -> Array | None:
    """Rows that take the `boxed` data of every cell through all its corners."""
    entries = np.flatnonzero(boxed)
    entries = entries[np.argsort(cell_of_datum[entries], kind="stable")]
    place = np.zeros(len(boxed), int)
    place[entries] = np.arange(len(entries)) - np.searchsorted(cell_of_datum[entries], cell_of_datum[entries])
    most = place.max() + 1 if len(entries) else 0
    if most > THRESHOLDS.corner_entries:
        return None
    lower, upper = geometry.bounds
    return np.where(np.arange(2**most)[:, None] >> place & 1, upper, lower)
