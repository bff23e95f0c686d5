"""Calling a user's oracle, and holding it to its contract."""

import math
from typing import Any

import numpy as np

from .._errors import SolverError
from .._program import Array, External
from .queries import Reply

_REMEMBERED = 200  # earlier answers against which each new one is checked
# To price feasibility alone, prices are scaled this far above the costs; more would round the costs away.
_DOMINANT = 1e7


class UserOracle:
    """A user's function as a block, with the further cost `extra @ x`. Each answer is checked against earlier ones."""

    def __init__(self, name: str, external: External, extra: Array) -> None:
        self._name, self._external, self._extra = name, external, extra
        self._points = np.zeros((0, external.size))  # its latest distinct answers
        self._costs = np.zeros(0)
        self._noise = np.zeros(0)  # rounding in each cost, which the oracle may have found by a subtraction
        self._largest_cost = self._largest_entry = 0.0  # over all its answers

    def answer(self, prices: Array, bounds: tuple[Array, Array] | None, costless: bool) -> Reply:
        """The reply to `prices` on the block's columns. The function cannot drop its costs, so prices outweigh them."""
        weight = 1.0
        if costless and prices.any():
            weight = (
                _DOMINANT * (self._largest_cost or 1.0) / (abs(prices).max() * (self._largest_entry or 1.0))
            )
        answer = self._solve(self._extra + weight * prices, bounds)
        if answer is None:
            return Reply(math.inf)
        point, cost, bound = answer
        cost += self._extra @ point
        self._largest_cost = max(self._largest_cost, abs(cost))
        self._largest_entry = max(self._largest_entry, abs(point).max())
        if costless:
            bound = (bound - self._largest_cost) / weight if prices.any() else 0.0
        return Reply(bound, point, cost)

    def _fault(self, what: str) -> SolverError:
        return SolverError(f"The oracle of block {self._name!r} {what}")

    def _solve(self, price: Array, bounds: tuple[Array, Array] | None) -> tuple[Array, float, float] | None:
        """The point, its own cost and a bound on the minimum; None if no point lies within `bounds`."""
        lower, upper = bounds or (np.full(len(price), -np.inf), np.full(len(price), np.inf))
        arguments = (price, lower, upper) if self._external.branching else (price,)
        try:
            answer = self._external.solve(*(argument.copy() for argument in arguments))
        except (Exception, SystemExit) as error:
            raise self._fault(f"raised {type(error).__name__}: {error}") from error
        if answer is None and self._external.branching:
            point, cost, bound, declared = None, math.inf, math.inf, False
        else:
            point, cost, bound, declared = self._read(answer, price, lower, upper)
        values, sizes = self._costs + self._points @ price, abs(self._costs) + abs(self._points) @ abs(price)
        better = values < bound - self._noise - 1e-6 * sizes - 1e-9 * abs(price).max()
        if bounds:
            better &= ((lower <= self._points) & (self._points <= upper)).all(axis=1)
        if better.any() and declared:
            raise self._fault(
                f"declared the bound {bound:g}, but an earlier point of its own achieves {values[better].min():g}."
            )
        if better.any():
            raise self._fault(
                f"returned a point worse than one it gave earlier ({bound:g} against {values[better].min():g} at this "
                "price). An oracle that may be inexact must give a proven lower bound: Answer(point, cost, bound)."
            )
        if point is None:
            return None
        if not (self._points[self._costs == cost] == point).all(axis=1).any():
            self._points = np.vstack([self._points[1 - _REMEMBERED :], point])
            self._costs = np.append(self._costs[1 - _REMEMBERED :], cost)
            self._noise = np.append(self._noise[1 - _REMEMBERED :], 1e-13 * abs(price) @ abs(point))
        return point, cost, bound

    def _read(
        self, answer: Any, price: Array, lower: Array, upper: Array
    ) -> tuple[Array, float, float, bool]:
        try:
            point, cost, declared = (*answer, None)[:3]
            point, cost = np.array(point, float, ndmin=1), np.asarray(cost, float).item()
            declared = None if declared is None else np.asarray(declared, float).item()
        except (TypeError, ValueError) as error:
            raise self._fault(
                f"must return Answer(point, cost, bound=None), but returned {answer!r:.80}."
            ) from error
        if point.shape != price.shape:
            raise self._fault(
                f"returned a point of shape {point.shape}; the block was declared with size {len(price)}."
            )
        if not np.isfinite([*point, cost]).all() or (declared is not None and math.isnan(declared)):
            raise self._fault("returned NaN or an infinite number.")
        if self._external.branching:
            if abs(point - np.rint(point)).max() > 1e-6:
                raise self._fault(
                    "returned a fractional point; an oracle with branching=True has integer points."
                )
            point = np.rint(point) + 0.0
            if ((point < lower) | (point > upper)).any():
                raise self._fault("returned a point outside the branching bounds that it was given.")
        value = cost + float(price @ point)
        if declared is not None and declared > value + 1e-6 * (abs(cost) + abs(price) @ abs(point)) + 1e-12:
            raise self._fault(f"declared the bound {declared:g}, above its own point's value {value:g}.")
        return point, cost, value if declared is None else min(declared, value), declared is not None
