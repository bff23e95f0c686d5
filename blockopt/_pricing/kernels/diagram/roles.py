"""How a decision diagram treats each column of a block, and in which order it takes them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._program import Indices, Mask
from ...._program.arrays import connected
from ...batch import BlockBatch
from ...tables import run_starts

_MOST_INTEGERS = 3  # in a row of linked columns; their assignments are enumerated


class Roles(NamedTuple):
    """Masks of the continuous columns. The integer ones simply take each of their values.

    A `determined` column follows from the integers through equalities. A `last` one comes after all others of
    its rows, and is then free within an interval. The others are linked to each other, and take the few values
    that they can have at a vertex: either their rows are `consecutive`, so that the vertices are integral, or
    they are `paired`, two to a row and without a cycle. Linked columns share a `component`.
    """

    determined: Mask
    last: Mask
    consecutive: Mask
    paired: Mask
    component: Indices

    @property
    def enumerated(self) -> Mask:
        return ~self.determined & ~self.last


def find_roles(batch: BlockBatch) -> Roles | None:
    """The roles, as far as the pattern tells. None if some continuous column has none."""
    matrix, loose = batch.matrix, ~batch.integer
    equality = np.all(batch.row_lower == batch.row_upper, axis=0)
    while (settled := loose[matrix.columns] & (equality & (matrix.count(loose) == 1))[matrix.rows]).any():
        loose[matrix.columns[settled]] = False
    determined = ~batch.integer & ~loose
    # A column that happens to be determined may share rows with linked ones, and must then be one of them.
    return _roles(batch, determined) or (_roles(batch, determined & False) if determined.any() else None)


def _roles(batch: BlockBatch, determined: Mask) -> Roles | None:
    matrix, size, loose = batch.matrix, batch.size, ~batch.integer & ~determined
    entries = np.flatnonzero(loose[matrix.columns])
    rows, columns = matrix.rows[entries], matrix.columns[entries]
    neighbours = np.flatnonzero(rows[1:] == rows[:-1])
    first, second = np.divmod(np.unique(columns[neighbours] * size + columns[neighbours + 1]), size)
    component = connected(size, first, second)
    members = np.bincount(component)
    linked = members[component] > 1

    def whole_components(offending: Indices) -> Mask:
        return linked & ~np.isin(component, component[offending])

    crowded = (matrix.count(determined) > 0) | (matrix.count(batch.integer) > _MOST_INTEGERS)
    usable = whole_components(np.append(columns[crowded[rows]], np.flatnonzero(batch.curvature.any(axis=0))))
    is_tree = np.bincount(component[first], minlength=len(members)) == members - 1
    paired = usable & is_tree[component] & whole_components(columns[matrix.count(loose)[rows] > 2])
    # Within its component, each row must be a run of neighbouring columns with the same entry.
    place = np.argsort(np.argsort(component, kind="stable"))
    left, right = (matrix.entries[0, entries[neighbours + step]] for step in (0, 1))
    broken = (place[columns[neighbours + 1]] != place[columns[neighbours]] + 1) | (
        abs(left / right - 1) > 1e-12
    )
    consecutive = usable & ~paired & whole_components(columns[neighbours[broken]])
    if (linked & ~paired & ~consecutive).any():
        return None

    degree, partner = np.bincount(np.append(first, second), minlength=size), np.zeros(size, int)
    partner[first], partner[second] = second, first
    is_leaf = paired & (degree == 1) & ((degree[partner] > 1) | (partner < np.arange(size)))
    return Roles(determined, (loose & ~linked) | is_leaf, consecutive, paired, component)


def column_order(batch: BlockBatch, roles: Roles) -> list[int]:
    """An order that keeps few rows open: of those that are nearly done, go on with the one that has waited longest."""
    matrix, size = batch.matrix, batch.size
    by_row = np.lexsort((matrix.columns, ~batch.integer[matrix.columns], matrix.rows))
    columns_of = [part.tolist() for part in np.split(matrix.columns[by_row], run_starts(matrix.rows)[1:])]
    by_column = np.argsort(matrix.columns, kind="stable")
    rows_of = [part.tolist() for part in np.split(matrix.rows[by_column], matrix.column_sizes.cumsum()[:-1])]
    enumerated, last = roles.enumerated.tolist(), roles.last.tolist()
    equality = np.all(batch.row_lower == batch.row_upper, axis=0).tolist()
    choices = [[column for column in reversed(columns) if enumerated[column]] for columns in columns_of]
    missing, blocking = (
        matrix.row_sizes.tolist(),
        matrix.column_sizes.tolist(),
    )  # columns of a row, rows of a column
    order: list[int] = []
    placed, waiting = [False] * size, dict[int, int]()
    ready = [column for column in range(size) if last[column] and not blocking[column]]
    unplaced = (column for column in np.argsort(~batch.integer, kind="stable").tolist() if enumerated[column])

    while len(order) < size:
        if ready:
            column = ready.pop()
        elif waiting:
            near = min(len(choices[row]) for row in waiting) + 1
            column = min(
                (at, len(c), c[-1]) for row, at in waiting.items() if len(c := choices[row]) <= near
            )[2]
        else:
            column = next(column for column in unplaced if not placed[column])
        if placed[column]:
            continue
        placed[column] = True
        order.append(column)
        for row in rows_of[column]:
            missing[row] -= 1
            if enumerated[column]:
                choices[row].remove(column)
            if choices[row]:
                waiting[row] = len(order)
            else:
                waiting.pop(row, None)
            if missing[row] == 1:
                remaining = next(other for other in columns_of[row] if not placed[other])
                blocking[remaining] -= 1
                if not enumerated[remaining] and (
                    not blocking[remaining] if last[remaining] else equality[row]
                ):
                    ready.append(remaining)
    return order
