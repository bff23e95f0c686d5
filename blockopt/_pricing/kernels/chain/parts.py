"""The cost of a chain's flows or states, as a function of their size.

A part has a few integer columns, whose assignments are enumerated as *modes*. In each mode its continuous columns
lie in a box, so its cost is convex and piecewise linear: the columns move in the order of their slopes.
"""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np

from ...._program import Array, Indices, Mask
from ...batch import BlockBatch
from .reading import Chain

_MOST_ASSIGNMENTS, _MOST_MODES, _MOST_CONTINUOUS = (
    256,
    16,
    6,
)  # of one part; every part is padded to the largest


class Segments(NamedTuple):
    """The cost `intercept + slope * size` for `low <= size <= high`, indexed by mode, column, stage and block.

    A part's cost is the least of its segments. One that does not exist has an infinite intercept.
    """

    low: Array
    high: Array
    slope: Array
    intercept: Array

    def take(self, blocks: Indices) -> Segments:
        return Segments(*(table[..., blocks] for table in self))

    def flat(self) -> Segments:
        """With one index for mode and column."""
        return Segments(*(table.reshape(-1, *table.shape[2:]) for table in self))

    def costs(self, sizes: Array, tolerance: Array) -> Array:
        """Each segment's cost at `sizes`, or infinity."""
        inside = (self.low <= sizes + tolerance) & (sizes - tolerance <= self.high)
        return np.where(inside, self.intercept + self.slope * sizes, np.inf)


class Parts(NamedTuple):
    """All flows of a chain, or all its states. Tables are indexed by mode m, column c, stage k and block b.

    In mode m, the integer column `integers[c, k]` is `values[m, c, k]`. The part is then `base[m, k, b]` plus
    `gain[c, k, b]` times each column `continuous[c, k]`, which lies between `lower` and `upper` `[m, c, k, b]`.
    The column -1 pads the lists, and is zero.
    """

    integers: Indices
    values: Array
    continuous: Indices
    gain: Array
    base: Array
    alive: Mask
    lower: Array
    upper: Array

    @staticmethod
    def read(batch: BlockBatch, chain: Chain, parity: int) -> Parts | None:
        """The flows (parity 0) or the states (1). None if a part has too many modes or columns."""
        lower = np.hstack([batch.lower, batch.row_lower[:, chain.ranged]]).T
        upper = np.hstack([batch.upper, batch.row_upper[:, chain.ranged]]).T
        is_integer = np.append(batch.integer, np.zeros(len(chain.ranged), bool))
        row_part = chain.part[batch.matrix.columns[batch.matrix.row_starts[chain.local]]]
        stages = []
        for part in range(parity, chain.constant.shape[1], 2):
            columns = np.flatnonzero(chain.part == part)
            integers, continuous = columns[is_integer[columns]], columns[~is_integer[columns]]
            modes = _modes(batch, chain.local[row_part == part], integers, continuous, lower, upper)
            if modes is None:
                return None
            values, alive, least, most = modes
            base = chain.constant[:, part] + values @ chain.gain[:, integers].T
            stages.append(
                (integers, values, continuous, chain.gain[:, continuous].T, base, alive, least, most)
            )
        fills, axes = (-1, 0.0, -1, 0.0, 0.0, False, 0.0, 0.0), (1, 2, 1, 1, 1, 1, 2, 2)
        return Parts(*(_padded(*arguments) for arguments in zip(zip(*stages), fills, axes)))

    def within(self, blocks: Indices, lower: Array, upper: Array) -> Parts:
        """The parts of `blocks` under other bounds, which have a row for each column."""
        values = self.values[..., None]
        allowed = np.all((lower[self.integers] <= values) & (values <= upper[self.integers]), axis=1)
        least = np.maximum(self.lower[..., blocks], lower[self.continuous])
        most = np.minimum(self.upper[..., blocks], upper[self.continuous])
        alive = self.alive[..., blocks] & allowed & _overlap(least, most)
        gain, base = self.gain[..., blocks], self.base[..., blocks]
        return self._replace(gain=gain, base=base, alive=alive, lower=least, upper=np.maximum(least, most))

    def magnitudes(self) -> tuple[Array, Array, Array]:
        """For each block: the sum of all finite data, the sum of the idle sizes, and the least nonzero datum."""
        sides = np.array([self.lower, self.upper])
        sides = abs(np.where(np.isfinite(sides), sides, 0.0) * self.gain)
        largest = (abs(self.base) + sides.max(axis=0).sum(axis=1)).max(axis=0)
        least = np.where(sides > 0, sides, np.inf).min(axis=(0, 1, 2, 3))
        return largest.sum(axis=0), abs(self.idle()).sum(axis=0), least

    def idle(self) -> Array:
        """The size of each part when its columns are at their bounds nearest to zero."""
        nearest = np.where(abs(self.lower) <= abs(self.upper), self.lower, self.upper)
        sizes = self.base + (self.gain * np.where(np.isfinite(nearest), nearest, 0.0)).sum(axis=1)
        return np.take_along_axis(sizes, self.alive.argmax(axis=0)[None], axis=0)[0]


