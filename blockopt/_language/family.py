"""Solving a model at each of several values of a parameter."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._algorithms.family import FamilySolver
from .._compiler.compiled import Compiled, risk_parameters
from .._compiler.declarations import StageSpec
from .._compiler.identity import ModelIdentity, identify
from .._compiler.tree import dense, parameter_value
from .._compiler.uncertain import Uncertain
from .._errors import ModelError, SolverError
from .._program import Options, Outcome, Run
from .._results import CONCLUSIVE, Family, Result, gate
from .._results.values import Values
from .log import Log


def compile_members(
    stages: Sequence[StageSpec],
    compile_now: Callable[[], Compiled],
    parameter: Any,
    values: Any,
    identified: bool,
) -> tuple[list[Compiled], list[ModelIdentity]]:
    """The model compiled at each of `values`, and if `identified` the fingerprint of each."""
    used = [p for stage in stages for declaration in stage.declarations for p in declaration.parameters]
    used += risk_parameters(stages)
    if isinstance(parameter, Uncertain) or not any(parameter is each for each in used):
        raise ModelError(
            f"solve_family varies a plain cp.Parameter of the model, and {parameter!r} is not one."
        )
    if not isinstance(values, Iterable):
        raise ModelError(f"values must list the values of {parameter.name()}, not {values!r}.")
    before, members, identities = parameter_value(parameter), [], []
    try:
        for index, value in enumerate(values):
            try:
                parameter.value = np.asarray(value, float)
            except (TypeError, ValueError) as error:
                raise ModelError(
                    f"values[{index}] does not fit {parameter.name()} of shape {parameter.shape}: {error}"
                ) from error
            members.append(compile_now())
            identities += [identify(members[-1].stages, members[-1])] if identified else []
    finally:
        parameter.save_value(before)
    return members, identities


def solve_members(
    members: list[Compiled],
    parameter: Any,
    options: Options,
    new_run: Callable[[], Run],
    reuse: bool,
    log: Log | None,
) -> Family:
    """The result of each member. A `SolverError` carries those so far, the last being the one that failed."""
    programs, results, interrupted = [member.program for member in members], list[Result](), False
    varied = Values.of({parameter: np.array([dense(member.parameters[parameter]) for member in members])})
    shared = None
    if reuse and members[0].recourse is None and len({program.shape for program in programs}) == 1:
        shared = FamilySolver(programs, options, members[0].prices)
    for index, member in enumerate(members):
        if log:
            log.begin_member(index + 1, len(members))
        if options.checkpoint:
            options.checkpoint.section = f"member {index}: "
        run, failure = new_run(), None
        try:
            if interrupted:
                outcome = Outcome("interrupted")
            else:
                outcome = shared.solve(index, run) if shared else member.solver().solve(options, run)
        except SolverError as error:
            failure, outcome = error, outcome_of(error)
        results.append(gate(member, outcome, replace(options, checkpoint=None), run, member.sign).result)
        if log:
            log.finish(results[-1])
        interrupted = interrupted or run.interrupt.is_set()
        if failure is not None and results[-1].status not in CONCLUSIVE:
            failure.result = Family(results, None, varied)
            raise failure
    return Family(results, shared and shared.tree, varied)


def outcome_of(error: SolverError) -> Outcome:
    """How far a solve had come when it failed."""
    best = error.result if isinstance(error.result, Outcome) else Outcome("stalled")
    return replace(best, message=str(error))
