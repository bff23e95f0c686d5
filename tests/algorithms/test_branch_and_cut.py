"""Branch-and-cut in one tree, on server location with integer recourse, against brute force."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo

SITES, CLIENTS, SCENARIOS = 5, 4, 6


@pytest.mark.parametrize(("seed", "first_offer"), [(0, 16), (1, 16), (2, 1)])
def test_the_tree_proves_the_optimum_without_pricing_every_point(thresholds, seed, first_offer):
    thresholds.first_offer = first_offer
    rng = np.random.default_rng(seed)
    rent, (revenue, load) = rng.uniform(3, 7, SITES), rng.uniform(2, 9, (2, CLIENTS, SITES))
    presence = (rng.random((SCENARIOS, CLIENTS)) < 0.7).astype(float)
    model, opened = bo.Model(), cp.Variable(SITES, boolean=True)
    model.block(rent @ opened)
    present = bo.Uncertain(bo.Scenarios(presence, np.full(SCENARIOS, 1 / SCENARIOS)))
    served = cp.Variable((CLIENTS, SITES), boolean=True)
    rules = [cp.sum(served, axis=1) <= present, cp.sum(cp.multiply(load, served), axis=0) <= 11 * opened]
    model.recourse(observes=present, cuts="multi").block(-cp.sum(cp.multiply(revenue, served)), rules)
    result = model.solve(gap=1e-7)

    plans = np.eye(SITES + 1)[list(itertools.product(range(SITES + 1), repeat=CLIENTS))][:, :, :SITES]
    earned, loads = (plans * revenue).sum(axis=(1, 2)), (plans * load).sum(axis=1)
    allowed = (plans.sum(axis=2) <= presence[:, None]).all(axis=2)
    costs = [
        rent @ x - (earned * (allowed & (loads <= 11 * np.array(x)).all(axis=1))).max(axis=1).mean()
        for x in itertools.product([0, 1], repeat=SITES)
    ]
    assert (result.status, result.value, result.bound) == ("optimal", approx(min(costs)), approx(min(costs)))
    assert result.stats.counts["nodes"] > 1
