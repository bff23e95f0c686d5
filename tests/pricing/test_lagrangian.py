"""The pool, the regions and the sweeps, against plain loops over the blocks."""

import numpy as np
import scipy.sparse as sp
from pytest import approx

from blockopt._pricing import Decomposition, Lagrangian, Query
from blockopt._program import Block, Conic, Program, Run
from tests.pricing.checks import minimum


def mixed_program(rng):
    """Three copies of a knapsack, one that differs only in its link, a longer one, and a block for a solver."""
    knapsack, longer = (
        Conic.make(rng.normal(size=n), [rng.integers(1, 9, n)], -np.inf, 12, lower=0, upper=2, integer=True)
        for n in (4, 6)
    )
    links = [rng.normal(size=(3, 4))] * 3 + [rng.normal(size=(3, n)) for n in (4, 6, 4)]
    blocks = [Block("", problem) for problem in [knapsack] * 4 + [longer]] + [Block("", knapsack, "highs")]
    return Program(tuple(blocks), Conic.make(np.zeros(26), sp.csr_array(np.hstack(links)), -np.inf, 1.0))


def test_only_blocks_that_agree_in_everything_are_identical():
    program = mixed_program(np.random.default_rng(0))
    assert Decomposition(program, range(6)).identical == [[0, 1, 2], [3], [4], [5]]
    assert Decomposition(program, [1, 2, 4]).identical == [[1, 2], [4]]
    dearer = program.shared.but(cost=np.eye(26)[4])
    assert Decomposition(Program(program.blocks, dearer), range(3)).identical == [[0, 2], [1]]


def test_sweeps_and_the_pool_agree_with_each_block_solved_alone(thresholds):
    thresholds.threaded_columns, rng = 0, np.random.default_rng(1)
    program = mixed_program(rng)
    lagrangian = Lagrangian(decomposition := Decomposition(program, range(6)))
    pool, narrowed = lagrangian.pool, lagrangian.root.narrow([(1, 0, 1, 2), (4, [0, 3], 0, 0), (5, 1, 0, 1)])
    assert [group.members for group in narrowed.groups] == [[0, 2], [1], [3], [4], [5]]
    for turn, region in enumerate([lagrangian.root, narrowed, narrowed] * 3):
        prices = rng.normal(size=3)
        answers, sweep = (
            ask(region, Query(prices), Run()) for ask in (lagrangian.evaluate, lagrangian.sweep)
        )
        pairs = set()
        for index, (kind, (block, *_), _) in enumerate(region.groups):
            problem, (lower, upper) = program.blocks[block].problem, region.bounds(block)
            cost = problem.cost + prices @ decomposition.links[kind]
            least = minimum(problem.but(cost=cost, lower=lower, upper=upper))
            assert (sweep.bounds[index], sweep.values[index], answers.bounds[index]) == approx((least,) * 3)
            assert cost @ pool.points[sweep.columns[index]] == approx(least)
            own = np.flatnonzero(pool.kind == kind)
            pairs |= {
                (j, index) for j in own if ((lower <= pool.points[j]) & (pool.points[j] <= upper)).all()
            }
        assert set(zip(*region.columns(pool, exact=True))) == pairs
        assert region.counts @ answers.costs + prices @ answers.usage == approx(region.counts @ sweep.values)
        columns = lagrangian.keep(region, answers)[region.group_of]
        assert pool.combine(columns, np.ones(6), np.arange(6)) == approx(answers.x)
        if turn == 4:
            pool.keep(np.arange(len(pool)) % 2 == 0)
    usage = [decomposition.links[kind] @ point for kind, point in zip(pool.kind, pool.points)]
    assert pool.usage.toarray() == approx(np.array(usage))


def test_the_pool_merges_rounding_noise_and_nothing_more():
    pool = Lagrangian(Decomposition(mixed_program(np.random.default_rng(0)), range(6))).pool
    point = np.array([1.0, 0.3, 0, 2])
    points = [point, point * (1 + 1e-13), point * (1 + 1e-8), point, point * (1 + 1e-8)]
    entries = [(0, each, 5.0, True, False) for each in points] + [(1, point, 5.0, True, False)]
    first = pool.add(entries).tolist()
    assert len(pool) == 3 and first[0] == first[1] == first[3] and first[2] == first[4]
    assert pool.add(entries).tolist() == first
