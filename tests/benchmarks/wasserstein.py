"""Time two models under a Wasserstein ball, beside RSOME.

    python -m tests.benchmarks.wasserstein [--only blockopt] [--samples 50 500] [--limit SECONDS] [MODEL ...]

Times are CPU seconds from the first line of the model to its solution. RSOME's later decisions are affine in the
demand and its distance from each sample. That is exact for the newsvendor, and an upper bound for lot-sizing.
"""

import argparse
import multiprocessing
import time

import cvxpy as cp
import numpy as np

import blockopt as bo

SIZE, MOST, RADIUS = 10, 100.0, 10.0
RNG = np.random.default_rng(0)
BUY, LATE = RNG.uniform(1, 3, SIZE), RNG.uniform(4, 8, SIZE)
PLACES = RNG.uniform(0, 2, (SIZE, 2))
SHIP = np.linalg.norm(PLACES[:, None] - PLACES, axis=2)
BUDGET = 45.0 * SIZE


def demands(count):
    return MOST * np.random.default_rng(1).beta(2, 3, (count, SIZE))


def ours(samples, ships):
    model, stock = bo.Model(), cp.Variable(SIZE, nonneg=True)
    model.block(BUY @ stock, [stock <= MOST, cp.sum(stock) <= BUDGET])
    demand = bo.Uncertain(bo.Scenarios(samples))
    later = model.recourse(observes=demand, risk=bo.Wasserstein(RADIUS, bo.Box(np.zeros(SIZE), MOST)))
    if ships:
        moved, late = cp.Variable((SIZE, SIZE), nonneg=True), cp.Variable(SIZE, nonneg=True)
        supply = stock + cp.sum(moved, axis=0) - cp.sum(moved, axis=1) + late
        later.block(cp.sum(cp.multiply(SHIP, moved)) + LATE @ late, [supply >= demand])
    else:
        later.penalize(LATE @ cp.pos(demand - stock))
    result = model.solve()
    assert result.status == "optimal"
    return result.value


def theirs(samples, ships):
    from rsome import E, dro, norm

    model = dro.Model(len(samples))
    demand, length = model.rvar(SIZE), model.rvar() if ships else model.rvar(SIZE)
    ball = model.ambiguity()
    for s, sample in enumerate(samples):
        near = norm(demand - sample, 1) <= length if ships else abs(demand - sample) <= length
        ball[s].suppset(demand >= 0, demand <= MOST, near)
    ball.exptset((E(length) if ships else E(length).sum()) <= RADIUS)
    ball.probset(model.p == 1 / len(samples))
    stock, late = model.dvar(SIZE), model.dvar(SIZE)
    later = [late, moved := model.dvar((SIZE, SIZE))] if ships else [late]
    for decision in later:
        for s in range(len(samples)):
            decision.adapt(s)
        for rule, data in [(decision, demand), (decision, length)] if ships else ():
            rule.adapt(data)
    for item in () if ships else range(SIZE):
        late[item].adapt(demand[item])
        late[item].adapt(length[item])
    cost, supply = LATE @ late, stock + late
    if ships:
        cost, supply = cost + (SHIP * moved).sum(), supply + moved.sum(axis=0) - moved.sum(axis=1)
    model.minsup(BUY @ stock + E(cost), ball)
    model.st(
        stock >= 0, stock <= MOST, stock.sum() <= BUDGET, supply >= demand, *(each >= 0 for each in later)
    )
    model.solve(display=False)
    return model.get()


def timed(title, solve, count, ships):
    samples, begun = demands(count), time.process_time()
    value = solve(samples, ships)
    print(f"{title}: {time.process_time() - begun:.2f} s, value {value:.8g}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=["newsvendor", "lot-sizing"])
    parser.add_argument("--only", choices=["blockopt", "RSOME"])
    parser.add_argument("--samples", type=int, nargs="+", default=[50, 500])
    parser.add_argument("--limit", type=float, default=60.0, help="seconds after which a run is stopped")
    options = parser.parse_args()
    if options.only != "blockopt":
        import rsome.dro  # noqa: F401
    for name in options.models:
        for count in options.samples:
            for library, solve in (("blockopt", ours), ("RSOME", theirs)):
                if options.only in (None, library):
                    title = f"{name}, {count} samples, {library}"
                    arguments = title, solve, count, {"newsvendor": False, "lot-sizing": True}[name]
                    process = multiprocessing.get_context("fork").Process(target=timed, args=arguments)
                    process.start()
                    process.join(options.limit)
                    if process.is_alive():
                        process.kill()
                        print(f"{title}: stopped after {options.limit:g} s", flush=True)


if __name__ == "__main__":
    main()
