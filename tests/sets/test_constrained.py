"""Sets written in CVXPY, intersections and unions, against their definitions."""

import itertools
import pickle

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo
from blockopt._sets import geometry

RNG = np.random.default_rng(0)
CENTER, SPREAD, MIX = RNG.normal(size=3), np.array([0.5, 2.0, 1.0]), RNG.normal(size=(3, 3))
RULES = {
    "round": lambda z: [cp.norm(z) <= 1.2, cp.abs(z) <= 0.9],
    "exponential": lambda z: [cp.sum(cp.exp(z) + cp.exp(-z)) <= 7],
    "flat": lambda z: [z >= 0, cp.sum(z) == 1],
    "no simple bounds": lambda z: [cp.norm1(MIX @ z) <= 1],
    "semidefinite": lambda z: [cp.bmat([[1, z[0], z[1]], [z[0], 1, z[2]], [z[1], z[2], 1]]) >> 0],
}


def check_convex(declared, point, rules):
    for direction in np.random.default_rng(1).normal(size=(2, 3)):
        expected = cp.Problem(cp.Maximize(direction @ point), rules).solve(cp.CLARABEL)
        value, member = declared.support(direction)
        assert value == approx(expected, abs=1e-6) == direction @ member
        assert declared.contains(member) and not declared.contains(member + 1e-3 * direction)
        lower, upper = geometry(declared).bounds
        assert (lower <= member + 1e-7).all() and (member <= upper + 1e-7).all()
    samples = declared.sample(4, seed=1)
    assert all(map(declared.contains, samples)) and len(np.unique(samples, axis=0)) == 4


@pytest.mark.parametrize("tight", [True, False])
@pytest.mark.parametrize("name", RULES)
def test_a_convex_set_matches_its_definition(name, tight, thresholds):
    thresholds.tight_set_entries *= tight
    z = cp.Variable(3)
    point = CENTER + cp.multiply(SPREAD, z)
    check_convex(bo.Set(point, RULES[name](z)), point, RULES[name](z))


NORM_RULES = {
    "a box": lambda z: [z >= -1, 2 * z <= [1, 2, 3]],
    "a budget set": lambda z: [cp.norm(z, "inf") <= 0.8, cp.sum(cp.abs(z)) <= 1.5],
    "a 1-norm ball": lambda z: [cp.norm1((z - 1) / -SPREAD) <= 2, cp.abs(z) <= 9],
    "a 2-norm ball": lambda z: [cp.sum_squares(z + 1) <= 4],
    "a 3-norm ball": lambda z: [cp.norm(z, 3) <= cp.Parameter(value=2.0)],
}


@pytest.mark.parametrize("matrix", [np.diag(-SPREAD), MIX])
@pytest.mark.parametrize("kind", NORM_RULES)
def test_the_built_in_kinds_are_recognised(kind, matrix):
    z = cp.Variable(3)
    declared = bo.Set(CENTER + matrix @ z, NORM_RULES[kind](z))
    assert geometry(declared).kind == kind
    check_convex(declared, CENTER + matrix @ z, NORM_RULES[kind](z))


@pytest.mark.parametrize("work", [0, 10**7])
@pytest.mark.parametrize("name", ["flat", "no simple bounds"])
def test_the_vertices_of_a_polyhedral_set(name, work, thresholds):
    thresholds.vertex_listing_work, z = work, cp.Variable(3)
    corners = np.eye(3) if name == "flat" else np.vstack([np.eye(3), -np.eye(3)]) @ np.linalg.inv(MIX).T
    found = geometry(bo.Set(CENTER + 2 * z, RULES[name](z))).vertices(100)
    directions = RNG.normal(size=(3, 200))
    assert (found @ directions).max(axis=0) == approx(((CENTER + 2 * corners) @ directions).max(axis=0))


@pytest.mark.parametrize(("offset", "unit"), [(1e6, 1.0), (0.0, 1e-6), (1e6, 1e6)])
def test_answers_are_relative_to_the_extent(offset, unit):
    region = bo.Ellipsoid(np.full(3, offset), unit, 1.2) & bo.Budget(np.full(3, offset), unit, 1.5)
    value, member = region.support([1.0, 0.0, 0.0])
    assert (value - offset) / unit == approx(1, abs=1e-6)
    assert region.contains(member) and not region.contains(member + np.array([1e-3 * unit, 0, 0]))


