"""Penalties and constraints beyond the crossing: curved ones over balls, several sets, and refusals."""

import itertools

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from pytest import approx

import blockopt as bo
from tests.robust.cases import SIZE, Hull, make_set, without_shortcuts


def solved(cost, rules, penalty=None, *, couplings=(), **options):
    model = bo.Model()
    model.block(cost, rules)
    for coupling in couplings:
        model.couple(coupling, name="robust")
    if penalty is not None:
        model.penalize(penalty)
    return model.solve(**options)


@pytest.mark.parametrize("price", [0.0, 1.0, 9.0])
@pytest.mark.parametrize("power", [1, 2])
def test_distance_to_a_ball(price, power):
    """The farthest point of a ball is its radius beyond the center. At no price every direction ties."""
    x, center = cp.Variable(3), np.array([1.0, 2.0, 3.0])
    expected = cp.Problem(
        cp.Minimize(price * x[0] + 2 * (cp.norm(x - center) + 0.5) ** power), [x >= 0]
    ).solve()
    d = bo.Uncertain(bo.NormBall(center, 0.5))
    result = solved(price * x[0], [x >= 0], 2 * (cp.norm(d - x) if power == 1 else cp.sum_squares(d - x)))
    assert result.value == approx(expected, rel=1e-5)
    assert np.linalg.norm(result.worst_case[d] - x.value) == approx(np.linalg.norm(x.value - center) + 0.5)


def test_robust_least_squares_with_an_uncertain_matrix():
    """A perturbation of Frobenius norm r adds r |x| to the residual."""
    rng = np.random.default_rng(0)
    matrix, target, x = rng.normal(size=(4, 2)), rng.normal(size=4), cp.Variable(2)
    expected = cp.Problem(cp.Minimize(cp.norm(matrix @ x - target) + 0.2 * cp.norm(x))).solve()
    uncertain = bo.Uncertain(bo.Ellipsoid(matrix, 0.2))
    result = solved(0, [cp.abs(x) <= 10], cp.sum_squares(uncertain @ x - target))
    assert result.value == approx(expected**2, rel=1e-5)
    assert result.worst_case[uncertain].shape == (4, 2)


def test_a_quadratic_over_a_tilted_ellipse_against_a_fine_grid():
    x, axes, angles = cp.Variable(2), np.array([[1.0, 0.7], [0.0, 0.4]]), np.linspace(0, 2 * np.pi, 20_000)
    d = bo.Uncertain(bo.Ellipsoid([1, 2], axes))
    result = solved(x[0], [x >= 0.5], cp.quad_form(d - x, np.array([[2, 1], [1, 3]])) + d @ x)
    ring = [1, 2] + np.column_stack([np.cos(angles), np.sin(angles)]) @ axes.T

    def cost(at):
        return at[0] + (((ring - at) @ [[2, 1], [1, 3]] * (ring - at)).sum(axis=1) + ring @ at).max()

    assert result.value == approx(cost(x.value), rel=1e-6)
    assert all(
        cost(x.value + step) > result.bound
        for step in 0.01 * np.vstack([np.eye(2), -np.eye(2)])
        if min(x.value + step) >= 0.5
    )


@pytest.mark.parametrize(
    ("penalty", "counterpart"),
    [
        (lambda d, x: d @ x - cp.sum_squares(d), lambda x: cp.sum(cp.huber(x / 2, 1))),
        (lambda d, x: cp.sqrt(d + 3) @ x, lambda x: 2 * cp.sum(x)),
        (lambda d, x: cp.sum(cp.log(d + 2)) + cp.sum(x), lambda x: 2 * np.log(3) + cp.sum(x)),
        (lambda d, x: cp.square(d - 1) @ x, lambda x: 4 * cp.sum(x)),
    ],
)
def test_nonlinear_functions_of_the_data(penalty, counterpart):
    x, d = cp.Variable(2, nonneg=True), bo.Uncertain(bo.Box([-1, -1], 1))
    cost = cp.sum_squares(x - [1, 5])
    expected = cp.Problem(cp.Minimize(cost + counterpart(x))).solve()
    result = solved(cost, [], penalty(d, x))
    assert result.value == approx(expected, rel=1e-5)
    assert cost.value + penalty(result.worst_case[d], x).value == approx(expected, rel=1e-4)


