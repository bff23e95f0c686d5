from functools import partial

import cvxpy as cp
import numpy as np
import pytest

from blockopt._pricing.kernels import BandedKernel, BudgetKernel, SeparableKernel
from tests.pricing.checks import check_kernel, compiled, kernels_of

PERIODS = 12


@pytest.fixture(autouse=True)
def any_number_of_blocks(thresholds):
    thresholds.banded_blocks = thresholds.banded_linear_blocks = 1


def battery(rng, wear=cp.sum_squares, extra=lambda rate: []):
    rate, level = cp.Variable(PERIODS), cp.Variable(PERIODS + 1, nonneg=True)
    rules = [level[1:] == 0.99 * level[:-1] + rate, level[0] == level[-1], level <= rng.uniform(3, 6)]
    return wear(rng.uniform(0.3, 1) * rate), [*rules, cp.abs(rate) <= rng.uniform(1, 2), *extra(rate)], rate


def running_sum(rng):
    take, give = cp.Variable(PERIODS, nonneg=True), cp.Variable(PERIODS, nonneg=True)
    level = 2 + np.tri(PERIODS) @ (0.9 * take - give)
    rules = [take <= 2, give <= rng.uniform(1, 2), level >= 0, level <= 5, level[-1] == 3]
    return cp.sum_squares(take) + cp.sum_squares(give), rules, take - give


def ramping(rng):
    output = cp.Variable(PERIODS)
    return cp.sum_squares(output - rng.uniform(0, 3, PERIODS)), [cp.abs(cp.diff(output)) <= 0.5], output


def energy(rng):
    rate = cp.Variable(PERIODS, nonneg=True)
    return rng.uniform(0.1, 1, PERIODS) @ cp.square(rate), [cp.sum(rate) == rng.uniform(3, 9)], rate


@pytest.mark.parametrize("declare", [battery, partial(battery, wear=cp.norm1), running_sum, ramping, energy])
def test_banded_blocks_equal_the_solver(declare):
    rng = np.random.default_rng(0)
    answered = 0.7 if declare is ramping else 1  # without its cost it is unbounded
    check_kernel(
        BandedKernel.name, *compiled(declare, 3, rng), rng=rng, rounds=4, tolerance=1e-6, answered=answered
    )


def test_an_infeasible_banded_block_goes_to_the_solver():
    rng = np.random.default_rng(0)
    declare = partial(battery, extra=lambda rate: [rate >= 0.5])
    check_kernel(BandedKernel.name, *compiled(declare, 1, rng), rng=rng, rounds=1, answered=0)


@pytest.mark.parametrize(
    "extra",
    [
        lambda rate: [np.random.default_rng(0).random((PERIODS, PERIODS)) @ rate <= 1],
        lambda rate: [cp.norm(rate) <= 2],
        lambda rate: [rate[0] <= cp.Variable(boolean=True)],
    ],
)
def test_near_misses_are_not_banded(extra):
    assert not kernels_of(*compiled(partial(battery, extra=extra), 2, np.random.default_rng(0)))


def separable(rng, function, integer=False, upper=5):
    x = cp.Variable(3, integer=integer)
    return rng.uniform(0.5, 4, 3) @ function(x) + rng.normal(size=3) @ x, [x >= 0, x <= upper], x


FUNCTIONS = [
    cp.square,
    lambda x: cp.square(2 * x - 1) + cp.abs(x - 2),
    lambda x: cp.maximum(x - 3, 1 - 2 * x, 0.1 * x),
    lambda x: -cp.log(x + 0.5),
    lambda x: cp.exp(x / 2) - cp.entr(x),
    lambda x: cp.inv_pos(x + 0.2) - cp.sqrt(6 - x),
    lambda x: cp.power(x, 1.7, approx=False) - cp.power(x, 0.3, approx=False),
]


@pytest.mark.parametrize(
    "declare",
    [partial(separable, function=function) for function in FUNCTIONS]
    + [partial(separable, function=function, integer=True) for function in FUNCTIONS[:3]],
)
def test_separable_blocks_equal_the_solver(declare):
    rng = np.random.default_rng(0)
    check_kernel(SeparableKernel.name, *compiled(declare, 3, rng), rng=rng, tolerance=1e-5, answered=0.85)


@pytest.mark.parametrize("function", [FUNCTIONS[3], lambda x: cp.exp(x / 4) + cp.abs(x - 1) + cp.pos(x - 2)])
@pytest.mark.parametrize("rule", [lambda total: [total <= 3], lambda total: [total >= 2, total <= 4]])
def test_separable_blocks_with_a_budget_equal_the_solver(function, rule):
    def declare(rng):
        cost, rules, x = separable(rng, function)
        return cost, [rules[0], *rule(rng.uniform(0.5, 2, 3) @ x)], x

    rng = np.random.default_rng(0)
    check_kernel(BudgetKernel.name, *compiled(declare, 3, rng), rng=rng, tolerance=1e-5)


def test_a_logarithm_without_bounds_has_its_closed_form():
    def declare(rng):
        x = cp.Variable(1)
        return -(10 ** rng.uniform(-2, 2)) * cp.sum(cp.log(x)), [], x

    rng = np.random.default_rng(0)
    check_kernel(
        SeparableKernel.name, *compiled(declare, 5, rng), rng=rng, prices=rng.random, rounds=1, tolerance=1e-5
    )


@pytest.mark.parametrize(
    "function", [lambda x: -cp.log(x + x[::-1] + 1), lambda x: cp.abs(x - x[0]), cp.logistic]
)
def test_near_misses_are_not_separable(function):
    declare = partial(separable, function=function)
    assert SeparableKernel.name not in kernels_of(*compiled(declare, 2, np.random.default_rng(0)))
