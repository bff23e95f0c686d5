"""The canonicalizer against CVXPY's own path."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.transforms.partial_optimize import partial_optimize
from pytest import approx

from blockopt._compiler import linear
from blockopt._compiler.canonical import NotAffine, affine_map, canonicalize
from blockopt._compiler.constraints import dual_values
from blockopt._compiler.tree import evaluate, survey
from blockopt._compiler.uncertain import Uncertain
from blockopt._errors import ModelError
from blockopt._sets import Box
from blockopt._solvers import solve


def box(shape, low=-5.0, high=5.0):
    return Uncertain(Box(np.full(shape, low), np.full(shape, high)))


def random_affine(rng, leaves, data, steps):
    """A random matrix expression; `data(shape)` makes a constant factor."""
    pool = list(leaves)

    def like(e):
        other = cp.vec(pool[rng.integers(len(pool))], order="F")
        return cp.reshape(other[rng.integers(other.size, size=e.size)], e.shape, order="C")

    def sparse(*shape):
        return sp.coo_array(rng.random(shape) * (rng.random(shape) < 0.6))

    moves = [
        lambda e: e + like(e),
        lambda e: like(e) - e + data(e.shape),
        lambda e: e + cp.sum(like(e)) + like(e)[0] + like(e)[:, :1],
        lambda e: data(()) * e,
        lambda e: e / rng.uniform(1, 2, e.shape),
        lambda e: cp.multiply(data(e.shape), e),
        lambda e: cp.multiply(e, sparse(*e.shape)) + like(e),
        lambda e: data((3, e.shape[0])) @ e,
        lambda e: e @ data((e.shape[1], 2)),
        lambda e: sparse(3, e.shape[0]) @ e @ sparse(e.shape[1], 3),
        lambda e: cp.outer(data((e.shape[0],)) @ e, rng.normal(size=2)),
        lambda e: cp.diag(e @ data((e.shape[1],)), k=int(rng.integers(-1, 2))),
        lambda e: e.T[::-1],
        lambda e: e[[0, -1, 0], :],
        lambda e: cp.reshape(e, e.shape[::-1], order=rng.choice(["C", "F"])),
        lambda e: cp.sum(e, axis=int(rng.integers(2)), keepdims=True),
        lambda e: cp.cumsum(e, axis=int(rng.integers(2))),
        lambda e: cp.hstack([e, data((e.shape[0], 1))])[:, -4:],
        lambda e: cp.vstack([e[0], like(e)[-1], data((e.shape[1],))]),
        lambda e: cp.concatenate([e, like(e)], axis=0)[::2],
        lambda e: cp.kron(data((2, 1)), e)[:5],
        lambda e: cp.kron(e, data((1, 2)))[:, :5],
        lambda e: cp.convolve(data((2,)), e[0])[None, :],
        lambda e: e + cp.trace(e[: min(e.shape), : min(e.shape)]),
        lambda e: cp.upper_tri(cp.diag(cp.hstack([e[0, 0], e[0, -1]])) + e[-1, 0]).reshape((1, 1), order="F"),
        lambda e: cp.sum(cp.stack([e, like(e)]) @ data((e.shape[1], 2)), axis=0),
    ]
    for _ in range(steps):
        pool.append(moves[rng.integers(len(moves))](pool[-1 - rng.integers(2)]))
    return pool[-1] + cp.sum(pool[-2])


def entries(form, data=()):
    """The rows of a form at its variables' values."""
    problem = form.template.at(np.asarray(data))
    return problem.matrix @ np.concatenate([v.value.ravel() for v in form.variables]) - problem.row_upper


@pytest.mark.parametrize("seed", range(120))
def test_affine_trees_have_the_value_that_cvxpy_gives(seed):
    rng = np.random.default_rng(seed)
    leaves = [cp.Variable(shape, value=rng.normal(size=shape)) for shape in [(2, 3), (3, 3)]]

    def data(shape):
        value = rng.normal(size=shape)
        made = [cp.Constant(value), cp.Parameter(shape), box(shape)][rng.integers(3 if seed % 2 else 2)]
        if not isinstance(made, cp.Constant):
            made.value = value
        return made

    expression = random_affine(rng, leaves, data, steps=8)
    form = affine_map(expression, derive=True)
    values = {leaf: leaf.value for leaf in survey([expression]).uncertains}
    assert entries(form, form.data_vector(values)) == approx(expression.value.ravel())
    assert evaluate(expression, values | {v: v.value for v in leaves}) == approx(expression.value)


