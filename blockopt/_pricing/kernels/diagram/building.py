"""Compiling blocks into exact decision diagrams (Bergman, Cire, van Hoeve and Hooker 2016, chapter 3).

A layer decides one column. A node is a state: the partial sums of the rows that have begun and not ended. Rows that
begin alike, such as those of a running sum, share one partial sum. All blocks of a batch are built side by side.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._plan import THRESHOLDS
from ...._program import Array, Indices, Mask, Run
from ...batch import BlockBatch
from ...tables import distinct, row_hashes
from .roles import Roles

_TOLERANCE = 1e-11  # on a partial sum of a row whose largest entry is one


class Layer(NamedTuple):
    """Arcs, sorted by `tail`. Label i confines the layer's column to `[low[i], high[i]]` in block `owner[i]`."""

    tail: Indices
    head: Indices
    label: Indices
    owner: Indices
    low: Array
    high: Array


class PartialSums:
    """Sum q is sum `parent[q]` (zero if that is -1) plus `factor[q]` times the column of its layer.

    Outside `[least[q], most[q]]` some row can no longer hold. Within `[safe_least[q], safe_most[q]]` all rows that
    go on from it are sure to. `floor` and `ceiling` are the former divided by the factor, and `margin` is the
    tolerance on the column. These have one entry for each block.

    `fits` marks the blocks whose rows begin alike
    wherever those of the whole batch seem to.
    """

    def __init__(self, batch: BlockBatch, order: list[int], lower: Array, upper: Array) -> None:
        matrix, layer_of = batch.matrix, np.argsort(order)
        entries = np.lexsort((layer_of[matrix.columns], matrix.rows))
        leading = matrix.entries[:, entries[matrix.row_starts]]
        factors = matrix.entries[:, entries] / leading[:, matrix.rows]
        mantissa, exponent = np.frexp(np.random.default_rng(0).uniform(1, 2, len(batch)) @ factors)
        probes = np.ldexp(np.rint(mantissa * 2.0**33), exponent).tolist()
        numbers: dict[tuple[int, int, float], int] = {}
        sum_of, current = [], -1
        for begins, column, probe in zip(
            (np.diff(matrix.rows, prepend=-1) > 0).tolist(), matrix.columns[entries].tolist(), probes
        ):
            current = numbers.setdefault((-1 if begins else current, column, probe), len(numbers))
            sum_of.append(current)
        self.parent, columns = [key[0] for key in numbers], [key[1] for key in numbers]
        models = np.unique(sum_of, return_index=True)[1]
        self.fits = np.all(abs(factors - factors[:, models[sum_of]]) <= 1e-13 * abs(factors), axis=1)
        self.factor, self.margin = (
            factors[:, models].T.copy(),
            _TOLERANCE / abs(matrix.entries[:, entries[models]].T),
        )

        ends = np.array(sum_of, int)[matrix.row_starts + matrix.row_sizes - 1]
        sides = batch.row_lower / leading, batch.row_upper / leading
        self.least, self.most = np.full(self.factor.shape, -np.inf), np.full(self.factor.shape, np.inf)
        self.safe_least, self.safe_most = self.least.copy(), self.most.copy()
        np.maximum.at(self.least, ends, np.where(leading > 0, *sides).T)
        np.minimum.at(self.most, ends, np.where(leading < 0, *sides).T)
        own_least, own_most = self.least.copy(), self.most.copy()
        terms = np.sort([self.factor * lower[columns], self.factor * upper[columns]], axis=0)
        self.born: list[list[int]] = [[] for _ in order]
        self.needed_until = [-1] * len(numbers)
        with np.errstate(
            invalid="ignore"
        ):  # an absent side less an infinite term, which fmax and fmin pass over
            for q in reversed(range(len(numbers))):
                self.born[layer_of[columns[q]]].append(q)
                if (p := self.parent[q]) >= 0:
                    self.needed_until[p] = max(self.needed_until[p], layer_of[columns[q]])
                    np.fmax(self.least[p], self.least[q] - terms[1, q], out=self.least[p])
                    np.fmin(self.most[p], self.most[q] - terms[0, q], out=self.most[p])
                    np.fmax(
                        self.safe_least[p],
                        np.fmax(own_least[q], self.safe_least[q]) - terms[0, q],
                        out=self.safe_least[p],
                    )
                    np.fmin(
                        self.safe_most[p],
                        np.fmin(own_most[q], self.safe_most[q]) - terms[1, q],
                        out=self.safe_most[p],
                    )

        self._can_be_safe = np.any(
            (self.safe_least <= self.safe_most) & (self.safe_least < np.inf) & (self.safe_most > -np.inf),
            axis=1,
        )
        self._safe_value = np.clip(0.0, self.safe_least, self.safe_most)
        ends, rising = (self.least / self.factor, self.most / self.factor), self.factor > 0
        self.floor, self.ceiling = np.where(rising, *ends), np.where(~rising, *ends)

    def canonical(self, q: int, values: Array, owner: Indices) -> Array:
        """Safe values all have the same future, so one of them stands for all."""
        if not self._can_be_safe[q]:
            return values
        safe = (self.safe_least[q][owner] <= values) & (values <= self.safe_most[q][owner])
        return np.where(safe, self._safe_value[q][owner], values)


