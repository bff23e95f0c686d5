"""The later stages' decisions over a set that is not listed: for the worst case, and for any realization."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..._program import FEASIBILITY, Array, Indices, Mask, Run
from ..._robust import Subproblems
from ..batch import evaluate_many, violations
from ..policy import Distribution, Policy, Report, Response, Responses
from ..tree import evaluate, survey
from .conic_reading import UncertainData
from .stage_information import StageInformation

_AFFINE = "The value and the bound are those of the best affine policy. Another policy may do better."


class Rule(NamedTuple):
    """A decision as `constant + sum(np.tensordot(coefficients[u], u, u.ndim) for u in coefficients)`.

    The coefficients on an uncertain have the variable's shape followed by the uncertain's, and are zero
    on the entries that the variable's stage has not observed.
    """

    constant: Array
    coefficients: dict[Any, Array]

    def __call__(self, realization: Mapping[Any, Any]) -> Array:
        """The decision when each `Uncertain` has its value in `realization`."""
        terms = (np.tensordot(slopes, realization[u], u.ndim) for u, slopes in self.coefficients.items())
        return np.asarray(sum(terms, self.constant))

    def at_each(self, samples: Mapping[Any, Array], count: int) -> Array:
        """The decisions for `count` values of each `Uncertain`, along a first axis."""
        flat = np.tile(self.constant.ravel(), (count, 1))
        for uncertain, slopes in self.coefficients.items():
            flat += samples[uncertain].reshape(count, -1) @ slopes.reshape(-1, uncertain.size).T
        return flat.reshape(count, *self.constant.shape)


class ExactRecourse(NamedTuple):
    """The problem of the exact variables, which are its `columns`, given the earlier decisions `inputs`."""

    problem: Subproblems
    inputs: Array
    data: UncertainData
    columns: dict[Any, Indices]


@dataclass(frozen=True, eq=False)
class AdjustablePolicy(Policy):
    """A solution of all stages. `first` has the values of the parameters and of the first stage's variables.

    Its one scenario, if any, is the worst case.
    """

    sign: float
    first: dict[Any, Array]
    information: StageInformation
    rules: dict[Any, Rule]
    recourse: ExactRecourse | None
    worst_case: dict[Any, Array] = field(default_factory=dict)
    scenarios: tuple[Response, ...] = ()
    gaps: dict[str, float] = field(default_factory=dict)
    distribution: Callable[[], Distribution] | None = None  # finds the worst one

    def worst_distribution(self) -> Distribution | None:
        if self.distribution is not None:
            return self.distribution()
        points = {uncertain: value[None] for uncertain, value in self.worst_case.items()}
        return Distribution(points, np.ones(1)) if points else None

    @property
    def notes(self) -> tuple[str, ...]:
        return (_AFFINE,) if self.rules else ()

    def at_worst(self, values: dict[Any, Array], cost: float) -> AdjustablePolicy:
        """With the worst case `values`, in which a duplicate stands in for entries that are never observed."""
        worst, originals = {}, self.information.originals
        for uncertain, value in values.items():
            if uncertain not in originals:
                worst[uncertain] = value
        for duplicate in reversed([each for each in values if each in originals]):
            original = originals[duplicate]
            known = self.information.known.get(original, np.zeros(duplicate.size, bool)).reshape(
                duplicate.shape
            )
            worst[original] = np.where(known, worst.get(original, 0.0), values[duplicate])
        return replace(self, worst_case=worst, scenarios=(Response(None, cost, self._respond(worst)[1]),))

    def simulate(self, samples: Mapping[Any, Array], count: int, report: Report) -> Responses:
        """The cost is infinite where the rules break a constraint."""
        given = {
            duplicate: samples[original] for duplicate, original in self.information.originals.items()
        } | dict(samples)
        values = {variable: rule.at_each(given, count) for variable, rule in self.rules.items()}
        if self.recourse is None:
            terms = (
                evaluate_many(cost, self.first, given | values, count) for cost in self.information.costs
            )
            costs = self.sign * sum((term.reshape(count) for term in terms), np.zeros(count)) + 0.0
        else:
            costs, exact = super().simulate(samples, count, report)
            values |= exact
        for constraint in self.information.static:
            costs[_breaks(constraint, self.first, given | values, count)] = self.sign * math.inf
        return Responses(costs, values)

    def evaluate(self, realization: Mapping[Any, Array]) -> Response:
        cost, values = self._respond(realization)
        return Response(None, self.sign * cost + 0.0, values)

    def _respond(self, realization: Mapping[Any, Array]) -> tuple[float, dict[Any, Array]]:
        given = {
            duplicate: realization[original] for duplicate, original in self.information.originals.items()
        } | dict(realization)
        values = (
            self.first | dict(realization) | {variable: rule(given) for variable, rule in self.rules.items()}
        )
        if self.recourse is not None:
            problem, inputs, data, columns = self.recourse
            found = problem.solution(inputs, data.member(given), Run())
            if found.status in ("infeasible", "unbounded"):
                return math.inf if found.x is None else -math.inf, values
            values |= {
                variable: found.x[own].reshape(variable.shape) + 0.0 for variable, own in columns.items()
            }
        return sum(evaluate(cost, values | given).item() for cost in self.information.costs), values


def _breaks(constraint: Any, fixed: dict[Any, Array], varying: dict[Any, Array], count: int) -> Mask:
    """Where a constraint fails by more than the tolerance, relative to the numbers that it adds up."""
    excess = violations(constraint, fixed, varying, count)
    if (excess <= 0).all():
        return np.zeros(count, bool)
    found, rng = survey([constraint]), np.random.default_rng(0)  # uneven factors keep terms from cancelling
    factors = {leaf: rng.uniform(0.5, 1.5, leaf.shape) for leaf in (*found.variables, *found.uncertains)}

    def sizes(values: dict[Any, Array]) -> dict[Any, Array]:
        return values | {
            leaf: np.maximum(abs(values[leaf]), 1.0) * factors[leaf] for leaf in factors if leaf in values
        }

    points = (fixed, varying), (sizes(fixed), sizes(varying))
    sides = [evaluate_many(side, *at, count).reshape(count, -1) for side in constraint.args for at in points]
    return ~(excess <= 10 * FEASIBILITY * np.nanmax(abs(np.hstack(sides)), axis=1, initial=0.0))
