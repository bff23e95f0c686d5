from functools import partial

import cvxpy as cp
import numpy as np
import pytest

from blockopt._pricing.kernels import ChainKernel
from tests.pricing.checks import check_kernel, compiled, kernels_of

PERIODS = 7


def item(rng, *, state="variable", backlog=None, capacity=False, extra=lambda setup, made: []):
    demand = rng.uniform(0, 9, PERIODS) * (rng.random(PERIODS) > 0.2)
    setup, made = cp.Variable(PERIODS, boolean=True), cp.Variable(PERIODS, nonneg=True)
    rules = [made <= cp.multiply(rng.uniform(6, 14, PERIODS) if capacity else 70, setup), *extra(setup, made)]
    before = rng.uniform(0, 6)
    stock = before + np.tri(PERIODS) @ (made - demand)
    if backlog == "variable":
        held, owed = cp.Variable(PERIODS, nonneg=True), cp.Variable(PERIODS, nonneg=True)
        net, holding = held - owed, cp.sum(held + 3 * owed)
    else:
        net = stock if state == "sum" else cp.Variable(PERIODS)
        costs = {None: net, "pos": cp.pos(net) + 3 * cp.neg(net), "maximum": cp.maximum(net, -3 * net)}
        holding = cp.sum(costs[backlog])
    if state == "variable":
        rules.append(net == cp.hstack([before, net[:-1]]) + made - demand)
    elif net is not stock:
        rules.append(net == stock)
    rules.append(net[-1] >= 0 if backlog else net >= 0)
    return rng.uniform(5, 20) * cp.sum(setup) + holding, rules, made + 2 * setup


def lots_and_overtime(rng):
    demand, setup, double = (
        rng.uniform(0, 9, PERIODS),
        *(cp.Variable(PERIODS, boolean=True) for _ in range(2)),
    )
    made, bought, stock = (cp.Variable(PERIODS, nonneg=True) for _ in range(3))
    rules = [made >= 4 * setup, made <= 6 * setup + 5 * double, double <= setup, stock <= 8, bought <= 3]
    rules.append(stock == cp.hstack([2, stock[:-1]]) + made + bought - demand)
    return cp.sum(9 * setup + 4 * double + stock + 5 * bought), rules, made


def store(rng, state="variable"):
    """Losses, minimum rates, and never charging and discharging at once."""
    taking, giving, take, give = (cp.Variable(PERIODS, boolean=index < 2) for index in range(4))
    rules = [
        take >= 0.5 * taking,
        take <= 2 * taking,
        give >= 0.7 * giving,
        give <= 2 * giving,
        taking + giving <= 1,
    ]
    flow, keep, age = 0.9 * take - give / 0.9, rng.uniform(0.8, 1), np.arange(PERIODS)
    level = (
        cp.Variable(PERIODS)
        if state == "variable"
        else np.tril(keep ** (age[:, None] - age)) @ flow + keep**age
    )
    if state == "variable":
        rules.append(level == cp.hstack([1, keep * level[:-1]]) + flow)
    return (
        0.3 * cp.sum(taking + giving),
        [*rules, level >= 0, level <= rng.uniform(2, 5), level[-1] >= 1],
        take - give,
    )


def thermostat(rng):
    on, heat = cp.Variable(16, boolean=True), cp.Variable(17)
    rules = [
        heat[0] == 20,
        heat[1:] == 0.9 * heat[:-1] + rng.uniform(1.3, 1.5, 16) + on,
        heat >= 19,
        heat <= 21.5,
    ]
    return cp.sum(on), rules, on


SPELLINGS = [
    partial(item, state=state, backlog=backlog, capacity=capacity)
    for state in ("variable", "sum")
    for backlog, capacity in [
        (None, False),
        (None, True),
        ("variable", False),
        ("pos", True),
        ("maximum", False),
    ]
]


@pytest.mark.parametrize(
    "declare", [*SPELLINGS, lots_and_overtime, store, partial(store, state="sum"), thermostat]
)
def test_chains_equal_the_solver(declare, thresholds):
    thresholds.diagram_nodes_per_column, rng = 0, np.random.default_rng(0)
    check_kernel(ChainKernel.name, *compiled(declare, 3, rng), rng=rng, answered=0.85)


def test_uncapacitated_items_need_no_general_recursion(thresholds):
    thresholds.chain_segments, rng = 0, np.random.default_rng(1)
    for declare in SPELLINGS[0], SPELLINGS[2], SPELLINGS[5], SPELLINGS[9]:
        check_kernel(ChainKernel.name, *compiled(declare, 3, rng), rng=rng, prices=rng.random, rounds=2)


def test_unbounded_chains_and_long_recursions_go_to_the_solver(thresholds):
    thresholds.chain_segments, rng = 2, np.random.default_rng(2)
    check_kernel(ChainKernel.name, *compiled(store, 2, rng), rng=rng, answered=0)
    check_kernel(ChainKernel.name, compiled(SPELLINGS[2], 3, rng)[0], rng=rng, answered=0)


@pytest.mark.parametrize(
    "extra",
    [
        lambda setup, made: [setup[1:] + setup[:-1] <= 1],
        lambda setup, made: [cp.sum(setup) <= 3],
        lambda setup, made: [made[2] + made[3] <= 9],
        lambda setup, made: [np.arange(1, PERIODS + 1) @ made <= 150],
    ],
)
@pytest.mark.parametrize("state", ["variable", "sum"])
def test_near_misses_are_refused(extra, state):
    declare = partial(item, state=state, extra=extra)
    assert ChainKernel.name not in kernels_of(*compiled(declare, 2, np.random.default_rng(0)))
