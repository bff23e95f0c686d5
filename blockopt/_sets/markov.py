"""The probabilities of a layered graph, which make its paths a Markov chain."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._errors import ModelError
from .._program import Array, Sparse
from .arguments import PROBABILITY_SLACK, amount
from .lattice import Lattice

_KEY = "probability"


def read_probabilities(graph: Any, index: dict[Any, int], first: list[Any]) -> tuple[Array, Sparse] | None:
    """Each node's probability of starting a path, and the matrix of the arcs' probabilities; None without any.

    `index` numbers the nodes that have values, and `first` lists those of the first period. A source
    without a value may carry their probabilities on its arcs. A lone option needs no probability.
    """
    attributes = [*(facts for *_, facts in graph.edges(data=True)), *(graph.nodes[node] for node in first)]
    if not any(_KEY in facts for facts in attributes):
        return None
    source = next(iter(graph.predecessors(first[0])), None)
    options = {f"node {node!r}": graph.nodes[node] for node in first}
    if source is not None and not any(_KEY in facts for facts in options.values()):
        options = {f"the arc {source!r} -> {node!r}": graph[source][node] for node in first}
    initial, moves = np.zeros(len(index)), sp.dok_array((len(index), len(index)))
    initial[[index[node] for node in first]] = _distribution(options, "the first period's nodes")
    for tail in index:
        if heads := [head for head in graph.successors(tail) if head in index]:
            arcs = {f"the arc {tail!r} -> {head!r}": graph[tail][head] for head in heads}
            for head, chance in zip(heads, _distribution(arcs, f"the arcs that leave node {tail!r}")):
                moves[index[tail], index[head]] = chance
    return initial, sp.csr_array(moves)


def _distribution(options: dict[str, Any], what: str) -> Array:
    """The probabilities among the attributes of named `options`, which must sum to one."""
    for name, facts in options.items():
        if _KEY not in facts and len(options) > 1:
            raise ModelError(
                f"The graph has probabilities, but {name} has none. Give every arc and every node of the first "
                "period a `probability`, or none of them."
            )
    chances = np.array(
        [amount(facts.get(_KEY, 1.0), f"The probability of {n}") for n, facts in options.items()]
    )
    if abs(chances.sum() - 1) > PROBABILITY_SLACK:
        raise ModelError(
            f"The probabilities of {what} sum to {chances.sum():g}, not 1. Divide them by their sum."
        )
    return chances / chances.sum()


def transitions(lattice: Lattice, initial: Array, moves: Sparse) -> list[Sparse]:
    """The chain on the lattice's states, given that the path stays within the budget.

    Matrix t has the probabilities of the states of period t (columns) given each state before (rows);
    the first has one row. Each arc's probability is weighted by the chance of finishing from its end.
    """
    nodes, matrices = lattice.nodes, []
    finishing = np.ones(len(nodes[-1]))
    for t in reversed(range(len(nodes))):
        if t:
            origin, end, _ = lattice.arcs[t - 1]
            chances, height = moves[nodes[t - 1][origin], nodes[t][end]], len(nodes[t - 1])
        else:
            origin, end = np.zeros(len(nodes[0]), int), np.arange(len(nodes[0]))
            chances, height = initial[nodes[0]], 1
        weighted = chances * finishing[end]
        totals = np.bincount(origin, weighted, height)
        if not totals.any():
            raise ModelError("No path within the budget has a positive probability. Raise the budget.")
        weighted = np.where(totals[origin] > 0, weighted, 1.0)  # such a state is never reached
        weighted /= np.bincount(origin, weighted)[origin]
        matrices.append(sp.csr_array((weighted, (origin, end)), shape=(height, len(nodes[t]))))
        matrices[-1].eliminate_zeros()
        finishing = totals / totals.max()
    return matrices[::-1]


def walk(matrices: list[Sparse], count: int, rng: np.random.Generator) -> list[Array]:
    """The states of `count` random paths in each period, under the `transitions` `matrices`."""
    states = [np.zeros(count, int)]
    for matrix in matrices:
        before = states[-1]
        entry = np.searchsorted(np.cumsum(matrix.data), before + rng.random(count))  # each row sums to one
        states.append(matrix.indices[np.clip(entry, matrix.indptr[before], matrix.indptr[before + 1] - 1)])
    return states[1:]
