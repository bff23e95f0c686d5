"""Failures say what failed and where, and are never taken for infeasibility."""

import re
import sys
import tempfile
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx

import blockopt as bo
from blockopt._algorithms import diagnosis
from blockopt._pricing import Query
from blockopt._pricing.block_oracle import BlockOracle
from blockopt._program import Block, External, Run
from blockopt._solvers import Solution
from blockopt._solvers.backends import clarabel, ecos, highs, scs
from tests.algorithms import runs
from tests.algorithms.runs import brackets, check, optimum
from tests.files.samples import highs_optimum


@pytest.fixture(autouse=True)
def private_temporary_files(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))


def break_solvers(monkeypatch, *, conic, active=lambda: True):
    """Make HiGHS, and perhaps the conic solvers, fail inside the oracle of one block. Returns the failures."""
    answer, inside, failures = BlockOracle.answer, [False], []

    def watched(oracle, *arguments, run):
        inside[0] = oracle._block.name == "unit 5"
        try:
            return answer(oracle, *arguments, run=run)
        finally:
            inside[0] = False

    def failing(original, failure):
        def solve(*arguments, **options):
            if not (inside[0] and active()):
                return original(*arguments, **options)
            failures.append(failure)
            return failure

        return solve

    monkeypatch.setattr(BlockOracle, "answer", watched)
    monkeypatch.setattr(highs, "_run", failing(highs._run, "failed"))
    for backend in (clarabel, ecos, scs) if conic else ():
        monkeypatch.setattr(backend, "solve", failing(backend.solve, Solution("failed")))
    return failures


def test_a_block_whose_solver_fails_is_solved_another_way(monkeypatch, thresholds):
    thresholds.kernel_columns = 0
    failures = break_solvers(monkeypatch, conic=False, active=lambda: len(failures) < 4)
    check(runs.commitment().solve(workers=1), optimum("commitment"))
    assert len(failures) == 4


def test_a_block_on_which_all_fail_is_named_and_written_out(monkeypatch, thresholds):
    thresholds.kernel_columns = 0
    model, seen = runs.commitment(), []
    with monkeypatch.context() as patch, pytest.raises(bo.SolverError, match="block 'unit 5'") as failure:
        break_solvers(patch, conic=True, active=lambda: bool(seen))
        model.solve(workers=1, callback=seen.append)
    result = failure.value.result
    assert result.status == "stalled" and result.bound == seen[0].bound
    assert np.isfinite(highs_optimum(re.search(r"is in (\S+\.mps)", str(failure.value))[1]))
    check(model.solve(), optimum("commitment"))


def test_a_conic_block_is_written_as_arrays(monkeypatch):
    model, x = bo.Model(), cp.Variable(2)
    model.block(cp.sum(x), [cp.norm(x) <= 1], name="unit 5", solver="ecos")
    model.couple(x[0] >= 0)
    break_solvers(monkeypatch, conic=True)
    with pytest.raises(bo.SolverError, match="block 'unit 5'") as failure:
        model.solve(workers=1)
    with np.load(re.search(r"is in (\S+\.npz)", str(failure.value))[1]) as arrays:
        assert "soc" in arrays["cones"][0]


