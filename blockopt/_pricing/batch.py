"""Blocks that share a sparsity pattern, with their numbers stacked into tables."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from .._program import Array, Cone, Conic, Indices, Mask, Program, Sparse
from .._program.arrays import incidence, ranges
from .tables import by_label, row_hashes, windows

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
        patterns: dict[Any, list[int]] = {}
        for index, block in enumerate(program.blocks):
            if isinstance(block.problem, Conic):
                patterns.setdefault((block.solver, *_pattern(block.problem)), []).append(index)
        priced = program.shared.cost != 0
        for matrix in (program.shared.matrix, program.shared.cone_matrix, *(t.inputs for t in program.terms)):
            priced[matrix.indices] = True
        _batches[program] = [pair for blocks in patterns.values() for pair in _stack(program, blocks, priced)]
    return _batches[program]


def _pattern(problem: Conic) -> tuple[Any, ...]:
    matrices = (problem.matrix, problem.cone_matrix) if problem.cones else (problem.matrix,)
    return (
        problem.integer.tobytes(),
        problem.cones,
        *[(m.indptr.tobytes(), m.indices.tobytes()) for m in matrices],
    )


def _stack(program: Program, blocks: list[int], priced: Mask) -> list[tuple[Indices, BlockBatch]]:
    """Blocks with the same stored pattern. They make several batches if they store zeros in different places."""
    problems: list[Any] = [program.blocks[index].problem for index in blocks]
    batch = BlockBatch(
        **{name: np.array([getattr(problem, name) for problem in problems], float) for name in _VECTORS},
        matrix=_stack_matrices([problem.matrix for problem in problems]),
        cone_matrix=_stack_matrices([problem.cone_matrix for problem in problems]),
        cones=problems[0].cones,
        integer=problems[0].integer,
        priced=np.any(windows(priced, problems[0].size)[program.starts[blocks]], axis=0),
    )
    if batch.matrix.entries.all() and batch.cone_matrix.entries.all():
        return [(np.array(blocks), batch)]
    zeros = np.hstack([batch.matrix.entries, batch.cone_matrix.entries]) == 0
    parts = [(np.array(blocks)[alike], batch.take(alike)) for _, alike in by_label(row_hashes(zeros))]
    return [
        (numbers, part.but(matrix=_without_zeros(part.matrix), cone_matrix=_without_zeros(part.cone_matrix)))
        for numbers, part in parts
    ]


def _stack_matrices(matrices: list[Sparse]) -> StackedMatrix:
    first = matrices[0]
    height, width = first.shape
    entries = np.array([matrix.data for matrix in matrices], float)
    places = np.repeat(np.arange(height), np.diff(first.indptr)) * width + first.indices
    if (np.diff(places) <= 0).any():  # unsorted or repeated entries
        places, target = np.unique(places, return_inverse=True)
        entries = np.ascontiguousarray(entries @ incidence(target, len(places)).T)
    return StackedMatrix((height, width), places // width, places % width, entries)


def _without_zeros(matrix: StackedMatrix) -> StackedMatrix:
    kept = matrix.entries.any(axis=0)
    return StackedMatrix(matrix.shape, matrix.rows[kept], matrix.columns[kept], matrix.entries[:, kept])