def build_layers(
    batch: BlockBatch, roles: Roles, order: list[int], values: Array, fits: Mask, run: Run
) -> tuple[list[Layer], Mask]:
    """The layers, top down, and the blocks whose diagrams stay small enough. Block b's root is node b."""
    enumerated, count = roles.enumerated, len(batch)
    lower = np.where(enumerated[:, None], np.fmin.reduce(values, axis=1), batch.lower.T)
    upper = np.where(enumerated[:, None], np.fmax.reduce(values, axis=1), batch.upper.T)
    sums = PartialSums(batch, order, lower, upper)
    fits, nodes, budget = fits & sums.fits, np.zeros(count), THRESHOLDS.diagram_nodes_per_column
    owner, state, layers = np.arange(count), dict[int, Array](), []
    for index, column in enumerate(order):
        run.check()
        widths = np.bincount(owner, minlength=count)
        nodes += widths
        fits &= (nodes <= budget * len(order)) & (widths <= 4 * budget)
        if not fits.any():
            break

        # The interval that each node leaves to the column.
        low, high = np.where(fits, lower[column], np.inf)[owner], upper[column][owner]
        for q in sums.born[index]:
            shift = state[sums.parent[q]] / sums.factor[q][owner] if sums.parent[q] >= 0 else 0.0
            low = np.maximum(low, sums.floor[q][owner] - shift)
            high = np.minimum(high, sums.ceiling[q][owner] - shift)
        slack = sums.margin[sums.born[index]].max(axis=0, initial=0)[owner]
        if enumerated[column]:
            domain = values[column][np.isfinite(values[column]).any(axis=1)].T
            options = domain.take(owner, axis=0)
            tail, choice = np.nonzero(
                (options >= (low - slack)[:, None]) & (options <= (high + slack)[:, None])
            )
            label, labels = owner[tail] * domain.shape[1] + choice, np.arange(count).repeat(domain.shape[1])
            low = high = np.where(np.isnan(domain), 0.0, domain).ravel()
        else:
            tail = np.flatnonzero(low <= high + slack)
            low = np.minimum(low[tail], upper[column][owner[tail]])
            high = np.maximum(low, high[tail])
            firsts, label = _classes(owner[tail], [low, high])
            labels, low, high = owner[tail[firsts]], low[firsts], high[firsts]

        owner, after = (
            owner[tail],
            {q: sum_[tail] for q, sum_ in state.items() if sums.needed_until[q] > index},
        )
        for q in sums.born[index]:
            if sums.needed_until[q] > index:
                before = state[sums.parent[q]][tail] if sums.parent[q] >= 0 else 0.0
                after[q] = sums.canonical(q, before + (sums.factor[q][labels] * low)[label], owner)
        firsts, head = _classes(owner, list(after.values()))
        owner, state = owner[firsts], {q: sum_[firsts] for q, sum_ in after.items()}
        layers.append(
            Layer(tail.astype(np.int32), head.astype(np.int32), label.astype(np.int32), labels, low, high)
        )
    return layers, fits


def _classes(owner: Indices, numbers: list[Array]) -> tuple[Indices, Indices]:
    """Classes of what agrees in its owner and, to rounding, in all `numbers`, as `distinct` gives them."""
    table = np.array([owner, *numbers], float)
    table *= 2.0**40
    return distinct(row_hashes(np.rint(table, out=table).T))
