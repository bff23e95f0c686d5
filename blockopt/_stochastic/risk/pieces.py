"""Other views of a loss: its independent parts, its tangents, its affine pieces, and its growth far away."""

import itertools
import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..._plan import THRESHOLDS
from ..._program import Array, Indices, Mask, Run
from ..._robust import ONE, Forms, Subproblems
from ..._robust.loss import Loss
from ..._robust.summands import Maxima, SquareSummands
from ..._solvers import Linear

_ZERO = 1e-9  # of a problem whose largest entries are one


def cells(loss: Loss, unit: Indices) -> list[tuple[Indices, Loss]]:
    """The entries of each group of data that no summand joins to another, with the loss in those entries.

    Data with the same `unit` share a group. The summands without data go with the first group.
    """
    cell, cell_of_datum = loss.cells(unit)
    cell = np.where(np.isin(cell, cell_of_datum), cell, cell_of_datum.min())
    groups = [(np.flatnonzero(cell_of_datum == label), cell == label) for label in np.unique(cell_of_datum)]
    return [(entries, loss.select(own).restricted(entries, np.zeros(loss.size))) for entries, own in groups]


def reads_data(loss: Loss) -> Mask:
    """Which summands do. An oracle is given no others."""
    return np.bincount(loss.links[0], minlength=loss.count) > 0


def tangents(loss: Loss, y: Array, points: Array, run: Run, *, slopes: bool = True) -> tuple[Array, Array]:
    """The loss at each of `points`, and if asked its slopes. A linear program takes them all in one warm sweep."""
    program, values, found = loss.subproblems, np.zeros(len(points)), np.zeros(points.shape)
    rest = loss
    if program is not None and program.is_convex and program.width and not program.cones and len(points):
        matrix, offsets = program.forms.given(y, loss.size)
        rows = np.flatnonzero(np.diff(matrix.indptr))
        upper = -offsets[rows] - points @ matrix[rows].T
        lower = np.where(program.equal[rows], upper, -np.inf)
        swept = Linear(program.problem(y, points[0])).sweep(rows, lower, upper, run, x=False, duals=slopes)
        if np.isfinite(swept.values).all():  # otherwise the loss has its own view of what is feasible
            rest, values = replace(loss, kinds=tuple(k for k in loss.kinds if k is not program)), swept.values
            found = swept.duals @ matrix[rows] if slopes else found
    if slopes and reads_data(rest).any():
        found = found + np.array([rest.slope(y, point, run) for point in points])
    return values + rest.totals(y, points, run), found


def recession(loss: Loss) -> Loss | None:
    """The limit of `loss(y, d + t e) / t` as a loss in the direction e. None unless that is easy to state."""
    program = loss.subproblems
    if (
        not loss.is_convex
        or (program and program.cones)
        or any(isinstance(k, SquareSummands) for k in loss.kinds)
    ):
        return None
    kinds = (replace(kind, forms=kind.forms.where(kind.forms.datum != ONE)) for kind in loss.kinds)
    return replace(loss, kinds=tuple(kinds))


def affine_pieces(loss: Loss) -> tuple[Forms, Forms] | None:
    """Forms of which the loss is the largest, and forms that are at most zero where it is finite.

    A small linear program has a piece for each vertex of its dual, and a condition for each ray. None if the loss
    has other summands, or too many pieces.
    """
    if not loss.is_piecewise_linear:
        return None
    summands, conditions = [Forms.constant([0.0])], [Forms.constant([])]
    for summand in (
        kind.select(np.arange(kind.count) == at) for kind in loss.kinds for at in range(kind.count)
    ):
        found = _by_duality(summand) if isinstance(summand, Subproblems) else (summand.forms, conditions[0])
        if found is None:
            return None
        summands.append(found[0])
        conditions.append(found[1])
    owner = np.repeat(np.arange(len(summands)), [each.count for each in summands])
    maxima = Maxima(Forms.stack(summands), owner, len(summands))
    total = maxima.expanded(np.zeros(len(summands), int), 1, THRESHOLDS.distribution_pieces)
    return None if total is None else (total.forms, Forms.stack(conditions))


def _by_duality(program: Subproblems) -> tuple[Forms, Forms] | None:
    """`min(c @ w : forms + A @ w <= 0)` is `max(y @ forms : y @ A == -c, y >= 0)`."""
    problem = program.without_sides
    if problem.size > THRESHOLDS.dual_vertex_columns:
        return None
    each = sp.eye_array(len(program.equal), format="csr")
    both = sp.vstack([each, -each[np.flatnonzero(program.equal)]], format="csr")  # equations as two rows
    matrix = (both @ problem.matrix).toarray()
    rows = _largest(matrix, axis=1)
    columns = _largest(matrix := matrix / rows[:, None], axis=0)
    matrix, cost = (matrix / columns).T, problem.cost / columns
    unit = abs(cost).max(initial=0) or 1.0
    vertices = _vertices(matrix, -cost / unit)
    rays = _vertices(np.vstack([matrix, np.ones(len(rows))]), np.append(0 * cost, 1.0))
    if vertices is None or rays is None or not len(vertices):
        return None
    forms = program.forms.combined(both)
    return _weighted(forms, unit * vertices / rows), _weighted(forms, rays / rows)


def _weighted(forms: Forms, weights: Array) -> Forms:
    """`weights @ forms`, without what rounding leaves of the entries that cancel."""
    terms = forms.combined(sp.csr_array(weights))
    total, sizes = terms.merged(), replace(terms, value=abs(terms.value)).merged()
    keys = [(each.row, each.datum + 1, each.column + 1) for each in (total, sizes)]
    shape = [index.max(initial=0) + 1 for index in keys[1]]
    own, every = (np.ravel_multi_index(key, shape) for key in keys)
    return total.where(abs(total.value) > 1e-11 * sizes.value[every.searchsorted(own)])


def _vertices(matrix: Array, sides: Array) -> Array | None:
    """Those of `matrix @ y == sides, y >= 0`, from all its bases. None if these are too many."""
    left, values, _ = np.linalg.svd(matrix, full_matrices=False)
    span, width = left[:, values > _ZERO].T, matrix.shape[1]
    if math.comb(width, len(span)) > THRESHOLDS.dual_vertex_bases:
        return None
    bases = np.array(list(itertools.combinations(range(width), len(span))), int)
    squares = (span @ matrix).T[bases].transpose(0, 2, 1)
    regular = np.linalg.svd(squares, compute_uv=False).min(axis=1, initial=1.0) > _ZERO
    points = np.zeros((int(regular.sum()), width))
    np.put_along_axis(
        points, bases[regular], np.linalg.solve(squares[regular], (span @ sides)[None, :, None])[..., 0], 1
    )
    points = points[(points >= -_ZERO).all(axis=1) & (abs(points @ matrix.T - sides) <= _ZERO).all(axis=1)]
    points = np.where(points > 1e-13, points, 0.0)
    return points[np.unique(np.round(points, 11), axis=0, return_index=True)[1]]


def _largest(matrix: Array, axis: int) -> Array:
    sizes = abs(matrix).max(axis=axis, initial=0)
    return np.where(sizes > 0, sizes, 1.0)
