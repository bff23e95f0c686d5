"""Finding a chain in a block's rows: `state[k] = state[k - 1] + flow[k]`, from a state of zero.

Each flow and each state is a *part*: a constant plus multiples of a few columns that belong to it alone. The rows
that tie the parts together can be ordered so that each column stands in consecutive rows, and so that two
neighbouring rows agree, up to a factor, on the columns that they share. That holds whether the state is a variable
(`stock[t] == 0.9 * stock[t - 1] + made[t]`) or a running sum (`cumsum(made) >= needed`).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._program import Array, Indices, Mask, Sparse
from ...._program.arrays import connected
from ...batch import BlockBatch

_WIDEST_GAINS = (
    1e5  # the state is measured in discounted units, and a wider range of them would lose its digits
)
_STARTS = 4  # rows that are tried as the first of the chain


class Chain(NamedTuple):
    """Part 2k is flow k and part 2k + 1 is state k. Part p is `constant[b, p]` plus `gain[b, j] * x[j]` for each
    column j with `part[j] == p`. The columns are the block's, and then a slack for each row of `ranged`.

    The `local` rows lie within one part. `fits` marks the blocks whose numbers have this form.
    """

    part: Indices
    gain: Array
    constant: Array
    ranged: Indices
    local: Indices
    fits: Mask


def read_chain(batch: BlockBatch, local_integers: int) -> Chain | None:
    """The chain, taking a row as local if it has at most one continuous column and `local_integers` others."""
    matrix = batch.matrix
    is_local = (matrix.count(~batch.integer) <= 1) & (matrix.count(batch.integer) <= local_integers)
    rows = np.flatnonzero(~is_local)
    if len(rows) < 2 or len(rows) > 3 * batch.size:
        return None
    order = _row_order(matrix.sparse(np.ones(len(matrix.rows), int))[rows])
    if order is None:
        return None
    rows = rows[order]
    entries, stage = matrix.in_rows(rows), np.repeat(np.arange(len(rows)), matrix.row_sizes[rows])
    by_column = np.argsort(matrix.columns[entries], kind="stable")
    entries, stage = entries[by_column], stage[by_column]
    columns = matrix.columns[entries]
    continues = np.append(columns[1:] == columns[:-1], False)  # the column is also in the next row
    is_first = np.append(True, ~continues[:-1])

    # Scale the rows so that a column has the same entry in all of its rows.
    values, shared = matrix.entries[:, entries], np.flatnonzero(continues)
    ratios, step = values[:, shared] / values[:, shared + 1], np.ones((len(batch), len(rows)))
    step[:, stage[shared] + 1] = ratios
    fits = np.all(abs(ratios / step[:, stage[shared] + 1] - 1) <= 1e-12, axis=1)

    # A row of a running sum passes its columns on. Its new columns are the flow, and its private ones the state.
    # A balance row passes none on. Its private columns are the flow, and its new ones the state.
    is_sum = np.bincount(stage[continues & ~is_first], minlength=len(rows)) > 0
    is_sum[0] = is_sum[1] and (continues & is_first & (stage == 1)).any()
    with np.errstate(over="ignore", invalid="ignore"):
        factor = np.cumprod(step, axis=1) * np.cumprod(np.append(1, np.where(is_sum[:-1], 1, -1)))
        gains = values[:, is_first] * factor[:, stage[is_first]]
        carried = abs(gains[:, continues[is_first]])
        fits &= carried.max(axis=1) <= _WIDEST_GAINS * carried.min(axis=1)
    factor[~fits], gains[~fits] = 1, 1
    is_state = continues[is_first] != is_sum[stage[is_first]]
    is_ranged = np.any(batch.row_lower[:, rows] < batch.row_upper[:, rows], axis=0)
    ranged, private = np.flatnonzero(is_ranged), 2 * np.arange(len(rows)) + is_sum
    side_gains = factor * np.where(is_sum, 1, -1)

    part, gain = np.full(batch.size, -1), np.zeros((len(batch), batch.size))
    part[columns[is_first]] = 2 * stage[is_first] + is_state
    gain[:, columns[is_first]] = gains * np.where(is_state, -1, 1)
    constant = np.zeros((len(batch), 2 * len(rows)))
    constant[:, private] = side_gains * np.where(is_ranged, 0.0, batch.row_lower[:, rows])
    extra = _spread_parts(batch, np.flatnonzero(is_local), part)
    if extra is None:
        return None
    return Chain(
        np.append(part, private[ranged] + extra),
        np.hstack([gain, side_gains[:, ranged]]),
        np.pad(constant, ((0, 0), (extra, 0))),
        rows[ranged],
        np.flatnonzero(is_local),
        fits,
    )


def _row_order(pattern: Sparse) -> Indices | None:
    """An order in which each row passes on all the columns that it receives, or none of them."""
    shared = np.bincount(pattern.indices, minlength=pattern.shape[1])[pattern.indices] > 1
    sizes = np.add.reduceat(shared, pattern.indptr[:-1])
    if not sizes.all():
        return None
    columns, starts, by_column = pattern.indices[shared], np.append(0, sizes.cumsum()), pattern.tocsc()
    for row in np.lexsort((columns[starts[:-1]], sizes))[:_STARTS].tolist():
        order, placed, received = [], np.zeros(len(sizes), bool), columns[:0]
        left = np.diff(by_column.indptr)  # each column's rows that are still to come
        while True:
            order.append(row)
            placed[row], own, before = True, columns[starts[row] : starts[row + 1]], left[received]
            left[own] -= 1
            if (left[received] == before).any() or 0 < np.count_nonzero(left[received]) < len(received):
                break
            if not len(received := own[left[own] > 0]):
                if placed.all():
                    return np.array(order)
                break
            following = by_column.indices[by_column.indptr[received[0]] : by_column.indptr[received[0] + 1]]
            following = following[~placed[following]]
            row = following[sizes[following].argmin()]
    return None


def _spread_parts(batch: BlockBatch, local: Indices, part: Indices) -> int | None:
    """Give the columns outside the chain's rows the part of those that `local` rows tie them to.

    Columns that are tied to no part become flows of zero, in front of the chain. Returns the number of parts
    that this adds, or None if local rows tie two parts together.
    """
    matrix = batch.matrix
    entries = matrix.in_rows(local)
    label = connected(
        batch.size, matrix.columns[entries], matrix.columns[matrix.row_starts[matrix.rows[entries]]]
    )
    of_label = np.full(label.max() + 1, -1)
    of_label[label[part >= 0]] = part[part >= 0]
    if (of_label[label] != part)[part >= 0].any():
        return None
    loose = of_label < 0
    extra = 2 * int(loose.sum())
    part[:] = np.where(loose, 2 * np.cumsum(loose) - 2, of_label + extra)[label]
    return extra
