"""The worst case of a fixed plan over other uncertainty sets.

With the plan's values put in and each uncertain exchanged for one over its new set, what remains of a model is
again a model, which has nothing to decide in its first stage. Solving that gives the worst case.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from .._compiler.compiled import Compiled
from .._compiler.constraints import attribute_rules
from .._compiler.declarations import Declaration, StageSpec
from .._compiler.plans import solve_held
from .._compiler.policy import Policy
from .._compiler.rewrite import replaced, substituted
from .._compiler.robust.rewriting import as_inequality
from .._compiler.stages.observe import observed_items
from .._compiler.tree import dense, kind_of, show, survey
from .._compiler.uncertain import Uncertain
from .._errors import ModelError
from .._program import Array, Options, Run
from .._sets import Scenarios, UncertaintySet, geometry
from .._stochastic import WorstCase

_GAP = 1e-6
_DOUBT = 1e-4  # a worst case that is proven less closely than this gets a warning


class PlanAtWorst:
    """The first-stage `plan` of a compiled model, followed by `policy`, when each uncertain lies in its `given` set.

    As in the model, each cost and each constraint has its own worst case. Affine rules stay as they are, and exact
    stages respond as well as they can.

    Attributes:
        cost: The sum of the worst costs, which are minimised. It is infinite if the later stages can fail.
        violation: The most by which an uncertain first-stage constraint can fail.
        values: The worst realization, and the later stages' decisions in it.
    """

    def __init__(
        self, compiled: Compiled, plan: Mapping[Any, Array], policy: Policy | None, given: Mapping[Any, Any]
    ):
        """An uncertain that is `given` an array instead of a set takes that value."""
        self._compiled, self._rules = compiled, getattr(policy, "rules", {})
        self._stand_ins = {uncertain: _stand_in(uncertain, each) for uncertain, each in given.items()}
        self._leaves = self._substitutes(plan, given)
        self.values = {u: geometry(new.set).member.reshape(u.shape) for u, new in self._stand_ins.items()}
        sources = [hedge.source for placed in compiled.assembly.placed for hedge in placed.unit.hedges]
        later, static = self._later_stages()
        self.violation = max(self._worst_violation([s for s in sources if kind_of(s) == "constraint"]), 0.0)
        self.cost, response = self._solve(
            self._put_in([s for s in sources if kind_of(s) != "constraint"]), later
        )
        if self.cost == math.inf:
            self._solve([], [_elastic(stage) for stage in later])  # for the member that is hardest to serve
        elif policy is not None and static and self._breaks(static, policy):
            self.cost = math.inf
        elif response is not None:
            worst = {new: self.values[u][None] for u, new in self._stand_ins.items()}
            decided = response.simulate(worst, 1, lambda _: None).values
            self.values |= {variable: value[0] for variable, value in decided.items()}
        self.values |= {variable: rule(self.values) for variable, rule in self._rules.items()}

    def _substitutes(self, plan: Mapping[Any, Array], given: Mapping[Any, Any]) -> dict[Any, Any]:
        """What takes the place of each parameter, uncertain, first-stage variable and affine variable."""
        fixed = {**self._compiled.parameters, **plan, **{u: v for u, v in given.items() if not is_set(v)}}
        leaves = self._stand_ins | {leaf: cp.Constant(dense(v)) for leaf, v in fixed.items() if v is not None}
        for variable, rule in self._rules.items():
            terms = (
                c.reshape(variable.size, -1) @ cp.vec(leaves[u], order="C")
                for u, c in rule.coefficients.items()
            )
            leaves[variable] = cp.reshape(sum(terms, rule.constant.ravel()), variable.shape, order="C")
        return leaves

    def _put_in(self, roots: Sequence[Any]) -> list[Any]:
        return replaced(roots, {id(leaf): new for leaf, new in self._leaves.items()})

    def _later_stages(self) -> tuple[list[StageSpec], list[Any]]:
        """The later stages, now exact and at their worst, and the constraints in which no decision is left."""
        stages, static = [], [rule for v in self._rules for rule in (*v.domain, *attribute_rules(v))]
        observing = {id(leaf): new for leaf, new in (self._leaves | self._stand_ins).items()}
        for stage in self._compiled.stages[1:]:
            declarations = []
            owners: dict[Any, Declaration | None] = {v: None for v in stage.owners if v not in self._rules}
            for each in stage.declarations:
                decided = [
                    all(v in self._leaves for v in survey([rule]).variables) for rule in each.constraints
                ]
                is_static = decided if self._rules else [False] * len(decided)
                static += [rule for rule, flag in zip(each.constraints, is_static) if flag]
                kept = tuple(rule for rule, flag in zip(each.constraints, is_static) if not flag)
                if kept or each.cost is not None or each.external:
                    own = tuple(v for v in each.owned if v not in self._rules)
                    declarations.append(
                        substituted(replace(each, constraints=kept, owned=own), self._leaves).but()
                    )
                    owners |= dict.fromkeys(declarations[-1].owned, declarations[-1])
            observes = replaced(observed_items(stage.observes), observing)
            stages.append(
                StageSpec(stage.name, observes, WorstCase(), declarations=declarations, owners=owners)
            )
        return stages, static

    def _solve(self, costs: Sequence[Any], later: Sequence[StageSpec]) -> tuple[float, Policy | None]:
        """The worst of `costs` and of the `later` stages, and their policy. It notes the members in `values`."""
        from .readout import readout  # which builds on this module

        penalties = [Declaration("penalty", f"cost {at + 1}", cost).but() for at, cost in enumerate(costs)]
        try:
            held, outcome = solve_held(penalties, later, 1.0, Options(gap=_GAP))
        except ModelError as error:
            raise ModelError(f"The plan cannot be evaluated over these sets. {error}") from None
        if outcome.x is None:
            return -math.inf if outcome.status == "unbounded" else math.inf, None
        result = readout(held, outcome, Run(), 1.0, False)
        self.values |= {
            u: result.worst_case[new] for u, new in self._stand_ins.items() if new in result.worst_case
        }
        if outcome.gap > _DOUBT and outcome.status != "optimal":
            warnings.warn(
                f"A worst case is proven only to within {outcome.gap:.2%}, and the safe side is reported.",
                stacklevel=6,
            )
        return result.value, result._live().policy  # type: ignore[return-value]

    def _worst_violation(self, constraints: Sequence[Any]) -> float:
        """The most by which one of `constraints` can fail. `values` then has a member at which it does."""
        excesses = [cp.vec(_excess(rule), order="C") for rule in self._put_in(constraints)]
        found = survey(excesses, swap=list(self._stand_ins.values()))
        convex = [excess for excess in excesses if found.is_convex(excess)]
        others = [
            excess[at] for excess in excesses if not found.is_convex(excess) for at in range(excess.size)
        ]
        worst, members = -math.inf, self.values
        for excess in [cp.max(cp.hstack(convex)), *others] if convex else others:
            self.values = dict(members)
            if (amount := self._solve([excess], [])[0]) > worst:
                worst, members = amount, self.values
        self.values = members
        return worst

    def _breaks(self, static: Sequence[Any], policy: Policy) -> bool:
        """Whether the affine rules break a constraint, by the policy's own tolerance. `values` then says where."""
        costliest = dict(self.values)
        if self._worst_violation(static) > 0:
            worst = {uncertain: value[None] for uncertain, value in self.values.items()}
            if math.isinf(policy.simulate(worst, 1, lambda _: None).costs[0]):
                return True
        self.values = costliest
        return False


