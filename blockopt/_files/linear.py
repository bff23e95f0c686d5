"""From the table of an MPS or LP file, and its decomposition, to a model."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .._compiler.detect import Detector, name_classes
from .._language.decompose import NO_STRUCTURE
from .._program import Builder, Indices, selection
from .dec import RowBlocks, parse_dec
from .infeasibility import FileTerms
from .named import FileModel, compare, comparisons, crossed_bounds
from .quadratic import square_root
from .table import Table, groups, submatrix
from .text import Source


def linear_model(source: Source, table: Table, dec: Source | None) -> FileModel:
    """One variable a block. Columns that only couplings use live in the master."""
    model, names, path = FileModel(table.maximize), table.columns, source.path
    structure, note = _detected(table) if dec is None else _given(table, dec)
    model._notes.append(note)
    model._caution(*source.notes, *(dec.notes if dec else ()))
    table, row_blocks, column_blocks = _assign_columns(table, structure.of_row)
    parts = groups(column_blocks)
    labels = {block: f"block {structure.numbers[block]}" if block >= 0 else "master" for block in parts}
    vectors = {block: model._vector(table, columns, labels[block]) for block, columns in parts.items()}
    declare = partial(_declare, path, table, row_blocks, column_blocks, labels, vectors)
    declare(model)
    if table.hessian.nnz:
        model._quadratic = declare, len(model._spec.declarations)
    model._list(names, list(vectors.values()), list(parts.values()))
    model._file_terms = FileTerms(
        table, {labels[block]: rows for block, rows in groups(row_blocks).items() if block in labels}
    )
    return model


def _declare(
    path: Path,
    table: Table,
    row_blocks: Indices,
    column_blocks: Indices,
    labels: dict[int, str],
    vectors: dict[int, cp.Variable],
    model: FileModel,
) -> None:
    problem, sign = table.problem, -1 if table.maximize else 1
    block_rows, parts = groups(row_blocks), groups(column_blocks)
    squares, offset = _SquaresByBlock(path, table, column_blocks), problem.offset
    for block, columns in parts.items():
        vector, rules = vectors[block], crossed_bounds(problem, columns, vectors[block])
        cost = problem.cost[columns] @ vector
        if (square := squares.within(block, columns, vector)) is not None:
            cost = cost + sign * square
        cost, offset = cost + offset, 0.0
        if block < 0:
            model.penalize(sign * cost)
            for rule in rules:
                model.couple(rule)
            continue
        for rows, sense, side in comparisons(problem, block_rows.get(block, np.zeros(0, int))):
            rules.append(compare(submatrix(problem.matrix, rows, columns) @ vector, sense, side))
        model.block(cost, rules, name=labels[block])
    order, stacked = np.concatenate(list(parts.values())), cp.hstack(list(vectors.values()))
    if (square := squares.across(order, stacked)) is not None:
        model.penalize(square)
    ranged = np.isfinite(problem.row_upper - problem.row_lower) & (problem.row_lower != problem.row_upper)
    for rows, sense, side in comparisons(problem, np.flatnonzero(row_blocks < 0)):
        rule = compare(problem.matrix[rows][:, order] @ stacked, sense, side)
        model._couple_rows(
            rule, f"{sense} rows", [table.rows[row] + f" {sense}" * int(ranged[row]) for row in rows]
        )


def _detected(table: Table) -> tuple[RowBlocks, str]:
    problem = table.problem
    detector = Detector(problem.matrix, problem.row_lower == problem.row_upper, problem.integer)
    structure = detector.by_rows(name_classes(table.rows))
    if structure is None:
        return RowBlocks(np.full(len(table.rows), -1), [], 0), f"{NO_STRUCTURE} A .dec file can give one."
    blocks = RowBlocks(structure.row_blocks, list(range(1, structure.row_blocks.max() + 2)), 0)
    return blocks, "The structure was detected from the rows. A .dec file overrides it."


def _given(table: Table, dec: Source) -> tuple[RowBlocks, str]:
    blocks = parse_dec(dec, table)
    if not (blocks.of_row[np.diff(table.problem.matrix.indptr) > 0] >= 0).any():
        note = f"{dec.path.name} gives no block, so the problem is solved as a monolith."
        return RowBlocks(np.full(len(table.rows), -1), [], 0), note
    unlisted = f" Rows that it does not list are couplings: {blocks.unlisted}." if blocks.unlisted else ""
    return blocks, f"The structure is that of {dec.path.name}.{unlisted}"


def _assign_columns(table: Table, row_blocks: Indices) -> tuple[Table, Indices, Indices]:
    """Give each column a block, or -1, adding the columns and rows that this takes.

    A column in the rows of several blocks belongs to the last; the others get copies, coupled to it.
    A semi-continuous column gets a binary switch.
    """
    problem, entries = table.problem, table.problem.matrix.tocoo()
    owners = np.full(problem.size, -1)
    np.maximum.at(owners, entries.col, row_blocks[entries.row])
    row_blocks = np.where((np.diff(problem.matrix.indptr) > 0) | (row_blocks < 0), row_blocks, owners.max())
    blocks = row_blocks[entries.row]
    foreign = (blocks >= 0) & (blocks != owners[entries.col])
    (copy_blocks, copied), copy = np.unique(
        [blocks[foreign], entries.col[foreign]], axis=1, return_inverse=True
    )
    switched = np.flatnonzero(table.semicontinuous)
    if not len(copied) and not len(switched):
        return table, row_blocks, owners

    lower = np.where(table.semicontinuous, np.minimum(problem.lower, 0), problem.lower)
    upper = np.where(table.semicontinuous, np.maximum(problem.upper, 0), problem.upper)
    builder, placed = Builder(), entries.col.copy()
    builder.offset = problem.offset
    builder.columns(problem.size, cost=problem.cost, lower=lower, upper=upper, integer=problem.integer)
    copies = builder.columns(
        len(copied), lower=lower[copied], upper=upper[copied], integer=problem.integer[copied]
    )
    switches = builder.columns(len(switched), lower=0, upper=1, integer=True)
    placed[foreign] = copies[copy.ravel()]
    moved = sp.csr_array((entries.data, (entries.row, placed)), shape=(len(table.rows), builder.size))
    builder.rows([(moved, np.arange(builder.size))], problem.row_lower, problem.row_upper)
    builder.rows([(sp.eye_array(len(copied)), copied), (-sp.eye_array(len(copied)), copies)], 0, 0)
    for ends, sides in ((problem.lower, (0, np.inf)), (problem.upper, (-np.inf, 0))):
        builder.rows(
            [(sp.eye_array(len(switched)), switched), (sp.diags_array(-ends[switched]), switches)], *sides
        )

    copy_names = [f"{table.columns[column]} (copy {number})" for number, column in enumerate(copied, 1)]
    switch_names = [
        [f"{table.columns[column]} ({role})" for column in switched] for role in ("on", "low", "high")
    ]
    widen = selection(np.arange(problem.size), builder.size)
    table = replace(
        table,
        problem=builder.build(),
        hessian=sp.csr_array(widen.T @ table.hessian @ widen),
        semicontinuous=np.zeros(builder.size, bool),
        columns=table.columns + copy_names + switch_names[0],
        rows=table.rows + copy_names + switch_names[1] + switch_names[2],
    )
    row_blocks = np.concatenate([row_blocks, np.full(len(copied), -1), owners[switched], owners[switched]])
    return table, row_blocks, np.concatenate([owners, copy_blocks, owners[switched]])


class _SquaresByBlock:
    """The quadratic cost, to be minimised, as `|factor @ x|^2`, with the block of each row of `factor`."""

    ACROSS = -2

    def __init__(self, path: Path, table: Table, column_blocks: Indices) -> None:
        self.factor = square_root(path, table)
        owners = column_blocks[self.factor.indices]
        starts = self.factor.indptr[:-1]
        first, last = np.minimum.reduceat(owners, starts), np.maximum.reduceat(owners, starts)
        self.rows = groups(np.where(first == last, first, self.ACROSS))

    def within(self, block: int, columns: Indices, vector: cp.Variable) -> cp.Expression | None:
        if block not in self.rows:
            return None
        return cp.sum_squares(submatrix(self.factor, self.rows[block], columns) @ vector)

    def across(self, order: Indices, stacked: cp.Expression) -> cp.Expression | None:
        if self.ACROSS not in self.rows:
            return None
        return cp.sum_squares(self.factor[self.rows[self.ACROSS]][:, order] @ stacked)
