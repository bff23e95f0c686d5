"""The later stages' decisions on a scenario tree, and their response to other paths of the data."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._program import Array, Indices
from ..._stochastic import (
    Decision,
    LaterStages,
    ScenarioNode,
    ScenarioTree,
    Witness,
    best_response,
    refine,
    worst_leaf,
)
from ..batch import evaluate_many
from ..policy import Distribution, Policy, Report, Response, Responses
from .distributions import worst_path_weights
from .last_stage import LastStage
from .layers import on_tree
from .prices import priced_couplings, stage_prices
from .templates import StageTemplates


class TreePaths(Sequence[Response]):
    """All combinations of the observed sets' scenarios, the set observed last varying fastest."""

    def __init__(self, policy: TreePolicy) -> None:
        self._policy, self._shape = policy, policy.later_stages.tree.shape

    def __len__(self) -> int:
        return math.prod(self._shape)

    def __getitem__(self, index: Any) -> Any:
        return self._policy.along([int(k) for k in np.unravel_index(range(len(self))[index], self._shape)])


@dataclass(eq=False)
class TreePolicy(Policy):
    """`first` has the first stage's values, which cost `first_cost` and set `links`.

    Unless it `is_solved`, the decisions in `found` belong to other links, and the policy can only `simulate`.
    """

    templates: StageTemplates
    later_stages: LaterStages
    sign: float
    first: dict[Any, Array]
    first_cost: float
    links: Array
    found: Witness
    gaps: dict[str, float]
    notes: tuple[str, ...] = ()
    is_solved: bool = True

    def __post_init__(self) -> None:
        self.scenarios, self.worst_case = TreePaths(self), {}
        if self.is_solved and all(layer.risk.is_worst_case for layer in self.later_stages.layers):
            self.worst_case = self._data(worst_leaf(self.later_stages, self.found.decisions).scenarios)

    def along(self, path: Sequence[int]) -> Response:
        tree = self.later_stages.tree
        values, cost = self.first | self._data(path), self.first_cost
        for depth, stage in enumerate(self.templates.stages, 1):
            decision = self.decisions[tree.node(depth, path)]
            values |= stage.values(decision.x)
            cost += decision.cost
        chances, probability = self._chances, None
        if chances is not None:
            probability = math.prod(float(each[tree.pick(path, at)]) for at, each in enumerate(chances))
        return Response(probability, self.sign * cost + 0.0, values)

    def uncertains(self) -> list[Any]:
        return list(self.templates.observed_at)

    def value_of(self, leaf: Any) -> Array:
        tree = self.later_stages.tree
        if leaf in self.templates.observed_at:
            source, count = self.templates.sources[leaf], math.prod(tree.shape)
            picks = tree.pick(np.unravel_index(np.arange(count), tree.shape) if tree.shape else (), source)
            return tree.sources[source].values[np.broadcast_to(picks, count)].reshape(count, *leaf.shape)
        depth = self._depths[leaf]
        start = self.later_stages.starts[depth]
        by_node = self._by_node[depth - 1][:, self.templates.history[leaf] - start]
        return by_node[tree.positions(depth)].reshape(-1, *leaf.shape) + 0.0

    def worst_distribution(self) -> Distribution:
        tree, risks = self.later_stages.tree, [stage.risk for stage in self.templates.stages]
        costs = np.zeros(len(self.scenarios))
        for depth in range(1, tree.depth + 1):
            costs += np.array([self.decisions[node].cost for node in tree.nodes(depth)])[
                tree.positions(depth)
            ]
        points = {uncertain: self.value_of(uncertain) for uncertain in self.uncertains()}
        return Distribution(points, worst_path_weights(tree, risks, costs))

    def for_plan(self, x: Array) -> TreePolicy:
        return replace(self, links=self.templates.inputs @ x, is_solved=False)

    def couplings(self) -> list[tuple[int, str]]:
        return priced_couplings(self.templates, self.later_stages)

    def prices(self, depth: int) -> dict[str, Any]:
        tree = self.later_stages.tree
        histories = np.tile(self.links, (tree.count(depth), 1))
        leaves = np.unique(tree.positions(depth), return_index=True)[1]  # one path through each node
        earlier = (self._by_node[before - 1][tree.positions(before)[leaves]] for before in range(1, depth))
        return stage_prices(self.templates, self.later_stages, depth, np.hstack([histories, *earlier]))

    def simulate(self, samples: Mapping[Any, Array], count: int, report: Report) -> Responses:
        """Each stage takes its best decision, knowing only what it has observed."""
        stages, starts = self.templates.stages, self.later_stages.starts
        flat = {uncertain: samples[uncertain].reshape(count, -1) for uncertain in self.templates.observed_at}
        histories = np.full((count, starts[-1]), np.nan)
        histories[:, : starts[1]] = self.links
        costs, values = np.zeros(count), dict[Any, Array]()
        alive, group = np.arange(count), np.zeros(count, int)  # paths of one group look the same so far
        for depth, (stage, declared) in enumerate(zip(stages, self.templates.declared), 1):
            seen = (flat[u][:, self.templates.observed_at[u] == depth] for u in stage.observed)
            group = _groups(np.column_stack([group, *seen]))
            _, first, which = np.unique(group[alive], return_index=True, return_inverse=True)
            own_costs, decisions = self._decide(
                depth,
                histories[alive[first], : starts[depth]],
                flat,
                alive[first],
                lambda share, depth=depth: report((depth - 1 + share) / len(stages)),  # type: ignore[misc]
            )
            histories[alive, starts[depth] : starts[depth + 1]] = decisions[which]
            values |= stage.values(histories[:, starts[depth] : starts[depth + 1]])
            paid, is_finite = own_costs[which], np.isfinite(own_costs[which])
            if stage.hedged and not any(declaration.external for declaration in declared):
                fixed, varying = self.templates.parameters | self.first, {**samples, **values}
                terms = (evaluate_many(d.cost, fixed, varying, count) for d in declared if d.cost is not None)
                realized = sum((term.reshape(count) for term in terms), np.zeros(count))
                paid = np.where(is_finite, realized[alive], paid)
            costs[alive] += paid
            alive = alive[is_finite]
        return Responses(self.sign * costs + 0.0, values)

    def _decide(
        self, depth: int, histories: Array, flat: Mapping[Any, Array], rows: Indices, report: Report
    ) -> tuple[Array, Array]:
        """A stage's own cost and its decisions, after each of `histories` and these `rows` of the samples."""
        stage, tree = self.templates.stages[depth - 1], self.later_stages.tree
        if depth == tree.depth and stage.assembly is not None:
            last = LastStage(self.templates, histories, {u: (flat[u], rows) for u in stage.known})
            return last.decide(self.found.convexified, report)
        costs = np.empty(len(rows))
        decisions = np.full((len(rows), self.later_stages.layers[depth - 1].size), np.nan)
        for position, row in enumerate(rows.tolist()):
            seen = [values[row] for values in flat.values()]
            if self.is_solved and (node := tree.find(depth, seen)) is not None:
                decisions[position], costs[position] = self.decisions[node][:2]
            else:
                sources = [source.given(depth, value) for source, value in zip(tree.sources, seen)]
                given = on_tree(self.templates, ScenarioTree(sources, tree.depth))
                node = ScenarioNode(depth, given.tree.root.scenarios)
                reply = best_response(given, node, histories[position], self.found.convexified)
                costs[position] = reply.value
                if math.isfinite(reply.value) and reply.decisions is not None:
                    decisions[position], costs[position] = reply.decisions[node][:2]
            report((position + 1) / len(rows))
        return costs, decisions

    @cached_property
    def decisions(self) -> dict[ScenarioNode, Decision]:
        decisions, convexified = self.found
        return decisions if convexified else refine(self.later_stages, self.links, decisions)

    @cached_property
    def _by_node(self) -> list[Array]:
        """Each stage's decisions, with one row for each of its nodes."""
        tree = self.later_stages.tree
        return [np.array([self.decisions[node].x for node in tree.nodes(t + 1)]) for t in range(tree.depth)]

    @cached_property
    def _depths(self) -> dict[Any, int]:
        return {v: depth for depth, stage in enumerate(self.templates.stages, 1) for v in stage.variables}

    @cached_property
    def _chances(self) -> list[Array] | None:
        return leaf_probabilities(self.templates, self.later_stages.tree)

    def _data(self, path: Sequence[int]) -> dict[Any, Array]:
        values = self.later_stages.tree.data(ScenarioNode(0, tuple(path)))
        return {u: value.reshape(u.shape) for u, value in zip(self.templates.observed_at, values)}


def leaf_probabilities(templates: StageTemplates, tree: ScenarioTree) -> list[Array] | None:
    """Each set's probabilities. One without any is weighed evenly, unless a stage takes its worst case."""
    feared = {u for s in templates.stages if s.risk.is_worst_case for u in s.observed}
    chances = []
    for uncertain, source in zip(templates.observed_at, tree.sources):
        if source.probabilities is None and uncertain in feared:
            return None
        even = np.full(len(source.values), 1 / len(source.values))
        chances.append(even if source.probabilities is None else source.probabilities)
    return chances


def _groups(rows: Array) -> Indices:
    """A number for each row, which equal rows share."""
    packed = np.ascontiguousarray(rows + 0.0).view(f"V{rows.shape[1] * 8}")
    return np.unique(packed.ravel(), return_inverse=True)[1]
