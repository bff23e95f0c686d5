"""Spellings that are valid, but that usually mean another model than the one they state.

Each finding names the culprit, says how it is read, and gives the way out.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from cvxpy.constraints import Inequality

from .._program import Indices, Mask
from .._stochastic import WorstCase
from .declarations import Declaration, StageSpec
from .mentions import mentioned_entries, unsliced
from .names import entry_name
from .stages.observe import entries_read, has_probabilities, observed_entries, risk_of
from .tree import kind_of, survey

_NEVER = np.iinfo(int).max


def misreadings(stages: Sequence[StageSpec]) -> list[str]:
    """What a solve warns of, apart from `unused_probabilities` and `ignored_values`."""
    users = _first_users(stages)
    return [
        *_early_decisions(stages),
        *_repeated_observations(stages),
        *_idle_observations(stages, users),
    ]


def ignored_values(uncertains: Iterable[Any]) -> list[str]:
    """A value may be set between solves, so this is asked at each."""
    return [
        f"The value given to the Uncertain {each.name()} is ignored: the solve covers its whole set. To plan for "
        f"one value, use a cp.Parameter, or assign {each.name()}.set = Scenarios([value]). To price a plan "
        "at one value, use result.evaluate."
        for each in uncertains
        if each.value is not None
    ]


def unused_probabilities(stages: Sequence[StageSpec]) -> list[str]:
    """Sets whose probabilities give way to the worst case, although no stage asks for `WorstCase()`."""
    found: dict[Any, str] = {}
    observed: dict[Any, Mask] = {}
    for stage in stages:
        for uncertain, entries in observed_entries(stage.observes) if stage.observes is not None else ():
            observed.setdefault(uncertain, np.zeros(uncertain.size, bool))[entries] = True
            if has_probabilities(uncertain) and stage.risk is None and isinstance(risk_of(stage), WorstCase):
                found[uncertain] = (
                    f"{stage.name} also observes a set without probabilities, and so takes the worst case. "
                    "Give that set probabilities too, or choose the stage's risk yourself."
                )
        for declaration in stage.declarations:
            for uncertain in _hidden_in_cost(declaration, observed):
                found.setdefault(
                    uncertain,
                    f"{declaration.label} is charged at their worst case, since {stage.name} has not observed "
                    "it. For the mean, declare that cost in the stage that recourse(observes=...) returns.",
                )
    counted = {u for each in stages[0].declarations if each.probability is not None for u in each.uncertains}
    for uncertain, (_, declaration) in _first_users(stages).items():
        if uncertain not in observed and uncertain not in counted:
            found.setdefault(
                uncertain,
                f"no stage observes it, so {declaration.label} must hold in every scenario. "
                "Observe it with recourse, give the coupling a probability, or leave the probabilities out.",
            )
    return [
        f"The probabilities of the scenarios of {uncertain.name()} are not used: {why}"
        for uncertain, why in found.items()
        if has_probabilities(uncertain)
    ]


def _hidden_in_cost(declaration: Declaration, observed: dict[Any, Mask]) -> list[Any]:
    """The uncertains with probabilities of which a cost reads entries that are not `observed`."""
    partly = {
        u for u in declaration.uncertains if has_probabilities(u) and not np.all(observed.get(u, False))
    }
    if declaration.cost is None or not partly:
        return []
    alone = declaration.but(constraints=())
    return [
        uncertain
        for uncertain in alone.uncertains
        if uncertain in partly
        and (uncertain not in observed or (entries_read(alone, uncertain) & ~observed[uncertain]).any())
    ]


def _first_users(stages: Sequence[StageSpec]) -> dict[Any, tuple[StageSpec, Declaration]]:
    """For each uncertain, the first declaration that mentions it."""
    users: dict[Any, tuple[StageSpec, Declaration]] = {}
    for stage in stages:
        for declaration in stage.declarations:
            for uncertain in declaration.uncertains:
                users.setdefault(uncertain, (stage, declaration))
    return users


def _repeated_observations(stages: Sequence[StageSpec]) -> Iterator[str]:
    """Entries that are observed again. A stage may list all that was seen so far, along with something new."""
    known: dict[Any, Any] = {}
    total = 0
    for stage in stages[1:]:
        observed = observed_entries(stage.observes)
        counts = {u: int(known[u][entries].sum()) if u in known else 0 for u, entries in observed}
        new = sum(len(entries) for _, entries in observed) - sum(counts.values())
        for uncertain, entries in observed:
            if counts[uncertain] == len(entries) > 0 and (not new or sum(counts.values()) < total):
                yield (
                    f"{stage.name.capitalize()} observes {uncertain.name()} again, and sees the same draw as "
                    "an earlier stage did. For a new draw make a new Uncertain, which may have the same set."
                )
            known.setdefault(uncertain, np.zeros(uncertain.size, bool))[entries] = True
        total += new


def _idle_observations(
    stages: Sequence[StageSpec], users: dict[Any, tuple[StageSpec, Declaration]]
) -> Iterator[str]:
    """Observations that nothing can respond to, while other data are taken at their worst."""
    if len(stages) == 1:
        return
    observers = {u: stage for stage in stages[1:] for u, _ in observed_entries(stage.observes)}
    unused = [uncertain for uncertain in observers if uncertain not in users]
    unseen = [uncertain for uncertain in users if uncertain not in observers]
    for observed in unused:
        if used := next((each for each in unseen if each.shape == observed.shape), None):
            yield (
                f"{observers[observed].name.capitalize()} observes {observed.name()}, which nothing uses, while "
                f"{users[used][1].label} uses {used.name()}, which no stage observes. Distinct Uncertains are "
                "independent, even over one set: use the same object in both places."
            )
    last = stages[-1]
    used = [uncertain for uncertain, stage in observers.items() if stage is last and uncertain in users]
    if used and not last.declarations:
        stage, declaration = users[used[0]]
        yield (
            f"Nothing is declared in {last.name}, so nothing responds to {used[0].name()}, and "
            f"{declaration.label} of {stage.name} takes it at its worst. Declare the response on the stage "
            "that recourse returned."
        )


def _early_decisions(stages: Sequence[StageSpec]) -> Iterator[str]:
    """Variables that belong to one stage, but are written as if a later stage decided all or part of them."""
    homes = {variable: depth for depth, stage in enumerate(stages) for variable in stage.owners}
    borrowed = {
        variable
        for depth, stage in enumerate(stages[1:], 1)
        for declaration in stage.declarations
        for variable in declaration.variables
        if homes[variable] < depth
    }
    named, named_by_decides = set(), {variable for stage in stages for variable in stage.decides}
    for variable, firsts in _first_mentions(stages, {v for v in borrowed if v.size > 1}).items():
        for stage in stages[1:] if variable in named_by_decides else ():
            firsts[:, stage.decides.get(variable, [])] = _NEVER
        for depths in firsts:
            if len(distinct := np.unique(depths[depths < _NEVER])) > 1:
                entry = entry_name(variable.name(), int(np.argmax(depths == distinct[1])), variable.shape)
                home, late = stages[firsts[0].min()].name, stages[distinct[1]].name
                yield (
                    f"All of {variable.name()} is decided in {home}, the first stage that mentions it, although "
                    f"{entry} is first used in {late}. To decide it there, pass decides=[{entry}] to recourse, "
                    f"or make a variable for each stage. If {home} is to decide it, put it in that stage's "
                    "objective, at a cost of zero if need be."
                )
                named.add(variable)
                break
    for stage in stages[1:]:
        for declaration in stage.declarations:
            if declaration.is_block and not declaration.owned and declaration.cost is not None:
                cost = survey([declaration.cost])
                if cost.variables and not cost.uncertains and named.isdisjoint(cost.variables):
                    variable = cost.variables[0]
                    named.add(variable)
                    yield (
                        f"The {declaration.label} of {stage.name} decides nothing: its {variable.name()} is "
                        f"decided in {stages[homes[variable]].name}, the first stage that mentions it. Make a "
                        f"new variable for {stage.name}, or move the earlier declarations that mention it there."
                    )


def _first_mentions(stages: Sequence[StageSpec], variables: set[Any]) -> dict[Any, Indices]:
    """For each entry: in row 0 the first stage that mentions it, and in row 1 the first that more than bounds it."""
    firsts: dict[Any, Indices] = {}
    waiting = set(variables)
    for depth, stage in enumerate(stages):
        for declaration in stage.declarations:
            if not (wanted := waiting.intersection(declaration.variables)):
                continue
            if declaration.external:
                waiting -= wanted
                continue
            bounds = [root for root in declaration.roots if _is_bound(root)]
            others = [root for root in declaration.roots if not _is_bound(root)]
            for rows, roots in ((slice(2), others), (slice(1), bounds)):
                for variable, entries in mentioned_entries(roots, wanted, through_atoms=True).items():
                    depths = firsts.setdefault(variable, np.full((2, variable.size), _NEVER))
                    where = rows, entries
                    depths[where] = np.minimum(depths[where], depth)
            waiting -= {v for v in wanted if v in firsts and firsts[v].max() < _NEVER}
    return firsts


def _is_bound(root: Any) -> bool:
    """Whether `root` compares a variable, or a slice of one, with numbers."""
    if type(root) is not Inequality:
        return False
    sides = [side for side in root.args if kind_of(unsliced(side)) != "variable"]
    return len(sides) == 1 and not ((other := survey(sides)).variables or other.uncertains)
