"""Wasserstein balls and known moments on sets that are not lists, against linear programs on a grid."""

import itertools
import pickle

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from scipy.optimize import linprog
from scipy.spatial.distance import cdist

import blockopt as bo

SAMPLES = np.array([[2.0, 7.0, 4.0], [5.0, 3.0, 6.0], [8.0, 6.0, 1.0], [4.0, 4.0, 5.0]])
CHANCES = np.array([0.1, 0.2, 0.3, 0.4])
LATE = np.array([5.0, 4.0, 7.0])


def shortage(stage, stock, demand):
    stage.penalize(LATE[: stock.size] @ cp.pos(demand - stock))


def sharing(stage, stock, demand):
    """A store may ship to the next one."""
    size = stock.size
    ship, late = cp.Variable(size - 1, nonneg=True), cp.Variable(size, nonneg=True)
    flow = (np.eye(size, size - 1, -1) - np.eye(size, size - 1)) @ ship
    stage.penalize(cp.sum(ship) + LATE[:size] @ late)
    stage.couple(stock + flow + late >= demand)


def solved(later, region, risk, maximize=False, integer=False):
    sign, size = -1 if maximize else 1, region.shape[0]
    model, stock = bo.Model(maximize), cp.Variable(size, integer=integer, name="stock")
    model.block(sign * 2 * cp.sum(stock), [stock >= 0, stock <= 10])
    demand = bo.Uncertain(region, name="demand")
    later(model.recourse(observes=demand, risk=risk), stock, demand)
    result = model.solve(gap=1e-6)
    assert result.status == "optimal" and not result.stats.counts.get("repeated_solves")
    points, weights = result.worst_distribution["demand"]
    assert weights.sum() == approx(1) and weights.min() >= 0
    assert weights @ result.simulate({demand: points}).costs == approx(result.value, rel=2e-5)
    return result, points, weights


def on_points(later, points, dual):
    """The optimum over the distributions on `points`. `dual(costs)` gives the worst mean, and constraints."""
    size = points.shape[1]
    stock, late = cp.Variable((1, size), bounds=[0, 10]), cp.Variable(points.shape, nonneg=True)
    ship = cp.Variable((len(points), size - 1), bounds=[0, 100 * (later is sharing)])
    flow = ship @ (np.eye(size, size - 1, -1) - np.eye(size, size - 1)).T
    worst, rules = dual(cp.sum(ship, axis=1) + late @ LATE[:size])
    meets = np.ones((len(points), 1)) @ stock + flow + late >= points
    return cp.Problem(cp.Minimize(2 * cp.sum(stock) + worst), [meets, *rules]).solve("CLARABEL")


def grid(*axes):
    return np.array(list(itertools.product(*axes)), float)


def transported(points, samples, radius, metric="cityblock"):
    price, tops, lengths = cp.Variable(nonneg=True), cp.Variable(len(samples)), cdist(samples, points, metric)
    return lambda costs: (
        radius * price + CHANCES @ tops,
        [top >= costs - price * row for top, row in zip(tops, lengths)],
    )


def distance(points, weights, samples, metric):
    rows = np.vstack([np.kron(np.eye(4), np.ones(len(points))), np.kron(np.ones(4), np.eye(len(points)))])
    return linprog(cdist(samples, points, metric).ravel(), A_eq=rows, b_eq=np.r_[CHANCES, weights]).fun


@pytest.mark.parametrize(
    ("later", "method", "radius"),
    [
        (shortage, "grid", 3),
        (sharing, "grid", 3),
        (sharing, "pieces", 3),
        (sharing, "search", 0.3),
        (sharing, "search", 6),
    ],
)
def test_wasserstein_over_a_box(later, method, radius, thresholds):
    thresholds.transport_grid_entries = 3 * (method == "grid")
    thresholds.dual_vertex_columns = 20 * (method == "pieces")
    points = np.unique(np.vstack([grid(*((each, 10) for each in sample)) for sample in SAMPLES]), axis=0)
    expected = on_points(later, points, transported(points, SAMPLES, radius))
    result, points, weights = solved(
        later, bo.Scenarios(SAMPLES, CHANCES), bo.Wasserstein(radius, bo.Box([0] * 3, 10))
    )
    assert result.value == approx(expected, rel=1e-6)
    assert distance(points, weights, SAMPLES, "cityblock") <= radius + 1e-7


