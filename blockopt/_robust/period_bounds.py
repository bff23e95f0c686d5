"""Bounds from both sides on the worst case of a recourse, from problems in which its periods are independent."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._program import Array, Builder, Mask, Run
from .._sets import Geometry
from .._solvers import solve
from .affine_bound import FirstStage
from .forms import Forms
from .loss import Loss
from .periods import RecoursePeriods
from .polytopes import as_cube
from .separable import OverBudget, Separable, separable
from .subproblem import Subproblems


class PeriodBounds:
    """With independent periods, the worst case over a box, a budget set or a state space has a compact model.

    It holds a copy of each period for each level that the period's data can take. Relaxing the rows that link
    periods gives a lower bound. Making them hold for all combinations of levels gives an upper one.
    """

    _relaxed: Separable
    _modelled: Mask  # for each level and period

    def __init__(self, loss: Loss, geometry: Geometry, periods: RecoursePeriods) -> None:
        self._loss, self._periods, (self._geometry, self._one_sided) = loss, periods, as_cube(geometry)

    @staticmethod
    def of(loss: Loss, geometry: Geometry) -> PeriodBounds | None:
        if not loss.is_piecewise_linear:
            return None
        periods = RecoursePeriods(loss.as_linear_program(), loss.inputs, geometry)
        bounds = PeriodBounds(loss, geometry, periods)
        if (
            periods.count < 2
            or (oracle := bounds._oracle(periods.relaxed(np.zeros(loss.inputs, bool)))) is None
        ):
            return None
        bounds._relaxed = oracle
        bounds._modelled = np.full((len(oracle.table), oracle.cells), not isinstance(oracle, OverBudget))
        return bounds

    def lower(self, y: Array, run: Run) -> tuple[float, Array, bool]:
        """The lower bound at `y`, a member that attains it, and whether `epigraph` had to grow to attain it too."""
        gains, corners = self._relaxed.gains(y, run)
        levels, each = self._relaxed.choose(gains), np.arange(self._relaxed.cells)
        if missing := not self._modelled[levels, each].all():
            self._modelled[levels, each] = self._modelled[gains.argmax(axis=0), each] = self._modelled[0] = (
                True
            )
        found = self._relaxed.found(levels, gains, corners)
        return found.upper, found.points[0], missing

    def epigraph(self, builder: Builder, binary: Mask) -> Forms:
        """The lower bound on the levels that have been worst, valid where the `binary` aggregates are 0 or 1."""
        oracle = self._oracle(self._periods.relaxed(binary))
        assert oracle is not None
        return (
            oracle.epigraph(builder, self._modelled)
            if isinstance(oracle, OverBudget)
            else oracle.epigraph(builder)
        )

    def upper(self, first_stage: FirstStage, run: Run) -> tuple[float, Array | None]:
        """The upper bound at the plan for which it is least with the first stage's cost, and that plan."""
        (program, links), builder = self._periods.restricted(), Builder()
        inputs = builder.columns(max(self._loss.inputs, links.column.max(initial=0) + 1))
        links.require(builder)
        oracle = self._oracle(program, len(inputs))
        assert oracle is not None
        (worst := oracle.epigraph(builder)).charge(builder)
        x = builder.embed(first_stage.problem)
        aggregates = Forms.linear(first_stage.inputs).on_columns(x) - Forms.of(inputs[: self._loss.inputs])
        aggregates.require(builder, equal=True)
        found = solve(builder.build(), run)
        run.check()
        if found.x is None or found.status == "unbounded":
            return math.inf, None
        return float(worst.value_at(found.x, np.zeros(0))[0]), first_stage.problem.rounded(found.x[x])

    def _oracle(self, program: Subproblems, inputs: int | None = None) -> Separable | None:
        signs = np.pad(self._loss.signs, (0, (inputs or self._loss.inputs) - self._loss.inputs))
        return separable(replace(self._loss, kinds=(program,), signs=signs), self._geometry, self._one_sided)
