"""A second objective among the robust optima, and the conflict behind an infeasible affine model."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo


def two_markets(cost_of=lambda x: x, sign=1, policy="affine"):
    """Any rule x = a + b * d with a + 4 b = 4 and a >= 0 has the worst case x = 4. The best of them is x = d."""
    demand, x, model = bo.Uncertain(bo.Box(0, 4), name="demand"), cp.Variable(), bo.Model(maximize=sign < 0)
    model.recourse(observes=demand, policy=policy).block(sign * cost_of(x), [x >= demand])
    return model, demand


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("cost_of", "worst"), [(lambda x: x, 4), (lambda x: cp.maximum(x, 3 * x - 4), 8)])
@pytest.mark.parametrize("data", [1.0, [0.5, 1.0, 3.5]])
def test_the_rule_is_the_best_on_the_data_among_the_robust_optima(sign, cost_of, worst, data):
    model, demand = two_markets(cost_of, sign)
    result, sample = model.solve(tiebreak={"demand": data}), np.atleast_1d(data)
    assert result.status == "optimal" and result.value == approx(sign * worst)
    best = [float(cost_of(cp.Constant(each)).value) for each in sample]
    assert sign * result.simulate({demand: sample}).costs == approx(best, abs=1e-5)


@pytest.mark.parametrize("nominal", [[1, 2], [2, 1]])
def test_a_plan_without_later_stages(nominal):
    """Every mix has the worst case 2, and the cheaper entry at the nominal prices takes all."""
    price, x, model = bo.Uncertain(bo.Box([1, 1], [2, 2])), cp.Variable(2, boolean=True), bo.Model()
    model.couple(cp.sum(x) == 1)
    model.penalize(price @ x)
    result = model.solve(tiebreak={price: nominal})
    assert (result.value, nominal @ x.value) == approx((2, 1))


@pytest.mark.parametrize(
    ("policy", "data", "cause"),
    [("exact", {"demand": 1}, "exact policy"), ("affine", {}, "demand included"), ("affine", 1, "a dict")],
)
def test_mistakes(policy, data, cause):
    with pytest.raises(bo.ModelError, match=cause):
        two_markets(policy=policy)[0].solve(tiebreak=data)


def test_infeasibility_names_the_declarations_that_conflict():
    demand, order, model = bo.Uncertain(bo.Box(0, 14)), cp.Variable(), bo.Model()
    model.block(order)
    later = model.recourse(observes=demand, policy="affine")
    later.couple({"service": order >= demand, "budget": order <= 99, "store": order - demand <= 10})
    assert model.solve().message.startswith(
        "No affine policy meets coupling 'service', coupling 'store' at once"
    )
