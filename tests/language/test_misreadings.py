"""Valid spellings that probably mean another model get a warning, and the deliberate ones get none."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo

pytestmark = pytest.mark.filterwarnings("error")


def even(values, name="demand"):
    return bo.Uncertain(bo.Scenarios(values, np.full(len(values), 1 / len(values))), name=name)


def ordering(cost_of, first_rules=lambda order: [], decides=False):
    """Orders meet demands of 1 or 3 in two later periods: 6 if all are placed first, and 4 if each waits."""
    order, stage = cp.Variable(3, nonneg=True, name="order"), bo.Model()
    model, stock = stage, order[0]
    model.block(cost_of(order, 0), first_rules(order))
    for t in (1, 2):
        demand = even([1, 3])
        stage = stage.recourse(observes=demand, decides=order[t] if decides else None)
        stock = stock + order[t] - demand
        stage.block(cost_of(order, t), [stock >= 0])
    return model


COSTS = [
    lambda order, t: order[t],
    lambda order, t: cp.multiply(np.ones(3), order)[t],
    lambda order, t: cp.sum(order[t : t + 1]),
    lambda order, t: (np.eye(3) @ order)[t],
]


@pytest.mark.parametrize("cost_of", [*COSTS, lambda order, t: cp.abs(order)[t]])
@pytest.mark.parametrize("first_rules", [lambda order: [], lambda order: [order <= 9]])
def test_a_vector_that_one_stage_freezes(cost_of, first_rules):
    with pytest.warns(
        UserWarning, match=r"All of order is decided in stage 1.*decides=\[order\[1\]\]"
    ) as caught:
        assert ordering(cost_of, first_rules).solve().value == approx(6)
    assert [each.filename for each in caught] == [__file__]


@pytest.mark.parametrize("cost_of", [*COSTS, lambda order, t: np.eye(3)[t] @ order])
def test_the_way_out_that_the_warning_gives(cost_of):
    assert ordering(cost_of, decides=True).solve().value == approx(4)


def test_a_plan_for_all_periods_that_the_first_stage_pays_for_is_deliberate():
    size, model = cp.Variable(2, nonneg=True), bo.Model()
    model.block(np.array([0, 1]) @ size, [size <= 2])
    stage = model
    for t in range(2):
        stage = stage.recourse(observes=(demand := even([1, 3])))
        stage.block(4 * cp.pos(demand - size[t]))
    assert model.solve().value == approx(6)


def test_one_scalar_for_several_stages():
    bought, stage = cp.Variable(nonneg=True, name="bought"), bo.Model()
    model = stage
    for _ in range(2):
        stage = stage.recourse(observes=(demand := even([1, 3])))
        stage.block(bought, [bought >= demand])
    with pytest.warns(UserWarning, match="stage 3 decides nothing: its bought is decided in stage 2"):
        assert model.solve().value == approx(6)


@pytest.mark.parametrize(
    ("seen", "repeated"),
    [
        (lambda rain, price, t: rain, True),
        (lambda rain, price, t: [rain, price[t]], True),
        (lambda rain, price, t: [rain, price[: t + 1]], False),
    ],
)
def test_observing_again(seen, repeated):
    rain, price, stage = even([1, 3], "rain"), even([[1, 2], [2, 1]], "price"), bo.Model()
    model = stage
    for t in range(2):
        stage = stage.recourse(observes=seen(rain, price, t))
        stage.block(x := cp.Variable(), [x >= rain])
    assert ("Stage 3 observes rain again" in model.explain()) == repeated


def test_a_response_declared_on_the_model_and_not_on_its_stage():
    x, demand, model = cp.Variable(), bo.Uncertain(bo.Box(1, 3), name="demand"), bo.Model()
    model.recourse(observes=demand)
    model.block(x, [x >= demand])
    with pytest.warns(UserWarning, match="Nothing is declared in stage 2, so nothing responds to demand"):
        assert model.solve().value == approx(3)


def test_two_uncertains_over_one_set():
    region, x, model = bo.Scenarios([1, 3]), cp.Variable(), bo.Model()
    later = model.recourse(observes=bo.Uncertain(region, name="seen"))
    later.block(x, [x >= bo.Uncertain(region, name="used")])
    with pytest.warns(UserWarning, match="observes seen, which nothing uses, while .* uses used"):
        assert model.solve().value == approx(3)


@pytest.mark.parametrize("spelling", ["cost", "constraint", "beside a plain list", "too early"])
def test_probabilities_that_give_way_to_the_worst_case(spelling):
    x, y, demand, model = cp.Variable(), cp.Variable(), even([1, 3]), bo.Model()
    if spelling == "constraint":
        model.block(x, [x >= demand])
    elif spelling == "beside a plain list":
        other = bo.Uncertain(bo.Scenarios([0, -1]))
        model.recourse(observes=[demand, other]).block(x, [x >= demand + other])
    else:
        model.block(demand * x, [x >= 1])
    if spelling == "too early":
        model.recourse(observes=demand).block(y, [y >= 0])
    with pytest.warns(UserWarning, match="probabilities of the scenarios of demand are not used"):
        result = model.solve()
    assert result.value == approx(3) and "probabilities" in result.notes[0]


def test_a_worst_case_that_is_asked_for_needs_no_warning():
    x, demand, model = cp.Variable(), even([1, 3]), bo.Model()
    model.recourse(observes=demand, risk=bo.WorstCase()).block(x, [x >= demand])
    assert model.solve().value == approx(3)


def test_costs_with_a_worst_case_each_get_a_note():
    x, y, price, model = cp.Variable(), cp.Variable(), bo.Uncertain(bo.Budget([1, 1], 1, 1)), bo.Model()
    model.block(price[0] * x, [x >= 1])
    model.block(price[1] * y, [y >= 1])
    result = model.solve()
    assert result.value == approx(4) and "its own worst case" in result.notes[0]


def test_a_value_given_to_an_uncertain_between_solves():
    x, demand, model = cp.Variable(), bo.Uncertain(bo.Box(1, 3), name="demand"), bo.Model()
    model.block(x, [x >= demand])
    model.solve()
    demand.value = 2
    with pytest.warns(UserWarning, match="value given to the Uncertain demand is ignored"):
        assert model.solve().value == approx(3)


@pytest.mark.parametrize("observed", [False, True])
def test_a_replaced_set_serves_the_next_solve_and_not_the_last_result(observed):
    x, demand, model = cp.Variable(), bo.Uncertain(bo.Scenarios([1, 3])), bo.Model()
    (model.recourse(observes=demand) if observed else model).block(x, [x >= demand])
    before = model.solve()
    demand.set = bo.Scenarios([5, 6, 7])
    assert (before.value, model.solve().value) == approx((3, 7))
    assert set(before.simulate(20, seed=0)[demand]) == {1, 3}
    for other, cause in ((bo.Box([0, 0], 1), "shape"), (bo.Box(-1, 1), "sign")):
        with pytest.raises(bo.ModelError, match=cause):
            demand.set = other


def test_a_cost_that_reads_a_period_that_is_still_to_come():
    paths, x, y, model = even([[1, 1], [1, 3]]), cp.Variable(), cp.Variable(), bo.Model()
    second = model.recourse(observes=paths[0])
    second.block(paths[1] * x, [x >= 1], name="early")
    second.recourse(observes=paths[1]).block(paths[1] * y, [y >= 1])
    with pytest.warns(UserWarning, match="block 'early' is charged at their worst case"):
        assert model.solve().value == approx(5)
