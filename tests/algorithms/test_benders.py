"""The root loop of Benders decomposition, against extensive forms in CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo
from blockopt._algorithms.warm_master import WarmMaster
from blockopt._program import Conic, Run
from blockopt._solvers import solve
from tests.stochastic.models import check, minimum

DEPOTS, CUSTOMERS, SCENARIOS = 4, 3, 60
RNG = np.random.default_rng(0)
PRICE, WAY = RNG.uniform(1, 2, DEPOTS), RNG.uniform(1, 9, (DEPOTS, CUSTOMERS))
DEMANDS = RNG.lognormal(2, 0.4, (SCENARIOS, CUSTOMERS))


def depots(level, complete=True, unit=1.0):
    model, stock = bo.Model(), cp.Variable(DEPOTS, nonneg=True)
    model.block(unit * PRICE @ stock)
    demand = bo.Uncertain(bo.Scenarios(DEMANDS, np.full(SCENARIOS, 1 / SCENARIOS)))
    sent, missed = cp.Variable((DEPOTS, CUSTOMERS), nonneg=True), cp.Variable(CUSTOMERS, nonneg=True)
    rules = [cp.sum(sent, axis=1) <= unit * stock, cp.sum(sent, axis=0) + complete * missed >= demand]
    stage = model.recourse(observes=demand, risk=bo.CVaR(level) if level else None)
    stage.block(cp.sum(cp.multiply(WAY, sent)) + 12 * cp.sum(missed), rules)
    return model


def optimum(level, complete=True):
    stock, threshold = cp.Variable(DEPOTS, nonneg=True), cp.Variable()
    *sent, missed = (cp.Variable((SCENARIOS, CUSTOMERS), nonneg=True) for _ in range(DEPOTS + 1))
    costs = sum(each @ way for each, way in zip(sent, WAY)) + 12 * cp.sum(missed, axis=1)
    rules = [cp.sum(each, axis=1) <= stock[k] for k, each in enumerate(sent)]
    risk = threshold + cp.mean(cp.pos(costs - threshold)) / (1 - level)
    return minimum(PRICE @ stock + risk, [*rules, sum(sent) + complete * missed >= DEMANDS])


@pytest.mark.parametrize("level", [0, 0.9])
@pytest.mark.parametrize("complete", [True, False])
def test_a_start_from_a_sample_with_short_lived_cuts(thresholds, level, complete):
    thresholds.sample_scenarios, thresholds.sample_links, thresholds.idle_rounds = 10, 0, 1
    thresholds.batch_entries, thresholds.cut_groups, thresholds.tree_cut_groups = 500, 6, 6
    result = depots(level, complete).solve(route="benders")
    check(result, optimum(level, complete))
    assert result.steps == ("benders",)


def test_most_rounds_solve_only_the_tail_whatever_the_workers(thresholds):
    thresholds.batch_entries = 200
    one, two = (depots(0.9).solve(route="benders", workers=workers) for workers in (1, 2))
    check(one, optimum(0.9))
    assert one.stats.counts["scenario_solves"] < 0.8 * SCENARIOS * one.stats.counts["recourse_rounds"]
    assert (one.value, one.bound, one.stats.counts) == (two.value, two.bound, two.stats.counts)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_units_of_the_links_change_little(unit):
    plain, scaled = (depots(0, unit=each).solve(route="benders") for each in (1.0, unit))
    check(scaled, optimum(0))
    assert scaled.stats.counts["recourse_rounds"] <= 2 * plain.stats.counts["recourse_rounds"]


def test_a_warm_master_follows_its_rows_and_boxes():
    rng, warm = np.random.default_rng(1), WarmMaster()
    matrix, cost = rng.normal(size=(12, 4)), rng.normal(size=4)
    for turn in range(6):
        problem = Conic.make(cost, matrix[rng.random(12) < 0.6], row_upper=1, lower=-5, upper=5)
        warm.load(problem)
        held = np.array([turn % 4])
        assert warm.solve(Run(), (held, np.zeros(1), np.zeros(1))).value == approx(
            solve(problem.holding(held, np.zeros(4))).value
        )
        assert warm.solve(Run()).value == approx(solve(problem).value)
