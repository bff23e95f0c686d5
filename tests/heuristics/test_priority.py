"""The heuristics of van Ackooij and Malick (2016), each on its own."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo

PERIODS = 4


def fleet(seed):
    """A model whose demand must be met exactly, its units, and the same as one CVXPY problem."""
    rng, model, units, rules, cost = np.random.default_rng(seed), bo.Model(), [], [], 0
    for low, high, price, fixed in rng.uniform([1, 5, 1, 2], [3, 9, 3, 9], (8, 4)):
        on, output = cp.Variable(PERIODS, boolean=True), cp.Variable(PERIODS)
        own = [output >= low * on, output <= high * on, on[1:-1] <= on[:-2] + on[2:]]
        model.block(price * cp.sum(output) + fixed * cp.sum(on), own)
        units, rules, cost = [*units, output], rules + own, cost + price * cp.sum(output) + fixed * cp.sum(on)
    rules.append(sum(units) == rng.uniform(15, 40, PERIODS))
    model.couple(rules[-1])
    return model, cp.Problem(cp.Minimize(cost), rules)


def found_by(result, name):
    return min((each.value for each in result.history if each.value_source == name), default=np.inf)


@pytest.mark.parametrize("name", ["priority_list", "timed_priority_list", "slack_recombination"])
@pytest.mark.parametrize("seed", range(2))
def test_repairs_reach_a_good_feasible_schedule(name, seed):
    model, problem = fleet(seed)
    result = model.solve(gap=0.15, recovery=name)
    assert max(np.max(rule.violation()) for rule in problem.constraints) < 1e-6
    assert result.value == approx(problem.objective.value) == approx(found_by(result, name))
    optimum = problem.solve(solver="HIGHS", mip_rel_gap=1e-9)
    assert optimum - 1e-6 <= result.value <= 1.18 * optimum


def test_the_pseudo_schedule_is_optimal_where_it_is_whole():
    model, ons = bo.Model(), [cp.Variable(boolean=True) for _ in range(3)]
    outputs = [cp.Variable(nonneg=True) for _ in ons]
    for price, on, output in zip((1, 2, 5), ons, outputs):
        model.block(price * output + on, [output <= 4 * on])
    model.couple(sum(outputs) >= 8)
    result = model.solve(recovery="pseudo_schedule")
    assert found_by(result, "pseudo_schedule") == approx(4 + 8 + 2)


def test_the_best_of_all_draws_on_the_four():
    model, problem = fleet(2)
    result = model.solve(gap=0.15, recovery="best_of_all")
    names = {"pseudo_schedule", "priority_list", "timed_priority_list", "slack_recombination"}
    assert result.history[-1].value_source in names
    assert result.value <= 1.18 * problem.solve(solver="HIGHS")


def test_an_oracle_block_is_repaired_from_its_own_answers():
    def unit(size, cost):
        return lambda price: bo.Answer([size], cost) if cost + size * price[0] < 0 else bo.Answer([0.0], 0.0)

    model = bo.Model()
    model.couple(sum(model.oracle(unit(4.0, cost), 1) for cost in (4.0, 6.0, 20.0)) >= 5)
    assert found_by(model.solve(gap=0.6, recovery="priority_list"), "priority_list") == approx(10)