def is_set(value: Any) -> bool:
    return isinstance(value, UncertaintySet)


def _stand_in(uncertain: Any, given: Any) -> Any:
    if is_set(given) and given.shape != uncertain.shape:
        raise ModelError(f"{uncertain.name()} needs a set of shape {uncertain.shape}, not {given.shape}.")
    return Uncertain(given if is_set(given) else Scenarios(np.asarray(given)[None]), uncertain.name())


def _excess(constraint: Any) -> Any:
    """An expression whose entries are positive by as much as `constraint` fails."""
    rule = as_inequality(constraint)
    if isinstance(rule, cp.constraints.Inequality):
        return rule.expr
    if isinstance(rule, cp.constraints.Equality | cp.constraints.Zero):
        return cp.abs(rule.expr)
    if isinstance(rule, cp.constraints.NonNeg | cp.constraints.NonPos):
        return -rule.args[0] if isinstance(rule, cp.constraints.NonNeg) else rule.args[0]
    if isinstance(rule, cp.constraints.PSD):
        return cp.lambda_max(-(rule.expr + rule.expr.T) / 2)
    raise ModelError(
        f"The violation of {show(constraint)} cannot be maximised over a set. Write the cone as an inequality, or "
        "evaluate the plan on samples with simulate."
    )


def _elastic(stage: StageSpec) -> StageSpec:
    """A stage that may miss its inequalities and equations, and whose only cost is the largest miss."""
    miss, kinds = cp.Variable(nonneg=True), cp.constraints.Inequality | cp.constraints.Equality
    rules = [as_inequality(rule) for each in stage.declarations for rule in each.constraints]
    eased = [_excess(rule) <= miss if isinstance(rule, kinds) else rule for rule in rules]
    declarations = [each for each in stage.declarations if each.external]
    declarations += [Declaration("couple", f"row {at}", None, (rule,)).but() for at, rule in enumerate(eased)]
    declarations += [Declaration("penalty", "the largest miss", miss).but()] * bool(eased)
    owners = {v: d if d and d.external else None for v, d in stage.owners.items()} | {miss: None}
    mentioned = {variable for each in declarations for variable in each.variables}
    return replace(
        stage, declarations=declarations, owners={v: d for v, d in owners.items() if v in mentioned}
    )
