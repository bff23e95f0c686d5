"""The dynamic program against listed paths."""

import itertools
from collections import Counter

import networkx as nx
import numpy as np
import pytest
from pytest import approx

from blockopt._errors import ModelError
from blockopt._sets import StateSpace, geometry


def listed(weights, max_jump, budget):
    periods, levels = weights.shape
    return [
        path
        for path in itertools.product(range(levels), repeat=periods)
        if abs(np.diff(path)).max(initial=0) <= max_jump
        and weights[range(periods), path].sum() <= budget + 1e-12
    ]


@pytest.mark.parametrize("seed", range(12))
def test_the_dynamic_program_matches_enumeration(seed):
    rng = np.random.default_rng(seed)
    periods = 1 + seed % 5
    values = rng.normal(size=(periods, 4, 2))
    weights = [
        rng.integers(0, 3, (periods, 4)),
        rng.uniform(-0.2, 1, (periods, 4)),
        rng.integers(0, 4, (periods, 4)) / 10,
    ]
    weights = weights[seed % 3]
    budget = weights[:, 1].sum()
    paths = np.array(listed(weights, 1, budget))
    members = values[range(periods), paths]
    space = StateSpace.levels(values, weights, 1, budget)
    assert space.shape == (periods, 2)
    assert space.count_paths() == len(paths) == len(geometry(space).vertices(10_000))
    direction = rng.normal(size=space.shape)
    totals = (members * direction).sum(axis=(1, 2))
    value, point = space.support(direction)
    assert value == approx(totals.max())
    assert (point == members[totals.argmax()]).all()
    for path in rng.integers(0, 4, (20, periods)):
        assert space.contains(values[range(periods), path]) == (paths == path).all(axis=1).any()

    gains, nodes = (values * direction[:, None]).sum(axis=2).ravel(), paths + 4 * np.arange(periods)
    expected = {
        tuple(nodes[np.where((nodes == n).any(axis=1), totals, -np.inf).argmax()]) for n in nodes.flat
    }
    assert set(map(tuple, geometry(space).lattice.through(gains))) == expected


def test_paths_are_counted_exactly_beyond_64_bits():
    assert StateSpace.levels(np.zeros((50, 5))).count_paths() == 5**50
    benchmark = StateSpace.levels(np.zeros((48, 5)), abs(np.arange(-2, 3)), 1, 24)
    assert benchmark.count_paths() == approx(7.9e18, rel=0.01)


def test_sampling_is_uniform_over_paths():
    space = StateSpace.levels(np.tile([0, 1, 2], (3, 1)), [0, 1, 2], 1, 3)
    counts = Counter(map(tuple, space.sample(20_000, seed=0)))
    assert set(counts) == set(listed(np.tile([0, 1, 2], (3, 1)), 1, 3))
    assert list(counts.values()) == approx([20_000 / len(counts)] * len(counts), rel=0.1)


def graph(edges, **attributes):
    made = nx.DiGraph(edges)
    nx.set_node_attributes(made, 1.0, "value")
    for name, values in attributes.items():
        nx.set_node_attributes(made, values, name)
    return made


def test_a_source_and_a_sink_without_values_are_no_periods():
    diamond = graph([("a", "c"), ("b", "c")], value={"a": 2, "b": 3}, weight={"b": 1})
    diamond.add_edges_from([("start", "a"), ("start", "b"), ("c", "end")])
    assert StateSpace(diamond).support([1, 1])[0] == 4
    assert StateSpace(diamond, budget=0.5).support([1, 1])[0] == 3


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: StateSpace(graph([(0, 1), (1, 0)])), "cycle"),
        (lambda: StateSpace(nx.DiGraph()), "no path"),
        (lambda: StateSpace(nx.Graph([(0, 1)])), "DiGraph"),
        (lambda: StateSpace(graph([(0, 1), (1, 2), (0, 2)])), "not layered"),
        (lambda: StateSpace(graph([(0, 1), (1, 2), (0, 3)])), "node 3 ends"),
        (lambda: StateSpace(nx.DiGraph([(0, 1), (0, 2)])), "no value"),
        (lambda: StateSpace(graph([(0, 1)], value={1: [1, 2]})), "same shape"),
        (lambda: StateSpace(graph([(0, 1)], weight=1), budget=1.5), "lightest path weighs 2"),
        (lambda: StateSpace.levels([1, 2]), "periods x levels"),
        (lambda: StateSpace.levels(np.eye(3), [1, 2]), "one a level"),
        (lambda: StateSpace.levels(np.eye(3), max_jump=-1), "max_jump"),
    ],
)
def test_mistakes_are_refused(declare, message):
    with pytest.raises(ModelError, match=message):
        declare()


def test_too_many_states_are_refused_with_a_way_out(thresholds):
    thresholds.state_space_arcs = 10_000
    weights = np.random.default_rng(0).random((48, 5))
    with pytest.raises(ModelError, match="Round the weights"):
        StateSpace.levels(weights, weights, 1, 24)
