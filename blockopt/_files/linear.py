"""From the table of an MPS or LP file, and its decomposition, to a model."""

from dataclasses import replace
from pathlib import Path

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .._compiler.detect import Detector, name_classes
from .._language.decompose import WHOLE
from .._program import Builder, Indices, Sparse, selection
from .dec import parse_dec
from .named import FileModel, compare, comparisons, submatrix
from .table import Table
from .text import FileError, load, quoted


def linear_model(path: Path, table: Table, dec: Path | None) -> FileModel:
    """One variable a block. Columns that only couplings use live in the master."""
    model, names = FileModel(table.maximize), table.columns
    row_blocks, note = _detected(table) if dec is None else _given(table, dec)
    model._notes.append(note)
    model._caution(*table.notes)
    table, row_blocks, column_blocks = _assign_columns(table, row_blocks)
    problem, sign = table.problem, -1 if table.maximize else 1
    block_rows, block_columns = _groups(row_blocks), _groups(column_blocks)
    squares = _Squares(path, table, column_blocks)

    vectors, offset = [], problem.offset
    for number, (block, columns) in enumerate(block_columns.items(), -1 not in block_columns):
        name = f"block {number}" if block >= 0 else "master"
        vector, rules = model._vector(table, columns, name)
        vectors.append(vector)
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
        model.block(cost, rules, name=name)

    order, stacked = np.concatenate(list(block_columns.values())), cp.hstack(vectors)
    if (square := squares.across(order, stacked)) is not None:
        model.penalize(square)
    ranged = np.isfinite(problem.row_upper - problem.row_lower) & (problem.row_lower != problem.row_upper)
    for rows, sense, side in comparisons(problem, np.flatnonzero(row_blocks < 0)):
        labels = [table.rows[row] + f" {sense}" * int(ranged[row]) for row in rows]
        model._couple_rows(
            compare(problem.matrix[rows][:, order] @ stacked, sense, side), f"{sense} rows", labels
        )
    model._list(names, vectors, list(block_columns.values()))
    return model


def _detected(table: Table) -> tuple[Indices, str]:
    problem = table.problem
    detector = Detector(problem.matrix, problem.row_lower == problem.row_upper, problem.integer)
    structure = detector.by_rows(name_classes(table.rows))
    if structure is None:
        return np.full(len(table.rows), -1), f"{WHOLE} A .dec file can give one."
    return structure.row_blocks, "The structure was detected from the rows. A .dec file overrides it."


def _given(table: Table, dec: Path) -> tuple[Indices, str]:
    row_blocks, missing = parse_dec(load(dec), table.rows)
    if not (row_blocks[np.diff(table.problem.matrix.indptr) > 0] >= 0).any():
        return np.full(len(table.rows), -1), f"{dec.name} gives no block, so the problem is solved whole."
    unlisted = f" Rows that it does not list are couplings: {missing}." if missing else ""
    return row_blocks, f"The structure is that of {dec.name}.{unlisted}"


def _groups(labels: Indices) -> dict[int, Indices]:
    order = np.argsort(labels, kind="stable")
    values, starts = np.unique(labels[order], return_index=True)
    return dict(zip(values.tolist(), np.split(order, starts[1:])))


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


class _Squares:
    """The quadratic cost, to be minimised, as `|factor @ x|^2`, with the block of each row of `factor`."""

    ACROSS = -2

    def __init__(self, path: Path, table: Table, column_blocks: Indices) -> None:
        self.factor = square_root(path, table)
        owners = column_blocks[self.factor.indices]
        starts = self.factor.indptr[:-1]
        first, last = np.minimum.reduceat(owners, starts), np.maximum.reduceat(owners, starts)
        self.rows = _groups(np.where(first == last, first, self.ACROSS))

    def within(self, block: int, columns: Indices, vector: cp.Variable) -> cp.Expression | None:
        if block not in self.rows:
            return None
        return cp.sum_squares(submatrix(self.factor, self.rows[block], columns) @ vector)

    def across(self, order: Indices, stacked: cp.Expression) -> cp.Expression | None:
        if self.ACROSS not in self.rows:
            return None
        return cp.sum_squares(self.factor[self.rows[self.ACROSS]][:, order] @ stacked)


def square_root(path: Path, table: Table) -> Sparse:
    """A matrix F without zero rows such that `|F @ x|^2` is the quadratic cost (negated, if it is maximised)."""
    hessian = sp.csr_array(table.hessian * (-0.5 if table.maximize else 0.5))
    used = np.flatnonzero(np.diff(hessian.indptr))
    labels = connected_components(hessian, directed=False)[1]
    builder, diagonal = Builder(), hessian.diagonal()
    builder.columns(hessian.shape[0])
    for members in _groups(labels[used]).values():
        columns = used[members]
        part = (
            diagonal[columns, None] if len(columns) == 1 else submatrix(hessian, columns, columns).toarray()
        )
        scale = np.sqrt(np.where(diagonal[columns] > 0, diagonal[columns], abs(part).max()))
        curvatures, axes = np.linalg.eigh(part / np.outer(scale, scale))
        noise = 1e-14 * len(columns) * abs(curvatures).max()
        if curvatures[0] < -noise:
            name = table.columns[columns[abs(axes[:, 0]).argmax()]]
            shape = "concave" if table.maximize else "convex"
            raise FileError(
                path, f"the quadratic objective is not {shape} in {quoted(name)}, which it must be"
            )
        kept = curvatures > noise
        builder.rows([(np.sqrt(curvatures[kept, None]) * axes.T[kept] * scale, columns)])
    return builder.build().matrix
