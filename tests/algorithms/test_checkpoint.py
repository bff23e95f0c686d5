"""A run resumes from its checkpoint, and never from one that could mislead it."""

import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo
from blockopt._algorithms import checkpoint
from blockopt._algorithms.branch_and_cut import BranchAndCut
from blockopt._program import archive
from tests.algorithms import runs
from tests.algorithms.runs import MODELS, after, brackets, check, optimum
from tests.robust.cases import Hull, without_shortcuts
from tests.stochastic.models import Plant

ROOT = Path(__file__).parents[2]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.checkpoint"


def content(path):
    return archive.read(path, "checkpoint", 2)[1]


def part(path):
    [only] = content(path)["parts"].values()
    return only


def effort(result):
    return result.stats.block_calls + result.stats.counts.get("term_calls", 0)


def refused(model, path, reason):
    before = path.read_bytes()
    with pytest.raises(bo.ModelError, match=reason):
        model.solve(checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("name", MODELS)
def test_a_new_model_carries_on_where_the_last_stopped(name, path):
    fresh = MODELS[name]().solve()
    first = MODELS[name]().solve(
        checkpoint=path, callback=after(len(fresh.history) // 2 + (name == "staged"))
    )
    assert first.status == "interrupted"
    brackets(first, optimum(name))
    second = MODELS[name]().solve(checkpoint=path)
    check(second, optimum(name))
    if name != "opaque":
        assert second.history[0].bound >= first.bound
        assert effort(second) < effort(fresh)


@pytest.mark.parametrize("name", ["commitment", "robust", "staged", "adjustable"])
def test_a_finished_run_needs_no_more_work(name, path):
    first, second = (MODELS[name]().solve(checkpoint=path) for _ in range(2))
    assert (second.status, effort(second)) == ("optimal", 0)
    assert (second.value, second.bound) == approx((first.value, first.bound))
    np.testing.assert_equal(list(second.prices.values()), list(first.prices.values()))
    assert len(second.worst_case) == len(first.worst_case)


def test_columns_cuts_and_prices_come_back_exactly(path, thresholds):
    without_shortcuts(thresholds)
    runs.robust().solve(checkpoint=path, callback=lambda progress: progress.value is not None)
    saved = part(path)
    assert len(saved["columns"]["costs"]) > 26 and len(saved["cuts"][0]["rows"]) > 2
    assert runs.robust().solve(checkpoint=path, callback=after(1)).stats.block_calls == 0
    for name in ("columns", "prices", "solution"):
        np.testing.assert_equal(part(path)[name], saved[name])
    assert {*map(tuple, part(path)["cuts"][0]["rows"])} >= {*map(tuple, saved["cuts"][0]["rows"])}


def test_solving_again_with_the_same_file_repeats_no_cut(path):
    model = runs.staged()
    model.solve(checkpoint=path)
    saved = part(path)["cuts"]
    model.solve(checkpoint=path)
    np.testing.assert_equal(part(path)["cuts"], saved)


def test_a_relaxed_run_and_an_exact_one_share_a_file_and_not_their_solutions(path):
    relaxed = runs.commitment().solve(relax=True, checkpoint=path)
    assert relaxed.value < 0.9999 * optimum("commitment")
    check(runs.commitment().solve(checkpoint=path), optimum("commitment"))
    again = runs.commitment().solve(relax=True, checkpoint=path)
    assert (again.value, again.stats.block_calls) == (approx(relaxed.value), 0)


def test_another_method_may_resume(path):
    runs.staged().solve(checkpoint=path, callback=after(2))
    check(runs.staged().solve(checkpoint=path, method="proximal"), optimum("staged"))


def test_dual_decomposition_over_scenarios_resumes(path, thresholds):
    thresholds.dual_decomposition_integers = 0
    plant = Plant(2, later="integer", counts=(4,))
    first = plant.model().solve(checkpoint=path, callback=lambda progress: progress.value is not None)
    second = plant.model().solve(checkpoint=path, callback=lambda progress: progress.value is not None)
    assert first.stats.block_calls > second.stats.block_calls == 0
    assert second.bound >= first.bound and second.value == approx(first.value, rel=1e-3)
    check(plant.model().solve(checkpoint=path), plant.optimum())


@pytest.mark.parametrize(
    ("name", "change"),
    [
        *((name, {"shift": 1e-3}) for name in MODELS),
        ("robust", {"price": 8.0}),
        ("robust", {"budget": 1}),
        ("staged", {"risk": bo.CVaR(0.5)}),
        ("staged", {"later": "integer"}),
        ("staged", {"random": "sides"}),
    ],
)
def test_the_checkpoint_of_other_data_is_refused(name, change, path):
    MODELS[name]().solve(checkpoint=path, callback=after(6))
    refused(MODELS[name](**change), path, "checkpoint of another model")


def test_a_parameter_or_a_slice_of_a_later_stage_counts(path):
    def build(price, entry):
        model, stock, short = bo.Model(), cp.Variable(nonneg=True), cp.Variable(nonneg=True)
        model.block(stock)
        demand = bo.Uncertain(bo.Scenarios([[1.0, 5], [3, 2]], [0.5, 0.5]))
        later = model.recourse(observes=demand)
        later.block(cp.Parameter(value=price) * short, [stock + short >= demand[entry]])
        return model

    for _ in range(2):
        assert build(4.0, 0).solve(checkpoint=path).value == approx(3)
    refused(build(1.5, 0), path, "another model")
    refused(build(4.0, 1), path, "another model")


def test_the_bound_of_a_users_oracle_is_proven_anew(path):
    first = runs.opaque().solve(checkpoint=path, relax=True)
    saved = content(path)
    next(iter(saved["parts"].values()))["bound"]["value"] = 1e6  # as if the oracles had been dearer then
    archive.write(path, "checkpoint", 1, saved)
    second = runs.opaque().solve(checkpoint=path, relax=True)
    assert second.history[0].bound == -np.inf
    assert second.bound == approx(first.bound, rel=1e-5)
    assert second.stats.block_calls < first.stats.block_calls


def test_cuts_from_a_users_own_set_are_not_believed(path):
    def build(inner):
        model, x = bo.Model(maximize=True), cp.Variable(2, bounds=[0, 10])
        model.block(3 * x[0] + x[1])
        usage = bo.Uncertain(Hull(np.array([[1.0, 0], [0, 1], [0.8, 0.8], [inner, 0.5], [0, 0]])))
        model.couple(usage @ x <= 1)
        return model

    assert build(0.95).solve(checkpoint=path).value == approx(3.1)
    assert build(0.9).solve(checkpoint=path).value == approx(3.2)


def test_a_saved_solution_is_checked_again(path):
    runs.commitment().solve(checkpoint=path)
    saved = content(path)
    solution = next(iter(saved["parts"].values()))["solution"]
    solution["x"] = 0 * solution["x"]
    archive.write(path, "checkpoint", 1, saved)
    check(runs.commitment().solve(checkpoint=path), optimum("commitment"))


def test_foreign_damaged_and_newer_files_are_refused_and_left_alone(path):
    runs.commitment().solve(checkpoint=path, callback=after(3))
    whole, saved = path.read_bytes(), content(path)
    path.write_bytes(whole[: len(whole) // 2])
    refused(runs.commitment(), path, "damaged")
    path.write_text("my thesis")
    refused(runs.commitment(), path, "not a blockopt checkpoint")
    archive.write(path, "checkpoint", 3, saved)
    refused(runs.commitment(), path, "version 3.*Upgrade")
    next(iter(saved["parts"].values()))["columns"]["costs"] = np.zeros(1)
    archive.write(path, "checkpoint", 1, saved)
    refused(runs.commitment(), path, "damaged")
    for wrong in (path.parent, "", 3):
        with pytest.raises(bo.ModelError, match="checkpoint"):
            runs.commitment().solve(checkpoint=wrong)


def test_a_failed_write_warns_once_and_the_solve_goes_on(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_SHORTEST_PAUSE", 0.001)
    with pytest.warns(UserWarning, match="could not be written .No such file") as caught:
        result = runs.commitment().solve(checkpoint=tmp_path / "missing" / "file")
    assert len(caught) == 1
    check(result, optimum("commitment"))


def test_a_run_that_stops_before_it_has_resumed_leaves_the_file(path):
    runs.commitment().solve(checkpoint=path)
    before, model = path.read_bytes(), runs.commitment()
    model.explain()
    assert model.solve(checkpoint=path, time_limit=0).status == "time_limit"
    assert path.read_bytes() == before


def test_progress_is_written_during_a_long_silent_phase(path, monkeypatch):
    written, write, seen = threading.Event(), archive.write, []

    def noticed(*arguments):
        write(*arguments)
        if seen and part(path)["bound"]["value"] == seen[-1].bound:
            written.set()

    def silent(*_):
        assert written.wait(60)
        raise KeyboardInterrupt

    def report(progress):
        written.clear()
        seen.append(progress)

    monkeypatch.setattr(checkpoint, "_SHORTEST_PAUSE", 0.01)
    monkeypatch.setattr(archive, "write", noticed)
    monkeypatch.setattr(BranchAndCut, "search", silent)
    result = runs.staged(first="integer").solve(checkpoint=path, callback=report)
    assert result.status == "interrupted"
    assert part(path)["bound"]["value"] == result.bound > -np.inf


def test_a_failure_is_saved_too(path):
    def fail(progress):
        if progress.value is not None:
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        runs.commitment().solve(checkpoint=path, callback=fail)
    assert part(path)["solution"]["x"] is not None


KILLED_WHILE_WRITING = """
import os, signal, sys, time
import numpy as np
from blockopt._algorithms import checkpoint
from tests.algorithms import runs

def torn(file, save=np.savez_compressed, **members):
    save(file, **members)
    if reports[2:] and os.path.exists(sys.argv[1]):
        file.truncate(file.tell() // 2)
        os.kill(os.getpid(), signal.SIGKILL)

def linger(progress):
    reports.append(progress)
    if len(reports) > 1:
        time.sleep(0.3)

reports, np.savez_compressed, checkpoint._SHORTEST_PAUSE, checkpoint._PAUSE_PER_WRITE = [], torn, 0.01, 0
runs.robust().solve(checkpoint=sys.argv[1], callback=linger)
"""


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_process_killed_in_the_middle_of_a_write_leaves_a_file_that_loads(path):
    killed = subprocess.run([sys.executable, "-c", KILLED_WHILE_WRITING, path], cwd=ROOT, timeout=120)
    assert killed.returncode == -9
    assert len(part(path)["columns"]["costs"]) >= 26
    check(runs.robust().solve(checkpoint=path), optimum("robust"))


def test_a_file_of_version_1_still_resumes(path):
    """The sample comes from this very call, so it has every field."""
    shutil.copy(Path(__file__).with_name("version1.checkpoint"), path)
    result = runs.staged(cuts=None).solve(method="proximal", checkpoint=path)
    check(result, optimum("staged"))
    assert effort(result) == 0
