"""The worst expectation over a Wasserstein ball (Mohajerin Esfahani and Kuhn 2018)."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import cdist

from ..._errors import ModelError
from ..._plan import THRESHOLDS
from ..._program import Array, Builder, Indices, selection
from ..._program.digest import Identity
from ..._sets import Custom, describe, geometry, parameters_of
from .measure import Outcomes, RiskMeasure
from .radius import checked_radius, present_radius, radius_parameters


@dataclass(frozen=True)
class Wasserstein(RiskMeasure):
    """The worst expectation over the distributions to which the scenarios can be moved by a mean distance of `radius`.

    Mass moves within `support`, which is a set, or a list with one for each `Uncertain` that the stage observes.
    Without one it may move anywhere. Distances are in the `norm` 1, 2 or "inf" of all that the stage observes.
    The radius may be a `cp.Parameter`.
    """

    __module__ = "blockopt"
    radius: Any
    support: Any = None
    norm: Any = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "radius", checked_radius(self.radius, "Wasserstein"))
        if not isinstance(self.norm, str | int | float) or self.norm not in (1, 2, "inf", math.inf):
            raise ModelError(f'The norm of Wasserstein is 1, 2 or "inf", not {self.norm!r}.')
        object.__setattr__(self, "norm", math.inf if self.norm == "inf" else self.norm)
        for each in self.supports:
            describe(each)

    @property
    def supports(self) -> list[Any]:
        if self.support is None:
            return []
        return list(self.support) if isinstance(self.support, list | tuple) else [self.support]

    def weights(self, costs: Array, probabilities: Array) -> Array:
        raise ModelError(f"{self!r} has weights only as the risk of a stage, whose scenarios it moves.")

    def on(self, outcomes: Outcomes | None) -> RiskMeasure:
        if outcomes is None:
            return self
        radius = present_radius(self.radius, "Wasserstein")
        return FiniteTransport(repr(self), outcomes.points, radius, self.norm)

    @property
    def parameters(self) -> tuple[Any, ...]:
        return (*radius_parameters(self.radius), *(p for each in self.supports for p in parameters_of(each)))

    def identity(self) -> Identity:
        regions = [geometry(each) for each in self.supports]
        return "Wasserstein", {
            "radius": present_radius(self.radius, "Wasserstein"),
            "support": [(each.kind, each.shape) if isinstance(each, Custom) else each for each in regions],
            "norm": self.norm,
        }


@dataclass(frozen=True, eq=False, repr=False)
class FiniteTransport(RiskMeasure):
    """A Wasserstein ball of distributions on the rows of `points`."""

    name: str
    points: Array
    radius: float
    norm: float

    def weights(self, costs: Array, probabilities: Array) -> Array:
        sources, chances, lengths = self._from(probabilities)

        def best(price: float) -> Moves:
            ends = (costs - price * lengths).argmax(axis=1)
            return Moves(ends, chances @ costs[ends], chances @ lengths[np.arange(len(ends)), ends])

        near, far, share = worst_moves(
            best, Moves(sources, float(chances @ costs[sources]), 0.0), self.radius
        )
        ends = np.concatenate([near.ends, far.ends])
        return np.bincount(ends, np.concatenate([(1 - share) * chances, share * chances]), len(costs))

    def formulate(self, builder: Builder, costs: Indices, probabilities: Array) -> tuple[Indices, Array]:
        """`min(radius * price + sum(p[i] * max(cost[j] - price * distance[i, j] for j)))` for `price >= 0`."""
        _, chances, lengths = self._from(probabilities)
        unit = lengths.max() or 1.0
        price, tops = builder.columns(1, lower=0), builder.columns(len(chances))
        start, end = np.indices(lengths.shape).reshape(2, -1)
        parts = [(selection(start, len(tops)), tops), (-selection(end, len(costs)), costs)]
        builder.rows([*parts, (sp.csr_array(lengths.reshape(-1, 1) / unit), price)], lower=0)
        return np.r_[price, tops], np.r_[self.radius / unit, chances]

    @property
    def has_formulation(self) -> bool:
        return len(self.points) ** 2 <= THRESHOLDS.transport_pairs

    def _from(self, probabilities: Array) -> tuple[Indices, Array, Array]:
        """The points that have mass, their probabilities, and their distances to all points."""
        sources = np.flatnonzero(probabilities)
        if (key := sources.tobytes()) not in self._lengths:
            self._lengths[key] = distances(self.points[sources], self.points, self.norm)
        return sources, probabilities[sources] / probabilities.sum(), self._lengths[key]

    @cached_property
    def _lengths(self) -> dict[bytes, Array]:
        return {}

    def __repr__(self) -> str:
        return self.name


class Moves(NamedTuple):
    """Where each sample goes, with the mean `cost` there and the mean `distance`."""

    ends: Any
    cost: float
    distance: float


def worst_moves(best: Callable[[float], Moves], stay: Moves, radius: float) -> tuple[Moves, Moves, float]:
    """Two sets of moves, and the share of the second, whose mixture is the worst within `radius`.

    `best(price)` maximises `cost - price * distance`. That maximum is convex in the price, and each step goes to
    where the lines of the nearest moves within and beyond the radius cross.
    """
    near, far = stay, best(0.0)
    if far.distance <= radius:
        return near, far, 1.0
    for _ in range(100):
        price = max((far.cost - near.cost) / (far.distance - near.distance), 0.0)
        found = best(price)
        gain = found.cost - near.cost - price * (found.distance - near.distance)
        if gain <= 1e-11 * (abs(near.cost) + abs(far.cost)):
            break
        near, far = (found, far) if found.distance <= radius else (near, found)
    return near, far, (radius - near.distance) / (far.distance - near.distance)


def distances(starts: Array, ends: Array, norm: float) -> Array:
    """From each row of `starts` to each row of `ends`."""
    return cdist(starts, ends, {1: "cityblock", 2: "euclidean", math.inf: "chebyshev"}[norm])
