"""Rewriting uncertain expressions so that their conic form shows how they depend on the data."""

from collections.abc import Collection, Sequence
from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.binary_operators import DivExpression

from ..rewrite import outermost, replaced
from ..tree import CONSTANT, Survey, survey


def in_the_data(roots: Sequence[Any], found: Survey, adjustable: Collection[Any] = ()) -> Survey:
    """The curvatures below `roots` when the uncertains vary, and of the variables only the `adjustable` ones."""
    return survey(roots, swap=[*(v for v in found.variables if v not in adjustable), *found.uncertains])


def as_inequality(rule: Any) -> Any:
    """A second-order cone constraint as a bound on norms, and any other as it is."""
    if not isinstance(rule, cp.SOC):
        return rule
    top, body = rule.args
    norms = cp.norm(body, 2, axis=rule.axis) if body.ndim == 2 else cp.norm(body, 2)
    return cp.vec(norms, order="C") <= cp.vec(top, order="C")


def without_quotients(roots: Sequence[Any]) -> list[Any]:
    """`roots` with each division by nonnegative uncertain data as a product with `inv_pos`, which is convex."""

    def divides(node: Any) -> bool:
        return (
            type(node) is DivExpression
            and node.args[1].is_nonneg()
            and bool(survey(node.args[1:]).uncertains)
        )

    quotients = outermost(roots, divides)
    return replaced(
        roots, {id(node): cp.multiply(cp.inv_pos(node.args[1]), node.args[0]) for node in quotients}
    )


def without_certain_atoms(
    roots: Sequence[Any], found: Survey, adjustable: Collection[Any]
) -> tuple[list[Any], list[Any], list[Any]]:
    """`roots` with a new variable for each nonlinear part without uncertainty; those, and their definitions.

    By the DCP rules nothing is gained by loosening such an epigraph, whatever the data.
    """
    curvatures = in_the_data(roots, found, adjustable).curvatures
    parts = outermost(roots, lambda node: curvatures[id(node)] == CONSTANT)
    stand_ins, definitions = {}, []
    for part in (part for part in parts if not found.is_affine(part)):
        positive = part.is_nonneg()
        stand_in = cp.Variable(part.shape, nonneg=positive, nonpos=not positive and part.is_nonpos())
        stand_ins[id(part)] = stand_in
        definitions.append(part <= stand_in if found.is_convex(part) else part >= stand_in)
    return replaced(roots, stand_ins), list(stand_ins.values()), definitions


def anchored(roots: Sequence[Any], anchor: Any) -> list[Any] | None:
    """`roots` with their nonlinear functions of data alone made to mention `anchor`, times zero.

    These then get a conic form like any other atom. None if there are none, or if that breaks the DCP rules.
    """
    found = survey(roots)
    varied = in_the_data(roots, found)
    parts = outermost(roots, lambda node: found.curvatures[id(node)] == CONSTANT)
    parts = [part for part in parts if not varied.is_affine(part)]
    if not parts:
        return None
    tied = replaced(parts, {id(uncertain): uncertain + 0 * anchor for uncertain in found.uncertains})
    new = replaced(roots, dict(zip(map(id, parts), tied)))
    return new if all(map(survey(new).is_convex, new)) else None
