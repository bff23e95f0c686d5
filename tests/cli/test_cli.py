"""The command line: what it prints, what it writes, and its exit codes."""

import json
import os
import signal
import subprocess
import sys
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from blockopt import SolverError, read
from blockopt._cli import commands, main
from blockopt._files.named import FileModel
from tests.benchmarks.schedule import schedule_cost
from tests.files.samples import DEC, LP, MPS, highs_optimum, save, save_smps

ROOT = Path(__file__).parents[2]


@pytest.fixture
def run(capfd):
    def run(*words):
        return main(list(map(str, words))), *capfd.readouterr()

    return run


def strict(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def start(*words):
    command = [sys.executable, "-m", "blockopt", *map(str, words)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, cwd=ROOT)


def test_json_is_one_object(run, tmp_path):
    path = save(tmp_path, "plants.mps", MPS)
    code, out, err = run("solve", path, "--dec", save(tmp_path, "own.dec", DEC), "--gap", "1e-7", "--json")
    summary = strict(out)
    assert (code, err, summary["status"]) == (0, "", "optimal")
    assert (summary["value"], summary["bound"]) == approx((highs_optimum(path),) * 2)
    assert summary["gap"] <= 1e-7 and {"block_calls", "sweeps", "time", "times"} <= set(summary["stats"])


def test_progress_is_shown_unless_quiet(run, tmp_path):
    path = save(tmp_path, "sacks.lp", LP)
    (_, loud, _), (_, quiet, _) = run("solve", path), run("solve", path, "--quiet")
    assert loud.count("optimal") == quiet.count("optimal") == 1
    assert "bound from" in loud and "bound from" not in quiet


def test_the_solution_is_written_by_name(run, tmp_path):
    path = save_smps(tmp_path)
    assert run("solve", path, "--solution", tmp_path / "out.json")[0] == 0
    assert strict((tmp_path / "out.json").read_text()) == {"buy": approx(30)}
    assert run("solve", path, "--solution", tmp_path / "out.sol")[0] == 0
    lines = dict(line.split() for line in (tmp_path / "out.sol").read_text().splitlines())
    assert {name: float(value) for name, value in lines.items()} == approx({"=obj=": -50, "buy": 30})


def test_explain_shows_the_structure(run, tmp_path):
    save(tmp_path, "plants.dec", DEC)
    code, out, _ = run("explain", save(tmp_path, "plants.mps", MPS))
    assert code == 0 and "2 blocks" in out and "plants.dec" in out


@pytest.mark.parametrize("route", ["monolith", "lagrangian"])
def test_the_route_and_the_solver_can_be_chosen(run, tmp_path, route):
    save(tmp_path, "plants.dec", DEC)
    words = save(tmp_path, "plants.mps", MPS), "--route", route, "--solver", "highs", "--gap", 1e-7
    summary = strict(run("solve", *words, "--json")[1])
    assert (summary["route"], summary["value"]) == (route, approx(highs_optimum(words[0])))
    assert run("explain", *words)[1] == f"{read(words[0]).explain(route=route, gap=1e-7)}\n"


def test_paths_may_begin_with_a_tilde(run, tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    save(tmp_path, "sacks.lp", LP)
    assert run("solve", "~/sacks.lp", "--solution=~/out.sol", "--checkpoint=~/run")[0] == 0
    assert (tmp_path / "out.sol").is_file() and (tmp_path / "run").is_file()


def test_the_demo_gives_a_true_schedule(run, tmp_path):
    case, solution = tmp_path / "fleet.json", tmp_path / "schedule.json"
    code, out, _ = run("demo", "--units", 6, "--gap", 0.05, "--save", case, "--solution", solution)
    case, values = strict(case.read_text()), strict(solution.read_text())
    parts = ("on", "output", "reserve")
    schedule = {name: [values[f"{name}.{part}"] for part in parts] for name in case["thermal_generators"]}
    total = np.sum([values["renewables"], *(output for _, output, _ in schedule.values())], axis=0)
    said = float(out.split(" in all.")[-2].split()[-1].replace(",", ""))
    assert code == 0 and said == approx(schedule_cost(case, schedule, total, robust=True), abs=1)


def test_an_unsolved_model_exits_with_1_and_writes_no_solution(run, tmp_path):
    path = save(tmp_path, "sacks.lp", LP.replace("b1 + b2 = 1", "b1 + b2 = 3"))
    code, out, err = run("solve", path, "--json", "--solution", tmp_path / "out.sol")
    assert (code, strict(out)["status"], strict(out)["value"]) == (1, "infeasible", None)
    assert "not written" in err and not (tmp_path / "out.sol").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["absent.lp"], "absent.lp: there is no such file"),
        (["cut.lp"], "cut.lp, line 6: "),
        (["sacks.lp", "--gap", "5%"], "--gap: expected a fraction"),
        (["sacks.lp", "--time-limit", "nan"], "--time-limit: expected"),
        (["sacks.lp", "--method", "magic"], "magic"),
        (["sacks.lp", "--quiet", "--route", "scenic"], "scenic"),
        (["sacks.lp", "--quiet", "--route", "benders"], "benders"),
        (["sacks.lp", "--solver", "abacus"], "abacus"),
        (["sacks.lp", "--solution", "run", "--checkpoint", "./run"], "is an input"),
        (["sacks.lp", "--robust"], "pglib-uc"),
        (["sacks.lp", "--solution", "absent/out.sol"], "cannot be written"),
        (["sacks.lp", "--solution", "./sacks.lp"], "is an input"),
        ([], "required"),
    ],
)
def test_bad_input_exits_with_2(run, tmp_path, monkeypatch, words, message):
    monkeypatch.chdir(tmp_path)
    save(tmp_path, "sacks.lp", LP)
    save(tmp_path, "cut.lp", LP[: LP.index("2 c1")])
    code, out, err = run("solve", *words)
    assert (code, out) == (2, "") and message in err
    code, out, _ = run("solve", *words, "--json")
    assert (code, strict(out)["status"]) == (2, "error") and message in strict(out)["message"]


