"""Declaring a state space: from a graph, from a table of levels, or from past histories."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from .._errors import ModelError
from .._plan import THRESHOLDS
from .._program import Array, Indices
from .arguments import number, numbers
from .builtin import BuiltinSet
from .finite import Paths
from .graph_fitting import fit_graph
from .markov import read_probabilities


class StateSpace(BuiltinSet):
    """The source-to-sink paths of a layered `networkx.DiGraph` whose total weight is within `budget`.

    Each node has a `value` (a number or an array) and optionally a `weight`. A member lists the values
    along a path, so its shape is (periods, *the shape of a value). A lone source or sink without a
    value only marks the start or the end. The budget may be a `cp.Parameter`.

    If the arcs and the nodes of the first period have a `probability`, the paths are a Markov chain.
    With a budget as well, the chain is conditioned on staying within it.
    """

    def __init__(self, graph: Any, budget: Any = None) -> None:
        layers, spent = _layers(graph), list[float]()
        for end in (0, -1):
            if len(layers) > 1 and len(layers[end]) == 1 and "value" not in graph.nodes[layers[end][0]]:
                spent.append(_weight(graph, layers.pop(end)[0]))
        index = {node: at for at, node in enumerate(node for layer in layers for node in layer)}
        values: list[Any] = []
        for node in index:
            if "value" not in graph.nodes[node]:
                raise ModelError(f"Node {node!r} has no value. Add it with graph.add_node(node, value=...).")
            values.append(numbers(graph.nodes[node]["value"], f"The value of node {node!r}"))
            if values[-1].shape != values[0].shape:
                raise ModelError(
                    f"The value of node {node!r} has shape {values[-1].shape}, but that of node "
                    f"{layers[0][0]!r} has shape {values[0].shape}. Give every node the same shape."
                )
        edges = [
            (index[tail], index[head]) for tail, head in graph.edges() if tail in index and head in index
        ]
        self._define_paths(
            np.array(values),
            np.repeat(np.arange(len(layers)), [len(layer) for layer in layers]),
            np.unique(np.array(edges, int).reshape(-1, 2), axis=0),
            np.array([_weight(graph, node) for node in index]),
            budget,
            read_probabilities(graph, index, layers[0]),
            tuple(spent),
        )

    def _define_paths(
        self,
        values: Array,
        period: Indices,
        edges: Indices,
        weights: Array,
        budget: Any,
        probabilities: Any = None,
        spent: tuple[float, ...] = (),
    ) -> None:
        """The arguments are those of `Paths`. `spent` are the weights of a source and a sink without values."""
        self._has_probabilities = probabilities is not None
        build = partial(_paths, (values, period, edges, weights), probabilities, spent)
        shape = (int(period.max()) + 1, *values.shape[1:])
        self._define_sized(shape, build, budget, (values.min(), values.max()))

    @property
    def has_probabilities(self) -> bool:
        """Whether the paths are a Markov chain."""
        return self._has_probabilities

    @classmethod
    def levels(
        cls, values: Any, weights: Any = 0.0, max_jump: int | None = None, budget: Any = None
    ) -> StateSpace:
        """The paths through a periods x levels table that start anywhere and move `max_jump` levels at most.

        Further axes of `values` make each entry an array. `weights` is by level, or by period and level.
        """
        table, cost = numbers(values, "The table of values"), numbers(weights, "The weights")
        if table.ndim < 2:
            raise ModelError(f"The values must be a periods x levels table; got shape {table.shape}.")
        periods, count = table.shape[:2]
        if cost.shape not in [(), (count,), (periods, count)]:
            raise ModelError(
                f"The weights have shape {cost.shape}. Give one a level, {(count,)}, or one a period and "
                f"level, {(periods, count)}."
            )
        jump = numbers(count if max_jump is None else max_jump, "max_jump")
        if jump.ndim or jump < 0 or jump % 1:
            raise ModelError(f"max_jump must be a whole number of levels, zero or more; got {max_jump!r}.")
        reach = int(min(jump, count - 1)) if periods > 1 else 0
        if (periods - 1) * (count * (2 * reach + 1) - reach * (reach + 1)) > THRESHOLDS.state_space_arcs:
            raise ModelError(
                f"The table has over {THRESHOLDS.state_space_arcs:,} moves between levels. Use fewer levels or a "
                "smaller max_jump."
            )
        tails, steps = np.mgrid[:count, -reach : reach + 1].reshape(2, -1)
        moves = np.column_stack([tails, count + tails + steps])[
            (tails + steps >= 0) & (tails + steps < count)
        ]
        space = cls.__new__(cls)
        space._define_paths(
            table.reshape(periods * count, *table.shape[2:]),
            np.repeat(np.arange(periods), count),
            (count * np.arange(periods - 1)[:, None, None] + moves).reshape(-1, 2),
            np.broadcast_to(cost, (periods, count)).ravel(),
            budget,
        )
        return space

    @classmethod
    def fit(cls, data: Any, coverage: float = 0.95, levels: int | None = None) -> StateSpace:
        """A graph that holds the share `coverage` of new histories, once these are rounded to its levels.

        `data` has one history a row and one period a column; further axes make each value an array.
        Each value of a period takes one of `levels` levels, and edges join those that tend to follow each other.
        """
        space = cls.__new__(cls)
        space._define_paths(*fit_graph(data, coverage, levels))
        return space

    def count_paths(self) -> int:
        """The exact number of paths within the budget, found without listing them."""
        return self._geometry.lattice.count()


def _paths(
    graph: tuple[Array, Indices, Indices, Array], chain: Any, spent: tuple[float, ...], budget: Any
) -> Paths:
    if budget is None or (isinstance(budget, float) and budget == np.inf):
        return Paths(*graph, None, chain)
    left = number(budget, "The budget")
    for weight in spent:
        left -= weight
    return Paths(*graph, left, chain)


def _weight(graph: Any, node: Any) -> float:
    return number(graph.nodes[node].get("weight", 0.0), f"The weight of node {node!r}")


def _layers(graph: Any) -> list[list[Any]]:
    """The nodes of each period, after checking that the graph is layered."""
    import networkx as nx

    if not isinstance(graph, nx.DiGraph):
        raise ModelError(
            f"A StateSpace takes a networkx.DiGraph, not {type(graph).__name__}. For a table of values use "
            "StateSpace.levels."
        )
    if not graph:
        raise ModelError("The graph has no nodes, and so no path. Add a layer of nodes for each period.")
    if not nx.is_directed_acyclic_graph(graph):
        cycle = " -> ".join(repr(edge[0]) for edge in nx.find_cycle(graph))
        raise ModelError(f"The graph has a cycle through {cycle}. Let edges lead from a period to the next.")
    if len(graph) > 1 and not graph.number_of_edges():
        raise ModelError(
            "The graph has no edges, and so no path. Join each period's nodes to the next period's; for a "
            "single period use Scenarios."
        )
    layers = [list(layer) for layer in nx.topological_generations(graph)]
    period = {node: t for t, layer in enumerate(layers) for node in layer}
    rule = "All paths must have one node a period: add the missing edges or remove the node."
    for tail, head in graph.edges():
        if period[head] != period[tail] + 1:
            raise ModelError(
                f"The graph is not layered: node {tail!r} is {period[tail]} steps from a source, but its "
                f"successor {head!r} is {period[head]}. {rule}"
            )
    for node, t in period.items():
        if t < len(layers) - 1 and not graph.out_degree(node):
            raise ModelError(
                f"The graph is not layered: the path to node {node!r} ends after {t + 1} of {len(layers)} "
                f"periods. {rule}"
            )
    return layers
