"""Random risk measures. To add one, write a function `(rng) -> Risk` and put it in `ALL`."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp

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


ALL = [expectation, expectation, worst_case, cvar]
