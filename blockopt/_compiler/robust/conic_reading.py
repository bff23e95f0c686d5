"""An uncertain cost with its constraints, as a system of arrays over one set."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from ..._errors import ModelError
from ..._plan import THRESHOLDS
from ..._program import Array, Builder, Indices
from ..._robust import System
from ..._sets import Finite, Geometry, Lifted, Product, Union, alternatives, geometry
from ..canonical import Form, canonicalize, data_vector
from ..tree import show, survey
from .rewriting import anchored, as_inequality, in_the_data, without_certain_atoms, without_quotients


@dataclass(frozen=True, eq=False)
class UncertainData:
    """A set whose members hold the entries of `expressions` in turn: uncertains, and functions of them."""

    expressions: list[Any]
    uncertains: list[Any]
    geometry: Geometry

    @staticmethod
    def of(uncertains: list[Any]) -> UncertainData:
        factors = [geometry(uncertain.set) for uncertain in uncertains]
        return UncertainData(uncertains, uncertains, factors[0] if len(factors) == 1 else Product(factors))

    def places(self, expressions: Sequence[Any]) -> Indices:
        """Where the entries of `expressions` are in a member."""
        return np.r_[np.zeros(0, int), *map(self.span, expressions)]

    def span(self, expression: Any) -> slice:
        index = next(at for at, each in enumerate(self.expressions) if each is expression)
        start = sum(each.size for each in self.expressions[:index])
        return slice(start, start + expression.size)

    def values(self, member: Array) -> dict[Any, Array]:
        return {each: member[self.span(each)].reshape(each.shape) for each in self.uncertains}

    def member(self, values: Mapping[Any, Any]) -> Array:
        return data_vector(self.expressions, values)


@dataclass(frozen=True, eq=False)
class ConicReading:
    """`system` has as inputs the first columns of `builder`: the entries of `variables`, then stand-ins.

    The builder holds what defines the stand-ins. `form` tells where the other variables are in the system.
    """

    variables: list[Any]
    builder: Builder
    signs: Array
    system: System
    data: UncertainData
    form: Form


def read(
    cost: Any,
    constraints: Sequence[Any],
    *,
    own: Sequence[Any] = (),
    adjustable: Sequence[Any] = (),
    observed: Sequence[Any] = (),
) -> ConicReading:
    """The least `cost` under `constraints` over the variables `own`, as a function of the others and the data.

    Among the others, the `adjustable` ones will depend on the uncertains `observed`.
    """
    roots = without_quotients(
        [cp.Constant(0.0) + (0.0 if cost is None else cost), *map(as_inequality, constraints)]
    )
    found, owned, varying = survey(roots), set(own), {*own, *adjustable}
    variables = [variable for variable in found.variables if variable not in owned]
    uncertains = list(dict.fromkeys([*observed, *found.uncertains]))
    roots, stand_ins, definitions = without_certain_atoms(roots, found, varying)
    listed = all(isinstance(geometry(uncertain.set), Finite) for uncertain in found.uncertains)
    if not listed and (tied := anchored(roots, anchor := cp.Variable(bounds=[0, 0]))):
        roots, stand_ins = tied, [*stand_ins, anchor]
    builder, inputs = Builder(), [*variables, *stand_ins]
    builder.embed(canonicalize(None, definitions, foreign=variables, own=stand_ins).problem)
    form = canonicalize(roots[0], roots[1:], foreign=inputs, own=own, derive=True, quadratic=False)
    data = _data(form, uncertains, roots, varying)
    system = System.read(form.template, sum(variable.size for variable in inputs)).on_data(
        data.places(form.data)
    )
    return ConicReading(
        variables, builder, np.concatenate([np.zeros(0), *map(sign_of, inputs)]), system, data, form
    )


def sign_of(variable: Any) -> Array:
    """+1 or -1 for each entry of a variable whose attributes give it that sign, otherwise zero."""
    if not isinstance(variable.attributes["boolean"], bool):  # CVXPY calls it nonneg if one entry is boolean
        return np.zeros(variable.size)
    return np.full(variable.size, 1.0 if variable.is_nonneg() else -1.0 if variable.is_nonpos() else 0.0)


def _data(form: Form, uncertains: list[Any], roots: list[Any], varying: set[Any]) -> UncertainData:
    """The sets of `uncertains` side by side. Those of which the form reads nonlinear functions become one."""
    plain = set(uncertains)
    derived = [expression for expression in form.data if expression not in plain]
    if not derived:
        return UncertainData.of(uncertains)
    inside = survey(derived).uncertains
    others = [uncertain for uncertain in uncertains if uncertain not in set(inside)]
    factors = [
        *(geometry(uncertain.set) for uncertain in others),
        _with_functions(inside, derived, roots, varying),
    ]
    return UncertainData([*others, *inside, *derived], uncertains, Product(factors) if others else factors[0])


def _with_functions(
    uncertains: list[Any], functions: list[Any], roots: list[Any], varying: set[Any]
) -> Geometry:
    """The set of (uncertains, functions of them), or one with the same worst case for `roots`."""
    product = Product([geometry(uncertain.set) for uncertain in uncertains])
    varied = in_the_data(roots, survey(roots), varying)
    if product.is_finite or all(map(varied.is_convex, roots)):
        only = product.factors[0] if len(uncertains) == 1 else None
        points = only.points if isinstance(only, Finite) else product.vertices(THRESHOLDS.tabulated_vertices)
        if points is not None:
            plain = UncertainData(uncertains, uncertains, product)
            return Finite(
                np.array([data_vector([*uncertains, *functions], plain.values(row)) for row in points])
            )
    sides = [side for root in roots for side in _sides(root)]
    shapes = survey([*sides, *functions], swap=[*survey(roots).variables, *survey(roots).uncertains])
    parts = alternatives(product)
    if all(part.is_convex for part in parts) and not varying and all(map(shapes.is_concave, sides)):
        tops = [cp.Variable(function.shape) for function in functions]
        rising = [shapes.is_concave(function) for function in functions]
        rules = [top <= f if rises else top >= f for top, f, rises in zip(tops, functions, rising)]
        graphs = canonicalize(None, rules, foreign=[*uncertains, *tops], swap=uncertains).problem
        signs = np.repeat(np.where(rising, 1.0, -1.0), [top.size for top in tops])
        lifted = [Lifted(part, graphs, signs) for part in parts]
        return Union(lifted) if len(lifted) > 1 else lifted[0]
    raise ModelError(
        f"The worst case over {product.kind} cannot be proven, because {show(functions[-1])} is not affine in "
        "the uncertain data. Such a function is allowed where the whole is concave in the data and the set is "
        "convex, where the whole is convex in the data and the set has at most "
        f"{THRESHOLDS.tabulated_vertices} vertices, and over Scenarios. "
        "Declare the signs of the variables that it multiplies (nonneg=True), or declare the "
        "nonlinear quantity itself as an Uncertain."
    )


def _sides(root: Any) -> list[Any]:
    """The function that is minimised, or held at most zero; for other constraints, both signs of each argument."""
    if isinstance(root, cp.Expression):
        return [root]
    if isinstance(root, cp.constraints.Inequality):
        return [root.expr]
    return [*root.args, *(-argument for argument in root.args)]
