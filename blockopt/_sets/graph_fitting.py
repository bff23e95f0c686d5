"""A layered graph whose paths hold a given share of new histories, each rounded to the graph's levels.

Three limits shape the graph, and each leaves out a third of what may be left out. The levels of a period span
the range of its values. An edge joins two levels if the second is near what a linear regression on the first
predicts. A node weighs its distance in levels from the usual value, and a budget limits a path's weight.
The limits are sized as in `fitting`.
"""

import itertools
from typing import Any

import numpy as np

from .._errors import ModelError
from .._program import Array, Indices
from .fitting import box_scores, means, observations, one_sided_spreads, ratios, scored, size_for

_NODES = 400  # the most nodes in one period


class _Grid:
    """The levels of each period and entry, and the regression of each period on the one before."""

    def __init__(self, histories: Array, reach: float, count: int) -> None:
        """`histories` is observations x periods x entries. The levels span `reach` one-sided spreads."""
        center, below, above = one_sided_spreads(histories)
        steps = np.linspace(-reach, reach, count)[:, None, None]
        self.levels = center + steps * np.where(steps < 0, below, above)  # levels x periods x entries
        for period, entry in np.ndindex(center.shape):
            if len(seen := np.unique(histories[:, period, entry])) <= min(count, len(histories) // 4):
                self.levels[:, period, entry] = np.pad(seen, (0, count - len(seen)), mode="edge")
        self.usual = self.nearest(center[None])[0]
        rounded = self.values(self.nearest(histories))
        self.center = means(rounded)
        before, after = (rounded - self.center)[:, :-1], (rounded - self.center)[:, 1:]
        self.slope = (before * after).sum(axis=0) / np.maximum((before**2).sum(axis=0), 1e-300)
        self.noise = (after - self.slope * before).std(axis=0) + 1e-6 * (below + above)[1:]

    def nearest(self, histories: Array) -> Indices:
        return abs(histories[:, None] - self.levels).argmin(axis=1)

    def values(self, levels: Indices) -> Array:
        return np.take_along_axis(self.levels, levels, axis=0)

    def surprise(self, before: Array, after: Array, period: Any = slice(None)) -> Array:
        """How many standard errors the furthest entry of `after` is from its prediction at `period` + 1."""
        predicted = self.center[1:][period] + self.slope[period] * (before - self.center[:-1][period])
        return ratios(after - predicted, self.noise[period]).max(axis=-1)

    def weights(self, levels: Indices) -> Array:
        return abs(levels - self.usual).sum(axis=-1)


def fit_graph(data: Any, coverage: float, levels: int | None) -> tuple[Array, Indices, Indices, Array, float]:
    """Each node's value and period, the edges, each node's weight, and the budget."""
    table = observations(data, coverage)
    if table.ndim < 2:
        raise ModelError(f"The data have shape {table.shape}. Give one history a row, one period a column.")
    histories = table.reshape(*table.shape[:2], -1)
    periods, entries = histories.shape[1:]
    count, missed = _level_count(levels, entries), 1 - coverage

    def surprise_and_weight(shaping: Array, rows: Array) -> Array:
        grid = _Grid(shaping, reach, count)
        nearest = grid.nearest(rows)
        values = grid.values(nearest)
        surprises = grid.surprise(values[:, :-1], values[:, 1:]).max(axis=1, initial=0.0)
        return np.column_stack([surprises, grid.weights(nearest).sum(axis=1)])

    furthest = scored(histories, box_scores)
    reach = size_for(furthest, 1 - missed / 3)
    surprises, totals = np.moveaxis(scored(histories, surprise_and_weight), -1, 0)
    surprises[furthest > reach] = np.inf
    jump = size_for(surprises, 1 - 2 * missed / 3)
    budget = np.floor(size_for(np.where(surprises <= jump, totals, np.inf), coverage))

    grid = _Grid(histories, reach, count)
    choices = np.array(list(itertools.product(range(count), repeat=entries)))[:, None].repeat(periods, axis=1)
    values, weights = grid.values(choices), grid.weights(choices)
    kept = [np.unique(values[:, t], axis=0, return_index=True)[1] for t in range(periods)]
    layers = [values[nodes, t] for t, nodes in enumerate(kept)]
    starts = np.cumsum([0, *map(len, kept)])
    edges = [
        np.argwhere(grid.surprise(layers[t][:, None], layers[t + 1], t) <= jump) + starts[t : t + 2]
        for t in range(periods - 1)
    ]
    return (
        np.concatenate(layers).reshape(-1, *table.shape[2:]),
        np.repeat(np.arange(periods), np.diff(starts)),
        np.concatenate([np.zeros((0, 2), int), *edges]),
        np.concatenate([weights[nodes, t] for t, nodes in enumerate(kept)]).astype(float),
        float(budget),
    )


def _level_count(levels: Any, entries: int) -> int:
    if levels is None:
        levels = {1: 7, 2: 5}.get(entries, 3)
    if not isinstance(levels, int | np.integer) or levels < 2:
        raise ModelError(f"levels must be a whole number, at least 2; got {levels!r}.")
    if int(levels) ** entries > _NODES:
        raise ModelError(
            f"{levels} levels for each of {entries} values a period make over {_NODES} nodes a period. Use fewer "
            "levels, fit a sum of the values, or fit a Budget or an Ellipsoid."
        )
    return int(levels)
