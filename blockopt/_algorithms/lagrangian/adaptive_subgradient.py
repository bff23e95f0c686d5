"""A subgradient method that finds good prices without a master problem, for when there are many."""

import math
from collections import deque
from copy import copy

import numpy as np

from ..._pricing import BlockAnswers, Decomposition, Query, Region
from ..._program import Array
from ..._solvers.solution import side_value
from ..algorithm import Context
from .first_step import typical_entries

_MOMENTUM, _MEMORY = 0.7, 0.95  # of the running means of the subgradients, and of their squares
_STREAK = 10  # after so many steps in a row with a better bound the rate grows, and without one it shrinks
_WINDOW, _SHORT_WINDOW = 30, 14  # steps over which progress is judged, at the root and in a dive
_DIVE_RATE = 0.003  # of the mean price. The rate at the root ends too low for prices to follow a rounding.
_RUNAWAY = 1e12  # growth of the rate that suggests couplings which cannot be met


def is_separable(decomposition: Decomposition) -> bool:
    """Whether the master answers prices column by column, so that the dual function takes no solver."""
    base, link = decomposition.base, decomposition.link.tocsc()
    endless = np.isinf(base.lower) | np.isinf(base.upper)
    plain = base.is_linear and not (base.matrix.shape[0] or base.integer.any() or decomposition.program.terms)
    plain = plain and not decomposition.program.monolith.cones  # a core has none
    return plain and bool((np.diff(link.indptr)[endless] == 1).all())


