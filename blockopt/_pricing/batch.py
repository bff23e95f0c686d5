"""Blocks that share a sparsity pattern, with their numbers stacked into tables."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, repeat
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from .._program import Array, Cone, Indices, Mask, Program, Sparse
from .._program.arrays import incidence, ranges
from .._program.stack import Stack
from .tables import by_label, row_hashes

_VECTORS = ("cost", "curvature", "lower", "upper", "row_lower", "row_upper", "cone_offset", "offset")


@dataclass(frozen=True, eq=False)
class StackedMatrix:
    """Matrices of one `shape`. Matrix b has `entries[b, k]`, never zero, at `(rows[k], columns[k])`.

    The entries are sorted by row, and by column within a row.
    """

    shape: tuple[int, int]
    rows: Indices
    columns: Indices
    entries: Array

    @cached_property
    def row_sizes(self) -> Indices:
        return np.bincount(self.rows, minlength=self.shape[0])

    @cached_property
    def row_starts(self) -> Indices:
        return np.cumsum(self.row_sizes) - self.row_sizes

    @cached_property
    def column_sizes(self) -> Indices:
        return np.bincount(self.columns, minlength=self.shape[1])

    def sparse(self, values: Array) -> Sparse:
        """One matrix with this pattern."""
        return sp.csr_array((values, self.columns, np.append(self.row_starts, len(self.rows))), self.shape)

    def in_rows(self, rows: Indices) -> Indices:
        """The positions of the entries of `rows`, row after row."""
        return ranges(self.row_starts[rows], self.row_sizes[rows])

    def count(self, columns: Mask) -> Indices:
        """How many of `columns` each row has."""
        return np.bincount(self.rows[columns[self.columns]], minlength=self.shape[0])

    def row_sums(self, terms: Array) -> Array:
        """Add up a table with one term for each entry, row by row."""
        sums, filled = np.zeros((len(terms), self.shape[0])), self.row_sizes > 0
        sums[:, filled] = np.add.reduceat(terms, self.row_starts[filled], axis=1)
        return sums

    def part(self, rows: Mask, columns: Mask) -> StackedMatrix:
        kept = rows[self.rows] & columns[self.columns]
        new_rows, new_columns = np.cumsum(rows) - 1, np.cumsum(columns) - 1
        shape = int(rows.sum()), int(columns.sum())
        entries = self.entries if kept.all() else self.entries.compress(kept, axis=1)
        return StackedMatrix(shape, new_rows[self.rows[kept]], new_columns[self.columns[kept]], entries)


@dataclass(frozen=True, eq=False)
class BlockBatch:
    """The fields of a `Conic`, each with one row for every block. `integer` and `cones` are common to all.

    `priced` marks the columns whose cost can change: those that anything outside some block refers to.
    """

    cost: Array
    curvature: Array
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array
    cone_offset: Array
    offset: Array
    matrix: StackedMatrix
    cone_matrix: StackedMatrix
    cones: tuple[Cone, ...]
    integer: Mask
    priced: Mask

    def __len__(self) -> int:
        return len(self.cost)

    @property
    def size(self) -> int:
        return len(self.integer)

    @property
    def is_linear(self) -> bool:
        return not self.cones and not self.curvature.any()

    @property
    def tables(self) -> list[Array]:
        """All the numbers that can differ between the blocks."""
        vectors = [getattr(self, name).reshape(len(self), -1) for name in _VECTORS]
        return [*vectors, self.matrix.entries, self.cone_matrix.entries]

    def but(self, **changes: Any) -> BlockBatch:
        return replace(self, **changes)

    def take(self, blocks: Indices) -> BlockBatch:
        if np.array_equal(blocks, np.arange(len(self))):
            return self
        return self.but(
            **{name: getattr(self, name)[blocks] for name in _VECTORS},
            matrix=replace(self.matrix, entries=self.matrix.entries[blocks]),
            cone_matrix=replace(self.cone_matrix, entries=self.cone_matrix.entries[blocks]),
        )

    def part(self, rows: Mask, columns: Mask) -> BlockBatch:
        """The blocks without their other rows and columns."""
        by_column = ("cost", "curvature", "lower", "upper", "integer", "priced")
        return self.but(
            **{name: getattr(self, name).compress(columns, axis=-1) for name in by_column},
            **{name: getattr(self, name).compress(rows, axis=1) for name in ("row_lower", "row_upper")},
            matrix=self.matrix.part(rows, columns),
            cone_matrix=self.cone_matrix.part(np.ones(self.cone_matrix.shape[0], bool), columns),
        )


_batches: WeakKeyDictionary[Program, list[tuple[Indices, BlockBatch]]] = WeakKeyDictionary()


def batches_of(program: Program) -> list[tuple[Indices, BlockBatch]]:
    """The program's blocks by pattern: their numbers, and their batch. Users' oracles are left out."""
    if program not in _batches:
        stack, external, solvers = program.block_arrays
        priced = program.shared.cost != 0
        for matrix in (program.shared.matrix, program.shared.cone_matrix, *(t.inputs for t in program.terms)):
            priced[matrix.indices] = True
        batches = [
            pair
            for same_size in _by_size(stack, solvers)
            for pair in _by_pattern(stack, same_size[~external[same_size]], priced)
        ]
        _batches[program] = sorted(batches, key=lambda pair: pair[0][0])
    return _batches[program]


def _by_size(stack: Stack, solvers: Any) -> list[Indices]:
    """The blocks in groups with one solver, one list of cones, and equal numbers of columns, rows and entries."""
    whole = stack.whole
    starts = (
        stack.columns,
        stack.rows,
        whole.matrix.indptr[stack.rows],
        whole.cone_matrix.indptr[stack.cone_rows],
    )
    cones = (whole.cones[a:b] for a, b in pairwise(stack.cones.tolist())) if whole.cones else repeat(())
    kinds: dict[Any, int] = {}
    labels = [kinds.setdefault(kind, len(kinds)) for kind in zip(solvers.tolist(), cones)]
    return _equal_rows(np.column_stack([labels, *map(np.diff, starts)])) if labels else []


def _equal_rows(table: Indices) -> list[Indices]:
    """The rows of `table` in groups of equal ones."""
    if (table == table[0]).all():
        return [np.arange(len(table))]
    packed = np.ascontiguousarray(table).view(f"V{table.shape[1] * table.itemsize}").ravel()
    return [rows for _, rows in by_label(np.unique(packed, return_inverse=True)[1])]


def _table(flat: Array, starts: Indices, blocks: Indices) -> Array:
    """One row for each of `blocks`, which have equally many entries of `flat`."""
    return flat[starts[blocks, None] + np.arange(starts[blocks[0] + 1] - starts[blocks[0]])]


def _entries(stack: Stack, matrix: Sparse, rows: Indices, blocks: Indices) -> tuple[Indices, Indices, Array]:
    """Tables of where each row ends, and of the entries' columns and values, within each block."""
    starts = matrix.indptr[rows]
    ends = _table(matrix.indptr[1:], rows, blocks) - starts[blocks, None]
    columns = _table(matrix.indices, starts, blocks) - stack.columns[blocks, None]
    return ends, columns, _table(matrix.data, starts, blocks)


