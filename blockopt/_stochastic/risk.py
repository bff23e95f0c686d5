"""Risk measures: how the costs of a stage's scenarios become one cost.

Each is the largest of a set of weighted means, `max(weights @ costs)`, and so convex and monotone.
"""

from dataclasses import dataclass
from numbers import Real
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from .._errors import ModelError
from .._program import Array, Builder, Indices


@dataclass(frozen=True)
class Expectation:
    """The mean cost, with the scenarios' probabilities as they are written."""

    __module__ = "blockopt"


@dataclass(frozen=True)
class CVaR:
    """The conditional value at risk: the mean of the worst `1 - level` of the costs.

    `CVaR(0)` is the expectation. In a maximising model the worst outcomes are the lowest.
    """

    __module__ = "blockopt"
    level: float

    def __post_init__(self) -> None:
        if not isinstance(self.level, Real) or not 0 <= float(self.level) < 1:
            raise ModelError(
                f"The level of CVaR must be at least 0 and below 1, not {self.level!r}. "
                "CVaR(0.95) is the mean of the worst 5 %; for the very worst use WorstCase()."
            )


@dataclass(frozen=True)
class WorstCase:
    """The largest cost over all scenarios, whatever their probabilities."""

    __module__ = "blockopt"


Risk: TypeAlias = Expectation | CVaR | WorstCase


def weights(risk: Risk, probabilities: Array, costs: Array) -> Array:
    """The weights at which `weights @ costs` is the risk. For any other costs it is at most their risk."""
    if isinstance(risk, Expectation):
        return probabilities
    worst_first = np.argsort(-costs, kind="stable")
    caps = _caps(risk, probabilities)[worst_first]
    chosen = np.empty(len(costs))
    chosen[worst_first] = np.diff(np.minimum(np.cumsum(caps), 1), prepend=0)
    return np.where(chosen > 1e-14, chosen, 0.0)


def measure(risk: Risk, probabilities: Array, costs: Array) -> float:
    """The risk of `costs`. One that is plus infinity makes it so, however unlikely."""
    if np.isposinf(costs).any():
        return np.inf
    chosen = weights(risk, probabilities, costs)
    return float(chosen[chosen > 0] @ costs[chosen > 0])


def formulate(risk: Risk, probabilities: Array, builder: Builder, costs: Indices) -> tuple[Indices, Array]:
    """Columns and coefficients of a linear form whose least value is the risk of the columns `costs`.

    CVaR is `min(t + sum(p * max(cost - t, 0)) / (1 - level))` (Rockafellar and Uryasev 2000).
    """
    if isinstance(risk, Expectation):
        return costs, probabilities
    count = len(costs)
    threshold, each = builder.columns(1), sp.eye_array(count, format="csr")
    parts = [(np.ones((count, 1)), threshold), (-each, costs)]
    if isinstance(risk, WorstCase):
        builder.rows(parts, lower=0)
        return threshold, np.ones(1)
    excess = builder.columns(count, lower=0)
    builder.rows([*parts, (each, excess)], lower=0)
    return np.concatenate([threshold, excess]), np.concatenate([[1.0], _caps(risk, probabilities)])


def _caps(risk: CVaR | WorstCase, probabilities: Array) -> Array:
    """The most weight that each scenario can take."""
    if isinstance(risk, WorstCase):
        return np.ones(len(probabilities))
    return probabilities / probabilities.sum() / (1 - risk.level)
