"""Models that take several iterations along each route, for tests that stop, resume and distribute them."""

import itertools
from functools import cache

import cvxpy as cp
import numpy as np
from pytest import approx

import blockopt as bo
from tests.stochastic.models import Plant

PERIODS = 4
LOADS = np.array([50.0, 74, 91, 66]) + np.array([-9.0, 0, 7])[:, None]  # levels x periods


def units(count=26):
    """Each unit's cost and constraints, and their total output."""
    rng, blocks, supply = np.random.default_rng(3), [], 0
    for _ in range(count):
        on, output = cp.Variable(PERIODS, boolean=True), cp.Variable(PERIODS)
        cost = rng.integers(1, 9, PERIODS) / 10 @ on + rng.integers(10, 30, PERIODS) / 10 @ output
        blocks.append((cost, [output >= on, output <= rng.integers(4, 9) * on, cp.sum(on) <= 3]))
        supply = supply + output
    return blocks, supply


def _model_of(blocks):
    model = bo.Model()
    for index, (cost, rules) in enumerate(blocks):
        model.block(cost, rules, name=f"unit {index}")
    return model


def _minimum(blocks, penalty=0, rules=()):
    rules = [*rules, *(rule for _, own in blocks for rule in own)]
    problem = cp.Problem(cp.Minimize(sum(cost for cost, _ in blocks) + penalty), rules)
    return problem.solve(solver="HIGHS", mip_rel_gap=0)


def commitment(shift=0.0):
    blocks, supply = units()
    model = _model_of(blocks)
    model.couple(supply >= LOADS[1] + shift, name="demand")
    return model


def _imbalance(load, supply, price):
    return cp.sum(cp.maximum(price * (load - supply), supply - load))


def robust(shift=0.0, price=9.0, budget=2):
    blocks, supply = units()
    model = _model_of(blocks)
    load = bo.Uncertain(bo.StateSpace.levels(LOADS.T + shift, [1, 0, 1], budget=budget))
    model.penalize(_imbalance(load, supply, price))
    return model


def staged(shift=0.0, cuts="multi", **changes):
    plant = Plant(1, counts=(12,), **changes)
    plant.values[0][3, 0, 1] += shift
    return plant.model(cuts=cuts)


SITES = np.random.default_rng(7).uniform(1, 6, (9, 9))
PRICES, NEEDS, RISES = SITES[:3] + 1


def _shipping(stock, demand):
    flow, short = cp.Variable((9, 9), nonneg=True), cp.Variable(9, nonneg=True)
    cost = cp.sum(cp.multiply(SITES, flow)) + 12 * cp.sum(short)
    return cost, [cp.sum(flow, axis=1) <= stock, cp.sum(flow, axis=0) + short >= demand]


def adjustable(shift=0.0):
    model, stock = bo.Model(), cp.Variable(9, nonneg=True)
    model.block(PRICES @ stock)
    demand = bo.Uncertain(bo.Budget(NEEDS, RISES + shift, 2))
    model.recourse(observes=demand).block(*_shipping(stock, demand))
    return model


def _menus():
    rng = np.random.default_rng(5)
    return zip(rng.integers(0, 6, (5, 6, 2)).astype(float), rng.integers(1, 30, (5, 6)).astype(float))


def opaque(shift=0.0, hook=lambda name, answer: answer):
    """Five users' oracles. `hook` sees each answer, and returns the one to give."""
    model, total = bo.Model(), 0
    for index, (points, costs) in enumerate(_menus()):

        def cheapest(price, lower, upper, points=points, costs=costs + shift, name=f"menu {index}"):
            allowed = ((lower <= points) & (points <= upper)).all(axis=1)
            best = np.where(allowed, costs + points @ price, np.inf).argmin()
            return hook(name, bo.Answer(points[best], costs[best])) if allowed.any() else None

        total = total + model.oracle(cheapest, 2, name=f"menu {index}", branching=True)
    model.couple(total >= [17, 16], name="demand")
    return model


MODELS = {each.__name__: each for each in (commitment, robust, staged, adjustable, opaque)}


@cache
def optimum(name):
    """By CVXPY alone, or by brute force."""
    blocks, supply = units()
    if name == "commitment":
        return _minimum(blocks, rules=[supply >= LOADS[1]])
    if name == "robust":
        paths = [path for path in itertools.product(range(3), repeat=PERIODS) if path.count(1) >= PERIODS - 2]
        costs = [_imbalance(LOADS[path, range(PERIODS)], supply, 9.0) for path in paths]
        return _minimum(blocks, cp.max(cp.hstack(costs)))
    if name == "staged":
        return Plant(1, counts=(12,)).optimum()
    if name == "adjustable":
        stock = cp.Variable(9, nonneg=True)
        costs, rules = zip(
            *(_shipping(stock, NEEDS + sum(two)) for two in itertools.combinations(np.diag(RISES), 2))
        )
        first = PRICES @ stock, []
        return _minimum([first], cp.max(cp.hstack(costs)), [rule for own in rules for rule in own])
    choices = itertools.product(*(zip(*menu) for menu in _menus()))
    return min(sum(c for _, c in each) for each in choices if (sum(p for p, _ in each) >= [17, 16]).all())


def check(result, best):
    assert result.status == "optimal"
    assert result.value == approx(best, rel=1.1e-3)
    brackets(result, best)


def brackets(result, best):
    assert result.bound <= best + 1e-6 * abs(best)
    assert result.value is None or result.value >= best - 1e-6 * abs(best)


def after(count):
    """A callback that stops the run at its `count`th report."""
    reports = itertools.count(1)
    return lambda _progress: next(reports) >= count


def resolvable(name):
    """A small model, and the parameter that changes between its solves."""
    model, need = bo.Model(), cp.Parameter(value=3.0)
    made = cp.Variable(bounds=[0, 9])
    model.block(2 * made)
    if name == "priced":
        extra = model.oracle(
            lambda price: bo.Answer([2.0], 1.0) if price[0] < -0.5 else bo.Answer([0.0], 0), 1
        )
        model.couple(made + extra[0] >= need)
    elif name == "robust":
        model.penalize(5 * cp.pos(need + bo.Uncertain(bo.Box(0, 1)) - made))
    else:
        rise, short = bo.Uncertain(bo.Scenarios([0.0, 1.0], [0.5, 0.5])), cp.Variable(nonneg=True)
        model.recourse(observes=rise).block(5 * short, [made + short >= need + rise])
    return model, need
