"""The conic solvers side by side, by kind of cone and size: `python -m tests.benchmarks.cones`.

Each time is the median of five seeded problems, scaling and checks included. The count in brackets is of
answers that failed those checks, which would then go to the next solver.
"""

import statistics
import time

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from blockopt._compiler.canonical import canonicalize
from blockopt._program import Run
from blockopt._solvers.backend import Request
from blockopt._solvers.continuous import attempt
from blockopt._solvers.registry import candidates

LONGEST = 5.0  # seconds for one solve
COSTS = {
    "quadratic": lambda x, fit: cp.sum_squares(fit),
    "second-order": lambda x, fit: cp.norm(fit) + cp.sum(cp.inv_pos(x)),
    "exponential": lambda x, fit: cp.norm1(fit) - cp.sum(cp.log(x)),
    "power": lambda x, fit: cp.norm1(fit) + cp.sum(cp.power(x, 1.7, approx=False)),
}


def vector_problem(kind, size, rng):
    x = cp.Variable(size)
    band = sp.diags_array([rng.normal(size=size - k) for k in range(4)], offsets=range(4))
    cost = COSTS[kind](x, band @ x - rng.normal(size=size)) + rng.normal(size=size) @ x
    return canonicalize(cost, [x >= 0, x <= 5, cp.abs(cp.diff(x)) <= 1, cp.sum(x) <= size]).problem


def matrix_problem(order, rng):
    x, weights = cp.Variable((order, order), PSD=True), rng.normal(size=(order, order))
    return canonicalize(cp.sum(cp.multiply(weights + weights.T, x)), [cp.diag(x) == 1]).problem


def timed(problems, backend):
    seconds, failures = [], 0
    for problem in problems:
        begun = time.perf_counter()
        failures += attempt(backend, problem, Request(Run(LONGEST))).status != "optimal"
        seconds.append(time.perf_counter() - begun)
    return f"{backend.ABILITIES.package} {1e3 * statistics.median(seconds):.1f} ms" + f" ({failures})" * bool(
        failures
    )


def main():
    rngs = [np.random.default_rng(seed) for seed in range(5)]
    cases = {
        (kind, size): [vector_problem(kind, size, rng) for rng in rngs]
        for kind in COSTS
        for size in (24, 500)
    }
    cases |= {
        ("semidefinite", order): [matrix_problem(order, rng) for rng in rngs] for order in (5, 15, 30, 50)
    }
    for (kind, size), problems in cases.items():
        times = ", ".join(timed(problems, backend) for backend in candidates(problems[0], Request()))
        print(f"{kind}, {size}, in the order of trying: {times}", flush=True)


if __name__ == "__main__":
    main()
