"""Exact policies over many stages, against dynamic programming on a grid."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo
from tests.multistage.stores import (
    LEVELS,
    MOVES,
    ROUTE,
    by_dynamic_programming,
    chain,
    draws,
    independent,
    mean,
    periods_of,
    store,
    worst,
)


def brackets(result, optimum):
    return result.bound <= optimum + 1e-8 * abs(optimum) and result.value >= optimum - 1e-8 * abs(optimum)


@pytest.mark.parametrize("running_sum", [False, True])
def test_a_tree_that_is_too_large_is_solved_stage_by_stage(running_sum):
    model = store(draws(8), running_sum)
    plan = model.explain()
    assert plan.routes == (ROUTE,) and "too large" in plan and plan.count("a state of 1 number.") == 8
    result = model.solve(gap=1e-3)
    assert (result.status, result.route) == ("optimal", ROUTE)
    assert brackets(result, by_dynamic_programming(8, independent, mean))


def test_the_value_bounds_the_cost_of_the_policy_before_it_has_converged():
    result = store(draws(4)).solve(gap=0.2, route=ROUTE)
    cost = sum(scenario.probability * scenario.cost for scenario in result.scenarios)
    assert result.bound < by_dynamic_programming(4, independent, mean) <= cost + 1e-9
    assert cost <= result.value + 1e-9 and result.gap > 0.01


def test_the_policy_answers_any_path_and_sees_only_its_past():
    demands = draws(8)
    result = store(demands).solve(gap=0.02)
    calm = dict.fromkeys(demands, 3.5)
    usual, surge = result.evaluate(calm), result.evaluate(calm | {demands[-1]: 30.0})
    assert [usual[f"bought{t}"] for t in range(7)] == [surge[f"bought{t}"] for t in range(7)]
    assert surge["stock7"] == approx(0) and usual.cost + 100 < surge.cost < np.inf
    assert result.evaluate(calm | {"opening": 0.0})["stock0"] <= 2.5 + 1e-9


def test_a_graph_with_probabilities_is_a_markov_chain():
    def outcomes(t, j):
        return [(LEVELS[k], MOVES[j, k], k) for k in range(3) if MOVES[j, k]]

    result = store(periods_of(chain(5))[1]).solve(gap=1e-5)
    assert result.value == approx(by_dynamic_programming(5, outcomes, mean, state=1), rel=2e-5)


def test_nodes_with_one_value_cannot_be_told_apart():
    levels = np.array([2.0, 2.0, 9.0])
    paths = np.array(list(product(range(3), repeat=4)))
    chances = MOVES[np.column_stack([np.ones(len(paths), int), paths[:, :-1]]), paths].prod(axis=1)
    listed = bo.Scenarios(levels[paths[chances > 0]], chances[chances > 0])
    expected = store(periods_of(listed)[1]).solve().value
    assert store(periods_of(chain(4, levels))[1]).solve().value == approx(expected, rel=2e-6)


def test_an_adversary_walks_the_graph_within_its_budget():
    def outcomes(t, state):
        j, used = state
        reached = [k for k in range(3) if (t == 0 or abs(k - j) <= 1) and used + abs(k - 1) <= 2]
        return [(LEVELS[k], 0, (k, used + abs(k - 1))) for k in reached]

    expected = by_dynamic_programming(5, outcomes, worst, state=(1, 0), steps=30)
    path, demands = periods_of(bo.StateSpace.levels(np.tile(LEVELS, (5, 1)), [1, 0, 1], max_jump=1, budget=2))
    result = store(demands).solve(gap=1e-5)
    assert result.bound <= expected * (1 + 1e-8) and result.value == approx(expected, rel=1e-3)
    assert result.evaluate({path: result.worst_case[path]}).cost == approx(result.value, rel=1e-4)


def test_a_box_revealed_one_period_at_a_time():
    expected = by_dynamic_programming(6, lambda t, state: [(1.0, 0, None), (7.0, 0, None)], worst, steps=30)
    result = store(periods_of(bo.Box(np.ones(6), np.full(6, 7.0)))[1]).solve(gap=1e-5)
    assert result.value == approx(expected, rel=1e-3)
    assert result.simulate(50, seed=0).costs.max() <= result.value + 1e-7


def test_integer_stages_keep_both_sides_honest():
    expected = by_dynamic_programming(3, independent, mean, setup=5)
    result = store(draws(3), setup=5).solve(gap=0.15, route=ROUTE)
    assert result.status == "optimal" and brackets(result, expected)


def test_a_run_without_a_value_still_has_its_policy():
    result = store(draws(8), setup=5).solve(callback=lambda progress: True)
    assert (result.status, result.value) == ("interrupted", None) and "simulate" in result.notes[-1]
    assert result.bound < result.simulate(4, seed=0).costs.mean() < np.inf and result["opening"] >= 0


@pytest.mark.parametrize(
    ("space", "cause"),
    [
        (
            bo.Ellipsoid(np.full(3, 4.0), np.eye(3)),
            "path is an ellipsoid that is revealed over several stages",
        ),
        (bo.Box(np.ones(3), np.full(3, 7.0)), "path is followed by integer variables"),
    ],
)
def test_what_cannot_be_solved_stage_by_stage_is_refused(space, cause):
    with pytest.raises(bo.ModelError, match=cause):
        store(periods_of(space)[1], setup=5).solve()


def test_a_price_in_a_box_is_refused_since_its_worst_case_is_no_vertex():
    stage = model = bo.Model()
    model.block(cp.Variable(nonneg=True))
    for price in periods_of(bo.Box(-np.ones(3), np.ones(3)))[1]:
        stage = stage.recourse(observes=price)
        stage.block(price * cp.Variable(bounds=[-1, 1]))
    with pytest.raises(bo.ModelError, match="path multiplies a variable of stage 4"):
        model.solve()


def test_options_that_need_a_tree_are_refused():
    model = store(draws(8), setup=5)
    for options in ({"route": "monolith"}, {"relax": True}):
        with pytest.raises(bo.ModelError, match="does not apply"):
            model.solve(**options)
