"""Later stages over sets that are not listed: affine rules, and exact two-stage robust recourse."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..._algorithms import Solver
from ..._errors import ModelError
from ..._program import Array, Builder, Conic, Indices, Outcome, Program, Sparse, selection
from ..._robust import ONE, CounterpartBuilder, Forms, System, affine_rules
from ..assembly import VariableColumns
from ..declarations import StageSpec
from ..names import plural
from ..tree import parameter_value, survey
from .conflicting_realizations import ConflictingRealizations
from .conflicting_rules import conflicting_declarations
from .conic_reading import ConicReading, UncertainData, read, sign_of
from .policy import AdjustablePolicy, ExactRecourse, Rule
from .stage_information import StageInformation
from .static import impose, refusing


class Adjustable:
    """`program` is the first stage, with the coefficients of the affine rules as further master columns.

    With the rules put in, what remains is static: robust constraints, and one worst case of the later
    stages' whole cost, in which the exact variables are those of a subproblem.
    """

    def __init__(
        self,
        later: Sequence[StageSpec],
        first: Program,
        layout: VariableColumns,
        sign: float,
        check: Callable[[], None],
    ) -> None:
        """The `first` stage's variables are at `layout`. The model's value is `sign` times the cost."""
        information = StageInformation(later, check)
        self._stages, self._layout, self._sign, self._information = later, layout, sign, information
        self._first = first
        found = survey([*information.costs, *information.recourse, *information.static])
        self._parameters = {each: copy(parameter_value(each)) for each in found.parameters}
        earlier = [variable for variable in found.variables if variable in layout.places]
        self._builder = builder = Builder()
        self._columns = {variable: builder.columns(variable.size) for variable in earlier}
        self._signs = np.concatenate([np.zeros(0), *map(sign_of, earlier)])
        self._observed = UncertainData.of(list(information.known))
        self._rules = {variable: self._rule(variable) for variable in information.affine}
        name = later[0].name if len(later) == 1 else "the later stages"
        with refusing(f"a constraint of {name}"):
            reading = self._read(None, information.static, ())
            system = self._with_rules(reading)
            self._limits = self._counterpart(name, reading)
            impose(self._limits, system, reading.form.places)
        with refusing(f"the cost of {name}"):
            self._reading = reading = self._read(
                cp.sum([0.0, *information.costs]), information.recourse, information.exact
            )
            self._system = system = self._with_rules(reading)
            if information.exact and information.originals:
                self._system = system = system.robustified(self._unobserved(), reading.data.geometry)
            self._cost = self._counterpart(name, reading)
            self._charge(system)
        self.program = self._joined(first, [layout.columns(variable) for variable in earlier])

    def _charge(self, system: System) -> None:
        """Add the risk of the later stages' cost."""
        if self._information.level is None:
            self._cost.charge(system, inline=False)
        else:
            self._cost.average(system, self._information.level)

    def _rule(self, variable: Any) -> Forms:
        """A variable's entries in the data of `_observed`, about a member of the set."""
        seen = [
            self._observed.span(u).start + np.flatnonzero(mask)
            for u, mask in self._information.affine[variable].items()
        ]
        rules = affine_rules(self._builder, [np.concatenate(seen)] * variable.size)
        return rules - rules.where(rules.datum != ONE).at(self._observed.geometry.member[None])

    def _read(self, cost: Any, constraints: Sequence[Any], own: Sequence[Any]) -> ConicReading:
        return read(
            cost, constraints, own=own, adjustable=list(self._rules), observed=self._observed.uncertains
        )

    def _with_rules(self, reading: ConicReading) -> System:
        """The reading's system on the builder's columns, which gain the reading's stand-ins."""
        places, system, columns = reading.data.places(self._observed.uncertains), reading.system, []
        stand_ins = reading.builder.build()
        for variable in reading.variables:
            columns.append(
                self._columns[variable] if variable not in self._rules else np.full(variable.size, ONE)
            )
        named = np.concatenate([np.zeros(0, int), *columns])
        defined = self._builder.embed(_without(stand_ins, named == ONE), named[named != ONE])
        parts = [
            self._rules[v].on_data(places) if v in self._rules else Forms.of(self._columns[v])
            for v in reading.variables
        ]
        rules = Forms.stack([*parts, Forms.of(defined[(named != ONE).sum() :][: system.inputs - len(named)])])
        varies = np.append(np.pad(rules.having(rules.datum != ONE), (0, system.width - system.inputs)), False)
        if any((varies[forms.column] & (forms.datum != ONE)).any() for forms in (system.costs, system.rows)):
            raise ModelError(
                "Uncertain data multiply a variable that follows an affine rule, which makes the product quadratic "
                "in the data. Keep the uncertainty to the right-hand sides and the first stage's coefficients, or "
                'use policy="exact" over Scenarios.'
            )
        return system.composed(rules, self._builder.size)

    def _counterpart(self, name: str, reading: ConicReading) -> CounterpartBuilder:
        signs = np.pad(self._signs, (0, self._builder.size - len(self._signs)))
        return CounterpartBuilder(name, self._builder, reading.data.geometry, signs)

    def _unobserved(self) -> Indices:
        """Where the unobserved data that expressions with exact variables read are in a member."""
        if len(self._reading.data.expressions) > len(self._reading.data.uncertains):
            raise ModelError(
                "An exact stage cannot read both data that it has not observed and products or nonlinear "
                "functions of data. Observe all of it."
            )
        roots = [*self._information.costs, *self._information.recourse]
        found = (survey([root]) for root in roots)
        read = (
            u
            for each in found
            if set(self._information.exact).intersection(each.variables)
            for u in each.uncertains
        )
        return self._reading.data.places([u for u in read if u in self._information.originals])

    def _joined(self, first: Program, links: list[Indices]) -> Program:
        builder, own = Builder(), self._limits.finish()
        self._cost.finish()
        builder.embed(first.shared)
        self._places = builder.embed(own, np.concatenate([np.zeros(0, int), *links]))
        terms = (*self._limits.terms, *self._cost.terms)
        for term in terms:
            term.inputs = term.inputs @ selection(self._places, builder.size)
        for term in first.terms:
            term.inputs.resize(term.inputs.shape[0], builder.size)
        height, width = first.shared.matrix.shape
        return replace(
            first,
            shared=builder.build(),
            terms=first.terms + terms,
            row_name=lambda row: first.row_name(row) if row < height else "a constraint of a later stage",
            column_name=lambda at: first.column_name(at) if at < width else "a column of a later stage",
        )

    def solver(self) -> Solver:
        if not self._information.exact:
            return Solver(
                self.program, partial(conflicting_declarations, self._stages, self._first, self._like)
            )
        places, recourse = self._places[: self._system.inputs], self._system.subproblems()
        diagnose = ConflictingRealizations(self.program, self._cost, recourse, places, self._reading.data)
        return Solver(self.program, diagnose=diagnose)

    def _like(self, later: Sequence[StageSpec], first: Program) -> Program:
        return Adjustable(later, first, self._layout, self._sign, lambda: None).program

    def rule_at(self, variable: Any, data: Mapping[Any, Array]) -> Sparse:
        """The matrix that takes the program's x to the entries of an affine variable at these `data`."""
        forms = self._rules[variable].at(self._observed.member(data)[None])
        entries = forms.value, (forms.row, self._places[forms.column])
        return sp.csr_array(entries, shape=(variable.size, self.program.shared.size))

    def rule_columns(self) -> Indices:
        """Where the rules' coefficients are in the program's x."""
        return self._places[
            np.concatenate([np.zeros(0, int), *(rule.column for rule in self._rules.values())])
        ]

    def describe(self) -> list[str]:
        lines = []
        if self._rules:
            count = sum(len(np.unique(rule.column)) for rule in self._rules.values())
            lines.append(f"Affine rules: {plural(count, 'coefficient')}, in the master.")
        return lines + [
            f"{title}: {note}."
            for title, note in (("Constraints", self._limits.note), ("Cost", self._cost.note))
            if note
        ]

    def report(self, outcome: Outcome) -> AdjustablePolicy | None:
        if outcome.x is None or not math.isfinite(outcome.value):
            return None
        x, information, data = outcome.x[self._places], self._information, self._reading.data
        recourse = None
        if information.exact:
            shift = self._reading.system.inputs
            columns = {
                variable: self._reading.form.columns(variable) - shift for variable in information.exact
            }
            recourse = ExactRecourse(self._system.subproblems(), x[: self._system.inputs], data, columns)
        rules = {variable: self._coefficients(variable, x) for variable in self._rules}
        policy = AdjustablePolicy(
            self._sign, self._parameters | self._layout.values(outcome.x + 0.0), information, rules, recourse
        )
        if information.level is not None:
            return policy
        evaluations = outcome.evaluations[len(outcome.evaluations) - len(self._cost.terms) :]
        return policy.at_worst(
            data.values(self._cost.worst_member(x, evaluations)), self._sign * outcome.value
        )

    def _coefficients(self, variable: Any, x: Array) -> Rule:
        slopes, constant = self._rules[variable].given(x, self._observed.geometry.size)
        known = self._information.affine[variable]
        spans = {uncertain: slopes[:, self._observed.span(uncertain)].toarray() for uncertain in known}
        return Rule(
            constant.reshape(variable.shape), {u: spans[u].reshape(variable.shape + u.shape) for u in known}
        )


def _without(problem: Conic, unused: Array) -> Conic:
    """`problem` without those of its first columns that are `unused`, which no row mentions."""
    kept = np.flatnonzero(~np.pad(unused, (0, problem.size - len(unused))))
    facts = {
        name: getattr(problem, name)[kept] for name in ("cost", "curvature", "lower", "upper", "integer")
    }
    return problem.but(matrix=problem.matrix[:, kept], cone_matrix=problem.cone_matrix[:, kept], **facts)
