"""Small sets and losses, each with a description that owes nothing to the library."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

import blockopt as bo

SIZE = 3


class Case(NamedTuple):
    """A set, with `points` that include its extreme ones or else its `support` function in CVXPY."""

    set: Any
    points: Any = None
    support: Callable | None = None


class Hull:
    """A user's own set: the convex hull of some points."""

    def __init__(self, points):
        self.points, self.shape = points, points.shape[1:]

    def support(self, direction):
        best = self.points[(self.points @ direction).argmax()]
        return best @ direction, best

    def contains(self, point):
        return (self.points == point).all(axis=1).any()


class HullWithOracle(Hull):
    def worst_case(self, loss):
        return max(self.points, key=loss)


def corners(rows, sides):
    found = []
    for active in map(list, itertools.combinations(range(len(rows)), rows.shape[1])):
        if abs(np.linalg.det(rows[active])) > 1e-9:
            point = np.linalg.solve(rows[active], sides[active])
            found += [point] if (rows @ point <= sides + 1e-9).all() else []
    return np.unique(np.round(found, 12), axis=0)


def budget_points(budget):
    levels = {0.0, 1.0, -1.0, budget % 1, -(budget % 1)}
    z = np.array(list(itertools.product(levels, repeat=SIZE)))
    return z[abs(abs(z).sum(axis=1) - budget) < 1e-9]


def make_set(name, rng):
    center, spread = rng.uniform(2, 4, SIZE), rng.uniform(0.3, 1, SIZE)
    matrix = np.eye(SIZE) + 0.3 * rng.normal(size=(SIZE, SIZE))
    inverse, listed = np.linalg.inv(matrix), center + rng.uniform(-1, 1, (5, SIZE))
    if name == "polyhedron":
        rows = np.vstack([-np.eye(SIZE), rng.uniform(0.5, 1, (2, SIZE)), rng.normal(size=(1, SIZE))])
        sides = rows @ center + 0.4
        return Case(bo.Polyhedron(rows, sides), corners(rows, sides))
    if name == "graph":
        table, weights = center[:, None] + np.outer(spread, [-1, 0, 1]), np.array([0.7, 0, 1.1])
        paths = np.array(list(itertools.product(range(3), repeat=SIZE)))
        paths = paths[(abs(np.diff(paths)).max(axis=1) <= 1) & (weights[paths].sum(axis=1) <= 2)]
        return Case(bo.StateSpace.levels(table, weights, 1, 2), table[range(SIZE), paths])

    def ball(declared, axes, q):
        return Case(declared, support=lambda g: center @ g + cp.norm(axes.T @ g, q))

    return {
        "box": lambda: Case(bo.Box(center - spread, center + spread), center + spread * budget_points(SIZE)),
        "budget": lambda: Case(bo.Budget(center, spread, 2), center + spread * budget_points(2)),
        "fractional": lambda: Case(bo.Budget(center, spread, 1.5), center + spread * budget_points(1.5)),
        "diamond": lambda: Case(bo.NormBall(center, 1, 1, matrix), center + budget_points(1) @ inverse.T),
        "zonotope": lambda: Case(
            bo.NormBall(center, 0.5, np.inf, matrix), center + budget_points(SIZE) @ inverse.T / 2
        ),
        "scenarios": lambda: Case(bo.Scenarios(listed), listed),
        "own": lambda: Case(Hull(listed), listed),
        "own oracle": lambda: Case(HullWithOracle(listed), listed),
        "diagonal": lambda: ball(bo.Ellipsoid(center, spread, 1.5), np.diag(1.5 * spread), 2),
        "ellipsoid": lambda: ball(bo.Ellipsoid(center, matrix[:, :2]), matrix[:, :2], 2),
        "3-norm": lambda: ball(bo.NormBall(center, 1, 3, 1 / spread), np.diag(spread), 1.5),
    }[name]()


