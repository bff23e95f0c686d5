"""A run that is stopped anywhere gives a true result, and the next one carries on."""

import gc
import itertools
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo
from blockopt._parallel import threads
from blockopt._program import Run
from tests.algorithms import runs
from tests.algorithms.runs import MODELS, after, brackets, check, optimum

PHASES = [
    *(("robust", phase) for phase in ("compile", "setup", "oracles", "master", "cuts", "recovery", "search")),
    ("staged", "recourse"),
    ("adjustable", "cuts"),
    ("opaque", "recovery"),
]


def run_out(run):
    run.time_limit = 0.0


def press_ctrl_c(_run):
    signal.raise_signal(signal.SIGINT)


@pytest.mark.parametrize(("stop", "status"), [(run_out, "time_limit"), (press_ctrl_c, "interrupted")])
@pytest.mark.parametrize(("name", "phase"), PHASES)
def test_a_stop_in_any_phase_holds_and_loses_nothing(name, phase, stop, status, monkeypatch):
    model, enter, stopped_at = MODELS[name](), Run.phase, []

    @contextmanager
    def stopping(run, entered):
        with enter(run, entered):
            if entered == phase and not stopped_at:
                stopped_at.append(run.counts["block_calls"] + run.counts["scenario_solves"])
                stop(run)
            yield

    with monkeypatch.context() as patch:
        patch.setattr(Run, "phase", stopping)
        first = model.solve(gap=1e-6)
    assert first.status == status
    assert [first.stats.block_calls + first.stats.counts.get("scenario_solves", 0)] == stopped_at
    brackets(first, optimum(name))
    second = model.solve()
    check(second, optimum(name))
    assert second.history[0].bound >= first.bound
    assert first.value is None or second.history[0].value == first.value


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("status", ["time_limit", "interrupted"])
def test_an_oracle_that_hangs_is_left_behind(workers, status, monkeypatch):
    hang, release, returned = threading.Event(), threading.Event(), threading.Event()

    def hook(name, answer):
        if hang.is_set() and name == "menu 0" and not release.is_set():
            if status == "interrupted":
                signal.raise_signal(signal.SIGINT)
            else:
                monkeypatch.setattr(Run, "remaining", 0.0)
            release.wait(60)
            returned.set()
        return answer

    monkeypatch.setattr(threads, "_GRACE", 0.05)
    model = runs.opaque(hook=hook)
    first = model.solve(workers=workers, callback=lambda progress: progress.value and hang.set())
    assert first.status == status and not returned.is_set()
    assert first.value is not None and first.bound > -np.inf
    brackets(first, optimum("opaque"))
    release.set()
    monkeypatch.undo()
    check(model.solve(workers=workers), optimum("opaque"))


def test_a_real_clock_stops_a_search_that_would_take_hours():
    rows = np.random.default_rng(0).integers(0, 100, (5, 40))
    model, x = bo.Model(), cp.Variable(40, boolean=True)
    model.block(0 * cp.sum(x))
    model.penalize(cp.norm1(rows @ x - rows.sum(axis=1) // 2))
    result = model.solve(time_limit=0.5)
    assert result.status == "time_limit" and result.stats.time < 30


def test_many_short_runs_reach_the_answer():
    model, results = runs.robust(), []
    while not results or results[-1].status != "optimal":
        results.append(model.solve(callback=after(3)))
        assert len(results) < 30
    assert len(results) > 1
    assert all(one.bound <= other.bound for one, other in itertools.pairwise(results))
    check(results[-1], optimum("robust"))


def test_ctrl_c_while_a_family_compiles():
    model, x, need = bo.Model(), cp.Variable(), cp.Parameter()
    model.block(x)
    model.couple(x >= need)

    class Interrupting:
        def __array__(self, *_, **__):
            raise KeyboardInterrupt

    family = model.solve_family(need, [1.0, Interrupting()])
    assert [result.status for result in family] == ["interrupted"] * 2


def test_models_in_two_threads_and_a_users_own_highs_do_not_disturb_each_other():
    names = ["commitment", "robust"]
    alone, models = [MODELS[name]().solve() for name in names], [MODELS[name]() for name in names]
    stopped, x = runs.commitment(), cp.Variable(3, integer=True)
    own = cp.Problem(cp.Maximize([5, 4, 3] @ x), [x >= 0, [4, 3, 3] @ x <= 10])
    with ThreadPoolExecutor(3) as pool:
        together = [pool.submit(model.solve) for model in models]
        assert pool.submit(stopped.solve, callback=after(1)).result().status == "interrupted"
        while True:
            assert own.solve(solver="HIGHS") == approx(13)
            if all(future.done() for future in together):
                break
            time.sleep(0.02)
    for one, other in zip(alone, (future.result() for future in together)):
        assert (one.value, one.bound, one.stats.block_calls) == (
            other.value,
            other.bound,
            other.stats.block_calls,
        )


@pytest.mark.parametrize("name", ["priced", "robust", "staged"])
def test_solving_again_and_again_keeps_nothing_more(name):
    """Counts objects over a few solves; `tests.benchmarks.long_runs` weighs the process over a thousand."""
    model, need = runs.resolvable(name)

    def held_after(count):
        for value in np.random.default_rng(count).uniform(3, 8, count):
            need.value = value
            assert model.solve().status == model.solve().status == "optimal"
        gc.collect()
        return len(gc.get_objects()), threading.active_count()

    before, then = held_after(5), held_after(30)
    assert then[0] - before[0] < 30 and then[1] - before[1] < 3
