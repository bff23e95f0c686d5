"""Two-stage robust models beside those of the race: python -m tests.benchmarks.two_stage [CASE ...]"""

import argparse
import time
from functools import partial

import cvxpy as cp
import numpy as np

import blockopt as bo
from tests.benchmarks.families import committed_fleet, distances


def stores(model, rng, n):
    """Network lot sizing over a polyhedron (Bertsimas and de Ruiter 2016), with exact recourse."""
    places = 10 * rng.random((n, 2))
    stock, moved = cp.Variable(n, bounds=[0, 20]), cp.Variable((n, n), nonneg=True)
    rows, sides = np.r_[np.eye(n), -np.eye(n), np.ones((1, n))], np.r_[[20] * n, [0] * n, 20 * np.sqrt(n)]
    demand, way = bo.Uncertain(bo.Polyhedron(rows, sides)), np.linalg.norm(places[:, None] - places, axis=2)
    model.block(20 * cp.sum(stock))
    rules = [demand <= stock + cp.sum(moved, axis=0) - cp.sum(moved, axis=1)]
    model.recourse(observes=demand).block(cp.sum(cp.multiply(way, moved)), rules)


def sites(model, rng, n):
    """Location in the plane, with equations for the demand and a price on what is missed."""
    usual, opened, size = rng.uniform(10, 500, n), cp.Variable(n, boolean=True), cp.Variable(n, nonneg=True)
    model.block(rng.uniform(5e3, 2e4, n) @ opened + rng.uniform(10, 100, n) @ size, [size <= 1500 * opened])
    demand, sent = bo.Uncertain(bo.Budget(usual, 0.3 * usual, n / 4)), cp.Variable((n, n), nonneg=True)
    missed = cp.Variable(n, nonneg=True)
    cost = cp.sum(cp.multiply(500 * distances(rng, n, n), sent)) + 1000 * cp.sum(missed)
    rules = [cp.sum(sent, axis=1) <= size, cp.sum(sent, axis=0) + missed == demand]
    model.recourse(observes=demand).block(cost, rules)


def commitment(model, rng, loads):
    forecast, dispatch = committed_fleet(model, rng, 50, 24)
    load = bo.Uncertain(loads(forecast))
    dispatch(model.recourse(observes=load), load)


def graph(forecast):
    return bo.StateSpace.levels(np.outer(forecast, [0.9, 1, 1.1]), [1, 0, 1], max_jump=1, budget=6)


def polyhedron(forecast):
    return bo.Polyhedron(
        np.r_[np.eye(24), -np.eye(24), [1 / forecast]], np.r_[1.1 * forecast, -forecast, 24.6]
    )


CASES = {
    "stores-15": partial(stores, n=15),
    "stores-20": partial(stores, n=20),
    "sites": partial(sites, n=25),
    "commitment-graph": partial(commitment, loads=graph),
    "commitment-polyhedron": partial(commitment, loads=polyhedron),
    "commitment-box": partial(commitment, loads=lambda forecast: bo.Box(0.95 * forecast, 1.05 * forecast)),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; by default all")
    for name in parser.parse_args().cases or CASES:
        begun, model = time.perf_counter(), bo.Model()
        CASES[name](model, np.random.default_rng(0))
        result = model.solve(gap=5e-3, time_limit=60)
        print(
            f"{name:22} {result.status:10} gap {result.gap:.2%} in {time.perf_counter() - begun:.1f} s",
            flush=True,
        )