@pytest.mark.parametrize(
    ("support", "norm", "metric"),
    [
        (bo.Box([0, 0], 10), "inf", "chebyshev"),
        (bo.Budget([5, 5], 5, 1.4), 1, "cityblock"),
        (bo.Ellipsoid([5, 5], 5), 2, "euclidean"),
    ],
)
def test_a_feasible_distribution_attains_the_value_on_other_supports(support, norm, metric, thresholds):
    """That distribution shows that the value is not too high, and a grid that it is not too low."""
    samples, risk = bo.Scenarios(SAMPLES[:, :2], CHANCES), bo.Wasserstein(1.5, support, norm)
    result, points, weights = solved(sharing, samples, risk, maximize=True)
    assert distance(points, weights, samples.values, metric) <= 1.5 + 1e-5
    assert all(support.contains(5 + (1 - 1e-5) * (point - 5)) for point in points)
    inside = np.array([point for point in grid(range(2, 11), range(3, 11)) if support.contains(point)])
    assert (
        -result.value >= on_points(sharing, inside, transported(inside, samples.values, 1.5, metric)) - 1e-5
    )
    if norm != 2:
        thresholds.dual_vertex_columns = 0
        assert solved(sharing, samples, risk, maximize=True)[0].value == approx(result.value, rel=1e-5)


@pytest.mark.parametrize(("norm", "slope"), [(1, 7.0), (2, np.linalg.norm(LATE)), ("inf", 16.0)])
def test_without_a_support_the_steepest_slope_is_added(norm, slope):
    samples = bo.Scenarios(SAMPLES, CHANCES)
    nominal = solved(shortage, samples, None, integer=True)[0].value
    result = solved(shortage, samples, bo.Wasserstein(0.5, norm=norm), integer=True)[0]
    assert result.value == approx(nominal + 0.5 * slope, rel=1e-6)


def test_a_slope_that_depends_on_the_decision():
    """The worst mean return is the sample's, less the radius times the dual norm of the portfolio."""
    returns, x = np.random.default_rng(0).normal(1.05, 0.1, (6, 4)), cp.Variable(4, nonneg=True)
    for norm, dual in ((1, "inf"), (2, 2)):
        expected = cp.Problem(
            cp.Maximize(returns.mean(axis=0) @ x - 0.1 * cp.norm(x, dual)), [cp.sum(x) == 1]
        ).solve()
        model, gain = bo.Model(maximize=True), bo.Uncertain(bo.Scenarios(returns))
        model.block(0, [cp.sum(x) == 1])
        model.recourse(observes=gain, risk=bo.Wasserstein(0.1, norm=norm)).penalize(-gain @ x)
        assert model.solve().value == approx(expected, rel=1e-6)


def test_integer_recourse_over_an_interval():
    """Moving a sample just past a whole number of crates costs one crate more, so the supremum is at the jumps."""
    model, crates = bo.Model(), cp.Variable(integer=True)
    need = bo.Uncertain(bo.Scenarios([1.0, 6.0]))
    stage = model.recourse(observes=need, risk=bo.Wasserstein(0.25, bo.Box(0, 8)))
    stage.block(crates + 10 * cp.abs(need - 4 * crates), [crates >= 0])
    points = np.linspace(0, 8, 161)
    costs = np.min([k + 10 * abs(points - 4 * k) for k in range(4)], axis=0)
    lengths = abs(points - np.array([[1.0], [6.0]]))
    best = linprog(
        -np.tile(costs, 2), [lengths.ravel()], [0.25], np.kron(np.eye(2), np.ones(161)), [0.5, 0.5]
    )
    assert model.solve(gap=1e-5).value == approx(-best.fun, rel=1e-4)


