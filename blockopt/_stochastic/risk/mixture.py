"""Weighted sums of risk measures."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from ..._errors import ModelError
from ..._program import Array, Builder, Indices
from ..._program.digest import Identity
from .measure import Outcomes, RiskMeasure
from .user_risk import wrapped


@dataclass(frozen=True, repr=False)
class Mixture(RiskMeasure):
    """The sum of `measures`, each times its positive share. It is a risk measure once the shares sum to 1."""

    shares: tuple[float, ...]
    measures: tuple[RiskMeasure, ...]

    def check(self) -> None:
        if abs(sum(self.shares) - 1) > 1e-9:
            raise ModelError(
                f"The weights of the mixture {self!r} sum to {sum(self.shares):.10g}, not 1. "
                "Divide them by their sum."
            )

    def weights(self, costs: Array, probabilities: Array) -> Array:
        return np.array(self.shares) @ np.array(
            [each.weights(costs, probabilities) for each in self.measures]
        )

    def formulate(self, builder: Builder, costs: Indices, probabilities: Array) -> tuple[Indices, Array]:
        forms = [each.formulate(builder, costs, probabilities) for each in self.measures]
        columns, slots = np.unique(np.concatenate([columns for columns, _ in forms]), return_inverse=True)
        linear = np.concatenate([share * linear for share, (_, linear) in zip(self.shares, forms)])
        return columns, np.bincount(slots, linear)

    def on(self, outcomes: Outcomes | None) -> RiskMeasure:
        return Mixture(self.shares, tuple(each.on(outcomes) for each in self.measures))

    @property
    def parameters(self) -> tuple[Any, ...]:
        return tuple(parameter for each in self.measures for parameter in each.parameters)

    @property
    def parts(self) -> tuple[RiskMeasure, ...]:
        return self.measures

    @property
    def has_formulation(self) -> bool:
        return all(each.has_formulation for each in self.measures)

    @property
    def needs_probabilities(self) -> bool:
        return any(each.needs_probabilities for each in self.measures)

    @property
    def is_law_invariant(self) -> bool:
        return all(each.is_law_invariant for each in self.measures)

    def identity(self) -> Identity:
        return "Mixture", {"shares": self.shares, "measures": self.measures}

    def __repr__(self) -> str:
        return " + ".join(f"{share:g} * {each!r}" for share, each in zip(self.shares, self.measures))


def scaled(measure: RiskMeasure, share: Any) -> Mixture:
    if not isinstance(share, Real) or not 0 <= float(share) < math.inf:
        raise ModelError(
            f"The weight of {measure!r} in a mixture must be a number that is not negative, not {share!r}. "
            "With a negative one the risk is not convex."
        )
    return _mixture([(float(share) * own, each) for own, each in _terms(measure)])


def added(measure: RiskMeasure, other: Any) -> RiskMeasure:
    if isinstance(other, int) and other == 0:  # with which `sum` begins
        return measure
    return _mixture(_terms(measure) + _terms(wrapped(other)))


def as_measure(risk: Any) -> RiskMeasure:
    """The measure that the argument `risk` of `recourse` stands for. A mixture of one measure is that measure."""
    measure = wrapped(risk)
    if not isinstance(measure, Mixture):
        return measure
    measure.check()
    return measure.measures[0] if len(measure.measures) == 1 else measure


def _terms(measure: RiskMeasure) -> list[tuple[float, RiskMeasure]]:
    return list(zip(measure.shares, measure.measures)) if isinstance(measure, Mixture) else [(1.0, measure)]


def _mixture(terms: list[tuple[float, RiskMeasure]]) -> Mixture:
    kept = [(share, each) for share, each in terms if share > 0]
    return Mixture(tuple(share for share, _ in kept), tuple(each for _, each in kept))
