"""Each solver through the registry: the same answers, options and silence from all."""

import itertools
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path

import cvxpy as cp
import highspy
import numpy as np
import pytest
import scs
from pytest import approx
from scipy.optimize import linprog

import blockopt as bo
from blockopt._program import Cone, Conic, Run
from blockopt._solvers import Linear, solve
from blockopt._solvers.registry import BACKENDS


def each(names):
    missing = {name: find_spec(BACKENDS[name].ABILITIES.package) is None for name in names}
    cases = [pytest.param(name, marks=pytest.mark.skipif(missing[name], reason="optional")) for name in names]
    return pytest.mark.parametrize("solver", cases)


SEARCHERS = each(["highs", "scip", "gurobi"])
OPTIONAL = each(["scip", "gurobi"])


@pytest.fixture
def used(monkeypatch):
    """The names of the solvers that have been given a problem."""
    names = set()

    def noting(name, call):
        return call and (lambda *arguments: names.add(name) or call(*arguments))

    for name, backend in BACKENDS.items():
        monkeypatch.setattr(backend, "solve", noting(name, backend.solve))
        monkeypatch.setattr(
            backend, "ABILITIES", backend.ABILITIES._replace(warm=noting(name, backend.ABILITIES.warm))
        )
    return names


def market_split(rows=5, size=40):
    """It takes any solver hours to prove the least deviation."""
    weights = np.random.default_rng(0).integers(0, 100, (rows, size))
    sides, binary = weights.sum(axis=1) // 2, np.arange(size + 2 * rows) < size
    matrix = np.hstack([weights, np.eye(rows), -np.eye(rows)])
    return Conic.make(
        ~binary, matrix, sides, sides, lower=0, upper=np.where(binary, 1, np.inf), integer=binary
    )


@each(BACKENDS)
def test_a_warm_program_follows_its_changes(solver, used):
    rng, run = np.random.default_rng(1), Run(solver=solver)
    matrix, lower, upper = (
        rng.normal(size=(4, 6)),
        np.array([-np.inf, -1, 0.5, -2]),
        np.array([1, np.inf, 0.5, 2]),
    )
    linear = Linear(Conic.make(np.ones(6), matrix, lower, upper, lower=-3, upper=3, offset=7))
    for _ in range(4):
        cost, box, cut = rng.normal(size=6), rng.uniform(2, 3, 6), rng.normal(size=(1, 6))
        lower, upper, matrix = (
            np.append(np.roll(lower, 1), -4),
            np.append(np.roll(upper, 1), 5),
            np.vstack([matrix, cut]),
        )
        linear.set_cost(cost)
        linear.set_bounds(-box, box)
        linear.set_row_bounds(lower[:-1], upper[:-1])
        linear.add_rows(cut, lower[-1:], upper[-1:])
        if len(lower) == 7:
            linear.delete_rows(gone := np.array([1, 4]))
            lower, upper, matrix = (np.delete(each, gone, axis=0) for each in (lower, upper, matrix))
        linear.delete_rows(np.array([1]))
        lower, upper, matrix = (np.delete(part, 1, axis=0) for part in (lower, upper, matrix))
        found, sides = linear.solve(run), np.clip(np.append(upper, -lower), -1e6, 1e6)
        expected = linprog(cost, np.vstack([matrix, -matrix]), sides, bounds=np.column_stack([-box, box]))
        assert (found.value, found.bound) == approx((expected.fun + 7,) * 2, abs=1e-6)
        assert found.row_duals == approx(
            np.array([-1, 1]) @ expected.ineqlin.marginals.reshape(2, -1), abs=1e-5
        )
        assert found.column_duals == approx(expected.lower.marginals + expected.upper.marginals, abs=1e-5)
    assert used == {solver}


@each(BACKENDS)
def test_an_infeasible_program_gives_a_farkas_certificate(solver):
    found = Linear(Conic.make([1, 1], [[1, 1], [2, 2]], [3, -np.inf], [np.inf, 4])).solve(Run(solver=solver))
    assert found.status == "infeasible"
    assert found.row_duals[1] > 0 and found.row_duals / found.row_duals[1] == approx([-2, 1])


