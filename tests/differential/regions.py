"""Random uncertainty sets, each with a description of its own from which the reference takes worst cases.

To add a set, write a function `(rng, size) -> Listed | Ball` and put it in a list at the end.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np

import blockopt as bo
from tests.differential.writers import sum_of_maxima


@dataclass
class Listed:
    """A set by its `points`: all its members, or at least all its vertices. `declared()` gives blockopt's."""

    declared: Callable
    points: np.ndarray
    probabilities: np.ndarray | None = None
    is_listed: bool = False  # whether blockopt gets it as Scenarios

    def observed(self):
        return bo.Uncertain(self.declared())

    def branches(self, history):
        return self.points, self.probabilities

    def worst(self, loss):
        return cp.max(cp.hstack([sum_of_maxima(loss(point)) for point in self.points]))


@dataclass
class Ball:
    """`center + axes @ z` with `norm(z, p) <= 1`. The pieces of a loss must be affine in the data."""

    declared: Callable
    center: np.ndarray
    axes: np.ndarray
    p: float = 2

    def worst(self, loss):
        def pieces(point):
            return [sum(choice) for choice in itertools.product(*loss(point))]

        moved, dual = [pieces(self.center + axis) for axis in self.axes.T], self.p / (self.p - 1)
        heights = [
            piece + cp.pnorm(cp.hstack([each[k] - piece for each in moved]), dual)
            for k, piece in enumerate(pieces(self.center))
        ]
        return cp.max(cp.hstack(heights))


@dataclass
class Paths:
    """Scenarios that are whole paths, of which each stage observes one period: `paths[t]`."""

    values: np.ndarray  # paths by periods by entries
    probabilities: np.ndarray
    period: int = 0
    shared: list = field(default_factory=list)  # the one Uncertain of all periods
    is_listed = True

    def __getitem__(self, period):
        return Paths(self.values, self.probabilities, period, self.shared)

    def observed(self):
        self.shared += [] if self.shared else [bo.Uncertain(bo.Scenarios(self.values, self.probabilities))]
        return self.shared[0][self.period]

    def branches(self, history):
        alive = np.array(
            [np.array_equal(path[: self.period], history) or not history for path in self.values]
        )
        points, node = np.unique(self.values[alive, self.period], axis=0, return_inverse=True)
        weights = np.bincount(node.ravel(), self.probabilities[alive])
        return points, weights / weights.sum()


def _center(rng, size):
    return rng.integers(-2, 3, size).astype(float)


def _chances(rng, count):
    weights = rng.integers(1, 6, count)
    return weights / weights.sum()


def scenarios(rng, size, count=None):
    points = rng.integers(-3, 5, (count or rng.integers(1, 6), size)).astype(float)
    chances = _chances(rng, len(points))
    return Listed(lambda: bo.Scenarios(points, chances), points, chances, is_listed=True)


def paths(rng, size, periods):
    values = rng.choice([-2.0, 3.0], (rng.integers(2, 7), periods, 1)) * rng.choice([-1, 1], size)
    return Paths(values, _chances(rng, len(values)))


def box(rng, size):
    lower = _center(rng, size) - 1
    upper = lower + rng.integers(0, 4, size)
    corners = np.unique(list(itertools.product(*zip(lower, upper))), axis=0)
    return Listed(lambda: bo.Box(lower, upper), corners)


def budget(rng, size):
    center, deviation, total = _center(rng, size), rng.integers(1, 4, size), rng.choice([0, 0.5, 1, 1.5, 2])
    steps = np.clip(total - np.arange(size), 0, 1)
    signed = (steps * signs for signs in itertools.product([-1, 1], repeat=size))
    moves = np.unique([order for each in signed for order in itertools.permutations(each + 0.0)], axis=0)
    return Listed(lambda: bo.Budget(center, deviation, total), center + deviation * moves)


def _vertices(matrix, side):
    """Those of `matrix @ d <= side`: the feasible meeting points of its faces."""
    bases = (list(rows) for rows in itertools.combinations(range(len(side)), matrix.shape[1]))
    meets = (
        np.linalg.solve(matrix[rows], side[rows]) for rows in bases if abs(np.linalg.det(matrix[rows])) > 0.5
    )
    return np.unique([d.round(12) + 0.0 for d in meets if (matrix @ d <= side + 1e-9).all()], axis=0)


def _cut_simplex(rng, size):
    """The rows and sides of a simplex around zero, with a corner cut off."""
    matrix = np.vstack([-np.eye(size), rng.integers(1, 4, (2, size))])
    return matrix, np.concatenate([rng.integers(0, 3, size), rng.integers(2, 7, 2)]).astype(float)


def polyhedron(rng, size):
    matrix, side = _cut_simplex(rng, size)
    return Listed(lambda: bo.Polyhedron(matrix, side), _vertices(matrix, side))


def polyhedral_ball(rng, size):
    center, radius, p = _center(rng, size), rng.integers(1, 3), rng.choice([1, np.inf])
    moves = (
        np.vstack([np.eye(size), -np.eye(size)]) if p == 1 else list(itertools.product([-1, 1], repeat=size))
    )
    return Listed(lambda: bo.NormBall(center, radius, p), center + radius * np.array(moves))


def state_space(rng, size):
    levels, weights = np.sort(rng.integers(-3, 5, (size, 3))).astype(float), np.array([1, 0, 1])
    jump, total = int(rng.integers(1, 3)), rng.choice([1, 1.5, 2] if size < 3 else [1, 1.5])
    walks = map(np.array, itertools.product(range(3), repeat=size))
    kept = [w for w in walks if weights[w].sum() <= total and (abs(np.diff(w)) <= jump).all()]
    points = np.unique([levels[np.arange(size), walk] for walk in kept], axis=0)
    return Listed(lambda: bo.StateSpace.levels(levels, weights, jump, total), points)


