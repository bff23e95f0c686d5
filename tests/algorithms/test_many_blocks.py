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


@pytest.mark.parametrize("seed", [2, 3, 5])
def test_rounding_finds_room_in_a_row_that_the_best_prices_fill(seed, thresholds):
    """On these seeds, rounding finds no solution without the answers at higher prices."""
    thresholds.brief_columns = thresholds.few_integers = 0
    rng, shape = np.random.default_rng(seed), (72, 6)
    demand, setup, made = rng.integers(1, 180, shape), cp.Variable(shape, boolean=True), cp.Variable(shape)
    stock = cp.cumsum(made - demand, axis=1)
    cost = cp.sum(rng.uniform(200, 1000, 72) @ setup) + cp.sum(rng.uniform(1, 5, 72) @ stock)
    rules = [made >= 0, stock >= 0, made <= cp.multiply(np.cumsum(demand[:, ::-1], axis=1)[:, ::-1], setup)]
    hours = cp.sum(made + 20 * setup, axis=0) <= 72 * 135
    model = bo.Model()
    model.blocks(cost, rules)
    model.couple(hours)
    result = model.solve(gap=1e-2)
    reference = cp.Problem(cp.Minimize(cost), [*rules, hours])
    value = reference.solve(cp.HIGHS, canon_backend="SCIPY", mip_rel_gap=1e-2)
    assert result.status == "optimal" and result.bound <= value <= result.value / 0.99
    assert next(entry for entry in result.history if entry.value is not None).value_source == "rounding"
