"""Decision diagrams in the form in which shortest paths are quickest to find."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...._program import Array, Indices
from ...._program.arrays import ranges
from ...tables import distinct, runs, scrambled
from .building import ArcLayer

_LAYER_OVERHEAD = 3_000  # arcs that take as long as the array calls of one more layer


class _Arcs(NamedTuple):
    """Arcs sorted by tail, where node i has `degree[i]`. An arc's `move` is a row of `moves`, a list of labels."""

    degree: Indices
    head: Indices
    move: Indices
    moves: Indices

    @property
    def slots(self) -> int:
        return len(self.degree) * int(self.degree.max(initial=1))


class Diagrams:
    """Reduced diagrams of `count` blocks, on each of which several problems are solved at once, in `lanes`.

    Label i confines column `column[i]` of block `owner[i]` to `[low[i], high[i]]`.
    """

    def __init__(self, layers: list[ArcLayer], order: list[int], count: int, lanes: int) -> None:
        self.owner, self.low, self.high = (np.concatenate(field) for field in list(zip(*layers))[3:])
        sizes = np.array([len(layer.owner) for layer in layers])
        self.column = np.repeat(order, sizes)
        merged: list[_Arcs] = []
        classes = np.zeros(layers[-1].head.max(initial=0) + 1, int)  # the nodes of the last layer are all one
        for index in reversed(range(len(layers))):
            nodes = layers[index - 1].head.max(initial=0) + 1 if index else count
            arcs, classes = _reduced(layers.pop(), classes, nodes, sizes[:index].sum())
            joined = _joined(arcs, merged[-1], _LAYER_OVERHEAD // lanes) if merged else None
            merged[len(merged) - bool(joined) :] = [joined or arcs]
        merged.reverse()
        self._roots = classes

        # In a table, node i's arcs are column i. Missing arcs take the last move, which costs infinity.
        self._heads, self._moves, first = [], [], 0
        for arcs in merged:
            tail = np.arange(len(arcs.degree)).repeat(arcs.degree)
            slot = ranges(0 * arcs.degree, arcs.degree)
            shape = (arcs.degree.max(initial=1), max(len(arcs.degree), 1))
            self._heads.append(np.zeros(shape, np.int32))
            self._moves.append(np.full(shape, -1, np.int32))
            self._heads[-1][slot, tail], self._moves[-1][slot, tail] = arcs.head, first + arcs.move
            first += len(arcs.moves)
        lengths = np.concatenate([np.full(len(arcs.moves), arcs.moves.shape[1]) for arcs in merged] + [[0]])
        labels = np.concatenate([arcs.moves.ravel() for arcs in merged])
        self._labels = sp.csr_array(
            (np.ones(len(labels)), labels, np.append(0, lengths.cumsum())), (first + 1, len(self.owner))
        )

    def shortest(self, weights: Array, diagram: Indices, lane: Indices) -> tuple[Array, Indices]:
        """The least weight of a path in each `diagram` and `lane`, given `weights` by label and lane.

        Also returns the labels of those paths that exist, one row for each.
        """
        costs = self._labels @ weights
        costs[-1] = np.inf
        ahead = [np.zeros((1, weights.shape[1]))]
        for heads, moves in zip(self._heads[::-1], self._moves[::-1]):
            totals = ahead[-1].take(heads, axis=0)
            totals += costs.take(moves, axis=0)
            ahead.append(totals.min(axis=0))
        node = self._roots[diagram]
        least = np.where(node >= 0, ahead.pop()[node, lane], np.inf)

        node, lane, path = node[least < np.inf], lane[least < np.inf], []
        for heads, moves in zip(self._heads, self._moves):
            best = (ahead.pop()[heads[:, node], lane] + costs[moves[:, node], lane]).argmin(axis=0)
            path.append(moves[best, node])
            node = heads[best, node]
        taken, pointers = np.transpose(path).ravel(), self._labels.indptr
        labels = self._labels.indices[ranges(pointers[taken], pointers[taken + 1] - pointers[taken])]
        return least, labels.reshape(len(lane), len(labels) // max(len(lane), 1))


def _reduced(layer: ArcLayer, classes: Indices, nodes: int, first_label: int) -> tuple[_Arcs, Indices]:
    """Drop the arcs into dead ends (class -1), and merge the nodes that are left with the same arcs (Bryant 1986)."""
    head = classes[layer.head]
    alive = np.flatnonzero(head >= 0)
    tail, label, head = layer.tail[alive], layer.label[alive], head[alive]
    starts, degree = runs(tail)
    firsts, number = distinct(np.add.reduceat(scrambled((head << 31) + label), starts))
    classes = np.full(nodes, -1)
    classes[tail[starts]] = number
    kept = ranges(starts[firsts], degree[firsts])
    return _Arcs(
        degree[firsts], head[kept], label[kept], first_label + np.arange(len(layer.owner))[:, None]
    ), classes


def _joined(upper: _Arcs, lower: _Arcs, overhead: int) -> _Arcs | None:
    """One layer for two, if that is less work."""
    onward = lower.degree[upper.head]
    degree = np.add.reduceat(onward, upper.degree.cumsum() - upper.degree)
    if len(degree) * degree.max(initial=1) > 0.9 * (upper.slots + lower.slots) + overhead:
        return None
    second = ranges((lower.degree.cumsum() - lower.degree)[upper.head], onward)
    pairs = upper.move.repeat(onward).astype(int), lower.move[second]
    firsts, move = distinct(scrambled(pairs[0] * len(lower.moves) + pairs[1]))
    moves = np.hstack([upper.moves[pairs[0][firsts]], lower.moves[pairs[1][firsts]]])
    if moves.size > len(second) + overhead:  # adding up the moves would cost more than the arcs save
        return None
    return _Arcs(degree, lower.head[second], move, moves)
