"""The structured master against the same dual problem written in CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx

from blockopt._program import Conic
from blockopt._solvers import Columns, bundle_step
from blockopt._solvers import bundle_master as bundle


@pytest.mark.parametrize("structured", [True, False])
@pytest.mark.parametrize("unit", [1.0, 1e6, 1e-6])
@pytest.mark.parametrize("seed", range(4))
def test_step_maximises_the_regularized_model(seed, unit, structured, monkeypatch, thresholds):
    if structured:
        monkeypatch.setattr(bundle, "solve_continuous", None)
    else:
        thresholds.dense_prices = 0
    rng = np.random.default_rng(seed)
    owner = np.concatenate([np.arange(12), rng.integers(0, 10, 30), [-1]])
    cost, usage = rng.uniform(1, 9, len(owner)), rng.uniform(0, 3, (len(owner), 4))
    counts, center, step = rng.integers(1, 3, 12), np.array([-1.0, 0.5, -2, 0]), 10.0 ** (seed - 2)
    lower, upper = np.array([30, -np.inf, 35, 10]), np.array([30, 20, np.inf, 12])
    link, rows = rng.normal(size=(4, 3)), np.array([[1.0, 1, 1], [1, -1, 0]])

    prices, z_duals = cp.Variable(4), cp.Variable(2)
    values = cost + usage @ prices
    reduced = np.array([1.0, 2, 3]) + prices @ link + z_duals @ rows
    sides = 30 * prices[0] + 20 * prices[1] + 35 * prices[2] + cp.maximum(10 * prices[3], 12 * prices[3])
    rest = 2 * cp.minimum(reduced[0], 0) - 4 * z_duals[0] - z_duals[1] - sides + 7
    model = sum(counts[k] * cp.min(values[owner == k]) for k in range(12)) + rest
    rules = [
        prices[1] >= 0,
        prices[2] <= 0,
        values[-1] >= 0,
        z_duals[0] >= 0,
        reduced[1] >= 0,
        reduced[2] == 0,
    ]
    cp.Problem(cp.Maximize(model - cp.sum_squares(prices - center) / (2 * step)), rules).solve(cp.CLARABEL)

    bounds = {"lower": [0, 0, -np.inf], "upper": [2, np.inf, np.inf]}
    easy = Conic.make(np.array([1.0, 2, 3]) * unit, rows, [-np.inf, 1], [4, 1], offset=7 * unit, **bounds)
    columns = Columns(cost * unit, sp.csr_array(usage), owner, counts)
    found = bundle_step(columns, lower, upper, center * unit, step * unit, easy, sp.csr_array(link))
    assert found.prices / unit == approx(prices.value, abs=2e-3)
    assert found.model / unit == approx(model.value, rel=1e-4, abs=1e-2)
    assert found.rest / unit == approx(rest.value, rel=1e-3, abs=5e-2)
    assert np.bincount(owner[:-1], found.weights[:-1]) == approx(counts)
    assert found.residual * step == approx(found.prices / unit - center, abs=1e-3)
