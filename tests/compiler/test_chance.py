"""Joint chance constraints, against trying every set of scenarios that may be given up."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from scipy.optimize import linprog

import blockopt as bo

RNG = np.random.default_rng(0)
TABLE = RNG.uniform(1, 4, (6, 2, 3))
CHANCES = np.array([0.05, 0.1, 0.15, 0.2, 0.2, 0.3])
KEPT = [
    list(kept)
    for n in (3, 4, 5)
    for kept in itertools.combinations(range(6), n)
    if CHANCES[list(kept)].sum() > 0.699
]


@pytest.mark.parametrize("integer", [False, True])
def test_uncertain_coefficients_need_no_bounds(integer):
    gains, x = np.array([3.0, 2.0, 4.0]), cp.Variable(3, integer=integer)
    model, use = bo.Model(maximize=True), bo.Uncertain(bo.Scenarios(TABLE, CHANCES))
    model.blocks(gains @ x, [x >= 0])
    model.couple(use @ x <= 20, probability=0.7)
    rows = (TABLE[kept].reshape(-1, 3) for kept in KEPT)
    expected = max(-linprog(-gains, each, np.full(len(each), 20), integrality=integer).fun for each in rows)
    for route in model.explain().routes:
        result = model.solve(gap=1e-6, route=route)
        assert result.value == approx(expected, rel=1e-6) and not result.notes
    assert CHANCES @ (result.simulate({use: TABLE}).violations < 1e-6) >= 0.7 - 1e-9


def test_a_list_holds_jointly_beside_a_later_stage():
    needs, (x, y, late) = TABLE[:, 0, :2], (cp.Variable() for _ in range(3))
    model, need = bo.Model(), bo.Uncertain(bo.Scenarios(needs, CHANCES))
    model.penalize(2 * x + 3 * y)
    model.couple([x >= need[0], cp.sqrt(y) >= need[1]], probability=0.7)
    model.recourse(observes=need).block(late, [late >= 0, late + x >= need[0]])
    plans = (needs[kept].max(axis=0) for kept in KEPT)
    expected = min(2 * a + 3 * b**2 + CHANCES @ np.maximum(needs[:, 0] - a, 0) for a, b in plans)
    assert model.solve(gap=1e-6).value == approx(expected, rel=1e-5)


def test_parameters_and_sets_may_change_between_solves():
    model, x, reserve = bo.Model(), cp.Variable(), cp.Parameter(value=1.0)
    need = bo.Uncertain(bo.Scenarios(np.arange(10.0)))
    model.block(x)
    model.couple(x >= need + reserve, probability=0.8)
    assert [each.value for each in model.solve_family(reserve, [0, 2])] == approx([7, 9])
    need.set = bo.Scenarios(np.arange(20.0))
    assert model.solve().value == approx(16)


def test_equations_in_too_many_scenarios_are_infeasible():
    model, x = bo.Model(), cp.Variable()
    model.block(x)
    model.couple(x == bo.Uncertain(bo.Scenarios([1, 2, 2, 3])), probability=0.5)
    assert model.solve().value == approx(2)
    model.couple(x == bo.Uncertain(bo.Scenarios([1, 2, 3])), probability=0.5)
    assert model.solve().status == "infeasible"


@pytest.mark.parametrize(
    ("rule", "region", "probability", "message"),
    [
        (lambda x, d: x >= d, bo.Box(0, 1), 0.9, "counts scenarios"),
        (lambda x, d: x >= 1, bo.Box(0, 1), 0.9, "needs an Uncertain"),
        (lambda x, d: x >= d, bo.Scenarios([1, 2]), 95, "at most 1"),
        (lambda x, d: cp.abs(x - d) <= 1, bo.Scenarios([1, 2]), 0.5, "nonlinear"),
        (lambda x, d: d * x <= 1, bo.Scenarios([-1, 2]), 0.5, "Give it a bound"),
    ],
)
def test_refusals(rule, region, probability, message):
    model, x = bo.Model(), cp.Variable()
    model.block(x)
    with pytest.raises(bo.ModelError, match=message):
        model.couple(rule(x, bo.Uncertain(region)), probability=probability)
        model.solve()
