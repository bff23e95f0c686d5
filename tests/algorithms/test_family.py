"""Families of right-hand sides, on the examples of Harada (2023) and against brute force."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo
from blockopt import methods
from tests.algorithms.plants import DEMAND, declared, monolithic, plants

PROFITS, WEIGHTS = np.arange(1, 5), np.array([[2, 2, 2, 2], [0, 0, 3, 3]])
CAPACITIES = [(1, 4), (5, 2), (3, 5), (7, 4)]
POINTS = np.array(list(itertools.product([0, 1], repeat=4)))


def knapsack(rows):
    x, capacity, model = cp.Variable(4, boolean=True), cp.Parameter(rows), bo.Model()
    model.blocks(-PROFITS @ x)
    model.couple(WEIGHTS[:rows] @ x <= capacity, name="capacity")
    return model, capacity, x


def test_the_evaluation_points_of_example_3_1():
    model, capacity, _ = knapsack(1)
    bisection = methods.AnalyticCenter(box=5)
    family = model.solve_family(capacity, [[7], [5], [3]], method=bisection, relax=True)
    first, second, third = ([node.prices["capacity"][0] for node in family.tree.path(i)] for i in range(3))
    assert first[:4] == [5 / 2, 5 / 4, 5 / 8, 5 / 16]
    assert second[:4] == [5 / 2, 5 / 4, 5 / 8, 15 / 16]
    assert third[:3] == [5 / 2, 5 / 4, 15 / 8]
    assert [node.members for node in family.tree.path(0)[:4]] == [(0, 1, 2), (0, 1, 2), (0, 1), (0,)]
    assert [result.bound for result in family] == approx([-9.5, -8, -5.5], rel=1e-6)
    assert sum(result.stats.block_calls for result in family) == 4 * len(family.tree.nodes())


def test_the_first_branch_of_example_3_2():
    model, capacity, _ = knapsack(2)
    kelley = methods.Kelley(disaggregate=False, box=5)
    path = model.solve_family(capacity, CAPACITIES, method=kelley, relax=True).tree.path(0)
    points = [(5 / 2, 5 / 2), (0, 0), (5 / 4, 0), (7 / 4, 0), (2, 0)]
    assert np.array([node.prices["capacity"] for node in path]) == approx(np.array(points))
    assert [node.members for node in path] == [(0, 1, 2, 3)] * 3 + [(0, 2), (0,)]


@pytest.mark.parametrize("method", [None, "kelley", "analytic_center", "level", "incremental"])
def test_reuse_saves_calls_and_changes_no_bound(method):
    demands, calls = DEMAND + 0.4 * np.eye(3), {}
    blocks, supply, _ = plants(relaxed=True)
    optima = [monolithic(blocks, [supply >= demand]) for demand in demands]
    for reuse in (True, False):
        (blocks, supply, _), demand = plants(), cp.Parameter(3)
        model = declared(blocks, [supply >= demand])
        family = model.solve_family(demand, demands, reuse, method=method, relax=True)
        assert [result.bound for result in family] == approx(optima, rel=2e-6)
        assert (family.tree is not None) == (reuse and method in ("kelley", "analytic_center"))
        calls[reuse] = sum(result.stats.block_calls for result in family)
    assert calls[True] < calls[False]


@pytest.mark.parametrize("method", [None, "kelley", "analytic_center", methods.Radar(iterations=20)])
def test_each_member_gets_its_best_solution(method):
    model, capacity, x = knapsack(2)
    members = [*CAPACITIES[:2], (-1, 0), *CAPACITIES[2:]]
    for room, result in zip(members, model.solve_family(capacity, members, method=method, gap=1e-6)):
        allowed = POINTS[(room >= POINTS @ WEIGHTS.T).all(axis=1)]
        assert result.status == ("optimal" if len(allowed) else "infeasible")
        if len(allowed):
            assert result.value == approx(-(allowed @ PROFITS).max())
            assert (WEIGHTS @ result[x] <= room).all()


@pytest.mark.parametrize("method", [None, "kelley", "analytic_center"])
def test_a_parameter_that_also_changes_a_block(method):
    x, y, size, model = cp.Variable(integer=True), cp.Variable(integer=True), cp.Parameter(), bo.Model()
    model.block(-3 * x, [x >= 0, 2 * x <= size])
    model.block(-y, [y >= 0, y <= 10])
    model.couple(x + y <= size)
    sizes = [9, 3, 12, 5]
    family = model.solve_family(size, sizes, method=method, relax=True)
    assert [result.bound for result in family] == approx([-s - 2 * (s // 2) for s in sizes], rel=2e-6)
    assert family.tree is None


def test_a_parameter_in_a_penalty():
    x, target, model = cp.Variable(4, boolean=True), cp.Parameter(), bo.Model()
    model.blocks(PROFITS @ x)
    model.penalize(3.5 * cp.abs(cp.sum(x) - target))
    family = model.solve_family(target, [0.5, 2.5, 4], method="kelley", relax=True)
    assert [result.bound for result in family] == approx([0.5, 4.5, 9.5], rel=2e-6)
    assert family.tree.members == (0, 1, 2)


def test_an_interrupt_ends_the_whole_family():
    model, capacity, _ = knapsack(2)
    family = model.solve_family(capacity, CAPACITIES, method="kelley", callback=lambda progress: True)
    assert [result.status for result in family] == ["interrupted"] * 4


def test_a_failure_keeps_the_members_that_were_solved():
    def supply(price):
        if price[0] < -1e4:
            raise OverflowError("too dear")
        return bo.Answer([5.0], 10.0) if price[0] < -2 else bo.Answer([0.0], 0.0)

    model, demand = bo.Model(), cp.Parameter()
    model.couple(model.oracle(supply, 1, name="plant") >= demand)
    with pytest.raises(bo.SolverError, match="too dear") as failure:
        model.solve_family(demand, [1, 4, 9, 2], relax=True)
    first, second, failed = failure.value.result
    assert (first.value, second.value, failed.value) == (approx(2), approx(8), None)
    assert "too dear" in failed.message


def test_a_family_resumes_from_one_checkpoint(tmp_path):
    """Members that differ only inside a worst case must not take each other's bounds."""

    def family(radii, **options):
        radius, stock, model = cp.Parameter(nonneg=True), cp.Variable(3, nonneg=True), bo.Model()
        model.blocks(cp.sum(stock))
        model.penalize(9 * cp.norm(cp.pos(bo.Uncertain(bo.Budget([5, 5, 5], 1, radius)) - stock), "inf"))
        return model.solve_family(radius, radii, checkpoint=tmp_path / "family", **options)

    first = family([1, 0.5, 0])
    again = family([1, 0.5, 0])
    assert [each.value for each in first] == approx([18, 16.5, 15], rel=1e-5)
    assert [each.value for each in again] == approx([each.value for each in first])
    assert all("master" in each.stats.times for each in first)
    assert not any("master" in each.stats.times for each in again)
    with pytest.raises(bo.ModelError, match="another model"):
        family([1, 0.5, 0.25])