FAULTS = {
    "raised ZeroDivisionError": lambda answer: 1 / 0,
    "raised SystemExit": lambda answer: sys.exit(1),
    "NaN": lambda answer: answer._replace(cost=np.nan),
    r"shape \(3,\)": lambda answer: answer._replace(point=np.ones(3)),
    "must return Answer": lambda answer: 4.0,
    "worse than one it gave earlier": lambda answer: answer._replace(cost=answer.cost + 100),
    "an earlier point of its own": lambda answer: bo.Answer(answer.point, answer.cost + 900, 500.0),
    "above its own point": lambda answer: answer._replace(bound=1e6),
    "fractional": lambda answer: answer._replace(point=answer.point + 0.5),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_oracle_is_named_and_the_best_result_survives(fault):
    values = []
    model = runs.opaque(
        hook=lambda name, answer: FAULTS[fault](answer) if any(values) and name == "menu 1" else answer
    )
    with pytest.raises(bo.SolverError, match=f"oracle of block 'menu 1'.*{fault}") as failure:
        model.solve(callback=lambda progress: values.append(progress.value))
    result = failure.value.result
    assert result.value == values[-1] is not None and result.bound > -np.inf
    brackets(result, optimum("opaque"))


def test_an_inexact_oracle_that_declares_its_bound_is_welcome():
    model, calls = bo.Model(), []

    def careless(price):
        calls.append(best := min(0.0, 1 + 2 * price[0]))
        made = (best < 0) != (len(calls) == 3)
        return bo.Answer([2.0 * made], 1.0 * made, best)

    bought = cp.Variable(nonneg=True)
    model.block(3 * bought)
    model.couple(model.oracle(careless, 1)[0] + bought >= 3)
    assert model.solve().value == approx(4) and len(calls) >= 3


@pytest.mark.parametrize("method", [None, "proximal"])
class TestVerdicts:
    @staticmethod
    def plants(demand, least=0):
        model, supply = bo.Model(), 0
        for name in ("north", "south"):
            on, output = cp.Variable(20, boolean=True), cp.Variable(20)
            floor = least if name == "south" else 0
            model.block(cp.sum(on + output), [output <= 30 * on, output >= floor], name=name)
            supply = supply + output
        model.couple(supply >= demand, name="demand")
        return model

    def test_an_infeasible_block_is_named(self, method):
        result = self.plants(10, least=31).solve(method=method)
        assert (result.status, result.message) == ("infeasible", "Block 'south' has no feasible point.")

    def test_infeasible_couplings_are_named_with_their_shortfall(self, method):
        result = self.plants(np.where(np.arange(20) == 17, 100, 50)).solve(method=method)
        assert result.status == "infeasible"
        assert result.message == "The couplings cannot be met: demand[17] short by 40."

    def test_an_unbounded_block_and_its_variable_are_named(self, method):
        model, sold = self.plants(10), cp.Variable(3, name="sold")
        model.block(-sold[2], [sold >= 0, sold[:2] <= 1], name="market")
        result = model.solve(method=method)
        assert result.status == "unbounded" and "sold[2] of block 'market' grows" in result.message


def test_an_unbounded_later_stage_blames_no_variable_of_the_first():
    model, sold, demand = bo.Model(), cp.Variable(), bo.Uncertain(bo.Box(0, 3))
    model.recourse(observes=demand).block(-sold, [sold >= demand])
    result = model.solve()
    assert result.status == "unbounded" and "later stage" in result.message


def huge_tree():
    model, x = bo.Model(), cp.Variable()
    model.block(x, [x >= 0])
    stage = model
    for _ in range(2):
        draws, y = [bo.Uncertain(bo.Scenarios(np.arange(10.0))) for _ in range(6)], cp.Variable()
        stage = stage.recourse(observes=draws)
        stage.block(y, [y + x >= sum(draws)])
    model.solve()


def huge_lattice():
    weights = np.random.default_rng(0).random((60, 30))
    bo.StateSpace.levels(weights, weights, budget=30)


def huge_table():
    bo.StateSpace.levels(np.zeros((48, 20_000)))


@pytest.mark.parametrize(
    ("build", "limit"), [(huge_tree, "100,000"), (huge_lattice, "10,000,000"), (huge_table, "10,000,000")]
)
def test_sizes_past_the_limits_are_refused_in_little_memory(build, limit):
    tracemalloc.start()
    try:
        with pytest.raises(bo.ModelError, match=limit):
            build()
        assert tracemalloc.get_traced_memory()[1] < 1e9
    finally:
        tracemalloc.stop()


@pytest.mark.filterwarnings("ignore:.*too many subexpressions")
def test_a_python_sum_of_10_000_blocks():
    model, parts = bo.Model(), [cp.Variable(bounds=[0, 1]) for _ in range(10_000)]
    model.blocks(np.arange(len(parts)) @ cp.hstack(parts))
    model.couple(sum(parts) >= 10.5)
    assert model.solve().value == approx(50)


def test_a_cost_found_by_subtraction_survives_the_search_for_feasibility():
    points, costs = np.array([[0.0, 0], [700.3, 10], [20, 650.7]]), np.array([0.0, 7095.537, 6903.219])

    def cheapest(price):
        values = costs + points @ price
        point = points[values.argmin()]
        return bo.Answer(point, values.min() - price @ point)

    oracle = BlockOracle(Block("plant", External(cheapest, 2)), sp.eye_array(2, format="csr"), np.zeros(2))
    for prices, costless in [((-20, 0), False), ((0, -1), True), ((0, -11), False), ((-1, 0), True)]:
        reply = oracle.answer(Query(np.array(prices, float), costless=costless), run=Run())
        assert reply.cost == approx(costs[1 if prices[0] else 2], rel=1e-8)


def test_the_search_for_a_cause_of_infeasibility_ends(monkeypatch):
    def endless(program, run):
        while True:
            run.check()

    monkeypatch.setattr(diagnosis, "_culprit", endless)
    monkeypatch.setattr(diagnosis, "_PATIENCE", 0)
    model, x = bo.Model(), cp.Variable(bounds=[0, 1])
    model.block(x)
    model.couple(x >= 2)
    result = model.solve()
    assert result.status == "infeasible" and "too large" in result.message