def test_dividing_by_positive_data():
    x, loss = cp.Variable(2, nonneg=True), bo.Uncertain(bo.Box([1, 2], [2, 4]))
    assert solved(cp.sum(x), [], couplings=[x / loss >= 1]).value == approx(6, rel=1e-5)
    assert solved(-cp.sum(x), [x / loss <= 1]).value == approx(-3)


def test_any_function_of_scenarios():
    x, values = cp.Variable(), np.array([[1.0, 2.0], [3.0, 0.5], [2.0, 2.0]])

    def penalty(d):
        return d[0] * cp.abs(x - d[0] * d[1]) + x / d[1]

    expected = cp.Problem(cp.Minimize(cp.maximum(*map(penalty, values))), [x >= 0]).solve()
    assert solved(0, [x >= 0], penalty(bo.Uncertain(bo.Scenarios(values)))).value == approx(expected)


@pytest.mark.parametrize(
    "names", [("graph", "box"), ("budget", "box"), ("graph", "diamond"), ("scenarios", "own")]
)
@pytest.mark.parametrize("together", [True, False])
def test_two_sets_in_one_penalty(names, together, thresholds):
    without_shortcuts(thresholds)
    rng, x = np.random.default_rng(0), cp.Variable(SIZE)
    load, wind = (make_set(name, rng) for name in names)

    def penalty(a, b, x):
        if together:
            return cp.sum(cp.maximum(4 * (2 * a - b - x), x + b - 2 * a), axis=a.ndim - 1)
        return cp.sum(2 * cp.abs(a - x) + cp.abs(b - x), axis=a.ndim - 1)

    a, b = np.array(list(itertools.product(load.points, wind.points))).transpose(1, 0, 2)
    reference = cp.max(penalty(a, b, np.ones((len(a), 1)) @ x[None]))
    expected = cp.Problem(cp.Minimize(cp.sum(x) + reference), [x >= 0]).solve(cp.HIGHS)
    a, b = bo.Uncertain(load.set), bo.Uncertain(wind.set)
    result = solved(cp.sum(x), [x >= 0], penalty(a, b, x))
    assert result.value == approx(expected, rel=1e-5)
    assert result.evaluate(result.worst_case).cost == approx(expected, rel=1e-5)


def test_nodes_that_carry_load_and_wind():
    graph, x = nx.DiGraph([("a", "c"), ("b", "c"), ("b", "d")]), cp.Variable(2)
    nx.set_node_attributes(graph, {"a": [9, 1], "b": [7, 4], "c": [6, 5], "d": [8, 1]}, "value")
    d = bo.Uncertain(bo.StateSpace(graph))
    result = solved(0, [x == 2], cp.sum(cp.pos(d[:, 0] - d[:, 1] - x)))
    assert result.value == approx(6)
    assert result.evaluate({d: [[7, 4], [8, 1]]}).cost == approx(6)


def test_each_block_has_its_own_worst_objective_and_stays_a_block():
    price, model = bo.Uncertain(bo.Budget([2, 2], 1, 1)), bo.Model()
    for k in range(2):
        on = cp.Variable(boolean=True)
        model.block(price[k] * on - 3.5 * on)
    assert not model._assemble().program.terms
    assert model.solve().value == approx(-1)


@pytest.mark.parametrize("name", ["box", "polyhedron", "graph", "ellipsoid", "own"])
def test_a_robust_equality_leaves_no_room_for_the_data(name):
    d, x = bo.Uncertain(make_set(name, np.random.default_rng(0)).set), cp.Variable(2)
    result = solved(cp.sum(x), [cp.abs(x) <= 9], couplings=[d[0] * (x[0] - 2) + x[1] == 5])
    assert x.value == approx([2, 5], abs=1e-4)
    assert result.status == "optimal"
    assert solved(cp.sum(x), [cp.abs(x) <= 9], couplings=[d[0] == x[0]]).status == "infeasible"


def test_the_price_of_a_robust_coupling():
    x, d = cp.Variable(2), bo.Uncertain(bo.Ellipsoid([3, 4], [1, 2]))
    result = solved(x @ [5, 7], [x >= 0], couplings=[x >= d])
    assert x.value == approx([4, 6])
    assert result.prices["robust"] == approx([5, 7])


def test_a_partly_boolean_variable_has_no_known_sign():
    x, d = cp.Variable(2, boolean=[(0,)]), bo.Uncertain(bo.Box(1, 2))
    solved(-cp.sum(x), [x <= 1], couplings=[d * x[1] <= -2])
    assert x.value == approx([1, -2])