def test_a_solution_that_cannot_be_written_does_not_lose_the_result(run, tmp_path):
    (tmp_path / "out.sol").symlink_to(tmp_path / "gone" / "out.sol")
    code, out, err = run(
        "solve", save(tmp_path, "sacks.lp", LP), "--json", "--solution", tmp_path / "out.sol"
    )
    assert (code, strict(out)["status"]) == (2, "optimal") and "cannot be written" in err


def test_help_is_shown_without_a_command(run):
    assert run("--help")[0] == 0
    code, out, _ = run()
    assert code == 2 and "demo" in out


def test_the_time_limit_holds_while_reading(run, monkeypatch):
    def endless(*_, **__):
        while True:
            threading.Event().wait(0.01)

    monkeypatch.setattr(commands, "read", endless)
    code, out, _ = run("solve", "huge.mps", "--time-limit", 0.05, "--json")
    assert (code, strict(out)["status"], strict(out)["bound"]) == (1, "time_limit", None)


def test_a_solver_failure_still_gives_the_best_result(run, tmp_path, monkeypatch):
    def failing(model, **options):
        error = SolverError("block 2 failed")
        error.result = replace(solve(model, **options), status="stalled")
        raise error

    solve = FileModel.solve
    monkeypatch.setattr(FileModel, "solve", failing)
    path = save(tmp_path, "sacks.lp", LP)
    code, out, err = run("solve", path, "--json")
    assert (code, strict(out)["value"]) == (1, approx(highs_optimum(path))) and "block 2 failed" in err


@pytest.mark.skipif(os.name == "nt", reason="sends a POSIX signal")
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_ctrl_c_prints_the_result(stop):
    with start("demo", "--units", 60, "--gap", 0) as process:
        assert any("bound from" in line for line in process.stdout)
        process.send_signal(stop)
        out, err = process.stdout.read(), process.stderr.read()
    assert (process.returncode, err) == (130, "") and "interrupted" in out


@pytest.mark.skipif(os.name == "nt", reason="Windows has no broken-pipe error")
def test_a_closed_pipe_is_quiet(tmp_path):
    with start("solve", save(tmp_path, "sacks.lp", LP), "--json") as process:
        process.stdout.close()
        err = process.stderr.read()
    assert (process.returncode, err) == (141, "")


def test_a_checkpoint_resumes_its_own_model_only(run, tmp_path):
    path = tmp_path / "demo.checkpoint"
    words = "demo", "--units", 12, "--gap", 0.02, "--json", "--checkpoint", path
    first, again = strict(run(*words)[1]), strict(run(*words)[1])
    assert again["value"] == approx(first["value"]) and again["status"] == "optimal"
    assert again["stats"]["block_calls"] == 0 < first["stats"]["block_calls"]
    saved = path.read_bytes()
    code, _, err = run(*words, "--seed", 1)
    assert (code, path.read_bytes()) == (2, saved) and "another model" in err
