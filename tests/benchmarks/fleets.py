"""blockopt beside monolithic HiGHS on pglib-uc, end to end: from the parsed case to the same certified gap.

    python -m tests.benchmarks.fleets                        the table of docs/performance.md
    python -m tests.benchmarks.fleets ca/2014-09-01_reserves_3:robust --plot gaps.png
    python -m tests.benchmarks.fleets --all --alone          every case once, without HiGHS

A case is NAME, NAME:robust, or either with :GAP. Each solve has a process of its own and both cores. HiGHS is
allowed the target ratio times blockopt's time. Every schedule is checked against the raw data. Exits with 1 if a
gap or a target is missed.
"""

import argparse
import json
import math
import resource
import subprocess
import sys
import time
from typing import NamedTuple

from tests.benchmarks import fleet, monolith, pglib, schedule

TABLE = """
    ferc/2015-06-01_lw ferc/2015-10-01_lw:robust
    ca/2015-06-01_reserves_1 ca/2014-12-01_reserves_3 ca/2015-06-01_reserves_1:robust ca/2014-12-01_reserves_3:robust
    rts_gmlc/2020-06-09 rts_gmlc/2020-10-27 rts_gmlc/2020-06-09:robust rts_gmlc/2020-10-27:robust
"""
LONGEST = 300.0  # seconds for blockopt
SMALL_ALLOWANCE = 120.0  # seconds for HiGHS on rts_gmlc; a case that needs more is timed to 1 % instead


class Case(NamedTuple):
    name: str
    robust: bool
    gap: float

    @staticmethod
    def parse(text):
        name, *options = text.split(":")
        gaps = [float(option) for option in options if option != "robust"]
        return Case(name, "robust" in options, gaps[0] if gaps else 5e-3 if name.startswith("rts") else 1e-3)

    @property
    def target(self):
        return {"ferc": 15, "ca": 5 if self.robust else 10, "rts_gmlc": 1}[self.name.split("/")[0]]

    def __str__(self):
        return f"{self.name}{':robust' * self.robust}:{self.gap:g}"


def decomposed(data, robust, gap, tell, time_limit=LONGEST):
    begun = time.perf_counter()
    model, units, output = (fleet.robust if robust else fleet.deterministic)(data)
    built = time.perf_counter() - begun
    result = model.solve(gap=gap, time_limit=time_limit)
    seconds = time.perf_counter() - begun
    for entry in result.history:
        tell(built + entry.time, math.inf if entry.value is None else entry.value, entry.bound)
    if result.value is not None:
        cost = schedule.schedule_cost(data, schedule.values_of(units), output.value, robust=robust)
        assert cost <= result.value * (1 + 1e-6) and result.bound <= cost * (1 + 1e-7), (cost, result)
    phases = {"build": built, **result.stats.times}
    return {"status": result.status, "seconds": seconds, "phases": phases, "sweeps": result.stats.sweeps}