def test_convex_sets_intersect():
    region = (
        bo.Ellipsoid(CENTER, MIX, 2) & bo.Budget(CENTER + 0.1, SPREAD, 1.5) & bo.Box(CENTER - 1, CENTER + 0.4)
    )
    d, z = cp.Variable(3), cp.Variable(3)
    share = cp.abs(d - CENTER - 0.1) / SPREAD
    rules = [d == CENTER + MIX @ z, cp.norm(z) <= 2, share <= 1, cp.sum(share) <= 1.5]
    check_convex(pickle.loads(pickle.dumps(region)), d, [*rules, d >= CENTER - 1, d <= CENTER + 0.4])


INTEGER_RULES = {
    "count": (
        lambda z: [z >= 0, z <= 1, 2 * cp.sum(z) <= 5],
        lambda z: z.min() >= 0 and z.max() <= 1 and z.sum() <= 2,
    ),
    "knapsack": (lambda z: [z >= -1, z @ [1, 2, 3] <= -1], lambda z: z.min() >= -1 and z @ [1, 2, 3] <= -1),
    "cycle": (
        lambda z: [z >= 0, z + z[[1, 2, 0]] <= 1],
        lambda z: z.min() >= 0 and (z + z[[1, 2, 0]]).max() <= 1,
    ),
    "1-norm": (
        lambda z: [cp.abs(z) <= 1, cp.norm1(z) <= 2],
        lambda z: abs(z).max() <= 1 and abs(z).sum() <= 2,
    ),
    "2-norm": (lambda z: [cp.norm(z) <= 1.5], lambda z: z @ z <= 2),
}


@pytest.mark.parametrize("listed", [True, False])
@pytest.mark.parametrize("name", INTEGER_RULES)
def test_an_integer_set_matches_enumeration(name, listed, thresholds):
    thresholds.listed_set_members *= listed
    rules, holds = INTEGER_RULES[name]
    z, grid = cp.Variable(3, integer=True), np.array(list(itertools.product(range(-2, 5), repeat=3)))
    declared = bo.Set(CENTER + MIX @ z, rules(z))
    members = CENTER + grid[[holds(each) for each in grid]] @ MIX.T
    for direction in np.vstack([np.linalg.inv(MIX).sum(axis=0), RNG.normal(size=(2, 3))]):
        value, member = declared.support(direction)
        assert value == approx((members @ direction).max()) == member @ direction
        if (hull := geometry(declared).hull()) is not None:
            relaxed = bo._solvers.solve(hull.but(cost=np.pad(-direction, (0, hull.size - 3))))
            assert -relaxed.value == approx(value)
    assert declared.contains(members[1]) and not declared.contains(0.9 * members[0] + 0.1 * members[1])
    assert all(abs(members - sample).sum(axis=1).min() < 1e-9 for sample in declared.sample(2, seed=0))
    if listed:
        assert len(geometry(declared).vertices(1000)) == len(members)


def test_a_set_with_integer_and_continuous_variables():
    """One plant at most is derated, by 30 to 100 %."""
    loss, hit = cp.Variable(3), cp.Variable(3, boolean=True)
    declared = bo.Set(loss, [loss <= hit, loss >= 0.3 * hit, cp.sum(hit) <= 1])
    assert declared.support([1, 2, 1])[0] == approx(2)
    assert declared.contains([0, 0.5, 0]) and not any(map(declared.contains, [[0, 0.1, 0], [0.3, 0.3, 0]]))


TABLE = np.array([[0.0, 1, 2]] * 3)
PATHS = np.array(
    [p for p in itertools.product(range(3), repeat=3) if abs(np.diff(p)).max() <= 1 and sum(p) <= 4]
)


@pytest.mark.parametrize("other", [bo.Box([0, 0.5, 0], [1, 2, 1.5]), bo.Ellipsoid([1, 1, 0], 1.5)])
@pytest.mark.parametrize("finite", [bo.StateSpace.levels(TABLE, [0, 1, 2], 1, 4), bo.Scenarios(PATHS)])
def test_a_finite_set_keeps_the_members_in_the_other(finite, other):
    expected = PATHS[[other.contains(path) for path in PATHS]]
    for region in (finite & other, other & finite):
        assert np.unique(geometry(region).vertices(100), axis=0) == approx(expected)