@SEARCHERS
@pytest.mark.parametrize("kind", ["linear", "quadratic", "conic"])
@pytest.mark.parametrize("seed", range(2))
def test_integer_problems_against_enumeration(solver, kind, seed, used):
    rng = np.random.default_rng(seed)
    axes, center = np.vstack([np.zeros(3), rng.normal(size=(3, 3))]), rng.normal(size=3)
    cone = {"cone_matrix": axes, "cone_offset": [2.5, *center], "cones": (Cone("soc", 4),)}
    extras = {"linear": {}, "quadratic": {"curvature": rng.uniform(1, 2, 3)}, "conic": cone}[kind]
    cost, row = 3 * rng.normal(size=3), rng.normal(size=3)
    problem = Conic.make(cost, [row], -1, 2, lower=-3, upper=3, integer=True, offset=40, **extras)
    points = [np.array(point, float) for point in itertools.product(range(-3, 4), repeat=3)]
    points = [
        p
        for p in points
        if -1 <= row @ p <= 2 and (kind != "conic" or np.linalg.norm(axes[1:] @ p + center) <= 2.5)
    ]
    best = min(map(problem.value, points))
    found = solve(problem, solver=solver)
    assert found.status == "optimal" and (found.value, found.bound) == approx((best, best), abs=1e-4)
    assert solve(problem, solver=solver, cutoff=best - 0.5).bound >= best - 0.5 - 1e-9
    assert solve(problem, solver=solver, cutoff=best + 0.5).value == approx(best)
    assert solver in used and (solver == "highs" or "highs" not in used)


@SEARCHERS
def test_a_search_stops_as_asked(solver):
    problem, seen = market_split(), []
    start = np.append(np.zeros(40), np.append(problem.row_lower, np.zeros(5)))
    assert solve(problem, solver=solver, start=start, nodes=1, light=True).value <= problem.value(start)
    assert solve(problem, solver=solver, target=60).value <= 60
    assert solve(problem.but(offset=1e4), solver=solver, gap=0.01).status == "optimal"
    assert solve(problem, Run(time_limit=0.2), solver=solver).status == "limit"

    def watch(bound, x):
        seen.extend([] if x is None else [problem.violation(x)])
        return len(seen) >= 2

    assert solve(problem, solver=solver, watch=watch).status == "limit" and max(seen) < 1e-6
    run = Run()
    assert solve(problem, run, solver=solver, watch=lambda *_: run.interrupt.set()).status == "limit"
    with pytest.raises(ZeroDivisionError):
        solve(problem, solver=solver, watch=lambda *_: 1 / 0)


@SEARCHERS
def test_verdicts_on_integer_problems(solver):
    assert (
        solve(Conic.make([1, 1], [[2, 4]], 3, 3, lower=0, upper=5, integer=True), solver=solver).status
        == "infeasible"
    )
    assert (
        solve(Conic.make([-1, 0], [[1, -2]], 0, 0, lower=0, integer=True), solver=solver).status
        == "unbounded"
    )


def two_knapsacks(**options):
    model, total = bo.Model(), 0
    for values in ([5, 4, 3], [6, 2, 4]):
        x = cp.Variable(3, boolean=True)
        model.block(-(values @ x), [[4, 3, 2] @ x <= 6, x[0] + x[1] <= 1], **options)
        total = total + cp.sum(x)
    model.couple(total <= 3)
    return model


@OPTIONAL
def test_an_integer_block_gets_its_solver(solver, used):
    model = two_knapsacks(solver=solver)
    assert model.solve(method="proximal", solver="highs").value == approx(-15) and solver in used
    used.clear()
    assert two_knapsacks(solver=solver).solve().value == approx(-15) and "highs" not in used


def test_a_block_of_a_later_stage_gets_its_solver(used):
    model, order, sold = bo.Model(), cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    model.block(order)
    later = model.recourse(demand := bo.Uncertain(bo.Scenarios([1, 2], [0.5, 0.5])))
    later.block(-3 * sold, [sold <= order, sold <= demand], solver="ecos")
    assert model.solve().value == approx(-2.5) and used == {"ecos"}
    later.block(cp.Variable(nonneg=True), solver="scs")
    with pytest.warns(UserWarning, match="ecos is used"):
        model.solve()


@OPTIONAL
@pytest.mark.parametrize("route", ["monolith", "lagrangian"])
def test_the_solver_of_a_run_serves_blocks_and_masters(solver, route, used):
    model, total = bo.Model(), 0
    for target in [[0.4, 2.7], [1.6, 3.2], [2.2, 0.3]]:
        pick = cp.Variable(2, integer=True, bounds=[0, 4])
        model.block(cp.sum_squares(pick - target), [2 * pick[0] + 3 * pick[1] <= 20])
        total = total + pick
    model.couple(total <= [3, 5])
    assert model.solve(solver=solver, route=route, gap=1e-6).value == approx(1.18, rel=1e-5)
    assert solver in used and "highs" not in used


