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

_MOMENTUM, _MEMORY = 0.7, 0.95  # of the averages of the subgradients, and of their squares
_MISSES, _SHRINK = (
    10,
    0.6,
)  # after so many steps in a row without a better bound, the rate shrinks by this factor
_SHORT_WINDOW = 14  # the same at a node of a dive
_WINDOW = 30  # steps over which progress is judged, and whose answers are kept


def is_separable(decomposition: Decomposition) -> bool:
    """Whether the master answers prices column by column, so that the dual function takes no solver."""
    base, link = decomposition.base, decomposition.link.tocsc()
    endless = np.isinf(base.lower) | np.isinf(base.upper)
    plain = base.is_linear and not base.matrix.shape[0] and not decomposition.program.terms
    return plain and bool((np.diff(link.indptr)[endless] == 1).all())


class AdaptiveSubgradient:
    """Maximises the dual function by `prices += rate * mean(g) / sqrt(mean(g**2))` (Adam: Kingma and Ba 2015).

    Here g is the subgradient, and each price has its own running means. A step costs a sweep and a few vector
    operations. The rate grows until the bound first fails to, and then shrinks whenever the bound stalls.
    The mean of the latest `answers` nearly meets the couplings, as in the volume algorithm.
    """

    def __init__(self, context: Context) -> None:
        decomposition = context.decomposition
        self._context, self._lower, self._upper = context, decomposition.lower, decomposition.upper
        self._least, self._most = _price_limits(decomposition)
        self._units = 1 / typical_entries(decomposition.basis)
        self._mean, self._squares, self._steps = np.zeros(len(self._units)), np.zeros(len(self._units)), 0
        self.prices = self.best_prices = np.clip(0.0, self._least, self._most)
        self.rate, self._growing = 1e-2 * context.incumbent.typical_cost, True
        self.bound = -math.inf
        self.answers: deque[BlockAnswers] = deque(maxlen=_WINDOW)

    def start_at(self, prices: Array) -> None:
        self.prices, self._mean = np.clip(prices, self._least, self._most), 0 * self._mean

    def maximize(self, accuracy: float, steps: int) -> None:
        """Step until `bound` has gained less than the relative `accuracy` lately."""
        region, bounds, misses = self._context.lagrangian.root, [-math.inf], 0
        self.answers.clear()
        for _ in range(steps):
            value, slope = self._evaluate(region)
            if value > bounds[-1]:
                self.best_prices, misses, self.rate = (
                    self.prices,
                    0,
                    self.rate * (1.5 if self._growing else 1.0),
                )
                self._prove(value)
            elif self._growing:
                self.prices, self._growing, self.rate = self.best_prices, False, 0.3 * self.rate
            elif (misses := misses + 1) % _MISSES == 0:
                self.rate *= _SHRINK
            bounds.append(max(value, bounds[-1]))
            gain = max(bounds[-1] - bounds[-_WINDOW:][0], 0.1 * (bounds[-1] - value))
            if not math.isfinite(value) or gain <= accuracy * abs(value) or not slope.any():
                break
            if self._context.incumbent.done:
                break
            self._step(slope * self._units)
        self.bound = bounds[-1]

    def within(self, region: Region, accuracy: float, cutoff: float, rate: float) -> "AdaptiveSubgradient":
        """A copy that has made a few steps in `region`: until its bound stalls, or reaches `cutoff`."""
        other, bounds = copy(self), [-math.inf]
        other.answers, other.rate = deque(maxlen=_SHORT_WINDOW), rate
        for count in range(1, 4 * _SHORT_WINDOW):
            value, slope = other._evaluate(region)
            bounds.append(max(value, bounds[-1]))
            stalled = count >= _SHORT_WINDOW and bounds[-1] - bounds[-_SHORT_WINDOW // 2] <= accuracy * abs(
                value
            )
            if not -math.inf < value < cutoff or stalled or not slope.any():
                break
            other._step(slope * self._units)
        if not slope.any():  # then the last answers solve the region
            other.answers = deque([other.answers[-1]])
        other.bound = bounds[-1]
        return other

    def _step(self, slope: Array) -> None:
        self._steps += 1
        self._mean = _MOMENTUM * self._mean + (1 - _MOMENTUM) * slope
        self._squares = _MEMORY * self._squares + (1 - _MEMORY) * slope**2
        spread = np.sqrt((self._squares + 0.1 * self._squares.mean()) / (1 - _MEMORY**self._steps))
        moved = self.prices + self.rate * self._units * self._mean / (1 - _MOMENTUM**self._steps) / spread
        crosses = (self.prices * moved < 0) & (
            self._lower < self._upper
        )  # there the row's other side would count
        self.prices = np.clip(np.where(crosses, 0.0, moved), self._least, self._most)

    def _evaluate(self, region: Region) -> tuple[float, Array]:
        """A proven value of the dual function, and a subgradient."""
        answers = self._context.lagrangian.evaluate(region, Query(self.prices), self._context.run)
        if not np.isfinite(answers.bounds).all() or (self._least > self._most).any():
            return math.inf if np.isposinf(answers.bounds).any() else -math.inf, answers.usage
        self.answers.append(answers)
        value, usage = self._master_part(self.prices)
        return region.counts @ answers.bounds + value, self._slope(self.prices, answers.usage + usage)

    def _master_part(self, prices: Array) -> tuple[float, Array]:
        """The dual function without the blocks, and the master's usage of the priced rows."""
        base, link = self._context.decomposition.base, self._context.decomposition.link
        reduced = base.cost + prices @ link
        z = np.where(reduced > 0, base.lower, base.upper)
        z = np.where(np.isfinite(z), z, np.clip(0.0, base.lower, base.upper))  # its reduced cost is zero
        return reduced @ z + base.offset - side_value(prices, self._lower, self._upper), link @ z

    def _slope(self, prices: Array, usage: Array) -> Array:
        """By how much `usage` misses the rows, in the directions in which `prices` are free to move."""
        nearest = np.clip(usage, self._lower, self._upper)
        side = np.where(prices > 0, self._upper, np.where(prices < 0, self._lower, nearest))
        return np.where(
            np.where(usage > side, prices >= self._most, prices <= self._least), 0.0, usage - side
        )

    def _prove(self, bound: float) -> None:
        context, none = self._context, np.zeros(0)
        if bound < math.inf:
            context.incumbent.prove(
                bound, "subgradient", context.decomposition.coupling_duals(self.prices, none, none)
            )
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
