"""Dynamic programming for a block that is one inequality on bounded integers with whole weights."""

from __future__ import annotations

import numpy as np

from .._program import Array, Conic

_MOST_STATES = 4e6


class Knapsack:
    def __init__(self, weights: Array, capacity: float) -> None:
        self._weights, self._capacity = weights, capacity

    @staticmethod
    def detect(problem: Conic) -> Knapsack | None:
        if problem.matrix.shape[0] != 1 or not problem.is_linear or not problem.integer.all():
            return None
        sign = 1.0 if problem.row_lower[0] == -np.inf else -1.0
        side, other = sorted([sign * problem.row_lower[0], sign * problem.row_upper[0]], reverse=True)
        weights = sign * problem.matrix.toarray()[0]
        if (
            other > -np.inf
            or not np.isfinite([side, *problem.lower, *problem.upper]).all()
            or not weights.any()
        ):
            return None
        for unit in (1.0, 1e-1, 1e-2, 1e-3, 1e-6):
            whole = np.rint(weights / unit)
            if np.allclose(whole, weights / unit, rtol=1e-13, atol=0):
                divisor = np.gcd.reduce(whole.astype(np.int64))
                whole, capacity = whole / divisor, np.floor(side / unit / divisor + 1e-9)
                room = capacity - np.minimum(whole * problem.lower, whole * problem.upper).sum()
                return Knapsack(whole, capacity) if room * problem.size <= _MOST_STATES else None
        return None

    def solve(self, cost: Array, lower: Array, upper: Array) -> Array | None:
        """The cheapest point, or None if there is none."""
        lower, upper = np.ceil(lower - 1e-9), np.floor(upper + 1e-9)
        lightest_is_top = (self._weights < 0) | ((self._weights == 0) & (cost < 0))
        x, direction = np.where(lightest_is_top, upper, lower), np.where(lightest_is_top, -1, 1)
        room = int(self._capacity - self._weights @ x)
        if room < 0 or (lower > upper).any():
            return None
        gains, weights = -cost * direction, abs(self._weights).astype(int)
        best, choices = np.zeros(room + 1), []
        for item in np.flatnonzero((gains > 0) & (upper > lower) & (weights > 0)).tolist():
            left, lot = min(int(upper[item] - lower[item]), room // weights[item]), 1
            while left:  # lots of 1, 2, 4, ... make every quantity
                lot = min(lot, left)
                weight = weights[item] * lot
                taken = best[: room + 1 - weight] + gains[item] * lot
                choices.append((item, lot, weight, taken > best[weight:]))
                np.maximum(best[weight:], taken, out=best[weight:])
                left, lot = left - lot, 2 * lot
        for item, lot, weight, better in reversed(choices):
            if room >= weight and better[room - weight]:
                x[item] += direction[item] * lot
                room -= weight
        return x
