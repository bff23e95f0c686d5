"""Dynamic programming over the (node, budget left) states of a layered graph."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._errors import ModelError
from .._plan import THRESHOLDS
from .._program import Array, Indices
from .._program.arrays import ranges
from .base import EmptySetError


class Arcs(NamedTuple):
    """The arcs between two layers, sorted by `end`. Those of end state s begin at `starts[s]`."""

    origin: Indices
    end: Indices
    starts: Indices

    @staticmethod
    def sort(origin: Indices, end: Indices) -> "Arcs":
        order = np.argsort(end, kind="stable")
        end = end[order]
        return Arcs(origin[order], end, np.flatnonzero(np.diff(end, prepend=-1)))


class Lattice:
    """The paths within a budget, as a layered graph in which every path is allowed.

    `nodes[t][s]` is the node of state s of layer t, and `arcs[t]` leads from layer t to the next.
    """

    def __init__(self, layers: list[Indices], edges: list[Indices], weights: Array, budget: float | None):
        """`layers[t]` lists nodes, and `edges[t]` the (tail, head) pairs that leave them."""
        if budget is None:
            weights, budget = np.zeros(len(weights)), 0.0
        # The least and the most weight that a path can still gather after each node.
        least, most = np.full(len(weights), np.inf), np.full(len(weights), -np.inf)
        least[layers[-1]] = most[layers[-1]] = 0.0
        for tail, head in (pairs.T for pairs in reversed(edges)):
            np.minimum.at(least, tail, least[head] + weights[head])
            np.maximum.at(most, tail, most[head] + weights[head])
        lightest = (least + weights)[layers[0]].min()
        # Amounts of budget that differ by less than this are one state.
        grain = 1e-9 * (max(abs(lightest), min(abs(budget), abs(weights).sum())) or abs(weights).max() or 1.0)
        if lightest > budget + grain:
            raise EmptySetError(
                f"The state space is empty: its lightest path weighs {lightest:g}, over the budget of "
                f"{budget:g}. Raise the budget or lower the weights."
            )

        def enter(node: Indices, left: Array) -> tuple[Indices, Array, Indices, Indices]:
            """Make a layer from moves into `node` with the budget `left`.

            Returns its states' nodes and budgets, the moves that can be finished, and the state of each.
            """
            left = np.minimum(left - weights[node], most[node])
            kept = np.flatnonzero(left >= least[node] - 2 * grain)
            node, left = node[kept], left[kept]
            level = np.unique(np.round(left / grain), return_inverse=True)[1]
            _, first, state = np.unique(node * len(kept) + level, return_index=True, return_inverse=True)
            return node[first], left[first], kept, state

        node, left, _, _ = enter(layers[0], np.full(len(layers[0]), budget))
        self.nodes, self.arcs, self.arc_count = [node], list[Arcs](), 0
        for tail, head in (pairs.T for pairs in edges):
            begin = np.searchsorted(node, tail)
            counts = np.searchsorted(node, tail, side="right") - begin
            self.arc_count += int(counts.sum())
            if self.arc_count > (limit := THRESHOLDS.state_space_arcs):
                raise ModelError(
                    f"The state space needs over {limit:,} arcs between (node, budget used) states by "
                    f"period {len(self.nodes)} of {len(layers)}. Round the weights to multiples of a coarser "
                    "unit, so that fewer totals arise, or use fewer nodes or edges."
                )
            origin = ranges(begin, counts)
            node, left, kept, state = enter(np.repeat(head, counts), left[origin])
            self.nodes.append(node)
            self.arcs.append(Arcs.sort(origin[kept], state))

    @cached_property
    def _reversed(self) -> list[Arcs]:
        return [Arcs.sort(arcs.end, arcs.origin) for arcs in reversed(self.arcs)]

    @staticmethod
    def _sweep(nodes: list[Indices], steps: list[Arcs], gains: Array) -> tuple[list[Array], list[Indices]]:
        """The best total up to each state, and the state before it; one column per column of `gains`."""
        totals, before = [gains[nodes[0]]], []
        for node, (origin, end, starts) in zip(nodes[1:], steps):
            offers = totals[-1][origin]
            best = np.maximum.reduceat(offers, starts)
            before.append(np.maximum.reduceat(np.where(offers == best[end], origin[:, None], 0), starts))
            totals.append(best + gains[node])
        return totals, before

    def longest(self, gains: Array) -> tuple[Array, Indices]:
        """For each row of `gains` (one entry a node), the largest total of a path, and its nodes."""
        totals, before = self._sweep(self.nodes, self.arcs, gains.T)
        each, states = np.arange(len(gains)), [totals[-1].argmax(axis=0)]
        for pointers in reversed(before):
            states.append(pointers[states[-1], each])
        return totals[-1].max(axis=0), self.nodes_of(states[::-1])

    def through(self, gains: Array) -> Indices:
        """The longest path through each node that lies on some path, one a row."""
        ahead, before = self._sweep(self.nodes, self.arcs, gains[:, None])
        behind, after = self._sweep(self.nodes[::-1], self._reversed, gains[:, None])
        node, sizes = np.concatenate(self.nodes), [len(states) for states in self.nodes]
        layer, first = np.repeat(np.arange(len(sizes)), sizes), np.cumsum([0] + sizes)
        order = np.lexsort((-(np.concatenate(ahead) + np.concatenate(behind[::-1]))[:, 0], node))
        best = np.sort(order[np.diff(node[order], prepend=-1) > 0])
        states = np.zeros((len(sizes), len(best)), int)
        states[layer[best], np.arange(len(best))] = best - first[layer[best]]
        splits = np.searchsorted(layer[best], np.arange(1, len(sizes)))
        for t, split in reversed(list(enumerate(splits))):
            states[t, split:] = before[t][states[t + 1, split:], 0]
        for t, split in enumerate(splits):
            states[t + 1, :split] = after[-1 - t][states[t, :split], 0]
        return self.nodes_of(list(states))

    def count(self) -> int:
        """The number of paths, in exact arithmetic."""
        ways = np.ones(len(self.nodes[0]), object)
        for arcs in self.arcs:
            ways = np.add.reduceat(ways[arcs.origin], arcs.starts)
        return int(ways.sum())

    def every(self) -> Indices:
        """All paths, one a row."""
        state, paths = np.arange(len(self.nodes[-1])), self.nodes[-1][:, None]
        for node, arcs in zip(self.nodes[-2::-1], self.arcs[::-1]):
            counts = np.diff(arcs.starts, append=len(arcs.end))[state]
            state = arcs.origin[ranges(arcs.starts[state], counts)]
            paths = np.column_stack([node[state], np.repeat(paths, counts, axis=0)])
        return paths

    def sample(self, count: int, rng: np.random.Generator) -> Indices:
        """Paths drawn uniformly, backwards, each arc in proportion to the paths that reach it."""
        logs = [np.zeros(len(self.nodes[0]))]
        for arcs in self.arcs:
            logs.append(np.logaddexp.reduceat(logs[-1][arcs.origin], arcs.starts))
        chances = np.exp(logs[-1] - logs[-1].max())
        states = [rng.choice(len(chances), count, p=chances / chances.sum())]
        for t, arcs in reversed(list(enumerate(self.arcs))):
            cumulative = np.cumsum(np.exp(logs[t][arcs.origin] - logs[t + 1][arcs.end]))
            state, last = states[-1], np.append(arcs.starts[1:], len(arcs.end)) - 1
            arc = np.searchsorted(cumulative, state + rng.random(count))
            states.append(arcs.origin[np.clip(arc, arcs.starts[state], last[state])])
        return self.nodes_of(states[::-1])

    def network(self) -> tuple[Indices, Indices, Indices]:
        """The node of every state, and the origin and end of every arc; -1 is the source and the sink."""
        first = np.cumsum([0] + [len(states) for states in self.nodes])
        origins = [np.full(first[1], -1), *(at + arcs.origin for at, arcs in zip(first, self.arcs))]
        ends = [np.arange(first[1]), *(at + arcs.end for at, arcs in zip(first[1:], self.arcs))]
        last = np.arange(first[-2], first[-1])
        return (
            np.concatenate(self.nodes),
            np.concatenate([*origins, last]),
            np.concatenate([*ends, np.full(len(last), -1)]),
        )

    def nodes_of(self, states: list[Indices]) -> Indices:
        """Paths as rows of nodes, from their states in each layer."""
        return np.column_stack([node[state] for node, state in zip(self.nodes, states)])
