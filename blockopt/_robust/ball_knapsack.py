"""A sum of maxima, one for each entry of a norm ball with diagonal axes."""

from functools import cached_property

import numpy as np

from .._program import Array, Builder, Indices
from .._sets import Ball
from .forms import Forms
from .loss import Loss
from .oracle import Oracle, WorstCaseQuery, WorstMembers
from .summands import Maxima

_BEAMS = (256, 4096)  # the most partial choices kept, in a first search and in a second
_PRICES = np.array([0.5, 0.8, 0.93, 0.98, 1.0, 1.02, 1.07, 1.25, 2.0])  # multiples of the best one
_BREAKPOINTS = 128


class BallKnapsack(Oracle):
    """With one piece chosen for each entry, the worst case is A + B^(1/q). The best choice is a nonlinear knapsack.

    A is the sum of the pieces' values at the center. B is the sum of their loads, where a load is the q-th power
    of the piece's change along its axis. A Lagrange multiplier v for B bounds every choice by
    `conjugate(v) + sum(max(value + v * load))`.
    """

    method = "a knapsack over the pieces, with a Lagrangian bound"
    geometry: Ball

    def __init__(self, loss: Loss, geometry: Ball, cells: Maxima) -> None:
        super().__init__(loss, geometry)
        self.forms, self._each = cells.forms, np.arange(cells.count)
        self.table = cells.starts[:, None] + np.minimum(
            np.arange(cells.sizes.max()), cells.sizes[:, None] - 1
        )

    def _pieces(self, y: Array) -> tuple[Array, Array, float]:
        """Each piece's value and load, in a `unit` of cost in which the loads add up to at most one."""
        slopes, offsets = self.forms.given(y, self.loss.size)
        reach = (abs(slopes) @ self.geometry.deviation)[self.table]
        largest = reach.max() or 1.0
        unit = float(largest * np.linalg.norm(reach.max(axis=1) / largest, self.geometry.q)) or 1.0
        return (
            (offsets + slopes @ self.geometry.center)[self.table] / unit,
            (reach / unit) ** self.geometry.q,
            unit,
        )

    def maximize(self, y: Array, query: WorstCaseQuery) -> WorstMembers:
        values, loads, unit = self._pieces(y)
        power, low, high = 1 / self.geometry.q, 1e-30, 1.0
        for _ in range(45):  # for the load at which the reward's slope, as a price, buys just that load
            middle = (low * high) ** 0.5
            bought = loads[self._each, (values + power * middle ** (power - 1) * loads).argmax(axis=1)].sum()
            low, high = (middle, high) if bought > middle else (low, middle)
        prices = power * np.array([low, high]) ** (power - 1)
        choices = [(values + price * loads).argmax(axis=1) for price in prices]
        best = max(values[self._each, c].sum() + loads[self._each, c].sum() ** power for c in choices)
        upper = min(self._conjugate(price) + (values + price * loads).max(axis=1).sum() for price in prices)
        for attempt, width in enumerate(_BEAMS):
            if (attempt or not query.exact) and query.settles(unit * best, unit * upper):
                break
            choice, best, bound = self._search(values, loads, prices[1] * _PRICES, best, width)
            choices, upper = choices + choice, min(upper, bound)
            if not query.exact:
                break
        slopes = self.forms.given(y, self.loss.size)[0]
        points = self.geometry.supports(
            np.array([slopes[self.table[self._each, c]].sum(axis=0) for c in choices])
        )[1]
        return WorstMembers.among(points, self.loss.totals(y, points, query.run), unit * upper, keep=1)

    def _conjugate(self, price: Array) -> Array:
        q = self.geometry.q
        return (1 - 1 / q) * (q * price) ** (-1 / (q - 1))

    def _search(
        self, values: Array, loads: Array, prices: Array, best: float, width: int
    ) -> tuple[list[Indices], float, float]:
        """Dynamic programming over undominated partial choices whose bound beats `best`, `width` at most.

        Returns a better choice if there is one, the best value, and a bound that covers all that was dropped.
        """
        priced = values + prices[len(prices) // 2] * loads
        choice, regret = priced.argmax(axis=1), priced.max(axis=1, keepdims=True) - priced
        room = self._conjugate(prices[len(prices) // 2]) + priced.max(axis=1).sum() - best
        regret[(self.table == self.table[self._each, choice, None])] = np.inf
        order = np.argsort(-regret.min(axis=1), kind="stable")
        settled, order = np.split(order, [int((regret.min(axis=1) >= room).sum())])
        gains = (values[order] + prices[:, None, None] * loads[order]).max(axis=2)
        rests = self._conjugate(prices)[:, None] + gains.sum(axis=1, keepdims=True) - gains.cumsum(axis=1)
        value, load = (table[settled, choice[settled]].sum(keepdims=True) for table in (values, loads))
        upper, trail = best, []
        for entry, rest in zip(order, rests.T):
            value, load = (value[:, None] + values[entry]).ravel(), (load[:, None] + loads[entry]).ravel()
            kept = np.lexsort((-value, -load))
            kept = kept[value[kept] > np.maximum.accumulate(np.append(-np.inf, value[kept]))[:-1]]
            bounds = value[kept] + (prices * load[kept, None] + rest).min(axis=1)
            ranked = np.argsort(-bounds, kind="stable")[: int((bounds > best).sum())]
            upper = max(upper, bounds[ranked[width:]].max(initial=-np.inf))
            trail.append(kept := kept[ranked[:width]])
            value, load = value[kept], load[kept]
        totals = value + load ** (1 / self.geometry.q)
        if totals.max(initial=-np.inf) <= best:
            return [], best, upper
        state = int(totals.argmax())
        for entry, kept in zip(order[::-1], trail[::-1]):
            state, choice[entry] = divmod(int(kept[state]), values.shape[1])
        return [choice], totals.max(), max(upper, totals.max())

    @cached_property
    def _floor(self) -> tuple[Array, Array] | None:
        """Breakpoints of a concave function below every chord of sqrt(B) that one entry's choice can span.

        Let entries mix their pieces. At a given load B the best mix is fractional in one entry only, and
        rounding that either way gives choices whose values average to A plus such a chord at B.
        """
        if self.geometry.q != 2 or self.forms.is_bilinear:
            return None
        loads = self._pieces(np.zeros(self.loss.inputs))[1]
        least, most, step = loads.min(axis=1).sum(), loads.max(axis=1).sum(), np.ptp(loads, axis=1).max()
        if step <= 1e-12:
            return np.array([least, most]), np.full(2, least**0.5)
        grid = np.linspace(least**0.5, most**0.5, _BREAKPOINTS) ** 2
        ends = least**0.5 + (least + step) ** 0.5, max(most - step, 0.0) ** 0.5 + most**0.5
        flattest = np.sqrt(2 * grid + np.sqrt(np.maximum(4 * grid**2 - 3 * step**2, 0.0)))
        sums = (*ends, np.clip(flattest, *ends))  # of the roots at a chord's two ends
        return grid, np.min([grid / s + s / 4 - step**2 / (4 * s**3) for s in sums], axis=0)

    def minorant(self, builder: Builder) -> Forms:
        """The best mix with `_floor` as its reward, by duality: a minimum over the price of the load."""
        if self._floor is None:
            return super().minorant(builder)
        (grid, floor), (_, loads, unit) = self._floor, self._pieces(np.zeros(self.loss.inputs))
        price, (pieces, first) = builder.columns(1), np.unique(self.table, return_index=True)
        priced = self.forms.at(self.geometry.center[None]) + Forms.of(price.repeat(len(pieces))).scaled(
            loads.flat[first]
        )
        reward = Forms.constant(unit * floor) - Forms.of(price.repeat(len(grid))).scaled(grid)
        return priced.maxima(builder, first // self.table.shape[1], len(self.table)).summed() + reward.maxima(
            builder
        )

    def minorant_at(self, y: Array) -> float:
        if self._floor is None:
            return -np.inf
        (grid, floor), (values, loads, unit) = self._floor, self._pieces(y)
        low, high = 0.0, (floor[1] - floor[0]) / (grid[1] - grid[0]) if len(grid) > 2 else 0.0
        for _ in range(55):
            price = (low + high) / 2
            bought = loads[self._each, (values + price * loads).argmax(axis=1)].sum()
            low, high = (low, price) if bought > grid[(floor - price * grid).argmax()] else (price, high)
        return unit * float((values + price * loads).max(axis=1).sum() + (floor - price * grid).max())
