"""The expectation, the conditional value at risk and the worst case."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
import scipy.sparse as sp

from ..._errors import ModelError
from ..._program import Array, Builder, Indices
from ..._program.digest import Identity
from .measure import RiskMeasure


@dataclass(frozen=True)
class Expectation(RiskMeasure):
    """The mean cost, with the scenarios' probabilities as they are written."""

    __module__ = "blockopt"
    is_expectation = is_law_invariant = True
    cvar_level = 0.0

    def weights(self, costs: Array, probabilities: Array) -> Array:
        return probabilities

    def formulate(self, builder: Builder, costs: Indices, probabilities: Array) -> tuple[Indices, Array]:
        return costs, probabilities

    def identity(self) -> Identity:
        return "Expectation", {}


@dataclass(frozen=True)
class CVaR(RiskMeasure):
    """The conditional value at risk: the mean of the worst `1 - level` of the costs.

    `CVaR(0)` is the expectation. In a maximising model the worst outcomes are the lowest.
    """

    __module__ = "blockopt"
    is_law_invariant = True
    level: float

    def __post_init__(self) -> None:
        if not isinstance(self.level, Real) or not 0 <= float(self.level) < 1:
            raise ModelError(
                f"The level of CVaR must be at least 0 and below 1, not {self.level!r}. "
                "CVaR(0.95) is the mean of the worst 5 %; for the very worst use WorstCase()."
            )

    @property
    def cvar_level(self) -> float:
        return self.level

    def weights(self, costs: Array, probabilities: Array) -> Array:
        worst_first, weights = np.argsort(-costs, kind="stable"), np.empty(len(costs))
        filled = np.minimum(np.cumsum(self._most_weight(probabilities)[worst_first]), 1)
        weights[worst_first] = np.diff(filled, prepend=0)
        return np.where(weights > 1e-14, weights, 0.0)

    def formulate(self, builder: Builder, costs: Indices, probabilities: Array) -> tuple[Indices, Array]:
        """`min(t + sum(p * max(cost - t, 0)) / (1 - level))` (Rockafellar and Uryasev 2000)."""
        count, each = len(costs), sp.eye_array(len(costs), format="csr")
        threshold, excess = builder.columns(1), builder.columns(count, lower=0)
        builder.rows([(np.ones((count, 1)), threshold), (-each, costs), (each, excess)], lower=0)
        return np.r_[threshold, excess], np.r_[1.0, self._most_weight(probabilities)]

    def identity(self) -> Identity:
        return "CVaR", {"level": self.level}

    def _most_weight(self, probabilities: Array) -> Array:
        return probabilities / probabilities.sum() / (1 - self.level)


@dataclass(frozen=True)
class WorstCase(RiskMeasure):
    """The largest cost over all scenarios, whatever their probabilities."""

    __module__ = "blockopt"
    needs_probabilities, is_law_invariant = False, True
    cvar_level = 1.0

    def weights(self, costs: Array, probabilities: Array) -> Array:
        return (np.arange(len(costs)) == np.argmax(costs)).astype(float)

    def formulate(self, builder: Builder, costs: Indices, probabilities: Array) -> tuple[Indices, Array]:
        largest, count = builder.columns(1), len(costs)
        builder.rows([(np.ones((count, 1)), largest), (-sp.eye_array(count, format="csr"), costs)], lower=0)
        return largest, np.ones(1)

    def identity(self) -> Identity:
        return "WorstCase", {}
