"""Two-stage robust recourse and affine rules, against extensive forms over listed members."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo
from tests.robust.cases import SIZE, make_set, without_shortcuts


def shipping(capacity, demand, ship, prices):
    """Two plants serve the demands, over links of which one is missing. Too little capacity is infeasible."""
    rules = [cp.sum(ship, axis=1) <= capacity, cp.sum(ship, axis=0) >= demand, ship[0, 0] == 0]
    return cp.sum(cp.multiply(prices, ship)), rules


def network(rng):
    opened, capacity = cp.Variable(2, boolean=True), cp.Variable(2, nonneg=True)
    building = rng.uniform(2, 6, 2) @ opened + rng.uniform(1, 2, 2) @ capacity
    return building, [capacity <= 30 * opened], capacity, rng.uniform(1, 5, (2, SIZE))


def extensive(building, rules, capacity, prices, points, **attributes):
    costs, rules = [], list(rules)
    for point in points:
        cost, own = shipping(capacity, point, cp.Variable((2, SIZE), nonneg=True, **attributes), prices)
        costs.append(cost)
        rules += own
    return cp.Problem(cp.Minimize(building + cp.max(cp.hstack(costs))), rules).solve(cp.HIGHS, mip_rel_gap=0)


def two_stage(building, rules, capacity, prices, declared, policy="exact", **attributes):
    model, demand = bo.Model(), bo.Uncertain(declared)
    model.block(building, rules)
    ship = cp.Variable((2, SIZE), nonneg=True, **attributes)
    model.recourse(observes=demand, policy=policy).block(*shipping(capacity, demand, ship, prices))
    return model, demand, ship


@pytest.mark.parametrize("searched", [False, True])
@pytest.mark.parametrize("name", ["box", "budget", "diamond", "polyhedron", "graph", "own oracle"])
def test_exact_recourse_over_polytopes(name, searched, thresholds):
    if searched:
        without_shortcuts(thresholds)
    rng = np.random.default_rng(len(name) + searched)
    case, (building, rules, capacity, prices) = make_set(name, rng), network(rng)
    expected = extensive(building, rules, capacity, prices, case.points)
    model, demand, ship = two_stage(building, rules, capacity, prices, case.set)
    result = model.solve(gap=1e-6)
    assert (result.status, result.value, result.bound) == ("optimal", approx(expected), approx(expected))
    assert case.set.contains(result.worst_case[demand])
    assert building.value + (prices * result[ship][0]).sum() == approx(expected)
    assert result.simulate({demand: case.points}).costs.max() == approx(expected)
    assert result.evaluate({demand: np.full(SIZE, 100.0)}).cost == np.inf


def test_recourse_over_an_ellipse_lies_between_polygons():
    rng = np.random.default_rng(1)
    parts, axes = network(rng), rng.uniform(-1, 1, (SIZE, 2))
    angles = np.linspace(0, 2 * np.pi, 16, endpoint=False)
    ring = np.column_stack([np.cos(angles), np.sin(angles)]) @ axes.T
    inner, outer = (extensive(*parts, 3 + factor * ring) for factor in (1, 1 / np.cos(np.pi / 16)))
    result = two_stage(*parts, bo.Ellipsoid(np.full(SIZE, 3.0), axes))[0].solve(gap=1e-5)
    assert result.status == "optimal"
    assert inner - 1e-6 <= result.value <= outer


def test_integer_recourse_over_a_small_state_space():
    rng = np.random.default_rng(2)
    parts, table = network(rng), np.outer(rng.uniform(1, 3, SIZE), [1, 1.6])
    points = [table[range(SIZE), path] for path in np.eye(SIZE + 1, SIZE, dtype=int)]
    model, *_ = two_stage(*parts, bo.StateSpace.levels(table, [0, 1], budget=1), integer=True)
    assert model.solve(gap=1e-6).value == approx(extensive(*parts, points, integer=True))


def test_uncertain_recourse_costs_are_worst_inside_the_set():
    """Buying from the cheaper of two sellers, whose prices add up to at most 6, costs at most 3."""
    stock, buy = cp.Variable(nonneg=True), cp.Variable(2, nonneg=True)
    price = bo.Uncertain(bo.Polyhedron([[1, 1], [-1, 0], [0, -1]], [6, -1, -1]))
    model = bo.Model()
    model.block(cp.square(stock))
    model.recourse(observes=price).block(price @ buy, [stock + cp.sum(buy) >= 4])
    result = model.solve()
    assert result.value == approx(1.5**2 + 3 * 2.5)
    assert result.worst_case[price] == approx([3, 3])


def test_recourse_guards_against_what_it_does_not_observe():
    order, extra = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    demand, fee = bo.Uncertain(bo.Box([2, 0], [5, 1])), bo.Uncertain(bo.Box(1, 2))
    model = bo.Model(maximize=True)
    model.block(-3 * order)
    model.recourse(observes=demand[0]).block(-fee * extra, [order + extra >= cp.sum(demand), extra <= 4])
    result = model.solve()
    assert (result.value, order.value) == approx((-3 * 2 - 2 * 4, 2))
    assert result.evaluate({demand: [3, 0], fee: 1.5})[extra] == approx(2)
    assert result.evaluate({demand: [3, 0], fee: 1.5}).cost == approx(-6 - 3)


def test_an_unbounded_recourse_makes_the_model_unbounded():
    x, w, d = cp.Variable(nonneg=True), cp.Variable(), bo.Uncertain(bo.Box(0, 3))
    model = bo.Model()
    model.block(x, [x <= 1])
    model.recourse(observes=d).block(-w, [x + w >= d])
    assert model.solve().status == "unbounded"


def test_a_model_without_a_feasible_recourse_is_infeasible():
    x, w, d = cp.Variable(), cp.Variable(), bo.Uncertain(bo.Box(0, 3))
    model = bo.Model()
    model.block(x, [x >= 0, x <= 5])
    model.recourse(observes=d).block(w, [x + w == d, cp.abs(w) <= 1])
    result = model.solve()
    assert result.status == "infeasible"
    assert "at once" in result.message and "= 0.0" in result.message and "= 3.0" in result.message


@pytest.mark.parametrize(
    "region",
    [
        bo.Box([1, 1, 1], [3, 3, 3]),
        bo.Budget([2, 2, 2], 1, budget=2),
        bo.Ellipsoid([2, 2, 2], 1.2),
        bo.StateSpace.levels(np.tile([2, 3], (3, 1)), [0, 1], budget=2),
    ],
    ids=repr,
)
@pytest.mark.parametrize("shortcuts", [True, False])
def test_an_infeasible_model_names_a_realization(region, shortcuts, thresholds):
    if not shortcuts:
        without_shortcuts(thresholds)
    capacity, served, demand = cp.Variable(bounds=[0, 7.5]), cp.Variable(3), bo.Uncertain(region, "demand")
    model = bo.Model()
    model.block(capacity)
    model.recourse(observes=demand).block(cp.sum(served), [served >= demand, cp.sum(served) <= capacity])
    result = model.solve()
    assert result.status == "infeasible"
    named = np.array(result.message.partition("demand = [")[2].partition("]")[0].split(), float)
    assert named.sum() > 7.5
    assert region.contains(named) or region.contains(named - 1e-6)  # it is printed to six decimals


def stock_keeping(make, demand):
    """Costs and rules of each period, where `make[t]` is decided before `demand[t]` is seen."""
    for t in range(SIZE):
        stock = sum(make[: t + 1]) - cp.sum(demand[: t + 1])
        yield (1 + t % 2) * make[t] + 0.3 * cp.pos(stock - 1), [stock >= 0, stock <= 6]


@pytest.mark.parametrize("name", ["box", "budget", "polyhedron", "graph", "scenarios"])
def test_affine_rules_over_many_stages(name):
    case = make_set(name, np.random.default_rng(3))
    constant, slopes, costs, rules = cp.Variable(SIZE), cp.Variable((SIZE, SIZE)), [], []
    for point in case.points:
        make = constant + cp.multiply(np.tri(SIZE, k=-1), slopes) @ point
        periods = list(stock_keeping([make[t] for t in range(SIZE)], point))
        costs.append(sum(cost for cost, _ in periods))
        rules += [make >= 0, make <= 5, *itertools.chain(*(own for _, own in periods))]
    expected = cp.Problem(cp.Minimize(cp.max(cp.hstack(costs))), rules).solve(cp.HIGHS)

    demand, make = bo.Uncertain(case.set), [cp.Variable(bounds=[0, 5]) for _ in range(SIZE)]
    stage = model = bo.Model()
    for t, (cost, own) in enumerate(stock_keeping(make, demand)):
        stage.block(0, [make[t] <= 5])
        stage = stage.recourse(observes=demand[t], policy="affine")
        stage.penalize(cost)
        for rule in own:
            stage.couple(rule)
    result = model.solve()
    assert result.value == approx(expected, rel=1e-5)
    assert "affine" in result.notes[0]
    assert result.simulate({demand: case.points}).costs.max() == approx(expected, rel=1e-5)
    rule, point = result.rules[make[2]], case.points[0]
    assert not rule.coefficients[demand][2:].any()
    assert result.evaluate({demand: point})[make[2]] == approx(
        rule.constant + rule.coefficients[demand] @ point
    )


def test_affine_rules_meet_an_equality_over_an_ellipsoid():
    """Two units share a total load between 5 and 15. At the peak the cheap one is at its limit."""
    load, output = bo.Uncertain(bo.Ellipsoid([5.0, 5.0], [3.0, 4.0])), cp.Variable(2, nonneg=True)
    model = bo.Model()
    stage = model.recourse(observes=load, policy="affine")
    stage.block(output @ [1, 3], [cp.sum(output) == cp.sum(load), output[0] <= 6, output[0] >= 4])
    result = model.solve()
    assert result.value == approx(6 + 3 * 9, rel=1e-6)
    assert result.rules[output].coefficients[load].sum(axis=0) == approx([1, 1])


@pytest.mark.parametrize(("risk", "expected"), [(None, 17 / 6), (bo.CVaR(0.5), 10 / 3), (bo.WorstCase(), 4)])
def test_affine_rules_under_each_risk(risk, expected):
    """The best line above |d| at -2, 0 and 4, with probabilities 1/4, 1/2 and 1/4, passes through both ends."""
    d, w = bo.Uncertain(bo.Scenarios([-2.0, 0.0, 4.0], [0.25, 0.5, 0.25])), cp.Variable()
    model = bo.Model()
    model.recourse(observes=d, risk=risk, policy="affine").block(w, [w >= d, w >= -d])
    assert model.solve().value == approx(expected)


def test_an_exact_stage_may_follow_affine_ones():
    d, early, late = bo.Uncertain(bo.Box([0, 0], [2, 1])), cp.Variable(), cp.Variable(nonneg=True)
    model = bo.Model()
    stage = model.recourse(observes=d[0], policy="affine")
    stage.block(early, [early >= 0, early <= d[0]])
    stage.recourse(observes=d[1]).block(5 * late, [early + late >= cp.sum(d)])
    assert model.solve().value == approx(2 + 5)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda m, d, w: m.recourse(d, policy="affine").block(d @ w, [w >= 0]), "quadratic"),
        (lambda m, d, w: m.recourse(d, policy="affine").block(cp.Variable(boolean=True)), "cannot be affine"),
        (
            lambda m, d, w: m.recourse(d).block(cp.sum(w), [d @ w >= 1, w >= 0]),
            "multiply a recourse variable",
        ),
        (lambda m, d, w: m.recourse(d[0]).block(cp.sum(w), [w >= d]), "not observed"),
        (lambda m, d, w: m.recourse(d).oracle(lambda price: None, 2), "known only by its answers"),
        (
            lambda m, d, w: (
                (stage := m.recourse(d[0])).block(cp.sum(w), [w >= 0]),
                stage.recourse(d[1]).couple(w >= d),
            ),
            'policy="affine"',
        ),
    ],
)
def test_what_cannot_be_proven_is_refused(declare, message):
    model = bo.Model()
    with pytest.raises(bo.ModelError, match=message):
        declare(model, bo.Uncertain(bo.Budget([2, 2], 1, 1)), cp.Variable(2))
        model.solve()
