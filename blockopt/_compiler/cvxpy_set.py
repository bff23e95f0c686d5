"""An uncertainty set written in CVXPY."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from .._errors import ModelError
from .._sets import BuiltinSet, Geometry, constrained, operands
from .canonical import canonicalize
from .declarations import Declaration
from .norm_sets import norm_set
from .tree import kind_of, show, survey


class Set(BuiltinSet):
    """The values that an affine CVXPY `expression` takes under `constraints`.

    The constraints follow the DCP rules, and their variables may be integer. They may hold parameters.
    The set must be nonempty and bounded. Its variables describe the set alone: a model uses the set
    through an `Uncertain`.
    """

    __module__ = "blockopt"

    def __init__(self, expression: Any, constraints: Any = ()) -> None:
        if not isinstance(expression, cp.Expression) or not expression.size:
            raise ModelError(
                f"A Set takes a CVXPY expression with at least one entry, not {show(expression)}. Join several "
                "expressions with cp.hstack."
            )
        rules = _flattened(constraints)
        found = survey([expression, *rules])
        if found.uncertains:
            raise ModelError(
                f"A Set cannot depend on the Uncertain {found.uncertains[0].name()}. Describe data that depend "
                "on each other in one Set, joined with cp.hstack."
            )
        if not found.is_affine(expression):
            raise ModelError(
                f"The expression of a Set must be affine, and {show(expression)} is {found.describe(expression)}. "
                "Let a new variable stand for it, and tie the two together in the constraints."
            )
        for rule in rules:
            try:
                found.check(rule)
            except ModelError as error:
                raise ModelError(
                    f"In the Set: {error} For a set that is not convex, use integer variables or a union."
                ) from None
        self._variables = tuple(found.variables)
        within = 0.0 if expression.is_nonneg() else -np.inf, 0.0 if expression.is_nonpos() else np.inf
        self._define(expression.shape, partial(_compiled, expression, rules), found.parameters, within)


def refuse_shared_variables(uncertains: Iterable[Any], declarations: Iterable[Declaration]) -> None:
    """Refuse a model that decides a variable which also describes one of its sets."""
    sets = ((u, each) for u in uncertains for each in operands(u.set) if isinstance(each, Set))
    described = {variable: uncertain for uncertain, each in sets for variable in each._variables}
    for declaration in declarations if described else ():
        for variable in (variable for variable in declaration.variables if variable in described):
            name = described[variable].name()
            raise ModelError(
                f"The variable {variable.name()} describes the Set of {name}, and {declaration.label} uses it as a "
                f"decision. A set cannot depend on decisions. To mean the uncertain data there, write {name}."
            )


def _flattened(constraints: Any) -> list[Any]:
    """One constraint, or nested lists of them, as a flat list."""
    if kind_of(constraints) == "constraint":
        return [constraints]
    if isinstance(constraints, str | cp.Expression | np.ndarray) or not isinstance(constraints, Iterable):
        raise ModelError(
            f"The constraints of a Set must be CVXPY constraints, such as z <= 1; got {show(constraints)}."
        )
    return [rule for item in constraints for rule in _flattened(item)]


def _compiled(expression: Any, rules: list[Any]) -> Geometry:
    if (recognised := norm_set(expression, rules)) is not None:
        return recognised
    point = cp.Variable(expression.shape)
    form = canonicalize(None, [point == expression, *rules], foreign=[point], tighten=True)
    return constrained(expression.shape, form.problem)
