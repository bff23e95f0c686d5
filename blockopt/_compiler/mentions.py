"""Which entries of their variables some expressions mention, as in `x[t]` or `cp.cumsum(x)[t]`."""

from collections.abc import Container, Iterable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.transpose import transpose
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.elementwise.elementwise import Elementwise

from .._program import Indices
from .affine import positions
from .canonical import NotAffine, affine_map
from .linear import grid
from .tree import children, kind_of, survey

SELECTIONS = (index, special_index, cp.reshape, transpose)
_ENTRYWISE = (AddExpression, NegExpression, cp.multiply, DivExpression)


def unsliced(expression: Any) -> Any:
    """What `expression` slices, reshapes or transposes, or else itself."""
    while type(expression) in SELECTIONS:
        expression = expression.args[0]
    return expression


def selected(expression: Any) -> tuple[Any, Indices]:
    """`unsliced(expression)`, and the flat position there of each entry of `expression`."""
    steps = []
    while type(expression) in SELECTIONS:
        steps.append(expression)
        expression = expression.args[0]
    picks = grid(expression.shape)
    for step in reversed(steps):
        picks = np.asarray(step.numeric([picks]), int).reshape(step.shape)
    return expression, picks.ravel()


def mentioned_entries(
    roots: Iterable[Any], wanted: Container[Any], *, skip_zeros: bool = False, through_atoms: bool = False
) -> dict[Any, Indices]:
    """For each `wanted` variable below `roots`, the sorted flat entries that they mention.

    A product such as `c @ x` mentions all of `x`; with `skip_zeros`, only the entries where `c` is not zero.
    `cp.log(x)[0]` mentions all of `x`, since CVXPY imposes its domain on all; with `through_atoms`, only `x[0]`.
    """
    found: dict[Any, list[Indices]] = {}
    seen: set[tuple[int, bytes | None]] = set()
    stack: list[tuple[Any, Indices | None]] = [(root, None) for root in roots]  # None stands for all entries
    while stack:
        node, entries = stack.pop()
        key = id(node), None if entries is None else entries.tobytes()
        if key in seen:
            continue
        seen.add(key)
        if kind_of(node) != "variable":
            stack += _below(node, entries, skip_zeros, through_atoms)
        elif node in wanted:
            found.setdefault(node, []).append(positions(node.size) if entries is None else entries)
    return {variable: np.unique(np.concatenate(parts)) for variable, parts in found.items()}


def arbitrary_values(parameters: Iterable[Any]) -> dict[Any, Any]:
    """A value for each parameter at which no coefficient vanishes by chance."""
    rng = np.random.default_rng(0)
    return {each: rng.uniform(0.3, 0.9, each.shape) * (-1 if each.is_nonpos() else 1) for each in parameters}


def _below(
    node: Any, entries: Indices | None, skip_zeros: bool, through_atoms: bool
) -> Iterator[tuple[Any, Indices | None]]:
    """The nodes below `node`, each with those of its entries on which the `entries` of `node` depend."""
    kind = kind_of(node)
    if type(node) in SELECTIONS:
        source, picks = selected(node)
        yield source, picks if entries is None else picks[entries]
    elif entries is not None and (
        type(node) in _ENTRYWISE or (through_atoms and isinstance(node, Elementwise))
    ):
        for arg in node.args:
            yield arg, np.broadcast_to(grid(arg.shape), node.shape).flat[entries]
    elif (entries is not None and kind in ("linear", "product")) or (skip_zeros and kind == "product"):
        yield from _with_coefficients(node, entries)
    else:
        yield from ((child, None) for child in children(node))


def _with_coefficients(node: Any, entries: Indices | None) -> list[tuple[Any, Indices | None]]:
    """The entries of each variable that have a coefficient in the `entries` of `node`, if it is affine."""
    found = survey([node])
    try:
        form = affine_map(node, known=arbitrary_values([*found.parameters, *found.uncertains]))
    except NotAffine:
        return [(child, None) for child in node.args]
    matrix = form.problem.matrix
    columns = matrix.indices if entries is None else matrix[entries].indices
    return [
        (variable, columns[(columns >= start) & (columns < start + variable.size)].astype(int) - start)
        for variable, start in form.starts.items()
    ]
