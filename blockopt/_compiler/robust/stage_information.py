"""What each later stage knows, and whether its policy can be found exactly."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from ..._errors import ModelError
from ..._program import Mask
from ..._sets import geometry, is_box
from ..constraints import attribute_rules
from ..declarations import Declaration, StageSpec
from ..rewrite import replaced
from ..stages.distributions import is_unlisted
from ..stages.observe import entries_read, observed_entries, risk_of
from ..tree import bottom_up, kind_of, show, survey
from ..uncertain import Uncertain

Known = dict[Any, Mask]  # the entries of each uncertain that have been observed


class StageInformation:
    """The later stages as one cost and two lists of constraints.

    `affine` has what each variable with an affine rule knows. The `exact` variables are chosen knowing all
    that matters to them. `recourse` are the constraints on these, and `static` the others.

    Where a cost or a constraint on exact variables reads unobserved data, it gets its own duplicate of that
    data, so that its worst case is taken separately. `originals` has the uncertain behind each duplicate.
    """

    def __init__(self, stages: Sequence[StageSpec], check: Callable[[], None]) -> None:
        self.affine: dict[Any, Known] = {}
        self.exact: list[Any] = []
        self.known: Known = {}
        self.originals: dict[Any, Any] = {}
        self.costs: list[Any] = []
        self.recourse: list[Any] = []
        self.static: list[Any] = []
        self.level = _risk_level(stages)
        self._first_exact: tuple[StageSpec, Known] | None = None
        for stage in stages:
            for uncertain, entries in observed_entries(stage.observes):
                before = self.known.get(uncertain, False)
                self.known[uncertain] = before | np.isin(np.arange(uncertain.size), entries)
            self._add_variables(stage)
            for declaration in stage.declarations:
                check()
                self._add(stage, declaration)
        if self.exact and self.level is not None and not is_unlisted(stages[0]):
            raise ModelError(
                "An expectation or a CVaR needs Scenarios and one policy for all stages. Give every stage "
                'policy="affine", or none; or take risk=WorstCase().'
            )

    def _add_variables(self, stage: StageSpec) -> None:
        if not stage.variables:
            return
        if self._first_exact and not _same(self._first_exact[1], self.known):
            raise self._too_many_stages(stage)
        if stage.policy == "exact":
            self._first_exact = self._first_exact or (stage, dict(self.known))
            self.exact += stage.variables
            return
        for variable in stage.variables:
            if variable.attributes["integer"] or variable.attributes["boolean"]:
                raise ModelError(
                    f"The integer variable {variable.name()} of {stage.name} cannot be affine in the data. Decide "
                    'it in the first stage, or use policy="exact" over Scenarios.'
                )
            if variable.attributes["diag"] or variable.sparse_idx is not None:
                raise ModelError(
                    f"The variable {variable.name()} of {stage.name} follows an affine rule, and so cannot be "
                    "diagonal or sparse. Make a vector of its free entries the variable."
                )
            self.affine[variable] = dict(self.known)
            self.static += [*variable.domain, *attribute_rules(variable)]

    def _add(self, stage: StageSpec, declaration: Declaration) -> None:
        if declaration.external:
            raise ModelError(
                f"The {declaration.label} is known only by its answers, which can give neither an affine rule nor a "
                'worst case over a set that is not listed. Observe Scenarios with policy="exact".'
            )
        exact = set(self.exact)
        if declaration.cost is not None:
            self.costs.append(self._unobserved_apart(stage, declaration, declaration.cost, exact))
        for rule in declaration.constraints:
            if exact and exact.intersection(survey([rule]).variables):
                self.recourse.append(self._unobserved_apart(stage, declaration, rule, exact))
            else:
                self.static.append(rule)

    def _unobserved_apart(
        self, stage: StageSpec, declaration: Declaration, root: Any, exact: set[Any]
    ) -> Any:
        """`root` with duplicates for the entries that it reads and that its stage has not observed."""
        found, stand_ins = survey([root]), {}
        adjusts = exact.intersection(found.variables)
        informed = self._first_exact[1] if adjusts and self._first_exact else self.known
        for uncertain in found.uncertains:
            known, early = (
                each.get(uncertain, np.zeros(uncertain.size, bool)) for each in (self.known, informed)
            )
            if early.all():
                continue
            only = (
                {"cost": root, "constraints": ()}
                if root is declaration.cost
                else {"cost": None, "constraints": (root,)}
            )
            read = entries_read(declaration.but(**only), uncertain)
            if (read & known & ~early).any():
                raise self._too_many_stages(stage)
            if not (read & ~known).any():
                continue
            if (known.any() and not is_box(geometry(uncertain.set))) or self.level is not None:
                raise ModelError(
                    f"In {declaration.label}: {show(root)} reads entries of {uncertain.name()} that {stage.name} has "
                    "not observed, and their worst case depends on those that it has. Observe them too, or move the "
                    "expression to a stage that does."
                )
            if adjusts and not _is_linear(root):
                raise ModelError(
                    f"In {declaration.label}: {show(root)} is nonlinear and reads {uncertain.name()}, which "
                    f"{stage.name} has not observed. Between the recourse and the data, only linear expressions may "
                    'do so. Observe it, or use policy="affine".'
                )
            duplicate = Uncertain(uncertain.set, uncertain.name())
            mask = known.reshape(uncertain.shape).astype(float)
            self.originals[duplicate] = uncertain
            stand_ins[id(uncertain)] = (
                cp.multiply(mask, uncertain) + cp.multiply(1 - mask, duplicate) if known.any() else duplicate
            )
        return replaced([root], stand_ins)[0]

    def _too_many_stages(self, stage: StageSpec) -> ModelError:
        assert self._first_exact is not None
        return ModelError(
            f"{self._first_exact[0].name.capitalize()} has an exact policy, but {stage.name} observes more. Beyond "
            'two stages, exact policies are solved over Scenarios only. Use policy="affine", list the set as '
            "Scenarios, or observe everything in one stage."
        )


def _same(first: Known, second: Known) -> bool:
    return first.keys() == second.keys() and all((first[key] == second[key]).all() for key in first)


def _is_linear(root: Any) -> bool:
    linear = isinstance(root, cp.Expression | cp.constraints.Inequality | cp.constraints.Equality)
    return linear and all(kind_of(node) not in ("atom", "transform") for node in bottom_up([root]))


def _risk_level(stages: Sequence[StageSpec]) -> float | None:
    """None for the worst case throughout, zero for an expectation, and otherwise the level of a CVaR."""
    risks = [risk_of(stage) for stage in stages]
    if all(risk.is_worst_case for risk in risks):
        return None
    if all(risk.is_expectation for risk in risks) or is_unlisted(stages[0]):
        return 0.0
    if len(risks) == 1 and risks[0].cvar_level is not None:
        return risks[0].cvar_level
    raise ModelError(
        f"The stages' risk measures are {', '.join(map(repr, risks))}. With affine policies or sets other than "
        "Scenarios they must all be WorstCase(), or all Expectation(), or be the CVaR of a single stage. Pass "
        'risk=WorstCase() to recourse(), or observe Scenarios with policy="exact".'
    )
