"""Pricing a plan under other data, against a CVXPY solve for each realization."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo
from blockopt._compiler.batch import evaluate_many
from blockopt._compiler.tree import evaluate

RESPONSES = {
    "linear": lambda x, y, d: (3 * cp.sum(y) + d[0], [x + y >= d, y <= 2]),
    "data in costs and rows": lambda x, y, d: (d @ y + d[1] * x[0], [x + cp.multiply(d, y) >= d, y <= 0.6]),
    "conic": lambda x, y, d: (cp.sum_squares(y) + cp.norm(y - d) + 1 / d[0], [x + y >= d, cp.norm(y) <= 2.5]),
    "integer": lambda x, y, d: (3 * cp.sum(y), [x + y >= d, y <= 2, y == cp.Variable(2, integer=True)]),
}


def least(respond, plan, data):
    cost, rules = respond(plan, cp.Variable(2, nonneg=True), data)
    problem = cp.Problem(cp.Minimize(cost), rules)
    return plan.sum() + problem.solve(cp.HIGHS if problem.is_mixed_integer() else cp.CLARABEL)


@pytest.mark.parametrize(
    ("name", "region"),
    [(name, bo.Scenarios([[1, 2], [2, 1]], [0.5, 0.5])) for name in RESPONSES]
    + [("linear", bo.Box([1, 1], 2))],
)
@pytest.mark.parametrize("plan", [None, np.array([0.5, 1.5])])
def test_each_realization_gets_its_best_response(name, region, plan):
    x, y, data, model = (
        cp.Variable(2, nonneg=True),
        cp.Variable(2, nonneg=True),
        bo.Uncertain(region),
        bo.Model(),
    )
    model.blocks(cp.sum(x))
    model.recourse(observes=data).block(*RESPONSES[name](x, y, data))
    samples = np.r_[np.random.default_rng(0).uniform(0.5, 3.2, (5, 2)), [[9, 9]]]
    found = model.solve().simulate({data: samples}, plan=None if plan is None else {x: plan})
    expected = [least(RESPONSES[name], x.value if plan is None else plan, each) for each in samples]
    assert found.costs == approx(expected, rel=1e-5) and np.isinf(expected[-1])
    assert (np.isnan(found[y]).all(axis=1) == np.isinf(expected)).all()


def test_draws_from_a_tree_follow_the_solved_policy():
    stage = model = bo.Model()
    stock, demands = 0, []
    for price in (1, 3, 2):
        demands.append(demand := bo.Uncertain(bo.Scenarios([1, 2, 4], [0.5, 0.25, 0.25])))
        stage, bought = stage.recourse(observes=demand), cp.Variable(nonneg=True)
        stock = stock + bought - demand
        stage.block(price * bought, [stock >= 0, stock <= 3])
    result = model.solve()
    assert result.simulate({d: result[d] for d in demands}).costs == approx(
        [s.cost for s in result.scenarios]
    )


def test_another_plan_gets_affine_rules_of_its_own():
    size, rush, demand, model = (
        cp.Variable(nonneg=True),
        cp.Variable(),
        bo.Uncertain(bo.Box(2, 4)),
        bo.Model(),
    )
    model.block(size)
    model.recourse(observes=demand, policy="affine").block(
        3 * rush, [rush >= 0, rush <= 3, size + rush >= demand]
    )
    result = model.solve()
    assert result.evaluate({size: 1, demand: 4}).cost == approx(10)
    assert result.evaluate({size: 0, demand: 4}).cost == np.inf


def test_a_plan_is_priced_and_checked_in_the_users_terms():
    x, on, model = cp.Variable(2, nonneg=True, name="x"), cp.Variable(boolean=True), bo.Model()
    model.block(cp.sum_squares(x) + 5 * on, [x <= 4 * on])
    model.couple(cp.sum(x) >= 2)
    result = model.solve(gap=1e-7)
    for plan, cost, violation in [
        ({"x": [3, 1]}, 15, 0),
        ({x[0]: 6}, 42, 2),
        ({on: 0.5}, 4.5, 0.5),
        ({x: 0}, 5, 2),
    ]:
        outcome = result.evaluate(plan)
        assert (outcome.cost, outcome.violation) == approx((cost, violation), abs=0.01)
    with pytest.warns(UserWarning, match="typo is ignored") as caught:
        assert result.evaluate({"typo": 1}).cost == approx(result.value)
    assert caught[0].filename == __file__
    with pytest.raises(bo.ModelError, match=r"shape \(2,\)"):
        result.evaluate({x: [1, 2, 3]})


@pytest.mark.parametrize(
    "make",
    [
        lambda a, v, s: cp.sum(cp.maximum(a - v, s), axis=0) / s,
        lambda a, v, s: cp.max(a.T[::-1, [1, 0]], axis=-1, keepdims=True) ** 2,
        lambda a, v, s: np.arange(6).reshape(2, 3) @ v + v @ np.ones((3, 2)) + np.ones(3) @ v,
        lambda a, v, s: cp.norm(a @ v) + cp.min(cp.abs(cp.vec(a, order="F")) * s) + cp.log(s),
        lambda a, v, s: cp.Constant(np.ones(2)),
    ],
)
@pytest.mark.parametrize("varying", [0, 1, 2, slice(None)])
def test_many_evaluations_at_once_equal_one_at_a_time(make, varying):
    rng, leaves = np.random.default_rng(0), [cp.Parameter((2, 3)), cp.Parameter(3), cp.Parameter()]
    fixed = {leaf: rng.uniform(1, 2, leaf.shape) for leaf in leaves}
    chosen = leaves if isinstance(varying, slice) else [leaves[varying]]
    stacks, expression = {leaf: rng.uniform(1, 2, (3, *leaf.shape)) for leaf in chosen}, make(*leaves)
    expected = [evaluate(expression, fixed | {leaf: s[k] for leaf, s in stacks.items()}) for k in range(3)]
    assert evaluate_many(expression, fixed, stacks, 3) == approx(np.array(expected))
