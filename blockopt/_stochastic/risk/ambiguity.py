"""The worst expectation over a set of weights for the scenarios."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._errors import ModelError
from ..._plan import THRESHOLDS
from ..._program import Array, Builder, Indices
from ..._program.digest import Identity
from ..._robust import Forms
from ..._robust.counterpart import worst_values
from ..._sets import ConicSet, Custom, Finite, Geometry, alternatives, describe, geometry, parameters_of
from ..._solvers import solve
from .measure import Outcomes, RiskMeasure

_SLACK = 1e-6  # how far from a distribution a listed member may be


@dataclass(frozen=True)
class Ambiguity(RiskMeasure):
    """The worst expectation over the members of `set` that are distributions: nonnegative, with a sum of 1.

    A member has one weight for each scenario that the stage observes. The scenarios' own probabilities are not used.
    """

    __module__ = "blockopt"
    needs_probabilities = False
    set: Any

    def __post_init__(self) -> None:
        describe(self.set)

    def weights(self, costs: Array, probabilities: Array) -> Array:
        return self.on(None).weights(costs, probabilities)

    def on(self, outcomes: Outcomes | None) -> RiskMeasure:
        region = geometry(self.set)
        measure = WeightSet(
            repr(self),
            _distributions(region),
            np.arange(region.size) if outcomes is None else outcomes.of_scenario,
        )
        measure.check_count(region.size, len(measure.of_scenario))
        return measure

    @property
    def parameters(self) -> tuple[Any, ...]:
        return parameters_of(self.set)

    def identity(self) -> Identity:
        region = geometry(self.set)
        return "Ambiguity", {"set": (region.kind, region.shape) if isinstance(region, Custom) else region}


@dataclass(frozen=True, eq=False, repr=False)
class WeightSet(RiskMeasure):
    """The largest mean over some `regions` of distributions, whose entry k weighs the cost `of_scenario[k]`."""

    needs_probabilities = False
    name: str
    regions: list[Geometry]
    of_scenario: Indices

    def weights(self, costs: Array, probabilities: Array) -> Array:
        self.check_count(self.of_scenario.max() + 1, len(costs))
        direction = ((costs - costs.min()) / (np.ptp(costs) or 1.0))[self.of_scenario]
        members = np.vstack([region.supports(direction[None])[1] for region in self.regions])
        best = members[np.argmax(members @ direction)]
        if not _is_distribution(best):
            raise ModelError(
                f"The set of {self.name} is known only by its support function, so all its members must be "
                f"nonnegative and sum to 1. It returned {np.array2string(best, threshold=8)}."
            )
        best = np.maximum(best, 0)
        return np.bincount(self.of_scenario, best / best.sum())

    def formulate(self, builder: Builder, costs: Indices, probabilities: Array) -> tuple[Indices, Array]:
        self.check_count(self.of_scenario.max() + 1, len(costs))
        count, top = len(self.of_scenario), builder.columns(1)
        mean = Forms(1, np.zeros(count, int), costs[self.of_scenario], np.arange(count), np.ones(count))
        for region in self.regions:
            (worst_values(builder, mean, region, np.zeros(0)) - Forms.of(top)).require(builder)
        return top, np.ones(1)

    @property
    def has_formulation(self) -> bool:
        return not any(isinstance(region, Custom) for region in self.regions)

    def check_count(self, weights: int, scenarios: int) -> None:
        if weights != scenarios:
            raise ModelError(
                f"The members of the set of {self.name} have {weights} weights, but its stage branches into "
                f"{scenarios} scenarios. Give one weight for each."
            )

    def __repr__(self) -> str:
        return self.name


def simplex_part(builder: Builder, weights: Indices) -> ConicSet | None:
    """The distributions among the values of the builder's first columns, the `weights`. None if there are none."""
    builder.amend(weights, lower=0.0)
    builder.rows([(np.ones(len(weights)), weights)], 1.0, 1.0)
    problem = builder.build()
    found = solve(problem)
    return None if found.status == "infeasible" else ConicSet("a set of weights", (len(weights),), problem)


def _distributions(region: Geometry) -> list[Geometry]:
    """Sets whose members are the distributions in `region`."""
    found: list[Geometry | None] = []
    for part in alternatives(region):
        if isinstance(part, Custom):
            found.append(part)
        elif part.is_convex and (hull := part.hull()) is not None:
            builder = Builder()
            found.append(simplex_part(builder, builder.embed(hull)[: part.size]))
        elif part.is_finite and (members := part.vertices(THRESHOLDS.averaged_scenarios)) is not None:
            kept = members[_is_distribution(members)]
            found.append(Finite(kept) if len(kept) else None)
        else:
            raise ModelError(
                f"Ambiguity cannot find the distributions in {part.kind}. Give a convex set, a list of weights "
                "as Scenarios, or a union of these."
            )
    if not any(found):
        raise ModelError(
            "The set of Ambiguity holds no distribution: no member is nonnegative with a sum of 1. Widen it."
        )
    return [part for part in found if part is not None]


def _is_distribution(members: Array) -> Any:
    return (members.min(axis=-1) >= -_SLACK) & (abs(members.sum(axis=-1) - 1) <= _SLACK)
