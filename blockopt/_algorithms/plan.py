"""Which blocks are priced, and which stay whole in the master."""

from typing import NamedTuple

from .._program import Conic, External, Options, Program, Term

_SMALL = 100  # columns; a program of no more is solved sooner than it is decomposed
_SMALL_CONVEX = 50_000  # likewise, without integers or with many couplings
_FEW_ROWS, _HUGE = 200, 1_000_000  # couplings, with more of which linear blocks are priced only at that size
_MANY_ROWS = 1000  # couplings; with more, each bundle step costs about as much as a whole solve
_WIDE = 150  # aggregates of a term; cuts on more are dense, and too many of them are needed
_TINY = 200  # columns of a linear block that costs the master less than its cuts would


class Plan(NamedTuple):
    priced: list[int]
    kept: list[int]
    description: str


def is_convex(program: Program) -> bool:
    """Whether no column is integer, the terms' own aside. A user's oracle may hide anything."""
    problems = [program.shared, *(block.problem for block in program.blocks)]
    return all(isinstance(problem, Conic) and not problem.integer.any() for problem in problems)


def is_wide(term: Term) -> bool:
    return bool(term.inputs.shape[0] > _WIDE)


def _is_own_hull(problem: Conic) -> bool:
    sides = (problem.lower[problem.integer], problem.upper[problem.integer])
    unconstrained = not problem.matrix.shape[0] and problem.is_linear
    return not problem.integer.any() or (
        unconstrained and all((side == side.round()).all() for side in sides)
    )


def make_plan(program: Program, options: Options) -> Plan:
    problems = dict(enumerate(block.problem for block in program.blocks))
    conic = {index: problem for index, problem in problems.items() if isinstance(problem, Conic)}
    priced = {index for index, problem in problems.items() if isinstance(problem, External)}
    priced |= {index for index, block in enumerate(program.blocks) if block.solver}
    integer = {index for index, problem in conic.items() if not _is_own_hull(problem)}
    integers = sum(int(problem.integer.sum()) for problem in conic.values())
    tangled = program.shared.matrix.shape[0] > _MANY_ROWS and program.shared.size <= _SMALL_CONVEX
    tangled |= any(5 * term.inputs.shape[0] > program.shared.size for term in program.terms)
    large = integers > _SMALL if program.terms else program.shared.size > _SMALL
    if options.method is not None:
        priced = set(problems)
    elif priced or options.relax or options.recovery or (len(integer) > 1 and large and not tangled):
        priced |= integer
    if program.shared.size > (_SMALL_CONVEX if program.shared.matrix.shape[0] <= _FEW_ROWS else _HUGE):
        linear = {i for i, p in conic.items() if p.is_linear and not p.integer.any() and p.size > _TINY}
        priced |= linear if priced or len(linear) > 1 else set()
    kept = sorted(set(problems) - priced)
    if not priced:
        description = "Every block stays whole in the master: cutting planes would be slower here."
    elif kept:
        description = (
            f"Blocks that answer prices: {len(priced)}. Smooth or small, so whole in the master: {len(kept)}."
        )
    else:
        description = "Every block answers prices."
    return Plan(sorted(priced), kept, description)
