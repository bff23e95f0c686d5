"""What a method is, and the dual function that it works on."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from .._program import Array, Indices, Run
from .._program.cuts import DualModel, Planes
from ._domain import Domain


@runtime_checkable
class Method(Protocol):
    """A way of choosing the prices at which to evaluate a dual function."""

    def maximize(self, dual: Dual) -> None:
        """Call `dual.evaluate` until there is nothing more to gain, going on from whatever `dual` holds."""


class DualReply(NamedTuple):
    """An oracle's answer: a column for each component asked, with a proven bound on that component.

    A component that is unbounded gives a ray `(cost, usage)` instead, and the others may then be left out.
    A ray of zeros says that there is no answer at these very prices.
    """

    planes: Planes
    bounds: Array
    rays: Sequence[tuple[float, Array]] = ()


Oracle = Callable[[Array, Indices], DualReply]


@dataclass(frozen=True, eq=False)
class Cut:
    """The dual at `prices`: it is at least `value` there, and at most `offset + slope @ p` at every p.

    Where some component has proven no bound, `value` is only the plane's own and `proven` is false.
    """

    prices: Array
    value: float
    slope: Array
    offset: float
    proven: bool

    def at(self, prices: Array) -> float:
        return float(self.offset + self.slope @ prices)


class Finished(Exception):
    """Unwinds a method that has nothing left to do. `status` says why."""

    def __init__(self, status: str) -> None:
        super().__init__(status)
        self.status = status


class Dual:
    """The concave function `constant + linear @ prices + sum of components`, and what is known of it.

    The bound is kept here and comes from the oracle alone, so no method can report a wrong one.

    Attributes:
        size: The number of prices.
        components: The number of components.
        units: A coupling's own price is `units` times the price seen here, whose row is scaled and may
            be negated. This holds for a linear coupling that no other row parallels.
        start: The prices to begin from.
        cuts: Every evaluation so far, in order.
        best: The evaluation with the highest value, or None before the first.
    """

    def __init__(
        self,
        oracle: Oracle,
        components: int,
        lower: Array,
        upper: Array,
        *,
        gap: float,
        linear: Array | None = None,
        constant: float = 0.0,
        units: Array | None = None,
        guess: float = 0.0,
        run: Run | None = None,
    ) -> None:
        self.size, self.components, self.gap = len(lower), components, gap
        self.units = np.ones(self.size) if units is None else units
        self.domain = Domain(lower, upper)
        self.start = np.clip(np.zeros(self.size), lower, upper)
        self.warm = False  # whether `start` is an estimate of the best prices
        self.cuts: list[Cut] = []
        self.best: Cut | None = None
        self.listeners: list[Callable[[Cut], object]] = []
        self.disaggregated = DualModel(
            components, np.zeros(self.size) if linear is None else linear, constant
        )
        self.aggregated = DualModel(1, np.zeros(self.size), 0.0)
        self.run = run
        self._oracle, self._guess = oracle, guess
        self._radius: float | None = None

    @property
    def center(self) -> Cut:
        """The best evaluation so far, after evaluating `start` if there is none."""
        return self.best or self.evaluate(self.start)

    @property
    def radius(self) -> float:
        """A rough distance from `start` to the best prices, by which methods size their first steps.

        From a cold start, finding it takes a few evaluations.
        """
        if self._radius is None:
            near = 0.1 * float(np.linalg.norm(self.start))
            self._radius = near if self.warm and near else max(self._probe(), near)
        return self._radius

    @radius.setter
    def radius(self, radius: float) -> None:
        self._radius = radius

    @property
    def tolerance(self) -> float:
        """The ascent that no longer matters: the gap asked for, in the function's own units."""
        value = abs(self.center.value)
        first = next((cut for cut in self.cuts if cut.proven), self.center)
        reach = float(np.linalg.norm(first.slope)) * (self._radius or 0.0)
        noise = min(max(self.gap, 1e-9), 1e-6) * 1e-4 * (abs(first.at(first.prices)) + reach)
        return max(self.gap * value, noise, 1e-300)

    def follow(self, other: Dual) -> None:
        """Take the start and the radius of a dual of the same family."""
        self.start, self.warm, self._radius = other.start, other.warm, other._radius

    def bundle(self, disaggregate: bool) -> DualModel:
        """The cutting-plane model: of each component, or of their sum."""
        return self.disaggregated if disaggregate else self.aggregated

    def project(self, prices: ArrayLike) -> Array:
        """The nearest prices that have the right signs and that no known ray excludes."""
        nearest = self.domain.project(np.asarray(prices, float))
        if nearest is None:
            raise Finished("infeasible")
        return nearest

    def ascent(self, cut: Cut) -> Array:
        """The slope of `cut`, less what points out of the domain. Ends the method if that leaves nothing."""
        at_lower, at_upper = cut.prices <= self.domain.lower, cut.prices >= self.domain.upper
        direction = np.where(np.where(cut.slope < 0, at_lower, at_upper), 0.0, cut.slope)
        if len(self.domain.offsets) and cut.prices.any() and direction.any():
            nudge = 1e-6 * np.linalg.norm(cut.prices) / np.linalg.norm(cut.slope)
            direction = (self.project(cut.prices + nudge * cut.slope) - cut.prices) / nudge
            direction *= np.linalg.norm(direction) > 1e-7 * np.linalg.norm(cut.slope)
        if not direction.any():
            raise Finished("stalled")
        return direction

    def evaluate(self, prices: ArrayLike) -> Cut:
        """Ask every component. The cut is taken at the nearest prices at which all of them are finite."""
        prices, reply = self.ask(prices, np.arange(self.components))
        bundle = self.disaggregated
        value = float(bundle.constant + bundle.linear @ prices + reply.bounds.sum())
        slope = bundle.linear + np.bincount(reply.planes.usage.indices, reply.planes.usage.data, self.size)
        offset, proven = float(bundle.constant + reply.planes.costs.sum()), math.isfinite(value)
        cut = Cut(prices, value if proven else offset + float(slope @ prices), slope, offset, proven)
        self.cuts.append(cut)
        self.aggregated.add(Planes(np.zeros(1, int), np.array([cut.offset]), sp.csr_array(slope[None])))
        if self.best is None or (proven, cut.value) > (self.best.proven, self.best.value):
            self.best = cut
        for listener in self.listeners:
            listener(cut)
        return cut

    def ask(self, prices: ArrayLike, components: Indices) -> tuple[Array, DualReply]:
        """Ask some components, which refines the disaggregated model but gives no bound.

        Returns the prices used and the reply.
        """
        prices = self.project(prices)
        if not np.isfinite(prices).all():
            raise ValueError(f"A dual method chose prices that are not finite: {prices}.")
        if self.run:
            self.run.check()
        if self._radius and np.linalg.norm(prices - self.start) > 1e10 * self._radius:
            raise Finished("unbounded")
        for attempt in range(100 + 10 * self.size):
            reply = self._oracle(prices, components)
            self.disaggregated.add(reply.planes)
            if not reply.rays:
                return prices, reply
            for cost, usage in reply.rays:
                self.domain.cut(cost, usage)
            nearest = self.project(prices)
            if attempt >= 3:  # projections reach a curved boundary only in the limit, so go a little past it
                inward = self.best.prices - nearest if self.best else nearest - prices
                nearest = self.project(nearest + min(4.0 ** min(attempt - 15, 0), 0.5) * inward)
            prices = nearest
        raise Finished("stalled")

    def _probe(self) -> float:
        """The distance to the highest point along the first slope, to within a factor of ten or so."""
        first = self.center
        direction = self.ascent(first)
        steepness = float(np.linalg.norm(direction))
        length = guess = (
            float(np.linalg.norm(first.prices)) or self._guess or abs(first.value) / steepness or 1.0
        )
        overshot, reached = False, 0.0
        for _ in range(16):
            cut = self.evaluate(first.prices + length / steepness * direction)
            move = cut.prices - first.prices
            distance, rise = float(np.linalg.norm(move)), float(cut.slope @ move)
            if rise > 0:
                if overshot or distance < 2 * reached:
                    return distance
                length, reached = 10 * length, distance
                continue
            drop = float(first.slope @ move) - rise
            crossing = (cut.at(first.prices) - first.at(first.prices)) / drop if drop > 0 else 0.0
            if crossing < 1e-12:  # a kink at the start, which says nothing of the scale
                return guess
            if reached or (crossing > 0.1 and cut.value >= first.value):
                return max(crossing * distance, reached)
            length, overshot = min(crossing, 0.3) * distance, True
        if not overshot:
            raise Finished("unbounded")
        return length
