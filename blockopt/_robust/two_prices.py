"""A sum of maxima, one for each entry of the intersection of a budget set and an ellipsoid."""

import itertools
import math
from collections import deque
from typing import NamedTuple

import numpy as np

from .._plan import THRESHOLDS
from .._program import Array, Builder, Indices, SearchTree
from .._sets import BudgetBall, Geometry, Intersection
from .forms import Forms
from .loss import Loss
from .oracle import Oracle, WorstCaseQuery, WorstMembers
from .summands import Maxima

_KEPT_PRICES = 8  # pairs of prices, from the latest searches, that `majorant` may mix
_DOUBTFUL = 4  # entries whose best and second-best pieces are tried in all combinations
_PAIRS = 24  # of cuts that are recombined at each point


class ChoiceCuts(NamedTuple):
    """Each row of `choices` has one piece for each entry, to whose values the deviations add `reach` at most."""

    choices: Indices
    reach: Array

    def at(self, values: Array) -> Array:
        return values[np.arange(len(values)), self.choices].sum(axis=1) + self.reach


class TwoPrices(Oracle):
    """Branch-and-bound on the piece of each entry, with a Lagrangian bound.

    A piece is worth `value + gain * v`, where v is the magnitude of its entry's deviation. With a price p on the
    budget and a price q on the ellipsoid the entries separate, and no member is worth more than
    `p * budget + q + sum(max(value + (gain - p) * v - q * weight * v**2))`.
    """

    method = "a price on the budget and one on the ellipsoid, then branching (two-sided if that is cut short)"

    def __init__(self, loss: Loss, geometry: Geometry, unit: BudgetBall, cells: Maxima) -> None:
        super().__init__(loss, geometry)
        self.unit, self.cells, self._each = unit, cells, np.arange(cells.count)
        # Tables have one row for each entry and one column for each piece. These places hold a piece.
        self._filled = np.arange(cells.sizes.max()) < cells.sizes[:, None]
        self._prices: deque[tuple[float, float]] = deque(maxlen=_KEPT_PRICES)
        self._cuts = ChoiceCuts(np.zeros((0, cells.count), int), np.zeros(0))
        self._modelled = self._cuts  # those that the term's model was last given
        self._random = np.random.default_rng(0)

    @staticmethod
    def find(loss: Loss, geometry: Geometry) -> "TwoPrices | None":
        """The oracle, if the set has this form and each maximum reads one entry."""
        if not isinstance(geometry, Intersection) or geometry.budget_ball is None or loss.maxima is None:
            return None
        cell, cell_of_datum = loss.cells(np.arange(loss.size))
        if len(set(cell_of_datum.tolist())) < loss.size or not np.isin(cell, cell_of_datum).all():
            return None
        cells = loss.maxima.expanded(np.argsort(cell_of_datum)[cell], loss.size, THRESHOLDS.expanded_pieces)
        return None if cells is None else TwoPrices(loss, geometry, geometry.budget_ball, cells)

    def _pieces(self, y: Array) -> tuple[Array, Array]:
        """Tables of each piece's value at the center, and of its change with a full deviation upwards."""
        slopes, offsets = self.cells.forms.given(y, self.loss.size)
        values, changes = np.full(self._filled.shape, -np.inf), np.zeros(self._filled.shape)
        values[self._filled], changes[self._filled] = (
            offsets + slopes @ self.unit.center,
            slopes @ self.unit.deviation,
        )
        return values, changes

    def maximize(self, y: Array, query: WorstCaseQuery) -> WorstMembers:
        (values, changes), unit = self._pieces(y), self.unit
        gains, tree = abs(changes), SearchTree(-math.inf, values)  # the tree minimises, so bounds are negated
        found: WorstMembers | None = None
        for _, allowed in itertools.islice(tree, THRESHOLDS.set_search_nodes if query.exact else 1):
            if found and query.settles(found.values[0], -tree.bound):
                break
            query.run.check()
            bound, priced, prices = self._relax(allowed, gains)
            picked = self._each, _choices(priced)
            if found is None:
                self._prices.append(prices)
                self._recombine(picked[1][0], values, gains)
            reach, magnitudes = unit.maximize(gains[picked])
            points = unit.center + np.sign(changes[picked]) * magnitudes * unit.deviation
            totals = self.loss.totals(y, points, query.run)
            found = found.joined(points, totals) if found else WorstMembers.among(points, totals)
            if np.isinf(regrets := _regrets(priced)).all():  # one choice is left
                tree.branch(-(values[picked].sum(axis=1) + reach)[0])
            else:
                tree.branch(-bound, _split(allowed, int(regrets.argmin())) if bound > found.values[0] else ())
        assert found is not None
        return WorstMembers.among(found.points, found.values, -tree.bound, keep=1)

    def _best_magnitudes(self, gains: Array, on_budget: Array, on_ball: Array) -> tuple[Array, Array]:
        """Each piece's best magnitude at these prices, and what that adds to its value."""
        net, curvature = np.maximum(gains - on_budget, 0.0), on_ball * self.unit.weights[:, None]
        magnitudes = np.minimum(net / (2 * curvature), 1.0)
        return magnitudes, magnitudes * (net - curvature * magnitudes)

    def _relax(self, values: Array, gains: Array) -> tuple[float, Array, tuple[float, float]]:
        """The least Lagrangian bound, the worth of each piece at its prices, and these prices.

        A grid of prices on the budget closes in on the best one. Each gets its price on the ellipsoid by bisection.
        """
        weights, ends, grid = self.unit.weights, (0.0, gains.max()), np.arange(9)[:, None]
        for _ in range(8):
            on_budget = np.linspace(*ends, len(grid))[:, None, None]
            high = np.full(on_budget.shape, np.sqrt((gains.max(axis=1) ** 2 / weights).sum()) or 1e-300)
            low = 1e-9 * high
            for _ in range(26):
                on_ball = np.sqrt(low) * np.sqrt(high)
                magnitudes, added = self._best_magnitudes(gains, on_budget, on_ball)
                chosen = magnitudes[grid, self._each, (values + added).argmax(axis=2)]
                is_over = (chosen**2 @ weights > 1)[:, None, None]
                low, high = np.where(is_over, on_ball, low), np.where(is_over, high, on_ball)
            bounds = (on_budget * self.unit.budget + on_ball).ravel() + (values + added).max(axis=2).sum(
                axis=1
            )
            at = int(bounds.argmin())
            ends = on_budget[max(at - 1, 0)].item(), on_budget[min(at + 1, len(grid) - 1)].item()
        return bounds[at], values + added[at], (on_budget[at].item(), on_ball[at].item())

    def _recombine(self, best: Indices, values: Array, gains: Array) -> None:
        """Renew the cuts from the `best` choice and those that are highest now.

        The reach of a choice is concave in its gains. So two choices, one with large gains and one with small, are
        on average below the two that share out the same pieces evenly. The master needs such even choices, and
        the worst ones at its trial points are far from even.
        """
        highest = np.argsort(-self._cuts.at(values), kind="stable")[: 2 * _PAIRS]
        parents = np.vstack([best, self._cuts.choices[highest]])
        pairs = self._random.integers(min(len(parents), _PAIRS), size=(2, _PAIRS))
        pairs[0, : _PAIRS // 2] = 0
        first, second = parents[pairs]
        lead = gains[self._each, first] - gains[self._each, second]
        richer, poorer = np.where(lead > 0, first, second), np.where(lead > 0, second, first)
        # The entries go in twos, by how much the parents differ. Each child takes the richer piece of one of the two.
        rank = np.argsort(np.argsort(-abs(lead), axis=1, kind="stable"), axis=1)
        coins = np.take_along_axis(self._random.integers(2, size=rank.shape), rank // 2, axis=1)
        takes = (rank + coins) % 2 == 0
        choices = np.unique(
            np.vstack([parents, np.where(takes, richer, poorer), np.where(takes, poorer, richer)]), axis=0
        )
        self._cuts = ChoiceCuts(choices, self.unit.maximize(gains[self._each, choices])[0])

    def minorant(self, builder: Builder) -> Forms:
        """The recombined cuts, each of which is one linear form."""
        if not self.cells.forms.is_bilinear:  # otherwise their reach depends on the point
            self._modelled = self._cuts
        choices, reach = self._modelled
        pieces = self.cells.forms.at(self.unit.center[None]).take((self.cells.starts + choices).ravel())
        return (
            pieces.summed(np.arange(len(reach)).repeat(len(self._each)), len(reach)) + Forms.constant(reach)
        ).merged()

    def minorant_at(self, y: Array) -> float:
        return self._modelled.at(self._pieces(y)[0]).max(initial=-np.inf)

    def majorant(self, builder: Builder) -> Forms | None:
        """The Lagrangian bound, at the best mix of the latest prices."""
        if self.cells.forms.is_bilinear or not self._prices:
            return None
        on_budget, on_ball = np.array(self._prices).T
        gains = abs(self._pieces(np.zeros(self.loss.inputs))[1])
        added = self._best_magnitudes(gains, on_budget[:, None, None], on_ball[:, None, None])[1]
        mix = builder.columns(len(added), lower=0.0)
        builder.rows([(np.ones(len(mix)), mix)], 1.0, 1.0)
        pieces = self.cells.forms.at(self.unit.center[None]) + Forms.linear(
            added[:, self._filled].T
        ).on_columns(mix)
        entries = pieces.maxima(builder, self.cells.owner, self.cells.count)
        return entries.summed() + Forms.of(mix).scaled(on_budget * self.unit.budget + on_ball).summed()


def _regrets(priced: Array) -> Array:
    """How much more each entry's best piece is worth than its second best; infinite if it has only one."""
    ranked = np.sort(np.pad(priced, ((0, 0), (1, 0)), constant_values=-np.inf), axis=1)
    return ranked[:, -1] - ranked[:, -2]


def _choices(priced: Array) -> Indices:
    """The best piece of each entry, with the second-best ones of the most doubtful entries in all combinations."""
    ranked, regrets = np.argsort(-priced, axis=1, kind="stable"), _regrets(priced)
    doubtful = np.argsort(regrets, kind="stable")[: min(np.isfinite(regrets).sum(), _DOUBTFUL)]
    ranks = np.zeros((2 ** len(doubtful), len(priced)), int)
    ranks[:, doubtful] = np.arange(len(ranks))[:, None] >> np.arange(len(doubtful)) & 1
    return ranked[np.arange(len(priced)), ranks]


def _split(values: Array, entry: int) -> list[Array]:
    """One table for each piece that is left to `entry`, in which its other pieces are ruled out."""
    children = []
    for piece in np.flatnonzero(np.isfinite(values[entry])):
        children.append(values.copy())
        children[-1][entry, np.arange(values.shape[1]) != piece] = -np.inf
    return children
