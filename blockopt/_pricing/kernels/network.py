"""Flows from one source through a network whose capacities do not bind."""

from __future__ import annotations

from typing import ClassVar

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, dijkstra

from ..._program import Array, Indices, Mask, Run
from ..batch import BlockBatch
from ..tables import row_dots
from .protocol import PricingTask

_PASSES = (
    100  # of Bellman and Ford's method; potentials that still fall then probably lie on a negative cycle
)


class NetworkKernel:
    """Each demand takes a shortest path from the source (Dijkstra 1959; Johnson 1977 for negative costs).

    A row is a node, and one more node stands for the outside. A column is an arc, and so is the slack of an
    inequality. A network with one sink is the same with its rows negated. The graphs of all blocks are searched as
    one. Bounds on the flows are checked afterwards.
    """

    name: ClassVar[str] = "shortest paths"
    compiles: ClassVar[bool] = False

    def __init__(self, batch: BlockBatch, factors: Array) -> None:
        matrix, count, outside = batch.matrix, len(batch), batch.matrix.shape[0]
        ranged = np.flatnonzero(np.any(batch.row_lower < batch.row_upper, axis=0))
        has_lower = np.isfinite(batch.row_lower)
        sides = np.where(has_lower, batch.row_lower, batch.row_upper)
        self._integer, self._origin = batch.integer, np.where(np.isfinite(batch.lower), batch.lower, 0.0)
        terms = matrix.entries * self._origin[:, matrix.columns]
        supply = factors * (np.where(np.isfinite(sides), sides, 0.0) - matrix.row_sums(terms))
        supply = np.column_stack([supply, -supply.sum(axis=1)])
        supply[abs(supply) <= 1e-13 * abs(supply).sum(axis=1, keepdims=True)] = 0
        sign = np.where((supply > 0).sum(axis=1, keepdims=True) <= 1, 1.0, -1.0)
        supply, factors = supply * sign, factors * sign

        # An arc has a positive entry at its tail, and a negative one at its head.
        columns = np.append(matrix.columns, batch.size + np.arange(len(ranged)))
        rows = np.append(matrix.rows, ranged)
        entries = np.hstack([matrix.entries, np.where(has_lower[:, ranged], -1.0, 1.0)]) * factors[:, rows]
        order, sizes = np.argsort(columns, kind="stable"), np.bincount(columns)
        one, other = order[sizes.cumsum() - sizes], order[sizes.cumsum() - 1]
        ends, leaves = (rows[one], np.where(sizes == 2, rows[other], outside)), entries[:, one] > 0
        tail, head = np.where(leaves, *ends), np.where(~leaves, *ends)
        self._unit = abs(entries[:, one])  # the flow in one unit of a column
        room = (
            np.hstack([batch.upper - self._origin, (batch.row_upper - batch.row_lower)[:, ranged]])
            * self._unit
        )

        balanced = abs(entries[:, one] + entries[:, other]) <= 1e-12 * self._unit
        uncapacitated = (room == 0) | (room >= (1 - 1e-12) * supply.max(axis=1, keepdims=True))
        self.fits: Mask = np.all((balanced | (sizes == 1)) & uncapacitated, axis=1) & (
            (supply > 0).sum(axis=1) <= 1
        )
        self.fits &= np.isfinite(batch.lower).all(axis=1) & np.isfinite(sides).all(axis=1)
        if batch.integer.any():  # every sum of demands must be a whole number of units of each integer column
            units = self._unit[:, : batch.size][:, batch.integer]
            multiples = np.hstack([supply / units[:, :1], units[:, :1] / units])
            self.fits &= np.all(abs(multiples - np.rint(multiples)) <= 1e-11 * abs(multiples), axis=1)
        self._closed, self._source, self._demand = room == 0, supply.argmax(axis=1), np.maximum(-supply, 0)
        self._arcs = np.argsort(tail, axis=1, kind="stable")  # the tables below are in this order
        self._tail, self._head = (
            np.take_along_axis(end, self._arcs, axis=1).astype(np.int32) for end in (tail, head)
        )
        offsets = (outside + 1) * np.arange(count)[:, None]
        self._degree = np.bincount((tail + offsets).ravel(), minlength=supply.size).reshape(supply.shape)

    @classmethod
    def recognize(cls, batch: BlockBatch) -> NetworkKernel | None:
        matrix, sizes = batch.matrix, batch.matrix.column_sizes
        if not batch.is_linear or matrix.shape[0] < 2 or sizes.min() < 1 or sizes.max() > 2:
            return None
        # Scale the rows along a spanning tree, so that the two entries of a column cancel.
        shared = np.flatnonzero(sizes[matrix.columns] == 2)
        pairs = shared[np.argsort(matrix.columns[shared], kind="stable")].reshape(-1, 2)
        pairs = np.vstack([pairs, pairs[:, ::-1]])
        height, (first, second) = matrix.shape[0], matrix.rows[pairs].T
        graph = sp.csr_array((np.ones(len(pairs)), (first, second)), (height, height))
        order, parent = breadth_first_order(graph, 0)
        if len(order) < height:
            return None
        on_tree, link = parent[second] == first, np.zeros((height, 2), int)
        link[second[on_tree]] = pairs[on_tree]
        factors = (-matrix.entries[:, link[:, 0]] / matrix.entries[:, link[:, 1]]).T.copy()
        factors[0] = 1
        with np.errstate(over="ignore", under="ignore"):
            for row in order[1:].tolist():
                factors[row] *= factors[parent[row]]
        return cls(batch, factors.T) if np.all((abs(factors) > 1e-100) & (abs(factors) < 1e100)) else None

    def minimize(self, task: PricingTask, run: Run) -> tuple[Array, Array]:
        rows = slice(None) if task.plain else task.blocks
        (count, size) = task.cost.shape
        unit = self._unit[rows]
        origin = self._origin[rows]
        demand = self._demand[rows]
        lengths = np.zeros(unit.shape)
        lengths[:, :size] = task.cost / unit[:, :size]
        lengths[self._closed[rows]] = np.inf
        if not task.plain:
            lengths[:, :size][task.upper == origin] = np.inf
        arcs = (self._arcs[rows] + unit.shape[1] * np.arange(count)[:, None]).ravel()
        offsets = demand.shape[1] * np.arange(count, dtype=np.int32)
        tail, head = ((end[rows] + offsets[:, None]).ravel() for end in (self._tail, self._head))
        lengths, unsettled = _nonnegative(lengths.take(arcs), tail, head, demand.size)

        pointers = np.append(0, self._degree[rows].cumsum()).astype(np.int32)
        graph = sp.csr_array((lengths, head, pointers), (demand.size, demand.size))
        distance, before, _ = dijkstra(
            graph, indices=self._source[rows] + offsets, return_predecessors=True, min_only=True
        )
        tree = np.flatnonzero(before.take(head) == tail)
        tree = tree[
            distance[tail[tree]] + lengths[tree] <= distance[head[tree]]
        ]  # the shortest of parallel arcs
        into, flows = np.full(demand.size, -1), np.zeros(unit.size)
        into[head[tree]] = tree
        node = np.flatnonzero(demand)
        amount, stranded = demand.take(node), node[np.isinf(distance[node])] // demand.shape[1]
        while len(node):
            arc, amount = into[node][into[node] >= 0], amount[into[node] >= 0]
            np.add.at(flows, arcs[arc], amount)
            node = tail[arc]

        points = origin + flows.reshape(unit.shape)[:, :size] / unit[:, :size]
        doubtful = np.zeros(count, bool)
        doubtful[unsettled // demand.shape[1]] = True
        if not task.plain or self._integer.any():
            fitted = np.clip(np.where(self._integer, np.rint(points), points), task.lower, task.upper)
            doubtful |= np.any(abs(fitted - points) > 1e-11 * abs(fitted), axis=1)
            points = fitted
        bounds = np.where(doubtful, np.nan, row_dots(task.cost, points))
        bounds[stranded] = np.inf
        return points, bounds


def _nonnegative(lengths: Array, tail: Indices, head: Indices, nodes: int) -> tuple[Array, Indices]:
    """Lengths that rank paths alike and are not negative; and the nodes at which no such potentials were found."""
    potential, falling = np.zeros(nodes), np.flatnonzero(lengths < 0)
    if not len(falling):
        return lengths, falling
    for _ in range(_PASSES):
        np.minimum.at(potential, head[falling], potential[tail[falling]] + lengths[falling])
        falling = np.flatnonzero(potential[tail] + lengths < potential[head])
        if not len(falling):
            break
    return np.maximum(potential[tail] + lengths - potential[head], 0), head[falling]
