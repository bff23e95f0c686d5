"""Expressions and declarations with some of their parts replaced."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import cvxpy as cp

from .declarations import Declaration
from .tree import bottom_up, kind_of


def outermost(roots: Sequence[Any], wanted: Callable[[Any], bool]) -> list[Any]:
    """The `wanted` nodes that lie below no other."""
    nodes, seen, stack = [], set(), list(roots)
    while stack:
        if id(node := stack.pop()) not in seen:
            seen.add(id(node))
            if isinstance(node, cp.Expression) and wanted(node):
                nodes.append(node)
            else:
                stack += node.args
    return nodes


def replaced(roots: Sequence[Any], stand_ins: dict[int, Any]) -> list[Any]:
    """`roots`, with the nodes whose ids are in `stand_ins` replaced."""
    new = dict(stand_ins)
    for node in bottom_up(roots if stand_ins else (), stand_ins):
        if any(id(argument) in new for argument in node.args):
            new[id(node)] = node.copy([new.get(id(argument), argument) for argument in node.args])
    return [new.get(id(root), root) for root in roots]


def rewritten(declaration: Declaration, replace: Callable[[Any], Any]) -> Declaration:
    """`declaration` with each node, from the leaves up, exchanged for `replace(node)`."""
    built: dict[int, Any] = {}
    for node in bottom_up(declaration.roots):
        arguments = [built[id(argument)] for argument in node.args] if kind_of(node) != "transform" else []
        changed = any(new is not old for new, old in zip(arguments, node.args))
        built[id(node)] = replace(node.copy(arguments) if changed else node)
    if all(built[id(root)] is root for root in declaration.roots):
        return declaration
    cost = None if declaration.cost is None else built[id(declaration.cost)]
    return declaration.but(cost=cost, constraints=tuple(built[id(c)] for c in declaration.constraints))


def substituted(declaration: Declaration, leaves: Mapping[Any, Any]) -> Declaration:
    """`declaration` with each of `leaves` exchanged for its expression."""
    by_id = {id(leaf): replacement for leaf, replacement in leaves.items()}
    return rewritten(declaration, lambda node: by_id.get(id(node), node))
