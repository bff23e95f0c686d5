"""A risk measure that the user has written as one method."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._errors import ModelError
from ..._program import Array
from ..._program.digest import Identity
from .measure import RiskMeasure


@dataclass(frozen=True, repr=False)
class UserRisk(RiskMeasure):
    """Calls `source.weights(costs, probabilities)`, and checks that the answer is a distribution."""

    source: Any

    def weights(self, costs: Array, probabilities: Array) -> Array:
        weights = np.asarray(self.source.weights(costs.copy(), probabilities.copy()), float)
        if weights.shape != costs.shape or not (weights.min() >= -1e-9 and abs(weights.sum() - 1) <= 2e-3):
            raise ModelError(
                f"{self!r}.weights must return {len(costs)} nonnegative weights that sum to 1, one for each "
                f"scenario. It returned {np.array2string(weights, threshold=8)}."
            )
        return np.maximum(weights, 0)

    def identity(self) -> Identity:
        return "UserRisk", {"name": repr(self)}

    def __repr__(self) -> str:
        return type(self.source).__name__


def wrapped(risk: Any) -> RiskMeasure:
    """The measure that a user's object stands for."""
    if RiskMeasure in type(risk).__mro__:
        return risk
    if isinstance(risk, type) or not callable(getattr(risk, "weights", None)):
        raise ModelError(
            "risk must be a measure such as Expectation(), CVaR(level) or WorstCase(), or an object with a "
            f"method weights(costs, probabilities), not {risk!r}."
        )
    return UserRisk(risk)
