"""Seeded random block models, each with the same problem for a monolithic solver."""

import itertools
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import blockopt as bo


class Instance(NamedTuple):
    model: bo.Model
    status: str
    optimum: float  # in the model's own units and sense
    unit: float
    constraints: list
    objective: cp.Expression


def monolithic(objective, constraints):
    """HiGHS cannot always tell infeasible from unbounded, so ask each question alone."""
    options = {"solver": cp.HIGHS, "mip_rel_gap": 0, "presolve": "off"}
    if cp.Problem(cp.Minimize(0), constraints).solve(**options) == np.inf:
        return "infeasible", np.inf
    boxed = [
        cp.Problem(
            cp.Minimize(objective), constraints + [cp.abs(v) <= reach for v in objective.variables()]
        ).solve(**options)
        for reach in (1e3, 1e4)
    ]
    return ("optimal", boxed[0]) if boxed[0] - boxed[1] < 1 else ("unbounded", -np.inf)


def random_block(rng, endless):
    whole, real = cp.Variable(int(rng.integers(1, 4)), integer=True), cp.Variable(2)
    x, top = cp.hstack([whole, real]), rng.integers(1, 5, whole.size + 2)
    inside = np.concatenate([rng.integers(0, top[:-2] + 1), rng.integers(0, 2 * top[-2:] + 1) / 2])
    rows = rng.integers(-3, 6, (int(rng.integers(1, 3)), x.size))
    rows[:, -1] = -abs(rows[:, -1]) if endless else rows[:, -1]
    sides, cost = rows @ inside + rng.integers(0, 4, len(rows)), rng.integers(-9, 10, x.size)

    def build():
        y = cp.hstack([cp.Variable(whole.size, integer=True), cp.Variable(2)])
        caps = y[:-1] <= top[:-1] if endless else y <= top
        return y, cost @ y, [y >= 0, caps, rows @ y <= sides]

    return build, inside


def mixed_integer(seed):
    """General integers, equalities, twins, maximisation, and some that are infeasible or unbounded."""
    rng = np.random.default_rng(seed)
    unit, maximize, count = (1.0, 1e6, 1e-6)[seed % 3], rng.random() < 0.3, int(rng.integers(1, 4))
    row_units = 10.0 ** rng.choice([0, 0, 0, 6, -6], count)
    model, objective, constraints, activity, level = bo.Model(maximize=maximize), 0, [], 0, 0
    factor = -unit if maximize else unit
    for _ in range(rng.integers(2, 5)):
        build, inside = random_block(rng, endless=rng.random() < 0.2)
        link = rng.integers(-2, 5, (count, len(inside)))
        for _ in range(rng.choice([1, 1, 1, 3])):
            x, cost, rules = build()
            model.block(factor * cost, rules)
            objective, constraints = objective + cost, constraints + rules
            activity, level = activity + link @ x, level + link @ inside
    level = level + (rng.integers(-40, 40, count) if rng.random() < 0.25 else 0)
    for row, (sense, scale) in enumerate(zip(rng.choice(["__le__", "__ge__", "__eq__"], count), row_units)):
        model.couple(getattr(scale * activity[row], sense)(scale * level[row]))
        constraints.append(getattr(activity[row], sense)(level[row]))
    if rng.random() < 0.3:
        penalty = cp.abs(activity[0] - level[0] - 3) * 2
        model.penalize(unit * penalty)
        objective = objective + penalty
    status, optimum = monolithic(objective, constraints)
    return Instance(model, status, factor * optimum, unit, constraints, factor * objective)


def menus(seed, branching):
    """Blocks known only by their oracles, and the optimum by brute force."""
    rng = np.random.default_rng(seed)
    points, costs = rng.integers(0, 5, (4, 5, 2)).astype(float), rng.integers(1, 20, (4, 5)).astype(float)
    need, model, total = rng.integers(5, 13, 2), bo.Model(), 0
    for own_points, own_costs in zip(points, costs):

        def cheapest(price, lower=-np.inf, upper=np.inf, points=own_points, costs=own_costs):
            values = np.where(
                ((lower <= points) & (points <= upper)).all(axis=1), costs + points @ price, np.inf
            )
            best = values.argmin()
            return bo.Answer(points[best], costs[best]) if values[best] < np.inf else None

        total = total + model.oracle(cheapest, 2, branching=branching)
    model.couple(total[0] >= need[0])
    model.couple(total[1] == need[1])
    optimum = np.inf
    for choice in itertools.product(range(5), repeat=4):
        made = points[range(4), choice].sum(axis=0)
        if made[0] >= need[0] and made[1] == need[1]:
            optimum = min(optimum, costs[range(4), choice].sum())
    return model, optimum
