"""What a result holds, how it prints, and how it prices its solution again."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo
from blockopt._program import Outcome, Run
from blockopt._results.readout import readout


def robust_order(maximize=False):
    """Order at 2, with a shortage at 10 and a surplus at 1; an uncertain weight must fit."""
    order, price = cp.Variable(2, nonneg=True, name="order"), cp.Parameter(value=2.0)
    need = bo.Uncertain(bo.Box([4, 1], [6, 3]), name="need")
    weight = bo.Uncertain(bo.Box([1, 1], [2, 1]), name="weight")
    model = bo.Model(maximize=maximize)
    model.blocks((-1 if maximize else 1) * price * cp.sum(order))
    model.couple(weight @ order <= 12, name="truck")
    model.penalize(cp.sum(cp.maximum(10 * (need - order), order - need)), name="mismatch")
    return model, order, price, need, weight


def test_a_result_keeps_its_own_copy():
    model, order, price, need, _ = robust_order()
    result = model.solve()
    solution = order.value.copy()
    order.value[:] = 0
    result[order][:] = -1
    price.value = 50.0
    model.solve()
    assert result[order] == approx(solution) == result["order"]
    assert result[price * order[0] + need[0]] == approx(2 * solution[0] + 6)
    for stranger in (cp.Variable(2, name="order"), "other", 0):
        with pytest.raises(KeyError):
            result[stranger]


def test_the_value_is_that_of_the_users_expressions_when_an_epigraph_is_slack():
    x, model = cp.Variable(), bo.Model()
    model.block(3 * cp.abs(x - 1) + 1)
    outcome = Outcome("time_limit", np.array([2.0, 5.0]), 16.0, 1.0, 15 / 16)
    result = readout(model._compile(), outcome, Run(), 1.0, relax=False)
    assert (result.value, result.bound, result.gap) == approx((4, 1, 3 / 4))


@pytest.mark.parametrize("sign", [1, -1])
def test_evaluate_prices_the_solution_at_any_realization(sign):
    model, order, price, need, weight = robust_order(maximize=sign < 0)
    result = model.solve()
    price.value = 99.0
    worst = result.evaluate(result.worst_case)
    assert (worst.cost, worst.violation) == approx((result.value, 0), abs=1e-5)
    assert result.worst_case_by_name["truck"][weight] == approx([2, 1])
    outside = result.evaluate({need: [0, 0], weight: [3, 3]})
    total = result[order].sum()
    assert (outside.cost, outside.violation) == approx((sign * 3 * total, 3 * total - 12))
    assert outside[order] == approx(result[order])


def test_simulate_stays_within_the_worst_case():
    model, _, _, need, weight = robust_order()
    result = model.solve()
    costs, violations = result.simulate(30, seed=1)
    assert len(set(costs)) > 1 and costs.max() <= result.value + 1e-6 and violations.max() <= 1e-6
    assert result.simulate(30, seed=1).costs == approx(costs)
    given = result.simulate({need: [[0, 0], [5, 2]], weight: np.ones((2, 2))})
    assert given.costs[1] == approx(result.evaluate({need: [5, 2], weight: [1, 1]}).cost)
    for samples, cause in [
        ({need: [[5, 2]]}, "no value for weight"),
        ({need: [5, 2], weight: 1}, "shape"),
        (0, "count"),
    ]:
        with pytest.raises(bo.ModelError, match=cause):
            result.simulate(samples)


def test_evaluate_counts_the_cost_of_an_oracle():
    menu, model = [(np.array([0.0]), 0.0), (np.array([2.0]), 3.0)], bo.Model()
    made = model.oracle(lambda price: bo.Answer(*min(menu, key=lambda item: item[1] + price @ item[0])), 1)
    need = bo.Uncertain(bo.Box(1, 3))
    model.penalize(10 * cp.pos(need - made[0]))
    result = model.solve()
    assert (result.value, result.evaluate({need: 1}).cost) == approx((13, 3))


def test_names_stay_text_in_a_notebook():
    x, model = cp.Variable(boolean=True), bo.Model()
    model.block(x, name="<b>plant</b>")
    model.couple(x >= 2, name="<i>$need$</i>")
    result = model.solve()
    assert "<i>$need$</i>" in str(result) and "infeasible" in repr(result)
    assert "&lt;i&gt;$need$" in result._repr_html_() and "<i>" not in result._repr_html_()
    for shown in (model, model.explain()):
        assert "&lt;b&gt;plant" in shown._repr_html_() and "<b>" not in shown._repr_html_()


def test_a_family_shows_one_row_a_member():
    model, _, price, *_ = robust_order()
    assert model.solve_family(price, [1, 2, 3])._repr_html_().count("optimal: value") == 3


def test_explain_says_what_was_found():
    model, order, *_ = robust_order()
    model.block(cp.square(cp.Variable(integer=True)), name="crew")
    model.couple(cp.norm(order) <= cp.Variable(name="reach"), name="range")
    text = model.explain()
    assert repr(text) == str(text)
    for phrase in (
        "2 linear",
        "1 mixed-integer quadratic (1 column): crew",
        "range: second-order cone",
        "mismatch: ",
    ):
        assert phrase in text
    assert "which no block owns:\n  reach" in text
    assert order.value is None
