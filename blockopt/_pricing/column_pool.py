"""The columns: every answer that the blocks have given and that is still worth keeping."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._program import Array, Conic, External, Indices, Mask
from .decomposition import Decomposition

_PER_KIND = 40  # columns kept for each kind of block, beyond the share of the priced rows that it may need


class ColumnPool:
    """Column j is `points[j]`, a point of a block of kind `kind[j]` or, if `ray[j]`, a direction of it.

    It costs `cost[j]` and adds `usage[j]` to the priced rows. It is `integral` unless it came from a relaxation.
    Whole columns with the same integer values share a `pattern`. `used[j]` is when it last mattered.
    """

    def __init__(self, decomposition: Decomposition) -> None:
        self._decomposition = decomposition
        self.points: list[Array] = []
        self.kind, self.pattern, self.used = np.zeros(0, int), np.zeros(0, int), np.zeros(0, int)
        self.integral, self.ray = np.zeros(0, bool), np.zeros(0, bool)
        self.cost, self.usage = np.zeros(0), sp.csr_array((0, len(decomposition.lower)))
        self.clock = 0
        self.told = 0  # when its columns were last passed on to other pools
        self._keys: list[Any] = []
        self._known: dict[Any, int] = {}
        self._patterns: dict[Any, int] = {}
        self.integers = [
            self._integers(decomposition.program.blocks[members[0]].problem)
            for members in decomposition.identical
        ]

    @staticmethod
    def _integers(problem: Conic | External) -> Indices:
        return np.flatnonzero(problem.integer) if isinstance(problem, Conic) else np.arange(problem.size)

    def __len__(self) -> int:
        return len(self.points)

    def add(self, entries: list[tuple[int, Array, float, bool, bool]]) -> Indices:
        """Take in `(kind, point, cost, integral, ray)` entries and return their columns, new or known."""
        first, found, fresh, usages = len(self), [], [], []
        for kind, point, cost, integral, ray in entries:
            rounded = (point.astype(np.float32) + 0).tobytes()
            key: tuple[Any, ...] = kind, ray, integral, hash(rounded), float(f"{cost:.10e}")
            column = self._known.get(key)
            if column is not None and (abs(point - self.points[column]) > 1e-9 * abs(point) + 1e-12).any():
                key = *key, hash(point.tobytes())
                column = self._known.get(key)
            if column is None:
                column = self._known[key] = len(self.points)
                self.points.append(point)
                self._keys.append(key)
                pattern = kind, (point[self.integers[kind]] + 0.0).tobytes()
                number = (
                    self._patterns.setdefault(pattern, len(self._patterns)) if integral and not ray else -1
                )
                fresh.append((kind, number, integral, ray, cost))
                usages.append(self._decomposition.links[kind] @ point)
            found.append(column)
        if fresh:
            for name, values in zip(("kind", "pattern", "integral", "ray", "cost"), zip(*fresh)):
                setattr(self, name, np.concatenate([getattr(self, name), values]))
            usage = np.array(usages)
            usage[abs(usage) < 1e-12 * abs(usage).max(axis=1, initial=0, keepdims=True)] = 0
            self.usage = sp.vstack([self.usage, sp.csr_array(usage)], "csr")
            self.used = np.concatenate([self.used, np.zeros(len(self) - first, int)])
        columns = np.array(found, int)
        self.used[columns] = self.clock
        return columns

    def values(self, prices: Array) -> Array:
        return self.cost + self.usage @ prices

    def tidy(self) -> bool:
        """Bound the memory: drop the longest unused columns of crowded kinds. True if that renumbers any."""
        kinds = len(self._decomposition.identical)
        room = _PER_KIND + 20 * len(self._decomposition.lower) // max(kinds, 1) + 5000 // max(kinds, 1)
        if crowded := bool(np.bincount(self.kind).max(initial=0) > 1.5 * room):
            self.keep((ranks(self.kind, -self.used) < room) | self.ray | (self.used >= self.clock - 1))
        return crowded

    def keep(self, mask: Mask) -> None:
        kept = np.flatnonzero(mask)
        for name in ("kind", "pattern", "integral", "ray", "cost", "used", "usage"):
            setattr(self, name, getattr(self, name)[kept])
        self.points, self._keys = [self.points[j] for j in kept], [self._keys[j] for j in kept]
        self._known = {key: column for column, key in enumerate(self._keys)}
        alive = np.unique(self.pattern[self.pattern >= 0])
        renumbered = {old: new for new, old in enumerate(alive.tolist())}
        self._patterns = {key: renumbered[old] for key, old in self._patterns.items() if old in renumbered}
        self.pattern = np.where(self.pattern >= 0, np.searchsorted(alive, self.pattern), -1)


def ranks(owner: Indices, key: Array) -> Indices:
    """Each entry's place among those of its owner, by increasing key."""
    order = np.lexsort((key, owner))
    places = np.empty(len(order), int)
    places[order] = np.arange(len(order)) - np.searchsorted(owner[order], owner[order])
    return places
