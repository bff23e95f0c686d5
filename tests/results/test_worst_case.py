"""A plan's worst case over another set equals the worst of its evaluations at that set's corners."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo

FORECAST = np.array([10.0, 14.0, 12.0])


def corners(width):
    return FORECAST + width * np.array(list(itertools.product([-1, 1], repeat=3)))


def box(width):
    return bo.Box(FORECAST - width, FORECAST + width)


def check(result, load, width, others=(), sign=1):
    outcome = result.evaluate({load: box(width), **dict(others)})
    each = [result.evaluate({load: corner, **dict(others)}) for corner in corners(width)]
    assert sign * outcome.cost == approx(max(sign * one.cost for one in each))
    assert outcome.violation == approx(max(one.violation for one in each), abs=1e-7)
    assert result.evaluate({load: outcome[load], **dict(others)}).cost == approx(outcome.cost)
    return outcome


@pytest.mark.parametrize("sign", [1, -1])
def test_penalties_and_constraints(sign):
    model, supply, weight = (
        bo.Model(maximize=sign < 0),
        cp.Variable(3, nonneg=True),
        cp.Parameter(nonneg=True, value=20),
    )
    load, wind = bo.Uncertain(bo.Budget(FORECAST, 1, 1)), bo.Uncertain(bo.Box(0, 1))
    model.blocks(sign * 2 * cp.sum(supply))
    model.penalize(cp.sum(cp.maximum(weight * (load - supply - wind), cp.square(supply - load))))
    model.couple(cp.sum(supply) >= cp.sum(load))
    model.couple(cp.norm(supply - load) <= 2)
    result = model.solve()
    weight.value = 0
    assert check(result, load, 3, {wind: 0.5}, sign).violation > 1
    assert result.evaluate({load: load.set, wind: wind.set}).cost == approx(result.value)


def two_stage(region, policy="exact"):
    model, held, load = bo.Model(), cp.Variable(3, nonneg=True), bo.Uncertain(region)
    bought = cp.Variable(3, nonneg=True)
    model.block(2 * cp.sum(held))
    later = model.recourse(observes=load, policy=policy)
    later.block(np.array([3, 4, 5]) @ bought, [held + bought >= load, cp.sum(bought) <= 7])
    return model.solve(), load, held, bought


@pytest.mark.parametrize("region", [bo.Budget(FORECAST, 2, 1), bo.Scenarios(corners(1), np.full(8, 1 / 8))])
def test_exact_recourse_responds_to_the_new_set(region):
    result, load, held, bought = two_stage(region)
    outcome = check(result, load, 1.2)
    assert outcome[bought] == approx(np.maximum(outcome[load] - result[held], 0))
    assert result.evaluate({load: bo.Scenarios(corners(1.2), np.full(8, 1 / 8))}).cost == approx(outcome.cost)
    assert check(result, load, 6).cost == np.inf
    assert result.evaluate({load: box(1), held: FORECAST}).cost == approx(2 * FORECAST.sum() + 12)


def test_affine_rules_stay_as_they_are():
    result, load, _, bought = two_stage(bo.Budget(FORECAST, 3, 1), "affine")
    outcome = check(result, load, 0.9)
    assert outcome[bought] == approx(result.rules[bought]({load: outcome[load]}))
    assert result.evaluate({load: load.set}).cost == approx(result.value)
    assert check(result, load, 5).cost == np.inf


def test_a_set_of_another_shape_is_refused():
    result, load, *_ = two_stage(box(1))
    with pytest.raises(bo.ModelError, match=r"set of shape \(3,\)"):
        result.evaluate({load: bo.Box(0, [1, 1])})
