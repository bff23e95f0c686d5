"""Naming the declarations that no affine policy meets at once."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace

from ..._algorithms.conflicts import any_solution
from ..._program import Program, Run
from ..declarations import Declaration, StageSpec
from ..names import listing


def conflicting_declarations(
    later: Sequence[StageSpec],
    first: Program,
    program_of: Callable[[Sequence[StageSpec], Program], Program],
    run: Run,
) -> str | None:
    """An irreducible conflict, by Junker's QuickXplain (2004). None if the later declarations are not to blame.

    `program_of` compiles later stages onto the `first`.
    """
    stage_of = {each: stage for stage in later for each in stage.declarations if each.constraints}

    def is_infeasible(kept: list[Declaration]) -> bool:
        stages = [
            replace(stage, declarations=[each.but(cost=None) for each in kept if stage_of[each] is stage])
            for stage in later
        ]
        terms = tuple(map(copy, first.terms))
        for term in terms:
            term.inputs = term.inputs[:, : first.shared.size]
        return any_solution(program_of(stages, replace(first, terms=terms)), run).status == "infeasible"

    def conflict(base: list[Declaration], candidates: list[Declaration], grew: bool) -> list[Declaration]:
        """A minimal part of `candidates` that is infeasible with `base`, as all of them are."""
        if grew and is_infeasible(base):
            return []
        if len(candidates) <= 1:
            return candidates
        early, late = candidates[: len(candidates) // 2], candidates[len(candidates) // 2 :]
        second = conflict(base + early, late, True)
        return conflict(base + second, early, bool(second)) + second

    if not (found := conflict([], list(stage_of), True)):
        return None
    names = [each.label + f" of {stage_of[each].name}" * (len(later) > 1) for each in found]
    return f"No affine policy meets {listing(names)}{' at once' * (len(names) > 1)} for every realization."
