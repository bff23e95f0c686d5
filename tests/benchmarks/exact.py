"""Proving optima, beside HiGHS on the same model: `python -m tests.benchmarks.exact [CASE ...] [--time-limit S]`.

The cases are GCG's four models with their .dec ("NAME") and without ("NAME:detected"), generalized assignment
to optimality ("NAME") and to 0.1 % ("NAME:0.1%"), and the Kazarlis system to 0.01 %. HiGHS has no mixed-integer
quadratic solver, so there it gets 20 tangents to each fuel curve. blockopt's time includes reading and compiling.
Exits with 1 if a case misses its gap, or if a value or a bound contradicts the published optimum.
"""

import argparse
import shutil
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import cvxpy as cp
import highspy
import numpy as np

import blockopt as bo
from tests.benchmarks import kazarlis
from tests.benchmarks.data import public_file

DECOMPOSED = {"N1C1W4_M.BPP": 41, "TEST0055": 11, "gap8_4.txt": 1117, "p2050-1.txt": 266}
ASSIGNMENT = {"c05100": 1931, "c10200": 2806, "d10100": 6347, "e10200": 23307}
PROVEN = 1e-6  # less than one unit of any of these whole-numbered objectives


class Case(NamedTuple):
    build: Callable[[], bo.Model]
    optimum: float
    gap: float
    linear: Callable[[], bo.Model] | None = None  # what HiGHS gets, if not the same model


def decomposed(name, detected):
    path = public_file("dec", f"{name}.lp")
    with tempfile.TemporaryDirectory() as folder:
        return bo.read(shutil.copy(path, folder) if detected else path)


def assignment(name):
    agents, jobs, *numbers = map(int, public_file("gap", name).read_text().split())
    cost, use = np.reshape(numbers[:-agents], (2, agents, jobs))
    model, x = bo.Model(), cp.Variable((agents, jobs), boolean=True)
    model.blocks(
        cp.sum(cp.multiply(cost, x)), [cp.sum(cp.multiply(use, x), axis=1) <= np.array(numbers[-agents:])]
    )
    model.couple(cp.sum(x, axis=0) == 1)
    return model


def cases():
    for name, optimum in DECOMPOSED.items():
        yield name, Case(partial(decomposed, name, False), optimum, PROVEN)
        yield f"{name}:detected", Case(partial(decomposed, name, True), optimum, PROVEN)
    for name, optimum in ASSIGNMENT.items():
        if name != "d10100":
            yield name, Case(partial(assignment, name), optimum, PROVEN)
        yield f"{name}:0.1%", Case(partial(assignment, name), optimum, 1e-3)
    yield "kazarlis", Case(kazarlis.kazarlis, kazarlis.OPTIMUM, 1e-4, partial(kazarlis.kazarlis, tangents=20))


def run_blockopt(case, time_limit):
    """The value, gap and seconds, and what is wrong with the answer, if anything."""
    started = time.perf_counter()
    model = case.build()
    result = model.solve(gap=case.gap, time_limit=time_limit)
    seconds, sign, slack = time.perf_counter() - started, -1 if model.maximize else 1, 1e-7 * case.optimum
    value = sign * np.inf if result.value is None else result.value
    if not sign * result.bound - slack <= sign * case.optimum <= sign * value + slack:
        return value, result.gap, seconds, f"WRONG: the optimum is {case.optimum}, the bound {result.bound}"
    return value, result.gap, seconds, "" if result.status == "optimal" else f"MISSED: {result.status}"


def run_highs(case, time_limit):
    highs = highspy.Highs()
    for option, value in {"output_flag": False, "mip_rel_gap": case.gap, "time_limit": time_limit}.items():
        highs.setOptionValue(option, value)
    with tempfile.TemporaryDirectory() as folder:
        bo.write((case.linear or case.build)(), f"{folder}/model.mps")
        highs.readModel(f"{folder}/model.mps")
    started = time.perf_counter()
    highs.run()
    return highs.getObjectiveValue(), highs.getInfo().mip_gap, time.perf_counter() - started


def main():
    known = dict(cases())
    parser = argparse.ArgumentParser(description=__doc__, epilog="cases: " + " ".join(known))
    parser.add_argument("cases", nargs="*", metavar="CASE", help="by default all")
    parser.add_argument(
        "--time-limit", type=float, default=120.0, metavar="S", help="for each solver and case"
    )
    parser.add_argument("--only", choices=["blockopt", "highs"], help="run one of the two solvers")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(known):
        parser.error(f"unknown cases {sorted(unknown)}; there are {list(known)}")
    faults = 0
    for name in arguments.cases or known:
        for solver, run in (("blockopt", run_blockopt), ("highs", run_highs)):
            if arguments.only in (None, solver):
                value, gap, seconds, *fault = run(known[name], arguments.time_limit)
                print(
                    f"{name:<22} {solver:<9} {value:>12.2f}  gap {gap:>8.4%} {seconds:>7.1f} s",
                    *fault,
                    flush=True,
                )
                faults += any(fault)
    return int(faults > 0)


if __name__ == "__main__":
    raise SystemExit(main())
