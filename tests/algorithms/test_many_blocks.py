"""Lagrangian decomposition of many blocks under few couplings, against one monolithic solve."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo
from tests.algorithms.test_many_couplings import both, brackets


@pytest.mark.parametrize("coupling", ["equality", "inequality", "penalty"])
@pytest.mark.parametrize("unit", [1.0, 1e6, 1e-6])
def test_quasi_newton_steps_price_smooth_blocks(coupling, unit, thresholds):
    thresholds.kernel_convex_columns = 0
    rng, x = np.random.default_rng(0), cp.Variable((120, 3), bounds=[0, 4])
    cost = cp.sum(cp.multiply(rng.uniform(0.5, 2, x.shape), cp.square(x - rng.uniform(0, 4, x.shape))))
    excess, model = cp.sum(x, axis=0) - np.array([100, 200, 330]), bo.Model()
    model.blocks(unit * cost)
    if coupling == "penalty":
        model.penalize(unit * cp.sum_squares(excess) / 50)
        optimum = cp.Problem(cp.Minimize(cost + cp.sum_squares(excess) / 50)).solve(cp.CLARABEL)
    else:
        rule = excess == 0 if coupling == "equality" else excess <= 0
        model.couple(rule)
        optimum = cp.Problem(cp.Minimize(cost), [rule]).solve(cp.CLARABEL)
    assert "quasi-Newton" in model.explain()
    result = model.solve()
    brackets(result, unit * optimum)
    assert result.value == approx(unit * optimum, rel=2e-6)
    assert result.history[-1].bound_source == "quasi-Newton" and result.stats.sweeps < 25


def test_rounding_a_vertex_meets_the_gap(thresholds):
    thresholds.brief_columns = thresholds.few_integers = 0
    rng, taken = np.random.default_rng(0), cp.Variable((150, 4), boolean=True)
    cost, power = (
        cp.sum(cp.multiply(rng.uniform([1, 2, 3, 4], [3, 4, 5, 6], taken.shape), taken)),
        rng.uniform(1, 2, 150),
    )
    model, optimum = both(cost, [cp.sum(taken, axis=1) >= 2], [power @ taken <= 130])
    result = model.solve(gap=1e-2)
    brackets(result, optimum)
    assert result.history[-1].value_source == "rounding"
