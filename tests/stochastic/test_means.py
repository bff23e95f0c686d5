"""Mean scenarios bound the recourse, and open the solve of a model with many links."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo
from blockopt._solvers import solve
from tests.stochastic.models import Plant, check

RISKS = [None, bo.CVaR(0.6), bo.WorstCase()]


def bound(model, clusters):
    program = model._compile().program
    return solve(program.with_models([program.terms[-1].means.model(clusters)])).value


@pytest.mark.parametrize("risk", RISKS, ids=repr)
@pytest.mark.parametrize("curved", [False, True])
def test_finer_clusters_bound_better_and_end_at_the_optimum(risk, curved):
    plant = Plant(2, risk=risk, counts=(12,), random="sides", curved=curved)
    bounds = [bound(plant.model(), clusters) for clusters in (1, 2, 4, 8, 12, 50)]
    assert (np.diff(bounds) > -1e-6).all() and bounds[0] < bounds[-1] - 0.01
    assert bounds[-2:] == approx([plant.optimum()] * 2, rel=1e-5)


@pytest.mark.parametrize("clusters", [1, 3])
def test_probabilities_count_as_written_and_impossible_scenarios_not_at_all(clusters):
    model, x, y = bo.Model(), cp.Variable(bounds=[0, 1]), cp.Variable()
    model.block(5 * x)
    need = bo.Uncertain(bo.Scenarios([1, 1.5, 2.5, 4, 100], [0.2495, 0.25, 0.25, 0.25, 0]))
    model.recourse(observes=need).block(y, [y >= need - x])
    assert bound(model, clusters) == approx(0.2495 + 0.25 * 8, rel=1e-9)


def test_uncertain_prices_have_no_mean_scenario():
    assert Plant(2, counts=(12,)).model()._compile().program.terms[-1].means is None


@pytest.mark.parametrize("seed", range(12))
def test_a_wide_model_starts_from_means(seed, thresholds):
    thresholds.wide_aggregates = 0
    first, later = ["binary", "integer"][seed % 2], ["continuous", "binary"][seed // 2 % 2]
    plant = Plant(seed, first, later, RISKS[seed // 4], counts=(13,), random="sides", shortage=seed % 3 > 0)
    model = plant.model()
    assert model.explain().route == "sequential-approximation"
    result = model.solve(gap=1e-5)
    check(result, plant.optimum(), 1e-5)
    assert result.value is None or result.history[0].bound_source.startswith("means")
