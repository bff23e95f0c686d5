"""Compiling blocks into exact decision diagrams (Bergman, Cire, van Hoeve and Hooker 2016, chapter 3).

A layer decides one column. A node is a state: the partial sums of the rows that have begun and not ended. All blocks
of a batch are built side by side.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._plan import THRESHOLDS
from ...._program import Array, Indices, Mask, Run
from ...batch import BlockBatch
from ...tables import distinct, row_hashes
from .partial_sums import PartialSums
from .roles import Roles


class ArcLayer(NamedTuple):
    """Arcs, sorted by `tail`. Label i confines the layer's column to `[low[i], high[i]]` in block `owner[i]`."""

    tail: Indices
    head: Indices
    label: Indices
    owner: Indices
    low: Array
    high: Array


def build_layers(
    batch: BlockBatch, roles: Roles, order: list[int], values: Array, fits: Mask, run: Run
) -> tuple[list[ArcLayer], Mask]:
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

        # The interval that each node leaves to the column. It is empty in a block that has grown too large.
        low, high = np.where(fits, lower[column], 1.0)[owner], np.where(fits, upper[column], -np.inf)[owner]
        for q in sums.born[index]:
            shift = state[sums.parent[q]] / sums.factor[q][owner] if sums.parent[q] >= 0 else 0.0
            low = np.maximum(low, sums.floor[q][owner] - shift)
            high = np.minimum(high, sums.ceiling[q][owner] - shift)
        slack = sums.margin[sums.born[index]].max(axis=0, initial=0)[owner]

        # An arc for each value in that interval, or one arc for all of it.
        if enumerated[column]:
            domain = values[column][np.isfinite(values[column]).any(axis=1)].T
            options = domain.take(owner, axis=0)
            inside = (options >= (low - slack)[:, None]) & (options <= (high + slack)[:, None])
            tail, choice = np.nonzero(inside)
            label, labels = owner[tail] * domain.shape[1] + choice, np.arange(count).repeat(domain.shape[1])
            low = high = np.where(np.isnan(domain), 0.0, domain).ravel()
        else:
            tail = np.flatnonzero(low <= high + slack)
            low = np.minimum(low[tail], upper[column][owner[tail]])
            high = np.maximum(low, high[tail])
            firsts, label = _classes(owner[tail], [low, high])
            labels, low, high = owner[tail[firsts]], low[firsts], high[firsts]

        # Arcs that lead to the same state share their head.
        owner = owner[tail]
        after = {q: sum_[tail] for q, sum_ in state.items() if sums.needed_until[q] > index}
        for q in sums.born[index]:
            if sums.needed_until[q] > index:
                before = state[sums.parent[q]][tail] if sums.parent[q] >= 0 else 0.0
                after[q] = sums.canonical(q, before + (sums.factor[q][labels] * low)[label], owner)
        firsts, head = _classes(owner, list(after.values()))
        owner, state = owner[firsts], {q: sum_[firsts] for q, sum_ in after.items()}
        arcs = [numbers.astype(np.int32) for numbers in (tail, head, label)]
        layers.append(ArcLayer(arcs[0], arcs[1], arcs[2], labels, low, high))
    return layers, fits


def _classes(owner: Indices, numbers: list[Array]) -> tuple[Indices, Indices]:
    """Classes of what agrees in its owner and, to rounding, in all `numbers`, as `distinct` gives them."""
    table = np.array([owner, *numbers], float)
    table *= 2.0**40
    return distinct(row_hashes(np.rint(table, out=table).T))
