"""Every set with every kind of penalty and constraint, against a counterpart written out in CVXPY."""

import itertools
import zlib

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo
from tests.robust.cases import BALLS, CURVED, PIECEWISE, POLYTOPES, SIZE, make_set, without_shortcuts, worst

CURVED_SETS = ["box", "fractional", "polyhedron", "graph", "scenarios", "own oracle"]
PAIRS = [*itertools.product(POLYTOPES + BALLS, PIECEWISE), *itertools.product(CURVED_SETS, CURVED)]
PAIRS.remove(("own", "largest"))  # it takes a subproblem, which a support function cannot maximise
CONSTRAINTS = [pair for pair in PAIRS if pair[1] in ("affine", "maximum", "separable", "cumulative", "norm")]


def setting(name, loss, role, thresholds):
    """A seeded case. Piecewise-linear ones are half the time integer, and half the time searched."""
    rng = np.random.default_rng(zlib.crc32(f"{name} {loss} {role}".encode()))
    if loss in PIECEWISE and (role == "penalty") == (len(name + loss) % 2 == 0):
        without_shortcuts(thresholds)
    integer = loss in PIECEWISE and name in POLYTOPES and rng.random() < 0.5
    x = cp.Variable(SIZE, integer=[(0, 2)] if integer else False)
    written = PIECEWISE[loss][0] if loss in PIECEWISE else CURVED[loss]
    return make_set(name, rng), x, rng.uniform(0.5, 1.5, SIZE), written


def optimum(cost, constraints):
    problem = cp.Problem(cp.Minimize(cost), constraints)
    if problem.is_mixed_integer():
        return problem.solve(cp.HIGHS, mip_rel_gap=0)
    return problem.solve(cp.CLARABEL)


@pytest.mark.parametrize(("name", "loss"), PAIRS)
def test_penalty(name, loss, thresholds):
    case, x, price, written = setting(name, loss, "penalty", thresholds)
    reference = worst(case, loss, x)
    expected = optimum(price @ x + reference, [x >= 0, x <= 5])
    model, d = bo.Model(), bo.Uncertain(case.set)
    model.blocks(price @ x, [x >= 0, x <= 5])
    model.penalize(written(d, x))
    result = model.solve(gap=1e-6)
    assert result.status == "optimal"
    assert result.value == approx(expected, rel=1e-5, abs=1e-5)
    assert result.bound <= expected + 1e-5
    assert result.value == approx(price @ x.value + reference.value, abs=1e-5)
    assert case.set.contains(result.worst_case[d])
    assert written(result.worst_case[d], x).value == approx(reference.value, abs=1e-5)


@pytest.mark.parametrize(("name", "loss"), CONSTRAINTS)
def test_constraint(name, loss, thresholds):
    case, x, price, written = setting(name, loss, "constraint", thresholds)
    reference, x.value = worst(case, loss, x), np.full(SIZE, 3.0)
    cap = reference.value + 0.5
    expected = optimum(price @ x, [x >= 0, x <= 5, reference <= cap])
    model, d = bo.Model(), bo.Uncertain(case.set)
    if len(name) % 2:
        model.block(price @ x, [x >= 0, x <= 5, written(d, x) <= cap])
    else:
        model.blocks(price @ x, [x >= 0, x <= 5])
        model.couple(written(d, x) <= cap)
    result = model.solve(gap=1e-6)
    assert result.status == "optimal"
    assert result.value == approx(expected, rel=1e-4, abs=1e-5)
    assert result.bound <= expected + 1e-5
    assert reference.value <= cap + 1e-4
    assert written(result.worst_case[d], x).value == approx(reference.value, abs=1e-4)
