"""The later stages' decisions, as the user's variables in each scenario."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._program import Array
from ..._stochastic import (
    Decision,
    LaterStages,
    Node,
    Tree,
    Witness,
    best_response,
    refine,
    worst_leaf,
)
from ..tree import evaluate
from .layers import on_tree
from .templates import StageTemplates


@dataclass(frozen=True, eq=False)
class Scenario:
    """One path through the tree. `scenario[variable]` is a decision, and `scenario[uncertain]` the data.

    `cost` is the whole objective along the path. `probability` is None if a set has no probabilities.
    """

    probability: float | None
    cost: float
    values: dict[Any, Array]

    def __getitem__(self, key: Any) -> Any:
        named = [leaf for leaf in self.values if leaf.name() == key] if isinstance(key, str) else [key]
        if len(named) != 1 or named[0] not in self.values:
            raise KeyError(f"The scenario has {'several values' if named[1:] else 'no value'} for {key!r}.")
        return np.array(self.values[named[0]])[()]

    def __repr__(self) -> str:
        return f"Scenario(probability={self.probability!r}, cost={self.cost!r})"


class ScenarioList(Sequence[Scenario]):
    """All combinations of the observed sets' scenarios, the set observed last varying fastest."""

    def __init__(self, policy: TreePolicy, shape: tuple[int, ...]) -> None:
        self._policy, self._shape = policy, shape

    def __len__(self) -> int:
        return math.prod(self._shape)

    def __getitem__(self, index: Any) -> Any:
        picked = range(len(self))[index]
        if isinstance(picked, range):
            return [self[each] for each in picked]
        return self._policy.scenario([int(k) for k in np.unravel_index(picked, self._shape)])

    def __repr__(self) -> str:
        return f"<{len(self):,} scenarios>"


@dataclass(frozen=True, eq=False)
class TreePolicy:
    """A solution of all stages. `first` has the first stage's values, which cost `first_cost` and set `links`."""

    templates: StageTemplates
    later_stages: LaterStages
    sign: float
    first: dict[Any, Array]
    first_cost: float
    links: Array
    found: Witness
    gaps: dict[str, float]
    notes: tuple[str, ...] = ()

    @property
    def scenarios(self) -> ScenarioList:
        return ScenarioList(self, self.later_stages.tree.shape)

    @property
    def worst_case(self) -> dict[Any, Array]:
        later_stages = self.later_stages
        if not all(layer.risk.is_worst_case for layer in later_stages.layers):
            return {}
        return self._data(worst_leaf(later_stages, self.found.decisions).scenarios)

    def scenario(self, picks: Sequence[int]) -> Scenario:
        tree = self.later_stages.tree
        values, cost = self.first | self._data(picks), self.first_cost
        for depth in range(1, tree.depth + 1):
            decision = self._decisions[tree.node(depth, picks)]
            values |= self._values(depth, decision)
            cost += decision.cost
        chances = [source.probabilities for source in tree.sources]
        known = [float(each[tree.pick(picks, at)]) for at, each in enumerate(chances) if each is not None]
        return Scenario(
            math.prod(known) if len(known) == len(chances) else None, self.sign * cost + 0.0, values
        )

    def value_of(self, variable: Any) -> Array:
        """A later stage's variable in each scenario."""
        tree = self.later_stages.tree
        depth = next(
            t for t, stage in enumerate(self.templates.stages, 1) if variable in set(stage.variables)
        )
        by_node = {node: self._values(depth, self._decisions[node])[variable] for node in tree.nodes(depth)}
        return np.array([by_node[tree.node(depth, picks)] for picks in np.ndindex(tree.shape)])

    def evaluate(self, realization: Mapping[Any, Array]) -> Scenario:
        """The later stages' best decisions and their cost. Each stage knows only what it observes."""
        stages, history = self.templates, self.links
        values, cost = self.first | dict(realization), 0.0
        for depth, (stage, declared) in enumerate(zip(stages.stages, stages.declared), 1):
            sources = [
                source.given(depth, realization[uncertain].ravel())
                for source, uncertain in zip(self.later_stages.tree.sources, stages.observed_at)
            ]
            later_stages = on_tree(stages, Tree(sources, len(stages.stages)))
            node = Node(depth, later_stages.tree.root.scenarios)
            reply = best_response(later_stages, node, history, self.found.convexified)
            if not math.isfinite(reply.value) or reply.decisions is None:
                return Scenario(None, self.sign * reply.value, values)
            decision = reply.decisions[node]
            values |= self._values(depth, decision)
            history = np.concatenate([history, decision.x])
            if stage.hedged and not any(declaration.external for declaration in declared):
                costs = (declaration.cost for declaration in declared if declaration.cost is not None)
                cost += sum(evaluate(each, stages.parameters | values).item() for each in costs)
            else:
                cost += decision.cost
        return Scenario(None, self.sign * cost + 0.0, values)

    @cached_property
    def _decisions(self) -> dict[Node, Decision]:
        decisions, convexified = self.found
        return decisions if convexified else refine(self.later_stages, self.links, decisions)

    def _data(self, picks: Sequence[int]) -> dict[Any, Array]:
        values = self.later_stages.tree.data(Node(0, tuple(picks)))
        return {u: value.reshape(u.shape) for u, value in zip(self.templates.observed_at, values)}

    def _values(self, depth: int, decision: Decision) -> dict[Any, Array]:
        variables = self.templates.stages[depth - 1].variables
        parts = np.split(decision.x + 0.0, np.cumsum([variable.size for variable in variables], dtype=int))
        return {variable: part.reshape(variable.shape) for variable, part in zip(variables, parts)}
