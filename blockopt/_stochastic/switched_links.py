"""Showing the later stage the binary variables that switch its continuous links, as in `size <= most * opened`."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from .._program import Array, Builder, Conic, Indices, Program, Sparse, selection
from .._program.arrays import ranges
from .._program.template import Slopes, Template
from .recourse_term import first_stage, recourse_of, with_recourse


def with_switches(program: Program) -> Program | None:
    """An equivalent two-stage program whose Benders cuts can be lifted, or None if there is none.

    Beside each row `a @ y <= size` of the second stage it has the redundant row `a @ y <= most * opened`, with
    `opened` as a further link. The first stage and the decisions of the second are unchanged.
    """
    term = recourse_of(program)
    work = term.later_stages.last_work(term.parent) if term else None
    if term is None or work is None or work.linear is None or term.integer:
        return None
    stage, stages, copies = work.linear, term.later_stages, work.base.copies
    switch_of, most = _variable_bounds(program.monolith, term.inputs)
    switch_of[np.isin(switch_of, term.inputs.indices)] = -1  # the stage sees that switch already
    rows, held, factors = _capacity_rows(stage, copies)
    links = work.base.originals[held]
    if not (kept := switch_of[links] >= 0).any():
        return None
    rows, held, factors, links = rows[kept], held[kept], factors[kept], links[kept]
    switches, position = np.unique(switch_of[links], return_inverse=True)

    builder = Builder()
    columns, added = builder.embed(stage.base), builder.columns(len(switches))
    swap = sp.diags_array(factors, format="csr")
    parts = [(stage.base.matrix[rows], columns), (-swap, copies[held]), (swap * most[links], added[position])]
    new_rows = builder.rows(parts, stage.base.row_lower[rows], stage.base.row_upper[rows])
    base = builder.build()
    base.matrix.eliminate_zeros()
    renumbered = np.full(stage.rows.height, -1)
    renumbered[rows] = new_rows
    again = stage.rows.take(renumbered[stage.rows.row] >= 0)
    slopes = Slopes.join(builder.row_count, [stage.rows, again._replace(row=renumbered[again.row])])

    inputs = sp.vstack([term.inputs, selection(switches, term.inputs.shape[1])], "csr")
    originals = np.r_[work.base.originals, stages.width : inputs.shape[0]]
    stage = replace(stage, base=base, rows=slopes)
    stages = stages.with_linear_stage(stage, work.base.own, np.r_[copies, added], originals, inputs.shape[0])
    return with_recourse(first_stage(program), stages, inputs)


def _variable_bounds(first: Conic, inputs: Sparse) -> tuple[Indices, Array]:
    """For each link, a binary column and a factor with `link <= factor * binary`. The column is -1 if none has."""
    matrix, binary = first.matrix, first.integer & (first.lower == 0) & (first.upper == 1)
    switch_of, most = np.full(first.size, -1), np.zeros(first.size)
    for sign, side in ((1, first.row_upper), (-1, first.row_lower)):
        pairs = np.flatnonzero((np.diff(matrix.indptr) == 2) & (side == 0))
        entries = ranges(matrix.indptr[pairs], np.full(len(pairs), 2)).reshape(-1, 2)
        for bounded, switch in (entries.T, entries.T[::-1]):
            fits = (sign * matrix.data[bounded] > 0) & (sign * matrix.data[switch] < 0)
            fits &= binary[matrix.indices[switch]] & ~binary[matrix.indices[bounded]]
            switch_of[matrix.indices[bounded[fits]]] = matrix.indices[switch[fits]]
            most[matrix.indices[bounded[fits]]] = -matrix.data[switch[fits]] / matrix.data[bounded[fits]]
    starts = inputs.indptr[:-1]
    column, factor = np.append(inputs.indices, 0)[starts], np.append(inputs.data, 0)[starts]
    plain = (np.diff(inputs.indptr) == 1) & (factor > 0)
    return np.where(plain, switch_of[column], -1), most[column] * factor


def _capacity_rows(stage: Template, copies: Indices) -> tuple[Indices, Indices, Array]:
    """The rows on several columns of the stage that one copy alone relaxes: each, that copy, and its factor."""
    base, moving = stage.base, stage.base.matrix[:, copies]
    counts = np.diff(moving.indptr)
    fits = (counts == 1) & (np.diff(base.matrix.indptr) > 2)
    fits[stage.rows.row[np.isin(stage.rows.column, copies)]] = False  # its factor is uncertain
    rows = np.flatnonzero(fits)
    held, factors = moving.indices[moving.indptr[rows]], moving.data[moving.indptr[rows]]
    relaxes = np.isinf(np.where(factors < 0, base.row_lower[rows], base.row_upper[rows]))
    return rows[relaxes], held[relaxes], factors[relaxes]
