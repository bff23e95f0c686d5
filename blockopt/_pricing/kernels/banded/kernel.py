"""The pricing kernel for banded convex blocks."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from ...._plan import THRESHOLDS
from ...._program import Array, Indices, Run
from ...batch import BlockBatch
from ..protocol import PricingTask
from .equations import Equations, NormalEquations, banded_equations
from .methods import Method, Programs, active_set, interior_point

_ACTIVE_SET_STEPS, _INTERIOR_STEPS = 16, 50
_FEASIBLE, _OPTIMAL = 1e-9, 1e-8  # the residual and the relative gap of a solution, on scaled data


class BandedKernel:
    """An active set method from each block's last solution, and an interior point method where that fails.

    A step of either solves the banded normal equations of all blocks in one call. An answer counts only when it is
    feasible and its multipliers prove its value.
    """

    name: ClassVar[str] = "banded Newton method"
    compiles: ClassVar[bool] = False

    def __init__(self, batch: BlockBatch, equations: Equations) -> None:
        self._equations, self.fits = equations, equations.fits
        self._lower = np.hstack([batch.lower, batch.row_lower[:, equations.ranged]])
        self._upper = np.hstack([batch.upper, batch.row_upper[:, equations.ranged]])
        self._start: list[Array] | None = None  # each block's latest x, y and pinned columns

    @classmethod
    def recognize(cls, batch: BlockBatch) -> BandedKernel | None:
        enough = THRESHOLDS.banded_linear_blocks if batch.is_linear else THRESHOLDS.banded_blocks
        if batch.cones or batch.integer.any() or not batch.matrix.shape[0] or len(batch) < enough:
            return None
        equations = banded_equations(batch)
        return cls(batch, equations) if equations else None

    @cached_property
    def _scaled(self) -> tuple[NormalEquations, Array, Array]:
        """The equations with entries of at most one, their sides, and the columns' units.

        A column's unit is the size at which it balances the other terms of its rows.
        """
        matrix, sides = self._equations.matrix, self._equations.sides
        bounds = abs(np.array([self._lower, self._upper]))
        own, magnitudes = np.where(np.isfinite(bounds), bounds, 0.0).max(axis=0), abs(matrix.entries)
        terms = np.maximum.reduceat(magnitudes * own[:, matrix.columns], matrix.row_starts, axis=1)
        sizes = np.maximum(terms, abs(sides))
        implied = np.zeros(own.shape[::-1])
        np.maximum.at(implied, matrix.columns, (sizes[:, matrix.rows] / magnitudes).T)
        units = np.where(own > 0, own, implied.T)
        typical = units.max(axis=1, keepdims=True)
        units = np.where(units > 0, units, np.where(typical > 0, typical, 1.0))
        entries = matrix.entries * units[:, matrix.columns]
        scale = np.maximum.reduceat(abs(entries), matrix.row_starts, axis=1)
        scaled = replace(matrix, entries=np.ascontiguousarray(entries / scale[:, matrix.rows]))
        return NormalEquations(scaled, self._equations.band), np.ascontiguousarray(sides / scale), units

    def minimize(self, task: PricingTask, run: Run) -> tuple[Array, Array]:
        rows, size = slice(None) if task.plain else task.blocks, task.cost.shape[1]
        normal, sides, units = self._scaled
        if self._start is None:
            self._start = [np.zeros(units.shape), np.zeros(sides.shape), np.zeros(units.shape, np.int8)]
        units = units[rows]
        cost, curvature, lower, upper = (np.zeros(units.shape) for _ in range(4))
        cost[:, :size], curvature[:, :size] = (
            task.cost * units[:, :size],
            task.curvature * units[:, :size] ** 2,
        )
        lower[:, :size], lower[:, size:] = task.lower, self._lower[rows, size:]
        upper[:, :size], upper[:, size:] = task.upper, self._upper[rows, size:]
        scale = np.maximum(np.maximum(abs(cost).max(axis=1), curvature.max(axis=1)), 1e-200)[:, None]
        programs = Programs(
            task.blocks, cost / scale, curvature / scale, lower / units, upper / units, sides[rows]
        )
        x, y, pinned = (table[task.blocks] for table in self._start)
        y /= scale
        pinned[((pinned < 0) & np.isinf(lower)) | ((pinned > 0) & np.isinf(upper))] = 0
        pinned[lower == upper] = -1
        bounds = np.full(len(x), np.nan)

        def follow(method: Method, pending: Indices) -> None:
            """Run `method` on the rows `pending`, and record each as it is solved."""
            iterate = next(method, None)
            while iterate:
                run.check()
                size = np.maximum(abs(iterate.x).max(axis=1), 1e-3)
                near = np.flatnonzero(abs(iterate.residual).max(axis=1) <= _FEASIBLE * size)
                part, point = programs.take(pending[near]), iterate.x[near]
                proven = part.bound(point, iterate.y[near], iterate.slope[near])
                terms = (part.cost + part.curvature * point / 2) * point
                value, allowed = terms.sum(axis=1), _OPTIMAL * (abs(terms).sum(axis=1) + 1e-3)
                good = value - proven <= np.maximum(allowed, 0.01 * task.slack / scale[pending[near], 0])
                done, solved = near[good], pending[near[good]]
                x[solved], y[solved], pinned[solved] = point[good], iterate.y[done], iterate.pinned[done]
                bounds[solved] = np.minimum(proven, value)[good]
                going = np.flatnonzero(np.isnan(bounds[pending]) & (size < 1e8))
                if not len(pending := pending[going]):
                    return
                try:
                    iterate = method.send(going)
                except StopIteration:
                    return

        with np.errstate(
            over="ignore", invalid="ignore"
        ):  # an unbounded or infeasible row diverges, and is dropped
            if curvature.any():
                follow(active_set(programs, normal, x, y, pinned, _ACTIVE_SET_STEPS), np.arange(len(x)))
            if len(rest := np.flatnonzero(np.isnan(bounds))):
                follow(interior_point(programs.take(rest), normal, _INTERIOR_STEPS), rest)
        if curvature.any():
            for table, latest in zip(self._start, (x, y * scale, pinned)):
                table[rows] = latest
        return np.clip((x * units)[:, :size], task.lower, task.upper), bounds * scale[:, 0]
