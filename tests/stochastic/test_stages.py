"""What stages observe, what results tell of them, and what is refused."""

import inspect
import pickle
import sys

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo
from tests.stochastic.models import Plant, check, minimum


def newsvendor(demands, probabilities, **options):
    model, order, sold = bo.Model(maximize=True), cp.Variable(nonneg=True), cp.Variable(name="sold")
    model.block(-order)
    demand = bo.Uncertain(bo.Scenarios(demands, probabilities), name="demand")
    model.recourse(observes=demand, **options).block(3 * sold, [sold <= order, sold <= demand])
    return model, order, sold, demand


def test_each_scenario_has_its_decisions_and_cost():
    model, order, sold, demand = newsvendor([10, 30, 20, 10], [0.2, 0.25, 0.35, 0.2])
    result = model.solve()
    assert result[order] == approx(20)
    assert result[sold] == approx([10, 20, 20, 10])
    assert [each.cost for each in result.scenarios] == approx([10, 40, 40, 10])
    assert sum(each.probability * each.cost for each in result.scenarios) == approx(result.value)
    last = result.scenarios[-1]
    assert (last[demand], last["sold"], last[order]) == approx((10, 10, 20))
    assert len(result.scenarios[1:]) == 3
    with pytest.raises(KeyError, match="no value"):
        last[cp.Variable()]


def test_the_best_recourse_under_a_new_realization():
    model, _, sold, demand = newsvendor([10, 30, 20], [0.4, 0.25, 0.35])
    outcome = model.solve().evaluate({demand: 17})
    assert (outcome[sold], outcome.cost) == approx((17, 31))


def test_a_realization_without_recourse_costs_infinitely_much():
    plant = Plant(1, shortage=False)
    outcome = plant.model().solve().evaluate({plant.data[0]: np.array([[9.0] * 3, [1] * 3, [1] * 3])})
    assert outcome.cost == np.inf


def test_the_worst_case_is_reported():
    model, x, y = bo.Model(), cp.Variable(bounds=[0, 5]), cp.Variable(nonneg=True)
    model.block(x)
    demand = bo.Uncertain(bo.Scenarios([20, 30, 10]))
    model.recourse(observes=demand).block(2 * y, [x + y >= demand])
    result = model.solve()
    assert (result.value, result.worst_case[demand]) == approx((55, 30))
    assert result[y] == approx([15, 25, 5])
    assert result.scenarios[0].probability is None


def test_probabilities_are_used_as_written():
    assert newsvendor([10, 20], [0.4995, 0.5])[0].solve().value == approx(-20 + 3 * (4.995 + 10), rel=1e-8)


def test_an_impossible_scenario_costs_nothing_but_must_be_feasible():
    model, x, y = bo.Model(), cp.Variable(), cp.Variable()
    model.block(x)
    need = bo.Uncertain(bo.Scenarios([1, 5], [1, 0]))
    model.recourse(observes=need).block(y, [y >= need, y <= x])
    assert model.solve().value == approx(6)


def test_parameters_of_later_stages_may_change():
    model, order, sold, price = (
        bo.Model(maximize=True),
        cp.Variable(nonneg=True),
        cp.Variable(),
        cp.Parameter(),
    )
    model.block(-order)
    demand = bo.Uncertain(bo.Scenarios([10, 20], [0.5, 0.5]))
    model.recourse(observes=demand).block(price * sold, [sold <= order, sold <= demand])
    price.value = 3
    first = model.solve()
    price.value = 1.5
    assert (first.value, model.solve().value) == approx((25, 5))
    assert first.evaluate({demand: 20}).cost == approx(40)


def test_a_list_of_independent_uncertains():
    model, order, sold = bo.Model(maximize=True), cp.Variable(nonneg=True), cp.Variable()
    model.block(-order)
    demand, price = (
        bo.Uncertain(bo.Scenarios([10, 20], [0.3, 0.7])),
        bo.Uncertain(bo.Scenarios([1, 2, 6], [1 / 3] * 3)),
    )
    model.recourse(observes=[demand, price]).block(price * sold, [sold <= order, sold <= demand])
    result = model.solve()
    assert result.value == approx(-20 + 3 * 17)
    assert [(each[demand], each[price]) for each in result.scenarios[2:4]] == [(10, 6), (20, 1)]


PATHS, CHANCES = np.array([[1.0, 1], [1, 4], [3, 2], [3, 3], [1, 1]]), np.array([0.1, 0.1, 0.2, 0.4, 0.2])


def revealed_by_slices(risk=None):
    """Buy at 1, 2 and 5 for the sum of two demands, of which the second purchase knows the first."""
    model, buys = bo.Model(), [cp.Variable(nonneg=True) for _ in range(3)]
    demand = bo.Uncertain(bo.Scenarios(PATHS, CHANCES), name="demand")
    model.block(buys[0], [buys[0] <= 1])
    second = model.recourse(observes=demand[0], risk=risk)
    second.block(2 * buys[1], [buys[0] + buys[1] >= demand[0]])
    second.recourse(observes=demand[1], risk=risk).block(5 * buys[2], [sum(buys) >= cp.sum(demand)])
    return model, buys, demand


