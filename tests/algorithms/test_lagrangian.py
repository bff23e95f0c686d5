"""Lagrangian decomposition and its heuristics on lot-sizing plants, against one monolithic solve."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo
from tests.benchmarks import kazarlis

PERIODS = 5


def plants(count, seed=0):
    """Costs, rules and total output of plants with a setup cost, a least lot and a limit on ramping."""
    rng, parts, total = np.random.default_rng(seed), [], 0
    for most, price, setup in rng.uniform([20, 5, 30], [60, 15, 200], (count, 3)):
        on, made = cp.Variable(PERIODS, boolean=True), cp.Variable(PERIODS)
        rules = [made <= most * on, made >= 0.3 * most * on, cp.abs(cp.diff(made)) <= 0.6 * most]
        parts.append((setup * cp.sum(on) + price * cp.sum(made), rules))
        total = total + made
    return parts, total, count * np.array([8.0, 22, 30, 12, 25])


def declared(parts):
    model = bo.Model()
    for cost, rules in parts:
        model.block(cost, rules)
    return model


def monolithic(parts, extra, rules=()):
    everything = [*rules, *itertools.chain(*(own for _, own in parts))]
    return cp.Problem(cp.Minimize(sum(cost for cost, _ in parts) + extra), everything).solve(
        cp.HIGHS, mip_rel_gap=1e-7
    )


def imbalance(shortfall):
    return cp.sum(cp.maximum(40 * shortfall, -4 * shortfall))


@pytest.fixture(scope="module")
def robust():
    """A maker of the robust model, and its optimum over the listed paths."""
    parts, total, demand = plants(8)
    levels = np.outer(demand, [0.9, 1, 1.1])
    paths = [path for path in itertools.product(range(3), repeat=PERIODS) if abs(np.diff(path)).max() <= 1]
    loads = [levels[range(PERIODS), path] for path in paths if abs(np.array(path) - 1).sum() <= 2]
    optimum = monolithic(parts, cp.max(cp.hstack([imbalance(load - total) for load in loads])))

    def make():
        model = declared(parts)
        model.penalize(imbalance(bo.Uncertain(bo.StateSpace.levels(levels, [1, 0, 1], 1, 2)) - total))
        return model

    return (
        make,
        optimum,
        lambda: sum(cost.value for cost, _ in parts) + max(imbalance(d - total.value).value for d in loads),
    )


@pytest.mark.parametrize("warm_start", [True, False])
@pytest.mark.parametrize("regularize", [True, False])
def test_every_variant_brackets_the_robust_optimum(robust, regularize, warm_start):
    make, optimum, true_cost = robust
    result = make().solve(gap=5e-3, regularize=regularize, warm_start=warm_start, recovery="neighbourhood")
    assert result.status == "optimal"
    assert result.stats.block_calls > 0
    assert max(entry.bound for entry in result.history) <= optimum * (1 + 1e-7)
    assert result.value == approx(true_cost(), rel=1e-7)
    assert result.value <= optimum * 1.0051


@pytest.mark.parametrize(
    "name", ["best_iterate", "convexified_best_iterate", "recombination", "neighbourhood"]
)
def test_each_heuristic_finds_a_solution_at_its_true_cost(robust, name):
    make, optimum, true_cost = robust
    result = make().solve(recovery=name, callback=lambda progress: progress.value is not None)
    assert result.history[-1].value_source == name
    assert result.value == approx(true_cost(), rel=1e-7)
    assert optimum * (1 - 1e-7) <= result.value <= 1.3 * optimum


def test_an_unknown_heuristic_is_refused(robust):
    with pytest.raises(bo.ModelError, match=r"guessing.*recombination"):
        robust[0]().solve(recovery="guessing")


def test_the_route_of_large_programs_is_sound_and_does_not_depend_on_the_workers(thresholds):
    thresholds.skipping_blocks = 10
    thresholds.brief_columns = thresholds.few_integers = thresholds.neighbourhood_columns = 0
    parts, total, demand = plants(30)
    optimum, runs = monolithic(parts, 0, [total == demand]), []
    for workers in (1, 3):
        model = declared(parts)
        model.couple(total == demand)
        result = model.solve(gap=2e-3, workers=workers)
        assert result.status == "optimal"
        assert result.bound <= optimum * (1 + 1e-7) <= result.value * (1 + 2e-7)
        assert total.value == approx(demand, rel=1e-6)
        runs.append((result.value, result.bound, result.stats.block_calls, total.value.tolist()))
    assert runs[0] == runs[1]


def test_a_second_solve_reuses_the_columns():
    parts, total, demand = plants(12)
    model, need = declared(parts), cp.Parameter(PERIODS, value=demand)
    model.couple(total == need)
    first = model.solve(relax=True, gap=1e-4)
    need.value = 1.01 * demand
    second, fresh = model.solve(relax=True, gap=1e-4), model.solve(relax=True, gap=1e-4, method="kelley")
    assert second.bound == approx(fresh.bound, rel=2e-4)
    assert second.stats.block_calls < first.stats.block_calls / 2


def test_identical_blocks_answer_once():
    """Cutting stock: 4 pieces of length 6 and 8 of length 2 fill 4 rolls of length 10 exactly."""
    model, total = bo.Model(), 0
    for _ in range(40):
        used, pieces = cp.Variable(boolean=True), cp.Variable(2, integer=True)
        model.block(used, [pieces >= 0, pieces <= 5, np.array([6, 2]) @ pieces <= 10 * used])
        total = total + pieces
    model.couple(total >= [4, 8])
    result = model.solve()
    assert (result.value, result.bound) == approx((4, 4))
    assert 0 < result.stats.block_calls < 40


def test_a_shortfall_of_priced_blocks_is_proven_and_named():
    parts, total, demand = plants(12)
    model = declared(parts)
    model.couple(total >= demand * [1, 1, 3, 1, 1], name="demand")
    result = model.solve()
    assert result.status == "infeasible"
    assert "demand[2] short by" in result.message


def test_running_sums_in_integer_blocks():
    rng, parts, total = np.random.default_rng(0), [], 0
    for demand in rng.integers(0, 50, (8, PERIODS)):
        setup, made = cp.Variable(PERIODS, boolean=True), cp.Variable(PERIODS, nonneg=True)
        stock = cp.cumsum(made - demand)
        parts.append((90 * cp.sum(setup) + cp.sum(stock), [stock >= 0, made <= demand.sum() * setup]))
        total = total + made
    optimum, model = monolithic(parts, 0, [total <= 260]), declared(parts)
    model.couple(total <= 260)
    assert model.solve(gap=1e-6).value == approx(optimum)


def test_the_kazarlis_system_with_quadratic_costs():
    result = kazarlis.kazarlis().solve(gap=5e-3)
    assert result.status == "optimal"
    assert result.bound <= 563937.69 <= result.value + 1.5
