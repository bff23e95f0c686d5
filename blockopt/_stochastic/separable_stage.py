"""Relaxing a linear second stage into independent parts, such as the periods of a dispatch."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._plan import THRESHOLDS
from .._program import Array, Builder, Conic, Indices, Mask, Sparse
from .._program.arrays import components, row_maxima
from .._program.template import Slopes, Template
from .later_stages import Limits
from .recourse_term import RecourseTerm

_NONE, _SEVERAL = -1, -2  # in place of a part


def parts_of(stage: Template, copies: Indices) -> Indices:
    """The part of each column, or -1 for a copy. Columns that share an uncertain row are in one part.

    Any other column joins the part with which it shares a row. Those that never do form a last part.
    """
    own = ~np.isin(np.arange(stage.base.size), copies)
    pattern = _pattern(stage) @ sp.diags_array(own.astype(float), format="csr")
    pattern.eliminate_zeros()
    seeds = pattern[np.intersect1d(stage.rows.row, np.flatnonzero(np.diff(pattern.indptr) > 1))]
    part, seeded = np.full(stage.base.size, -1), np.unique(seeds.indices)
    part[seeded] = np.unique(components(seeds)[1][seeded], return_inverse=True)[1]
    if (count := part.max(initial=-1) + 1) < 2:
        return np.where(own, 0, -1)
    part[seeded] = part[seeded] * min(count, THRESHOLDS.stage_parts) // count
    rows = pattern.tocoo().row
    while (joins := (part[pattern.indices] < 0) & ((home := _row_parts(pattern, part))[rows] >= 0)).any():
        part[pattern.indices[joins]] = home[rows[joins]]
    part[own & (part < 0)] = part.max(initial=-1) + 1
    return part


def separable_terms(term: RecourseTerm) -> list[RecourseTerm]:
    """A term for each part of the stage. Under an expectation, their sum never exceeds `term` at integer links.

    A row that spans several parts is replaced by what it implies within each, given the others' bounds.
    """
    work = term.later_stages.last_work(term.parent)
    assert work is not None and work.linear is not None
    stage, copies, originals = work.linear, work.base.copies, work.base.originals
    part, pattern, builder = parts_of(stage, copies), _pattern(stage), Builder()
    certain = ~np.isin(np.arange(stage.rows.height), stage.rows.row)
    spanning = certain & (_row_parts(pattern, part) == _SEVERAL)
    limits = Limits(*(each[originals] for each in term.limits))
    implied, sides = _implied_rows(stage.base, spanning, certain, part, copies, limits)
    builder.rows([(implied, builder.embed(stage.base.relaxed()))], upper=sides)
    stage = Template(
        builder.build(),
        stage.data_size,
        stage.cost,
        stage.rows._replace(height=builder.row_count),
        stage.cone_rows,
    )

    pattern, terms = _pattern(stage), []
    home = _row_parts(pattern, part)
    for index in range(part.max() + 1):
        rows = np.flatnonzero((home == index) | ((home == _NONE) & (index == 0)))
        used = np.isin(copies, pattern[rows].indices) | (_is_paid(stage, copies) & (index == 0))
        own, (links, positions) = (
            np.flatnonzero(part == index),
            np.unique(originals[used], return_inverse=True),
        )
        template = _restricted(stage, rows, own, copies[used], first=index == 0)
        held = len(own) + np.arange(used.sum())
        stages = term.later_stages.with_linear_stage(
            template, np.arange(len(own)), held, positions, len(links)
        )
        within = Limits(*(each[links] for each in term.limits))
        terms.append(RecourseTerm(stages, term.parent, term.inputs[links], within))
    return terms


def _pattern(stage: Template) -> Sparse:
    """The entries that are not zero in some scenario."""
    products = stage.rows.take(stage.rows.column >= 0)
    where = products.row, products.column
    return abs(stage.base.matrix) + sp.csr_array(
        (np.ones(len(products.row)), where), shape=stage.base.matrix.shape
    )


def _row_parts(pattern: Sparse, part: Indices) -> Indices:
    """The one part that each row's columns are in, or `_NONE` or `_SEVERAL`. Columns without a part do not count."""
    parts, top = part[pattern.indices], part.max(initial=0) + 1
    last = row_maxima(pattern, parts + 1.0).astype(int) - 1
    first = top - row_maxima(pattern, np.where(parts >= 0, top - parts, 0.0)).astype(int)
    return np.where(last < 0, _NONE, np.where(first == last, last, _SEVERAL))


def _is_paid(stage: Template, columns: Indices) -> Mask:
    return (stage.base.cost[columns] != 0) | np.isin(columns, stage.cost.column)


