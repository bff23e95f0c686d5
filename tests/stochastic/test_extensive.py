"""Seeded models against extensive forms that are written in CVXPY alone."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo
from tests.stochastic.models import Plant, check

RISKS = [None, bo.CVaR(0.6), bo.WorstCase()]
KINDS = ["continuous", "binary", "integer"]


@pytest.mark.parametrize("risk", RISKS, ids=repr)
@pytest.mark.parametrize("cuts", ["single", "multi"])
@pytest.mark.parametrize("curved", [False, True])
def test_convex_recourse_without_complete_recourse(risk, cuts, curved):
    plant = Plant(1, risk=risk, shortage=False, curved=curved)
    check(plant.model(cuts=cuts).solve(), plant.optimum())


@pytest.mark.parametrize("seed", range(27))
def test_integer_stages(seed):
    rng = np.random.default_rng(seed)
    choices = {"shortage": rng.random() < 0.5, "random": rng.choice(["sides", "matrices"])}
    plant = Plant(seed, KINDS[seed % 3], KINDS[seed // 3 % 3], RISKS[seed // 9], **choices)
    result = plant.model(cuts=[None, "single", "multi"][rng.integers(3)]).solve(gap=1e-6)
    check(result, plant.optimum())


@pytest.mark.parametrize("seed", range(6))
def test_nested_risk_in_four_stages(seed):
    plant = Plant(seed, KINDS[seed % 3], KINDS[seed % 2], RISKS[seed // 2], counts=(2, 2, 2))
    check(plant.model(cuts="multi" if seed % 2 else None).solve(gap=1e-6), plant.optimum())


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("kind", ["continuous", "binary"])
def test_units_of_cost_change_nothing(scale, kind):
    result = Plant(3, kind, kind, scale=scale).model(cuts="multi").solve(gap=1e-6)
    check(result, scale * Plant(3, kind, kind).optimum())


@pytest.mark.parametrize("risk", RISKS, ids=repr)
def test_a_maximising_model_fears_low_outcomes(risk):
    plant = Plant(4, "binary", "binary", risk)
    result = plant.model(maximize=True).solve(gap=1e-6)
    assert result.value == approx(-plant.optimum(), rel=1e-6)
    assert result.bound >= result.value


def test_value_is_the_true_cost_at_a_loose_gap():
    plant = Plant(5, "binary", "integer")
    result = plant.model(cuts="single").solve(gap=0.2)
    check(result, plant.optimum(), gap=0.25)
    assert result.value >= plant.optimum(held=result[plant.bought]) - 1e-6
    assert sum(result.recourse_gaps.values()) == approx(result.value - result.bound)


def test_without_regularization():
    plant = Plant(6, counts=(20,))
    check(plant.model(cuts="single").solve(regularize=False), plant.optimum())


@pytest.mark.parametrize("batched", [0, 10**6])
def test_scenarios_share_cuts_and_solvers_when_there_are_many(thresholds, batched):
    thresholds.cut_groups = thresholds.tree_cut_groups = 5
    thresholds.warm_entries, thresholds.kept_entries, thresholds.batched_entries = 0, 0, batched
    for random in ("sides", "matrices"):
        plant = Plant(7, counts=(12,), random=random, shortage=False)
        model = plant.model()
        assert "in 5 groups" in model.explain()
        check(model.solve(route="benders"), plant.optimum())


@pytest.mark.parametrize("risk", RISKS[:2], ids=repr)
def test_dual_decomposition_bounds_general_links(risk):
    plant = Plant(8, "continuous", "integer", risk)
    result = plant.model().solve(gap=1e-4, route="dual-decomposition")
    check(result, plant.optimum(), gap=1e-4)
    assert result.history[0].bound_source == "wait and see"


def test_the_gap_stands_when_no_exact_method_fits(thresholds):
    thresholds.extensive_entries = 0
    model, x = bo.Model(), cp.Variable(bounds=[0, 1])
    model.block(0 * x)
    spots = bo.Uncertain(bo.Scenarios([[0.1, 0.9], [0.5, 0.5]], [0.5, 0.5]))  # no x is near a spot of both
    side, missed = cp.Variable(boolean=True), cp.Variable(boolean=True)
    near = cp.abs(x - spots[0] * side - spots[1] * (1 - side)) <= 0.1 + missed
    model.recourse(observes=spots).block(1 + missed, [near])
    result = model.solve()
    assert (result.status, result.bound) == ("stalled", approx(1))
    assert result.value == approx(1 + result[missed].mean())
    assert result.value >= 1.5
    assert result.gap == approx(1 - result.bound / result.value)


def test_threads_do_not_change_the_answer():
    plant = Plant(10, "binary", "binary", counts=(12,))
    one, two = (plant.model(cuts="multi").solve(workers=workers) for workers in (1, 2))
    assert (one.value, one.bound, one.stats.counts) == (two.value, two.bound, two.stats.counts)


@pytest.mark.parametrize(
    ("later", "shortage"), [("continuous", True), ("continuous", False), ("binary", True)]
)
def test_small_scenarios_share_linear_programs(later, shortage, thresholds):
    thresholds.batch_entries = 300
    plant = Plant(1, "binary" if later == "binary" else "continuous", later, counts=(20,), shortage=shortage)
    check(plant.model(cuts="multi").solve(gap=1e-6), plant.optimum())


def test_the_first_incumbent_of_an_extensive_form_is_a_whole_policy():
    plant = Plant(11, "integer", "integer", counts=(4, 4))
    result = plant.model().solve(gap=0, callback=lambda progress: progress.value is not None)
    assert result.status == "interrupted" and result.history[-1].value_source == "branch-and-cut"
    assert result.value == approx(sum(each.probability * each.cost for each in result.scenarios))
    assert result.value >= plant.optimum(held=result[plant.bought]) - 1e-6
