"""The contract of a risk measure."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._program import Array, Builder, Indices


class Outcomes(NamedTuple):
    """What a stage can observe: one flat row of `points` for each cost that its measure is given.

    Scenarios with the same values are one outcome, and `of_scenario` has the outcome of each.
    """

    points: Array
    of_scenario: Indices


class RiskMeasure(Protocol):
    """The largest of a set of weighted means of the costs, and so convex and monotone (Artzner et al. 1999).

    A measure inherits from this class and defines `weights`, which is enough to solve by cuts. The properties
    let algorithms take shortcuts, and their defaults are safe for every measure.
    """

    __array_ufunc__: None = None  # so that NumPy leaves `number * measure` to this class

    def weights(self, costs: Array, probabilities: Array) -> Array:
        """The weights of the set at which `weights @ costs` is largest. The costs are finite."""

    def formulate(self, builder: Builder, costs: Indices, probabilities: Array) -> tuple[Indices, Array]:
        """Columns and coefficients of a linear form whose least value is the risk of the columns `costs`."""
        raise TypeError(f"{self!r} is known only by its weights.")

    def on(self, outcomes: Outcomes | None) -> RiskMeasure:
        """The measure that algorithms use, at the present values of its `parameters`.

        There are no `outcomes` unless the stage observes whole lists of scenarios.
        """
        return self

    @property
    def parameters(self) -> tuple[Any, ...]:
        """The CVXPY parameters on which it depends."""
        return ()

    @property
    def parts(self) -> tuple[RiskMeasure, ...]:
        """The measures of which it is a mixture, or else itself."""
        return (self,)

    @property
    def has_formulation(self) -> bool:
        """Whether the measure defines `formulate`, and so can be part of an extensive form."""
        return type(self).formulate is not RiskMeasure.formulate

    @property
    def needs_probabilities(self) -> bool:
        return True

    @property
    def is_law_invariant(self) -> bool:
        """Whether only the distribution of the costs counts. Then merging scenarios cannot raise the risk."""
        return False

    @property
    def cvar_level(self) -> float | None:
        """The level at which CVaR equals this measure, if there is one: 0 for the mean, 1 for the worst case."""
        return None

    @property
    def is_expectation(self) -> bool:
        """Whether the weights are the probabilities as written, whatever the costs."""
        return False

    @property
    def is_worst_case(self) -> bool:
        return self.cvar_level == 1

    def weights_at(self, costs: Array, probabilities: Array) -> Array:
        """`weights` for costs that may be infinite, which count as far beyond all the others."""
        finite = np.isfinite(costs)
        far = 1e6 * (abs(costs[finite]).max(initial=0) or 1.0)
        return self.weights(costs if finite.all() else np.clip(costs, -far, far), probabilities)

    def value(self, costs: Array, probabilities: Array) -> float:
        """The risk of `costs`. One that is plus infinity makes it so, however unlikely."""
        if np.isposinf(costs).any():
            return np.inf
        weights = self.weights_at(costs, probabilities)
        return float(weights[weights > 0] @ costs[weights > 0])

    def __mul__(self, share: Any) -> RiskMeasure:
        from .mixture import scaled  # which builds on this module

        return scaled(self, share)

    def __add__(self, other: Any) -> RiskMeasure:
        from .mixture import added

        return added(self, other)

    __rmul__, __radd__ = __mul__, __add__

    def __truediv__(self, divisor: float) -> RiskMeasure:
        return self * (1 / divisor)

    def __neg__(self) -> RiskMeasure:
        return self * -1

    def __sub__(self, other: Any) -> RiskMeasure:
        return self + -1 * other
