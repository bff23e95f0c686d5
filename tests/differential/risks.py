"""Random risk measures. To add one, write a function `(rng) -> Risk` and put it in `ALL`.

Those in `ON_POINTS` also take the scenarios, one a row.
"""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import blockopt as bo


class Risk(NamedTuple):
    """`declared()` gives blockopt's measure. `measure(costs, probabilities, rules)` gives the reference's
    expression, and may append constraints to `rules`."""

    declared: Callable
    measure: Callable


def expectation(rng):
    return Risk(bo.Expectation, lambda costs, probabilities, rules: probabilities @ costs)


def worst_case(rng):
    return Risk(bo.WorstCase, lambda costs, probabilities, rules: cp.max(costs))


def cvar(rng):
    level = rng.choice([0.1, 0.5, 0.8, 0.95])

    def measure(costs, probabilities, rules):
        quantile = cp.Variable()
        return quantile + probabilities @ cp.pos(costs - quantile) / (1 - level)

    return Risk(lambda: bo.CVaR(level), measure)


def mixture(rng):
    share, first, second = rng.choice([0.25, 0.75]), expectation(rng), cvar(rng)
    return Risk(
        lambda: share * first.declared() + (1 - share) * second.declared(),
        lambda *given: share * first.measure(*given) + (1 - share) * second.measure(*given),
    )


def divergence(rng):
    """Each by its dual. The reference's `costs` may lie above the true ones, which keeps the weights nonnegative."""
    kind, radius = str(rng.choice(["variation", "variation", "chi2", "kl"])), rng.choice([0.1, 0.6])

    def measure(costs, probabilities, rules):
        mean = probabilities @ costs
        if kind == "variation":
            return mean + radius / 2 * (cp.max(costs) - cp.min(costs))
        if kind == "chi2":
            return mean + np.sqrt(radius) * cp.norm(cp.multiply(np.sqrt(probabilities), costs - mean))
        level, price, tops = cp.Variable(), cp.Variable(nonneg=True), cp.Variable(costs.size)
        rules += [cp.ExpCone(costs - level, price * np.ones(costs.size), tops), probabilities @ tops <= price]
        return level + radius * price

    return Risk(lambda: bo.Divergence(radius, kind), measure)


class _HalfWorst:
    def weights(self, costs, probabilities):
        return (probabilities + (np.arange(len(costs)) == np.argmax(costs))) / 2


def users_measure(rng):
    return Risk(_HalfWorst, lambda costs, probabilities, rules: (probabilities @ costs + cp.max(costs)) / 2)


def wasserstein(rng, points):
    """A ball on the scenarios' own `points`."""
    lengths = abs(points[:, None] - points).sum(axis=2)
    radius = rng.choice([0.05, 0.3]) * lengths.max()

    def measure(costs, probabilities, rules):
        price = cp.Variable(nonneg=True)
        return radius * price + probabilities @ cp.hstack([cp.max(costs - price * row) for row in lengths])

    return Risk(lambda: bo.Wasserstein(radius, bo.Scenarios(points)), measure)


def ambiguity(rng, points):
    """Each of the scenarios at `points` has a largest weight of its own."""
    tops = rng.uniform(1, 2, len(points)) / len(points)

    def measure(costs, probabilities, rules):
        level = cp.Variable()
        return level + tops @ cp.pos(costs - level)

    return Risk(lambda: bo.Ambiguity(bo.Box(0, tops)), measure)


def moments(rng, points):
    """The mean of the scenarios at `points`, and their mean absolute deviation from it, or more."""
    offsets = points - points.mean(axis=0)
    deviation = rng.choice([1.0, 1.3]) * abs(offsets).mean(axis=0)

    def measure(costs, probabilities, rules):
        slope, price = cp.Variable(len(deviation)), cp.Variable(len(deviation), nonneg=True)
        return cp.max(costs - offsets @ slope - abs(offsets) @ price) + deviation @ price

    return Risk(lambda: bo.Moments(points.mean(axis=0), deviation=deviation), measure)


ALL = [expectation, expectation, worst_case, cvar, cvar, mixture, divergence, users_measure]
ON_POINTS = [wasserstein, ambiguity, moments]
