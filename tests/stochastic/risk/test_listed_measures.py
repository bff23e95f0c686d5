"""Measures on listed scenarios, against the definition of their sets of weights."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo
from blockopt._program import Builder
from blockopt._solvers import solve

NEEDS = np.array([2.0, 9.0, 5.0, 9.0, 7.0])  # two are the same
CHANCES = np.array([0.3, 0.05, 0.35, 0.1, 0.2])
TOPS = np.array([0.5, 0.1, 0.5, 0.3, 0.4])


def moved(weights):
    moves = cp.Variable((5, 5), nonneg=True)
    work = cp.sum(cp.multiply(abs(NEEDS[:, None] - NEEDS), moves))
    return [cp.sum(moves, axis=1) == CHANCES, cp.sum(moves, axis=0) == weights, work <= 0.8]


MEASURES = {
    "mixture": (
        np.float64(0.6) * bo.Expectation() + bo.CVaR(0.75) * 0.4,
        lambda w: [w >= 0.6 * CHANCES, w <= 2.2 * CHANCES],
    ),
    "kl": (bo.Divergence(0.2), lambda w: [cp.sum(cp.rel_entr(w, CHANCES)) <= 0.2]),
    "chi2": (bo.Divergence(1.5, "chi2"), lambda w: [cp.sum(cp.square(w - CHANCES) / CHANCES) <= 1.5]),
    "variation": (bo.Divergence(0.7, "variation"), lambda w: [cp.norm1(w - CHANCES) <= 0.7]),
    "box": (bo.Ambiguity(bo.Box(-1, TOPS)), lambda w: [w <= TOPS]),
    "ellipsoid": (bo.Ambiguity(bo.Ellipsoid(CHANCES, 0.2)), lambda w: [cp.norm(w - CHANCES) <= 0.2]),
    "wasserstein": (bo.Wasserstein(0.8, bo.Scenarios(NEEDS)), moved),
    "moments": (bo.Moments(6, covariance=3), lambda w: [w @ NEEDS == 6, w @ (NEEDS - 6) ** 2 <= 3]),
}


def worst_mean(costs, rules):
    weights = cp.Variable(5, nonneg=True)
    return cp.Problem(cp.Maximize(costs @ weights), [cp.sum(weights) == 1, *rules(weights)]).solve("CLARABEL")


def newsvendor(risk, maximize=False):
    sign = -1 if maximize else 1
    model, order, late = bo.Model(maximize), cp.Variable(integer=True, name="order"), cp.Variable(nonneg=True)
    model.block(sign * 3 * order, [order >= 3, order <= 6])
    need = bo.Uncertain(bo.Scenarios(NEEDS, CHANCES), name="need")
    model.recourse(observes=need, risk=risk).block(sign * 4 * late, [order + late >= need])
    return model


@pytest.mark.parametrize("name", MEASURES)
def test_by_cuts_and_written_out(name):
    risk, rules = MEASURES[name]
    expected = min(3 * order + worst_mean(4 * np.maximum(NEEDS - order, 0), rules) for order in range(3, 7))
    for route in ("benders", "monolith"):
        result = newsvendor(risk, maximize=True).solve(gap=1e-6, route=route)
        assert result.status == "optimal" and -result.value == approx(expected, rel=1e-6)
        points, weights = result.worst_distribution["need"]
        assert 3 * result["order"] + 4 * weights @ np.maximum(points - result["order"], 0) == approx(expected)


@pytest.mark.parametrize("kind", ["kl", "chi2", "variation"])
@pytest.mark.parametrize("radius", [0, 1e-3, 0.6, 30])
def test_the_weights_of_a_divergence_attain_its_formulation(kind, radius):
    costs, chances = np.array([3.0, 8.0, -1.0, 8.0, 9.0, 4.0]), np.array([0.3, 0.1, 0.2, 0.15, 0.0, 0.25])
    builder, measure = Builder(), bo.Divergence(radius, kind)
    columns, linear = measure.formulate(builder, builder.columns(6, lower=costs, upper=costs), chances)
    builder.amend(columns, cost=linear)
    assert measure.value(costs, chances) == approx(solve(builder.build()).value, rel=1e-6)


def test_nested_measures_on_a_tree_with_a_support_beyond_the_scenarios(tmp_path):
    """The stages' costs add up, so each stage has its own worst distribution."""
    model, x = bo.Model(), cp.Variable(bounds=[1, 2])
    model.block(x)
    first = bo.Uncertain(bo.Scenarios([1.0, 3.0]), name="first")
    second = bo.Uncertain(bo.Scenarios([[0.0, 1.0], [2.0, 2.0]]), name="second")
    stage = model.recourse(observes=first, risk=bo.Divergence(0.5, "variation"))
    stage.penalize(first * x)
    support = bo.Scenarios([[2.0, 2.0], [4.0, 2.0], [0.0, 1.0]])
    stage.recourse(observes=second, risk=bo.Wasserstein(0.5, support)).penalize(cp.square(second[0]) * x)
    for route in model.explain().routes:
        result = model.solve(route=route)
        assert result.value == approx(1 + 2.5 + (2 + 0.25 * 12), rel=1e-6)
        result.save(tmp_path / "result")
        worst = bo.Result.load(tmp_path / "result").worst_distribution
        (early, weights), (late, _) = worst["first"], worst[second]
        assert weights @ early == approx(2.5) and weights @ late[:, 0] ** 2 == approx(5)


