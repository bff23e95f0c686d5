"""How time and memory respond to workers, size and re-solves: `python -m tests.benchmarks.scaling [PART ...]`."""

import copy
import resource
import statistics
import subprocess
import sys
import time

import cvxpy as cp
import numpy as np

import blockopt as bo
from tests.benchmarks import fleet, fleets, pglib

FERC, CA = "ferc/2015-01-01_lw", "ca/2014-09-01_reserves_3"


def workers():
    """The oracle phase with one worker and with two, in turn; medians of three. The runs agree step for step."""
    case, times, values = pglib.read(FERC), {1: [], 2: []}, set()
    for count in (1, 2) * 3:
        result = fleet.deterministic(case)[0].solve(workers=count)
        times[count].append(result.stats.times["oracles"])
        values.add(result.value)
    assert len(values) == 1
    one, two = map(statistics.median, times.values())
    print(
        f"oracles on {FERC}: {one:.1f} s with one worker, {two:.1f} s with two: {one / two:.2f}x (target 1.7x)"
    )


def multiplied(case, copies):
    """The fleet `copies` times over, each unit's costs moved by up to 5 %, so that no two are identical."""
    rng, large = np.random.default_rng(0), {**copy.deepcopy(case), "thermal_generators": {}}
    for number in range(copies):
        for name, unit in case["thermal_generators"].items():
            unit, factor = copy.deepcopy(unit), rng.uniform(0.95, 1.05) if number else 1.0
            for entry in unit["piecewise_production"] + unit["startup"]:
                entry["cost"] *= factor
            large["thermal_generators"][f"{name}/{number}"] = unit
    for holder, key in [(large, "demand"), (large, "reserves")] + [
        (farm, f"power_output_{end}")
        for farm in large["renewable_generators"].values()
        for end in ("minimum", "maximum")
    ]:
        holder[key] = [copies * value for value in holder[key]]
    return large


def one_size(copies):
    run = fleets.decomposed(
        multiplied(pglib.read(FERC), copies), False, 1e-3, lambda *point: None, time_limit=1800
    )
    assert run["status"] == "optimal"
    print(
        {name: round(seconds, 1) for name, seconds in run["phases"].items()}, run["sweeps"], file=sys.stderr
    )
    print(run["seconds"], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)


def size():
    """ferc, and ten times ferc, each in a process of its own."""
    runs = [
        printed(f"from tests.benchmarks.scaling import one_size; one_size({copies})") for copies in (1, 10)
    ]
    (seconds, memory), (more_seconds, more_memory) = runs
    print(
        f"934 units: {seconds:.1f} s, {memory:.2f} GB; 9,340 units: {more_seconds:.1f} s, {more_memory:.2f} GB:",
        end=" ",
    )
    print(
        f"{more_seconds / seconds:.1f}x the time (target 12x), {more_memory / memory:.1f}x the memory (target 10x)"
    )


def printed(code):
    return [float(word) for word in subprocess.check_output([sys.executable, "-c", code], text=True).split()]


def one_classroom():
    begun, model, total = time.perf_counter(), bo.Model(), 0
    for count, price in ((3, 4.0), (3, 5.0), (4, 7.0)):
        x = cp.Variable(count, integer=True)
        model.block(price * np.arange(1, count + 1) @ x, [x >= 0, x <= 3, cp.sum(x) <= 5])
        total = total + cp.sum(x)
    model.couple(total >= 11)
    assert model.solve().value == 3 * (4 + 5 + 7) + 2 * 8
    print(time.perf_counter() - begun)


def classroom():
    """The first solve in a fresh process, and the import; medians of five."""
    solve = "from tests.benchmarks.scaling import one_classroom; one_classroom()"
    load = (
        "import cvxpy, time; begun = time.perf_counter(); import blockopt; print(time.perf_counter() - begun)"
    )
    solving, loading = (statistics.median(printed(code)[0] for _ in range(5)) for code in (solve, load))
    print(
        f"three blocks, ten variables: {solving:.3f} s; import blockopt adds {loading:.3f} s (targets 0.2 s)"
    )


def resolve():
    """A re-solve after the demand has risen by 1 %."""
    for name in (CA, FERC):
        case, begun, model = pglib.read(name), time.perf_counter(), bo.Model()
        demand = cp.Parameter(case["time_periods"], value=np.array(case["demand"]))
        model.couple(fleet.add_fleet(model, case)[1] == demand)
        first = model.solve()
        seconds, demand.value = time.perf_counter() - begun, 1.01 * demand.value
        second = model.solve(time_limit=2 * seconds)
        assert first.status == "optimal"
        again = second.stats.time
        print(
            f"{name}: first {seconds:.1f} s ({first.stats.time:.1f} s of it in solve), again {again:.1f} s:",
            end=" ",
        )
        print(
            f"{again / seconds:.2f} of the first, {again / first.stats.time:.2f} of its solve (target 0.33)",
            f"{second.status}, gap {second.gap:.3%}, recovery {second.stats.times.get('recovery', 0):.1f} s",
        )


# `size` comes before this process grows, because a child's peak memory starts at its parent's.
PARTS = {part.__name__: part for part in (classroom, size, workers, resolve)}

if __name__ == "__main__":
    for chosen in sys.argv[1:] or PARTS:
        PARTS[chosen]()
