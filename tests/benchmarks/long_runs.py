"""Stops on a real clock, and memory over many solves: `python -m tests.benchmarks.long_runs [stops] [memory]`.

`stops` solves robust ferc to a gap of zero in slices, each ended in turn by a time limit and by Ctrl-C, with a
checkpoint, and then stops an oracle that sleeps. `memory` solves three small models 1,000 times each, with a new
parameter value every time. Exits with 1 if a stop is over 2 s late, or the process grows by over 10 MB.
"""

import gc
import os
import signal
import sys
import tempfile
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil

import blockopt as bo
from blockopt._program import Run
from tests.algorithms.runs import resolvable
from tests.benchmarks import fleet, pglib

SLICES = (0.3, 1, 2, 3, 5, 8, 12)
PHASES = []  # those that the solve is in


def watch_phases():
    enter = Run.phase

    @contextmanager
    def phase(run, name):
        PHASES.append(name)
        try:
            with enter(run, name):
                yield
        finally:
            PHASES.pop()

    Run.phase = phase


def lateness(model, seconds, by_ctrl_c, **options):
    during = []

    def strike():
        during.extend(PHASES[-1:])
        if by_ctrl_c:
            os.kill(os.getpid(), signal.SIGINT)

    timer, begun = threading.Timer(seconds, strike), time.monotonic()
    timer.start()
    result = model.solve(time_limit=None if by_ctrl_c else seconds, **options)
    late = time.monotonic() - begun - seconds
    timer.cancel()
    print(
        f"{result.status:<12} at {seconds:4} s in {''.join(during):<11} {late:5.2f} s late; gap {result.gap:.3%}"
    )
    return late


def stops():
    watch_phases()
    model = fleet.robust(pglib.read("ferc/2015-01-01_lw"))[0]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "checkpoint")
        late = [lateness(model, limit, turn % 2, gap=0, checkpoint=path) for turn, limit in enumerate(SLICES)]
        print(f"the checkpoint has {path.stat().st_size / 1e6:.1f} MB")
    for by_ctrl_c in (False, True):
        model = bo.Model()
        model.couple(model.oracle(lambda price: time.sleep(600), 1) >= 0)
        late.append(lateness(model, 0.3, by_ctrl_c, workers=1))
    return max(late) <= 2


def memory():
    growth = []
    for name in ("priced", "robust", "staged"):
        (model, need), sizes = resolvable(name), []
        for count, value in enumerate(np.random.default_rng(0).uniform(3, 8, 1000), 1):
            need.value = value
            model.solve()
            if count in (100, 1000):
                gc.collect()
                sizes.append(psutil.Process().memory_info().rss / 1e6)
        print(f"{name}: {sizes[0]:.1f} MB after 100 solves, {sizes[1]:.1f} MB after 1,000", flush=True)
        growth.append(sizes[1] - sizes[0])
    return max(growth) <= 10


if __name__ == "__main__":
    passed = [{"stops": stops, "memory": memory}[name]() for name in sys.argv[1:] or ("stops", "memory")]
    sys.exit(not all(passed))
