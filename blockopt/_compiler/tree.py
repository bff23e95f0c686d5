"""Walking CVXPY expression trees without recursion: their leaves, curvature and values."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Container, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.constraints.constraint import Constraint
from cvxpy.constraints.nonpos import Inequality, NonNeg, NonPos
from cvxpy.constraints.zero import Equality
from cvxpy.transforms.partial_optimize import PartialProblem

from .._errors import ModelError
from .._program import Array
from .._sets import parameters_of
from .cholesky import settle_definiteness
from .uncertain import Uncertain

# Curvatures are sets of these bits: what is constant is also affine, and so convex and concave.
UNKNOWN, CONVEX, CONCAVE, AFFINE, CONSTANT = 0, 1, 2, 3, 7

_KINDS = (
    ("uncertain", Uncertain),
    ("parameter", cp.Parameter),
    ("variable", cp.Variable),
    ("constant", cp.Constant),
    ("product", (MulExpression, DivExpression, cp.kron, cp.conv, cp.convolve)),
    ("linear", AffAtom),
    ("atom", Atom),
    ("constraint", Constraint),
)
_kind_of_type: dict[type, str] = {}  # `isinstance` is slow on CVXPY's abstract classes
_plain_types: set[type] = set()  # those with no children but their arguments


def kind_of(node: Any) -> str:
    try:
        return _kind_of_type[type(node)]
    except KeyError:
        kind = next((kind for kind, types in _KINDS if isinstance(node, types)), "transform")
        return _kind_of_type.setdefault(type(node), kind)


def children(node: Any) -> list[Any]:
    """A node's arguments, followed by the expressions that CVXPY keeps beside them."""
    if type(node) in _plain_types:
        return node.args
    kind = kind_of(node)
    if kind in ("linear", "product", "constant") or type(node) in (Inequality, Equality):
        _plain_types.add(type(node))
        return node.args
    if kind == "variable":
        return (
            [side for side in node.bounds if type(side) is not np.ndarray and isinstance(side, cp.Expression)]
            if node.bounds
            else []
        )
    if kind == "transform" and isinstance(node, PartialProblem):
        return [node.args[0].objective.expr, *node.args[0].constraints]
    extras = [node.__dict__[name] for name in ("p", "M", "f", "alpha") if name in node.__dict__]
    return node.args + [extra for extra in extras if isinstance(extra, cp.Expression)]


def bottom_up(roots: Iterable[Any], done: Container[int] = ()) -> Iterator[Any]:
    """Each node below `roots` once and after its children, but for those whose id is in `done`."""
    seen: set[int] = set()
    stack = [(None, iter(roots))]
    while stack:
        for node in stack[-1][1]:
            key = id(node)
            if key not in seen and key not in done:
                seen.add(key)
                if below := node.args if type(node) in _plain_types else children(node):
                    stack.append((node, iter(below)))
                    break
                yield node
        else:
            if (parent := stack.pop()[0]) is not None:
                yield parent


def show(node: Any, limit: int = 160) -> str:
    """An expression or a constraint on one line, for a message."""
    try:
        with np.printoptions(threshold=6, edgeitems=2):
            text = " ".join(str(node).split()).replace("PowerApprox(", "power(")
    except RecursionError:
        text = f"a deeply nested {type(node).__name__}"
    return text if len(text) <= limit else f"{text[: limit // 2]} ... {text[-limit // 2 :]}"


def dense(value: Any) -> Array:
    return (
        np.asarray(value, float) if type(value) is np.ndarray or not sp.issparse(value) else value.toarray()
    )


def parameter_value(parameter: Any) -> Any:
    """The value of a parameter, which may be sparse, or None."""
    if parameter.sparse_idx is None:
        return parameter.value
    with warnings.catch_warnings(action="ignore"):
        return parameter.value


def numeric(node: Any, values: list[Any]) -> Any:
    """An atom at its arguments' values. Only products and a quadratic form's matrix stay sparse."""
    if type(node) is cp.QuadForm:
        values = [dense(values[0]), values[1]]
    elif kind_of(node) != "product" or not isinstance(node, MulExpression):
        values = [dense(value) for value in values]
    value = node.numeric(values)
    if sp.issparse(value):
        return value
    value = np.asarray(value, float)
    if value.shape == node.shape:
        return value
    return value.reshape(node.shape) if value.size == node.size else np.broadcast_to(value, node.shape)


def evaluate(expression: Any, values: Mapping[Any, Any]) -> Array:
    """`expression` with the leaves in `values` replaced; NaN outside its domain or without a formula."""
    return dense(node_values([expression], values)[id(expression)])


def node_values(roots: Iterable[Any], values: Mapping[Any, Any]) -> dict[int, Any]:
    """What `evaluate` gives for every node below `roots`, by its id. A value may be sparse."""
    found: dict[int, Any] = {}
    with np.errstate(all="ignore"):
        for node in bottom_up(roots):
            kind = kind_of(node)
            if kind == "constant":
                value = node.value
            elif kind in ("variable", "uncertain", "parameter"):
                value = values[node] if node in values or kind != "parameter" else parameter_value(node)
                value = value if sp.issparse(value) else np.asarray(value, float).reshape(node.shape)
            elif kind in ("constraint", "transform") or isinstance(node, (cp.perspective, SuppFuncAtom)):
                value = np.full(node.shape, np.nan)
            else:
                try:
                    value = numeric(node, [found[id(arg)] for arg in node.args])
                except ValueError:  # how the matrix atoms refuse a point outside their domain
                    value = np.full(node.shape, np.nan)
            found[id(node)] = value
    return found


