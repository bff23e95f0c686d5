"""Evaluating an expression for many values of its leaves at once."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.constraints import Equality, Inequality

from .._program import Array
from .constraints import violation
from .mentions import SELECTIONS
from .tree import bottom_up, children, dense, evaluate, kind_of, node_values, numeric

_ENTRYWISE = (
    AddExpression,
    NegExpression,
    cp.multiply,
    DivExpression,
    cp.maximum,
    cp.minimum,
    cp.abs,
    cp.exp,
)
_REDUCTIONS: dict[type, Any] = {Sum: np.sum, cp.max: np.max, cp.min: np.min}


def evaluate_many(
    expression: Any, fixed: Mapping[Any, Any], varying: Mapping[Any, Array], count: int
) -> Array:
    """`expression` for each of `count` values of the `varying` leaves, which lie along a first axis."""
    moving = {id(leaf): values for leaf, values in varying.items()}
    order, depends = list(bottom_up([expression])), set(moving)
    for node in order:
        if any(id(child) in depends for child in children(node)):
            depends.add(id(node))
    if id(expression) not in depends:
        return np.broadcast_to(evaluate(expression, fixed), (count, *expression.shape))
    inner = [node for node in order if id(node) in depends and id(node) not in moving]
    still = node_values([arg for node in inner for arg in node.args if id(arg) not in depends], fixed)
    with np.errstate(all="ignore"):
        for node in inner:
            stacks = [id(arg) in depends for arg in node.args]
            if kind_of(node) in ("constraint", "transform"):
                moving[id(node)] = np.full((count, *node.shape), np.nan)
                continue
            arguments = [(moving if stack else still)[id(arg)] for arg, stack in zip(node.args, stacks)]
            found = _at_once(node, arguments, stacks, count) if any(stacks) else None
            moving[id(node)] = _one_by_one(node, arguments, stacks, count) if found is None else found
    return moving[id(expression)]


def violations(constraint: Any, fixed: Mapping[Any, Any], varying: Mapping[Any, Array], count: int) -> Array:
    """The most by which `constraint` fails, for each of `count` values of the `varying` leaves."""
    if type(constraint) in (Inequality, Equality):
        excess = evaluate_many(constraint.expr, fixed, varying, count).reshape(count, -1)
        return np.max(excess if type(constraint) is Inequality else abs(excess), axis=1, initial=0.0)
    rows = ({leaf: values[index] for leaf, values in varying.items()} for index in range(count))
    return np.array([violation(constraint, {**fixed, **row}) for row in rows])


def _at_once(node: Any, arguments: list[Any], stacks: list[bool], count: int) -> Array | None:
    """The common atoms as one array operation; None for the others."""
    kind, shape, first = type(node), (count, *node.shape), arguments[0]
    if kind in SELECTIONS:
        size = node.args[0].size
        picks = np.asarray(node.numeric([np.arange(size).reshape(node.args[0].shape)]), int)
        return first.reshape(count, size)[:, picks.ravel()].reshape(shape)
    if kind in _REDUCTIONS:
        axes = range(node.args[0].ndim) if node.axis is None else np.atleast_1d(node.axis)
        return _REDUCTIONS[kind](first, tuple(axis % node.args[0].ndim + 1 for axis in axes)).reshape(shape)
    if kind is Promote or kind in _ENTRYWISE or (isinstance(node, cp.Power) and not any(stacks[1:])):
        aligned = [
            value.reshape(count, *[1] * (node.ndim - arg.ndim), *arg.shape) if stack else dense(value)
            for value, arg, stack in zip(arguments, node.args, stacks)
        ]
        return np.broadcast_to(aligned[0] if kind is Promote else node.numeric(aligned), shape)
    vector = sum(stacks) == 1 and node.args[stacks.index(True)].ndim == 1
    if kind is MulExpression and vector and all(arg.ndim in (1, 2) for arg in node.args):
        return (first @ arguments[1] if stacks[0] else (first @ arguments[1].T).T).reshape(shape)
    return None


def _one_by_one(node: Any, arguments: list[Any], stacks: list[bool], count: int) -> Array:
    found = np.full((count, *node.shape), np.nan)
    for index in range(count):
        try:
            found[index] = dense(
                numeric(node, [a[index] if stack else a for a, stack in zip(arguments, stacks)])
            )
        except ValueError:  # how the matrix atoms refuse a point outside their domain
            continue
    return found