@OPTIONAL
def test_the_solver_of_a_run_serves_scenarios_and_families(solver, used):
    model, order, sold, room = bo.Model(), cp.Variable(nonneg=True), cp.Variable(nonneg=True), cp.Parameter()
    demand = bo.Uncertain(bo.Scenarios([1, 2, 6], [0.25, 0.5, 0.25]))
    model.block(order, [order <= room])
    model.recourse(demand, cuts="multi").block(-3 * sold, [sold <= order, sold <= demand])
    family = model.solve_family(room, [1, 9], solver=solver)
    assert [result.value for result in family] == approx([-2, -3.25])
    assert solver in used and "highs" not in used


@pytest.mark.parametrize(("solver", "package"), [("scip", "pyscipopt"), ("gurobi", "gurobipy")])
def test_a_missing_solver_says_how_to_install_it(solver, package, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(bo.ModelError, match=rf"pip install .blockopt\[{solver}\]"):
        two_knapsacks(solver=solver)


def test_the_limit_of_a_licence_is_named():
    pytest.importorskip("gurobipy")
    try:
        found = solve(Conic.make(np.ones(3000), np.ones((1, 3000)), 2, lower=0), solver="gurobi")
    except bo.SolverError as error:
        assert "size-limited licence" in str(error)
    else:
        assert found.value == approx(2)  # under a full licence


SILENT = """
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from blockopt._program import Cone, Conic
from blockopt._solvers import solve
from blockopt._solvers.registry import BACKENDS

disc = {"cone_matrix": [[0, 0], [1, 0], [0, 1]], "cone_offset": [2, 0, 0], "cones": (Cone("soc", 3),)}
for name in [name for name, backend in BACKENDS.items() if find_spec(backend.ABILITIES.package)]:
    for integer in (False, True):
        assert abs(solve(Conic.make([1, 0], [[0, 0]], 0, 0, integer=integer, **disc), solver=name).value + 2) < 1e-6
        assert solve(Conic.make([1, 1], [[0, 0]], 1, 1, integer=integer, **disc), solver=name).status == "infeasible"
        assert solve(Conic.make([1, 1], [[1, 1]], 9, integer=integer, **disc), solver=name).status == "infeasible"
        assert solve(Conic.make([1, 1], [[1, -1]], 0, 0, integer=integer), solver=name).status == "unbounded"
"""


def test_no_solver_prints_or_crashes():
    """In a process of its own, which sees a licence's banner and survives a crash."""
    root = Path(__file__).parents[2]
    ended = subprocess.run(
        [sys.executable, "-c", SILENT], cwd=root, capture_output=True, text=True, timeout=120
    )
    assert (ended.returncode, ended.stdout, ended.stderr) == (0, "", "")


def test_the_users_own_highs_may_choose_its_threads_before_and_after_a_solve():
    def own(threads):
        highs = highspy.Highs()
        highs.silent()
        highs.setOptionValue("threads", threads)
        highs.maximize(highs.addIntegral(ub=6.5))
        return highs.getObjectiveValue()

    def ours():
        problem = Conic.make([1, 2], [[2, 2]], 3, lower=0, integer=True)
        return [solve(problem).value, solve(problem.relaxed()).value]

    with ThreadPoolExecutor(1) as fresh:  # HiGHS keeps its number of threads for each calling thread
        assert fresh.submit(lambda: [*ours(), own(3), *ours(), own(3)]).result() == approx([2, 1.5, 6] * 2)


def test_a_warning_of_scs_is_dropped_while_other_threads_print(monkeypatch, capsys):
    real, stdout = scs.SCS, sys.stdout

    def chatty(*arguments, **options):
        print("WARNING - large complementary slackness residual")
        with ThreadPoolExecutor(1) as other:
            other.submit(print, "the user's own").result()
        return real(*arguments, **options)

    monkeypatch.setattr(scs, "SCS", chatty)
    assert solve(Conic.make([1], lower=2), solver="scs").value == approx(2)
    assert capsys.readouterr().out == "the user's own\n" and sys.stdout is stdout


def test_a_solvers_own_exception_passes_the_problem_to_the_next(monkeypatch):
    monkeypatch.setattr(scs, "SCS", None)
    assert solve(Conic.make([1], lower=2), solver="scs").value == approx(2)
