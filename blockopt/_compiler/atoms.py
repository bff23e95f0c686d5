"""Nonlinear atoms, lowered to rows and cones by CVXPY's own canonicalizers.

Squares are held back: one that only the cost uses becomes curvature, which keeps a separable cost
separable and a quadratic program free of cones.
"""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.quad_form import QuadForm, decomp_quad
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS

from .._errors import ModelError
from .._program import Cone, Indices
from .affine import Affine, positions
from .cholesky import (
    NotSemidefinite,
    is_large_and_sparse,
    is_nearly_singular,
    settle_definiteness,
    sparse_factor,
)
from .linear import grid, lift
from .tree import dense, show

if TYPE_CHECKING:
    from .walker import Walker

NEEDS_NUMBERS = (
    "{} needs plain numbers where it has uncertain data. "
    "Move the uncertainty into an affine argument, as in cp.sum_squares(factor @ x)."
)


class SquareEpigraphs(NamedTuple):
    """Columns `tops`, each at least the sum of the squares of one row of `terms[groups]`."""

    tops: Indices
    terms: Affine
    groups: Indices

    def as_cones(self, walker: Walker) -> None:
        """Impose them through the cones |(top - 1, 2 terms)| <= top + 1."""
        count, each = self.groups.shape
        tops = Affine.of_keys(self.tops + 1)
        rows = Affine.stack([tops.shifted(1.0), tops.shifted(-1.0), self.terms + self.terms])
        order = np.column_stack([positions(count), positions(count) + count, self.groups + 2 * count])
        walker.add_cones(rows.take(order.ravel()), [Cone("soc", each + 2)] * count)


def needs_columns(cumsum: Any, longest: int) -> bool:
    shape = cumsum.args[0].shape
    return cumsum.axis is not None and bool(shape) and shape[cumsum.axis] > longest


def lower(walker: Walker, atom: Any, values: list[Any]) -> Affine:
    """An affine stand-in for `atom`, whose defining constraints are added to the walker."""
    if isinstance(atom, Power) and atom.p_used == 2:
        return _squares(walker, values[0], positions(values[0].size)[:, None])
    if isinstance(atom, cp.quad_over_lin) and type(values[1]) is not Affine and dense(values[1]).item() > 0:
        places = grid(atom.args[0].shape)
        axes = np.atleast_1d(range(places.ndim) if atom.axis is None else atom.axis).astype(int)
        groups = np.moveaxis(places, axes, range(-len(axes), 0)).reshape(atom.size, -1)
        return _squares(walker, values[0], groups).scaled(np.full(atom.size, 1 / dense(values[1]).item()))
    if isinstance(atom, (QuadForm, cp.dotsort)) and type(values[1]) is Affine:
        raise ModelError(NEEDS_NUMBERS.format(show(atom)))
    rewrite = _OWN.get(type(atom)) or CANON_METHODS.get(type(atom))
    if rewrite is None:
        raise ModelError(f"{show(atom)} has no conic form in CVXPY. Rewrite it with the standard atoms.")
    arguments = [walker.stand_in(value, arg.shape) for value, arg in zip(values, atom.args)]
    clone = object.__new__(type(atom))  # `copy` would ask stand-ins for the attributes of the real arguments
    clone.__dict__.update({key: item for key, item in vars(atom).items() if not key.endswith("__cache__")})
    clone.args = arguments
    try:
        expression, rules = rewrite(clone, arguments)
    except (ValueError, NotImplementedError, cp.error.DCPError) as error:
        raise ModelError(f"CVXPY cannot put {show(atom)} in conic form: {error}") from error
    for rule in rules:
        walker.lowered(rule)
    value = lift(walker.lowered(expression))
    if expression.shape != atom.shape and value.size > 1:  # CVXPY's own reshapes are in Fortran order
        return value.take(grid(expression.shape).reshape(atom.shape, order="F").ravel())
    return value


def _squares(walker: Walker, terms: Affine, groups: Indices) -> Affine:
    walker.squares.append(SquareEpigraphs(walker.width + positions(len(groups)), terms, groups))
    return walker.columns(len(groups))


def _quad_form(atom: Any, arguments: list[Any]) -> tuple[Any, list[Any]]:
    x, matrix = cp.vec(arguments[0], order="F"), arguments[1].value
    entries = sp.coo_array(matrix if sp.issparse(matrix) else np.atleast_2d(matrix))
    if not np.isfinite(entries.data).all():
        raise ValueError("its matrix holds NaN or inf.")
    if (entries.row == entries.col).all():
        return entries.diagonal() @ cp.square(x), []
    settle_definiteness(arguments[1])
    if is_large_and_sparse(matrix) and is_nearly_singular(matrix):  # CVXPY would factor it densely
        sign = 1 if atom.is_atom_convex() else -1
        with suppress(NotSemidefinite):
            return sign * cp.sum_squares(sparse_factor(sp.csr_array(sign * matrix)) @ x), []
    scale, positive, negative = decomp_quad(matrix)
    if sp.issparse(matrix):  # older releases of QDLDL hand CVXPY a wrong sparse factor
        probe, factor = np.random.default_rng(0).normal(size=x.size), positive if positive.size else negative
        if not np.isclose(scale * np.sum((probe @ factor) ** 2), abs(probe @ matrix @ probe), 1e-8, 0):
            scale, positive, negative = decomp_quad(matrix.toarray())
    factor, sign = (positive, 1) if atom.is_atom_convex() else (negative, -1)
    if min(positive.size, negative.size) > 0:
        raise ValueError("its matrix is indefinite. Clip the eigenvalues of the wrong sign.")
    return sign * scale * cp.sum_squares(factor.T @ x) if factor.size else cp.Constant(0.0), []


def _huber(atom: Any, arguments: list[Any]) -> tuple[Any, list[Any]]:
    inner = cp.Variable(atom.shape)
    return cp.square(inner) + 2 * atom.M * cp.abs(arguments[0] - inner), []


_OWN = {QuadForm: _quad_form, cp.huber: _huber}
