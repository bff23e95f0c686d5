"""The papers' experiments, repeated: python -m tests.benchmarks.papers [EXPERIMENT ...]

Every figure is a count of oracle calls or iterations, so it does not depend on the machine.
"""

import argparse
import time
from contextlib import suppress
from dataclasses import dataclass, field
from unittest import mock

import cvxpy as cp
import numpy as np

import blockopt as bo
from blockopt import methods
from blockopt._robust import counterpart_builder
from tests.benchmarks import instances
from tests.benchmarks.families import hydrothermal, stochastic_network
from tests.benchmarks.linear_cuts import LinearCutTerm

SAMPLE = slice(4, None, 8)  # the unit commitments that are also solved without reuse


def show(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def ratio(more, fewer):
    return f"{more:.0f} / {fewer:.0f}" + (f" = {more / fewer:.1f}x" if fewer else "")


class Reached(Exception):
    pass


def calls_to_reach(target, method, start, judge):
    """The block calls that `method` makes on a blank copy of the dual `judge` before an iterate is worth `target`.

    As in the paper, the iterates are evaluated on the side, and those calls are not counted.
    """
    calls, model = 0, judge.disaggregated

    def oracle(prices, components):
        nonlocal calls
        if model.value(prices) >= target and judge.evaluate(prices).value >= target:
            raise Reached
        calls += len(components)
        return judge.ask(prices, components)[1]

    domain = judge.domain
    dual = methods.Dual(oracle, judge.components, domain.lower, domain.upper, gap=1e-6, linear=model.linear)
    dual.start = start
    with suppress(Reached):
        method.maximize(dual)
        raise AssertionError(f"{method} stopped short of the target")
    return calls


@dataclass
class Contest:
    """A method that finds the optimum, and then races the incremental and the full-step method to 0.1 % of it."""

    steps: dict  # by start, in multiples of |best prices| / |demand|
    start: str = "relaxation"
    calls: dict = field(default_factory=dict)

    def maximize(self, dual):
        relaxed = dual.start
        methods.Level().maximize(dual)
        target, unit = (
            0.999 * dual.best.value,
            np.linalg.norm(relaxed) / np.linalg.norm(dual.disaggregated.linear),
        )
        noise = np.random.default_rng(0).normal(1, 0.1, dual.size)
        starts = {"cold": 0 * relaxed, "relaxation": relaxed, "relaxation, 10 % off": relaxed * noise}
        for name, steps in self.steps.items():
            for step in steps:
                pair = (methods.Incremental(fraction, step=step * unit) for fraction in (1, 0.1))
                self.calls[name, step] = [calls_to_reach(target, each, starts[name], dual) for each in pair]


def incremental():
    """Sugishita, Grothey and McKinnon (2021), table 1: 200 units, 48 hours, block calls to 0.1 %."""
    contests = [
        Contest({"cold": (20, 60), "relaxation": (5,), "relaxation, 10 % off": (5, 20)}) for _ in range(2)
    ]
    for seed, contest in enumerate(contests):
        model = instances.ramped_commitment("ferc/2015-01-01_lw", 200, np.random.default_rng(seed))
        model.solve(method=contest, relax=True, gap=1e-4, workers=1)
    show("Start", "Step", "Full step / fraction 0.1")
    for case in contests[0].calls:
        show(*case, ratio(*np.mean([contest.calls[case] for contest in contests], axis=0)))


def compare_reuse(model, parameter, values, method, sample=slice(None)):
    """Sweeps without and with reuse. The members are independent without, so a `sample` of them may stand for all."""
    options = {"method": method, "relax": True, "gap": 1e-5, "workers": 1}
    alone = model.solve_family(parameter, values[sample], reuse=False, **options)
    shared = model.solve_family(parameter, values, reuse=True, **options)
    assert all(result.status == "optimal" for result in [*alone, *shared])
    assert np.allclose([r.bound for r in alone], [r.bound for r in shared[sample]], rtol=2e-5)
    return ratio(*(len(values) * np.mean([r.stats.sweeps for r in family]) for family in (alone, shared)))


def paths_family(nodes, rng):
    """The network, and seven budgets of 80 % or 90 % of what its shortest path uses."""
    shares = np.vstack([np.full(5, 0.8), 0.8 + 0.1 * np.eye(5), np.full(5, 0.9)])
    while True:
        network, budget, model = instances.ShortestPaths(nodes, rng), cp.Parameter(5), bo.Model()
        model.couple(model.oracle(network, 5) <= budget)
        budgets = shares * network(np.zeros(5)).point
        budget.value = budgets[0]
        if model.solve(relax=True).status == "optimal":
            return model, budget, budgets


def fleet_family(units, blocks, rng):
    """The fleet, and its demand as it is and with each hour in turn 10 % higher."""
    (fleet, base), demand, model = instances.mimicked_fleet(units, rng), cp.Parameter(24), bo.Model()
    model.couple(sum(model.oracle(oracle, 24) for oracle in instances.fleet_oracles(fleet, blocks)) >= demand)
    return model, demand, base * np.vstack([np.ones(24), 1 + 0.1 * np.eye(24)])


def paths():
    """Harada (2023), table 1: evaluations for seven resource-constrained shortest paths, without and with reuse."""
    show("Nodes", "Kelley", "Analytic center", "Default")
    for nodes in (1000, 2000, 4000, 8000, 16000):
        family = paths_family(nodes, np.random.default_rng(nodes))
        show(nodes, *(compare_reuse(*family, method) for method in ("kelley", "analytic_center", None)))


def commitment():
    """Harada (2023), table 3: evaluations for 25 unit commitments, without and with reuse."""
    show("Units", "Kelley, the fleet as one block")
    for units in (50, 500, 5000):
        show(units, compare_reuse(*fleet_family(units, 1, np.random.default_rng(units)), "kelley", SAMPLE))


def pool():
    """The same 25 unit commitments by the default method, without and with one pool of columns."""
    show("Units", "Default, the fleet as 50 blocks")
    for units in (50, 500, 5000):
        show(units, compare_reuse(*fleet_family(units, 50, np.random.default_rng(units)), None, SAMPLE))


def duplicated_dual(units, periods):
    """The negated dual of output == copy: the copies meet the demand, and the units obey their own rules."""
    fleet, day = instances.mimicked_fleet(max(units, 5), np.random.default_rng(units))
    demand = np.resize(day, periods)[:, None] * fleet[:units].high.sum() / fleet.high.sum()
    fleet = fleet[:units]

    def function(prices):
        prices = prices.reshape(periods, units)
        _, output, costs = fleet.schedule(-prices)
        order, copy = np.argsort(prices, axis=1), np.empty_like(output)
        room = fleet.high[order]
        np.put_along_axis(copy, order, np.clip(demand - (room.cumsum(axis=1) - room), 0, room), axis=1)
        return -costs.sum() - np.sum(prices * (copy - output)), (output - copy).ravel()

    return function


def radar():
    """Beltran and Heredia (2004), table 2: iterations and bounds with duplicated variables."""
    show("Hours x units", "Iterations: Polyak / radar", "Radar's bound", "With restarts: iterations", "bound")
    for periods, units in ((6, 4), (48, 4), (48, 7), (168, 2), (168, 11)):
        function, cold = duplicated_dual(units, periods), np.zeros(units * periods)
        contenders = methods.Subgradient(), methods.Radar(restart=False), methods.Radar()
        polyak, *radars = (methods.minimize(function, cold, method) for method in contenders)
        plain, restarted = (f"{100 * (found.value / polyak.value - 1):+.1f} %" for found in radars)
        show(f"{periods} x {units}", ratio(polyak.calls, radars[0].calls), plain, radars[1].calls, restarted)


def regularized():
    """Van Ackooij, Lebbe and Malick (2016), tables 2 and 3: the convexified hydrothermal fleet, to 5 % and 1 %."""
    show("Cuts", "Gap", "Warm start", "Worst cases: plain / regularized", "Sweeps: plain / regularized")
    cases = [("linear", 0.05, True), ("linear", 0.01, True), ("linear", 0.05, False), ("paths", 0.01, True)]
    for cuts, gap, warm_start in cases:
        counts, term = [], LinearCutTerm if cuts == "linear" else counterpart_builder.PathTerm
        options = {"relax": True, "workers": 1, "warm_start": warm_start, "route": "lagrangian"}
        for regularize in (False, True):
            with mock.patch.object(counterpart_builder, "PathTerm", term):
                hydrothermal(model := bo.Model(), scale=0.2)
                result = model.solve(gap, regularize=regularize, **options)
            assert result.status == "optimal"
            counts.append((result.stats.counts["term_calls"], result.stats.sweeps))
        show(cuts, f"{gap:.0%}", "yes" if warm_start else "no", *(ratio(*pair) for pair in zip(*counts)))


def benders():
    """Linderoth and Wright (2003): Benders decomposition of a stochastic network, with and without a trust region."""
    show("regularize", "Rounds", "Scenario solves", "Gap")
    for regularize in (False, True):
        stochastic_network(model := bo.Model())
        result = model.solve(1e-4, time_limit=60, workers=1, regularize=regularize)
        counts = result.stats.counts
        show(regularize, counts["recourse_rounds"], counts["scenario_solves"], f"{result.gap:.3%}")


EXPERIMENTS = {
    run.__name__: run for run in (incremental, paths, commitment, pool, radar, regularized, benders)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiments", nargs="*", help=f"any of {', '.join(EXPERIMENTS)}; by default all")
    names = parser.parse_args().experiments or EXPERIMENTS
    if unknown := set(names) - set(EXPERIMENTS):
        parser.error(f"unknown experiments: {', '.join(unknown)}")
    for name in names:
        begun = time.process_time()
        print(f"\n{name}: {EXPERIMENTS[name].__doc__}")
        EXPERIMENTS[name]()
        print(f"({time.process_time() - begun:.0f} s of CPU)")
