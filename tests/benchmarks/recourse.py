"""Time stochastic programs, beside HiGHS on their extensive forms and beside mpi-sppy.

    python -m tests.benchmarks.recourse [CASE ...]

A case is an SMPS instance such as `sslp_10_50_100`; `highs:INSTANCE:SECONDS` for its extensive form;
`mpisppy:INSTANCE:SECONDS` for progressive hedging; or `fleet:SCENARIOS` for the two-stage unit commitment of
rts_gmlc 2020-07-06, to a gap of 1 %. `data.py` says where the SMPS instances come from. Times include
reading and compiling, except for HiGHS, whose time is that of the solver alone. For mpi-sppy, `mpiexec` and
`python` on the path need `pip install mpi-sppy mpi4py mpich mip highspy pandas`.
"""

import re
import resource
import shutil
import subprocess
import sys
import tempfile
import time

import blockopt as bo
from tests.benchmarks import pglib
from tests.benchmarks.data import public_file
from tests.benchmarks.fleet import two_stage

OPTIMA = {  # with the gap to reach
    "sslp_5_25_50": (-121.60, 1e-6),
    "sslp_15_45_10": (-260.50, 1e-6),
    "sslp_10_50_100": (-354.19, 1e-6),
    "sslp_10_50_500": (-349.136, 1e-6),
    "dcap233_200": (1834.565, 5e-3),
    "sizes3": (226191.404, 5e-3),
}


def read(name):
    return bo.read(public_file("smps", f"{name}.cor"))


def instance(name):
    optimum, gap = OPTIMA[name]
    result, noise = read(name).solve(gap=gap), 2e-6 * abs(optimum)
    if not result.bound - noise <= optimum <= result.value + noise:
        raise AssertionError(f"{name}: {optimum} is outside {result!r}")
    return f"{result.status}, value {result.value:.7g}, gap {result.gap:.3%}"


def highs(name, seconds):
    problem = bo.extensive_form(read(name))
    problem.solve(solver="HIGHS", time_limit=float(seconds), mip_rel_gap=OPTIMA[name][1])
    stats = problem.solver_stats
    return f"value {problem.value:.7g}, gap {stats.extra_stats.mip_gap:.3%}, solver {stats.solve_time:.1f} s"


def mpisppy(name, seconds):
    """A hub and two spokes, for the bound and for solutions. It looks at the clock only between iterations."""
    options = "--solver-name appsi_highs --max-iterations 1000 --default-rho 1 --linearize-proximal-terms"
    options += f" --lagrangian --xhatshuffle --rel-gap {OPTIMA[name][1]} --time-limit {seconds} --smps-dir ."
    command = f"timeout {1.5 * float(seconds)} mpiexec -np 3 python -u -m mpi4py -m mpisppy.generic_cylinders {options}"
    with tempfile.TemporaryDirectory() as folder:
        for suffix in ("cor", "tim", "sto"):
            shutil.copy(public_file("smps", f"{name}.{suffix}"), folder)
        ran = subprocess.run(command.split(), cwd=folder, capture_output=True, text=True)
    steps = re.findall(r"^\[ *([\d.]+)\] +\d+ [ A-Z*]+ (\S+) +(\S+) +(\S+%)", ran.stdout, re.MULTILINE)
    if not steps:
        return f"no bound ({(ran.stderr.strip().splitlines() or ['out of time'])[-1][:100]})"
    return "at {} s: bound {}, value {}, gap {}".format(*steps[-1])


def fleet(scenarios):
    case = pglib.read("rts_gmlc/2020-07-06")
    result = two_stage(case, int(scenarios))[0].solve(gap=0.01)
    counts, blocks = result.stats.counts, len(case["thermal_generators"])
    sweeps = counts["recourse_block_calls"] / blocks / int(scenarios) / counts["recourse_rounds"]
    gaps = ", ".join(f"{name} {gap / result.value:.2%}" for name, gap in result.recourse_gaps.items())
    return (
        f"{result.status}, value {result.value:.0f}, gap {result.gap:.2%} ({gaps}), "
        f"{counts['recourse_rounds']} iterations, {sweeps:.1f} sweeps a scenario and iteration"
    )


def main(cases):
    for case in cases:
        kind, *arguments = case.split(":")
        wall, cpu = time.perf_counter(), time.process_time()
        text = (
            {"highs": highs, "mpisppy": mpisppy, "fleet": fleet}[kind](*arguments)
            if arguments
            else instance(kind)
        )
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"{case}: {text}; {wall:.1f} s ({cpu:.1f} s of CPU), peak {memory:.2f} GB", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or [*OPTIMA, "fleet:50"])
