"""The members or paths that a worst case has been modelled by."""

import numpy as np

from .._program import Array


class CutPool:
    """Distinct rows, of which the longest unused are dropped beyond a capacity.

    The capacity grows whenever a dropped row comes back, so that dropping cannot cycle.
    """

    def __init__(self, rows: Array, capacity: int) -> None:
        self.rows, self.capacity = rows[:0], capacity
        self._used, self._clock = np.zeros(0, int), 0
        self._seen: set[bytes] = set()
        self.add(rows)

    def mark(self, active: Array) -> None:
        self._clock += 1
        self._used[active] = self._clock

    def add(self, rows: Array) -> bool:
        """Take in those of `rows` that are not here yet, and say whether there were any."""
        present = {row.tobytes() for row in self.rows}
        fresh = {key: row for row in rows if (key := row.tobytes()) not in present}
        if fresh:
            self.capacity += len(self._seen & fresh.keys())
            self._seen.update(fresh)
            used = np.append(self._used, np.full(len(fresh), self._clock))
            kept = np.sort(
                np.argsort(-used, kind="stable")[: max(self.capacity, (used == self._clock).sum())]
            )
            self.rows, self._used = np.vstack([self.rows, *fresh.values()])[kept], used[kept]
        return bool(fresh)
