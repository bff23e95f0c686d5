import cvxpy as cp
import numpy as np
import pytest

from tests.pricing.checks import check_kernel, compiled, kernels_of

ITEMS = 12


def binary(rng):
    x = cp.Variable(ITEMS, boolean=True)
    return rng.normal(-2, 2, ITEMS) @ x + 3, [rng.integers(1, 30, ITEMS) @ x <= rng.integers(20, 90)], x


def real_weights(rng):
    x = cp.Variable(ITEMS, integer=True)
    return (
        rng.normal(size=ITEMS) @ x,
        [x >= -1, x <= 3, rng.normal(2, 3, ITEMS) @ x <= rng.uniform(-20, 20)],
        x,
    )


def cover(rng):
    x = cp.Variable(ITEMS, boolean=True)
    return rng.uniform(1, 5, ITEMS) @ x, [rng.integers(1, 20, ITEMS) / 10 @ x >= rng.uniform(4, 12)], x


def roll(rng):
    cut, used = cp.Variable(ITEMS, integer=True), cp.Variable(boolean=True)
    return 5 * used, [cut >= 0, rng.integers(10, 60, ITEMS) @ cut <= 100 * used], cut


def site(rng, **kind):
    share, opened = cp.Variable(ITEMS, **(kind or {"nonneg": True})), cp.Variable(boolean=True)
    rules = [rng.uniform(5, 35, ITEMS) @ share <= rng.uniform(30, 150) * opened, share <= opened]
    return rng.uniform(0, 12) * opened + rng.random(ITEMS) @ share, rules, share


def single_source(rng):
    return site(rng, boolean=True)


def median(rng):
    cost, rules, share = site(rng)
    return cost, rules[1:], share


def blend(rng):
    x, on = cp.Variable(ITEMS), cp.Variable(boolean=True)
    total = rng.normal(1, 1, ITEMS) @ x
    rules = [x >= rng.uniform(-1, 0.2, ITEMS) * on, x <= 2 * on, total >= 3 * on, total <= 4]
    return rng.normal(size=ITEMS) @ x + 20 * on, rules, x


def simplex(rng):
    x = cp.Variable(ITEMS, nonneg=True)
    return rng.normal(size=ITEMS) @ x, [rng.uniform(1, 2, ITEMS) @ x == 3], x


@pytest.mark.parametrize(
    "declare", [binary, real_weights, cover, roll, site, single_source, median, blend, simplex]
)
def test_knapsacks_equal_the_solver(declare):
    rng = np.random.default_rng(0)
    check_kernel("knapsack", *compiled(declare, 4, rng), rng=rng)


def test_too_many_states_go_to_the_solver(thresholds):
    thresholds.knapsack_states, rng = 1, np.random.default_rng(0)
    check_kernel("knapsack", *compiled(real_weights, 4, rng), rng=rng, answered=0)


@pytest.mark.parametrize(
    "extra",
    [
        lambda share: share[0] + share[1] <= 1,
        lambda share: share[0] <= cp.Variable(boolean=True),
        lambda share: cp.norm(share) <= 2,
    ],
)
def test_near_misses_are_refused(extra):
    def declare(rng):
        cost, rules, share = site(rng)
        return cost, [*rules, extra(share)], share

    assert "knapsack" not in kernels_of(*compiled(declare, 2, np.random.default_rng(0)))