@pytest.mark.parametrize("seed", range(12))
def test_atoms_without_a_rule_go_through_cvxpy(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    leaves = [cp.Variable(shape, value=rng.normal(size=shape)) for shape in [(2, 3), (3, 3)]]
    expression = random_affine(rng, leaves, lambda shape: rng.normal(size=shape), steps=6)
    fast = affine_map(expression, foreign=leaves).problem
    monkeypatch.setattr(linear, "RULES", {cp.cumsum: linear.RULES[cp.cumsum]})
    slow = affine_map(expression, foreign=leaves).problem
    assert slow.matrix.toarray() == approx(fast.matrix.toarray())
    assert slow.row_upper == approx(fast.row_upper)


GRAM = np.array([[2.0, 1, 0], [1, 3, 1], [0, 1, 2]])
CONVEX = {
    "abs": lambda x, m: cp.sum(cp.abs(m - 1)),
    "maximum": lambda x, m: cp.sum(cp.maximum(m, x, 0.3)) - cp.sum(cp.minimum(x, 1)),
    "max_axis": lambda x, m: np.arange(1, 4) @ cp.max(m, axis=0) - cp.min(m[1]),
    "norms": lambda x, m: cp.norm1(x - 2) + cp.norm_inf(m) + cp.norm(m, "fro") + cp.pnorm(x, 3),
    "norm_axis": lambda x, m: np.arange(1, 4) @ cp.norm(m - GRAM, axis=1),
    "square": lambda x, m: (
        cp.sum(cp.multiply(GRAM, cp.square(m))) + cp.square(2 * x[0]) + cp.square(x[0] - 1)
    ),
    "square_of_square": lambda x, m: cp.sum(cp.square(cp.square(x - 1) + cp.abs(m[0]))),
    "sum_squares": lambda x, m: cp.sum_squares(GRAM @ x - m[0]) + cp.quad_over_lin(m, 4),
    "sum_squares_axis": lambda x, m: np.arange(1, 4) @ cp.sum_squares(m - np.triu(GRAM), axis=0),
    "quad_over_lin": lambda x, m: cp.quad_over_lin(m - 1, x[0]),
    "quad_form": lambda x, m: cp.quad_form(x - 1, GRAM) - cp.quad_form(m[0], -np.diag([1.0, 2, 0])),
    "sparse_quad_form": lambda x, m: cp.quad_form(x, sp.csc_array(GRAM)) - cp.quad_form(m[1], -GRAM),
    "huber": lambda x, m: cp.sum(cp.huber(m - GRAM, 0.5)),
    "powers": lambda x, m: cp.sum(x**3 - cp.sqrt(x) + cp.inv_pos(x) + cp.power(m[0], 1.7, approx=False)),
    "exponentials": lambda x, m: (
        cp.sum(cp.exp(m)) - cp.sum(cp.log(x) + cp.entr(x)) + cp.sum(cp.logistic(m.T))
    ),
    "log_sum_exp": lambda x, m: np.arange(1, 4) @ cp.log_sum_exp(m, axis=1) + cp.sum(cp.kl_div(x, 2)),
    "geo_mean": lambda x, m: -cp.geo_mean(x) - cp.geo_mean(m[0], [1, 2, 3], approx=False),
    "largest": lambda x, m: cp.sum_largest(m, 2) + cp.dotsort(x, [1, 2]) + cp.sum(cp.cummax(m, axis=1)),
    "spectral": lambda x, m: cp.lambda_max(m + m.T) + cp.normNuc(m[:2]) + cp.sigma_max(m),
    "log_det": lambda x, m: -cp.log_det(m + m.T) + cp.matrix_frac(x, m + m.T),
    "perspective": lambda x, m: cp.perspective(cp.sum_squares(x - 1), s := cp.Variable(nonneg=True)) + s,
    "indicator": lambda x, m: cp.transforms.indicator([cp.sum(x) <= 2]) + cp.sum(m),
    "partial": lambda x, m: partial_optimize(
        cp.Problem(cp.Minimize(cp.norm1(y := cp.Variable(3))), [y >= x]), [y]
    ),
}


@pytest.mark.parametrize("role", ["cost", "constraint"])
@pytest.mark.parametrize("name", CONVEX)
def test_nonlinear_atoms_reach_the_optimum_that_cvxpy_finds(name, role):
    rng = np.random.default_rng(list(CONVEX).index(name))
    x, m, top = cp.Variable(3), cp.Variable((3, 3)), cp.Variable()
    atom = CONVEX[name](x, m)
    cost = rng.normal(size=3) @ x + cp.sum(cp.multiply(rng.normal(size=(3, 3)), m))
    cost, rules = (cost + atom, []) if role == "cost" else (cost + top, [atom <= top])
    rules += [x >= 0.1, x <= 3, m >= -2, m <= 2]
    found = survey([cost, *rules])
    assert all(found.is_convex(node) for node in (cost, *rules))
    form = canonicalize(cost, rules, tighten=True)
    assert solve(form.problem).value == approx(
        cp.Problem(cp.Minimize(cost), rules).solve(cp.CLARABEL), abs=2e-5
    )


@pytest.mark.parametrize(
    "attributes",
    [
        {"nonneg": True},
        {"nonpos": True},
        {"boolean": True},
        {"integer": True},
        {"boolean": [(0, 1), (2, 0)]},
        {"integer": ([0, 0, 2], [0, 1, 1])},
        {"bounds": [-GRAM / 4, 0.7]},
        {"bounds": [None, cp.Parameter(value=0.4)]},
        {"symmetric": True},
        {"PSD": True},
        {"NSD": True},
        {"diag": True},
        {"sparsity": ([0, 1, 2], [1, 1, 0])},
    ],
    ids=lambda attributes: next(iter(attributes)),
)
@pytest.mark.filterwarnings("ignore:Reading from a sparse")
def test_variable_attributes(attributes):
    m = cp.Variable((3, 3), **attributes)
    cost = cp.sum(cp.abs(m - np.random.default_rng(3).normal(size=(3, 3)) * 2))
    problem = cp.Problem(cp.Minimize(cost), [m <= 2.5])
    expected = problem.solve(cp.HIGHS if problem.is_mixed_integer() else cp.CLARABEL)
    assert solve(canonicalize(cost, problem.constraints, tighten=True).problem).value == approx(
        expected, abs=1e-5
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda m: m[:2] <= GRAM[:2] - 2,
        lambda m: m[:, :2] == 1,
        lambda m: cp.NonNeg(1 - m),
        lambda m: cp.norm(m, axis=0) <= 1,
        lambda m: m >> 3 * np.eye(3),
        lambda m: cp.SOC(m[0] - 1, m[1:]),
        lambda m: cp.SOC(m[:, 0] - 1, m[:, 1:], axis=1),
        lambda m: cp.ExpCone(m[0], m[1], m[2]),
    ],
)
def test_dual_values_are_those_of_cvxpy(make):
    m = cp.Variable((3, 3))
    cost, rule = cp.sum_squares(m - GRAM - np.triu(GRAM, 1)), make(m)
    form = canonicalize(cost, [rule])
    solution, place = solve(form.problem), form.places[0]
    cone_duals = solution.cone_duals[place.cone_rows] if form.problem.cones else []
    ours = dual_values(rule, np.concatenate([solution.row_duals[place.rows], cone_duals]))
    cp.Problem(cp.Minimize(cost), [rule]).solve(cp.CLARABEL)
    for value, variable in zip(ours, rule.dual_variables):
        assert value == approx(variable.value, abs=2e-3)


