"""From the outcome of a program to the result of its model."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

from .._compiler.compiled import Compiled
from .._compiler.plans import later_prices
from .._compiler.tree import evaluate, kind_of, survey
from .._program import Array, Outcome, Progress, Run, relative_gap
from .display import amount, listing
from .estimate import drawn
from .replay import Replay
from .result import History, Result, Stats
from .translation import Translation, known
from .values import Prices, Values, WorstDistribution

_RELAXED = "The value and the solution are those of the convexified problem (relax=True)."
_NOISE = 1e-6  # of the value: two sides this close are one


def signed(progress: Progress, sign: float) -> Progress:
    """`progress` in the sense of a model whose objective is `sign` times the program's."""
    value = None if progress.value is None else sign * progress.value + 0.0
    return progress._replace(bound=sign * progress.bound + 0.0, value=value)


def readout(compiled: Compiled | None, outcome: Outcome, run: Run, sign: float, relax: bool) -> Result:
    """What a run says that it found, unchecked. It has no `compiled` model if it stopped while compiling."""
    found = _verdict(outcome, sign)
    if (
        compiled is not None
        and outcome.row_duals is not None
        and outcome.status not in ("infeasible", "unbounded")
    ):
        found["prices"] = compiled.prices(outcome.row_duals, outcome.cone_duals)
    if compiled is not None and outcome.x is not None:
        with run.phase("readout"):
            found |= _solution(compiled, outcome, outcome.x + 0.0, relax)
            if later := later_prices(found["_replay"].compiled, found["_replay"].policy, outcome.x):
                found["prices"] = Prices(found.get("prices", {}), *later)
    return Result(message=outcome.message, **found, **effort(compiled, run, sign))


def effort(compiled: Compiled | None, run: Run, sign: float) -> dict[str, Any]:
    """The `stats`, the `steps` and the `history` of a run so far."""
    calls, blocks = run.counts["block_calls"], len(compiled.program.blocks) if compiled else 0
    stats = Stats(calls, calls / max(blocks, 1), run.elapsed, dict(run.times), dict(run.counts))
    return {
        "stats": stats,
        "steps": tuple(run.steps),
        "history": History(signed(progress, sign) for progress in run.history),
    }


def _verdict(outcome: Outcome, sign: float) -> dict[str, Any]:
    return {"status": outcome.status, "bound": float(sign * outcome.bound + 0.0), "gap": float(outcome.gap)}


def _solution(compiled: Compiled, outcome: Outcome, x: Array, relax: bool) -> dict[str, Any]:
    sign, translation = compiled.sign, Translation(compiled, x)
    slack = 0.0 if relax else _epigraph_slack(compiled, x, compiled.parameters | translation.plain)
    certain_cost = _certain_cost(compiled, outcome, x) - slack
    outcome = _repriced(outcome, slack)
    policy = None if compiled.recourse is None else compiled.recourse.report(outcome)
    worst_case, worst_cases, doubt = _worst_cases(compiled, outcome, x)
    found = _verdict(outcome, sign) | {"_solution": translation.first}
    notes = [_RELAXED] * relax + compiled.notes + _separate_worst_cases(compiled)
    if sampled := [uncertain.name() for uncertain in drawn(compiled)]:
        notes.append(
            f"The value and the bound are those of a sample of {listing(sampled, most=3)}, and prove nothing about "
            "the distribution behind it. For that, see result.estimate."
        )
    if policy is not None:
        notes += policy.notes
        worst_case |= policy.worst_case
        found |= {
            "recourse_gaps": dict(policy.gaps),
            "worst_distribution": WorstDistribution(policy.worst_distribution),
            "rules": translation.rules(getattr(policy, "rules", {})),
        }
        found["scenarios"] = translation.scenarios(policy, Values.of(worst_case))
        if policy.worst_case:
            doubt += _doubt(outcome.evaluations[len(compiled.assembly.program.terms) :])
    if math.isfinite(outcome.value):
        found["value"] = float(sign * outcome.value + 0.0)
        if doubt > _NOISE * max(abs(outcome.value), abs(outcome.bound)):
            low, high = found["value_range"] = tuple(sorted([found["value"], sign * (outcome.value - doubt)]))
            notes.append(
                f"The solution's worst case is proven to lie between {amount(low)} and {amount(high)}, "
                "and the value takes the safe side."
            )
    value_of = partial(known, {}) if policy is None else policy.value_of
    observed = [] if policy is None else policy.uncertains()
    found["_others"] = translation.lookup(value_of, observed, True, Values())
    found["_copies"] = translation.copies(value_of)
    found["_replay"] = Replay(compiled.for_replay(), x, certain_cost, policy)
    return found | {
        "worst_case": Values.of(worst_case),
        "worst_case_by_name": worst_cases,
        "notes": tuple(notes),
    }


