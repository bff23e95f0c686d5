"""Written and combined sets in each kind of model, against CVXPY on their listed extreme points."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo

SIZE = 5
BASE, STEP = np.array([3.0, 2, 4, 3, 1]), np.array([1.0, 2, 0.5, 1.5, 1])
BITS = np.array(list(itertools.product([0.0, 1.0], repeat=SIZE)))
PRICES = np.array([1.0, 1.3, 0.8, 1.1, 1.6])


def outages():
    z = cp.Variable(SIZE, boolean=True)
    return bo.Set(BASE + cp.multiply(STEP, z), [z @ [2, 3, 2, 1, 2] <= 4.5]), BITS[
        BITS @ [2, 3, 2, 1, 2] <= 4
    ]


def counted():
    z = cp.Variable(SIZE, boolean=True)
    return bo.Set(BASE + cp.multiply(STEP, z), [2 * cp.sum(z) <= 5]), BITS[BITS.sum(axis=1) <= 2]


def deratings():
    z, hit = cp.Variable(SIZE), cp.Variable(SIZE, boolean=True)
    rules = [z <= hit, z >= 0.5 * hit, cp.sum(hit) == 1]
    return bo.Set(BASE + cp.multiply(STEP, z), rules), np.vstack([np.eye(SIZE), np.eye(SIZE) / 2])


def polyhedral():
    z = cp.Variable(SIZE, nonneg=True)
    return bo.Set(BASE + cp.multiply(STEP, z), [z <= 1, cp.norm1(z) <= 2]), BITS[BITS.sum(axis=1) <= 2]


def union():
    each = np.eye(SIZE)
    region = bo.Budget(BASE, STEP, 1) | bo.Box(BASE + 0.3 * STEP, BASE + 0.5 * STEP)
    return region, np.vstack([each, -each, 0.3 + 0.2 * BITS])


def intersection():
    region = bo.Budget(BASE, STEP, 2) & bo.Box(BASE, BASE + 9)
    return region, BITS[BITS.sum(axis=1) <= 2]


SETS = [outages, counted, deratings, union, intersection]


@pytest.fixture(params=SETS)
def case(request, thresholds):
    """Nothing is listed, so that the searches run which large sets need."""
    thresholds.listed_set_members = thresholds.vertex_listing_work = thresholds.hull_dimensions = 0
    region, z = request.param()
    return bo.Uncertain(region), BASE + STEP * z


def least(cost, rules):
    return cp.Problem(cp.Minimize(cost), rules).solve(cp.HIGHS)


def test_a_penalty_and_a_constraint_on_integer_blocks(case):
    def penalty(d, x):
        return cp.sum(3 * cp.pos(cp.cumsum(d - x)) + cp.neg(cp.cumsum(d - x)))

    (d, points), model, x = case, bo.Model(), cp.Variable(SIZE, integer=True, bounds=[0, 9])
    model.blocks(PRICES @ x)
    model.penalize(penalty(d, x))
    model.couple(d @ x <= 46)
    result = model.solve(gap=1e-6)
    worst = cp.max(cp.hstack([penalty(point, x) for point in points]))
    assert result.value == approx(least(PRICES @ x + worst, [points @ x <= 46]), rel=1e-5)
    assert d.set.contains(result.worst_case[d])


def shipping(d, x, moved, short):
    """Stock moves to a neighbour at a price, and one unit at most may be short."""
    arrives = cp.hstack([moved[-1], moved[:-1]])
    return 0.3 * cp.sum(moved) + 4 * cp.sum(short), [
        x - moved + arrives + short >= d,
        moved <= x,
        cp.sum(short) <= 1,
    ]


def test_two_stages(case):
    (d, points), model, x = case, bo.Model(), cp.Variable(SIZE, nonneg=True)
    model.blocks(PRICES @ x)
    model.recourse(observes=d).block(*shipping(d, x, *(cp.Variable(SIZE, nonneg=True) for _ in "ms")))
    costs, rules = zip(*(shipping(p, x, *(cp.Variable(SIZE, nonneg=True) for _ in "ms")) for p in points))
    expected = least(PRICES @ x + cp.max(cp.hstack(costs)), list(itertools.chain(*rules)))
    assert model.solve(gap=1e-6).value == approx(expected, rel=1e-5)


def test_affine_rules(case):
    (d, points), model, x = case, bo.Model(), cp.Variable(SIZE, nonneg=True)
    y, made = cp.Variable(SIZE, nonneg=True), cp.Variable()
    model.blocks(PRICES @ x)
    model.recourse(observes=d, policy="affine").block(1.5 * made, [x + y >= d, made == cp.sum(y)])
    ys = np.column_stack([points, np.ones(len(points))]) @ cp.Variable((SIZE + 1, SIZE))
    rules = [ys >= 0, ys + np.ones((len(points), 1)) @ x[None] >= points]
    expected = least(PRICES @ x + 1.5 * cp.max(cp.sum(ys, axis=1)), rules)
    assert model.solve(gap=1e-6).value == approx(expected, rel=1e-5)


def hedged(region):
    model, x = bo.Model(), cp.Variable(SIZE, nonneg=True)
    model.blocks(PRICES @ x)
    model.penalize(cp.sum_squares(MIX @ ((d := bo.Uncertain(region)) - x)))
    return model, d, x


MIX = np.eye(SIZE) + np.eye(SIZE, k=1) / 2


@pytest.mark.parametrize("make", [outages, polyhedral])
def test_a_curved_penalty_with_a_checkpoint(make, tmp_path):
    region, z = make()
    model, _, x = hedged(region)
    worst = cp.max(cp.hstack([cp.sum_squares(MIX @ (point - x)) for point in BASE + STEP * z]))
    expected = cp.Problem(cp.Minimize(PRICES @ x + worst)).solve(cp.CLARABEL)
    assert model.solve(checkpoint=tmp_path / "run").value == approx(expected, rel=1e-5)
    assert hedged(make()[0])[0].solve(checkpoint=tmp_path / "run").history[0].value == approx(
        expected, rel=1e-5
    )
    with pytest.raises(bo.ModelError, match="another model"):
        hedged(counted()[0])[0].solve(checkpoint=tmp_path / "run")


def test_a_function_that_is_concave_in_the_data_over_a_union():
    model, x = bo.Model(), cp.Variable(2, nonneg=True)
    d = bo.Uncertain(bo.Ellipsoid([2, 2], 2**0.5) | bo.Box([0, 0], [9, 0.25]))
    model.block(cp.sqrt(d) @ x, [x == 1])
    assert model.solve().value == approx(3.5, rel=1e-6)


SIZED = {
    "budget": lambda size: bo.Budget(BASE, STEP, size),
    "union": lambda size: bo.NormBall(BASE, size / 2, 1) | bo.Box(BASE, BASE),
    "paths": lambda size: bo.StateSpace.levels(BASE[:, None] + np.outer(STEP, [0, 1]), [0, 1], budget=size),
    "written": lambda size: bo.Set(BASE + (z := cp.Variable(SIZE, boolean=True)), [cp.sum(z) <= size]),
}


@pytest.mark.parametrize("name", SIZED)
def test_a_family_of_shrinking_sets_equals_fresh_models(name):
    def staged(size):
        model, d, x = bo.Model(), bo.Uncertain(SIZED[name](size)), cp.Variable(SIZE, nonneg=True)
        model.blocks(PRICES @ x)
        model.recourse(observes=d).block(*shipping(d, x, *(cp.Variable(SIZE, nonneg=True) for _ in "ms")))
        return model

    size, sizes = cp.Parameter(nonneg=True), [3, 1, 0]
    family = staged(size).solve_family(size, sizes)
    assert [each.value for each in family] == approx(
        [staged(value).solve().value for value in sizes], rel=1e-5
    )
    assert family[-1].simulate(2, seed=0).costs == approx(family[-1].value)  # from its own set


def test_a_variable_of_a_set_is_no_decision():
    model, x, z = bo.Model(), cp.Variable(), cp.Variable(name="z")
    need = bo.Uncertain(bo.Set(2 * z, [cp.abs(z) <= 1]) | bo.Box(0, 1), name="need")
    model.block(x, [x >= need + z])
    with pytest.raises(bo.ModelError, match="z describes the Set of need"):
        model.solve()