def test_cone_constraints():
    t, d = cp.Variable(), bo.Uncertain(bo.Box([-1, 2], [3, 4]))
    assert solved(t, [cp.SOC(t, d)]).value == approx(5)
    assert solved(t, [cp.bmat([[t, d[0]], [d[0], d[1]]]) >> 0]).value == approx(9 / 2, rel=1e-5)


def test_a_proof_that_stops_short_takes_the_safe_side(thresholds):
    rng, x = np.random.default_rng(0), cp.Variable(14)
    axes = rng.normal(size=(14, 14))
    truth = np.linalg.norm(np.array(list(itertools.product([1, -1], repeat=14))) @ axes, axis=1).max()
    d = bo.Uncertain(bo.Ellipsoid(np.zeros(14), axes))
    assert solved(0, [x == 0], cp.norm1(d - x)).value == approx(truth)
    thresholds.semidefinite_nodes = 1
    result = solved(0, [x == 0], cp.norm1(d - x))
    assert result.status == "stalled"
    assert result.value_range[0] <= truth + 1e-9 < result.value_range[1] == result.value


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("name", ["budget", "graph", "polyhedron", "diagonal", "ellipsoid"])
def test_the_unit_of_cost_changes_nothing(name, scale, thresholds):
    without_shortcuts(thresholds)
    x, d = cp.Variable(SIZE), bo.Uncertain(make_set(name, np.random.default_rng(0)).set)
    short = d - x if name == "diagonal" else cp.cumsum(d - x)
    plain, scaled = (
        solved(k * cp.sum(x), [x >= 0], k * cp.sum(cp.maximum(4 * short, -short))) for k in (1, scale)
    )
    assert (scaled.status, scaled.value / scale) == ("optimal", approx(plain.value, rel=1e-5))


@pytest.mark.parametrize(
    ("declared", "penalty", "oracle"),
    [
        (bo.Ellipsoid(np.ones(30), 1), lambda e: cp.max(e), "support function, once for each affine piece"),
        (bo.Box(np.zeros(30), 1), lambda e: cp.sum(cp.exp(e)), "worst corner"),
        (bo.Budget(np.ones(30), 1, 2.5), cp.norm1, "within the budget"),
        (bo.StateSpace.levels(np.eye(30, 3)), cp.norm1, "dynamic programming"),
        (bo.Box(np.zeros(30), 1), lambda e: cp.norm1(cp.cumsum(e)), "mixed-integer program"),
        (bo.Ellipsoid(np.ones(30), 1), cp.sum_squares, "trust-region"),
        (bo.Ellipsoid(np.ones(30), 1), cp.norm1, "knapsack"),
        (bo.Ellipsoid(np.ones(30), np.tri(30)), cp.norm1, "branching"),
    ],
)
def test_explain_names_the_oracle(declared, penalty, oracle):
    model = bo.Model()
    model.penalize(penalty(bo.Uncertain(declared) - cp.Variable(30)))
    assert oracle in model.explain()


@pytest.mark.parametrize(
    ("declared", "penalty", "message"),
    [
        (bo.Ellipsoid(np.ones(3), 1), lambda d, x: cp.sum(cp.exp(d - x)), "no exact method.*Scenarios"),
        (bo.Box(np.zeros(30), 1), lambda d, x: cp.sum_squares(cp.cumsum(d - x)), "no exact method"),
        (bo.Box(np.ones(3), 2), lambda d, x: d[0] * cp.abs(d[1] - x[0]), "multiply"),
        (bo.Box(np.ones(3), 2), lambda d, x: d[0] * d[1] * x[0], "not affine in the uncertain data"),
        (Hull(np.eye(3)), lambda d, x: cp.sum_squares(d - x), r"worst_case\(loss\)"),
    ],
)
def test_what_cannot_be_proven_is_refused(declared, penalty, message):
    with pytest.raises(bo.ModelError, match=f"penalty 'risk'.*{message}"):
        bo.Model().penalize(penalty(bo.Uncertain(declared), cp.Variable(declared.shape)), name="risk")


def test_a_support_function_that_contradicts_itself_is_refused():
    class Wrong(Hull):
        def support(self, direction):
            return -9.0, self.points[0]

    with pytest.raises(bo.ModelError, match="its own member attains"):
        bo.Uncertain(Wrong(np.eye(2)))
