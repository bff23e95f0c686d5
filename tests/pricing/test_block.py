"""Block oracles against enumeration."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx

from blockopt._pricing import BlockOracle, Query
from blockopt._program import Block, Cone, Conic, Run

SIZE = 5
POINTS = np.array(list(itertools.product(range(-1, 3), repeat=SIZE)), float)


def integer_block(kind, rng):
    """The problem, and which of POINTS it allows."""
    rows = rng.integers(-4, 9, (3, SIZE)).astype(float)
    sides = rng.integers(2, 12, len(rows)) + 0.5
    problem = Conic.make(
        rng.normal(size=SIZE), rows, -np.inf, sides, lower=-1, upper=2, integer=True, offset=3
    )
    allowed = (sides >= POINTS @ rows.T).all(axis=1)
    if kind == "quadratic":
        problem = problem.but(curvature=rng.uniform(0, 2, SIZE))
    if kind == "conic":
        ball = {
            "cone_matrix": sp.eye_array(SIZE + 1, SIZE, k=-1, format="csr"),
            "cones": (Cone("soc", SIZE + 1),),
        }
        problem = problem.but(cone_offset=np.r_[2.3, np.zeros(SIZE)], **ball)
        allowed &= np.linalg.norm(POINTS, axis=1) <= 2.3
    return problem, allowed


def oracle_of(problem):
    return BlockOracle(
        Block("one", problem), sp.eye_array(problem.size, format="csc"), np.zeros(problem.size)
    )


def priced_values(problem, prices):
    return POINTS @ (problem.cost + prices) + POINTS**2 @ problem.curvature / 2 + problem.offset


@pytest.mark.parametrize("nodes", [80, 1])  # with 1, the MIP solver finishes the search
@pytest.mark.parametrize("kind", ["linear", "quadratic", "conic"])
def test_a_warm_oracle_stays_exact_as_prices_and_bounds_change(kind, nodes, thresholds):
    thresholds.warm_search_nodes = nodes
    rng = np.random.default_rng(nodes)
    problem, allowed = integer_block(kind, rng)
    oracle = oracle_of(problem)
    for call in range(8):
        prices = 3 * rng.normal(size=SIZE)
        bounds = (rng.integers(-1, 2, SIZE) * 1.0, rng.integers(1, 3, SIZE) * 1.0) if call % 2 else None
        inside = allowed & ((bounds[0] <= POINTS) & (bounds[1] >= POINTS)).all(axis=1) if bounds else allowed
        least = priced_values(problem, prices)[inside].min(initial=np.inf)
        reply = oracle.answer(Query(prices), bounds, run=Run())
        assert reply.bound == approx(least, abs=1e-5)
        if inside.any():
            assert (POINTS[inside] == reply.point).all(axis=1).any()
            assert reply.cost + prices @ reply.point == approx(least, abs=1e-5)


@pytest.mark.parametrize("shortcut", [{"exact": False}, {"quick": True}, {"slack": 2.0}])
def test_shortcuts_never_overstate_the_bound(shortcut, thresholds):
    thresholds.quick_search_nodes = 1
    rng = np.random.default_rng(0)
    problem, allowed = integer_block("linear", rng)
    oracle, shortfalls = oracle_of(problem), []
    for prices in 3 * rng.normal(size=(20, SIZE)):
        values = priced_values(problem, prices)[allowed]
        reply = oracle.answer(Query(prices, **shortcut), None, np.sort(values)[2], run=Run())
        shortfalls.append(values.min() - reply.bound)
    assert min(shortfalls) >= -1e-9
    assert max(shortfalls) > 1e-3  # so the shortcut was taken


def test_reduced_cost_fixing_keeps_every_point_within_the_allowance():
    rng = np.random.default_rng(1)
    problem, allowed = integer_block("linear", rng)
    oracle, narrowed = oracle_of(problem), 0
    for prices in 3 * rng.normal(size=(20, SIZE)):
        values = np.where(allowed, priced_values(problem, prices), np.inf)
        if box := oracle.tighten(prices, None, values.min() + 1.5, run=Run()):
            good, narrowed = POINTS[values <= values.min() + 1.5], narrowed + 1
            assert ((box[0] <= good) & (good <= box[1])).all()
    assert narrowed > 5


def test_an_unbounded_block_gives_a_ray():
    oracle = oracle_of(Conic.make([1, 1], [[1, -2]], 0, 0, lower=0))
    assert oracle.answer(Query(np.array([-1.0, -1.0])), run=Run()).bound == approx(0)
    reply = oracle.answer(Query(np.array([-2.0, 0.0])), run=Run())
    assert reply.bound == -np.inf
    assert reply.ray == approx([1, 0.5])