class _BySupport:
    def __init__(self, points):
        self.points, self.shape = points, points.shape[1:]

    def support(self, direction):
        heights = self.points @ direction
        return heights.max(), self.points[heights.argmax()]


def users_set(rng, size):
    points = rng.integers(-3, 5, (4, size)).astype(float)
    return Listed(lambda: _BySupport(points), points)


def written_set(rng, size):
    (matrix, side), center = _cut_simplex(rng, size), _center(rng, size)

    def declared():
        z = cp.Variable(size)
        return bo.Set(center + z, [matrix @ z <= side])

    return Listed(declared, center + _vertices(matrix, side))


def integer_set(rng, size):
    weights, center = rng.integers(2, 6, size), _center(rng, size)
    capacity, choices = rng.integers(1, 8), np.array(list(itertools.product([0, 1], repeat=size)))

    def declared():
        z = cp.Variable(size, boolean=True)
        return bo.Set(center + 2 * z, [weights @ z <= capacity])

    return Listed(declared, center + 2 * choices[choices @ weights <= capacity])


def intersection(rng, size):
    (matrix, side), lower, upper = (
        _cut_simplex(rng, size),
        -rng.integers(0, 3, size),
        rng.integers(1, 3, size),
    )
    points = _vertices(
        np.vstack([matrix, np.eye(size), -np.eye(size)]), np.concatenate([side, upper, -lower])
    )
    return Listed(lambda: bo.Polyhedron(matrix, side) & bo.Box(lower, upper), points)


def union(rng, size):
    first, second = (rng.choice([scenarios, box, budget])(rng, size) for _ in range(2))
    return Listed(lambda: first.declared() | second.declared(), np.vstack([first.points, second.points]))


def written_budget(rng, size):
    """A budget set written in CVXPY, which the compiler recognises."""
    center, total = _center(rng, size), rng.integers(1, 3)
    moves = np.array([z for z in itertools.product([-1, 0, 1], repeat=size) if np.abs(z).sum() <= total])

    def declared():
        z = cp.Variable(size)
        return bo.Set(center - 2 * z, [cp.norm(z, "inf") <= 1, cp.norm1(z) <= total])

    return Listed(declared, center + 2 * moves)


def mixed_set(rng, size):
    """One entry at most rises, and by at least 1 if it does."""
    center, tops = _center(rng, size), rng.integers(1, 4, size)

    def declared():
        rise, hit = cp.Variable(size), cp.Variable(size, boolean=True)
        return bo.Set(center + rise, [rise >= hit, rise <= cp.multiply(tops, hit), cp.sum(hit) <= 1])

    return Listed(declared, center + np.vstack([np.zeros(size), np.diag(tops)]))


def clipped_paths(rng, size):
    """A state space within an ellipsoid around one of its paths."""
    space = state_space(rng, size)
    center, radius = rng.choice(space.points), rng.choice([1.1, 2.6, 4.2])
    inside = np.linalg.norm(space.points - center, axis=1) <= radius
    return Listed(lambda: space.declared() & bo.Ellipsoid(center, 1, radius), space.points[inside])


def parametric_budget(rng, size):
    fixed = budget(rng, size)

    def declared():
        numbers = fixed.declared()
        return bo.Budget(numbers.center, numbers.deviation, cp.Parameter(value=numbers.budget))

    return Listed(declared, fixed.points)


@dataclass
class Lens:
    """The intersection of two `Ball`s with p = 2. Its support function splits a slope between them at best."""

    declared: Callable
    parts: list

    def worst(self, loss):
        def pieces(point):
            return [sum(choice) for choice in itertools.product(*loss(point))]

        size, heights = len(self.parts[0].center), []
        moved = [pieces(unit) for unit in np.eye(size)]
        for k, piece in enumerate(pieces(np.zeros(size))):
            share = cp.Variable(size)
            shares = share, cp.hstack([each[k] - piece for each in moved]) - share
            heights.append(
                piece + sum(b.center @ s + cp.norm(b.axes.T @ s) for b, s in zip(self.parts, shares))
            )
        return cp.max(cp.hstack(heights))


def lens(rng, size):
    center, shift = _center(rng, size), rng.integers(-1, 2, size) / size
    parts = [Ball(None, center + each, np.diag(rng.integers(1, 4, size))) for each in (0, shift)]
    return Lens(
        lambda: bo.Ellipsoid(parts[0].center, parts[0].axes) & bo.Ellipsoid(parts[1].center, parts[1].axes),
        parts,
    )


def ellipsoid(rng, size):
    center, radius = _center(rng, size), rng.choice([0.5, 1, 2])
    axes = rng.integers(-2, 3, (size, size)) if rng.random() < 0.5 else np.diag(rng.integers(0, 3, size))
    return Ball(lambda: bo.Ellipsoid(center, axes.astype(float), radius), center, radius * axes)


def smooth_ball(rng, size):
    center, radius, p = _center(rng, size), rng.integers(1, 3), rng.choice([1.5, 2, 3])
    return Ball(lambda: bo.NormBall(center, radius, p), center, radius * np.eye(size), p)


FINITE = [scenarios, state_space, integer_set, clipped_paths]  # their points are all their members
# They take any convex loss, and recourse.
POLYTOPES = [*FINITE, box, budget, polyhedron, polyhedral_ball, written_set, intersection, union]
POLYTOPES += [written_budget, parametric_budget]
LINEAR = [*POLYTOPES, users_set, mixed_set]  # they take sums of maxima of affine pieces
ALL = [*LINEAR, ellipsoid, smooth_ball, lens]  # likewise, and their worst cases may need cones