class AdaptiveSubgradient:
    """Maximises the dual function by `prices += rate * mean(g) / sqrt(mean(g**2))` (Adam: Kingma and Ba 2015).

    Here g is the subgradient, and each price has its own running means. A step costs a sweep and a few vector
    operations. The rate grows until the bound first fails to, and then shrinks whenever the bound stalls.
    The mean of the latest `answers` nearly meets the couplings, as in the volume algorithm.
    """

    def __init__(self, context: Context) -> None:
        decomposition, monolith = context.decomposition, context.program.monolith
        self._context, self._lower, self._upper = context, decomposition.lower, decomposition.upper
        self._least, self._most = _price_limits(decomposition)
        self._units = 1 / typical_entries(decomposition.basis)
        self._mean, self._squares, self._steps = np.zeros(len(self._units)), np.zeros(len(self._units)), 0
        self.prices = self.best_prices = np.clip(0.0, self._least, self._most)
        self.rate = self._first_rate = 1e-2 * context.incumbent.typical_cost
        self._growing, self.bound = True, -math.inf
        self.answers: deque[BlockAnswers] = deque(maxlen=_WINDOW)
        dearest = side_value(monolith.cost, monolith.lower, monolith.upper) + monolith.offset
        self._ceiling = dearest if monolith.is_linear else math.inf  # no solution costs more

    def start_at(self, prices: Array) -> None:
        self.prices, self._mean = np.clip(prices, self._least, self._most), 0 * self._mean

    def maximize(self, accuracy: float, steps: int) -> bool:
        """Step until the bound gains less than the relative `accuracy` in a window. False if there is no maximum."""
        bounds, streak = [-math.inf], 0  # `streak` counts gains upwards, and steps without one downwards
        self.answers.clear()
        for _ in range(steps):
            value, slope = self._evaluate(self._context.lagrangian.root)
            if not math.isfinite(value) or value > self._ceiling or self.rate > _RUNAWAY * self._first_rate:
                return False
            streak = max(streak, 0) + 1 if value > bounds[-1] else min(streak, 0) - 1
            bounds.append(max(value, bounds[-1]))
            if value > self.bound:
                self._prove(value)
            gain = max(bounds[-1] - bounds[-_WINDOW:][0], 0.1 * (bounds[-1] - value))
            if gain <= accuracy * abs(value) or not slope.any() or self._context.incumbent.done:
                break
            if self._growing and streak < 0:
                self.prices, self._growing, self.rate = self.best_prices, False, 0.3 * self.rate
            elif self._growing or streak % _STREAK == 0:
                self.rate *= 1.5 if streak > 0 else 0.6
            self._step(slope)
        return True

    def within(self, region: Region, accuracy: float, cutoff: float) -> "AdaptiveSubgradient":
        """A copy that has made a few steps in `region`: until its bound stalls, or reaches `cutoff`."""
        other, bounds = copy(self), [-math.inf]
        other.answers = deque(maxlen=_SHORT_WINDOW)
        other.rate = max(self.rate, _DIVE_RATE * abs(self.prices / self._units).mean())
        for count in range(1, 4 * _SHORT_WINDOW):
            value, slope = other._evaluate(region)
            bounds.append(max(value, bounds[-1]))
            if not -math.inf < value < cutoff:
                break
            if not slope.any():  # the last answers solve the region
                other.answers = deque([other.answers[-1]])
                break
            if count >= _SHORT_WINDOW and bounds[-1] - bounds[-_SHORT_WINDOW // 2] <= accuracy * abs(value):
                break
            other._step(slope)
        other.bound = bounds[-1]
        return other

    def _step(self, slope: Array) -> None:
        slope, self._steps = slope * self._units, self._steps + 1
        self._mean = _MOMENTUM * self._mean + (1 - _MOMENTUM) * slope
        self._squares = _MEMORY * self._squares + (1 - _MEMORY) * slope**2
        spread = np.sqrt((self._squares + 0.1 * self._squares.mean()) / (1 - _MEMORY**self._steps))
        moved = self.prices + self.rate * self._units * self._mean / (1 - _MOMENTUM**self._steps) / spread
        # The price of an inequality stops at zero, beyond which the row's other side would count.
        crosses = (self.prices * moved < 0) & (self._lower < self._upper)
        self.prices = np.clip(np.where(crosses, 0.0, moved), self._least, self._most)

    def _evaluate(self, region: Region) -> tuple[float, Array]:
        """A proven value of the dual function, and a subgradient without the parts that the prices cannot follow."""
        prices, base, link = self.prices, region.base, region.decomposition.link
        answers = self._context.lagrangian.evaluate(region, Query(prices), self._context.run)
        if not np.isfinite(answers.bounds).all() or (self._least > self._most).any():
            return math.inf if np.isposinf(answers.bounds).any() else -math.inf, answers.usage
        self.answers.append(answers)
        reduced = base.cost + prices @ link
        z = np.where(reduced > 0, base.lower, base.upper)
        z = np.where(np.isfinite(z), z, np.clip(0.0, base.lower, base.upper))  # its reduced cost is zero
        value = region.counts @ answers.bounds + reduced @ z + base.offset
        usage = answers.usage + link @ z
        side = np.select(
            [prices > 0, prices < 0], [self._upper, self._lower], np.clip(usage, self._lower, self._upper)
        )
        held = np.where(usage > side, prices >= self._most, prices <= self._least)
        return value - side_value(prices, self._lower, self._upper), np.where(held, 0.0, usage - side)

    def _prove(self, bound: float) -> None:
        self.bound, self.best_prices, context = bound, self.prices, self._context
        duals = context.decomposition.coupling_duals(self.prices, np.zeros(0), None)
        context.incumbent.prove(bound, "subgradient", duals)
        context.incumbent.report(pause=0.1)


def _price_limits(decomposition: Decomposition) -> tuple[Array, Array]:
    """The signs that the rows allow, and the prices beyond which a column of the master would gain without limit."""
    least = np.where(np.isinf(decomposition.lower), 0, -np.inf)
    most = np.where(np.isinf(decomposition.upper), 0, np.inf)
    base, link = decomposition.base, decomposition.link.tocoo()
    limits = -base.cost[link.col] / link.data
    for sign, side in ((1, base.upper), (-1, base.lower)):
        endless, rising = np.isinf(side[link.col]), sign * link.data > 0
        np.maximum.at(least, link.row[endless & rising], limits[endless & rising])
        np.minimum.at(most, link.row[endless & ~rising], limits[endless & ~rising])
    return least, most
