"""The sets that `a & b` and `a | b` declare."""

from functools import partial
from typing import Any

import numpy as np

from .._errors import ModelError
from .base import BuiltinGeometry, EmptySetError
from .builtin import BuiltinSet, describe, geometry, parameters_of
from .declared import Scenarios
from .intersection import intersection
from .union import Union


class Combination(BuiltinSet):
    """The intersection or the union of two sets. It follows the parameters of both, and has no probabilities."""

    def __init__(self, first: Any, operator: str, second: Any) -> None:
        self._operands, self._operator = (first, second), operator
        (_, low, high), (_, other_low, other_high) = describe(first), describe(second)
        lowest, highest = (np.maximum, np.minimum) if operator == "&" else (np.minimum, np.maximum)
        self._define(
            first.shape,
            partial(_combined, first, operator, second),
            (*parameters_of(first), *parameters_of(second)),
            (lowest(low, other_low), highest(high, other_high)),
        )

    def __repr__(self) -> str:
        return f"({self._operands[0]!r} {self._operator} {self._operands[1]!r})"


def operands(source: Any) -> list[Any]:
    """The sets from which `source` was combined; otherwise just itself."""
    if not isinstance(source, Combination):
        return [source]
    return [each for operand in source._operands for each in operands(operand)]


def intersect(first: BuiltinSet, second: Any) -> BuiltinSet:
    """`first & second`. Scenarios stay scenarios, with their probabilities conditioned on the other set."""
    _check(first, "&", second)
    listed, other = (first, second) if isinstance(first, Scenarios) else (second, first)
    if not isinstance(listed, Scenarios) or not hasattr(other, "contains"):
        return Combination(first, "&", second)
    if parameters_of(other):
        if listed.probabilities is not None:
            raise ModelError(
                "Scenarios with probabilities cannot be intersected with a set that has a parameter, since the "
                "probabilities would change with it. Give the parameter's value as a number."
            )
        return Combination(first, "&", second)
    kept = np.array([other.contains(value) for value in listed.values], bool)
    chances = None if listed.probabilities is None else listed.probabilities[kept]
    if not (kept if chances is None else chances).any():
        raise EmptySetError("The intersection is empty: no possible scenario lies in the other set.")
    return Scenarios(listed.values[kept], None if chances is None else chances / chances.sum())


def unite(first: BuiltinSet, second: Any) -> BuiltinSet:
    """`first | second`. Two lists of scenarios make one, without probabilities."""
    _check(first, "|", second)
    if isinstance(first, Scenarios) and isinstance(second, Scenarios):
        return Scenarios(np.concatenate([first.values, second.values]))
    return Combination(first, "|", second)


def _check(first: BuiltinSet, operator: str, second: Any) -> None:
    shape = second.shape if isinstance(second, BuiltinSet) else geometry(second).shape
    if shape != first.shape:
        raise ModelError(
            f"The sets on the two sides of {operator} have the shapes {first.shape} and {shape}. Give both the "
            "same shape; for independent data, declare two Uncertains."
        )


def _combined(first: Any, operator: str, second: Any) -> BuiltinGeometry:
    parts = geometry(first), geometry(second)
    return intersection(*parts) if operator == "&" else Union(parts)
