"""A second objective: among the solutions with the best worst case, the one with the least mean cost on a sample.

Robust optima are rarely unique, and a solver's choice among them can be needlessly dear in every other case
(Iancu and Trichakis 2014; de Ruiter, Brekelmans and den Hertog 2016).
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from ..._algorithms import Solver
from ..._errors import ModelError, SolverError
from ..._program import Array, Builder, Conic, Indices, Options, Outcome, Program, Run, Stopped, relative_gap
from ..._solvers import solve
from ..canonical import canonicalize
from ..compiled import Compiled
from ..tree import survey

_SLACK = (1e-9, 1e-7)  # the least and the most, relative to the value, by which the first objective may rise


class Tiebreak:
    """The second solve of a `compiled` model. `samples` has values of each uncertain along a first axis."""

    def __init__(self, compiled: Compiled, samples: Mapping[Any, Array]) -> None:
        self._compiled, self._samples, program = compiled, samples, compiled.program
        if exact := [stage.name for stage in compiled.stages[1:] if stage.policy == "exact"]:
            raise ModelError(
                f"tiebreak chooses among first-stage plans and affine rules, and {exact[0]} has an exact policy. "
                'Use policy="affine", or leave tiebreak out.'
            )
        models = [model for term in program.terms if (model := term.complete()) is not None]
        if program.is_opaque or len(models) < len(program.terms):
            raise ModelError(
                "tiebreak needs the first objective as a constraint, and this model knows it only through an "
                "oracle or through cuts. Use built-in sets and blocks in CVXPY, or leave tiebreak out."
            )
        self._monolith = program.with_models(models)

    def improve(self, outcome: Outcome, options: Options, run: Run) -> Outcome:
        """`outcome` with the best of the solutions that are as good as its own, or as it is if none is found."""
        if outcome.status != "optimal" or outcome.x is None:
            return outcome
        size = max(abs(outcome.value), outcome.floor)
        room = 0.5 * (outcome.asked * size - (outcome.value - outcome.bound))
        problem = self._second_problem(outcome.value + np.clip(room, _SLACK[0] * size, _SLACK[1] * size))
        status, better = "stalled", None
        with run.phase("tiebreak"), suppress(Stopped, SolverError):
            second = Solver(Program((), problem)).solve(Options(gap=options.gap), run.nested())
            status = second.status
            better = None if second.x is None else self._priced(second.x[: self._monolith.size], outcome, run)
        if better is not None and better.gap <= max(outcome.asked, outcome.gap + 2 * _SLACK[0]):
            if status == "optimal":
                return better
            outcome = better
        return replace(outcome, message=f"The solve for tiebreak did not finish ({run.reason or 'stalled'}).")

    def _second_problem(self, ceiling: float) -> Conic:
        first, builder = self._monolith, Builder()
        x = builder.embed(first, weight=0)
        parts = [(first.cost, x)]
        if len(curved := np.flatnonzero(first.curvature)):
            parts.append((first.curvature[curved], builder.squares(curved)))
        builder.rows(parts, upper=ceiling - first.offset)
        stages, count = self._compiled.stages, len(next(iter(self._samples.values())))
        costs = [each.cost for stage in stages for each in stage.declarations if each.cost is not None]
        layout = self._compiled.assembly.layout.places
        for cost in costs:
            found = survey([cost])
            later = [variable for variable in found.variables if variable not in layout]
            swapped = [*(variable for variable in found.variables if variable in layout), *found.uncertains]
            if survey([cost], swap=swapped).is_affine(cost) or not (later or found.uncertains):
                self._charge(
                    builder, cost, {u: values.mean(axis=0) for u, values in self._samples.items()}, 1.0
                )
                continue
            for index in range(count):
                self._charge(
                    builder, cost, {u: values[index] for u, values in self._samples.items()}, 1 / count
                )
        return builder.build()

    def _charge(self, builder: Builder, cost: cp.Expression, data: dict[Any, Array], weight: float) -> None:
        """Add `cost` at these `data`, where the later stages' variables follow their rules."""
        compiled, variables = self._compiled, survey([cost]).variables
        columns = [np.zeros(0, int)]
        for variable in variables:
            if variable in compiled.assembly.layout.places:
                columns.append(compiled.assembly.layout.columns(variable))
            else:
                rule = compiled.recourse.rule_at(variable, data)
                columns.append(builder.aggregates(rule, np.arange(rule.shape[1])))
        builder.embed(
            canonicalize(cost, foreign=variables, known=data).problem, np.concatenate(columns), weight
        )

    def _priced(self, x: Array, outcome: Outcome, run: Run) -> Outcome | None:
        """`outcome` with the decisions of `x`. The other columns, which only bound the worst case, are made tight."""
        program, held = self._compiled.program, self._decision_columns()
        tight = solve(self._monolith.holding(held, x), run, gap=1e-9)
        x = (tight.x if tight.status == "optimal" else x)[: program.shared.size]
        evaluations = tuple(
            term.evaluate(term.inputs @ x, run, exact=True, tolerance=0.0, cutoff=math.inf)
            for term in program.terms
        )
        value = program.monolith.value(x) + sum(each.upper for each in evaluations)
        if not math.isfinite(value):
            return None
        bound = min(outcome.bound, value)
        gap = relative_gap(value, bound, outcome.floor)
        return replace(outcome, x=x, value=value, bound=bound, gap=gap, evaluations=evaluations)

    def _decision_columns(self) -> Indices:
        """Those of the first stage's variables and of the rules' coefficients."""
        compiled = self._compiled
        rules = [] if compiled.recourse is None else [compiled.recourse.rule_columns()]
        return np.concatenate([np.zeros(0, int), *compiled.assembly.layout.places.values(), *rules])
