"""The one check that every result passes on its way out, whatever algorithm found it.

- A solution meets the constraints as the user wrote them, and costs no more than its value says.
- "optimal" has a value, a bound, and a gap within the one asked for.
- "infeasible" and "unbounded" have a checked certificate or a second opinion.

What fails is solved again in other ways. If those fail too, the result keeps only what did pass, its
status is "stalled", and its message says what was wrong. An algorithm of the user's choice that stalls or
fails is also followed by the planner's own.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from .._compiler.compiled import Compiled
from .._errors import SolverError
from .._parallel.process import guarded
from .._program import Options, Outcome, Run, Stopped, relative_gap
from ..methods import Proximal
from .certificates import confirm
from .display import amount, percent
from .readout import effort, readout
from .result import Result
from .solution_check import TOLERANCE, solution_fault

_LEAST_GAP = 1e-7  # the solvers' own accuracy, which a request for less cannot improve on
_NO_OPTIMUM = ("infeasible", "unbounded")
CONCLUSIVE = ("optimal", *_NO_OPTIMUM)


class Checked(NamedTuple):
    """An outcome and its result, without whatever failed the check. `fault` says what did, if anything.

    `claim` is "infeasible" or "unbounded" where that could be neither proven nor refuted.
    """

    outcome: Outcome
    result: Result
    fault: str = ""
    claim: Outcome | None = None


def gate(compiled: Compiled | None, outcome: Outcome, options: Options, run: Run, sign: float) -> Checked:
    """The result that `outcome` has earned. There is no `compiled` model if the run stopped before that."""
    if compiled is None:
        return Checked(outcome, readout(None, outcome, run, sign, options.relax))
    with guarded(run):
        best = _check(compiled, outcome, options, run)
        others = _other_ways(compiled, options)
        overruled = outcome.status == "stalled" and _overrules_planner(compiled, options)
        while (best.fault or overruled) and not run.reason and (other := next(others, None)):
            overruled = False
            run.counts["repeated_solves"] += 1
            earlier = len(run.history)
            try:
                again = compiled.solver().solve(other, run)
            except SolverError:
                continue
            if best.claim is not None and again.status == best.claim.status:
                best = Checked(best.claim, readout(compiled, best.claim, run, sign, options.relax))
            else:
                best = _better(best, _check(compiled, again, other, run, earlier), sign)
    result = replace(best.result, **effort(compiled, run, sign))
    if best.fault:
        result = replace(result, status=run.reason or "stalled", message=best.fault)
    return best._replace(result=result)


def _overrules_planner(compiled: Compiled, options: Options) -> bool:
    """Whether the user chose the algorithm. With `relax` its own bound is wanted, and an oracle would fail again."""
    program = compiled.program
    if options.relax or program.is_opaque:
        return False
    return options != Options(options.gap) or any(term.summary().chosen_cuts for term in program.terms)


def _other_ways(compiled: Compiled, options: Options) -> Iterator[Options]:
    """Options that lead to other algorithms: the defaults, then the routes that apply, the most direct first."""
    default = Options(options.gap, relax=options.relax)
    plan = compiled.solver().plan(default)
    routes = [replace(default, route=route) for route in plan.routes[::-1] if route != plan.route]
    # A worst case or a later stage keeps its cuts, which may be at fault. The monolith does without them.
    place = bool(compiled.program.terms and routes and routes[0].route == "monolith")
    yield from (*routes[:place], *[default] * (default != options), *routes[place:])
    if len(plan.routes) == 1:
        yield replace(default, method=Proximal())


def _better(first: Checked, second: Checked, sign: float) -> Checked:
    """`second` if it is conclusive. Otherwise the one with the better solution, and the first fault."""
    if not second.fault and second.result.status in CONCLUSIVE:
        return second
    value, other = (math.inf if c.result.value is None else sign * c.result.value for c in (first, second))
    return second._replace(fault=first.fault) if other < value else first


def _check(compiled: Compiled, outcome: Outcome, options: Options, run: Run, earlier: int = 0) -> Checked:
    """The `earlier` entries of the run's history belong to solves before that of `outcome`."""

    def keeping(kept: Outcome, fault: str = "", claim: Outcome | None = None) -> Checked:
        return Checked(kept, readout(compiled, kept, run, compiled.sign, options.relax), fault, claim)

    if outcome.x is None and outcome.bound == math.inf and outcome.status != "infeasible":
        outcome = Outcome("infeasible", bound=math.inf, message="The model has no feasible point.")
    if outcome.status in _NO_OPTIMUM:
        try:
            with run.phase("check"):
                confirmed = confirm(compiled.program, outcome.status, run)
        except Stopped:
            confirmed = None
        doubt = f"A solver calls the model {outcome.status}"
        if confirmed is None:
            return keeping(Outcome("stalled"), f"{doubt}, but that could not be confirmed.", outcome)
        return keeping(outcome) if confirmed else keeping(Outcome("stalled"), f"{doubt}, but it is not.")

    checked, value = keeping(outcome), math.inf
    asked = outcome.asked if options.gap is None else options.gap
    if checked.result.value is not None:
        with run.phase("check"):
            fault = solution_fault(compiled, outcome, checked.result, options.relax)
        if fault:
            return keeping(replace(outcome, x=None, value=math.inf, gap=math.inf, evaluations=()), fault)
        value = compiled.sign * checked.result.value
        # An algorithm lowers its bound to a solution that beats it. The history still shows that it was false.
        bound = max([outcome.bound, *(progress.bound for progress in run.history[earlier:])])
        if bound - value > max(asked, TOLERANCE) * max(abs(value), outcome.floor):
            fault = f"A solver gave the bound {amount(compiled.sign * bound)}, which the solution beats."
            return keeping(replace(outcome, bound=-math.inf, gap=math.inf, row_duals=None), fault)
    gap = relative_gap(value, outcome.bound, outcome.floor)
    if outcome.status == "optimal" and not gap <= max(asked, _LEAST_GAP) * (1 + 1e-9):
        return checked._replace(fault=f"A solver calls the model solved, but the gap is {percent(gap)}.")
    return checked
