"""Factors whose sign only their set proves."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo

# Each is largest at 1.2.
FACTORS = {
    "sum": lambda: 1 + bo.Uncertain(bo.Box(-0.2, 0.2)),
    "difference": lambda: 1.5 - bo.Uncertain(bo.Box(0.3, 1.5)),
    "entry": lambda: bo.Uncertain(bo.Box([-1, 0.5], [1, 1.2]))[1],
    "two sets": lambda: 1 + bo.Uncertain(bo.Box(-0.1, 0.1)) - bo.Uncertain(bo.Scenarios([-0.1, 0.3])),
    "tighter than its box": lambda: 0.6 + cp.sum(bo.Uncertain(bo.Budget(np.zeros(3), 0.6, 1))),
    "ball": lambda: 0.7 + np.array([0.3, 0.4]) @ bo.Uncertain(bo.Ellipsoid([0, 0], 1)),
}


@pytest.mark.parametrize("place", ["block", "penalty", "constraint", "maximised"])
@pytest.mark.parametrize("name", FACTORS)
def test_a_square_times_a_factor_that_is_positive_on_its_whole_set(name, place):
    model, x = bo.Model(maximize=place == "maximised"), cp.Variable()
    term = FACTORS[name]() * cp.square(x)
    if place == "penalty":
        model.block(0, [x >= 2])
        model.penalize(term)
    elif place == "constraint":
        model.block(-x, [term <= 4.8])
    else:
        model.block(-term if model.maximize else term, [x >= 2])
    assert model.solve().value == approx({"constraint": -2, "maximised": -4.8}.get(place, 4.8), rel=1e-5)


def test_a_negative_factor_makes_a_concave_function_convex():
    model, x = bo.Model(), cp.Variable(bounds=[0, 4])
    model.block((bo.Uncertain(bo.Box(-1, 1)) - 3) * cp.sqrt(x))
    assert model.solve().value == approx(-4, rel=1e-5)


def test_a_coupling_keeps_its_dual_value():
    model, x = bo.Model(), cp.Variable()
    model.block(-x)
    model.couple(rule := (1 + bo.Uncertain(bo.Box(-0.2, 0.2))) * cp.square(x) <= 4.8)
    model.solve()
    assert rule.dual_value == approx(1 / 4.8, rel=1e-3)


def test_a_later_stage_observes_the_factor():
    model, x, y = bo.Model(), cp.Variable(bounds=[2, 3]), cp.Variable()
    model.block(x)
    a = bo.Uncertain(bo.Scenarios([-0.5, 1], [0.5, 0.5]))
    model.recourse(a).block((1 + a) * cp.square(y), [y >= x])
    assert model.solve().value == approx(2 + 1.25 * 4, rel=1e-5)


@pytest.mark.parametrize("offset", [0.1, cp.Parameter(value=1.0)], ids=["changes sign", "parameter"])
def test_a_factor_without_a_proven_sign_is_refused(offset):
    with pytest.raises(bo.ModelError, match="DCP"):
        bo.Model().block((offset + bo.Uncertain(bo.Box(-0.2, 0.2))) * cp.square(cp.Variable()))