@pytest.mark.parametrize("later", [shortage, sharing])
def test_mean_absolute_deviation(later):
    mean, deviation = np.array([4.0, 5.0, 6.0]), np.array([1.0, 2.0, 0.5])
    points = grid(*((0, each, 10) for each in mean))
    level, slope, price = cp.Variable(), cp.Variable(3), cp.Variable(3, nonneg=True)
    above = level + (points - mean) @ slope + abs(points - mean) @ price
    expected = on_points(later, points, lambda costs: (level + deviation @ price, [above >= costs]))
    result, points, weights = solved(later, bo.Box([0] * 3, 10), bo.Moments(mean, deviation=deviation))
    assert result.value == approx(expected, rel=1e-6)
    assert weights @ points == approx(mean) and (weights @ abs(points - mean) <= deviation + 1e-6).all()


def test_scarf_for_many_items_with_uncorrelated_points():
    mean, spread = np.linspace(40, 60, 8), np.linspace(5, 15, 8)
    model, order = bo.Model(), cp.Variable(8, nonneg=True)
    model.blocks(2 * cp.sum(order))
    demand = bo.Uncertain(bo.Box(np.zeros(8), 500))
    model.recourse(observes=demand, risk=bo.Moments(mean, spread**2)).penalize(
        5 * cp.sum(cp.pos(demand - order))
    )
    result = model.solve()
    assert result.value == approx(2 * mean.sum() + np.sqrt(6) * spread.sum(), rel=1e-6)
    points, weights = result.worst_distribution[demand]
    assert len(points) < 2**8 and weights @ points == approx(mean, rel=1e-5)
    assert np.cov(points.T, aweights=weights, bias=True) == approx(np.diag(spread**2), abs=1e-2)


def test_a_covariance_matrix_acts_through_the_variance_of_a_total(tmp_path):
    mean, covariance = np.array([30.0, 20.0]), np.array([[25.0, -8.0], [-8.0, 16.0]])
    model, order = bo.Model(), cp.Variable(nonneg=True)
    model.block(2 * order)
    first, second = (bo.Uncertain(bo.Box(-200, 300), name=name) for name in ("first", "second"))
    short, left = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    stage = model.recourse(observes=[first, second], risk=bo.Moments(mean, covariance))
    stage.block(4 * short + left, [order + short - left == first + second])
    result = model.solve()
    assert result.value == approx(2 * 50 + np.sqrt(covariance.sum() * (2 + 1) * (4 - 2)), rel=1e-6)
    result.save(tmp_path / "result")
    for other in (bo.Result.load(tmp_path / "result"), pickle.loads(pickle.dumps(result))):
        points, weights = other.worst_distribution["second"]
        assert weights @ points == approx(20, rel=1e-5)
        assert np.array_equal(points, result.worst_distribution[second][0])


def test_a_stage_must_be_feasible_on_the_whole_support():
    model, capacity, made = bo.Model(), cp.Variable(), cp.Variable()
    model.block(capacity)
    demand = bo.Uncertain(bo.Scenarios([2.0, 4.0]))
    stage = model.recourse(observes=demand, risk=bo.Wasserstein(0.5, bo.Box(0, 9)))
    stage.block(made, [made >= demand, made <= capacity])
    assert model.solve().value == approx(9 + 3.5)


@pytest.mark.parametrize(
    ("risk", "cost", "message"),
    [
        (bo.Wasserstein(1), lambda x, d: cp.square(x - d), "Give Wasserstein a support"),
        (bo.Wasserstein(1, bo.Box(0, 9)), lambda x, d: cp.sqrt(d) * x, "not affine in the data"),
        (bo.Wasserstein(1, bo.Box([0, 0], 9)), lambda x, d: d * x, "of shape"),
        (bo.Wasserstein(1, bo.Box(-9, 9)), lambda x, d: d * cp.square(x), "sign"),
        (0.5 * bo.Wasserstein(1) + 0.5 * bo.CVaR(0.5), lambda x, d: d * x, "outside a mixture"),
        (bo.Moments([1, 2]), lambda x, d: d * x, "for 2 entries"),
        (bo.Moments(3, covariance=0.5), lambda x, d: d * x, "No distribution"),
    ],
)
def test_refusals(risk, cost, message):
    model, x, demand = bo.Model(), cp.Variable(bounds=[0, 1]), bo.Uncertain(bo.Scenarios([2.0, 4.0]))
    model.block(x)
    model.recourse(observes=demand, risk=risk).penalize(cost(x, demand))
    with pytest.raises(bo.ModelError, match=message):
        model.solve()
