"""The worst expectation over the distributions within a divergence of the given one (Ben-Tal et al. 2013)."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import brentq
from scipy.special import rel_entr

from ..._errors import ModelError
from ..._program import Array, Builder, Cone, Indices
from ..._program.digest import Identity
from .measure import Outcomes, RiskMeasure
from .radius import checked_radius, present_radius, radius_parameters

_Form = tuple[Indices, Array]


@dataclass(frozen=True)
class Divergence(RiskMeasure):
    """The worst expectation over the weights `w` that lie within `radius` of the probabilities `p`.

    `kind` is "kl" for `sum(w * log(w / p))`, "chi2" for `sum((w - p)**2 / p)`, or "variation" for
    `sum(abs(w - p))`. The radius may be a `cp.Parameter`.
    """

    __module__ = "blockopt"
    radius: Any
    kind: str = "kl"

    def __post_init__(self) -> None:
        object.__setattr__(self, "radius", checked_radius(self.radius, "Divergence"))
        if not isinstance(self.kind, str) or self.kind not in _KINDS:
            raise ModelError(f'The kind of a Divergence is "kl", "chi2" or "variation", not {self.kind!r}.')

    def weights(self, costs: Array, probabilities: Array) -> Array:
        chances, weights = probabilities / probabilities.sum(), np.zeros(len(costs))
        possible = self._possible(chances)
        own = costs[possible]
        if not self.radius or own.min() == own.max():
            return chances
        standard = (own - own.max()) / (own.max() - own.min())
        weights[possible] = _KINDS[self.kind][0](standard, chances[possible], self.radius)
        return weights

    def formulate(self, builder: Builder, costs: Indices, probabilities: Array) -> _Form:
        chances = probabilities / probabilities.sum()
        if not self.radius:
            return costs, chances
        possible = self._possible(chances)
        return _KINDS[self.kind][1](builder, costs[possible], chances[possible], self.radius)

    def on(self, outcomes: Outcomes | None) -> RiskMeasure:
        return Divergence(present_radius(self.radius, "Divergence"), self.kind)

    @property
    def parameters(self) -> tuple[Any, ...]:
        return radius_parameters(self.radius)

    @property
    def is_law_invariant(self) -> bool:
        return True

    def identity(self) -> Identity:
        return "Divergence", {"radius": present_radius(self.radius, "Divergence"), "kind": self.kind}

    def _possible(self, chances: Array) -> Array:
        """Only the total variation can give weight to a scenario of probability zero."""
        return (chances > 0) | (self.kind == "variation")


# The costs that these are given range from -1 to 0.


def _kl_weights(costs: Array, chances: Array, radius: float) -> Array:
    """`chances * exp(tilt * costs)`, normalised, with the tilt that uses up the radius."""

    def tilted(log_tilt: float) -> Array:
        weights = chances * np.exp(math.exp(log_tilt) * costs)
        return weights / weights.sum()

    def excess(log_tilt: float) -> float:
        return float(rel_entr(tilted(log_tilt), chances).sum() - radius)

    least, most = -40.0, 40.0  # beyond these, rounding hides any change of the weights
    if excess(most) <= 0 or excess(least) >= 0:
        return tilted(most if excess(most) <= 0 else least)
    return tilted(brentq(excess, least, most, xtol=1e-13, maxiter=500))


def _chi2_weights(costs: Array, chances: Array, radius: float) -> Array:
    """`chances * max(costs - level, 0)`, normalised, with the level that uses up the radius.

    The scenarios above the level have some mass m, mean and variance, and
    `mean - level = sqrt(variance / ((1 + radius) m - 1))`.
    """
    order = np.argsort(-costs, kind="stable")
    ranked, mass = costs[order], np.cumsum(chances[order])
    mean = np.cumsum(chances[order] * ranked) / mass
    variance = np.maximum(np.cumsum(chances[order] * ranked**2) / mass - mean**2, 0)
    room = (1 + radius) * mass / mass[-1] - 1
    level = mean - np.sqrt(np.divide(variance, room, out=np.full(len(room), np.inf), where=room > 0))
    last = int(np.argmax(level >= np.append(ranked[1:], -np.inf)))
    if math.isinf(level[last]):  # the radius is below the rounding of the masses
        return chances
    weights = chances * (np.maximum(costs - level[last], 0) if variance[last] > 0 else costs >= ranked[last])
    return weights / weights.sum()


def _variation_weights(costs: Array, chances: Array, radius: float) -> Array:
    """Half the radius moves from the cheapest scenarios to the dearest."""
    order, weights = np.argsort(costs, kind="stable"), chances.copy()
    moved = np.minimum(np.cumsum(chances[order]), min(radius / 2, 1.0))
    weights[order] = np.maximum(chances[order] - np.diff(moved, prepend=0), 0)
    weights[order[-1]] += moved[-1]
    return weights


def _kl_form(builder: Builder, costs: Indices, chances: Array, radius: float) -> _Form:
    """`min(level + (radius - 1) * price + sum(p * price * exp((cost - level) / price)))`."""
    count, each = len(costs), sp.eye_array(len(costs))
    level, price, tops = builder.columns(1), builder.columns(1, lower=0), builder.columns(count)
    first, second, third = np.eye(3)[:, :, None]
    parts = [(sp.kron(each, first), costs), (-np.tile(first, (count, 1)), level)]
    parts += [(np.tile(second, (count, 1)), price), (sp.kron(each, third), tops)]
    builder.cones(parts, 0.0, (Cone("exp", 3),) * count)
    # The cones imply these tangents. Without them, the first linear model of an integer search may be unbounded.
    ones = np.ones((count, 1))
    builder.rows([(each, tops), (-each, costs), (ones, level), (-ones, price)], lower=0)
    return np.r_[level, price, tops], np.r_[1.0, radius - 1, chances]


def _chi2_form(builder: Builder, costs: Indices, chances: Array, radius: float) -> _Form:
    """`min(level + sqrt((1 + radius) * sum(p * max(cost - level, 0)**2)))`."""
    count, each = len(costs), sp.eye_array(len(costs), format="csr")
    level, norm, excess = builder.columns(1), builder.columns(1), builder.columns(count, lower=0)
    builder.rows([(np.ones((count, 1)), level), (-each, costs), (each, excess)], lower=0)
    scales = sp.diags_array(np.r_[1.0, np.sqrt(chances)])
    builder.cones([(scales, np.r_[norm, excess])], 0.0, (Cone("soc", count + 1),))
    return np.r_[level, norm], np.array([1.0, math.sqrt(1 + radius)])


def _variation_form(builder: Builder, costs: Indices, chances: Array, radius: float) -> _Form:
    """The share `radius / 2` of the worst case, and the rest of the CVaR at that level."""
    share, count, each = min(radius / 2, 1.0), len(costs), sp.eye_array(len(costs), format="csr")
    largest, level, excess = builder.columns(1), builder.columns(1), builder.columns(count, lower=0)
    builder.rows([(np.ones((count, 1)), largest), (-each, costs)], lower=0)
    builder.rows([(np.ones((count, 1)), level), (-each, costs), (each, excess)], lower=0)
    return np.r_[largest, level, excess], np.r_[share, 1 - share, chances]


_KINDS: dict[str, tuple[Callable[..., Array], Callable[..., _Form]]] = {
    "kl": (_kl_weights, _kl_form),
    "chi2": (_chi2_weights, _chi2_form),
    "variation": (_variation_weights, _variation_form),
}