POLYTOPES = [
    "box",
    "budget",
    "fractional",
    "diamond",
    "zonotope",
    "polyhedron",
    "graph",
    "scenarios",
    "own",
    "own oracle",
]
BALLS = ["diagonal", "ellipsoid", "3-norm"]
RUNNING = np.tril(np.ones((SIZE, SIZE)))
MIX = np.array([[1.0, -0.5, 0.2], [0, 1, -0.7], [-1, 0.3, 0.5]])

# Each is a sum of maxima, as lists of pieces, beside the way a user would write it.
PIECEWISE = {
    "affine": (lambda d, x: (5 - 2 * d) @ x + cp.sum(d), None),
    "maximum": (lambda d, x: 4 * cp.max(MIX @ (d - x)), lambda d, x: [[4 * row @ (d - x) for row in MIX]]),
    "separable": (
        lambda d, x: cp.sum(cp.maximum(5 * (d - x), x - d)),
        lambda d, x: [[5 * (d[t] - x[t]), x[t] - d[t]] for t in range(SIZE)],
    ),
    "bilinear": (
        lambda d, x: cp.norm1(cp.multiply(d, x) - 7),
        lambda d, x: [[d[t] * x[t] - 7, 7 - d[t] * x[t]] for t in range(SIZE)],
    ),
    "cumulative": (
        lambda d, x: cp.sum(3 * cp.pos(cp.cumsum(d - x)) + cp.neg(cp.cumsum(d - x))),
        lambda d, x: [[3 * row @ (d - x), row @ (x - d)] for row in RUNNING],
    ),
    "nested": (
        lambda d, x: 4 * cp.maximum(cp.norm1((d - x)[:2]), 2 * cp.abs(d[2] - x[0])),
        lambda d, x: [
            [4 * (a * (d[0] - x[0]) + b * (d[1] - x[1])) for a in (1, -1) for b in (1, -1)]
            + [8 * a * (d[2] - x[0]) for a in (1, -1)]
        ],
    ),
    "largest": (
        lambda d, x: 3 * cp.sum_largest(d - x, 2),
        lambda d, x: [[3 * (d[i] - x[i] + d[j] - x[j]) for i, j in itertools.combinations(range(SIZE), 2)]],
    ),
}
CURVED = {
    "squares": lambda d, x: cp.sum_squares(d - x) + d @ x / 4,
    "mixed squares": lambda d, x: cp.sum_squares(MIX @ (d - x)),
    "norm": lambda d, x: 4 * cp.norm(d - x),
    "huber": lambda d, x: cp.sum(cp.huber(d - x)),
    "exponential": lambda d, x: cp.sum(cp.exp(d - x)),
    "of the data alone": lambda d, x: cp.sum(cp.pos(d - 3)) + 3 * cp.norm1(d - x),
    "weighted": lambda d, x: d @ cp.square(x - 3) + cp.norm(x),
}


def worst(case, loss, x):
    """The worst case of a named loss as a CVXPY expression in x: by listing members, or else pieces."""
    written, pieces = PIECEWISE.get(loss) or (CURVED[loss], None)
    if case.points is not None:
        return cp.max(cp.hstack([written(point, x) for point in case.points]))
    groups = pieces or (lambda d, x: [[written(d, x)]])
    tables = [groups(d, x) for d in np.vstack([np.zeros(SIZE), np.eye(SIZE)])]
    values = []
    for picks in itertools.product(*(range(len(group)) for group in tables[0])):
        base, *moved = (sum(group[k] for group, k in zip(table, picks)) for table in tables)
        values.append(base + case.support(cp.hstack(moved) - base))
    return cp.max(cp.hstack(values))


def without_shortcuts(thresholds):
    """Make small sets take the searches and the cuts that large ones need."""
    thresholds.listed_vertices = thresholds.few_vertices = thresholds.listed_choices = 1
    thresholds.expanded_pieces = thresholds.small_model_arcs = thresholds.counterpart_arcs = 1
