"""Finding the state: the fewest numbers through which the past enters all later stages.

Every row of a stage is a sum of terms `value * variable * datum`, in which either factor may be missing. The
terms that are settled before a stage form one linear function of the past for each of its rows. The state is a
basis of these functions, together with those that the next state needs. So one sweep from the last stage to the
first finds all states, and a running sum takes one entry however many terms it has.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._program import Array, Conic, Indices, Sparse, selection
from .._program.arrays import components
from .._program.template import Slopes, Template
from .horizon import Period

_CANCELLED = 1e-11  # a difference this small beside its two sides is zero
_DENSE = 4_000_000  # the most entries of a matrix that is reduced as a dense one


class HistoryStage(NamedTuple):
    """A stage whose columns `copies` stand for the entries `originals` of the history.

    Its columns `decisions` are the entries of the history from `start` on. Datum j of its template is the
    datum `data[j]` of the horizon. Its blocks begin at the columns `starts`.
    """

    name: str
    template: Template
    decisions: Indices
    copies: Indices
    originals: Indices
    start: int
    data: Indices
    starts: Indices


class _Terms(NamedTuple):
    """Each adds `value * x[column] * history[past] * data[datum]` to its `row`. An index of -1 is a factor of one."""

    row: Indices
    column: Indices
    past: Indices
    datum: Indices
    value: Array

    @staticmethod
    def of(value: Array, row: Any, column: Any = -1, past: Any = -1, datum: Any = -1) -> "_Terms":
        row, column, past, datum = (np.full(len(value), each, int) for each in (row, column, past, datum))
        return _Terms(row, column, past, datum, value)

    @staticmethod
    def join(parts: Sequence["_Terms"]) -> "_Terms":
        return _Terms(*map(np.concatenate, zip(*parts)))

    def take(self, chosen: Any) -> "_Terms":
        return _Terms(*(field[chosen] for field in self))


def with_states(
    stages: Sequence[HistoryStage], links: int, depths: Indices
) -> tuple[Sparse, list[Period], list[Indices]]:
    """The first state as a matrix on the history's first `links` entries, each stage's problem, and its data.

    Datum j of the horizon is known from stage `depths[j]` on, where the first of `stages` is stage 1.
    """
    state, size = _Terms.of(np.zeros(0), 0), 0
    periods, data, depths = [], [], np.append(depths, 0)
    for depth, stage in reversed(list(enumerate(stages, 1))):
        period, used, state = _period(stage, state, size, depths, depth)
        size = period.incoming
        periods.append(period)
        data.append(used)
    return sp.csr_array((state.value, (state.row, state.past)), (size, links)), periods[::-1], data[::-1]


def _period(
    stage: HistoryStage, state: _Terms, size: int, depths: Indices, depth: int
) -> tuple[Period, Indices, _Terms]:
    """The stage that hands on `state`, the data of its template, and the state that it must receive."""
    base = stage.template.base
    special = (base.curvature != 0) | np.isfinite(base.lower) | np.isfinite(base.upper) | base.integer
    stays = special[stage.copies]  # such a copy remains a column, tied to its original by a new row
    past = np.full(base.size + 1, -1)
    past[stage.copies[~stays]] = stage.originals[~stays]
    kept = np.flatnonzero(past[:-1] < 0)
    place = np.full(base.size + 1, -1)
    place[kept] = np.arange(len(kept))

    # An entry of the state that is one of the stage's variables needs no column of its own.
    is_own = state.past >= stage.start
    column = np.append(place[stage.decisions], -1)[np.where(is_own, state.past - stage.start, -1)]
    state = state._replace(column=column, past=np.where(is_own, -1, state.past))
    plain = is_own & (state.datum < 0) & (state.value == 1) & (np.bincount(state.row)[state.row] == 1)
    outgoing = np.full(size, -1)
    outgoing[state.row[plain]] = column[plain]
    defined = np.flatnonzero(outgoing < 0)
    outgoing[defined] = len(kept) + np.arange(len(defined))

    # Rows are numbered through the cost, the matrix, the ties, the new state and the cones.
    ties = 1 + len(base.row_lower) + np.arange(stays.sum())
    definitions = 1 + len(base.row_lower) + len(ties) + np.arange(len(defined))
    cones = 1 + len(base.row_lower) + len(ties) + len(defined)
    state = state.take(~plain)
    parts = [
        state._replace(row=definitions[np.searchsorted(defined, state.row)]),
        _Terms.of(-np.ones(len(defined)), definitions, outgoing[defined]),
        _Terms.of(np.ones(len(ties)), ties, past=stage.originals[stays]),
        _Terms.of(-np.ones(len(ties)), ties, place[stage.copies[stays]]),
    ]
    parts += [_Terms.of(base.cost, 0, place[:-1], past[:-1])]
    for first, matrix in ((1, base.matrix), (cones, base.cone_matrix)):
        rows = first + np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr))
        parts.append(_Terms.of(matrix.data, rows, place[matrix.indices], past[matrix.indices]))
    for first, s in ((0, stage.template.cost), (1, stage.template.rows), (cones, stage.template.cone_rows)):
        parts.append(_Terms.of(s.value, first + s.row, place[s.column], past[s.column], stage.data[s.datum]))
    terms = _Terms.join(parts)
    terms = terms.take(terms.value != 0)

    is_fresh = depths[terms.datum] == depth
    settled = (terms.column < 0) & ((terms.past >= 0) | ~is_fresh)
    width = len(kept) + len(defined)
    through, received, incoming = _through_state(terms.take(settled), is_fresh[settled], len(depths), width)
    terms = _Terms.join([terms.take(~settled), through])
    template, used = _template(terms, base, kept, width + incoming, cones)
    starts = np.searchsorted(kept, stage.starts)
    return Period(stage.name, template, incoming, outgoing, place[stage.decisions], starts), used, received


def _through_state(terms: _Terms, is_fresh: Any, data: int, first: int) -> tuple[_Terms, _Terms, int]:
    """`terms` on the columns of a state that begin at `first`, the terms of that state, and its size.

    A datum that `is_fresh` is not part of the past. It stays a factor of the state's entries.
    """
    fresh, old = np.where(is_fresh, terms.datum, -1), np.where(is_fresh, -1, terms.datum)
    functions, rows = np.unique(terms.row * data + fresh + 1, return_inverse=True)
    features, columns = np.unique((terms.past + 1) * data + old + 1, return_inverse=True)
    matrix = sp.csr_array((terms.value, (rows, columns)), (len(functions), len(features)))
    matrix.eliminate_zeros()
    pivots, basis = echelon(matrix)
    uses, basis = matrix[:, pivots].tocoo(), basis.tocoo()
    row, datum = np.divmod(functions[uses.row], data)
    past, factor = np.divmod(features[basis.col], data)
    through = _Terms.of(uses.data, row, first + uses.col, datum=datum - 1)
    return through, _Terms.of(basis.data, basis.row, past=past - 1, datum=factor - 1), len(pivots)


def echelon(matrix: Sparse) -> tuple[Indices, Sparse]:
    """Pivot columns and a basis of the rows in reduced echelon form: `matrix == matrix[:, pivots] @ basis`."""
    width, alone = matrix.shape[1], np.diff(matrix.indptr) == 1
    pivots = [np.unique(matrix.indices[matrix.indptr[:-1][alone]])]
    parts = [selection(pivots[0], width)]
    others = np.setdiff1d(matrix.indices, pivots[0])
    if len(others):
        rest = matrix[~alone][:, others]
        row_labels, column_labels = components(rest)
        for label in np.unique(column_labels):
            columns = np.flatnonzero(column_labels == label)
            part = rest[row_labels == label][:, columns]
            if part.shape[0] * part.shape[1] <= _DENSE:
                found, basis = _reduced(part.toarray())
            else:
                found, basis = np.arange(len(columns)), sp.eye_array(len(columns))
            pivots.append(others[columns[found]])
            parts.append(sp.csr_array(basis) @ selection(others[columns], width))
    return np.concatenate(pivots), sp.vstack(parts, format="csr") if parts[1:] else parts[0]


def _reduced(rows: Array) -> tuple[Indices, Array]:
    """Gauss-Jordan elimination, with the largest entry of each row as its pivot."""
    chosen, pivots = [], []
    for index, row in enumerate(rows):
        if row.any():
            pivot = int(abs(row).argmax())
            row /= row[pivot]
            touched = np.setdiff1d(np.flatnonzero(rows[:, pivot]), index)
            change = np.outer(rows[touched, pivot], row)
            left = rows[touched] - change
            rows[touched] = np.where(abs(left) > _CANCELLED * abs(change), left, 0.0)
            chosen.append(index)
            pivots.append(pivot)
    return np.array(pivots, int), rows[chosen]


def _template(terms: _Terms, old: Conic, kept: Indices, width: int, cones: int) -> tuple[Template, Indices]:
    """The problem of `terms`, whose first columns are the `kept` ones of `old`, and the data that it uses."""
    used = np.unique(terms.datum[terms.datum >= 0])
    matrices, slopes = [], []
    for first, end in ((0, 1), (1, cones), (cones, cones + len(old.cone_offset))):
        here = (first <= terms.row) & (terms.row < end)
        fixed, varying = terms.take(here & (terms.datum < 0)), terms.take(here & (terms.datum >= 0))
        matrices.append(sp.csr_array((fixed.value, (fixed.row - first, fixed.column)), (end - first, width)))
        datum = np.searchsorted(used, varying.datum)
        slopes.append(Slopes(end - first, varying.row - first, varying.column, datum, varying.value))
    new_rows, new_columns = np.zeros(cones - 1 - len(old.row_lower)), width - len(kept)
    facts: dict[str, Any] = {
        name: np.concatenate([getattr(old, name)[kept], np.full(new_columns, free)])
        for name, free in (("curvature", 0.0), ("lower", -np.inf), ("upper", np.inf), ("integer", False))
    }
    problem = Conic.make(
        matrices[0].toarray()[0],
        matrices[1],
        np.append(old.row_lower, new_rows),
        np.append(old.row_upper, new_rows),
        offset=old.offset,
        cone_matrix=matrices[2],
        cone_offset=old.cone_offset,
        cones=old.cones,
        **facts,
    )
    return Template(problem, len(used), *slopes), used
