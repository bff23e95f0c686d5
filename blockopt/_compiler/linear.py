"""CVXPY's affine atoms as operations on triplets.

A rule takes the atom and its arguments, of which each is an `Affine` or a constant and at least one
is an `Affine`. An atom without a rule goes through CVXPY's own matrix form, in `through_cvxpy`.
"""

import math
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine import wraps
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.affine.transpose import transpose
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack

from .._program import Indices
from .._program.arrays import ranges
from .affine import Affine, positions
from .tree import dense

Shape = tuple[int, ...]


def grid(shape: Shape) -> Indices:
    """An array of `shape` that holds each entry's flat position."""
    return positions(math.prod(shape)).reshape(shape)


def lift(value: Any) -> Affine:
    return value if type(value) is Affine else Affine([], dense(value).ravel())


def spread(value: Any, shape: Shape, wanted: Shape) -> Affine:
    """`value`, which has `shape`, broadcast to the `wanted` one."""
    if shape == wanted:
        return lift(value)
    size, count = math.prod(shape), math.prod(wanted)
    if size == count:
        return lift(value)
    return lift(value).take(
        np.zeros(count, int) if size == 1 else np.broadcast_to(grid(shape), wanted).ravel()
    )


def _add(atom: Any, values: list[Any]) -> Affine:
    shape = atom.shape
    return Affine.total([spread(value, arg.shape, shape) for value, arg in zip(values, atom.args)])


def _select(atom: Any, values: list[Any]) -> Affine:
    """An atom that picks entries: applied to their positions, it tells which."""
    if type(atom) is index and len(atom.key) == 1 and type(atom._orig_key) is slice and values[0].is_aligned:
        return values[0].take(atom._orig_key)
    return values[0].take(np.asarray(atom.numeric([grid(atom.args[0].shape)]), int).ravel())


def _stack(atom: Any, values: list[Any]) -> Affine:
    parts = [lift(value) for value in values]
    starts = np.cumsum([0] + [part.size for part in parts])
    picks = atom.numeric([grid(arg.shape) + start for arg, start in zip(atom.args, starts)])
    return Affine.stack(parts).take(np.asarray(picks, int).ravel())


def _sum(atom: Any, values: list[Any]) -> Affine:
    if atom.axis is None:
        return values[0].gathered(np.zeros(values[0].size, int), 1)
    shape = atom.args[0].shape
    axes = {axis % len(shape) for axis in (atom.axis if isinstance(atom.axis, tuple) else (atom.axis,))}
    targets = grid(tuple(1 if axis in axes else side for axis, side in enumerate(shape)))
    return values[0].gathered((targets + np.zeros(shape, int)).ravel(), targets.size)


def _cumsum(atom: Any, values: list[Any]) -> Affine:
    places = grid(atom.args[0].shape)
    lines = places.ravel() if atom.axis is None or not places.ndim else np.moveaxis(places, atom.axis, -1)
    order = lines.ravel()
    depth = positions(len(order)) % max(lines.shape[-1], 1)
    picks = order[ranges(positions(len(order)) - depth, depth + 1)]
    return values[0].mapped(order.repeat(depth + 1), picks, np.ones(len(picks)), len(order))


def _trace(atom: Any, values: list[Any]) -> Affine:
    picks = np.diagonal(grid(atom.args[0].shape), axis1=-2, axis2=-1)
    return values[0].take(picks.ravel()).gathered(positions(atom.size).repeat(picks.shape[-1]), atom.size)


def _diagonal_matrix(atom: Any, values: list[Any]) -> Affine:
    return values[0].gathered(np.diagonal(grid(atom.shape), atom.k), atom.size)


def _broadcast(atom: Any, values: list[Any]) -> Affine:
    return spread(values[0], atom.args[0].shape, atom.shape)


