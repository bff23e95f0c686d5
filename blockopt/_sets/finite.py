"""Finite sets: listed scenarios, and the paths of a layered graph."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._program import Array, Builder, Conic, Indices, Mask, Sparse
from .._program.arrays import incidence
from .._program.digest import Identity
from . import markov
from .base import BATCH, BuiltinGeometry, EmptySetError
from .lattice import Lattice


class Finite(BuiltinGeometry):
    """The rows of `points`, with their `probabilities` if they have any."""

    kind = "scenarios"
    has_formula = is_polytope = is_finite = True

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

    def formulation(self) -> Conic:
        hull = self.hull()
        return hull.but(integer=np.arange(hull.size) >= self.size)

    def contains(self, point: Array) -> bool:
        return bool((abs(self.points - point) <= self.slack).all(axis=1).any())

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        chances = None if self.probabilities is None else self.probabilities / self.probabilities.sum()
        return self.points[rng.choice(len(self.points), count, p=chances)]


class Paths(BuiltinGeometry):
    """The values along the paths of a layered graph whose total weight is within a budget.

    Node n lies in layer `period[n]` and has the row `values[n]`. A graph with probabilities has
    `transitions` between the states of its `lattice` (see `markov.transitions`); any other has None.
    """

    kind = "a state space"
    is_polytope = is_finite = True

    def __init__(
        self,
        values: Array,
        period: Indices,
        edges: Indices,
        weights: Array,
        budget: float | None,
        probabilities: tuple[Array, Sparse] | None = None,
    ) -> None:
        self.periods = int(period.max()) + 1
        self.shape, self.values = (self.periods, *values.shape[1:]), values.reshape(len(values), -1)
        self.period, self.edges, self.weights, self.budget = period, edges, weights, budget
        layers = [np.flatnonzero(period == t) for t in range(self.periods)]
        leaving = [edges[period[edges[:, 0]] == t] for t in range(self.periods - 1)]
        self.lattice = Lattice(layers, leaving, weights, budget)
        self.visited = np.unique(np.concatenate(self.lattice.nodes))
        self.transitions = None if probabilities is None else markov.transitions(self.lattice, *probabilities)

    def identity(self) -> Identity:
        lattice = self.lattice
        states = {"nodes": lattice.nodes, "arcs": lattice.arcs, "arc_count": lattice.arc_count}
        chain = {} if self.transitions is None else {"transitions": self.transitions}
        return "Paths", {
            **chain,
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
        """The members of `paths`, each a row of nodes."""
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

    def formulation(self) -> Conic:
        """One binary column for each node, which is far smaller than a flow through the states."""
        builder = Builder()
        d, picks = (
            builder.columns(self.size),
            builder.columns(len(self.period), lower=0, upper=1, integer=True),
        )
        builder.rows([(sp.eye_array(self.size), d), (-self.placement, picks)], 0.0, 0.0)
        builder.rows([(incidence(self.period, self.periods), picks)], 1.0, 1.0)
        self.constrain(builder, picks)
        return builder.build()

    def constrain(self, builder: Builder, picks: Indices) -> None:
        """Make the binary columns `picks`, which choose one node in each period, a path within the budget."""
        each = sp.eye_array(len(picks), format="csr")
        for (here, there), last in ((self.edges.T, self.periods - 1), (self.edges.T[::-1], 0)):
            linked = sp.csr_array((np.ones(len(here)), (here, there)), shape=each.shape)
            builder.rows([((each - linked)[self.period != last], picks)], upper=0.0)
        if self.budget is not None:
            builder.rows([(self.weights, picks)], upper=self.budget)

    def within(self, lower: Array, upper: Array) -> "Paths":
        """The paths whose members lie between these bounds, without probabilities."""
        kept = self._nodes_within(lower, upper)
        if not self._has_path_through(kept):
            raise EmptySetError("No path of the state space lies within the bounds.")
        edges = (np.cumsum(kept) - 1)[self.edges[kept[self.edges].all(axis=1)]]
        values = self.values[kept].reshape(-1, *self.shape[1:])
        return Paths(values, self.period[kept], edges, self.weights[kept], self.budget)

    def contains(self, point: Array) -> bool:
        return self._has_path_through(self._nodes_within(point - self.slack, point + self.slack))

    def _nodes_within(self, lower: Array, upper: Array) -> Mask:
        lower, upper = (ends.reshape(self.periods, -1)[self.period] for ends in (lower, upper))
        return np.asarray(((lower <= self.values) & (self.values <= upper)).all(axis=1))

    def _has_path_through(self, nodes: Mask) -> bool:
        return bool(self.lattice.longest(nodes[None].astype(float))[0][0] == self.periods)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        if self.transitions is None:
            return self.place(self.lattice.sample(count, rng))
        return self.place(self.lattice.nodes_of(markov.walk(self.transitions, count, rng)))
