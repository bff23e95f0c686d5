"""Declarations with some of their parts replaced."""

from collections.abc import Callable, Mapping
from typing import Any

from .declarations import Declaration
from .tree import bottom_up, kind_of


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
