"""Integer recourse over continuous sets, against grids of scenarios and hand-computed worst cases."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo


def crates(region, money=1.0, crate=4.0):
    """Crates of 4 cost 1 each, and a mismatch 10 a unit. The worst need lies between two multiples of 4."""
    model, spare, need = bo.Model(), cp.Variable(nonneg=True), bo.Uncertain(region)
    count = cp.Variable(region.shape, integer=True, bounds=[0, 5])
    mismatch = cp.abs(need - spare - crate * count) * 4 / crate
    model.block(4000 * money * spare / crate)
    model.recourse(observes=need).block(money * cp.sum(count + 10 * mismatch))
    return model, need


@pytest.mark.parametrize(("money", "crate"), [(1.0, 4.0), (1e6, 4.0), (1e-6, 4e3)])
def test_the_worst_case_is_no_vertex(money, crate):
    model, need = crates(bo.Box(crate, 2 * crate), money, crate)
    result = model.solve(gap=1e-6)
    assert result.status == "optimal" and result.value == approx(21.5 * money, rel=1e-6)
    assert result.worst_case[need] == approx(6.05 * crate / 4, rel=1e-5)


@pytest.mark.parametrize(
    ("region", "expected"),
    [
        (bo.Box(np.full(8, 4), 8), 8 * 21.5),
        (bo.Budget(np.full(3, 4), 4, 1.025), 3 + 2 * 20.5),
        (bo.Ellipsoid([4, 4], 1, 2), 2 + 20 * 2**0.5),
        (bo.Box(4, 5) | bo.Box(9, 11), 22.5),
    ],
    ids=["box", "budget", "ellipsoid", "union"],
)
def test_each_kind_of_set(region, expected):
    assert crates(region)[0].solve(gap=1e-5).value == approx(expected, rel=2e-5)


def machines(region, seed):
    """Capacity is bought first. Machines then start, each with a least output, and no shortfall is allowed."""
    rng = np.random.default_rng(seed)
    model, bought, need = bo.Model(), cp.Variable(3, boolean=True), bo.Uncertain(region)
    on, made = cp.Variable(3, boolean=True), cp.Variable((3, 2), nonneg=True)
    most, output = rng.uniform(5, 9, 3), cp.sum(made, axis=1)
    model.block(rng.uniform(2, 6, 3) @ bought)
    model.recourse(observes=need).block(
        rng.uniform(1, 5, 3) @ on + cp.sum(cp.multiply(rng.uniform(0.5, 3, (3, 2)), made)),
        [
            on <= bought,
            output <= cp.multiply(most, on),
            output >= 0.6 * cp.multiply(most, on),
            cp.sum(made, axis=0) >= need,
        ],
    )
    return model, need


@pytest.mark.parametrize("seed", range(2))
def test_recourse_that_can_fail(seed):
    """More need never costs less, so the worst case lies on the face where the budget is used up."""
    model, need = machines(bo.Budget([3, 3], 3, 1), seed)
    result = model.solve(gap=1e-5)
    share = np.linspace(0, 1, 13)
    face = 3 + 3 * np.column_stack([share, 1 - share])
    assert result.status == "optimal" and need.set.contains(result.worst_case[need])
    listed = machines(bo.Scenarios([*face, result.worst_case[need]]), seed)[0].solve(gap=1e-6)
    assert result.value == approx(listed.value, rel=1e-4)


def test_a_need_that_no_pattern_serves_makes_the_model_infeasible():
    """Two crates hold 7 to 8 and one 3.5 to 4, so both ends can be served but not the middle."""
    model, need, count = bo.Model(), bo.Uncertain(bo.Box(4, 8)), cp.Variable(integer=True)
    model.block(cp.Variable(nonneg=True))
    model.recourse(observes=need).block(count, [3.5 * count <= need, need <= 4 * count])
    assert model.solve().status == "infeasible"


def test_uncertain_costs():
    """The adversary spreads its budget so that the cheapest two of four items cost most."""
    prices = np.array([1.0, 2, 2.5, 6])
    model, price, picked = bo.Model(), bo.Uncertain(bo.Budget(prices, 2, 1.5)), cp.Variable(4, boolean=True)
    model.block(cp.Variable(nonneg=True))
    model.recourse(observes=price).block(price @ picked, [cp.sum(picked) == 2])
    z = cp.Variable(4)
    pairs = cp.hstack([cp.sum((prices + 2 * z)[list(pair)]) for pair in itertools.combinations(range(4), 2)])
    expected = cp.Problem(cp.Maximize(cp.min(pairs)), [cp.abs(z) <= 1, cp.norm1(z) <= 1.5]).solve()
    assert model.solve(gap=1e-6).value == approx(expected, rel=1e-5)


def test_conic_integer_recourse_is_refused():
    model, need, count = bo.Model(), bo.Uncertain(bo.Box(4, 8)), cp.Variable(integer=True)
    model.block(cp.Variable(nonneg=True))
    model.recourse(observes=need).block(cp.square(need - 4 * count))
    with pytest.raises(bo.ModelError, match=r"integer recourse.*linear.*Scenarios"):
        model.solve()