RULES: dict[type, Callable[[Any, list[Any]], Affine]] = {
    AddExpression: _add,
    NegExpression: lambda _, values: -values[0],
    Sum: _sum,
    cp.cumsum: _cumsum,
    Trace: _trace,
    diag_vec: _diagonal_matrix,
    cp.imag: lambda atom, _: Affine([], np.zeros(atom.size)),
    **dict.fromkeys((Promote, cp.broadcast_to), _broadcast),
    **dict.fromkeys((index, special_index, cp.reshape, transpose, diag_mat, cp.upper_tri), _select),
    **dict.fromkeys((Hstack, Vstack, Concatenate), _stack),
    **dict.fromkeys((cp.real, cp.conj, *wraps.Wrap.__subclasses__()), lambda _, values: values[0]),
}


def _nonzeros(matrix: Any, shape: Shape) -> tuple[Indices, Indices, Any]:
    if sp.issparse(matrix):
        if matrix.format == "csc" and matrix.shape == shape:
            return matrix.indices.astype(int), positions(shape[1]).repeat(np.diff(matrix.indptr)), matrix.data
        entries = sp.coo_array(matrix).reshape(shape)
        return entries.row.astype(int), entries.col.astype(int), entries.data
    matrix = np.reshape(matrix, shape)
    rows, columns = matrix.nonzero()
    return rows, columns, matrix[rows, columns]


def constant_matmul(atom: Any, left: Any, right: Any) -> Affine:
    """The product of two vectors or matrices, one of them constant."""
    left_shape, right_shape = atom.args[0].shape, atom.args[1].shape
    height, inner = left_shape if len(left_shape) == 2 else (1, left_shape[0])
    width = right_shape[1] if len(right_shape) == 2 else 1
    if type(right) is Affine:
        rows, picks, weights = _nonzeros(left, (height, inner))
        if width != 1:
            rows, picks = ((part[:, None] * width + positions(width)).ravel() for part in (rows, picks))
            weights = weights.repeat(width)
        return right.mapped(rows, picks, weights, height * width)
    picks, rows, weights = _nonzeros(right, (inner, width))
    if height != 1:
        rows = (rows[:, None] + positions(height) * width).ravel()
        picks = (picks[:, None] + positions(height) * inner).ravel()
        weights = weights.repeat(height)
    return left.mapped(rows, picks, weights, height * width)


def factor_pairs(atom: Any) -> tuple[Indices, Indices, Indices]:
    """A product as a sum of entries' products: the row of each, and its entries of the two factors."""
    left, right = (grid(arg.shape) for arg in atom.args)
    if isinstance(atom, cp.kron):
        left, right = np.kron(left, np.ones_like(right)), np.kron(np.ones_like(left), right)
        return positions(left.size), left.ravel(), right.ravel()
    if isinstance(atom, (cp.conv, cp.convolve)):
        left, right = np.broadcast_arrays(left.reshape(-1, 1), right.ravel())
        return (left + right).ravel(), left.ravel(), right.ravel()
    left = left.reshape(1, -1) if left.ndim < 2 else left
    right = right.reshape(-1, 1) if right.ndim < 2 else right
    left, right = np.broadcast_arrays(left[..., :, None, :], right.swapaxes(-1, -2)[..., None, :, :])
    return positions(atom.size).repeat(left.shape[-1]), left.ravel(), right.ravel()


def through_cvxpy(atom: Any, values: list[Any]) -> Affine:
    """Any affine atom, from the Jacobians that CVXPY gives for it (in Fortran order)."""
    stand_ins = [
        cp.Variable(arg.shape, value=np.zeros(arg.shape)) if type(value) is Affine else cp.Constant(value)
        for arg, value in zip(atom.args, values)
    ]
    copy = atom.copy(stand_ins)
    jacobians, parts = copy.grad, [lift(copy.value)]
    for stand_in, value in zip(stand_ins, values):
        if type(value) is Affine:
            picks, rows, weights = _nonzeros(jacobians[stand_in], (stand_in.size, atom.size))
            rows, picks = grid(atom.shape).ravel("F")[rows], grid(stand_in.shape).ravel("F")[picks]
            parts.append(value.mapped(rows, picks, weights, atom.size))
    return Affine.total(parts)