class PricedParts:
    """Parts under one cost, which has a row for each column. Infinite bounds are replaced by a size of `cap`."""

    def __init__(self, parts: Parts, cost: Array, cap: Array) -> None:
        self._parts, gain, price = parts, parts.gain, cost[parts.continuous]
        divisor = np.where(gain == 0, 1.0, gain)
        reach = cap / abs(divisor)
        lower, upper = np.maximum(parts.lower, -reach), np.minimum(parts.upper, reach)
        cheapest = np.where(price == 0, np.clip(0.0, lower, upper), np.where(price > 0, lower, upper))
        self._start = np.where(gain == 0, cheapest, np.where(gain > 0, lower, upper))
        self._end = np.where(gain == 0, cheapest, np.where(gain > 0, upper, lower))
        slope = np.where(gain == 0, 0.0, price / divisor)

        # Along segment i, column j is at its end if it moves earlier, else at its start. Ties avoid the caps.
        rank = 1.0 * (abs(self._end) == reach) - (abs(self._start) == reach)
        rank = rank + np.arange(len(gain))[:, None, None] / len(gain)
        earlier = (slope < slope[:, None]) | ((slope == slope[:, None]) & (rank[:, None] < rank[:, :, None]))
        self._others = np.where(earlier, self._end[:, None], self._start[:, None])
        self._others *= 1 - np.eye(len(gain))[:, :, None, None]
        self._rest = parts.base[:, None] + (gain * self._others).sum(axis=2)
        fixed = np.einsum("mck,ckb->mkb", parts.values, cost[parts.integers])
        intercept = fixed[:, None] + (price * self._others).sum(axis=2) - slope * self._rest
        intercept += np.where(gain == 0, price * cheapest, 0.0)
        needed = (parts.continuous >= 0) | (np.arange(len(gain)) == 0)[:, None]
        self.segments = Segments(
            self._rest + gain * self._start,
            self._rest + gain * self._end,
            np.broadcast_to(slope, intercept.shape),
            np.where(parts.alive[:, None] & needed[..., None], intercept, np.inf),
        )

    def realize(self, sizes: Array, tolerance: Array, x: Array) -> tuple[Array, Array]:
        """Write into `x` the cheapest columns that give the parts these sizes, to within `tolerance`.

        Returns each part's miss, which is infinite if no segment is that near, and its largest term.
        """
        parts, count = self._parts, len(self._parts.gain)
        costs = self.segments.flat().costs(sizes, tolerance)
        mode, moving = np.divmod(costs.argmin(axis=0), count)
        stage, block = np.ogrid[: sizes.shape[0], : sizes.shape[1]]
        chosen = mode, moving, stage, block
        gain, start, end = parts.gain[moving, stage, block], self._start[chosen], self._end[chosen]
        wanted = sizes - self._rest[chosen]
        value = np.where(wanted >= gain * end - tolerance, end, wanted / np.where(gain == 0, 1.0, gain))
        value = np.where(wanted <= gain * start + tolerance, start, value)
        columns = self._others[mode, moving, np.arange(count)[:, None, None], stage, block]
        columns[moving, stage, block] = value
        x[parts.continuous] = columns
        x[parts.integers] = parts.values[mode, np.arange(len(parts.integers))[:, None, None], stage]
        miss = np.where(np.isfinite(costs.min(axis=0)), abs(wanted - gain * value), np.inf)
        return miss, abs(columns * np.where(parts.gain == 0, 1.0, parts.gain)).max(axis=0)


def _modes(
    batch: BlockBatch, rows: Indices, integers: Indices, continuous: Indices, lower: Array, upper: Array
) -> tuple[Array, Mask, Array, Array] | None:
    """A part's assignments, smallest first; the blocks that allow each; and the box that each leaves."""
    first, last = lower[integers].min(axis=1), upper[integers].max(axis=1)
    if np.prod(last - first + 1) > _MOST_ASSIGNMENTS or len(continuous) > _MOST_CONTINUOUS:
        return None
    choices = (sorted(range(int(a), int(b) + 1), key=abs) for a, b in zip(first, last))
    values = np.array(list(product(*choices)), float)
    alive = np.all((lower[integers] <= values[..., None]) & (values[..., None] <= upper[integers]), axis=1)
    least, most = (np.tile(side[continuous], (len(values), 1, 1)) for side in (lower, upper))
    matrix = batch.matrix
    for row in rows:
        span = slice(matrix.row_starts[row], matrix.row_starts[row] + matrix.row_sizes[row])
        columns, entries = matrix.columns[span], matrix.entries[:, span].T
        is_integer = batch.integer[columns]
        activity = values[:, np.searchsorted(integers, columns[is_integer])] @ entries[is_integer]
        sides = np.array([batch.row_lower[:, row] - activity, batch.row_upper[:, row] - activity])
        sides[abs(sides) <= 1e-13 * abs(activity)] = 0
        if is_integer.all():
            alive &= (sides[0] <= 0) & (sides[1] >= 0)
        else:
            place, sides = np.searchsorted(continuous, columns[~is_integer][0]), sides / entries[~is_integer]
            least[:, place] = np.maximum(least[:, place], sides.min(axis=0))
            most[:, place] = np.minimum(most[:, place], sides.max(axis=0))
    alive &= _overlap(least, most)
    used = alive.any(axis=1)
    if not 0 < used.sum() <= _MOST_MODES:
        return None
    return values[used], alive[used], least[used], np.maximum(least, most)[used]


def _overlap(least: Array, most: Array) -> Mask:
    return np.all(least - most <= 1e-13 * abs(most), axis=1)


def _padded(tables: tuple[Array, ...], fill: float, axis: int) -> Array:
    """Tables of various shapes, stacked along a new `axis`."""
    shape = np.maximum(np.max([table.shape for table in tables], axis=0), 1)
    stacked = np.full((len(tables), *shape), fill)
    for target, table in zip(stacked, tables):
        target[tuple(map(slice, table.shape))] = table
    return np.ascontiguousarray(np.moveaxis(stacked, 0, axis))
