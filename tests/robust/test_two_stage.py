"""Column-and-constraint generation and its proofs, against extensive forms over all vertices."""

import itertools
import math

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo
from tests.robust.cases import corners

SIZE = 4
CENTER = np.array([9.0, 13.0, 11.0, 8.0])


@pytest.fixture
def large(thresholds):
    """Small models take the steps of large ones."""
    thresholds.few_vertices = thresholds.listed_vertices = thresholds.enumerated_vertices = 1
    thresholds.heavy_copy_entries = thresholds.full_policy_coefficients = 0
    return thresholds


def make_set(name, center, spread):
    """A set, and members that include its vertices."""
    each, ones, z = np.eye(SIZE), np.ones((1, SIZE)), cp.Variable(SIZE)
    if name in ("budget", "fractional"):
        budget = 2 if name == "budget" else 1.4
        moves = np.array(list(itertools.product({0, 1, -1, budget % 1, -(budget % 1)}, repeat=SIZE)))
        return bo.Budget(center, spread, budget), center + spread * moves[
            np.isclose(abs(moves).sum(1), budget)
        ]
    if name == "graph":
        table, paths = (
            center[:, None] + np.outer(spread, [-1, 0, 1]),
            itertools.product(range(3), repeat=SIZE),
        )
        paths = np.array([p for p in paths if max(abs(np.diff(p))) <= 1 and p.count(1) >= SIZE - 2])
        return bo.StateSpace.levels(table, [1, 0, 1], 1, 2), table[range(SIZE), paths]
    rows, sides = {
        "rises": (ones, [1.5]),
        "falls": (-ones, [-2.5]),
        "nested": (np.vstack([ones, [1, 1, 0, 0]]), [2.5, 1]),
        "slanted": (np.array([[1, 0.7, 0.4, 1.2], [1, -1, 0.5, 0]]), [1.9, 0.6]),
    }[name]
    rows, sides = np.vstack([rows, each, -each]), np.concatenate([sides, ones[0], 0 * ones[0]])
    points = center + spread * corners(rows, sides)
    if name == "nested":
        return bo.Set(center + cp.multiply(spread, z), [rows @ z <= sides]), points
    return bo.Polyhedron(rows / spread, sides + rows @ (center / spread)), points


def depots(rng):
    """A first stage, its recourse for a demand, and the demand's size. Too little capacity is infeasible."""
    opened, size, prices = (
        cp.Variable(3, boolean=True),
        cp.Variable(3, nonneg=True),
        rng.uniform(1, 9, (3, SIZE)),
    )

    def recourse(demand):
        ship = cp.Variable((3, SIZE), nonneg=True)
        return cp.sum(cp.multiply(prices, ship)), [cp.sum(ship, 1) <= size, cp.sum(ship, 0) >= demand]

    return rng.uniform(5, 30, 3) @ opened + rng.uniform(1, 2, 3) @ size, [size <= 30 * opened], recourse


def units(rng):
    """Units with ramps, which link the periods, and a price on imbalance."""
    on, high, prices = cp.Variable((3, SIZE), boolean=True), rng.uniform(5, 12, (3, 1)), rng.uniform(1, 6, 3)

    def recourse(demand):
        output, most = cp.Variable((3, SIZE)), cp.multiply(high, on)
        rise, cost = (
            cp.diff(output, axis=1),
            cp.sum(prices @ output) + 20 * cp.norm1(demand - cp.sum(output, 0)),
        )
        return cost, [
            output >= 0.3 * most,
            output <= most,
            rise <= 0.5 * most[:, 1:],
            -rise <= 0.5 * most[:, :-1],
        ]

    return cp.sum(rng.uniform(3, 9, 3) @ on), [], recourse


def stock(rng):
    """Equations carry the stock from one period to the next."""
    order, prices = cp.Variable(SIZE, nonneg=True), rng.uniform(1, 2, SIZE)

    def recourse(demand):
        rush, sold, level = (
            cp.Variable(SIZE, bounds=[0, 3]),
            cp.Variable(SIZE),
            cp.Variable(SIZE + 1, nonneg=True),
        )
        rules = [level[0] == 0, cp.diff(level) == order - sold, sold + rush == demand]
        return 4 * cp.sum(rush) + 0.3 * cp.sum(level), rules

    return prices @ order, [order <= 16], recourse


