"""Time robust models: a fleet over each kind of set, and two classics beside RSOME.

    python -m tests.benchmarks.uncertainty [CASE ...]

Times run from the first line of the model to its solution.
"""

import sys
import time
from functools import partial

import cvxpy as cp
import numpy as np

import blockopt as bo
from tests.benchmarks import fleet, pglib


def load_histories(forecast, days=365):
    """A year of loads whose errors, of 1.5 % of the forecast, carry over from hour to hour."""
    errors = np.random.default_rng(0).normal(size=(days, len(forecast)))
    for hour in range(1, len(forecast)):
        errors[:, hour] = 0.9 * errors[:, hour - 1] + (1 - 0.9**2) ** 0.5 * errors[:, hour]
    return forecast * (1 + 0.015 * errors)


def fleet_over(kind):
    """The imbalance penalty with the load up to 5 % off its forecast, to a certified 0.2 %."""
    case, begun, spent = pglib.read("ca/2014-09-01_reserves_3"), time.perf_counter(), time.process_time()
    demand = np.array(case["demand"])
    budget = bo.Budget(demand, 0.05 * demand, 12)
    loads = {
        "paths": lambda: bo.StateSpace.levels(fleet.load_levels(case), abs(fleet.LEVELS), 1, fleet.BUDGET),
        "fitted-paths": lambda: bo.StateSpace.fit(load_histories(demand), coverage=0.95),
        "box": lambda: bo.Box(0.95 * demand, 1.05 * demand),
        "budget": lambda: budget,
        "ellipsoid": lambda: bo.Ellipsoid(demand, 0.05 * demand),
        "ellipsoid-3": lambda: bo.Ellipsoid(demand, 0.05 * demand, radius=3),
        "intersection": lambda: budget & bo.Ellipsoid(demand, 0.05 * demand, radius=3),
    }
    model = bo.Model()
    _, output = fleet.add_fleet(model, case)
    model.penalize(fleet.imbalance_cost(case, bo.Uncertain(loads[kind]()) - output))
    result = model.solve(gap=2e-3, time_limit=300)
    print(
        f"fleet over {kind}: {time.perf_counter() - begun:.1f} s ({time.process_time() - spent:.1f} s of CPU), "
        f"{result.status}, value {result.value:.1f}, gap {100 * result.gap:.3f} %, {result.stats.sweeps:.1f} sweeps"
    )


def returns(assets):
    index = np.arange(1, assets + 1)
    return 1.15 + 0.05 * index / assets, 0.05 / (3 * assets) * np.sqrt(2 * index * assets * (assets + 1.0))


def portfolio(assets):
    """Bertsimas and Sim's portfolio, with a budget of 5."""
    mean, spread = returns(assets)
    x = cp.Variable(assets, nonneg=True)
    model = bo.Model(maximize=True)
    model.blocks(0, [x <= 1])
    model.couple(cp.sum(x) == 1)
    model.penalize(-bo.Uncertain(bo.Budget(mean, spread, 5)) @ x)
    return model.solve().value


def portfolio_rsome(assets):
    import rsome.ro

    mean, spread = returns(assets)
    model = rsome.ro.Model()
    x, z = model.dvar(assets), model.rvar(assets)
    model.maxmin((mean + spread * z) @ x, rsome.norm(z, np.inf) <= 1, rsome.norm(z, 1) <= 5)
    model.st(x.sum() == 1, x >= 0, x <= 1)
    model.solve(display=False)
    return model.get()


SEASON = 1 + 0.5 * np.sin(np.pi * np.arange(24) / 12)


def inventory():
    """The inventory of Ben-Tal, Goryashko, Guslitzer and Nemirovski, with affine rules."""
    demand = bo.Uncertain(bo.Box(800 * SEASON, 1200 * SEASON))
    model = bo.Model()
    stage, stock, made = model, 500, 0
    for t in range(24):
        batch = cp.Variable(3, nonneg=True)
        stage.block(SEASON[t] * np.array([1, 1.5, 2]) @ batch, [batch <= 567])
        stock, made = stock + cp.sum(batch) - demand[t], made + batch
        stage = stage.recourse(observes=demand[t], policy="affine")
        stage.couple(stock >= 500)
        stage.couple(stock <= 2000)
    stage.couple(made <= 13600)
    return model.solve().value


def inventory_rsome():
    import rsome.ro

    model = rsome.ro.Model()
    demand, batch = model.rvar(24), model.ldr((3, 24))
    for t in range(1, 24):
        batch[:, t].adapt(demand[:t])
    model.minmax(
        (np.outer([1, 1.5, 2], SEASON) * batch).sum(), demand >= 800 * SEASON, demand <= 1200 * SEASON
    )
    model.st(batch >= 0, batch <= 567, batch.sum(axis=1) <= 13600)
    stock = 500 + np.tril(np.ones((24, 24))) @ (batch.sum(axis=0) - demand)
    model.st(stock >= 500, stock <= 2000)
    model.solve(display=False)
    return model.get()


def timed(title, solve, repeats=1):
    times = []
    for _ in range(repeats):
        begun, value = time.process_time(), solve()
        times.append(time.process_time() - begun)
    print(f"{title}: {np.median(times):.3f} s of CPU, value {value:.8g}")


def beside_rsome(title, ours, theirs, repeats=3):
    """The median CPU time of each, after the imports."""
    import rsome.ro  # noqa: F401

    timed(f"{title}, blockopt", ours, repeats)
    timed(f"{title}, RSOME", theirs, repeats)


def portfolios(assets, repeats):
    beside_rsome(
        f"portfolio of {assets}", partial(portfolio, assets), partial(portfolio_rsome, assets), repeats
    )


FLEET_SETS = "paths", "fitted-paths", "box", "budget", "ellipsoid", "ellipsoid-3", "intersection"
CASES = {
    **{kind: partial(fleet_over, kind) for kind in FLEET_SETS},
    "portfolio-150": partial(portfolios, 150, 9),
    "portfolio-3000": partial(portfolios, 3000, 1),
    # Alone, since RSOME needs over 24 GB for it.
    "portfolio-15000": partial(timed, "portfolio of 15000, blockopt", partial(portfolio, 15_000)),
    "inventory": partial(beside_rsome, "inventory", inventory, inventory_rsome),
}

if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        CASES[name]()
