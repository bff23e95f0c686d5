"""Recognising boxes, budget sets and norm balls among the sets that are written in CVXPY.

These have closed-form support functions and exact worst-case oracles that a general set lacks.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.sum import Sum

from .._program import Array, Sparse
from .._sets import Ball, Cube, Geometry, Image, box, intersection
from .canonical import affine_map, canonicalize
from .tree import evaluate, survey


def norm_set(expression: Any, rules: Sequence[Any]) -> Geometry | None:
    """The set, if it is an image of one continuous variable under bounds and limits on norms of that variable."""
    variables = survey([expression, *rules]).variables
    if len(variables) != 1:
        return None
    variable, balls = variables[0], [_ball(rule, variables[0]) for rule in rules]
    rest = canonicalize(
        None, [r for r, ball in zip(rules, balls) if not ball], own=variables, tighten=True
    ).problem
    if rest.size > variable.size or rest.matrix.shape[0] or rest.cones or rest.integer.any():
        return None
    parts = [ball for ball in balls if ball]
    if np.isfinite(rest.lower).any() or np.isfinite(rest.upper).any() or not parts:
        lower = np.max(
            [rest.lower, *(ball.bounds[0] for ball in parts if np.isinf(rest.lower).any())], axis=0
        )
        upper = np.min(
            [rest.upper, *(ball.bounds[1] for ball in parts if np.isinf(rest.upper).any())], axis=0
        )
        if not (np.isfinite(upper - lower) & (lower <= upper)).all():
            return None
        parts.append(box(lower, upper))
    parts.sort(
        key=lambda part: isinstance(part, Ball)
    )  # so that a box and a 1-norm ball meet as a budget set
    matrix, offset = _affine(expression, variable)
    if _diagonal(matrix) is not None:
        return reduce(intersection, [_image(part, matrix, offset, expression.shape) for part in parts])  # type: ignore[arg-type]
    unit = reduce(intersection, parts)  # type: ignore[arg-type]
    if not isinstance(unit, Image):
        return None
    is_round = isinstance(unit, Ball) and unit.p == 2  # of the others, `contains` must be able to recover z
    if not is_round and np.linalg.matrix_rank(matrix.toarray()) < variable.size:
        return None
    return _image(unit, matrix, offset, expression.shape)


def _ball(rule: Any, variable: Any) -> Image | None:
    """The set of `variable`, if `rule` limits a norm of its entries, each of them shifted and scaled."""
    if type(rule) is not cp.constraints.Inequality or survey(rule.args[1:]).variables:
        return None
    (atom, side), p = rule.args, _exponent(rule.args[0])
    if p is None or rule.size != atom.size:
        return None
    inner, radius = (atom.args[0] if type(atom) is Sum else atom).args[0], evaluate(side, {})
    if inner.size != variable.size or not survey([inner]).is_affine(inner) or not (radius >= 0).all():
        return None
    matrix, offset = _affine(inner, variable)
    if (scales := _diagonal(matrix)) is None or not np.isfinite(radius).all():
        return None
    radius = np.sqrt(radius) if type(atom) is cp.quad_over_lin else radius
    center, reach = -offset / scales + 0.0, np.broadcast_to(radius, atom.shape).ravel() / abs(scales)
    if p == np.inf:
        return box(center - reach, center + reach)
    axes = sp.diags_array(reach, format="csr")
    return Cube("a 1-norm ball", center, axes, 1.0) if p == 1 else Ball(f"a {p:g}-norm ball", center, axes, p)


def _exponent(atom: Any) -> float | None:
    """p, if `atom` is the p-norm of all entries of its argument, their magnitudes, or their sum of squares."""
    if type(atom) is cp.abs:
        return np.inf
    if atom.size != 1:
        return None
    if type(atom) is cp.norm1 or (type(atom) is Sum and type(atom.args[0]) is cp.abs):
        return 1.0
    if type(atom) is cp.quad_over_lin:
        return 2.0 if not survey(atom.args[1:]).variables and evaluate(atom.args[1], {}) == 1 else None
    return np.inf if type(atom) is cp.norm_inf else float(atom.p) if isinstance(atom, cp.Pnorm) else None


def _affine(expression: Any, variable: Any) -> tuple[Sparse, Array]:
    problem = affine_map(expression, foreign=[variable]).problem
    return problem.matrix, -problem.row_upper


def _diagonal(matrix: Sparse) -> Array | None:
    """The diagonal of an invertible diagonal matrix."""
    scales = matrix.diagonal()
    is_diagonal = matrix.shape[0] == matrix.shape[1] == matrix.count_nonzero() == np.count_nonzero(scales)
    return scales if is_diagonal else None


def _image(part: Image, matrix: Sparse, offset: Array, shape: tuple[int, ...]) -> Image:
    center, axes = (offset + matrix @ part.center).reshape(shape), (matrix @ part.axes).sorted_indices()
    if isinstance(part, Cube):
        return Cube(part.kind, center, axes, max(part.budget, 1.0))
    assert isinstance(part, Ball)
    return Ball(part.kind, center, axes, part.p)
