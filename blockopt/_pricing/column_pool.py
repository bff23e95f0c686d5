"""The columns of Dantzig-Wolfe decomposition: every answer of the blocks that is still worth keeping."""

from collections.abc import Iterator
from functools import cached_property
from itertools import repeat
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._plan import THRESHOLDS
from .._program import Array, Indices, Mask, Sparse
from .._program.arrays import ranges, row_maxima
from .decomposition import Decomposition
from .tables import by_label, ranks, row_hashes, scrambled, windows

_FIELDS = ("kind", "pattern", "integral", "ray", "cost", "used", "_keys")


class _Growing:
    """An array that is appended to in amortized constant time. Views of it stay valid."""

    def __init__(self, values: Array) -> None:
        self.values = self._buffer = values

    def extend(self, more: Array) -> None:
        size, end = len(self.values), len(self.values) + len(more)
        if end > len(self._buffer):
            self._buffer = np.empty(end + size // 2, self._buffer.dtype)
            self._buffer[:size] = self.values
        self._buffer[size:end] = more
        self.values = self._buffer[:end]


class PooledPoints:
    """Vectors of various lengths, end to end: vector j is `flat[starts[j] : starts[j + 1]]`."""

    def __init__(self, flat: Array, starts: Indices) -> None:
        self.flat, self.starts = flat, starts

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __getitem__(self, column: int | np.integer) -> Array:
        return self.flat[self.starts[column] : self.starts[column + 1]]

    def __iter__(self) -> Iterator[Array]:
        return map(self.__getitem__, range(len(self)))


class ColumnPool:
    """Column j is `points[j]`, a point of a block of kind `kind[j]` or, if `ray[j]`, a direction of it.

    It costs `cost[j]` and adds `usage[j]` to the priced rows. It is `integral` unless it came from a relaxation.
    Integral points of one kind with the same integer values share a `pattern`, which is -1 for other columns.
    `used[j]` is the value of `clock` when the column last mattered.
    """

    def __init__(self, decomposition: Decomposition) -> None:
        self._decomposition = decomposition
        self.kind, self.pattern, self.used = np.zeros(0, int), np.zeros(0, int), np.zeros(0, int)
        self.integral, self.ray = np.zeros(0, bool), np.zeros(0, bool)
        self.cost, self._keys = np.zeros(0), np.zeros(0, np.uint64)
        self.clock = 0
        self.shared_at = 0  # the clock when its columns were last passed on to other pools
        self.admission: Any = None  # the columns that the latest region allows, cached by `Region.columns`
        self._column_of: dict[int, int] = {}  # by key
        self._store(np.zeros(0), np.zeros(0, int), sp.csr_array((0, len(decomposition.lower))))

    def __len__(self) -> int:
        return len(self.kind)

    @cached_property
    def integers(self) -> list[Indices]:
        """The integer columns of each kind. All those of a user's oracle count as such."""
        program = self._decomposition.program
        return [np.flatnonzero(self._is_integer[program.span(block)]) for block in self._decomposition.first]

    @cached_property
    def _is_integer(self) -> Mask:
        stack, external, _ = self._decomposition.program.block_arrays
        return stack.whole.integer | external.repeat(np.diff(stack.columns))

    def add(self, entries: list[tuple[int, Array, float, bool, bool]]) -> Indices:
        """Take in `(kind, point, cost, integral, ray)` entries and return their columns, new or known."""
        if not entries:
            return np.zeros(0, int)
        kinds, points, costs, integral, rays = zip(*entries)
        sizes = self._decomposition.sizes[list(kinds)]
        facts = np.array(costs, float), np.array(integral, bool), np.array(rays, bool)
        return self.add_from(np.concatenate(points), np.cumsum(sizes) - sizes, np.array(kinds), *facts)

    def add_from(
        self, flat: Array, starts: Indices, kinds: Indices, costs: Array, integral: Mask, rays: Mask
    ) -> Indices:
        """As `add`, for the points that begin at `starts` in the vector `flat`."""
        columns = np.zeros(len(kinds), int)
        for size, alike in by_label(self._decomposition.sizes[kinds]):
            points = windows(flat, size)[starts[alike]]
            columns[alike] = self._add_table(points, kinds[alike], costs[alike], integral[alike], rays[alike])
        self.used[columns] = self.clock
        return columns

    def _add_table(self, points: Array, kinds: Indices, costs: Array, integral: Mask, rays: Mask) -> Indices:
        """Points that differ by rounding noise are one column. They are looked up by their leading digits."""
        mantissa, exponent = np.frexp(costs)
        facts = np.column_stack([kinds, integral, rays, np.rint(mantissa * 2.0**36), exponent])
        keys = scrambled(row_hashes(facts)) ^ row_hashes(points.astype(np.float32))
        columns, pending = np.zeros(len(points), int), np.arange(len(points))
        while len(pending):
            found = np.fromiter(
                map(self._column_of.get, keys[pending].tolist(), repeat(-1)), int, len(pending)
            )
            unknown = pending[found < 0]
            _, firsts, copy_of = np.unique(keys[unknown], return_index=True, return_inverse=True)
            found[found < 0] = len(self) + np.argsort(np.argsort(firsts))[copy_of]
            if len(new := unknown[np.sort(firsts)]):
                self._append(*(values[new] for values in (points, kinds, costs, integral, rays, keys)))
            columns[pending] = found
            pending = np.setdiff1d(pending, new, assume_unique=True)
            held = windows(self.points.flat, points.shape[1])[self.points.starts[columns[pending]]]
            pending = pending[(abs(points[pending] - held) > 1e-9 * abs(held) + 1e-12).any(axis=1)]
            keys[pending] = scrambled(keys[pending]) ^ row_hashes(points[pending])  # now by all their digits
        return columns

    def _append(
        self, points: Array, kinds: Indices, costs: Array, integral: Mask, rays: Mask, keys: Indices
    ) -> None:
        decomposition, (count, size) = self._decomposition, points.shape
        starts = decomposition.program.starts[decomposition.first[kinds]]
        integers = points * windows(self._is_integer, size)[starts]
        patterns = ((scrambled(kinds) ^ row_hashes(integers)) >> np.uint64(1)).astype(int)
        self._column_of.update(zip(keys.tolist(), range(len(self), len(self) + count)))
        more = kinds, np.where(integral & ~rays, patterns, -1), integral, rays, costs, 0 * kinds, keys
        for name, values in zip(_FIELDS, more, strict=True):
            setattr(self, name, np.concatenate([getattr(self, name), values]))

        filled = points != 0
        rows, places = np.nonzero(filled)
        entries = points[filled], starts[rows] + places, np.append(0, np.cumsum(filled.sum(axis=1)))
        usage = sp.csr_array(entries, (count, decomposition.pull.shape[0])) @ decomposition.pull
        largest = np.repeat(row_maxima(usage, abs(usage.data)), np.diff(usage.indptr))
        usage.data[abs(usage.data) < 1e-12 * largest] = 0
        usage.eliminate_zeros()
        usage.sort_indices()
        self._starts.extend(len(self._flat.values) + size * np.arange(1, count + 1))
        self._flat.extend(points.ravel())
        for array, values in zip(self._usage, (usage.data, usage.indices, usage.indptr[1:] + self.usage.nnz)):
            array.extend(values)
        self._publish()

    def _store(self, flat: Array, sizes: Indices, usage: Sparse) -> None:
        self._flat, self._starts = _Growing(flat), _Growing(np.append(0, np.cumsum(sizes)))
        self._usage = [_Growing(values) for values in (usage.data, usage.indices, usage.indptr)]
        self._publish()

    def _publish(self) -> None:
        self.points = PooledPoints(self._flat.values, self._starts.values)
        shape = len(self), len(self._decomposition.lower)
        self.usage = sp.csr_array(tuple(array.values for array in self._usage), shape)

    def values(self, prices: Array) -> Array:
        return self.cost + self.usage @ prices

    def combine(self, columns: Indices, weights: Array, blocks: Indices) -> Array:
        """A vector x of the program, in which each of `blocks` gets `weights` times the points of `columns`."""
        program, sizes = self._decomposition.program, self._decomposition.sizes[self.kind[columns]]
        terms = self.points.flat[ranges(self.points.starts[columns], sizes)] * np.repeat(weights, sizes)
        return np.bincount(ranges(program.starts[blocks], sizes), terms, program.shared.size).astype(float)

    def tidy(self) -> bool:
        """Bound the memory: drop the longest unused columns of crowded kinds. True if that renumbers any."""
        spare = THRESHOLDS.pool_columns + THRESHOLDS.pool_columns_per_row * len(self._decomposition.lower)
        room = THRESHOLDS.pool_columns_per_kind + spare // max(len(self._decomposition.first), 1)
        if crowded := bool(np.bincount(self.kind).max(initial=0) > 1.5 * room):
            self.keep((ranks(self.kind, -self.used) < room) | self.ray | (self.used >= self.clock - 1))
        return crowded

    def keep(self, mask: Mask) -> None:
        """Drop the other columns, and number the rest anew."""
        kept, sizes = np.flatnonzero(mask), np.diff(self.points.starts)
        for name in _FIELDS:
            setattr(self, name, getattr(self, name)[kept])
        self._store(self.points.flat[np.repeat(mask, sizes)], sizes[kept], self.usage[kept])
        self._column_of = dict(zip(self._keys.tolist(), range(len(self))))
        self.admission = None
