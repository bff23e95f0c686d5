"""One later stage under the worst of a set of distributions whose points are not listed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from ..._algorithms import Solver
from ..._errors import ModelError
from ..._program import Array, Outcome, Program
from ..._robust import ONE, Intractable, System
from ..._sets import Product, geometry
from ..._stochastic import Moments, Wasserstein
from ..._stochastic.risk.moment_counterpart import MomentProblem
from ..._stochastic.risk.radius import present_radius
from ..._stochastic.risk.transport_counterpart import BoundedTransport, UnboundedTransport
from ..assembly import VariableColumns
from ..declarations import StageSpec, blaming
from ..policy import Distribution
from ..rewrite import replaced
from ..stages.distributions import joint_scenarios, supports_of
from ..stages.observe import observed_entries, risk_of
from ..tree import show, survey
from .adjustable import Adjustable
from .conic_reading import ConicReading
from .policy import AdjustablePolicy


class Distributional(Adjustable):
    """The stage's constraints hold on the whole support, and its cost is the worst expectation."""

    def __init__(
        self,
        later: Sequence[StageSpec],
        first: Program,
        layout: VariableColumns,
        sign: float,
        check: Callable[[], None],
    ) -> None:
        (stage,) = later
        self._measure = measure = risk_of(stage)
        self._uncertains = uncertains = [uncertain for uncertain, _ in observed_entries(stage.observes)]
        is_ball = isinstance(measure, Wasserstein)
        regions = supports_of(measure, uncertains) if is_ball else [geometry(u.set) for u in uncertains]  # type: ignore[arg-type]
        self._support = None if not regions else regions[0] if len(regions) == 1 else Product(regions)
        for declaration in stage.declarations:
            if unseen := [u for u in declaration.uncertains if u not in set(uncertains)]:
                raise ModelError(
                    f"Under {measure!r}, {stage.name} may read only the data that it observes, and "
                    f"{declaration.label} reads {unseen[0].name()}. Observe that too, or list the support as Scenarios."
                )
            with blaming(f"{declaration.label}, where the data may leave the sign of their scenarios"):
                _check_signs(declaration.roots, uncertains, regions)
        super().__init__(later, first, layout, sign, check)

    def _read(self, cost: Any, constraints: Sequence[Any], own: Sequence[Any]) -> ConicReading:
        reading = super()._read(cost, constraints, own)
        if derived := reading.data.expressions[len(reading.data.uncertains) :]:
            raise Intractable(
                f"{show(derived[0])} is not affine in the data, which {self._measure!r} needs. Declare that quantity "
                "itself as the Uncertain, or list the support as Scenarios."
            )
        if self._support is not None:
            return replace(reading, data=replace(reading.data, geometry=self._support))
        if cost is None and ((reading.system.rows.datum != ONE).any() or (self._rules and constraints)):
            raise Intractable(
                "without a support it would have to hold wherever the data move. Give Wasserstein a support, or put "
                "a price on the shortfall."
            )
        return reading

    def _charge(self, system: System) -> None:
        measure, counterpart = self._measure, self._cost
        loss = system.loss(counterpart.signs, *counterpart.geometry.bounds)
        self._problem: MomentProblem | BoundedTransport | UnboundedTransport
        if isinstance(measure, Moments):
            self._problem = MomentProblem(counterpart, loss, measure.limits(loss.size))
            return
        assert isinstance(measure, Wasserstein)
        samples, chances = joint_scenarios(self._uncertains)
        ball = (
            samples[chances > 0],
            chances[chances > 0],
            present_radius(measure.radius, "Wasserstein"),
            measure.norm,
        )
        self._problem = (UnboundedTransport if self._support is None else BoundedTransport)(
            counterpart, loss, *ball
        )

    def solver(self) -> Solver:
        return Solver(self.program)

    def report(self, outcome: Outcome) -> AdjustablePolicy | None:
        if (policy := super().report(outcome)) is None:
            return None
        assert outcome.x is not None
        return replace(
            policy,
            distribution=partial(_distribution, self._problem, self._uncertains, outcome.x[self._places]),
        )


def _distribution(problem: Any, uncertains: list[Any], x: Array) -> Distribution:
    points, weights = problem.distribution(x)
    points, slot = np.unique(points[weights > 0] + 0.0, axis=0, return_inverse=True)
    parts = np.split(points, np.cumsum([uncertain.size for uncertain in uncertains])[:-1], axis=1)
    values = {u: part.reshape(-1, *u.shape) for u, part in zip(uncertains, parts)}
    return Distribution(values, np.bincount(slot.ravel(), weights[weights > 0]))


def _check_signs(roots: Sequence[Any], uncertains: list[Any], regions: list[Any]) -> None:
    """An uncertain has the sign of its scenarios, on which the DCP rules must not rely beyond them."""
    ranges = [region.bounds for region in regions] or [(-np.inf, np.inf)] * len(uncertains)
    unsigned = {
        id(u): cp.Parameter(u.shape, u.name())
        for u, (lower, upper) in zip(uncertains, ranges)
        if (u.is_nonneg() and np.min(lower) < 0) or (u.is_nonpos() and np.max(upper) > 0)
    }
    found = survey(roots := replaced(roots, unsigned))
    for root in roots if unsigned else ():
        found.check(root)
