"""Work that is left behind on a thread holds up neither the caller nor the process."""

import signal
import subprocess
import sys
import threading
from functools import partial
from pathlib import Path

import pytest

from blockopt._parallel import Threads, threads
from blockopt._parallel.process import guarded
from blockopt._program import Run, Stopped


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(threads, "_GRACE", 0.0)


class Member:
    def do(self, work, *, run):
        return work()


def test_threads_are_used_again():
    pools = [Threads(3).host([Member] * 5) for _ in range(50)]
    seen = {name for pool in pools for name in pool.call("do", [(0, (threading.current_thread,))], Run())}
    assert len(seen) < 5 and threading.current_thread() not in seen


def test_a_member_may_call_on_another_pool():
    def inner(value):
        return sum(Threads(2).host([Member] * 2).call("do", [(i, (lambda: value,)) for i in (0, 1)], Run()))

    jobs = [(index, (partial(inner, index),)) for index in range(4)]
    assert Threads(2).host([Member] * 4).call("do", jobs, Run()) == [0, 2, 4, 6]


def test_one_worker_never_overlaps_the_work_that_it_left_behind():
    pool, release, order = Threads(1).host([Member]), threading.Event(), []
    first = Run()

    def stuck():
        first.interrupt.set()
        release.wait(60)
        order.append("first")

    with pytest.raises(Stopped):
        pool.call("do", [(0, (stuck,))], first)
    threading.Timer(0.2, release.set).start()
    pool.call("do", [(0, (partial(order.append, "second"),))], Run())
    assert order == ["first", "second"]


def test_a_first_ctrl_c_asks_and_a_second_insists():
    run = Run()
    with guarded(run):
        signal.raise_signal(signal.SIGINT)
        assert run.reason == "interrupted"
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


LEFT_BEHIND = """
import contextlib, sys, threading, time
import numpy as np
import blockopt as bo
from blockopt._parallel import threads
from blockopt._solvers.backends import highs
from blockopt._program import Conic, Run, Stopped

threads._GRACE, model = 0.0, bo.Model()
model.couple(model.oracle(lambda price: time.sleep(600), 1) >= 0)
assert model.solve(time_limit=0.5, workers=1).status == "time_limit"

rows = np.random.default_rng(0).integers(0, 100, (4, 30))  # a market split, which takes HiGHS hours
sides = rows.sum(axis=1) // 2
solver = highs.load(Conic.make(np.zeros(30), rows, sides, sides, lower=0, upper=1, integer=True), time_limit=1.5)
solver.setCallback(lambda *_: None, None)
solver.startCallback(highs._Callback.kCallbackMipInterrupt)
with contextlib.suppress(Stopped):
    threads.abandonable(solver.run, Run(time_limit=0.1))
sys.exit(7)
"""


def test_the_process_exits_cleanly_with_an_oracle_and_a_solver_left_behind():
    command, root = [sys.executable, "-c", LEFT_BEHIND], Path(__file__).parents[2]
    ended = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=120)
    assert (ended.returncode, ended.stderr) == (7, "")
