"""What a stage observes, which entries a declaration reads, and the checks of `recourse`'s arguments."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from ..._errors import ModelError
from ..._program import Indices, Mask
from ..._sets import Scenarios, StateSpace
from ..._stochastic import Expectation, RiskMeasure, WorstCase, as_measure
from ..canonical import affine_map, canonicalize
from ..declarations import Declaration, StageSpec
from ..mentions import arbitrary_values, selected, unsliced
from ..tree import children, kind_of, show, survey
from ..uncertain import Uncertain


def observed_items(observes: Any) -> list[Any]:
    """The expressions in the `observes` of a stage, which may be nested lists."""
    if isinstance(observes, (list, tuple)):
        return [item for each in observes for item in observed_items(each)]
    return [observes]


def observed_entries(observes: Any) -> list[tuple[Uncertain, Indices]]:
    """Each `Uncertain` in the `observes` of a stage, once, with the flat entries that are observed."""
    found: dict[Uncertain, list[Indices]] = {}
    for item in observed_items(observes):
        for uncertain, entries in _entries_in(item):
            found.setdefault(uncertain, []).append(entries)
    if not found:
        raise ModelError("A stage must observe something. Give an Uncertain, a slice of one, or a list.")
    return [(uncertain, np.unique(np.concatenate(parts))) for uncertain, parts in found.items()]


def _entries_in(item: Any) -> list[tuple[Uncertain, Indices]]:
    if kind_of(unsliced(item)) == "uncertain":
        return [selected(item)]
    found = survey([item] if isinstance(item, cp.Expression) else [])
    if found.variables or not found.uncertains or not survey([item], swap=found.uncertains).is_affine(item):
        raise ModelError(
            f"A stage cannot observe {show(item)}. Give an Uncertain, a slice of one such as d[:3], "
            "an affine function of these, or a list."
        )
    form = affine_map(item, known=arbitrary_values(found.parameters))
    used = form.template.rows.datum
    spans = {uncertain: form.data_span(uncertain) for uncertain in found.uncertains}
    return [(u, used[(used >= span.start) & (used < span.stop)] - span.start) for u, span in spans.items()]


def has_probabilities(uncertain: Uncertain) -> bool:
    if isinstance(uncertain.set, StateSpace):
        return uncertain.set.has_probabilities
    return isinstance(uncertain.set, Scenarios) and uncertain.set.probabilities is not None


def _can_be_weighed(uncertain: Uncertain, stage: StageSpec) -> bool:
    """Scenarios are equally likely unless they say otherwise. Only exact policies follow a Markov chain."""
    return isinstance(uncertain.set, Scenarios) or (has_probabilities(uncertain) and stage.policy == "exact")


def risk_of(stage: StageSpec) -> RiskMeasure:
    """The stage's risk measure: by default the expectation where there are probabilities."""
    if stage.risk is not None:
        return as_measure(stage.risk)
    likely = all(
        has_probabilities(u) and _can_be_weighed(u, stage) for u, _ in observed_entries(stage.observes)
    )
    return Expectation() if likely else WorstCase()


def check_stage(stage: StageSpec, earlier: Sequence[StageSpec]) -> None:
    """Refuse the mistakes that can be seen in a call to `recourse`."""
    observed = observed_entries(stage.observes)
    if not isinstance(stage.policy, str) or stage.policy not in ("exact", "affine"):
        raise ModelError(f'policy must be "exact" or "affine", not {stage.policy!r}.')
    if stage.cuts is not None and (not isinstance(stage.cuts, str) or stage.cuts not in ("single", "multi")):
        raise ModelError(f'cuts must be "single", "multi" or None, not {stage.cuts!r}.')
    risk = risk_of(stage)
    for uncertain, _ in observed:
        if risk.needs_probabilities and not _can_be_weighed(uncertain, stage):
            lack = "that an affine policy can use" * has_probabilities(uncertain)
            raise ModelError(
                f"{risk!r} needs probabilities, and {uncertain.name()} has {f'none {lack}'.strip()}. "
                "Use Scenarios, such as a sample of its set, or WorstCase()."
            )
    on_tree = stage.policy == "exact" and all(isinstance(u.set, Scenarios) for u, _ in observed)
    if stage.cuts is not None and not (on_tree and len(earlier) == 1):
        raise ModelError(
            "cuts chooses how the second stage of a scenario model is cut, and does not apply to "
            f"{stage.name} as declared. Leave it out."
        )


def entries_read(declaration: Declaration, uncertain: Uncertain) -> Mask:
    """The entries of `uncertain` that a declaration may depend on."""
    form = canonicalize(declaration.cost, declaration.constraints, foreign=declaration.variables, derive=True)
    template, read = form.template, np.zeros(uncertain.size, bool)
    used = np.zeros(template.data_size, bool)
    for slopes in (template.cost, template.rows, template.cone_rows):
        used[slopes.datum[slopes.value != 0]] = True
    for datum in form.data:
        if datum is uncertain:
            read |= used[form.data_span(datum)]
        elif used[form.data_span(datum)].any():
            read[support(datum, uncertain)] = True
    return read


def support(expression: Any, uncertain: Uncertain) -> Indices:
    """The entries of `uncertain` in the largest affine parts of an expression without variables."""
    found = survey([expression], swap=survey([expression]).uncertains)
    parts, stack = [np.zeros(0, int)], [expression]
    while stack:
        node = stack.pop()
        if not found.is_affine(node):
            stack += children(node)
        elif kind_of(node) != "constant":
            form = affine_map(node)
            if uncertain in form.data_starts:
                entries = form.template.rows.datum - form.data_starts[uncertain]
                parts.append(entries[(entries >= 0) & (entries < uncertain.size)])
    return np.concatenate(parts)
