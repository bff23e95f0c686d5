"""Finite sets: listed scenarios, and the paths of a layered graph."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._program import Array, Builder, Conic, Indices, Sparse
from .._program.arrays import incidence
from .._program.digest import Identity
from .base import BATCH, Shape
from .lattice import Lattice


class Finite(Shape):
    kind = "scenarios"
    has_formula = is_polytope = True

    def __init__(self, values: Array, probabilities: Array | None = None) -> None:
        self.shape, self.points = values.shape[1:], values.reshape(len(values), -1)
        self.probabilities = probabilities

    def identity(self) -> Identity:
        return "Finite", {"shape": self.shape, "points": self.points, "probabilities": self.probabilities}

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        return self.points.min(axis=0), self.points.max(axis=0)

    def supports(self, directions: Array) -> tuple[Array, Array]:
        values = directions @ self.points.T
        return values.max(axis=1), self.points[values.argmax(axis=1)]

    def vertices(self, limit: int) -> Array | None:
        return self.points if len(self.points) <= limit else None

    def hull(self) -> Conic:
        builder = Builder()
        d, mix = builder.columns(self.size), builder.columns(len(self.points), lower=0.0)
        builder.rows([(sp.eye_array(self.size), d), (-self.points.T, mix)], 0.0, 0.0)
        builder.rows([(np.ones(len(mix)), mix)], 1.0, 1.0)
        return builder.build()

    def contains(self, point: Array) -> bool:
        return bool((abs(self.points - point) <= self.slack).all(axis=1).any())

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        chances = None if self.probabilities is None else self.probabilities / self.probabilities.sum()
        return self.points[rng.choice(len(self.points), count, p=chances)]


class Paths(Shape):
    """The values along the paths of a layered graph whose total weight is within a budget.

    Node n lies in layer `period[n]` and has the row `values[n]`.
    """

    kind = "a state space"
    is_polytope = True

    def __init__(self, values: Array, period: Indices, edges: Indices, weights: Array, budget: float | None):
        self.periods = int(period.max()) + 1
        self.shape, self.values = (self.periods, *values.shape[1:]), values.reshape(len(values), -1)
        self.period, self.edges, self.weights, self.budget = period, edges, weights, budget
        layers = [np.flatnonzero(period == t) for t in range(self.periods)]
        leaving = [edges[period[edges[:, 0]] == t] for t in range(self.periods - 1)]
        self.lattice = Lattice(layers, leaving, weights, budget)
        self.visited = np.unique(np.concatenate(self.lattice.nodes))

    def identity(self) -> Identity:
        lattice = self.lattice
        states = {"nodes": lattice.nodes, "arcs": lattice.arcs, "arc_count": lattice.arc_count}
        return "Paths", {
            "shape": self.shape,
            "periods": self.periods,
            "values": self.values,
            "period": self.period,
            "edges": self.edges,
            "weights": self.weights,
            "budget": self.budget,
            "visited": self.visited,
            "lattice": ("Lattice", states),
        }

    @cached_property
    def placement(self) -> Sparse:
        """The matrix that takes the indicator of a path's nodes to its member."""
        count, width = self.values.shape
        entries = (self.period[:, None] * width + np.arange(width)).ravel()
        return sp.csr_array(
            (self.values.ravel(), (entries, np.repeat(np.arange(count), width))), shape=(self.size, count)
        )

    def place(self, paths: Indices) -> Array:
        return self.values[paths].reshape(len(paths), self.size)

    @cached_property
    def member(self) -> Array:
        return self.place(self.lattice.longest(-self.weights[None])[1])[0]

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        lower, upper = (np.full((self.periods, self.values.shape[1]), end) for end in (np.inf, -np.inf))
        np.minimum.at(lower, self.period[self.visited], self.values[self.visited])
        np.maximum.at(upper, self.period[self.visited], self.values[self.visited])
        return lower.ravel(), upper.ravel()

    def supports(self, directions: Array) -> tuple[Array, Array]:
        gains, step = (self.placement.T @ directions.T).T, max(BATCH // (self.lattice.arc_count + 1), 1)
        totals, paths = zip(
            *(self.lattice.longest(gains[at : at + step]) for at in range(0, len(gains), step))
        )
        return np.concatenate(totals), self.place(np.concatenate(paths))

    def vertices(self, limit: int) -> Array | None:
        return np.unique(self.place(self.lattice.every()), axis=0) if self.lattice.count() <= limit else None

    def hull(self) -> Conic:
        """One unit of flow through the states."""
        node, origin, end = self.lattice.network()
        enters, leaves = (incidence(states, len(node)) for states in (end, origin))
        builder = Builder()
        d, flow = builder.columns(self.size), builder.columns(len(end), lower=0.0)
        builder.rows([(sp.eye_array(self.size), d), (-self.placement[:, node] @ enters, flow)], 0.0, 0.0)
        builder.rows([(enters - leaves, flow)], 0.0, 0.0)
        builder.rows([((origin < 0).astype(float), flow)], 1.0, 1.0)
        return builder.build()

    def contains(self, point: Array) -> bool:
        wanted, slack = (array.reshape(self.periods, -1)[self.period] for array in (point, self.slack))
        matches = np.asarray((abs(self.values - wanted) <= slack).all(axis=1))
        return bool(self.lattice.longest(matches[None].astype(float))[0][0] == self.periods)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        return self.place(self.lattice.sample(count, rng))
