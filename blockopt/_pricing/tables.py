"""Array helpers for many blocks at once. A table has one row for each block, or for each point."""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._program import Array, Indices


def windows(flat: Array, width: int) -> Array:
    """A view whose row i is `flat[i : i + width]`. Indexing it by starts reads or writes a whole table."""
    return sliding_window_view(flat, width, writeable=True)


def by_label(labels: Indices) -> Iterator[tuple[int, Indices]]:
    """Each distinct label, in increasing order, with the positions that have it."""
    order = np.argsort(labels, kind="stable")
    for positions in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(labels) else ():
        yield int(labels[positions[0]]), positions


def run_starts(values: Indices) -> Indices:
    """Where each run of equal values begins."""
    return np.flatnonzero(np.append(True, values[1:] != values[:-1])[: len(values)])


def ranks(owner: Indices, key: Array) -> Indices:
    """Each entry's place among those of its owner, by increasing key."""
    order = np.lexsort((key, owner))
    places = np.empty(len(order), int)
    places[order] = np.arange(len(order)) - np.searchsorted(owner[order], owner[order])
    return places


def argmin_by(owner: Indices, values: Array) -> Indices:
    """For each run of equal owners, the first position of its least value."""
    starts = run_starts(owner)
    least = np.repeat(np.minimum.reduceat(values, starts), np.diff(starts, append=len(owner)))
    winners = np.flatnonzero(values == least)
    return winners[run_starts(owner[winners])]


def scrambled(numbers: Indices) -> Indices:
    """A 64-bit hash of each integer (the finalizer of SplitMix64)."""
    bits = numbers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def row_hashes(table: Array) -> Indices:
    """A 64-bit hash of each row of floats."""
    bits = np.add(table, 0.0, dtype=float, order="C").view(np.uint64)  # adding zero turns -0.0 into 0.0
    bits ^= bits >> np.uint64(31)
    bits ^= bits >> np.uint64(19)
    return np.einsum("ij,j->i", bits, scrambled(np.arange(table.shape[1])) | np.uint64(1))


def row_dots(first: Array, second: Array) -> Array:
    """The inner products along the last axis."""
    return np.einsum("...j,...j->...", first, second)
