"""Finding the rows whose removal splits a sparse problem into blocks.

Modellers write constraints in families, and the couplings are a few of the families. So rows are classed
in several ways, unions of classes are tried as the couplings, and the best-scoring split wins.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, combinations, islice
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._program import Array, Indices, Mask, Sparse
from .._program.arrays import components, row_maxima

WORK = 10_000_000  # entries visited for each way of classing the rows
LARGEST_BLOCK = 0.8  # of the blocks' entries; past either share, splitting gains nothing
COUPLING_SHARE = 0.7  # of all entries
BRIDGE_SHARE = 0.1  # of the rows: the most that may be couplings without belonging to a class
CHOICE, KNAPSACK = 0.1, 0.5  # the worth of a block of one row, against one of several


class RowPartition(NamedTuple):
    """The block of each row, from 0, or -1 for a coupling. `score` is in (0, 1), and more is better."""

    row_blocks: Indices
    score: float


def classes_of(*features: Array) -> Indices:
    """Number the distinct combinations of `features`."""
    labels = np.zeros(len(features[0]), int)
    for feature in features:
        values, ranks = np.unique(feature, return_inverse=True)
        labels = np.unique(labels * len(values) + ranks, return_inverse=True)[1]
    return labels


def name_classes(names: Sequence[str]) -> list[Indices]:
    """Rows classed by their names without digits, and by the words that their names begin with."""
    patterns = re.compile(r"\d+"), re.compile(r"[\d(\[#].*")
    return [classes_of(np.array([pattern.sub("", name) for name in names], object)) for pattern in patterns]


class Detector:
    """The search on one matrix. `pinned` rows cannot be couplings."""

    def __init__(self, matrix: Sparse, equality: Mask, integer: Mask, pinned: Mask | None = None) -> None:
        self.matrix, self.equality = matrix, equality
        self.counts = np.diff(matrix.indptr)
        self.weights = np.where(self.counts > 1, self.counts, 0)  # a row with one entry is a bound
        self.movable = self.weights > 0 if pinned is None else (self.weights > 0) & ~pinned
        self.integer = integer[matrix.indices]
        self.uneven = self._varies(abs(matrix.data))
        self.knapsacks = self.uneven & self._any(self.integer)

    def _any(self, entries: Mask) -> Mask:
        return row_maxima(self.matrix, entries.astype(float)) > 0

    def _varies(self, entries: Array) -> Mask:
        return self._any(entries < np.repeat(row_maxima(self.matrix, entries), self.counts))

    def by_rows(self, hints: Iterable[Indices] = (), beat: float = 0.0) -> RowPartition | None:
        """The best structure whose couplings are classes from `hints`, or rows that look alike."""
        data = self.matrix.data
        signs = self._any(data > 0) & self._any(data < 0)
        kinds = classes_of(
            self.equality, self.uneven, signs, self._any(self.integer), self._any(~self.integer)
        )
        found = self.by_classes(
            [*hints, kinds, classes_of(kinds, self.counts), classes_of(self.counts)], beat
        )
        if found is None and not beat:
            found = self._best(self._bridges(), beat)
        return found and (self.split(self.spanning(found.row_blocks < 0)) or found)

    def by_classes(self, classings: Iterable[Indices], beat: float = 0.0) -> RowPartition | None:
        """The best structure whose couplings are whole classes, or None if none of use scores above `beat`."""
        return self._best(chain([np.zeros(len(self.counts), bool)], *map(self._candidates, classings)), beat)

    def _best(self, candidates: Iterable[Mask], beat: float) -> RowPartition | None:
        best: RowPartition | None = None
        tried: set[bytes] = set()
        for coupling in candidates:
            key = np.packbits(coupling).tobytes()
            if key not in tried:
                tried.add(key)
                best = self.split(coupling, best.score if best else beat) or best
        return best

    def _candidates(self, classes: Indices) -> Iterator[Mask]:
        """The densest classes together, and then any few classes, as far as the work allows."""
        if not self.movable.any():
            return
        rows = np.bincount(classes, self.movable)
        density = np.bincount(classes, self.weights * self.movable) / np.maximum(rows, 1)
        order = np.argsort(-density, kind="stable")[: np.count_nonzero(rows)].tolist()
        budget = int(np.clip(WORK // self.matrix.nnz, 8, 150))
        lengths = np.unique(np.geomspace(1, len(order), budget // 2).round().astype(int))
        drops = np.argsort(density[order[1:]] / density[order[:-1]], kind="stable")[:3] + 1
        few = chain(combinations(order[:40], 1), combinations(order[:12], 2), combinations(order[:7], 3))
        for chosen in chain((order[:length] for length in [*drops, *lengths]), islice(few, budget)):
            yield np.isin(classes, chosen) & self.movable

    def _bridges(self) -> Iterator[Mask]:
        """For couplings that look like any other row: the rows between regions that are densely knit.

        Random values on the columns, averaged over the rows again and again, level out within such a
        region long before they do between regions. A bridge is a row whose columns still disagree.
        """
        if not self.movable.any() or self.matrix.nnz > WORK // 10:
            return
        pattern = sp.csr_array(
            (np.ones(self.matrix.nnz), self.matrix.indices, self.matrix.indptr), self.matrix.shape
        )
        to_rows = sp.diags_array(1 / np.maximum(self.counts, 1)) @ pattern
        to_columns = sp.diags_array(1 / np.maximum(pattern.sum(axis=0), 1)) @ pattern.T
        values = np.random.default_rng(0).normal(size=(pattern.shape[1], 8))
        for _ in range(15):
            values = to_columns @ (to_rows @ values)
        disagreement = (to_rows @ values**2 - (to_rows @ values) ** 2).sum(axis=1)
        ranks = np.argsort(np.argsort(-disagreement * self.movable, kind="stable"))
        for count in np.geomspace(1, max(BRIDGE_SHARE * self.movable.sum(), 1), 12):
            yield self.spanning((ranks < count) & self.movable)

    def split(self, coupling: Mask, beat: float = 0.0) -> RowPartition | None:
        """The blocks that `coupling` leaves, if they are of use and score above `beat`.

        The score is the product of four shares: how evenly the entries spread over the blocks, the entries
        that stay in blocks, columns against columns plus prices, and what the blocks are worth. A block
        that only chooses among its columns is worth little, as its hull is its linear relaxation.
        """
        inside = np.flatnonzero(~coupling)
        weights = self.weights[inside]
        kept, width = weights.sum() / max(self.weights.sum(), 1), self.matrix.shape[1]
        if kept <= 1 - COUPLING_SHARE or (score := kept * width / (width + coupling.sum())) <= beat:
            return None
        labels = components(self.matrix[inside])[0]
        shares = np.bincount(labels, weights) / weights.sum()
        knapsack = np.bincount(labels, (weights > 0) & self.knapsacks[inside]) > 0
        worth = np.where(np.bincount(labels, weights > 0) > 1, 1, np.where(knapsack, KNAPSACK, CHOICE))
        score *= (1 - shares @ shares) * (shares @ worth)
        if shares.max() > LARGEST_BLOCK or score <= beat:
            return None
        row_blocks = np.full(len(coupling), -1)
        row_blocks[inside] = np.unique(labels, return_inverse=True)[1]
        return RowPartition(row_blocks, float(score))

    def spanning(self, coupling: Mask) -> Mask:
        """The rows of `coupling` that do not lie within one of the blocks that it leaves."""
        blocks = components(self.matrix[np.flatnonzero(~coupling)])[1]
        return coupling & self._varies(blocks[self.matrix.indices])