@dataclass
class Survey:
    """The leaves of some expressions and constraints, in order of appearance, and every node's curvature."""

    variables: list[Any] = field(default_factory=list)
    parameters: list[Any] = field(default_factory=list)
    uncertains: list[Any] = field(default_factory=list)
    constants: list[Any] = field(default_factory=list)
    curvatures: dict[int, int] = field(default_factory=dict)

    def is_convex(self, expression: Any) -> bool:
        return bool(self.curvatures[id(expression)] & CONVEX)

    def is_concave(self, expression: Any) -> bool:
        return bool(self.curvatures[id(expression)] & CONCAVE)

    def is_affine(self, expression: Any) -> bool:
        return self.curvatures[id(expression)] & AFFINE == AFFINE

    def check(self, node: Any) -> None:
        """Raise unless `node` is a DCP constraint or a convex expression."""
        if self.is_convex(node):
            return
        culprit = next((part for part in bottom_up([node]) if self.curvatures[id(part)] == UNKNOWN), None)
        if culprit is None:
            raise ModelError(
                f"{show(node)} is {self.describe(node)}, which breaks the DCP rules: a cost or a penalty "
                "must be convex, and a maximised objective concave. Check its sign."
            )
        parts = " and ".join(
            dict.fromkeys(self.describe(arg) for arg in culprit.args if id(arg) in self.curvatures)
        )
        if kind_of(culprit) == "constraint":
            rule = "Write convex <= concave, or affine == affine; the arguments of a cone must be affine."
        elif kind_of(culprit) == "product":
            rule = (
                "One factor (or the divisor) must be constant, and of known sign if the other is not affine. "
                "Declare a parameter nonneg, or use an atom such as cp.square, cp.quad_form or cp.inv_pos."
            )
        elif kind_of(culprit) == "atom" and not (culprit.is_atom_convex() or culprit.is_atom_concave()):
            raise ModelError(
                f"{show(culprit)} breaks the DCP rules: CVXPY knows it as neither convex nor concave. "
                "Model it with other atoms or with integer variables."
            )
        else:
            rule = (
                "A convex function takes affine arguments, convex ones where it increases and concave ones "
                "where it decreases, and a concave function the reverse. Rewrite it with other atoms."
            )
        raise ModelError(f"{show(culprit)} breaks the DCP rules: its arguments are {parts}. {rule}")

    def describe(self, node: Any) -> str:
        names = {CONSTANT: "constant", AFFINE: "affine", CONVEX: "convex", CONCAVE: "concave"}
        return names.get(self.curvatures[id(node)], "of unknown curvature")


def survey(roots: Iterable[Any], swap: Collection[Any] = ()) -> Survey:
    """Apply the DCP rules below `roots`, where a constraint that obeys them counts as convex.

    Among the leaves in `swap`, an uncertain varies and a variable is constant. The lists of the
    survey go by type all the same.
    """
    found, swapped = Survey(), set(swap)
    curvatures = found.curvatures
    leaves = {
        "variable": found.variables,
        "parameter": found.parameters,
        "uncertain": found.uncertains,
        "constant": found.constants,
    }
    for node in bottom_up(roots):
        kind = kind_of(node)
        if kind in leaves:
            leaves[kind].append(node)
            if node.value.dtype.kind == "c" if kind == "constant" else node.is_complex():
                raise ModelError(
                    f"{show(node)} is complex, and only real models are supported. "
                    "Write its real and imaginary parts as two real quantities."
                )
            curvature = (
                AFFINE
                if (kind == "variable") != (bool(swapped) and kind != "constant" and node in swapped)
                else CONSTANT
            )
        else:
            curvature = _compose(node, kind, curvatures)
        curvatures[id(node)] = curvature
    if of_sets := [each for uncertain in found.uncertains for each in parameters_of(uncertain.set)]:
        found.parameters = list(dict.fromkeys([*found.parameters, *of_sets]))
    return found


def _compose(node: Any, kind: str, curvatures: dict[int, int]) -> int:
    """The curvature of an inner node, by the composition rule of Grant, Boyd and Ye (2006)."""
    if kind == "transform":
        if not all(curvatures[id(child)] for child in children(node)):
            return UNKNOWN
        return CONVEX * node.is_convex() | CONCAVE * node.is_concave()
    common = CONSTANT
    for arg in node.args:
        common &= curvatures[id(arg)]
    if common & AFFINE == AFFINE and kind == "linear":
        return common
    inner = [curvatures[id(arg)] for arg in node.args]
    if kind == "constraint":
        needs = _NEEDS.get(type(node)) or [AFFINE] * len(inner)
        return CONVEX if all(has & need == need for has, need in zip(inner, needs)) else UNKNOWN
    if common == CONSTANT:
        return CONSTANT
    if kind == "product":
        left, right = (curvature == CONSTANT for curvature in inner)
        divides, convolves = type(node) is DivExpression, type(node) in (cp.conv, cp.convolve)
        outer = AFFINE if (left and not divides) or (right and not convolves) else UNKNOWN
    elif kind == "linear":
        outer = AFFINE
    else:
        if type(node) is cp.QuadForm:
            settle_definiteness(node.args[1])
        outer = CONVEX * bool(node.is_atom_convex()) | CONCAVE * bool(node.is_atom_concave())
    if common != AFFINE:
        for index, curvature in enumerate(inner):
            if curvature & AFFINE != AFFINE:
                flipped = CONVEX * (curvature == CONCAVE) | CONCAVE * (curvature == CONVEX)
                outer &= curvature * bool(node.is_incr(index)) | flipped * bool(node.is_decr(index))
    return outer


_NEEDS = {Inequality: [CONVEX, CONCAVE], NonPos: [CONVEX], NonNeg: [CONCAVE]}