def test_slices_of_one_set_make_a_tree():
    model, buys, demand = revealed_by_slices()
    result = model.solve()
    assert result.value == approx(1 + 0.4 * 2 * 1 + 0.1 * 5 * 3 + 0.6 * 2 * 5)
    assert result[buys[1]] == approx([1, 1, 5, 5, 1])
    later = result.evaluate({demand: np.array([1, 6])})  # the second stage cannot see the 6 coming
    assert (later[buys[1]], later[buys[2]], later.cost) == approx((1, 5, 28))


def test_nodes_that_are_not_the_worst_still_do_their_best():
    model, buys, _ = revealed_by_slices(bo.WorstCase())
    result = model.solve()
    assert result.value == approx(1 + 2 * 5)
    assert result[buys[1]] == approx([4, 4, 5, 5, 4])
    assert result[buys[2]] == approx(np.zeros(5), abs=1e-7)


def test_an_unobserved_entry_ranges_over_the_scenarios_still_possible():
    model, x, y = bo.Model(), cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    demand = bo.Uncertain(bo.Scenarios(PATHS, CHANCES))
    model.block(3 * x)
    stage = model.recourse(observes=demand[:1])
    stage.block(y, [x + y >= cp.sum(demand)])
    stage.penalize(cp.square(demand[1]))
    result = model.solve()
    assert result.value == approx(0.4 * (5 + 16) + 0.6 * (6 + 9))
    assert result.evaluate({demand: np.array([3, 2])}).cost == approx(6 + 4)


@pytest.mark.parametrize("mixed", [False, True])
def test_a_set_that_no_stage_observes_is_taken_at_its_worst(mixed):
    model, x, y = bo.Model(), cp.Variable(nonneg=True), cp.Variable(2, nonneg=True)
    demand, error = (
        bo.Uncertain(bo.Scenarios([2, 6], [0.5, 0.5])),
        bo.Uncertain(bo.Ellipsoid(np.zeros(2), 0.2)),
    )
    model.block(1.2 * x)
    stage = model.recourse(observes=demand)
    if mixed:
        stage.block(cp.sum(y), [x + (1 + error) @ y >= demand])
    else:
        stage.block(cp.sum(y), [x + cp.sum(y) >= demand])
        stage.penalize(error @ y)
    x, ys = cp.Variable(nonneg=True), [cp.Variable(2, nonneg=True) for _ in range(2)]
    rules = [x + cp.sum(y) - 0.2 * mixed * cp.norm(y) >= need for y, need in zip(ys, (2, 6))]
    cost = 1.2 * x + sum(cp.sum(y) + 0.2 * (not mixed) * cp.norm(y) for y in ys) / 2
    check(model.solve(), minimum(cost, rules))


def test_a_stage_without_variables_and_one_without_links():
    model, x, y = bo.Model(), cp.Variable(), cp.Variable()
    model.block(cp.square(x))
    target, floor = (bo.Uncertain(bo.Scenarios([1, 3], [0.5, 0.5])) for _ in range(2))
    second = model.recourse(observes=target)
    second.penalize(cp.square(x - target))
    second.recourse(observes=floor).block(y, [y >= cp.exp(floor)])
    assert model.solve().value == approx(3 + (np.e + np.e**3) / 2, rel=1e-5)


def test_a_total_of_many_variables_is_one_link():
    rng = np.random.default_rng(0)
    prices, loads = rng.uniform(1, 3, (120, 2)), rng.uniform(30, 90, (6, 2))
    model, outputs = bo.Model(), [cp.Variable(2, bounds=[0, 1]) for _ in prices]
    for price, output in zip(prices, outputs):
        model.block(price @ output)
    load, bought = bo.Uncertain(bo.Scenarios(loads, np.full(6, 1 / 6))), cp.Variable(2, nonneg=True)
    model.recourse(observes=load).block(5 * cp.sum(bought), [bought + sum(outputs) - 1 >= load])
    assert "on 2 links" in model.explain()
    x = cp.Variable((120, 2), bounds=[0, 1])
    shortfalls = sum(cp.sum(cp.pos(each + 1 - cp.sum(x, axis=0))) for each in loads)
    check(model.solve(), minimum(cp.sum(cp.multiply(prices, x)) + 5 * shortfalls / 6, []))


def must_match(values, integer=False, most=10):
    model, x, y = bo.Model(), cp.Variable(bounds=[0, most]), cp.Variable(integer=integer, bounds=[0, 1])
    model.block(x)
    need = bo.Uncertain(bo.Scenarios(values, np.full(len(values), 1 / len(values))), name="need")
    model.recourse(observes=need, cuts="multi").block(y, [x + y == need])
    return model.solve()


