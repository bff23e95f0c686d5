"""Array helpers for many blocks at once. A table has one row for each block, or for each point."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._program import Array, Indices

_INCREMENT, _LAST_SHIFT = np.uint64(0x9E3779B97F4A7C15), np.uint64(31)
_MIXING = (np.uint64(30), np.uint64(0xBF58476D1CE4E5B9)), (np.uint64(27), np.uint64(0x94D049BB133111EB))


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
    return runs(values)[0]


def runs(values: Indices) -> tuple[Indices, Indices]:
    """Where each run of equal values begins, and its length."""
    edges = np.ones(len(values) + 1, bool)
    np.not_equal(values[1:], values[:-1], out=edges[1:-1])
    ends = edges.nonzero()[0]
    return ends[:-1], ends[1:] - ends[:-1]


def distinct(hashes: Indices) -> tuple[Indices, Indices]:
    """Classes of equal 64-bit hashes: the first position of each class, in increasing order, and each hash's class.

    Sorting the positions along in the low bits is much faster than `argsort`. On rare occasions it splits a class.
    """
    low = np.uint64(2 ** len(hashes).bit_length() - 1)
    order = (np.sort(hashes & ~low | np.arange(len(hashes), dtype=np.uint64)) & low).view(np.int64)
    starts, lengths = runs(hashes[order])
    number, firsts = np.empty(len(hashes), int), np.sort(order[starts])
    number[firsts] = np.arange(len(firsts))
    number[order] = number[order[starts]].repeat(lengths)
    return firsts, number


def ranks(owner: Indices, key: Array) -> Indices:
    """Each entry's place among those of its owner, by increasing key."""
    order = np.lexsort((key, owner))
    places = np.empty(len(order), int)
    places[order] = np.arange(len(order)) - np.searchsorted(owner[order], owner[order])
    return places


def argmin_by(owner: Indices, values: Array) -> Indices:
    """For each run of equal owners, the first position of its least value."""
    starts, lengths = runs(owner)
    least = np.minimum.reduceat(values, starts).repeat(lengths)
    winners = np.flatnonzero(values == least)
    return winners[run_starts(owner[winners])]


def scrambled(numbers: Indices) -> Indices:
    """A 64-bit hash of each integer (the finalizer of SplitMix64)."""
    bits = numbers.astype(np.uint64)
    bits += _INCREMENT
    for shift, factor in _MIXING:
        bits ^= bits >> shift
        bits *= factor
    return bits ^ (bits >> _LAST_SHIFT)


@lru_cache(maxsize=64)
def _hash_weights(width: int) -> Indices:
    return scrambled(np.arange(width)) | np.uint64(1)


def row_hashes(table: Array) -> Indices:
    """A 64-bit hash of each row of floats."""
    bits = np.add(table, 0.0, dtype=float).view(np.uint64)  # adding zero turns -0.0 into 0.0
    bits ^= bits >> np.uint64(31)
    bits ^= bits >> np.uint64(19)
    return np.einsum("ij,j->i", bits, _hash_weights(table.shape[1]))


def row_dots(first: Array, second: Array) -> Array:
    """The inner products along the last axis."""
    return np.einsum("...j,...j->...", first, second)


def common_units(table: Array) -> Array:
    """For each row, the largest number of which all its entries are multiples (Euclid), or zero if there is none."""
    table = abs(table)
    largest = table.max(axis=1, keepdims=True)
    unit = np.where(largest > 0, largest, 1.0)
    while True:
        rest = abs(table - unit * np.rint(table / unit))
        rest[(rest <= 1e-7 * largest) | (unit <= 1e-6 * largest)] = np.inf
        if np.isinf(least := rest.min(axis=1, keepdims=True)).all():
            break
        unit = np.minimum(unit, least)
    unit = np.where(largest > 0, largest / np.maximum(np.rint(largest / unit), 1), 1.0)
    return unit[:, 0] * np.all(abs(table - unit * np.rint(table / unit)) <= 1e-14 * largest, axis=1)


def narrow_columns(lower: Array, upper: Array, columns: Indices, least: Array, most: Array) -> None:
    """Intersect tables of bounds with `[least, most]` on `columns`, which may repeat."""
    turn = ranks(columns, columns)
    for chosen in (np.flatnonzero(turn == number) for number in range(turn.max(initial=-1) + 1)):
        where = columns[chosen]
        lower[:, where] = np.maximum(lower[:, where], least[:, chosen])
        upper[:, where] = np.minimum(upper[:, where], most[:, chosen])