def _restricted(stage: Template, rows: Indices, own: Indices, copies: Indices, first: bool) -> Template:
    """The template on some rows and columns. Only the `first` part has the constant cost and that of the copies."""
    base, columns = stage.base, np.r_[own, copies]
    new_rows, new_columns = np.full(stage.rows.height, -1), np.full(base.size, -1)
    new_rows[rows], new_columns[columns] = np.arange(len(rows)), np.arange(len(columns))
    paid = np.r_[own, copies, -1] if first else own
    problem = Conic.make(
        base.cost[columns] * np.isin(columns, paid),
        base.matrix[rows][:, columns],
        base.row_lower[rows],
        base.row_upper[rows],
        lower=base.lower[columns],
        upper=base.upper[columns],
        offset=base.offset * first,
    )
    cost = stage.cost.take(np.isin(stage.cost.column, paid)).moved(1, np.zeros(1, int), new_columns)
    slopes = stage.rows.take(new_rows[stage.rows.row] >= 0).moved(len(rows), new_rows, new_columns)
    return Template(problem, stage.data_size, cost, slopes, Slopes(0))


class _Bounds(NamedTuple):
    """`sign * y[j] <= slopes[j] @ x + levels[j]` for the copies among the columns x. A level may be infinite."""

    slopes: Sparse
    levels: Array


def _one_sided(problem: Conic, rows: Mask) -> tuple[Sparse, Array]:
    """These rows as `matrix @ x <= sides`."""
    above, below = rows & np.isfinite(problem.row_upper), rows & np.isfinite(problem.row_lower)
    matrix = sp.vstack([problem.matrix[above], -problem.matrix[below]], "csr")
    matrix.eliminate_zeros()
    return matrix, np.r_[problem.row_upper[above], -problem.row_lower[below]]


def _masked(matrix: Sparse, entries: Mask) -> Sparse:
    kept = sp.csr_array(
        (matrix.data * entries, matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape
    )
    kept.eliminate_zeros()
    return kept


def _variable_bounds(problem: Conic, certain: Mask, own: Mask, sign: float) -> _Bounds:
    """Each column's bound by a row such as `y <= most * on`, or else its constant bound."""
    matrix, sides = _one_sided(problem, certain)
    mine, copied = _masked(matrix, own[matrix.indices]), _masked(matrix, ~own[matrix.indices])
    rows = np.flatnonzero((np.diff(mine.indptr) == 1) & (np.diff(copied.indptr) > 0))
    rows = rows[sign * mine.data[mine.indptr[rows]] > 0]
    columns, first = np.unique(mine.indices[mine.indptr[rows]], return_index=True)
    rows = rows[first]
    scale = 1 / abs(mine.data[mine.indptr[rows]])
    levels = sign * (problem.upper if sign > 0 else problem.lower)
    levels[columns] = sides[rows] * scale
    return _Bounds(sp.csr_array((-scale, (columns, rows)), shape=matrix.shape[::-1]) @ copied, levels)


def _implied_rows(
    problem: Conic, spanning: Mask, certain: Mask, part: Indices, copies: Indices, limits: Limits
) -> tuple[Sparse, Array]:
    """For each spanning row and each of its parts, the row with the other parts' columns at their bounds.

    The coefficient of a binary copy is then cut down to the least that still makes the row redundant at one of
    its values (Savelsbergh 1994). So a ramp from a unit that was off becomes a limit on its first period.
    """
    upper, lower = (_variable_bounds(problem, certain, part >= 0, sign) for sign in (1.0, -1.0))

    def largest(matrix: Sparse) -> tuple[Sparse, Array]:
        """An affine function of the copies that is at least `matrix @ y`."""
        rises, falls = _masked(matrix, matrix.data > 0), _masked(-matrix, matrix.data < 0)
        return rises @ upper.slopes + falls @ lower.slopes, rises @ upper.levels + falls @ lower.levels

    matrix, sides = _one_sided(problem, spanning)
    pairs = np.unique(np.c_[matrix.tocoo().row, part[matrix.indices]][part[matrix.indices] >= 0], axis=0)
    matrix, sides = matrix[pairs[:, 0]], sides[pairs[:, 0]]
    parts, home = part[matrix.indices], pairs[matrix.tocoo().row, 1]
    inside = _masked(matrix, parts == home)
    slopes, levels = largest(-_masked(matrix, (parts >= 0) & (parts != home)))
    copied, sides = _masked(matrix, parts < 0) - slopes, sides + levels

    slopes, levels = largest(inside)
    total, least, most = sp.csr_array(slopes + copied), np.zeros(problem.size), np.zeros(problem.size)
    total.eliminate_zeros()
    least[copies], most[copies] = limits.lower, limits.upper
    reach = _masked(total, total.data > 0) @ most + _masked(total, total.data < 0) @ least
    useful = np.isfinite(sides)
    excess = np.where(
        useful, reach + levels - np.where(useful, sides, 0.0), 0.0
    )  # the most that the row can fail by
    binary = np.isin(total.indices, copies[limits.binaries & (limits.lower == 0)])
    spare = binary * np.maximum(abs(total.data) - np.maximum(excess, 0)[total.tocoo().row], 0)
    cut = sp.csr_array((np.sign(total.data) * spare, total.indices, total.indptr), shape=total.shape)
    sides = sides - _masked(cut, cut.data > 0).sum(axis=1)
    return sp.csr_array(inside + copied - cut)[excess > 0], sides[excess > 0]