def _by_pattern(stack: Stack, blocks: Indices, priced: Mask) -> Iterator[tuple[Indices, BlockBatch]]:
    """Blocks of equal sizes, by the places of their integer columns and their nonzero entries."""
    if not len(blocks):
        return
    whole = stack.whole
    integer = _table(whole.integer, stack.columns, blocks)
    matrices = [
        _entries(stack, matrix, rows, blocks)
        for matrix, rows in ((whole.matrix, stack.rows), (whole.cone_matrix, stack.cone_rows))
    ]
    for alike in _equal_rows(np.hstack([integer, *matrices[0][:2], *matrices[1][:2]], dtype=np.int32)):
        own, width = blocks[alike], integer.shape[1]
        by_column = {name: _table(getattr(whole, name), stack.columns, own) for name in _VECTORS[:4]}
        matrix, cone_matrix = (
            _stacked(ends[alike[0]], columns[alike[0]], values[alike], width)
            for ends, columns, values in matrices
        )
        batch = BlockBatch(
            **by_column,
            row_lower=_table(whole.row_lower, stack.rows, own),
            row_upper=_table(whole.row_upper, stack.rows, own),
            cone_offset=_table(whole.cone_offset, stack.cone_rows, own),
            offset=stack.offsets[own],
            matrix=matrix,
            cone_matrix=cone_matrix,
            cones=whole.cones[stack.cones[own[0]] : stack.cones[own[0] + 1]],
            integer=integer[alike[0]],
            priced=np.any(_table(priced, stack.columns, own), axis=0),
        )
        if matrix.entries.all() and cone_matrix.entries.all():
            yield own, batch
            continue
        for _, same in by_label(row_hashes(np.hstack([matrix.entries, cone_matrix.entries]) == 0)):
            part = batch.take(same)
            yield (
                own[same],
                part.but(matrix=_without_zeros(part.matrix), cone_matrix=_without_zeros(part.cone_matrix)),
            )


def _stacked(ends: Indices, columns: Indices, entries: Array, width: int) -> StackedMatrix:
    places = np.repeat(np.arange(len(ends)), np.diff(ends, prepend=0)) * width + columns
    if (np.diff(places) <= 0).any():  # unsorted or repeated entries
        places, target = np.unique(places, return_inverse=True)
        entries = np.ascontiguousarray(entries @ incidence(target, len(places)).T)
    return StackedMatrix((len(ends), width), places // width, places % width, entries)


def _without_zeros(matrix: StackedMatrix) -> StackedMatrix:
    kept = matrix.entries.any(axis=0)
    return StackedMatrix(matrix.shape, matrix.rows[kept], matrix.columns[kept], matrix.entries[:, kept])
