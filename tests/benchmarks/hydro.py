"""Monthly hydro-thermal planning of Brazil's four regions (Shapiro, Tekaya, da Costa and Soares 2013).

    python -m tests.benchmarks.hydro 12 --gap 0.05 --seconds 60
    python -m tests.benchmarks.hydro 120 --gap 0.03 --seconds 600
    python -m tests.benchmarks.hydro 12 --stage-time

The data are read from the folder that BLOCKOPT_DATA names.
"""

import argparse
import resource
import time
from functools import cache

import cvxpy as cp
import numpy as np

import blockopt as bo
from blockopt._multistage.stage_problem import StageProblem
from blockopt._program import Run
from blockopt._solvers.backends import highs
from tests.benchmarks.data import public_file

DISCOUNT = 0.9906
SPILL_COST = 0.001
FIRST_INFLOW = np.array(
    [39717.564, 6632.5141, 15897.183, 2525.2938]
)  # that of the published run, not of hydro.csv


@cache
def table(name: str, delimiter: str = ",") -> np.ndarray:
    """A file's numbers, without its header and its labels."""
    return np.genfromtxt(
        public_file("hydro", f"{name}.csv"), delimiter=delimiter, skip_header=1, encoding="utf-8-sig"
    )[:, 1:]


def inflows() -> np.ndarray:
    """The 82 complete years on record: month x year x region."""
    record = np.stack([table(f"hist_{region}", ";") for region in range(4)], axis=-1)
    return record[~np.isnan(record).any(axis=(1, 2))].swapaxes(0, 1)


def month(t: int, water: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint], cp.Variable]:
    """The cost, the rules and the closing storage of month `t`, given the water in store plus its inflow."""
    limits, demand, tiers = table("hydro")[:, 0], table("demand")[t % 12], table("deficit")
    plants = [table(f"thermal_{region}") for region in range(4)]
    stored, turbined = (
        cp.Variable(4, bounds=[0, limits[:4]], name=f"stored{t}"),
        cp.Variable(4, bounds=[0, limits[8:]]),
    )
    spilled, unserved = (
        cp.Variable(4, nonneg=True),
        cp.Variable((4, 4), bounds=[0, np.outer(demand, tiers[:, 1])]),
    )
    burnt = [cp.Variable(len(rows), bounds=[rows[:, 0], rows[:, 1]]) for rows in plants]
    sent = cp.Variable((5, 5), bounds=[0, table("exchange")])
    imported = cp.sum(sent, axis=0) - cp.sum(sent, axis=1)
    supply = (
        turbined + cp.hstack([cp.sum(output) for output in burnt]) + cp.sum(unserved, axis=1) + imported[:4]
    )
    cost = sum(rows[:, 2] @ output for rows, output in zip(plants, burnt)) + cp.sum(unserved @ tiers[:, 0])
    cost += cp.sum(cp.multiply(table("exchange_cost"), sent)) + SPILL_COST * cp.sum(spilled)
    return (
        DISCOUNT**t * cost,
        [supply == demand, imported[4] == 0, stored + turbined + spilled == water],
        stored,
    )


def plan(months: int, risk: object = None) -> bo.Model:
    """Each month after the first draws its inflows from the record, independently of the others."""
    stored, inflow, record = table("hydro")[:4, 1], FIRST_INFLOW, inflows()
    stage = model = bo.Model()
    for t in range(months):
        if t:
            years = record[t % 12]
            inflow = bo.Uncertain(bo.Scenarios(years, np.full(len(years), 1 / len(years))), name=f"inflow{t}")
            stage = stage.recourse(observes=inflow, risk=risk)
        cost, rules, stored = month(t, stored + inflow)
        stage.block(cost, rules)
    return model


def stage_time(model: bo.Model, states: int = 8) -> None:
    """The time for one case of a middle stage with its cuts, beside a bare warm solve of the same program."""
    term = model._compile().program.terms[-1]
    t = len(term.outer) // 2
    period, data, cuts = term.horizon.periods[t], term.horizon.transitions[t].data, term.outer[t][0]
    trials, ours = term.outer[t - 1][0].trials[-states:], StageProblem(period, None)
    ours.solve(0, cuts, trials[:1], data[:1], "slopes", Run())
    begun = time.process_time()
    for state in trials:
        ours.solve(0, cuts, np.tile(state, (len(data), 1)), data, "slopes", Run())
    spent, count = time.process_time() - begun, len(trials) * len(data)

    problems = [period.template.at(row) for row in data]
    bare = highs.load(ours.attached(cuts, problems[0]), presolve="off")
    rows, incoming = np.arange(problems[0].matrix.shape[0]), period.own + np.arange(period.incoming)
    bare.run()
    begun = time.process_time()
    for state in trials:
        bare.changeColsBounds(len(state), incoming, state, state)
        for problem in problems:
            bare.changeRowsBounds(len(rows), rows, problem.row_lower, problem.row_upper)
            bare.run()
    times = 1e6 * spent / count, 1e6 * (time.process_time() - begun) / count
    print(
        "One stage problem with {} cuts: {:.0f} us, and {:.0f} us for bare HiGHS".format(
            len(cuts.rows), *times
        )
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("months", type=int)
    parser.add_argument("--gap", type=float, default=0.05)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--paths", type=int, default=2000, help="along which the policy is simulated")
    parser.add_argument("--stage-time", action="store_true", help="also time one stage's problem")
    options = parser.parse_args()
    model, begun = plan(options.months), time.process_time()
    result = model.solve(gap=options.gap, time_limit=options.seconds, verbose=True)
    print(
        f"{time.process_time() - begun:.0f} s of CPU for {result.stats.counts['stage_problems']:,} stage problems"
    )
    if options.stage_time:
        stage_time(model)
    costs = result.simulate(options.paths, seed=0).costs
    error = costs.std() / np.sqrt(len(costs))
    print(
        f"Mean cost {costs.mean():,.0f} +- {error:,.0f}; the bound is {1 - result.bound / costs.mean():.1%} below"
    )
    print(f"Peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")


if __name__ == "__main__":
    main()
