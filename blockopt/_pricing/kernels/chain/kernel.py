"""The pricing kernel for chains."""

from __future__ import annotations

from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from ...._program import Array, Mask, Run
from ...batch import BlockBatch
from ..protocol import PricingTask
from .levels import uncapacitated_path
from .parts import Parts, PricedParts
from .piecewise import MOST_BLOCKS, best_path
from .reading import read_chain


class _Scales(NamedTuple):
    """No vertex of a block has a part larger than `reach`. `typical` is the size against which errors count."""

    reach: Array
    typical: Array
    idle: Array

    @staticmethod
    def of(flows: Parts, states: Parts) -> _Scales:
        total, forced, least = zip(flows.magnitudes(), states.magnitudes())
        reach = np.where(np.add(*total) > 0, np.add(*total), 1.0)
        return _Scales(
            reach, np.maximum(np.add(*forced), np.minimum(np.minimum(*least), reach)), flows.idle()
        )


class ChainKernel:
    """Minimises the costs of flows and states under `state[k] = state[k - 1] + flow[k]`.

    It first drops the flows' capacities, which leaves a very short recursion. Where that answer is feasible it is
    optimal. The other blocks take the general recursion.
    """

    name: ClassVar[str] = "dynamic programming along a chain"
    compiles: ClassVar[bool] = False

    def __init__(self, flows: Parts, states: Parts, slacks: int, fits: Mask) -> None:
        self._flows, self._states, self._slacks, self.fits = flows, states, slacks, fits

    @classmethod
    def recognize(cls, batch: BlockBatch) -> ChainKernel | None:
        if not batch.is_linear or not batch.integer.any():
            return None
        for local_integers in (
            2,
            4,
        ):  # with fewer, the start of a running sum is not taken for one large part
            if chain := read_chain(batch, local_integers):
                flows, states = Parts.read(batch, chain, 0), Parts.read(batch, chain, 1)
                if flows and states:
                    return cls(flows, states, len(chain.ranged), chain.fits)
        return None

    @cached_property
    def _scales(self) -> _Scales:
        return _Scales.of(self._flows, self._states)

    def _by_column(self, table: Array, slack: float) -> Array:
        """The table with a row for each column, each slack, and the padding column."""
        return np.vstack([table.T, np.full((self._slacks, len(table)), slack), np.zeros(len(table))])

    def minimize(self, task: PricingTask, run: Run) -> tuple[Array, Array]:
        parts, scales, cost = [self._flows, self._states], self._scales, self._by_column(task.cost, 0.0)
        if not task.plain:
            lower, upper = self._by_column(task.lower, -np.inf), self._by_column(task.upper, np.inf)
            parts = [part.within(task.blocks, lower, upper) for part in parts]
            scales = _Scales.of(*parts)
        flows, states = (PricedParts(part, cost, 8 * scales.reach) for part in parts)
        cap, noise, x = 3 * scales.reach, 1e-12 * scales.typical, np.zeros(cost.shape)

        def attained(path: Array, bounds: Array, error: Array) -> Mask:
            """Set `x` from the states, and say where it is feasible, costs the bound and is far from every cap."""
            tolerance, steps = error + 1e-13 * abs(path).max(axis=0), np.diff(path, axis=0, prepend=0)
            misses, terms = zip(flows.realize(steps, tolerance, x), states.realize(path, tolerance, x))
            largest = np.max([*terms, abs(path)], axis=(0, 1))
            feasible = np.max(misses, axis=(0, 1)) <= 1e-9 * (scales.typical + largest)
            gap = (cost * x).sum(axis=0) - bounds
            return feasible & (largest <= 1.5 * scales.reach) & (gap <= 1e-9 * abs(cost * x).sum(axis=0))

        path, bounds = uncapacitated_path(flows.segments, states.segments, scales.idle, cap, noise)
        done = attained(path, bounds, noise) | (bounds == np.inf)
        if len(rest := np.flatnonzero(~done)):
            for blocks in np.split(rest, range(MOST_BLOCKS, len(rest), MOST_BLOCKS)):
                segments = flows.segments.take(blocks), states.segments.take(blocks)
                path[:, blocks], bounds[blocks], error = best_path(segments[0], segments[1], cap[blocks], run)
                noise[blocks] = np.maximum(noise[blocks], error)
            done = attained(path, bounds, noise) | (bounds == np.inf)
        return x[: task.cost.shape[1]].T.copy(), np.where(done, bounds, np.nan)
