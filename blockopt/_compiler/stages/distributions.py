"""Risk measures that read the scenarios' values, and the distribution at which a solution's risk is attained."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from ..._errors import ModelError
from ..._program import Array, Indices
from ..._sets import Custom, Geometry, Scenarios, geometry
from ..._stochastic import Ambiguity, Moments, Outcomes, RiskMeasure, ScenarioNode, ScenarioTree, Wasserstein
from ..declarations import StageSpec
from .observe import observed_entries, risk_of


def is_unlisted(stage: StageSpec) -> bool:
    """Whether the stage's risk ranges over distributions whose points are not listed as scenarios."""
    observed = [uncertain.set for uncertain, _ in observed_entries(stage.observes)]
    for part in risk_of(stage).parts:
        sets = (
            (part.supports or [None])
            if isinstance(part, Wasserstein)
            else observed * isinstance(part, Moments)
        )
        if not all(isinstance(each, Scenarios) for each in sets):
            return True
    return False


def check_distributions(later: Sequence[StageSpec]) -> None:
    """Refuse the measures that cannot apply to what their stages observe."""
    seen: set[Any] = set()
    for stage in later:
        observed, risk = observed_entries(stage.observes), risk_of(stage)
        for part in risk.parts:
            for uncertain, entries in observed:
                if isinstance(part, Ambiguity) and not isinstance(uncertain.set, Scenarios):
                    raise ModelError(
                        f"Ambiguity weighs scenarios, and {uncertain.name()} has none. Use Scenarios, such as a "
                        "sample of its set."
                    )
                if isinstance(part, Wasserstein | Moments) and (
                    uncertain in seen or len(entries) < uncertain.size
                ):
                    raise ModelError(
                        f"{type(part).__name__} is about the distribution of a whole Uncertain, and {stage.name} sees "
                        f"only a part of {uncertain.name()} first. Give that part an Uncertain of its own."
                    )
            if isinstance(part, Wasserstein):
                supports_of(part, [uncertain for uncertain, _ in observed])
        if sum(isinstance(part, Wasserstein) for part in risk.parts) > 1:
            raise ModelError(
                f"The mixture {risk!r} has several Wasserstein balls. Keep one, with the mean radius."
            )
        if is_unlisted(stage) and (len(later) > 1 or len(risk.parts) > 1):
            raise ModelError(
                f"The risk {risk!r} of {stage.name} ranges over points that are not listed. That is solved only for "
                "one later stage, and outside a mixture. List the support as Scenarios, such as a grid or a sample."
            )
        seen.update(uncertain for uncertain, _ in observed)


def supports_of(measure: Wasserstein, uncertains: Sequence[Any]) -> list[Geometry]:
    """The support of each uncertain, which must hold its scenarios. The list is empty if there is none."""
    if measure.supports and len(measure.supports) != len(uncertains):
        raise ModelError(
            f"The stage observes {len(uncertains)} Uncertains, and Wasserstein has {len(measure.supports)} supports. "
            "Give a list with one set for each, in the order of observes."
        )
    regions = [geometry(each) for each in measure.supports]
    for uncertain, region in zip(uncertains, regions):
        if isinstance(region, Custom) or region.shape != uncertain.shape:
            raise ModelError(
                f"The support of {uncertain.name()} must be a built-in set of shape {uncertain.shape}, not "
                f"{region.kind} of shape {region.shape}."
            )
        for number, point in enumerate(uncertain.set.values.reshape(-1, uncertain.size)):
            if not region.contains(point):  # type: ignore[attr-defined]
                raise ModelError(
                    f"Scenario {number} of {uncertain.name()} lies outside the support of Wasserstein. Widen the "
                    "support so that it holds every scenario."
                )
    return regions


