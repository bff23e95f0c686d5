"""Where each sample does most harm, when moving it has a price: `max(loss(d) - price * norm(d - sample))`."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._plan import THRESHOLDS
from ..._program import Array, Builder, Cone, Mask, Run, Sparse, selection
from ..._robust import ONE, Forms
from ..._robust.loss import Loss
from ..._robust.oracle import Oracle, WorstCaseQuery
from ..._robust.oracle_choice import choose
from ..._robust.summands import Maxima
from ..._sets import ConicSet, Geometry, box, is_box
from .pieces import reads_data, recession, tangents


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
            return Ends(samples.copy(), self.loss.totals(y, samples, run), np.full(len(samples), np.inf))
        points = np.vstack([samples, lower, upper])
        values, slopes = tangents(self.loss, y, points, run)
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
        gains = self._gains(y, price, run) if self.is_by_entry else np.full(1, np.inf)
        ends = Ends(*(part.copy() for part in ends))
        if np.isfinite(gains).all() and np.isfinite(ends.values).all():
            self._branch(y, price, gains, ends, tolerance, run)
        points, values, upper = ends
        for row in np.flatnonzero(np.isfinite(values) & (upper > values + tolerance)).tolist():
            oracle, axes, rest = self.oracle(self.samples[row], price, gains > 0)
            constant = rest.totals(y, np.zeros((1, rest.size)), run)[0]
            if oracle is None:
                upper[row] = constant
                continue
            starts, enough = np.zeros((0, rest.size)), values[row] - constant
            found = oracle.maximize(y, WorstCaseQuery(run, True, tolerance, math.inf, starts, enough))
            if found.values[0] > enough:
                points[row] = np.clip(self.samples[row] + axes @ found.points[0], *self.support.bounds)
                values[row] = constant + found.values[0]
            upper[row] = min(upper[row], constant + found.upper)
            if values[row] == math.inf:
                break
        return Ends(points, values, np.maximum(upper, values))

    def _branch(self, y: Array, price: float, gains: Array, ends: Ends, tolerance: float, run: Run) -> None:
        """Improve `ends` by branching on one entry's move after another, for all samples at once.

        The moves that are still open add at most their `gains` a unit. The search ends early if it grows too wide.
        """
        size, targets = self.support.size, np.concatenate(self.support.bounds[::-1])
        most = abs(targets - np.tile(self.samples, 2)) * gains
        owner = np.flatnonzero(is_open := ends.upper > ends.values + tolerance)
        points, left, pruned = self.samples[owner], most.sum(axis=1), ends.values.copy()
        values = tangents(self.loss, y, points, run, slopes=False)[0]
        for move in np.argsort(-gains, kind="stable")[: np.count_nonzero(gains)].tolist():
            entry = move % size
            fresh = np.flatnonzero((points[:, entry] == self.samples[owner, entry]) & (most[owner, move] > 0))
            if len(fresh) > THRESHOLDS.few_vertices * len(self.samples):
                break
            moved, left = points[fresh], np.maximum(left - most[:, move], 0)
            moved[:, entry] = targets[move]
            reached = tangents(self.loss, y, moved, run, slopes=False)[0]
            reached -= price * abs(moved - self.samples[owner[fresh]]).sum(axis=1)
            np.maximum.at(ends.values, owner[fresh], reached)
            best = reached == ends.values[owner[fresh]]
            ends.points[owner[fresh][best]] = moved[best]
            owner, points, values = (
                np.r_[owner, owner[fresh]],
                np.vstack([points, moved]),
                np.r_[values, reached],
            )
            done = values + left[owner] <= ends.values[owner] + tolerance
            np.maximum.at(pruned, owner[done], (values + left[owner])[done])
            owner, points, values = owner[~done], points[~done], values[~done]
        np.maximum.at(pruned, owner, values + left[owner])
        np.minimum(ends.upper, pruned, out=ends.upper, where=is_open)

    def oracle(self, sample: Array, price: float, movable: Mask) -> tuple[Oracle | None, Sparse, Loss]:
        """One sample's oracle over z, the `axes` by which z moves the sample, and the summands without z.

        Over a box, z has the share of the way that each entry goes up, and then down, where it is `movable`.
        Otherwise z has the move, and then its length. There is no oracle if nothing depends on z.
        """
        size, (lower, upper) = len(sample), self.support.bounds
        if self.is_by_entry:
            steps = np.concatenate([upper - sample, lower - sample])
            kept = np.flatnonzero(movable & (steps != 0))
            axes = sp.csr_array((steps[kept], (kept % size, np.arange(len(kept)))), shape=(size, len(kept)))
            lengths = abs(steps[kept])
        else:
            axes, lengths = selection(np.arange(size), size + 1), np.eye(size + 1)[-1]
        loss = _priced(self.loss, sample, axes, price * lengths)
        if not (varies := reads_data(loss)).any():
            return None, axes, loss
        region = box(0 * lengths, np.ones(len(lengths))) if self.is_by_entry else self._moves(sample)
        return choose(loss.select(varies), region), axes, loss.select(~varies)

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
        Forms(count, np.arange(count), np.full(count, ONE), paid, -prices[paid]), np.arange(count), count
    )
    if kinds and isinstance(first := kinds[0], Maxima):
        forms, owner = (
            Forms.stack([first.forms, charges.forms]),
            np.r_[first.owner, first.count + charges.owner],
        )
        charges = replace(kinds.pop(0), forms=forms, owner=owner, count=first.count + count)  # type: ignore[assignment]
    return Loss.of([charges, *kinds], loss.signs, len(prices))
