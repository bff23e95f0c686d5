"""How the later stages respond to a first-stage plan, which need not be the one that was solved for."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
from cvxpy.constraints import Equality, Inequality

from .._errors import ModelError
from .._program import Array, Options, Outcome, Run
from .compiled import Compiled, compile_model
from .declarations import Declaration, StageSpec
from .policy import Policy
from .rewrite import substituted
from .stages.last_stage import BestResponse
from .stages.policy import TreePolicy
from .stages.templates import StageTemplates, observation_depths
from .tree import dense


def responder(compiled: Compiled, solved: Policy, x: Array, is_solution: bool) -> Policy | None:
    """The policy that follows the first-stage point `x`; None if no policy is feasible after it."""
    if isinstance(solved, TreePolicy) or not _decides_knowing_all(compiled):
        if is_solution:
            return solved
        return solved.for_plan(x) or _solved_again(compiled, x)
    return _best_response(compiled, x)


def later_prices(
    compiled: Compiled, policy: Policy | None, x: Array
) -> tuple[list[tuple[int, str]], Callable[[int], dict[str, Any]]] | None:
    """The depth and the name of each later coupling that has prices, and the function that finds a stage's."""
    if policy is None:
        return None
    if couplings := policy.couplings():
        return couplings, policy.prices
    if isinstance(policy, TreePolicy) or not (
        getattr(policy, "worst_case", None) and _decides_knowing_all(compiled)
    ):
        return None
    priced = [
        (1, each.name)
        for each in compiled.stages[1].declarations
        if each.kind == "couple" and type(each.constraints[0]) in (Inequality, Equality)
    ]
    return (priced, partial(_prices_at_worst, compiled, policy, x)) if priced else None


def _prices_at_worst(compiled: Compiled, policy: Any, x: Array, depth: int) -> dict[str, Any]:
    return _best_response(compiled, x).prices_at(policy.worst_case)


def _best_response(compiled: Compiled, x: Array) -> BestResponse:
    first = compiled.assembly
    templates = StageTemplates(_later_stages(compiled), first.program, first.layout, lambda: None)
    return BestResponse(templates, x[: first.program.shared.size], compiled.sign)


def _decides_knowing_all(compiled: Compiled) -> bool:
    """Whether there is one later stage, which is exact and observes all the data that it uses."""
    stage, *others = later = compiled.stages[1:]
    depths = observation_depths(later)
    used = {uncertain for declaration in stage.declarations for uncertain in declaration.uncertains}
    return (
        not others and stage.policy == "exact" and all(u in depths and (depths[u] == 1).all() for u in used)
    )


def _later_stages(compiled: Compiled) -> list[StageSpec]:
    """With the parameters as they were at the solve."""
    values = {p: cp.Constant(dense(value)) for p, value in compiled.parameters.items() if value is not None}
    return [
        replace(stage, declarations=[substituted(each, values).but() for each in stage.declarations])
        for stage in compiled.stages[1:]
    ]


def _solved_again(compiled: Compiled, x: Array) -> Any:
    """The best policy for a model whose first stage only holds its variables at `x`."""
    if compiled.sets_have_changed:
        raise ModelError(
            "The later stages must be solved again for another plan, and a set has changed since this result was "
            "found. Solve the model with the set that you want, and evaluate that result."
        )
    later = _later_stages(compiled)
    used = {variable for stage in later for each in stage.declarations for variable in each.variables}
    plan = {v: cp.Constant(value) for v, value in compiled.assembly.layout.values(x).items() if v in used}
    later = [
        replace(stage, declarations=[substituted(d, plan) for d in stage.declarations]) for stage in later
    ]
    held, outcome = solve_held([], later, compiled.sign, Options())
    return held.recourse.report(outcome)


def solve_held(
    penalties: Sequence[Declaration], later: Sequence[StageSpec], sign: float, options: Options
) -> tuple[Compiled, Outcome]:
    """Compile and solve a model whose first stage has `penalties` but nothing to decide."""
    anchor = cp.Variable(bounds=[0, 0])
    block = Declaration("block", "the plan", cp.Constant(0.0), variables=(anchor,), owned=(anchor,))
    first = StageSpec("stage 1", declarations=[block, *penalties], owners={anchor: block})
    held = compile_model([first, *later], sign, None, lambda: None)
    outcome = held.solver().solve(options, Run())
    if outcome.status == "interrupted":
        raise KeyboardInterrupt
    return held, outcome