def test_infeasibility_names_a_scenario():
    result = must_match([3, 3.5, 20, 3.2])
    assert result.status == "infeasible"
    assert result.message.endswith("in scenario 2 of need.")


@pytest.mark.parametrize(("values", "integer"), [([3, 5, 3], False), ([3, 3.5, 3], True)])
def test_infeasibility_names_the_scenarios_that_conflict(values, integer):
    result = must_match(values, integer)
    assert result.status == "infeasible"
    assert "at once" in result.message and "scenario 0" in result.message and "scenario 1" in result.message


def test_infeasibility_names_a_whole_path():
    model, x = bo.Model(), cp.Variable(bounds=[0, 6])
    model.block(x)
    first, second = (
        bo.Uncertain(bo.Scenarios(values), name=name) for name, values in (("a", [1, 3]), ("b", [4, 2]))
    )
    model.recourse(observes=first).recourse(observes=second).couple(x >= first + second)
    assert "scenario 1 of a with scenario 0 of b" in model.solve().message


@pytest.mark.parametrize(("risk", "value"), [(None, None), (bo.WorstCase(), 1.0)])
def test_recourse_that_is_unbounded_in_one_scenario(risk, value):
    model, x, y = bo.Model(), cp.Variable(bounds=[0, 1]), cp.Variable()
    model.block(2 * x)
    price = bo.Uncertain(bo.Scenarios([1, -1], [0.5, 0.5]))
    model.recourse(observes=price, risk=risk).block(price * y, [x + y >= 1])
    result = model.solve()
    assert (result.status, result.value) == (("optimal", approx(value)) if value else ("unbounded", None))


def test_a_tree_too_large_is_refused_with_its_size():
    model = bo.Model()
    model.block(cp.Variable(nonneg=True))
    model.recourse(observes=[bo.Uncertain(bo.Scenarios(np.arange(10.0))) for _ in range(12)])
    with pytest.raises(bo.ModelError, match=r"1,000,000,000,000 scenarios.*sample"):
        model.solve()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (lambda d: {"observes": cp.square(d)}, "cannot observe"),
        (lambda d: {"observes": cp.Parameter()}, "cannot observe"),
        (lambda d: {"observes": []}, "must observe something"),
        (lambda d: {"observes": d, "risk": "cvar"}, "risk must be"),
        (lambda d: {"observes": d, "risk": bo.CVaR(1)}, "level of CVaR"),
        (lambda d: {"observes": bo.Uncertain(bo.Box(0, 1)), "risk": bo.Expectation()}, "needs probabilities"),
        (lambda d: {"observes": d, "policy": "linear"}, "policy must be"),
        (lambda d: {"observes": d, "cuts": 3}, "cuts must be"),
        (lambda d: {"observes": d, "cuts": "multi", "policy": "affine"}, "does not apply"),
    ],
)
def test_mistakes_in_a_call_to_recourse(options, words):
    with pytest.raises(bo.ModelError, match=words):
        bo.Model().recourse(**options(bo.Uncertain(bo.Scenarios([1.0, 2.0]))))


def test_a_stage_cannot_use_a_later_variable():
    model, y = bo.Model(), cp.Variable(nonneg=True)
    model.recourse(observes=bo.Uncertain(bo.Scenarios([1.0, 2.0]))).block(y)
    with pytest.raises(bo.ModelError, match="stage 2"):
        model.couple(y >= 1)


def test_later_stages_are_plain_arrays_and_cuts_can_be_restored():
    plant = Plant(2, "binary", "binary")
    solved, fresh = plant.model(cuts="multi"), plant.model(cuts="multi")
    solved.solve()
    learnt, blank = (model._compile().program.terms[-1] for model in (solved, fresh))
    assert b"cvxpy" not in pickle.dumps(learnt.later_stages)
    blank.restore(learnt.cuts())
    assert blank.model().digest() == learnt.model().digest()


def test_more_stages_than_python_has_frames():
    """Buying just in time is best, so the cost is twice the mean demand, less what the first stage saves."""
    stage = model = bo.Model()
    stock = cp.Variable(bounds=[0, 1])
    model.block(stock)
    demand = bo.Uncertain(bo.Scenarios([np.ones(60), np.full(60, 2.0)], [0.5, 0.5]))
    for period in range(60):
        stage = stage.recourse(observes=demand[period], risk=bo.WorstCase() if period else None)
        bought, left = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
        stage.block(2 * bought + left, [left == stock + bought - demand[period]])
        stock = left
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(len(inspect.stack(0)) + 55)
    try:
        result = model.solve()
    finally:
        sys.setrecursionlimit(limit)
    assert result.value == approx(2 * 90 - 1)
