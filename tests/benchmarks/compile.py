"""Time to compile a fleet's blocks, beside CVXPY's own path.

python -m tests.benchmarks.compile [CASE]
"""

import sys
import time

import cvxpy as cp

import blockopt as bo
from tests.benchmarks import fleet, pglib

SAMPLE = 40  # blocks that go through CVXPY


def main(name="ferc/2015-01-01_lw"):
    case = pglib.read(name)
    units = [fleet.thermal_unit(unit, case["time_periods"]) for unit in case["thermal_generators"].values()]
    model, begun = bo.Model(), time.perf_counter()
    for unit in units:
        model.block(unit.cost, unit.rules)
    model._assemble()
    ours, begun = (time.perf_counter() - begun) / len(units), time.perf_counter()
    sample = units[:: max(len(units) // SAMPLE, 1)]
    for unit in sample:
        cp.Problem(cp.Minimize(unit.cost), unit.rules).get_problem_data(cp.HIGHS)
    theirs = (time.perf_counter() - begun) / len(sample)
    print(f"{len(units)} blocks: {1e3 * ours:.2f} ms each; {1e3 * theirs:.1f} ms through CVXPY")


if __name__ == "__main__":
    main(*sys.argv[1:])