def test_finite_sets_and_logic():
    x, a, b = cp.Variable(2), cp.Variable(boolean=True), cp.Variable(boolean=True)
    rules = [cp.FiniteSet(x, [1.5, 4, 7]), cp.logic.Xor(a, b) == 1]
    form = canonicalize(cp.norm1(x - [2, 6]) + 2 * a + 3 * b, rules, tighten=True)
    assert solve(form.problem).value == approx(3.5)


def test_separable_squares_are_curvature_and_piecewise_linear_atoms_are_rows():
    x = cp.Variable(3)
    problem = canonicalize(3 * cp.sum_squares(2 * x) + cp.norm1(x)).problem
    assert not problem.cones
    assert problem.curvature.tolist() == [24, 24, 24, 0, 0, 0]


def test_singleton_rows_become_bounds_unless_foreign_uncertain_or_crossing():
    x, n, early = cp.Variable(3), cp.Variable(integer=True), cp.Variable(nonneg=True)
    rules = [2 * x[0] <= 3, -x[0] <= 1, 2 * n <= 5, early <= 1, x[1] <= box(()), x[2] >= 2, x[2] <= 1]
    problem = canonicalize(0 * x[0], rules, foreign=[early], tighten=True).problem
    assert problem.lower.tolist() == [-np.inf, -1, -np.inf, -np.inf, -np.inf]
    assert problem.upper.tolist() == [np.inf, 1.5, np.inf, np.inf, 2]
    assert problem.matrix.shape[0] == 4


