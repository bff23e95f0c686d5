"""A first-stage plan under other realizations of the uncertain data."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sized
from dataclasses import dataclass, field
from functools import cached_property, partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from .._compiler.batch import evaluate_many, violations
from .._compiler.compiled import Compiled
from .._compiler.plans import responder
from .._compiler.policy import Policy, Report, Responses
from .._compiler.tree import kind_of, show
from .._errors import ModelError
from .._program import Array
from .frames import by_uncertain, is_table
from .lookup import Lookup
from .plan_changes import PlanChanges
from .translation import Translation, known
from .values import Values
from .worst_case import PlanAtWorst, is_set


@dataclass(frozen=True, eq=False)
class Realization:
    """A plan under one realization of the data. Index it as a result.

    `cost` is the model's whole objective, which is infinite if the later stages have no feasible response.
    Their variables are then NaN. `violation` is the most by which a first-stage constraint fails.
    """

    cost: float
    violation: float
    _lookup: Lookup = field(repr=False)

    def __getitem__(self, key: Any) -> Any:
        return self._lookup[key]


class _CostsAndViolations(NamedTuple):
    costs: Array
    violations: Array


class Simulation(_CostsAndViolations):
    """The `cost` and the `violation` of a `Realization`, for each of many. Index it as a result."""

    _lookup = Lookup()

    def __getitem__(self, key: Any) -> Any:
        return (
            tuple.__getitem__(self, key) if isinstance(key, (int, np.integer, slice)) else self._lookup[key]
        )

    def to_frame(self, *keys: Any) -> Any:
        """A pandas table with one row a realization: its cost, its violation, and `keys` or else all values."""
        return self._lookup.frame("realization", {"cost": self.costs, "violation": self.violations}, keys)


@dataclass(frozen=True, eq=False)
class Replay:
    """The solution `x` of a `compiled` model, whose first stage costs `certain_cost` without its uncertain terms."""

    compiled: Compiled
    x: Array
    certain_cost: float
    policy: Policy | None

    def evaluate(self, realization: Any) -> Realization:
        if is_table(realization):
            realization = by_uncertain(realization, list(self.compiled.uncertains), stacked=False)
        if not isinstance(realization, Mapping):
            raise ModelError(
                f"A realization is a dict from each Uncertain to its value, not {realization!r}."
            )
        given, plan = self._sorted(realization)
        if sets := {uncertain: value for uncertain, value in given.items() if is_set(value)}:
            return self._at_worst(given, sets, plan)
        samples = {uncertain: value[None] for uncertain, value in self._checked(given, ()).items()}
        costs, worst, values, translation = self._run(samples, 1, plan, lambda _: None)
        only = {leaf: value[0] for leaf, value in values.items()}
        lookup = translation.lookup(only.__getitem__, list(samples), False, Values())
        return Realization(float(costs[0]), float(worst[0]), lookup)

    def _at_worst(self, given: dict[Any, Any], sets: dict[Any, Any], plan: PlanChanges) -> Realization:
        """The worst case over `sets`. The other uncertains have their `given` values."""
        compiled, translation, policy = self.compiled, Translation(self.compiled, plan.x), self.policy
        values = self._checked(given | {u: np.zeros(u.shape) for u in sets}, ())
        if plan.changed and policy is not None and getattr(policy, "rules", None):
            policy = responder(compiled, policy, plan.x, False)
        worst = PlanAtWorst(compiled, translation.plain, policy, values | sets)
        cost = self.certain_cost + plan.extra_cost() + worst.cost
        cost = math.inf if policy is None and self.policy is not None else cost  # no rules follow that plan
        lookup = translation.lookup(partial(known, worst.values), list(values), False, Values())
        return Realization(float(compiled.sign * cost), max(worst.violation, plan.violation()), lookup)

    def simulate(self, samples: Any, seed: Any, plan: Any, report: Report) -> Simulation:
        if is_table(samples):
            samples = by_uncertain(samples, list(self.compiled.uncertains), stacked=True)
        if not isinstance(plan, Mapping):
            raise ModelError(f"plan must be a dict from first-stage variables to their values, not {plan!r}.")
        if isinstance(samples, Integral) and not isinstance(samples, bool) and int(samples) > 0:
            count, rng, (given, changes) = int(samples), np.random.default_rng(seed), self._sorted(plan)
            if given:
                raise ModelError(f"plan takes variables, and {next(iter(given)).name()} is an Uncertain.")
            sets = self.compiled.uncertains.items()
            given = {u: np.reshape(own.sample(count, rng), (count, *u.shape)) for u, own in sets}
        elif isinstance(samples, Mapping) and samples:
            given, changes = self._sorted({**samples, **plan})
            first = next(iter((given or samples).values()))
            count = len(first) if isinstance(first, Sized) and np.iterable(first) else 1
        else:
            raise ModelError(
                f"samples must be a positive count, a dict of arrays by Uncertain or a table, not {samples!r}."
            )
        given = self._checked(given, (count,))
        costs, worst, values, translation = self._run(given, count, changes, report)
        simulation = Simulation(costs, worst)
        simulation._lookup = translation.lookup(values.__getitem__, list(given), True, Values())
        return simulation

    def _run(
        self, samples: dict[Any, Array], count: int, plan: PlanChanges, report: Report
    ) -> tuple[Array, Array, dict[Any, Array], Translation]:
        """The costs, the violations, and the values of the data and the later stages' plain variables."""
        compiled, translation = self.compiled, Translation(self.compiled, plan.x)
        fixed = compiled.parameters | translation.plain
        costs, worst = np.full(count, self.certain_cost + plan.extra_cost()), np.full(count, plan.violation())
        for placed in compiled.assembly.placed if count else ():
            for source in (hedge.source for hedge in placed.unit.hedges):
                if kind_of(source) == "constraint":
                    worst = np.maximum(worst, violations(source, fixed, samples, count))
                else:
                    costs += evaluate_many(source, fixed, samples, count).reshape(count)
        for declaration in compiled.stages[0].declarations if count else ():
            for rule in declaration.constraints if declaration.probability else ():
                worst = np.maximum(worst, violations(rule, fixed, samples, count))
        later = Responses(np.zeros(count), {})
        if self.policy is not None and count:
            policy = responder(compiled, self.policy, plan.x, False) if plan.changed else self._responder
            none = Responses(np.full(count, compiled.sign * math.inf), {})
            later = none if policy is None else policy.simulate(samples, count, report)
        variables = (variable for stage in compiled.stages[1:] for variable in stage.owners)
        unknown = {v: np.full((count, *v.shape), np.nan) for v in variables if v not in later.values}
        return compiled.sign * costs + later.costs, worst, unknown | later.values | samples, translation

    @cached_property
    def _responder(self) -> Policy | None:
        assert self.policy is not None
        return responder(self.compiled, self.policy, self.x, True)

    def _sorted(self, items: Mapping[Any, Any]) -> tuple[dict[Any, Any], PlanChanges]:
        """The values of uncertains among `items`, and the changes to the plan. Other keys get a warning."""
        given, plan, uncertains = (
            {},
            PlanChanges(self.compiled, self.x),
            Values(list(self.compiled.uncertains), self.compiled.uncertains.__getitem__),
        )
        for key, value in items.items():
            if uncertains.count(key) > 1:
                raise ModelError(f"Several Uncertains are named {key!r}. Give the objects themselves.")
            if uncertains.count(key):
                given[
                    list(self.compiled.uncertains)[uncertains.position(key)] if isinstance(key, str) else key
                ] = value
            elif not plan.take(key, value):
                warnings.warn(
                    f"The value for {show(key)} is ignored: only the model's Uncertains and first-stage variables "
                    "can be given one. Later stages take their own decisions, and parameters keep the values "
                    "that they had at the solve.",
                    stacklevel=4,
                )
        return given, plan

    def _checked(self, given: Mapping[Any, Any], stack: tuple[int, ...]) -> dict[Any, Array]:
        return {u: checked_values(u.name(), given.get(u), stack + u.shape) for u in self.compiled.uncertains}


def checked_values(name: str, given: Any, shape: tuple[int, ...]) -> Array:
    """The values that a user has `given` for the uncertain of this `name`."""
    if given is None:
        raise ModelError(f"The realization has no value for {name}. Give one for each Uncertain.")
    try:
        values = np.array(np.asarray_chkfinite(given, float))
    except (TypeError, ValueError) as error:
        raise ModelError(f"The values of {name} must be finite numbers.") from error
    if is_table(given) and values.shape == (*shape, 1):
        values = values[..., 0]
    if values.shape != shape:
        raise ModelError(f"{name} needs values of shape {shape}, not {values.shape}.")
    return values