def _separate_worst_cases(compiled: Compiled) -> list[str]:
    """A note for each uncertain that several of the first stage's costs take at their worst."""
    users: dict[Any, list[str]] = {}
    for placed in compiled.assembly.placed:
        for cost in (hedge.source for hedge in placed.unit.hedges if kind_of(hedge.source) != "constraint"):
            for uncertain in survey([cost]).uncertains:
                users.setdefault(uncertain, []).append(placed.unit.declaration.label)
    return [
        f"Each of {listing(labels, most=3)} is charged at its own worst case of {uncertain.name()}. For one "
        "worst case of their sum, put them in one call to penalize."
        for uncertain, labels in users.items()
        if len(labels) > 1
    ]


def _epigraph_slack(compiled: Compiled, x: Array, values: dict[Any, Any]) -> float:
    """By how much the program's cost at `x` exceeds that of the user's own nonlinear expressions."""
    slack = 0.0
    for placed in compiled.assembly.placed:
        unit, problem = placed.unit, placed.unit.form.problem
        if not unit.declaration.is_linear and unit.cost is not None:
            excess = problem.value(x[compiled.assembly.columns(placed)[: problem.size]])
            excess -= evaluate(unit.cost, values).item()
            slack += excess if math.isfinite(excess) else 0.0  # a hair outside a domain, or no formula
    return slack


def _repriced(outcome: Outcome, slack: float) -> Outcome:
    """`outcome` at its true value. Solvers' tolerances can make that the higher one, and reopen the gap."""
    if not slack or not math.isfinite(outcome.value):
        return outcome
    value = outcome.value - slack
    bound = min(outcome.bound, value)
    return replace(outcome, value=value, bound=bound, gap=relative_gap(value, bound, outcome.floor))


def _certain_cost(compiled: Compiled, outcome: Outcome, x: Array) -> float:
    """The first stage's cost without its uncertain parts."""
    if not compiled.uncertains:
        return outcome.value
    assembly, program = compiled.assembly, compiled.program
    cost = sum(
        placed.unit.form.problem.value(x[assembly.columns(placed)[: placed.unit.form.problem.size]])
        for placed in assembly.placed
    )
    if any(placed.unit.declaration.external for placed in assembly.placed):  # their cost is what is left
        cost += outcome.value - program.monolith.value(x) - sum(each.upper for each in outcome.evaluations)
    return cost


def _worst_cases(
    compiled: Compiled, outcome: Outcome, x: Array
) -> tuple[dict[Any, Any], dict[str, Any], float]:
    """The worst cases by uncertain and by declaration, and how far from proven their costs are.

    Where an uncertain has several, a cost's comes before a constraint's, and then the first declared.
    """
    of_costs: dict[Any, Any] = {}
    of_constraints: dict[Any, Any] = {}
    named: dict[str, dict[Any, Any]] = {}
    doubt = 0.0
    for placed, hedge, point, evaluations in compiled.hedges(x, outcome.evaluations):
        if len(evaluations) < len(hedge.inputs):  # the run stopped before this point was evaluated
            continue
        is_cost = kind_of(hedge.source) != "constraint"
        doubt += _doubt(evaluations) if is_cost else 0.0
        for uncertain, value in hedge.part.worst_case(point, evaluations).items():
            (of_costs if is_cost else of_constraints).setdefault(uncertain, value)
            named.setdefault(placed.unit.declaration.name, {})[uncertain] = value
    return of_constraints | of_costs, {name: Values.of(values) for name, values in named.items()}, doubt


def _doubt(evaluations: Any) -> float:
    return sum(each.upper - each.lower for each in evaluations if each.upper > each.lower)
