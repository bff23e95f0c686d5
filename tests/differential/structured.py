"""Random blocks with the structures that the pricing kernels recognise, and small departures from them.

Each is a function `(writer, rng, periods) -> Usage`, as the blocks of parts.py are.
"""

import cvxpy as cp
import numpy as np

from tests.differential.parts import Usage, numbers, pick


def _level(m, rng, start, flow, keep=1.0):
    """A stock that gains `flow`, as a running sum or as a variable, and the constraints that define it."""
    age = np.arange(flow.size)
    if rng.random() < 0.5:
        return np.tril(keep ** (age[:, None] - age)) @ flow + start * keep ** (age + 1), []
    level = m.variable(flow.size)
    return level, [level == keep * cp.hstack([start, level[:-1]]) + flow]


def item(m, rng, periods):
    """Lot sizing, perhaps with a capacity, a smallest lot, a warehouse or a backlog."""
    demand, most = numbers(rng, 0, 6, periods), pick(rng, [6, 9, 50])
    setup, made = m.variable(periods, 0, 1, integer=True), m.variable(periods, 0)
    stock, rules = _level(m, rng, numbers(rng, 0, 3), made - demand)
    rules += [made <= most * setup, *pick(rng, [[], [], [made >= 2 * setup], [stock <= 7]])]
    backlog = rng.random() < 0.4
    holding = cp.sum(cp.pos(stock) + 3 * cp.neg(stock) if backlog else stock)
    m.block(
        numbers(rng, 3, 15, periods) @ setup + holding, [*rules, stock[-1] >= 0 if backlog else stock >= 0]
    )
    return Usage(made + 2 * setup, demand + 2)


def store(m, rng, periods):
    """It never charges and discharges at once."""
    taking, giving = (m.variable(periods, 0, 1, integer=True) for _ in range(2))
    take, give = m.variable(periods, 0), m.variable(periods, 0)
    level, rules = _level(m, rng, 2.0, 0.9 * take - give, pick(rng, [1.0, 0.95]))
    rules += [take >= 0.5 * taking, take <= 2 * taking, give <= 2 * giving, taking + giving <= 1]
    cost = cp.sum(taking + giving) + numbers(rng, -2, 6, periods) @ (take - give)
    m.block(cost, [*rules, level >= 0, level <= numbers(rng, 2, 5), level[-1] >= 1])
    return Usage(take - give, np.zeros(periods))


def vehicle(m, rng, periods):
    take, give = (m.variable(periods, 0, 1, integer=True) for _ in range(2))
    level, rules = _level(m, rng, 2.0, pick(rng, [1, 0.9]) * take - pick(rng, [1, 1.1]) * give)
    rules += [take + give <= 1, level >= 1, level <= numbers(rng, 3, 5), level[-1] >= pick(rng, [1, 2, 2.5])]
    m.block(numbers(rng, -1, 5, periods) @ (take - 0.9 * give) + cp.sum(cp.pos(level - 3)), rules)
    return Usage(take - give, np.full(periods, 0.4))


def unit(m, rng, periods):
    """A generator with start-up costs, a least time up, and perhaps ramps."""
    least, most, up = numbers(rng, 1, 3), numbers(rng, 5, 9), rng.integers(1, 4)
    on, start = m.variable(periods, 0, 1, integer=True), m.variable(periods, 0, 1, integer=rng.random() < 0.5)
    output = m.variable(periods)
    rules = [
        output >= least * on,
        output <= most * on,
        start >= on - cp.hstack([numbers(rng, 0, 1), on[:-1]]),
    ]
    rules.append((np.tri(periods) - np.tri(periods, k=-up)) @ start <= on)
    if rng.random() < 0.5:
        rules += [cp.diff(output) <= least + 1, cp.diff(output) >= -least - 2]
    fuel = numbers(rng, -4, 4, periods) @ output + cp.sum(cp.pos(output - 0.7 * most))
    m.block(fuel + numbers(rng, 0, 6) * cp.sum(on) + numbers(rng, 0, 9) * cp.sum(start), rules)
    return Usage(output, np.full(periods, least))


def site(m, rng, customers):
    """A continuous knapsack behind a switch."""
    opened, share = m.variable(1, 0, 1, integer=True), m.variable(customers, 0, 1)
    demand = numbers(rng, 1, 9, customers)
    rules = [
        demand @ share <= numbers(rng, 0.6 * demand.sum(), 40) * opened,
        *[share <= opened] * rng.integers(2),
    ]
    m.block(numbers(rng, 5, 30) * cp.sum(opened) + numbers(rng, -9, 9, customers) @ share, rules)
    return Usage(share, np.full(customers, 0.5))


def commodity(m, rng, arcs):
    """A flow or a path from the first node to the last, which the first three arcs join."""
    tails, heads = np.array([0, 1, 2, 0, 1, 0, 2][:arcs]), np.array([1, 2, 3, 2, 3, 3, 1][:arcs])
    is_path = rng.random() < 0.4
    amount = 1.0 if is_path else numbers(rng, 1, 5)
    flow = m.variable(arcs, 0, 1 if is_path else pick(rng, [np.inf, 5, 99]), integer=is_path)
    net = (np.eye(4)[:, tails] - np.eye(4)[:, heads]) @ flow
    m.block(numbers(rng, -1, 9, arcs) @ flow, [net == amount * np.array([1, 0, 0, -1])])
    return Usage(flow, amount * (np.arange(arcs) < 3))


def battery(m, rng, periods):
    rate = m.variable(periods)
    level, rules = _level(m, rng, 2.0, rate, pick(rng, [1.0, 0.99]))
    rules += [level >= 0, level <= numbers(rng, 3, 6), cp.abs(rate) <= numbers(rng, 1, 2)]
    m.block(pick(rng, [cp.sum_squares, cp.norm1])(rate) + numbers(rng, -5, 5, periods) @ rate, rules)
    return Usage(rate, np.zeros(periods))


def separable(m, rng, size):
    x = m.variable(size, 0, int(rng.integers(2, 9)))
    atoms = [
        cp.square,
        cp.abs,
        lambda z: -cp.log(z + 2),
        lambda z: cp.exp(0.5 * z),
        lambda z: -cp.sqrt(z + 2),
    ]
    m.block(numbers(rng, 1, 4, size) @ pick(rng, atoms)(x - 1) + numbers(rng, -4, 4, size) @ x)
    return Usage(x, np.ones(size))


ALL = [item, store, vehicle, unit, site, commodity, battery, separable]
