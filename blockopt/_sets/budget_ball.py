"""The intersection of a budget set or a box with an ellipsoid that has the same center and diagonal axes."""

import numpy as np

from .._program import Array


class BudgetBall:
    """The magnitudes v of a member's deviations: `0 <= v <= 1`, `sum(v) <= budget` and `weights @ v**2 <= 1`.

    They are in units of `deviation`, which is zero for an entry that cannot move.
    """

    def __init__(self, center: Array, deviation: Array, budget: float, semiaxes: Array) -> None:
        moves = (deviation > 0) & (semiaxes > 0)
        self.center, self.deviation, self.budget = center, deviation * moves, budget
        self.weights = np.where(moves, deviation / np.where(moves, semiaxes, 1.0), 1.0) ** 2

    def supports(self, directions: Array) -> tuple[Array, Array]:
        """As `Geometry.supports`."""
        reach, magnitudes = self.maximize(abs(directions) * self.deviation)
        return directions @ self.center + reach, self.center + np.sign(
            directions
        ) * magnitudes * self.deviation

    def maximize(self, gains: Array) -> tuple[Array, Array]:
        """For each row of `gains >= 0`, a bound on `gains @ v` and a v that attains it.

        The budget gets a price. One v within the budget and one beyond it each give a line below the dual
        function, and the next price is where these lines cross.
        """
        beyond, within = self._without_budget(gains), np.zeros(gains.shape)
        bound = (gains * beyond).sum(axis=1)
        for _ in range(60):
            over, under = beyond.sum(axis=1) - self.budget, self.budget - within.sum(axis=1)
            spread = np.where(over > 0, over + under, np.inf)
            best = beyond + (np.maximum(over, 0) / spread)[:, None] * (within - beyond)
            if (bound <= (1 + 1e-11) * (gains * best).sum(axis=1)).all():
                break
            price = (gains * (beyond - within)).sum(axis=1, keepdims=True) / spread[:, None]
            trial = self._without_budget(np.maximum(gains - price, 0.0))
            bound = np.minimum(bound, ((gains - price) * trial).sum(axis=1) + price[:, 0] * self.budget)
            is_over = trial.sum(axis=1, keepdims=True) > self.budget
            beyond, within = np.where(is_over, trial, beyond), np.where(is_over, within, trial)
        return bound, best

    def _without_budget(self, gains: Array) -> Array:
        """The best v is `min(1, scale * gains / weights)`, with the scale at which the ellipsoid is just met."""
        rates = gains / np.maximum(gains.max(axis=1, keepdims=True), 1e-300) / self.weights
        order = np.argsort(-rates, axis=1)
        weights, ranked = self.weights[order], np.take_along_axis(rates, order, axis=1)
        room = 1 - (
            weights.cumsum(axis=1) - weights
        )  # left to an entry and those after it, if all before are at 1
        rest = (weights * ranked**2)[:, ::-1].cumsum(axis=1)[:, ::-1]
        scale = np.sqrt((room / np.maximum(rest, 1e-200)).max(axis=1, keepdims=True))
        return np.minimum(scale * rates, 1.0)
