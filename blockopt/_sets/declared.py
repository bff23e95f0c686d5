"""The sets that users declare by their numbers. Each is checked where it is declared."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._errors import ModelError
from .._program import Array, Sparse
from . import fitting
from .arguments import (
    PROBABILITY_SLACK,
    amount,
    broadcast,
    diagonal,
    is_expression,
    linear_map,
    numbers,
    sparse_matrix,
    warn_of_labels,
)
from .base import BuiltinGeometry
from .builtin import BuiltinSet
from .conic import Polytope, Preimage
from .finite import Finite
from .images import Ball, Cube, box


class Box(BuiltinSet):
    """Every entry lies between `lower` and `upper`, which broadcast."""

    def __init__(self, lower: Any, upper: Any) -> None:
        self.lower, self.upper = broadcast("Box", lower=lower, upper=upper)
        if (crossed := np.argwhere(np.atleast_1d(self.lower > self.upper))).size:
            raise ModelError(
                f"The Box is empty: lower exceeds upper at entry {crossed[0].tolist()}. Swap them."
            )
        self._define(self.lower.shape, partial(box, self.lower, self.upper))

    @classmethod
    def fit(cls, data: Any, coverage: float = 0.95) -> Box:
        """A box that holds the share `coverage` of new observations like the rows of `data`."""
        return cls(*fitting.fit_box(data, coverage))


class Budget(BuiltinSet):
    """`center + deviation * z` with `abs(z) <= 1` and `sum(abs(z)) <= budget`.

    The budget may be fractional, and may be a `cp.Parameter`.
    """

    def __init__(self, center: Any, deviation: Any, budget: Any) -> None:
        self.center, self.deviation = broadcast("Budget", center=center, deviation=deviation)
        if (self.deviation < 0).any():
            raise ModelError(
                "A deviation of the Budget is negative. Entries move both ways: give magnitudes."
            )
        self.budget = _size(budget, "The budget")
        within = (self.center - self.deviation).ravel(), (self.center + self.deviation).ravel()
        self._define_sized(
            self.center.shape, partial(_budget, self.center, self.deviation), self.budget, within
        )

    @classmethod
    def fit(cls, data: Any, coverage: float = 0.95) -> Budget:
        """A budget set that holds the share `coverage` of new observations like the rows of `data`."""
        return cls(*fitting.fit_budget(data, coverage))


class Ellipsoid(BuiltinSet):
    """`center + axes @ z` with `norm(z) <= radius`. The radius may be a `cp.Parameter`.

    `axes` is a number, an array of the center's shape (a diagonal), or a matrix with one row for each
    entry of the center, in C order.
    """

    def __init__(self, center: Any, axes: Any, radius: Any = 1.0) -> None:
        self.center, self.radius = numbers(center, "The center"), _size(radius, "The radius")
        matrix = linear_map(axes, "axes", self.center, axis=0)
        self.axes = matrix.copy() if sp.issparse(axes) else numbers(axes, "`axes`")
        self._define_sized(self.center.shape, partial(_ellipsoid, self.center, matrix), self.radius)

    @classmethod
    def fit(cls, data: Any, coverage: float = 0.95) -> Ellipsoid:
        """An ellipsoid that holds the share `coverage` of new observations like the rows of `data`."""
        return cls(*fitting.fit_ellipsoid(data, coverage))


class NormBall(BuiltinSet):
    """`norm(matrix @ (d - center), p) <= radius`, for `1 <= p <= inf`, with d flattened in C order.

    The radius may be a `cp.Parameter`.
    """

    def __init__(self, center: Any, radius: Any, p: float = 2, matrix: Any = None) -> None:
        self.center, self.radius = numbers(center, "The center"), _size(radius, "The radius")
        self.p = (
            np.inf if isinstance(p, str | float) and p in ("inf", np.inf) else amount(p, "The exponent p")
        )
        if self.p < 1:
            raise ModelError(f"A NormBall needs p >= 1, since below that it is not convex; got {p!r}.")
        weights = linear_map(1.0 if matrix is None else matrix, "matrix", self.center, axis=1)
        build = partial(_norm_ball, self.center, weights, _inverse(weights), self.p)
        self._define_sized(self.center.shape, build, self.radius)


class Polyhedron(BuiltinSet):
    """The vectors d with `A @ d <= b`, which must be nonempty and bounded."""

    def __init__(self, A: Any, b: Any) -> None:
        matrix, sides = sparse_matrix(A, "A"), numbers(b, "b")
        if sides.shape not in [(), matrix.shape[:1]]:
            raise ModelError(
                f"A has {matrix.shape[0]} rows, but b has shape {sides.shape}. Give one entry a row."
            )
        self._define(matrix.shape[1:], partial(Polytope, matrix, np.broadcast_to(sides, matrix.shape[:1])))


class Scenarios(BuiltinSet):
    """One scenario for each entry along the first axis of `values`, with `probabilities` or without."""

    distribution: Any = None  # from which they were drawn, if they were

    def __init__(self, values: Any, probabilities: Any = None) -> None:
        warn_of_labels("Scenarios", values, probabilities)
        self.values, self.probabilities = numbers(values, "The list of scenarios"), None
        if not self.values.ndim:
            raise ModelError("Scenarios takes one scenario per entry along the first axis: give a list.")
        if probabilities is not None:
            chances = self.probabilities = numbers(probabilities, "The list of probabilities")
            if chances.shape != self.values.shape[:1]:
                raise ModelError(
                    f"There are {len(self.values)} scenarios, but the probabilities have shape "
                    f"{chances.shape}. Give one a scenario."
                )
            if chances.min() < 0:
                raise ModelError(
                    f"The probability of scenario {chances.argmin()} is negative: {chances.min():g}."
                )
            if abs(chances.sum() - 1) > PROBABILITY_SLACK:
                raise ModelError(
                    f"The probabilities sum to {chances.sum():g}, not 1. Divide them by their sum."
                )
        self._define(self.values.shape[1:], partial(Finite, self.values, self.probabilities))

    @classmethod
    def draw(cls, distribution: Any, count: int, seed: Any = None) -> Scenarios:
        """`count` equally likely draws from a frozen SciPy distribution, which `result.estimate` can draw from again.

        Any object with SciPy's method `rvs(size, random_state)` will do.
        """
        if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < 1:
            raise ModelError(f"The number of draws must be a whole number of at least 1, not {count!r}.")
        drawn = cls(_draws(distribution, int(count), np.random.default_rng(seed)), np.full(count, 1 / count))
        drawn.distribution = distribution
        return drawn


def _draws(distribution: Any, count: int, rng: np.random.Generator) -> Array:
    """SciPy's distributions take a size in three ways, and drop the first axis of a single draw."""
    if callable(getattr(distribution, "rvs", None)):
        univariate = callable(getattr(distribution, "ppf", None))  # whose size includes the parameters' shape
        shape = np.shape(distribution.ppf(0.5)) if univariate else ()
        size = (max(count, 2), *shape) if shape else max(count, 2)
        return np.asarray(distribution.rvs(size=size, random_state=rng))[:count]
    if callable(getattr(distribution, "sample", None)) and hasattr(distribution, "icdf"):
        return distribution.sample(count, rng=rng)
    raise ModelError(
        f"Scenarios.draw takes a SciPy distribution such as stats.norm(50, 10), not {distribution!r}. "
        "For a table of data, use Scenarios(values)."
    )


