"""Users' names for a program's rows and columns, and the words that count and list them."""

import math
from collections.abc import Sequence

import numpy as np

from .._program import Indices


def plural(count: int, noun: str, nouns: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else nouns or noun + 's'}"


def listing(names: Sequence[str], most: int = 6) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def entry_name(name: str, entry: int, shape: tuple[int, ...] | None) -> str:
    return f"{name}[{', '.join(map(str, np.unravel_index(entry, shape)))}]" if shape else name


def part_name(name: str, entries: Indices, shape: tuple[int, ...]) -> str:
    """Some sorted flat entries, written as a slice such as "x[2, :]" where they are one."""
    if len(entries) in (0, math.prod(shape)):
        return name if len(entries) else f"nothing of {name}"
    spans = [(int(axis.min()), int(axis.max()) + 1) for axis in np.unravel_index(entries, shape)]
    if math.prod(end - start for start, end in spans) > len(entries):
        return f"part of {name}"
    slices = (
        str(start) if end - start == 1 else ":" if end - start == side else f"{start}:{end}"
        for (start, end), side in zip(spans, shape)
    )
    return f"{name}[{', '.join(slices)}]"


class Names:
    """A function from a position to a name such as "demand[17]". It holds no CVXPY object."""

    def __init__(self, noun: str) -> None:
        self._noun = noun
        self._runs: list[tuple[str | Sequence[str], Indices, tuple[int, ...] | None]] = []
        self._owner: Indices | None = None

    def add(self, name: str | Sequence[str], places: Indices, shape: tuple[int, ...] | None) -> None:
        """Name `places`: one by one, as the entries of a `shape`, or all alike. A later name overrides."""
        if len(places):
            self._runs.append((name, places, shape))
            self._owner = None

    def __call__(self, position: int) -> str:
        if self._owner is None:
            owner = np.full((max((int(run[1].max()) for run in self._runs), default=-1) + 1, 2), -1)
            for index, (_, places, _) in enumerate(self._runs):
                owner[places, 0], owner[places, 1] = index, np.arange(len(places))
            self._owner = owner
        if position >= len(self._owner) or self._owner[position, 0] < 0:
            return f"{self._noun} {position}"
        index, entry = self._owner[position]
        name, _, shape = self._runs[index]
        return entry_name(name, entry, shape) if isinstance(name, str) else name[entry]
