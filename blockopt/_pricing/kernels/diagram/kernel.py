"""The pricing kernel for decision diagrams."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from ...._plan import THRESHOLDS
from ...._program import Array, Indices, Mask, Run
from ...batch import BlockBatch
from ...presolve import with_implied_bounds
from ...tables import distinct, ranks, row_hashes, scrambled
from ..protocol import PricingTask
from .building import build_layers
from .domains import domains, normalized
from .paths import Diagrams
from .roles import Roles, column_order, find_roles

_SAMPLE = 3  # diagrams that are built to tell whether those of a batch stay small


class DiagramKernel:
    """Every solution of a block is a path in its diagram, which is built once. Pricing is a shortest path.

    Blocks whose constraints differ only in their units share a diagram.
    """

    name: ClassVar[str] = "decision diagram"
    compiles: ClassVar[bool] = True

    def __init__(self, batch: BlockBatch, roles: Roles) -> None:
        self._roles, self._own_bounds = roles, (batch.lower, batch.upper)
        batch, self._units = normalized(with_implied_bounds(batch, ~roles.determined), roles)
        self._linked = np.flatnonzero(roles.paired | roles.consecutive)
        self._rising = np.isinf(batch.upper[:, self._linked])
        self._falling = np.isinf(batch.lower[:, self._linked])
        self._models, self._diagram_of = _shared_diagrams(batch)
        self._batch = batch.take(self._models)
        sample = np.unique(np.linspace(0, len(self._models) - 1, _SAMPLE).astype(int))
        trial = self._build(sample, Run())
        self.fits: Mask = np.full(len(batch), 2 * trial[1].sum() > len(sample))
        self._built = trial if len(sample) == len(self._models) else None

    @classmethod
    def recognize(cls, batch: BlockBatch) -> DiagramKernel | None:
        searched = 0 < len(batch.matrix.rows) <= THRESHOLDS.diagram_entries
        if batch.cones or not batch.integer.any() or not searched:
            return None
        roles = find_roles(batch)
        return cls(batch, roles) if roles else None

    def _build(self, chosen: Indices, run: Run) -> tuple[Diagrams | None, Mask]:
        """The diagrams of the `chosen` models, and which of them are small enough to exist."""
        batch = self._batch.take(chosen)
        values, small = domains(batch, self._roles)
        if not small.any():
            return None, small
        order = column_order(batch, self._roles)
        layers, small = build_layers(batch, self._roles, order, values, small, run)
        lanes = len(self._diagram_of) // len(self._models)
        return Diagrams(layers, order, len(batch), lanes) if small.any() else None, small

    def minimize(self, task: PricingTask, run: Run) -> tuple[Array, Array]:
        diagrams, exists = self._built = self._built or self._build(np.arange(len(self._models)), run)
        points = np.zeros(task.cost.shape)
        if diagrams is None:
            return points, np.full(len(points), np.nan)
        diagram, units = self._diagram_of[task.blocks], self._units[task.blocks]
        lane = ranks(diagram, diagram)
        row = np.zeros((len(self._models), lane.max() + 1), int)  # of the task; spare lanes repeat the first
        row[diagram, lane] = np.arange(len(lane))
        cells = row[diagrams.owner] * task.cost.shape[1] + diagrams.column[:, None]
        values, weights = _best_values(diagrams, cells, units, task)
        unbounded = np.zeros(row.shape, bool)
        if (falling := np.isneginf(weights)).any():
            label, where = np.nonzero(falling)
            unbounded[diagrams.owner[label], where], weights[falling] = True, 0

        bounds, labels = diagrams.shortest(weights, diagram, lane)
        found = np.flatnonzero(bounds < np.inf)[:, None]
        if len(found):
            points[found, diagrams.column[labels]] = values[labels, lane[found]]

        # The values of linked columns cover the vertices under the block's own bounds, and no ray.
        cost, linked = task.cost[:, self._linked], self._linked
        doubtful = ((cost < 0) & self._rising[task.blocks]) | ((cost > 0) & self._falling[task.blocks])
        for given, own in () if task.plain else zip((task.lower, task.upper), self._own_bounds):
            doubtful |= given[:, linked] != own[task.blocks][:, linked]
        unknown = doubtful.any(axis=1) | unbounded[diagram, lane] | ~exists[diagram]
        return points, np.where(unknown, np.nan, bounds)


def _best_values(diagrams: Diagrams, cells: Indices, units: Array, task: PricingTask) -> tuple[Array, Array]:
    """By label and lane: the best value of the label's column within its interval, and what that costs."""
    cost, unit = task.cost.take(cells), units.take(cells)
    low, high = diagrams.low[:, None] * unit, diagrams.high[:, None] * unit
    closed = np.zeros(cells.shape, bool)
    if not task.plain:
        low, high = np.maximum(low, task.lower.take(cells)), np.minimum(high, task.upper.take(cells))
        closed = low > high + 1e-11 * unit
    with np.errstate(divide="ignore", invalid="ignore"):
        curvature = task.curvature.take(cells) if task.curvature.any() else 0.0
        values = np.clip(np.where(cost == 0, 0.0, -cost / curvature), low, high)
        weights = np.where(np.isinf(values), -np.inf, (cost + curvature * values / 2) * values)
    weights[closed] = np.inf
    return values, weights


def _shared_diagrams(batch: BlockBatch) -> tuple[Indices, Indices]:
    """The blocks whose diagrams are built, and the diagram of each block. Each serves about as many as the others."""
    tables = [batch.matrix.entries, batch.row_lower, batch.row_upper, batch.lower, batch.upper]
    hashes = np.zeros(len(batch), np.uint64)
    for table in tables:
        hashes = scrambled(hashes ^ row_hashes(np.clip(table, -1e30, 1e30).astype(np.float32)))
    firsts, label = distinct(hashes)
    copies = np.flatnonzero(firsts[label] != np.arange(len(batch)))
    for table in tables:
        apart = ~np.isclose(table[copies], table[firsts[label[copies]]], rtol=1e-13, atol=1e-15).all(axis=1)
        label[copies[apart]] = len(firsts) + copies[apart]
        copies = copies[~apart]
    lanes = -(-len(batch) // len(np.unique(label)))
    return distinct(scrambled(label * len(batch) + ranks(label, label) // lanes))