def listed_sets(later: Sequence[StageSpec]) -> dict[Any, Any]:
    """Each observed uncertain's set. Its scenarios gain the other points of a listed support, at probability zero."""
    sets: dict[Any, Any] = {}
    for stage in later:
        observed = [uncertain for uncertain, _ in observed_entries(stage.observes)]
        sets |= {uncertain: uncertain.set for uncertain in observed if uncertain not in sets}
        for part in () if is_unlisted(stage) else risk_of(stage).parts:
            for uncertain, support in zip(observed, part.supports if isinstance(part, Wasserstein) else ()):
                count, values = (
                    len(uncertain.set.values),
                    np.concatenate([uncertain.set.values, support.values]),
                )
                firsts = _classes(values)[0]
                kept = np.union1d(np.arange(count), firsts)
                sets[uncertain] = Scenarios(
                    values[kept], np.pad(chances_of(uncertain.set), (0, len(kept) - count))
                )
    return sets


def stage_measure(stage: StageSpec, sets: Mapping[Any, Any], depths: Mapping[Any, Indices]) -> RiskMeasure:
    """The stage's measure for the outcomes into which each of its parents branches."""
    observed, risk = [uncertain for uncertain, _ in observed_entries(stage.observes)], risk_of(stage)
    reads_outcomes = any(isinstance(part, Ambiguity | Wasserstein | Moments) for part in risk.parts)
    if not reads_outcomes or is_unlisted(stage) or any(np.ptp(depths[u]) for u in observed):
        return risk.on(None)
    lists = [(sets[u].values.reshape(-1, u.size), *_classes(sets[u].values)) for u in observed]
    points = side_by_side([values[firsts] for values, firsts, _ in lists])
    of_scenario = np.zeros(1, int)
    for _, firsts, classes in lists:
        of_scenario = np.add.outer(of_scenario * len(firsts), classes).ravel()
    return risk.on(Outcomes(points, of_scenario))


def chances_of(scenarios: Scenarios) -> Array:
    count, given = len(scenarios.values), scenarios.probabilities
    return np.full(count, 1 / count) if given is None else given / given.sum()


def joint_scenarios(uncertains: Sequence[Any]) -> tuple[Array, Array]:
    """All combinations of the uncertains' scenarios as flat rows, and their probabilities."""
    points = side_by_side([u.set.values.reshape(-1, u.size) for u in uncertains])
    return points, reduce(np.kron, (chances_of(u.set) for u in uncertains))


def side_by_side(tables: Sequence[Array]) -> Array:
    """Each combination of one row of each table, the last table varying fastest."""
    picks = np.indices([len(table) for table in tables]).reshape(len(tables), -1)
    return np.hstack([table[pick] for table, pick in zip(tables, picks)])


def worst_path_weights(tree: ScenarioTree, risks: Sequence[RiskMeasure], costs: Array) -> Array:
    """The weight of each path of the tree, under which the mean of their `costs` is the nested risk."""
    firsts = np.unique(tree.positions(tree.depth), return_index=True)[1]
    ahead, shares = dict(zip(tree.nodes(tree.depth), costs[firsts].tolist())), dict[ScenarioNode, float]()
    for stage in reversed(range(tree.depth)):
        for node in tree.nodes(stage):
            children, probabilities = tree.children(node)
            own = np.array([ahead[child] for child in children])
            weights = risks[stage].weights_at(own, probabilities)
            ahead[node] = float(weights @ own)
            shares.update(zip(children, weights.tolist()))
    weights = np.ones(len(leaves := tree.positions(tree.depth)))
    for stage in range(1, tree.depth + 1):
        weights *= np.array([shares[node] for node in tree.nodes(stage)])[tree.positions(stage)]
    lists = (np.ones(len(s.values)) if s.probabilities is None else s.probabilities for s in tree.sources)
    chances = reduce(np.kron, lists)  # the paths that end in one node share its weight in these proportions
    chances = np.where(np.bincount(leaves, chances)[leaves] > 0, chances, 1.0)
    return weights * chances / np.bincount(leaves, chances)[leaves]


def _classes(values: Array) -> tuple[Indices, Indices]:
    """The first of each class of equal scenarios, in their order, and the class of each scenario."""
    _, firsts, classes = np.unique(
        values.reshape(len(values), -1) + 0.0, axis=0, return_index=True, return_inverse=True
    )
    return np.sort(firsts), firsts.argsort().argsort()[classes.ravel()]
