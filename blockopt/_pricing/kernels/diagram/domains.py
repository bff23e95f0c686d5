"""The few values that each column of a decision diagram needs to take."""

from __future__ import annotations

from dataclasses import replace
from itertools import product

import numpy as np

from ...._plan import THRESHOLDS
from ...._program import Array, Indices, Mask
from ...._program.arrays import ranges
from ...batch import BlockBatch
from ...tables import common_units, ranks, run_starts
from .roles import Roles

_MOST_ASSIGNMENTS = 64  # of the integers of one row


def normalized(batch: BlockBatch, roles: Roles) -> tuple[BlockBatch, Array]:
    """The constraints in units in which blocks that differ only in size are equal, and each column's unit."""
    sides = abs(np.array([batch.lower, batch.upper]))
    largest = np.zeros((roles.component.max() + 1, len(batch)))
    np.maximum.at(largest, roles.component, np.where(np.isfinite(sides), sides, 0.0).max(axis=0).T)
    units = np.where(batch.integer | (largest[roles.component].T == 0), 1.0, largest[roles.component].T)
    matrix = batch.matrix
    entries = matrix.entries * units[:, matrix.columns]
    scale = np.maximum.reduceat(abs(entries), matrix.row_starts, axis=1)
    entries /= scale[:, matrix.rows]
    rows = {"row_lower": batch.row_lower / scale, "row_upper": batch.row_upper / scale}
    return batch.but(
        lower=batch.lower / units, upper=batch.upper / units, matrix=replace(matrix, entries=entries), **rows
    ), units


