"""A graph with probabilities is sampled as its Markov chain."""

import itertools
from collections import Counter

import networkx as nx
import numpy as np
import pytest
from pytest import approx

import blockopt as bo

FIRST, MOVES = [0.2, 0.8, 0.0], np.array([[0.7, 0.3, 0.0], [0.2, 0.5, 0.3], [0.0, 0.4, 0.6]])


def chain(source=False):
    graph = nx.DiGraph()
    for t, k in itertools.product(range(3), repeat=2):
        graph.add_node((t, k), value=k, weight=k)
        if t:
            graph.add_edges_from(((t - 1, j), (t, k), {"probability": MOVES[j, k]}) for j in range(3))
        elif source:
            graph.add_edge("start", (0, k), probability=FIRST[k])
        else:
            graph.nodes[0, k]["probability"] = FIRST[k]
    return graph


@pytest.mark.parametrize(("source", "budget"), [(False, None), (True, None), (False, 3)])
def test_samples_follow_the_chain_given_the_budget(source, budget):
    paths = [path for path in itertools.product(range(3), repeat=3) if sum(path) <= (budget or 9)]
    chances = np.array([FIRST[a] * MOVES[a, b] * MOVES[b, c] for a, b, c in paths])
    space = bo.StateSpace(chain(source), budget)
    counts = Counter(map(tuple, space.sample(20_000, seed=0)))
    assert space.has_probabilities and set(counts) == {path for path, p in zip(paths, chances) if p}
    assert [counts[path] / 20_000 for path in paths] == approx(chances / chances.sum(), abs=0.01)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda graph: graph.edges[(1, 1), (2, 0)].clear(), r"arc \(1, 1\) -> \(2, 0\) has none"),
        (lambda graph: graph.nodes[0, 2].pop("probability"), r"node \(0, 2\) has none"),
        (
            lambda graph: graph.edges[(0, 1), (1, 0)].update(probability=0.1),
            r"leave node \(0, 1\) sum to 0.9",
        ),
        (lambda graph: graph.nodes[0, 2].update(probability=-0.1), "zero or more"),
        (lambda graph: graph.nodes[0, 2].update(weight=-9), "No path within the budget has a positive"),
    ],
)
def test_mistakes_are_refused(spoil, message):
    spoil(graph := chain())
    with pytest.raises(bo.ModelError, match=message):
        bo.StateSpace(graph, budget=-5 if graph.nodes[0, 2]["weight"] < 0 else None)
