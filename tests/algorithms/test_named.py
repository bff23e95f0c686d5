"""Named dual methods on models, against CVXPY's answer for the model as a whole."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo
from blockopt import methods
from tests.algorithms.plants import DEMAND, declared, monolithic, plants

EXACT = {
    "proximal": "proximal",
    "aggregated": methods.Proximal(disaggregate=False),
    "level": "level",
    "kelley": "kelley",
    "analytic_center": "analytic_center",
    "incremental": "incremental",
}
METHODS = EXACT | {"subgradient": methods.Subgradient(iterations=60), "radar": methods.Radar(iterations=60)}


def dispatch(cost_scale=1.0, row_scale=1.0, relaxed=False):
    blocks, supply, running = plants(cost_scale, row_scale, relaxed)
    return blocks, [supply == row_scale * DEMAND, running >= row_scale * 6.5]


def check_bound(result, optimum, method, name=None):
    slack = 1e-4 if method in EXACT else 3e-2
    assert optimum - slack * abs(optimum) <= result.bound <= optimum + 1e-7 * abs(optimum)
    assert all(progress.bound <= optimum + 1e-7 * abs(optimum) for progress in result.history)
    if method != "proximal":
        assert result.history[-1].bound_source == (name or method.replace("aggregated", "proximal"))
    if method in EXACT:
        assert result.status == "optimal"


@pytest.mark.parametrize("method", METHODS)
def test_equality_and_inequality_couplings_at_any_scale(method):
    optimum, calls = monolithic(*dispatch(relaxed=True)), []
    for cost_scale, row_scale in [(1e6, 1e-6), (1e-6, 1e6)]:
        result = declared(*dispatch(cost_scale, row_scale)).solve(
            method=METHODS[method], relax=True, gap=1e-5
        )
        check_bound(result, optimum * cost_scale, method)
        calls.append(result.stats.block_calls)
    assert max(calls) <= 2 * min(calls)


@pytest.mark.parametrize("method", METHODS)
def test_recovery_closes_the_gap_after_any_method(method):
    blocks, supply, _ = plants()
    couplings = [supply[0] == DEMAND[0], supply[1] >= 2]
    result = declared(blocks, couplings).solve(method=METHODS[method], gap=1e-6)
    assert result.status == "optimal"
    assert result.value == approx(monolithic(blocks, couplings))


def with_master(kind, relaxed=False):
    blocks, supply, _ = plants(relaxed=relaxed)
    if kind == "penalty":
        return blocks, [], cp.sum(cp.maximum(3.2 * (DEMAND - supply), supply - DEMAND))
    if kind == "square":
        return blocks, [], cp.sum_squares(supply - DEMAND)
    if kind == "norm":
        return blocks, [], 5 * cp.norm(supply - DEMAND)
    if kind == "ball":
        return blocks, [cp.norm(supply - DEMAND) <= 1], cp.Constant(2)
    shift = cp.Variable()  # free, so that two prices must be equal
    return blocks, [supply + shift * np.array([1, -1, 0]) == DEMAND], cp.Constant(0)


@pytest.mark.parametrize("kind", ["penalty", "square", "norm", "ball", "free"])
@pytest.mark.parametrize("method", [name for name in METHODS if name != "proximal"])
def test_the_master_is_one_more_component(method, kind):
    result = declared(*with_master(kind)).solve(method=METHODS[method], relax=True, gap=1e-5)
    check_bound(result, monolithic(*with_master(kind, relaxed=True)), method)


@pytest.mark.parametrize("method", ["level", "kelley", "analytic_center"])
@pytest.mark.parametrize("listed", [True, False])
def test_a_worst_case(method, listed):
    corners = DEMAND + np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1]]) * np.array([[[1]], [[-1]]])
    corners = corners.reshape(-1, 3)
    blocks, supply, _ = plants()
    load = bo.Uncertain(bo.Scenarios(corners) if listed else bo.Budget(DEMAND, np.ones(3), 1))
    model = declared(blocks, penalty=4 * cp.sum(cp.abs(load - supply)))
    blocks, supply, _ = plants(relaxed=True)
    worst = cp.max(cp.hstack([4 * cp.sum(cp.abs(corner - supply)) for corner in corners]))
    check_bound(model.solve(method=method, relax=True, gap=1e-5), monolithic(blocks, penalty=worst), method)


@pytest.mark.parametrize("method", METHODS)
def test_unbounded_blocks_answer_with_rays(method):
    x, y = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
    blocks = [(-np.array([3, 1]) @ x, [x[0] - x[1] <= 1]), (-np.array([1, 2]) @ y, [y[1] <= 2 * y[0] + 1])]
    couplings = [x + y <= np.array([4, 6])]
    result = declared(blocks, couplings).solve(method=METHODS[method], relax=True, gap=1e-5)
    check_bound(result, monolithic(blocks, couplings), method)


@pytest.mark.parametrize("relax", [True, False])
@pytest.mark.parametrize("method", METHODS)
def test_infeasibility_is_proven(method, relax):
    blocks, supply, _ = plants()
    assert (
        declared(blocks, [supply >= 10 * DEMAND]).solve(method=METHODS[method], relax=relax).status
        == "infeasible"
    )


def test_a_row_with_two_sides(tmp_path):
    path = tmp_path / "ranged.mps"
    path.write_text(
        "NAME ranged\nROWS\n N cost\n G both\nCOLUMNS\n x cost -1 both 1\n y cost -2 both 1\n"
        "RHS\n rhs both 1\nRANGES\n range both 2\nBOUNDS\n UP b x 2\n UP b y 2\nENDATA\n"
    )
    assert bo.read(path).solve(method="kelley", relax=True).bound == approx(-5)


@pytest.mark.parametrize("kind", [methods.Proximal, methods.Level, methods.Kelley, methods.Incremental])
def test_a_good_start_is_evaluated_first(kind):
    cold = declared(*dispatch()).solve(method=kind(), relax=True, gap=1e-6)
    for start in (cold.prices, "relaxation"):
        warm = declared(*dispatch()).solve(method=kind(start=start), relax=True, gap=1e-6)
        assert warm.bound == approx(cold.bound, rel=2e-6)
        if kind is not methods.Proximal:
            assert warm.history[0].bound == approx(cold.bound, rel=2e-6)
            assert warm.history[0].block_calls == 4


def test_prices_are_signed_as_cvxpy_signs_them():
    blocks, couplings = dispatch(relaxed=True)
    monolithic(blocks, couplings)
    prices = declared(*dispatch()).solve(method="kelley", relax=True).prices
    assert prices["c0"] == approx(couplings[0].dual_value, abs=1e-5)
    assert prices["c1"] == approx(couplings[1].dual_value, abs=1e-5)


@pytest.mark.parametrize(("last", "source"), [(methods.Proximal, "bundle"), (methods.Level, "level")])
def test_radar_hands_over(last, source):
    result = declared(*dispatch()).solve(method=last(start=methods.Radar(iterations=12)), relax=True)
    assert [name for name, _ in itertools.groupby(p.bound_source for p in result.history)] == [
        "radar",
        source,
    ]
    assert result.bound == approx(monolithic(*dispatch(relaxed=True)), rel=2e-6)


def test_each_method_runs_in_turn_on_one_model():
    model = declared(*dispatch())
    for name in ("kelley", "level"):
        assert model.solve(method=name, relax=True).history[-1].bound_source == name


def test_a_method_of_ones_own_cannot_overstate_the_bound():
    class Guesses:
        def maximize(self, dual):
            for prices in np.random.default_rng(0).normal(0, 3, (20, dual.size)):
                dual.evaluate(prices)

    result = declared(*dispatch()).solve(method=Guesses(), relax=True)
    assert (result.status, result.history[-1].bound_source) == ("stalled", "Guesses")
    assert 0 < result.bound < monolithic(*dispatch(relaxed=True)) < result.value


def test_an_oracle_has_no_relaxation():
    model = bo.Model()
    x = model.oracle(lambda price: bo.Answer((price < -1) * 1.0, float(price[0] < -1)), 1, name="switch")
    model.couple(x >= 0.5)
    with pytest.raises(bo.ModelError, match=r"'switch' is an oracle.*Radar"):
        model.solve(method=methods.Level(start="relaxation"))


def test_a_callback_stops_a_method_with_its_bound_intact():
    result = declared(*dispatch()).solve(method="subgradient", callback=lambda p: p.block_calls >= 40)
    assert (result.status, result.stats.block_calls) == ("interrupted", 40)
    assert 0 < result.bound <= monolithic(*dispatch(relaxed=True))


def test_a_block_with_no_minimum_at_zero_prices():
    x, y = cp.Variable(), cp.Variable()
    model = declared([(-1e6 * cp.log(x), []), (-2e6 * cp.log(y), [])], [x + y <= 3])
    result = model.solve(method="analytic_center", relax=True, gap=1e-5)
    check_bound(result, -2e6 * np.log(2), "analytic_center")


def test_units_turn_a_methods_prices_into_the_couplings():
    class Noting(methods.Kelley):
        def maximize(self, dual):
            super().maximize(dual)
            seen.extend(dual.units * dual.best.prices)

    seen, (blocks, supply, _) = [], plants(row_scale=8)
    result = declared(blocks, [supply >= 8 * DEMAND]).solve(method=Noting(), relax=True)
    assert seen == approx(result.prices["c0"])
    assert min(seen) > 0
