"""A user's own set, known through its support function."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import ModelError
from .._program import Array
from .arguments import numbers
from .base import Geometry, UncertaintySet


class Custom(Geometry):
    """Calls the methods of a user's `source`, and checks each answer."""

    def __init__(self, source: Any) -> None:
        if not isinstance(source, UncertaintySet):
            raise ModelError(
                f"Expected an uncertainty set, not {type(source).__name__}. Use Box, Ellipsoid, NormBall, "
                "Budget, Polyhedron, Scenarios, StateSpace or Set, or an object with `shape` and "
                "`support(direction)`."
            )
        shape = source.shape
        if not isinstance(shape, tuple) or not all(isinstance(n, int | np.integer) and n > 0 for n in shape):
            raise ModelError(f"A set's shape must be a tuple of positive whole numbers; got {shape!r}.")
        self.source: Any = source
        self.shape, self.kind = shape, f"a {type(source).__name__}"
        self.has_oracle = hasattr(source, "worst_case")

    def supports(self, directions: Array) -> tuple[Array, Array]:
        values, points = np.empty(len(directions)), np.empty(directions.shape)
        for row, direction in enumerate(directions):
            answer = self.source.support(direction.reshape(self.shape).copy())
            if not isinstance(answer, tuple) or len(answer) != 2:
                raise ModelError(f"support() of {self.kind} must return (value, member); got {answer!r}.")
            points[row] = self._member(answer[1], "support")
            attained, scale = direction @ points[row], abs(direction) @ abs(points[row])
            values[row] = self._bound(answer[0], attained, scale, "support")
        return values, points

    def maximize(self, loss: Callable[[Array], float]) -> tuple[Array, float]:
        """A member from the set's own oracle, and its bound on the largest `loss`."""
        answer = self.source.worst_case(lambda member: loss(self._member(member, "worst_case")))
        point, bound = answer if isinstance(answer, tuple) else (answer, None)
        point = self._member(point, "worst_case")
        value = loss(point)
        return point, value if bound is None else self._bound(bound, value, abs(value), "worst_case")

    def _member(self, point: Any, method: str) -> Array:
        array = numbers(point, f"A member from {method}() of {self.kind}")
        if array.shape != self.shape:
            raise ModelError(
                f"{method}() of {self.kind} gave a member of shape {array.shape}; the set has {self.shape}."
            )
        return array.ravel()

    def _bound(self, value: Any, attained: float, scale: float, method: str) -> float:
        bound = numbers(value, f"The value from {method}() of {self.kind}")
        if bound.size != 1 or bound.item() < attained - 1e-6 * scale:
            raise ModelError(
                f"{method}() of {self.kind} gave the value {value!r}, but its own member attains "
                f"{attained:g}. Return one number that no member exceeds."
            )
        return max(bound.item(), attained)