def _size(value: Any, what: str) -> Any:
    return value if is_expression(value) else amount(value, what)


def _budget(center: Array, deviation: Array, budget: float) -> Cube:
    return Cube("a budget set", center, diagonal(deviation), amount(budget, "The budget"))


def _ellipsoid(center: Array, axes: Sparse, radius: float) -> Ball:
    return Ball("an ellipsoid", center, amount(radius, "The radius") * axes)


def _norm_ball(center: Array, weights: Sparse, axes: Sparse, p: float, radius: float) -> BuiltinGeometry:
    kind, radius = f"a {p:g}-norm ball", amount(radius, "The radius")
    if weights.shape[0] > center.size and p != 2 and radius:
        return Preimage(kind, center, weights / radius, p)
    if p in (1, np.inf):
        return Cube(kind, center, radius * axes, budget=p)
    return Ball(kind, center, radius * axes, p)


def _inverse(weights: Sparse) -> Sparse:
    """The inverse of a square matrix, or of the triangular factor of a tall one, which has the same 2-norms."""
    height, size = weights.shape
    if height == size == weights.count_nonzero() == np.count_nonzero(weights.diagonal()):
        return diagonal(1 / weights.diagonal())
    dense = weights.toarray()
    if np.linalg.matrix_rank(dense / np.maximum(abs(dense).max(axis=0), 1e-300)) < size:
        raise ModelError(
            "The NormBall is unbounded: the columns of its matrix are not independent. Add rows that "
            "limit the free directions, or use an Ellipsoid, whose axes may be flat."
        )
    return sp.csr_array(np.linalg.inv(np.linalg.qr(dense, "r") if height > size else dense))