def domains(batch: BlockBatch, roles: Roles) -> tuple[Array, Mask]:
    """The values of the enumerated columns by column, value and block, padded with NaN; and the blocks that fit.

    Whatever the integers are, every vertex of the continuous columns keeps to these values.
    """
    on_grid, linked = batch.integer | roles.consecutive, roles.consecutive | roles.paired
    fits = np.all(np.isfinite(batch.upper - batch.lower)[:, on_grid], axis=1)
    step = np.ones(batch.lower.shape)
    lower, upper = (np.where(on_grid & fits[:, None], side, 0.0) for side in (batch.lower, batch.upper))
    found = []
    if linked.any():
        if (binding := _row_sides(batch, linked, lower, upper)) is None:
            return np.zeros((batch.size, 1, len(batch))), np.zeros(len(batch), bool)
        entries, sides = binding
        first = batch.matrix.columns[entries[:, 0]]
        # Rows of consecutive ones are totally unimodular: a common unit of the sides is one of the vertices too.
        for component in np.unique(roles.component[roles.consecutive]):
            columns = roles.component == component
            data = np.hstack(
                [sides[:, columns[first]].reshape(len(batch), -1), lower[:, columns], upper[:, columns]]
            )
            unit = common_units(np.where(np.isfinite(data), data, 0.0))
            fits, step[:, columns] = fits & (unit > 0), np.where(unit > 0, unit, 1.0)[:, None]
        matrix = batch.matrix
        runs = np.flatnonzero(roles.consecutive[matrix.columns])
        leading = entries[np.searchsorted(matrix.rows[entries[:, 0]], matrix.rows[runs]), 0]
        fits &= np.all(abs(matrix.entries[:, runs] / matrix.entries[:, leading] - 1) <= 1e-12, axis=1)
        if roles.paired.any():
            found.append(
                _vertex_values(
                    batch, roles, entries[roles.paired[first]], sides[:, roles.paired[first]], fits
                )
            )

    counts = (np.rint((upper - lower) / step) + 1) * on_grid
    fits &= np.all(counts <= THRESHOLDS.diagram_values, axis=1)
    counts = (counts * fits[:, None]).astype(int).ravel()
    cell = np.arange(len(counts)).repeat(counts)
    found.append((cell, lower.take(cell) + ranges(0 * counts, counts) * step.take(cell)))
    cell, value = (np.concatenate(each) for each in zip(*found))
    place = ranks(cell, value)
    values = np.full((batch.size, place.max(initial=0) + 1, len(batch)), np.nan)
    values[cell % batch.size, place, cell // batch.size] = value
    return values, fits & np.all(np.isfinite(values[roles.enumerated, 0]), axis=0)


def _row_sides(batch: BlockBatch, linked: Mask, lower: Array, upper: Array) -> tuple[Indices, Array] | None:
    """For each row on `linked` columns: its first and last entry on them, and what they add up to when it binds.

    The latter has one value for each side and each assignment of the row's integers, in units of the first entry.
    """
    matrix = batch.matrix
    own = np.flatnonzero(linked[matrix.columns])
    starts = run_starts(matrix.rows[own])
    entries = np.column_stack([own[starts], own[np.append(starts[1:], len(own)) - 1]])
    rows = matrix.rows[entries[:, 0]]
    integers = matrix.in_rows(rows)
    integers = integers[batch.integer[matrix.columns[integers]]]
    row, columns = np.searchsorted(rows, matrix.rows[integers]), matrix.columns[integers]
    slot, span = ranks(row, integers), int((upper - lower)[:, columns].max(initial=0))
    if (span + 1) ** (slot.max(initial=-1) + 1) > _MOST_ASSIGNMENTS:
        return None
    steps = np.array(list(product(range(span + 1), repeat=slot.max(initial=-1) + 1)))
    terms = (
        np.minimum(lower[:, columns, None] + steps.T[slot], upper[:, columns, None])
        * matrix.entries[:, integers, None]
    )
    activity = np.zeros((len(batch), len(rows), len(steps)))
    np.add.at(activity.swapaxes(0, 1), row, terms.swapaxes(0, 1))
    sides = np.concatenate(
        [side[:, rows, None] - activity for side in (batch.row_lower, batch.row_upper)], axis=2
    )
    return entries, sides / matrix.entries[:, entries[:, 0], None]


def _vertex_values(
    batch: BlockBatch, roles: Roles, entries: Indices, sides: Array, fits: Mask
) -> tuple[Indices, Array]:
    """The values that paired columns can have at a vertex, each with its cell in a table. Clears `fits` if too many.

    The binding rows of a vertex form a forest. So each value comes from a bound or a row on one column, passed along
    rows on two.
    """
    matrix, size = batch.matrix, batch.size
    first, second = matrix.columns[entries].T
    ratio, is_pair = matrix.entries[:, entries[:, 1]] / matrix.entries[:, entries[:, 0]], first != second
    _, model, same = np.unique(first * size + second, return_index=True, return_inverse=True)
    fits &= np.all(
        abs(ratio / ratio[:, model[same]] - 1) <= 1e-12, axis=1
    )  # else two rows would meet in a point

    # A link gives `target = offset + gain * source`. They are sorted by block and source.
    block, row, choice = np.nonzero(np.isfinite(sides) & is_pair[:, None])
    side, gain = sides[block, row, choice], ratio[block, row]
    forward = block * size + first[row], block * size + second[row], side / gain, -1 / gain
    backward = block * size + second[row], block * size + first[row], side, -gain
    source, target, offset, gain = (np.concatenate(pair) for pair in zip(forward, backward))
    order = np.lexsort((offset, target, source))
    order = order[
        np.append(
            True,
            (np.diff(source[order]) != 0)
            | (np.diff(target[order]) != 0)
            | (abs(np.diff(offset[order])) > 1e-14),
        )[: len(order)]
    ]
    source, target, offset, gain = source[order], target[order], offset[order], gain[order]
    degree = np.bincount(source, minlength=len(batch) * size)

    lower, upper = batch.lower.ravel(), batch.upper.ravel()
    block, row, choice = np.nonzero(np.isfinite(sides) & ~is_pair[:, None])
    cells = np.flatnonzero(np.tile(roles.paired, len(batch)))
    cell = np.concatenate([block * size + first[row], cells, cells])
    value = np.concatenate([sides[block, row, choice], lower[cells], upper[cells]])
    known, found = np.zeros(0, int), [(cell[:0], value[:0])]
    while len(cell):
        inside = (lower[cell] - 1e-12 <= value) & (value <= upper[cell] + 1e-12) & np.isfinite(value)
        fits[cell[inside & (abs(value) > 100)] // size] = False  # the keys below have no room for it
        cell, value = cell[inside & fits[cell // size]], value[inside & fits[cell // size]]
        keys, where = np.unique(
            (cell << 44) + np.rint((value + 128) * 2.0**36).astype(int), return_index=True
        )
        new = ~np.isin(keys, known, assume_unique=True)
        known, cell, value = np.append(known, keys[new]), cell[where[new]], value[where[new]]
        found.append((cell, np.clip(value, lower[cell], upper[cell])))
        fits[np.flatnonzero(np.bincount(known >> 44) > THRESHOLDS.diagram_values) // size] = False
        links = ranges((degree.cumsum() - degree)[cell], degree[cell])
        cell, value = target[links], offset[links] + gain[links] * value.repeat(degree[cell])
    cell, value = (np.concatenate(each) for each in zip(*found))
    kept = fits[cell // size]
    return cell[kept], value[kept]