def work(solver, case, time_limit):
    """In the child: one JSON line for each change of the bounds, and one at the end."""

    def tell(*point):
        print(json.dumps(point), flush=True)

    arguments = pglib.read(case.name), case.robust, case.gap, tell
    closing = decomposed(*arguments, time_limit) if solver == "blockopt" else monolith.solve(*arguments)
    print(json.dumps({**closing, "gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20}))


def measure(solver, case, allowance):
    command = [
        sys.executable,
        "-m",
        __spec__.name,
        str(case),
        "--child",
        solver,
        "--time-limit",
        str(allowance),
    ]
    try:
        grace = 60 if solver == "blockopt" else 4  # for imports and reading the case, which are not timed
        printed = subprocess.run(
            command, stdout=subprocess.PIPE, timeout=allowance + grace, check=True
        ).stdout
    except subprocess.TimeoutExpired as late:
        printed = late.stdout or b""
    lines = [json.loads(line) for line in printed.splitlines()]
    run = (
        lines.pop()
        if lines and isinstance(lines[-1], dict)
        else {"status": "out of time", "seconds": allowance}
    )
    run["trace"] = [(when, (value - bound) / abs(value)) for when, value, bound in lines if value < math.inf]
    run["value"], run["bound"] = lines[-1][1:] if lines else (math.inf, -math.inf)
    return run


def describe(solver, run):
    gap = f"gap {run['trace'][-1][1]:.3%}" if run["trace"] else "no solution"
    parts = [f"{run['seconds']:6.1f} s", run["status"], gap, f"{run['bound']:.8g} .. {run['value']:.8g}"]
    parts += [f"{run[key]:.1f} {key}" for key in ("sweeps", "gigabytes") if key in run]
    phases = ", ".join(
        f"{name} {seconds:.1f}" for name, seconds in run.get("phases", {}).items() if seconds >= 0.05
    )
    print(f"  {solver:<8}", ", ".join(parts), f"({phases})" if phases else "", flush=True)


def time_to(run, gap):
    return next((when for when, reached in run["trace"] if reached <= gap * (1 + 1e-9)), None)


def compare(case, alone, time_limit):
    """The two runs, and whether the targets hold."""
    print(case, flush=True)
    if alone or case.target > 1:
        ours = measure("blockopt", case, time_limit)
        theirs = None if alone else measure("highs", case, case.target * ours["seconds"])
    else:
        theirs = measure("highs", case, SMALL_ALLOWANCE)
        if theirs["status"] != "optimal":
            case = case._replace(gap=max(case.gap, 1e-2))
            print(f"  HiGHS needs over {SMALL_ALLOWANCE:.0f} s for that, so both are timed to {case.gap:.0%}")
            if reached := time_to(theirs, case.gap):
                theirs |= {
                    "status": "optimal",
                    "seconds": reached,
                    "trace": [p for p in theirs["trace"] if p[0] <= reached],
                }
        ours = measure("blockopt", case, time_limit)
    describe("blockopt", ours)
    met = ours["status"] == "optimal"
    if theirs:
        describe("HiGHS", theirs)
        assert max(ours["bound"], theirs["bound"]) <= min(ours["value"], theirs["value"]) * (1 + 1e-6)
        ratio = theirs["seconds"] / ours["seconds"]
        met &= ratio >= case.target * (1 - 1e-9)
        more = "" if theirs["status"] == "optimal" else "more than "
        print(
            f"  ratio    {more}{ratio:.1f}x against a target of {case.target}x{'' if met else ': MISSED'}",
            flush=True,
        )
    return ours, theirs, met


def plot(runs, path):
    """Gap against time, for the first case of each family."""
    import matplotlib.pyplot as plt

    firsts = {case.name.split("/")[0]: (case, *pair) for case, *pair in reversed(runs)}
    figure, panels = plt.subplots(
        1, len(firsts), figsize=(3.6 * len(firsts), 3), squeeze=False, sharey=True, layout="constrained"
    )
    for axes, (case, *pair) in zip(panels[0], reversed(firsts.values())):
        for name, run, colour in zip(("blockopt", "HiGHS"), pair, ("C0", "C1")):
            if run and run["trace"]:
                times, gaps = zip(*run["trace"], (run["seconds"], run["trace"][-1][1]))
                axes.step(
                    times,
                    [100 * max(gap, 1e-5) for gap in gaps],
                    colour,
                    where="post",
                    label=name,
                    marker="o",
                    markevery=[-1],
                )
            elif run:
                axes.axvline(run["seconds"], color=colour, linestyle=":", label=f"{name}: no solution yet")
        axes.axhline(100 * case.gap, color="grey", linewidth=0.8)
        axes.set(title=case.name + " (robust)" * case.robust, xlabel="seconds", yscale="log", xlim=(0, None))
        axes.title.set_fontsize(10)
        axes.legend(fontsize=8)
    panels[0, 0].set_ylabel("certified gap, %")
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", metavar="CASE")
    parser.add_argument("--all", action="store_true", help="all 56 cases; rts_gmlc to 1 %%")
    parser.add_argument("--alone", action="store_true", help="without HiGHS")
    parser.add_argument("--time-limit", type=float, default=LONGEST, metavar="S", help="for blockopt")
    parser.add_argument("--plot", metavar="PNG", help="draw gap against time")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    everything = [name + ":1e-2" * name.startswith("rts") for name in pglib.cases()]
    cases = [Case.parse(text) for text in arguments.cases or (everything if arguments.all else TABLE.split())]
    if arguments.child:
        return work(arguments.child, cases[0], arguments.time_limit)
    outcomes = [compare(case, arguments.alone, arguments.time_limit) for case in cases]
    if arguments.plot:
        plot([(case, ours, theirs) for case, (ours, theirs, _) in zip(cases, outcomes)], arguments.plot)
    return int(not all(met for *_, met in outcomes))


if __name__ == "__main__":
    raise SystemExit(main())
