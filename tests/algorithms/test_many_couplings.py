"""Lagrangian decomposition under many couplings, against one monolithic solve."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo


def both(cost, rules, couplings):
    """A model, and the optimum that HiGHS finds for it."""
    model = bo.Model()
    model.blocks(cost, rules)
    for number, coupling in enumerate(couplings):
        model.couple(coupling, name=f"coupling{number}")
    return model, cp.Problem(cp.Minimize(cost), [*rules, *couplings]).solve(cp.HIGHS, mip_rel_gap=1e-9)


def brackets(result, optimum):
    assert result.status == "optimal"
    assert max(entry.bound for entry in result.history) <= optimum + 1e-7 * abs(optimum)
    assert result.value >= optimum - 1e-7 * abs(optimum)
    assert "repeated_solves" not in result.stats.counts


@pytest.fixture
def subgradients(thresholds):
    thresholds.subgradient_prices, thresholds.core_integers = 5, 4
    thresholds.brief_columns = thresholds.few_integers = 0


@pytest.mark.usefixtures("subgradients")
@pytest.mark.parametrize(("seed", "unit"), [(0, 1.0), (1, 1e6), (2, 1e-6)])
def test_a_dive_assigns_every_job(seed, unit):
    rng = np.random.default_rng(seed)
    use, taken = rng.integers(1, 20, (5, 24)), cp.Variable((5, 24), boolean=True)
    cost = cp.sum(cp.multiply(25 - use + rng.integers(-3, 4, use.shape), taken))
    rules = [cp.sum(cp.multiply(use, taken), axis=1) <= np.floor(0.8 * use.sum(axis=1) / 5)]
    optimum = both(cost, rules, [cp.sum(taken, axis=0) == 1])[1]
    model = bo.Model()
    model.blocks(unit * cost, rules)
    model.couple(cp.sum(taken, axis=0) == 1)
    result = model.solve(gap=0.02)
    brackets(result, unit * optimum)
    assert result.history[0].bound_source == "subgradient" and result.history[-1].value_source == "core"
    assert taken.value.sum(axis=0) == approx(np.ones(24))


@pytest.mark.usefixtures("subgradients")
@pytest.mark.parametrize("sense", ["==", ">=", "slack"])
def test_a_core_of_sites_and_shares(sense):
    rng = np.random.default_rng(3)
    demand, size = rng.uniform(5, 35, 30), rng.uniform(80, 300, 9)
    opened, share, missed = (
        cp.Variable(9, boolean=True),
        cp.Variable((9, 30), nonneg=True),
        cp.Variable(30, nonneg=True),
    )
    cost = 20 * np.sqrt(size) @ opened + cp.sum(cp.multiply(demand * rng.uniform(0, 9, (9, 30)), share))
    rules, served = (
        [share @ demand <= cp.multiply(size, opened), share <= opened[:, None]],
        cp.sum(share, axis=0),
    )
    coupling = {"==": served == 1, ">=": served >= 1, "slack": served + missed == 1}[sense]
    model, optimum = both(cost + (80 * cp.sum(missed) if sense == "slack" else 0), rules, [coupling])
    result = model.solve(gap=0.01)
    brackets(result, optimum)
    assert result.history[0].bound_source == "subgradient"


@pytest.mark.usefixtures("subgradients")
def test_jobs_that_do_not_fit_are_infeasible():
    use, taken = np.random.default_rng(0).integers(5, 20, (5, 24)), cp.Variable((5, 24), boolean=True)
    model = bo.Model()
    model.blocks(cp.sum(cp.multiply(25 - use, taken)), [cp.sum(cp.multiply(use, taken), axis=1) <= 22])
    model.couple(cp.sum(taken, axis=0) == 1)
    assert model.solve().status == "infeasible"


@pytest.mark.parametrize("integer", [False, True])
def test_two_sided_limits_join_as_they_are_violated(integer, thresholds):
    thresholds.lazy_rows = 4
    rng, made, on = np.random.default_rng(1), cp.Variable((14, 3)), cp.Variable((14, 3), boolean=integer)
    cost = cp.sum(cp.multiply(rng.uniform(1, 9, (14, 3)), made)) + 4 * cp.sum(on)
    rules = [made >= 2 * on, made <= 10 * on, on <= 1, cp.abs(cp.diff(made, axis=1)) <= 6]
    flow = rng.normal(0, 0.3, (12, 14)) @ (made - 5)
    model, optimum = both(cost, rules, [cp.sum(made, axis=0) == 70, flow <= 5, flow >= -5])
    result = model.solve(route="lagrangian", gap=1e-6)
    brackets(result, optimum)
    upper, lower = result.prices["coupling1"], result.prices["coupling2"]
    assert upper.min() >= 0 and lower.min() >= 0 and upper.any() and lower.any()
    if not integer:  # the prices are those of an optimum: with them, the limits can be dropped
        priced = cost + cp.sum(cp.multiply(upper, flow - 5)) + cp.sum(cp.multiply(lower, -5 - flow))
        assert cp.Problem(cp.Minimize(priced), [*rules, cp.sum(made, axis=0) == 70]).solve(
            cp.HIGHS
        ) == approx(optimum)


@pytest.mark.parametrize(
    ("orders", "rolls", "least"), [([10, 61, 40, 21], 60, 46), ([97, 610, 395, 211], 500, 453)]
)
def test_cutting_stock_closes_at_the_root(orders, rolls, least):
    pieces, used = cp.Variable((rolls, 4), integer=True, nonneg=True), cp.Variable(rolls, boolean=True)
    model = bo.Model()
    model.blocks(cp.sum(used), [pieces @ np.array([45, 36, 31, 14]) <= 100 * used])
    model.couple(cp.sum(pieces, axis=0) >= orders)
    result = model.solve()
    assert (result.value, result.bound, result.steps) == (least, least, ("lagrangian",))
