"""Naming the scenarios that make a model infeasible."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

from .._program import Array, Options, Outcome, Program, Run
from .._stochastic import Expectation, RecourseTerm, first_stage, recourse_of
from .._stochastic.scenario_tree import ScenarioNode
from .solver import Solver

_MOST = 12  # scenarios that are gathered before the search gives up

Case = TypeVar("Case")


def any_solution(program: Program, run: Run) -> Outcome:
    outcome = Solver(program.costless()).solve(Options(gap=1.0), run.nested(), target=sys.float_info.max)
    run.check()
    return outcome


def conflict(
    solve: Callable[[Sequence[Case]], Outcome],
    refuser: Callable[[Array], Case | None],
    label: Callable[[Case], str],
    narrow: Callable[[Case], Case] = lambda case: case,
) -> str | None:
    """Name a few cases that no first stage serves at once. `solve` looks for one that serves those given.

    They are gathered one by one, each the `refuser` of a solution of those before, until none is left.
    """
    gathered: list[Case] = []
    while (outcome := solve(gathered)).status != "infeasible":
        culprit = None if outcome.x is None else refuser(outcome.x)
        if culprit is None or len(gathered) == _MOST:
            break
        gathered.append(culprit)
    if not gathered:
        return outcome.message or None
    complete = outcome.status == "infeasible"
    for case in gathered[:-1] if complete else ():
        if solve(rest := [other for other in gathered if other is not case]).status == "infeasible":
            gathered = rest
    if complete and len(gathered) == 1:
        return f"No first-stage solution has a feasible recourse in {label(narrow(gathered[0]))}."
    names = "; ".join([*map(label, gathered), *["and others"] * (not complete)])
    return f"No first-stage solution has a feasible recourse in all of these at once: {names}."


def conflicting_scenarios(program: Program, run: Run) -> str | None:
    """Why a model on a scenario tree is infeasible."""
    first, term = first_stage(program), recourse_of(program)
    assert term is not None
    tree = term.later_stages.tree
    # The risk does not bear on feasibility, and one that tells scenarios apart does not fit a part of the tree.
    layers = tuple(
        layer if layer.risk.is_law_invariant else replace(layer, risk=Expectation())
        for layer in term.later_stages.layers
    )

    def solve(nodes: Sequence[ScenarioNode]) -> Outcome:
        if not nodes:
            return any_solution(first, run)
        part = RecourseTerm(
            replace(term.later_stages, tree=tree.only(nodes), layers=layers),
            term.parent,
            term.inputs,
            term.limits,
        )
        return any_solution(replace(first, terms=(*first.terms, part)), run)

    def deepest(node: ScenarioNode) -> ScenarioNode:
        children = tree.children(node)[0][: 10 * _MOST] if node.stage < tree.depth else []
        guilty = next((child for child in children if solve([child]).status == "infeasible"), None)
        return node if guilty is None else deepest(guilty)

    return conflict(solve, lambda x: term.refuser(term.inputs @ x, run), tree.label, deepest)
