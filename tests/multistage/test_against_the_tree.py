"""Small models of every kind of state, against their extensive forms."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo
from tests.multistage.stores import ROUTE


def declared(body, start, values=(1.0, 2.5, 4.0), maximize=False, periods=3, **recourse):
    """`body(t, draw, state)` gives a stage's cost, rules and state. `start` does so for the first stage."""
    stage = model = bo.Model(maximize)
    cost, rules, state = start()
    model.block(cost, rules)
    for t in range(periods):
        draw = bo.Uncertain(bo.Scenarios(np.roll(values, t), [0.5, 0.3, 0.2]))
        stage = stage.recourse(observes=draw, **recourse)
        cost, rules, state = body(t, draw, state)
        stage.block(cost, rules)
    return model


def stocked(price=1.0, **attributes):
    return lambda: (price * (x := cp.Variable(nonneg=True, **attributes)), [], x)


def no_rush(t, demand, stock, unit=1.0, money=1.0):
    """The last periods are feasible only with stock from the first."""
    made, left = cp.Variable(bounds=[0, 2 * unit]), cp.Variable(nonneg=True)
    return money * (0.5 * made + 0.1 * left), [left == stock + made - unit * demand], left


def backlog(t, demand, stock):
    """Neither the state nor the cost to go has a bound, and early cuts promise profit without limit."""
    traded = cp.Variable()
    left = stock + traded - demand
    return (1 + 0.2 * t) * traded + cp.abs(traded) + 3 * cp.abs(left), [], left


def cash(t, price, state):
    """A running sum of products of data and decisions."""
    stock, money = state if t else (state, 3.0)
    bought = cp.Variable(bounds=[-2, 2])
    stock, money = stock + bought, money - price * bought
    return price * bought, [stock >= 0, money >= 0], (stock, money)


def lagged(t, draw, state):
    """A price from the period before, a nonlinear function of two draws, and a delivery two periods late."""
    stock, before, ordered = state if t else (state, 1.0, [1.0, 1.0])
    order, rushed, left = (cp.Variable(nonneg=True) for _ in range(3))
    rules = [left == stock + ordered[0] + rushed - cp.maximum(draw, before)]
    return 0.2 * order + before * rushed + 0.1 * left, rules, (left, draw, [ordered[1], order])


def smooth(t, demand, stock):
    made = cp.Variable()
    return cp.square(made) + cp.huber(stock + made - demand) + 0.1 * cp.square(stock), [], made


def growth(t, rate, wealth):
    spent, kept = cp.Variable(bounds=[0, 2]), cp.Variable(nonneg=True)
    return spent + 0.3 * kept * (t == 2), [spent + kept == 0.4 * rate * wealth], kept


def simplex(t, demand, shares):
    """Two entries of a state whose box has infeasible corners."""
    new = cp.Variable(2, nonneg=True)
    old = shares if t else cp.hstack([shares, 0])
    rules = [cp.sum(new) <= 3, cp.sum(old) <= 2.5, new - old <= 1, old - new <= 1]
    return cp.pos(demand - new[0]) + 2 * cp.pos(3 - demand - new[1]), rules, new


def switching(t, demand, was_on):
    on, made = cp.Variable(boolean=True), cp.Variable(nonneg=True)
    return (
        1.5 * on + 2 * cp.pos(on - was_on) + 2 * cp.pos(demand - made),
        [made <= 3 * on, made >= 2 * on],
        on,
    )


class Gloomy:
    """Half the mean and half the worst case, known only by its weights."""

    def weights(self, costs, probabilities):
        return (probabilities + np.eye(len(costs))[np.argmax(costs)]) / 2


MODELS = {
    "feasibility cuts": lambda: declared(no_rush, stocked()),
    "large units": lambda: declared(lambda *a: no_rush(*a, 1e6, 1e-6), stocked(1e-6)),
    "small units": lambda: declared(lambda *a: no_rush(*a, 1e-6, 1e12), stocked(1e12)),
    "integer start": lambda: declared(no_rush, stocked(integer=True), (1.0, 2.5, 4.2)),
    "cvar": lambda: declared(no_rush, stocked(), risk=bo.CVaR(0.6)),
    "own risk": lambda: declared(no_rush, stocked(), periods=2, risk=Gloomy()),
    "no bounds": lambda: declared(backlog, stocked()),
    "cash": lambda: declared(cash, stocked(2.0)),
    "lags": lambda: declared(lagged, stocked()),
    "cones": lambda: declared(smooth, stocked(), periods=2),
    "growth": lambda: declared(growth, stocked(-0.9), maximize=True),
    "simplex": lambda: declared(simplex, stocked(0.1)),
    "binary state": lambda: declared(switching, lambda: (on := cp.Variable(boolean=True), [], on), periods=2),
}


@pytest.mark.parametrize("name", MODELS)
def test_both_routes_agree(name):
    model, gap = MODELS[name](), 1e-3 if name == "cones" else 1e-5
    assert ROUTE in model.explain().routes and model.explain().route != ROUTE
    expected, result = model.solve(gap=1e-7).value, model.solve(gap=gap, route=ROUTE)
    assert result.status == "optimal" and not result.stats.counts.get("repeated_solves")
    low, high = sorted([result.bound, result.value])
    assert low - 1e-6 * abs(low) <= expected <= high + 1e-6 * abs(high)
    assert result.value == approx(expected, rel=1.1 * gap)
    assert all(np.isfinite(scenario.cost) for scenario in result.scenarios)


def test_an_infeasible_future_is_proven_and_named():
    small = declared(no_rush, lambda: (x := cp.Variable(bounds=[0, 5]), [], x), periods=12).solve()
    assert small.status == "infeasible" and "along every path" in small.message

    def impossible(t, demand, stock):
        cost, rules, left = no_rush(t, demand, stock)
        return cost, [*rules, left <= 3 - demand] if t == 7 else rules, left

    never = declared(impossible, stocked(), periods=12).solve()
    assert never.status == "infeasible" and "stage 9" in never.message


def test_a_ray_through_the_stages_is_proven():
    def resale(t, demand, stock):
        sold, left = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
        return -2 * sold * (t == 2), [left + sold == stock + demand], left

    assert declared(resale, stocked()).solve(route=ROUTE).status == "unbounded"