@pytest.mark.parametrize("name", ["box", "wasserstein", "moments"])
def test_an_infeasible_scenario_is_named(name):
    model, order, need = bo.Model(), cp.Variable(bounds=[0, 8]), bo.Uncertain(bo.Scenarios(NEEDS, CHANCES))
    model.block(order)
    used = cp.Variable()
    model.recourse(observes=need, risk=MEASURES[name][0]).block(used, [need <= used, used <= order])
    result = model.solve()
    assert result.status == "infeasible" and "scenario 1" in result.message


def test_a_radius_may_be_a_parameter():
    radius = cp.Parameter(nonneg=True)
    for declare in (bo.Divergence, bo.Wasserstein):
        family = newsvendor(declare(radius)).solve_family(radius, [0.5, 0.0], gap=1e-6)
        expected = [newsvendor(risk).solve(gap=1e-6).value for risk in (declare(0.5), None)]
        assert [each.value for each in family] == approx(expected, rel=1e-6)


def test_a_checkpoint_is_of_one_radius(tmp_path):
    newsvendor(bo.Wasserstein(1, bo.Box(0, 10))).solve(checkpoint=tmp_path / "run")
    newsvendor(bo.Wasserstein(1, bo.Box(0, 10))).solve(checkpoint=tmp_path / "run")
    with pytest.raises(bo.ModelError):
        newsvendor(bo.Wasserstein(2, bo.Box(0, 10))).solve(checkpoint=tmp_path / "run")


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: bo.Expectation() - 0.5 * bo.CVaR(0.5), "negative"),
        (lambda: newsvendor(bo.Expectation() + bo.CVaR(0.5)), "sum to 2"),
        (lambda: bo.Divergence(0.1, "hellinger"), "kind"),
        (lambda: bo.Moments(0, covariance=[[1, 2], [2, 1]]), "semidefinite"),
        (lambda: newsvendor(bo.Ambiguity(bo.Box(0, np.ones(4)))).solve(), "4 weights"),
        (lambda: newsvendor(bo.Ambiguity(bo.Box(0, np.full(5, 0.1)))).solve(), "no distribution"),
        (lambda: newsvendor(bo.Wasserstein(1, bo.Scenarios([2, 5, 9]))).solve(), "Scenario 4 of need"),
    ],
)
def test_refusals(declare, message):
    with pytest.raises(bo.ModelError, match=message):
        declare()