def test_scenarios_keep_their_conditional_probabilities():
    kept = bo.Scenarios([1.0, 2.0, 5.0], [0.2, 0.3, 0.5]) & bo.Box(0, 3)
    assert kept.values == approx([1, 2]) and kept.probabilities == approx([0.4, 0.6])


def test_a_union_and_its_intersections():
    union = bo.Box([0, 6], [2, 8]) | bo.Ellipsoid([7, 0], 1) | bo.Scenarios([[4, 9]])
    assert [union.support(direction)[0] for direction in ([1, 0], [0, 1], [-1, 0])] == approx([8, 9, 0])
    assert all(map(union.contains, union.sample(30, seed=0))) and not union.contains([4, 4])
    clipped = union & bo.Box([1, -9], [7, 7])
    assert [clipped.support(direction)[0] for direction in ([1, 0], [0, 1], [-1, 0])] == approx([7, 7, -1])


def test_an_uncertain_has_the_sign_that_holds_for_all_parameters(thresholds):
    thresholds.tight_set_entries = 0
    z, size = cp.Variable(3), cp.Parameter(nonneg=True, value=0.5)
    assert bo.Uncertain(bo.Set(1 + z, [cp.norm1(z) <= 0.5, cp.abs(z) <= 5])).is_nonneg()
    assert bo.Uncertain(bo.Budget([2, 2], 1, size)).is_nonneg()
    assert not bo.Uncertain(bo.Ellipsoid([2, 2], 1, size)).is_nonneg()
    assert bo.Uncertain(bo.Ellipsoid([2, 2], 1, size) & bo.Box(0, [9, 9])).is_nonneg()


class Own:
    shape = (2,)

    def support(self, direction):
        return direction.sum(), np.ones(2)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda z: bo.Set(z, [z >= 0]), "unbounded.*above"),
        (lambda z: bo.Set(z, [cp.square(z[0]) <= z[1]]), "unbounded"),
        (lambda z: bo.Set(cp.Variable(integer=True)), "unbounded"),
        (lambda z: bo.Set(z, [z >= 1, z <= 0]), "empty"),
        (lambda z: bo.Set(z, [2 * cp.Variable(integer=True) == 1, z == 0]), "empty"),
        (lambda z: bo.Set(z, [cp.norm(z) >= 1]), "DCP.*integer variables or a union"),
        (lambda z: bo.Set(cp.square(z), [cp.abs(z) <= 1]), "must be affine"),
        (lambda z: bo.Set([0, 1], []), "CVXPY expression"),
        (lambda z: bo.Set(z, [z <= 1, True]), "CVXPY constraints"),
        (lambda z: bo.Set(z, [cp.abs(z) <= bo.Uncertain(bo.Box(1, 2))]), "cannot depend"),
        (lambda z: bo.Budget([0, 0], 1, z[0]), "cannot depend on decisions"),
        (lambda z: bo.Budget([0, 0], 1, cp.Parameter(value=-1.0)), "zero or more"),
        (lambda z: bo.Budget([0, 0], 1, cp.Parameter(name="g")).sample(1), "parameter g.*no value"),
        (lambda z: bo.Set(z, [cp.norm(z) <= 1, z >= 0.9]), "empty"),
        (lambda z: bo.Box(0, [1, 1]) & bo.Box(2, [3, 3]), "empty"),
        (lambda z: bo.Ellipsoid([0, 0], 1) & bo.Ellipsoid([1.5, 1.5], 1), "empty.*an ellipsoid"),
        (lambda z: bo.Box(0, [1, 1]) & bo.Scenarios([[2, 2]]), "empty"),
        (lambda z: bo.Box(0, [1, 1]) | bo.Box(0, [1, 1, 1]), "shapes"),
        (lambda z: bo.Box(0, [1, 1]) & Own(), "your own"),
        (lambda z: np.ones(2) | bo.Box(0, [1, 1]), "Expected an uncertainty set"),
    ],
)
def test_mistakes_are_refused(declare, message):
    with pytest.raises(bo.ModelError, match=message):
        declare(cp.Variable(2))