def stores(rng):
    """Stores that share their stock, which is a little above the usual demand. No affine policy is optimal."""
    extra, distances = cp.Variable(SIZE, bounds=[0, 2]), rng.uniform(1, 9, (SIZE, SIZE)) * (1 - np.eye(SIZE))

    def recourse(demand):
        sent, missed = cp.Variable((SIZE, SIZE), nonneg=True), cp.Variable(SIZE, nonneg=True)
        rules = [cp.sum(sent, 1) <= CENTER + extra, cp.sum(sent, 0) + missed >= demand]
        return cp.sum(cp.multiply(distances, sent)) + 30 * cp.sum(missed), rules

    return 9 * cp.sum(extra), [], recourse


def instance(family, name, seed=0):
    """The model, its uncertain demand, the vertices of the demand's set, and the optimum over all of them."""
    rng = np.random.default_rng([seed, len(name)])
    cost, rules, recourse = family(rng)
    declared, points = make_set(name, CENTER, rng.uniform(1, 3, SIZE))
    model, demand = bo.Model(), bo.Uncertain(declared)
    model.block(cost, rules)
    model.recourse(observes=demand).block(*recourse(demand))
    costs, own = zip(*map(recourse, points))
    extensive = cp.Problem(cp.Minimize(cost + cp.max(cp.hstack(costs))), [*rules, *itertools.chain(*own)])
    return (
        model,
        demand,
        points,
        extensive.solve(cp.HIGHS, mip_rel_gap=0, canon_backend=cp.SCIPY_CANON_BACKEND),
    )


def check(result, demand, points, optimum, gap):
    assert result.status == "optimal" and "repeated_solves" not in result.stats.counts
    assert result.bound <= optimum * (1 + 1e-6) and result.value <= optimum * (1 + gap + 1e-6)
    assert result.simulate({demand: points}).costs.max() <= result.value * (1 + 1e-6)


@pytest.mark.parametrize(
    ("family", "name"),
    [
        *((depots, name) for name in ("fractional", "rises", "nested", "slanted")),
        *((units, name) for name in ("budget", "graph", "rises", "falls")),
        *((stock, name) for name in ("budget", "falls")),
    ],
)
def test_the_bound_and_the_value_are_proven_at_any_gap(family, name, large):
    model, demand, points, optimum = instance(family, name)
    for gap in (0.05, 1e-6):
        check(model.solve(gap=gap, warm_start=False), demand, points, optimum, gap)


@pytest.mark.parametrize("name", ["budget", "fractional", "rises", "nested"])
def test_branching_on_a_budget_needs_no_big_m(name, large):
    large.subset_trial_nodes = 10_000
    if name == "budget":  # the policies then begin with each store's own demand
        large.dense_policy_coefficients = 0
    model, demand, points, optimum = instance(stores, name)
    check(result := model.solve(gap=1e-6), demand, points, optimum, 1e-6)
    assert result.stats.counts["policy_bounds"] > 1


@pytest.mark.parametrize("name", ["fractional", "rises"])
def test_enumeration_takes_over_from_policies_that_cost_more(name, large):
    large.enumerated_vertices = 100
    model, demand, points, optimum = instance(stores, name)
    check(result := model.solve(gap=1e-6), demand, points, optimum, 1e-6)
    assert result.stats.counts["policy_bounds"] == 1


def test_a_recourse_with_loose_links_needs_no_search(large):
    model, demand, points, optimum = instance(units, "budget", seed=2)
    check(result := model.solve(gap=0.1), demand, points, optimum, 0.1)
    assert "policy_bounds" not in result.stats.counts


def test_the_route_generates_scenarios_where_the_vertices_could_be_listed():
    model, demand, points, optimum = instance(depots, "rises")
    assert model.explain().route == "monolith"
    result = model.solve(route="column-and-constraint", gap=1e-6)
    check(result, demand, points, optimum, 1e-6)
    assert result.steps == ("column-and-constraint",)
    assert result.history[0].bound < 0.99 * optimum  # the first master has one scenario


def test_a_run_that_is_stopped_has_a_plan_with_a_proven_value(large):
    model, demand, points, optimum = instance(depots, "budget")

    result = model.solve(gap=1e-9, callback=lambda progress: progress.value is not None)
    assert (result.status, result.message) == ("interrupted", "")
    assert result.bound < optimum and result.value < math.inf
    assert result.simulate({demand: points}).costs.max() <= result.value * (1 + 1e-6)


def test_a_relaxed_solve_does_not_use_rows_tightened_for_binaries(large):
    model, *_ = instance(units, "rises")
    expected = instance(units, "rises")[0].solve(relax=True, gap=1e-6).value
    model.solve(gap=0.05)
    assert model.solve(relax=True, gap=1e-6).bound == approx(expected, rel=1e-5)
