"""Where each sample does most harm, when moving it has a price: `max(loss(d) - price * norm(d - sample))`."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._program import Array, Builder, Cone, Run, selection
from ..._robust import Forms
from ..._robust.loss import Loss
from ..._robust.oracle import Oracle, WorstCaseQuery
from ..._robust.oracle_choice import choose
from ..._robust.summands import Maxima
from ..._sets import ConicSet, Geometry, box, is_box
from .pieces import recession


class Ends(NamedTuple):
    """For each sample: a point, its loss less the price of getting there, and a bound on that over all points."""

    points: Array
    values: Array
    upper: Array


@dataclass(frozen=True, eq=False)
class TransportSearch:
    """The `samples` have the probabilities `chances`, and may move within `support`."""

    loss: Loss
    support: Geometry
    samples: Array
    chances: Array
    norm: float

    @cached_property
    def is_by_entry(self) -> bool:
        """Whether each entry moves on its own: over a box, in the 1-norm."""
        return is_box(self.support) and (self.norm == 1 or self.support.size == 1)

    def lengths(self, points: Array) -> Array:
        """From each sample to its row of `points`."""
        return np.linalg.norm(points - self.samples, self.norm, axis=1)

    def guess(self, y: Array, price: float, run: Run) -> Ends:
        """Good points, and a bound from the loss's steepest slopes, without a search.

        A convex loss lies above its tangent at each sample and at two corners. Along a tangent, an entry moves to
        the end of its range if the slope exceeds the price.
        """
        samples, (lower, upper) = self.samples, self.support.bounds
        if not (self.is_by_entry and self.loss.is_convex):
            return Ends(
                samples.copy(), self.loss.totals(y, samples, run) * 1.0, np.full(len(samples), np.inf)
            )
        points = np.vstack([samples, lower, upper])
        values, slopes = np.empty(len(points)), np.empty(points.shape)
        for row, point in enumerate(points):
            values[row], slopes[row] = (
                self.loss.totals(y, point[None], run)[0],
                self.loss.slope(y, point, run),
            )
        stay, rooms = values[: len(samples)], np.hstack([upper - samples, samples - lower])
        if not np.isfinite(values).all():
            worst = np.tile(points[values.argmax()], (len(samples), 1))
            found = np.full(len(samples), values.max())
            return Ends(worst, found - price * self.lengths(worst), np.full(len(samples), np.inf))
        offsets = values - (slopes * points).sum(axis=1)
        distinct = np.unique(slopes, axis=0, return_index=True)[1]
        offsets, slopes = offsets[distinct], slopes[distinct]
        gains = np.maximum(np.hstack([slopes, -slopes]) - price, 0)
        reached = offsets + samples @ slopes.T + rooms @ gains.T
        best, found = slopes[reached.argmax(axis=1)], reached.max(axis=1)
        ends = np.where(best > price, upper, np.where(best < -price, lower, samples))
        most = np.multiply(rooms, self._gains(y, price, run), out=np.zeros(rooms.shape), where=rooms > 0)
        return Ends(
            np.where((found > stay)[:, None], ends, samples), np.maximum(found, stay), stay + most.sum(axis=1)
        )

    def close(self, y: Array, price: float, ends: Ends, tolerance: float, run: Run) -> Ends:
        """Search the support for each sample whose bound is further than `tolerance` from its value."""
        points, values, upper = (part.copy() for part in ends)
        movable = self._gains(y, price, run) > 0 if self.is_by_entry else np.zeros(0, bool)
        for row in np.flatnonzero(np.isfinite(values) & (upper > values + tolerance)).tolist():
            oracle, axes = self.oracle(self.samples[row], price, movable)
            if oracle is None:
                upper[row] = values[row]
                continue
            starts = np.zeros((0, axes.shape[1]))
            found = oracle.maximize(y, WorstCaseQuery(run, True, tolerance, math.inf, starts, values[row]))
            if found.values[0] > values[row]:
                points[row] = np.clip(self.samples[row] + axes @ found.points[0], *self.support.bounds)
                values[row] = found.values[0]
            upper[row] = min(upper[row], found.upper)
            if values[row] == math.inf:
                break
        return Ends(points, values, np.maximum(upper, values))

    def oracle(self, sample: Array, price: float, movable: Array) -> tuple[Oracle | None, sp.csr_array]:
        """For one sample, over data z that stand for the point `sample + axes @ z`. None if it cannot move.

        Over a box, z has the share of the way that each entry goes up, and then down, where it is `movable`.
        Otherwise z has the move, and then its length.
        """
        size, (lower, upper) = len(sample), self.support.bounds
        if self.is_by_entry:
            steps = np.concatenate([upper - sample, lower - sample])
            kept = np.flatnonzero(movable & (steps != 0))
            axes = sp.csr_array((steps[kept], (kept % size, np.arange(len(kept)))), shape=(size, len(kept)))
            if not len(kept):
                return None, axes
            region, lengths = box(np.zeros(len(kept)), np.ones(len(kept))), abs(steps[kept])
            return choose(_priced(self.loss, sample, axes, price * lengths), region), axes
        moves, axes = self._moves(sample), selection(np.arange(size), size + 1)
        return choose(_priced(self.loss, sample, axes, price * np.eye(size + 1)[-1]), moves), axes

    def _moves(self, sample: Array) -> ConicSet:
        """The pairs of a move that stays in the support, and a number from its length to the longest."""
        size, (lower, upper), hull = len(sample), self.support.bounds, self.support.hull()
        assert hull is not None
        builder, each = Builder(), sp.eye_array(size, format="csr")
        longest = np.linalg.norm(np.maximum(upper - sample, sample - lower), self.norm)
        move, length = builder.columns(size), builder.columns(1, lower=0.0, upper=longest)
        builder.rows([(each, builder.embed(hull)[:size]), (-each, move)], sample, sample)
        if self.norm == 2:
            builder.cones([(sp.eye_array(size + 1), np.r_[length, move])], 0.0, (Cone("soc", size + 1),))
        else:
            sizes = builder.columns(size, lower=0.0, upper=longest)
            for sign in (1, -1):
                builder.rows([(sign * each, move), (-each, sizes)], upper=0.0)
            total = np.ones((1, size)) if self.norm == 1 else each
            builder.rows([(total, sizes), (-np.ones((total.shape[0], 1)), length)], upper=0.0)
        return ConicSet(self.support.kind, (size + 1,), builder.build())

    def _gains(self, y: Array, price: float, run: Run) -> Array:
        """The most by which the loss outgrows the price, for each entry upwards and then downwards."""
        each = np.eye(self.support.size)
        if self._recession is None:
            return np.full(2 * len(each), np.inf)
        return np.maximum(self._recession.totals(y, np.vstack([each, -each]), run) - price, 0)

    @cached_property
    def _recession(self) -> Loss | None:
        return recession(self.loss)


def _priced(loss: Loss, sample: Array, axes: sp.csr_array, prices: Array) -> Loss:
    """`loss(sample + axes @ z) - prices @ z`."""
    kinds = [kind.substituted(sample, axes) for kind in loss.kinds]
    paid = np.flatnonzero(prices)
    count = len(paid)
    charges = Maxima(
        Forms(count, np.arange(count), np.full(count, -1), paid, -prices[paid]), np.arange(count), count
    )
    if kinds and isinstance(first := kinds[0], Maxima):
        forms, owner = (
            Forms.stack([first.forms, charges.forms]),
            np.r_[first.owner, first.count + charges.owner],
        )
        charges = replace(kinds.pop(0), forms=forms, owner=owner, count=first.count + count)  # type: ignore[assignment]
    return Loss.of([charges, *kinds], loss.signs, len(prices))
