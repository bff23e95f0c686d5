"""Block calls for a fleet under eight nearby loads, without and with reuse."""

import argparse

import cvxpy as cp
import numpy as np

import blockopt as bo
from tests.benchmarks.families import daily, operating, plain_unit


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=200)
    parser.add_argument("--alone", type=int, default=8, help="how many of the loads to solve without reuse")
    given = parser.parse_args()
    rng, model, load, supply, most = np.random.default_rng(0), bo.Model(), cp.Parameter(24), 0, 0
    for _ in range(given.units):
        on, cost, rules, low, high, price = plain_unit(rng, 24)
        output = cp.Variable(24)
        model.block(cost + price * cp.sum(output), rules + operating(output, on, low, high))
        supply, most = supply + output, most + high
    model.couple(supply == load)
    loads = 0.7 * most * daily(24) * (1 + rng.normal(0, 0.01, (8, 24)))
    calls = []
    for reuse, values in ((False, loads[: given.alone]), (True, loads)):
        family = model.solve_family(load, values, reuse, gap=2e-3)
        assert all(result.status == "optimal" for result in family)
        calls.append(np.mean([result.stats.block_calls for result in family]))
        print(
            f"reuse={reuse}:",
            *(f"{each.stats.sweeps:.1f} sweeps in {each.stats.time:.1f} s;" for each in family),
        )
    print(f"Reuse saves {calls[0] / calls[1]:.1f}x the block calls.")


if __name__ == "__main__":
    main()