def test_a_template_is_the_problem_with_the_data_written_in():
    x, d, scale = cp.Variable(2), box(2), box((), 1, 2)

    def parts(d, scale):
        cost = d @ x + scale * cp.sum_squares(x - d) + cp.sqrt(scale) + scale * (d @ x)
        return cost, [cp.norm(cp.multiply(d, x)) <= 3 * scale, x[0] / scale + x[1] >= d[0]]

    form = canonicalize(*parts(d, scale), derive=True, tighten=True)
    template = pickle.loads(pickle.dumps(form.template))
    for values in ([np.array([1.0, -2]), 1.5], [np.array([0.0, 3]), 1.0]):
        cost, rules = parts(*map(cp.Constant, values))
        problem = template.at(form.data_vector(dict(zip((d, scale), values))))
        assert solve(problem).value == approx(cp.Problem(cp.Minimize(cost), rules).solve(), abs=1e-5)
    with pytest.raises(NotAffine, match="not affine in the uncertain"):
        canonicalize(*parts(d, scale))


def test_roles_can_be_swapped():
    x, d = cp.Variable(2), box(2)
    cost = cp.sum_squares(d) - d @ x
    assert survey([cost], swap=[x, d]).is_convex(cost)
    form = canonicalize(cost, swap=[x, d])
    assert solve(form.template.at(np.array([2.0, 4.0]))).x == approx([1, 2], abs=1e-5)


def test_deep_chains_need_no_recursion_and_do_not_blow_up():
    u, stock = cp.Variable(1500), cp.Constant(1.0)
    for t in range(u.size):
        stock = 0.5 * stock + 0.5 * stock + u[t]
    assert survey([stock]).is_affine(stock)
    assert affine_map(stock).problem.matrix.toarray() == approx(np.ones((1, u.size)))


def test_a_long_running_sum_stays_sparse():
    x = cp.Variable(1000)
    problem = canonicalize(cp.sum(x), [cp.cumsum(x) >= np.arange(1000), x >= 0]).problem
    assert problem.matrix.nnz < 10 * x.size
    assert solve(problem).value == approx(999)


@pytest.mark.parametrize("seed", range(40))
def test_curvature_agrees_with_cvxpy(seed):
    rng = np.random.default_rng(seed)
    pool = [cp.Variable(), cp.Variable(nonneg=True), cp.Parameter(), cp.Parameter(nonneg=True)]
    unary = [cp.abs, cp.square, cp.sqrt, cp.exp, cp.log, cp.pos, cp.inv_pos, lambda e: -2 * e]
    binary = [cp.maximum, cp.minimum, cp.multiply, lambda a, b: a + b, lambda a, b: a / b]
    for _ in range(12):
        a, b = (pool[i] for i in rng.integers(len(pool), size=2))
        made = unary[rng.integers(8)](a) if rng.random() < 0.5 else binary[rng.integers(5)](a, b)
        found = survey([made])
        assert (found.is_convex(made), found.is_concave(made)) == (made.is_convex(), made.is_concave())
        pool += [made] * made.is_dcp()


def test_complex_models_are_refused():
    with pytest.raises(ModelError, match="complex"):
        survey([cp.abs(cp.Variable(complex=True))])


def test_a_variable_with_zero_coefficients_is_not_taken_for_data():
    x, d = cp.Variable(2), box(2)
    gone = np.zeros((2, 2)) @ x
    form = canonicalize(cp.norm1(gone - 1) + cp.quad_form(gone + d, np.eye(2) + 1), derive=True)
    assert solve(form.template.at(form.data_vector({d: np.array([1.0, 2.0])}))).value == approx(2 + 14)
