"""The policy of dual dynamic programming, in the model's own variables."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._multistage import StagewisePolicy
from ..._program import Array, Run
from ..._sets import geometry
from ..._stochastic import ScenarioTree
from ..policy import Distribution, Policy, Report, Response, Responses
from .distributions import worst_path_weights
from .policy import leaf_probabilities
from .stagewise import Stagewise


@dataclass(eq=False)
class HorizonPolicy(Policy):
    """`first` has the first stage's values, which cost `first_cost` and hand on `state`.

    It has `scenarios` only if there is a `tree` that lists them.
    """

    compiled: Stagewise
    arrays: StagewisePolicy
    tree: ScenarioTree | None
    sign: float
    first: dict[Any, Array]
    first_cost: float
    state: Array
    gaps: dict[str, float]
    notes: tuple[str, ...]

    def __post_init__(self) -> None:
        self.scenarios = () if self.tree is None else _Paths(self, math.prod(self.tree.shape))

    @cached_property
    def worst_case(self) -> dict[Any, Array]:
        """Entries that no stage observes are those of some member of their set."""
        data = self.compiled.data
        if self.arrays.points is None or not all(
            s.risk.is_worst_case for s in self.compiled.templates.stages
        ):
            return {}
        path = np.full(data.entries, np.nan)
        for entries, values in self.arrays.worst_path(self.state, Run()):
            path[entries] = values
        return {u: _completed(u, path[data.numbers(u)]).reshape(u.shape) for u in data.uncertains}

    def uncertains(self) -> list[Any]:
        return [] if self.tree is None else self.compiled.data.uncertains

    def value_of(self, leaf: Any) -> Array:
        return np.zeros((0, *leaf.shape)) if self.tree is None else self.on_tree.values[leaf]

    def worst_distribution(self) -> Distribution | None:
        if self.tree is None:
            return None
        risks, costs = (
            [stage.risk for stage in self.compiled.templates.stages],
            self.sign * self.on_tree.costs,
        )
        points = {uncertain: self.value_of(uncertain) for uncertain in self.uncertains()}
        return Distribution(points, worst_path_weights(self.tree, risks, costs))

    def for_plan(self, x: Array) -> HorizonPolicy:
        return replace(self, state=self.compiled.term.inputs @ x)

    def simulate(self, samples: Mapping[Any, Array], count: int, report: Report) -> Responses:
        data, stages = self.compiled.data, self.compiled.templates.stages
        paths, every = (
            np.hstack([samples[u].reshape(count, -1) for u in data.uncertains]),
            np.arange(data.entries),
        )
        costs, values = np.zeros(count), dict[Any, Array]()
        steps = self.arrays.follow(
            self.state, paths, lambda t: data.values(self.compiled.reads[t], every, paths), Run()
        )
        for depth, (stage, step) in enumerate(zip(stages, steps), 1):
            costs += step.costs
            values |= stage.values(step.decisions)
            report(depth / len(stages))
        return Responses(self.sign * costs + 0.0, values)

    def sampled(self) -> dict[str, Response]:
        """Responses to a few random paths of the listed outcomes."""
        data, rng, count = self.compiled.data, np.random.default_rng(0), 2
        paths = np.tile(np.concatenate([geometry(u.set).member for u in data.uncertains]), (count, 1))
        nodes = np.zeros(count, int)
        for table in self.arrays.transitions[1:]:
            outcomes = rng.integers(table.first[nodes], table.first[nodes + 1])
            paths[:, table.entries], nodes = table.seen[outcomes], table.child[outcomes]
        found = self._along({u: paths[:, data.numbers(u)].reshape(count, *u.shape) for u in data.uncertains})
        return {f"random path {index}": self.response(found, index, None) for index in range(count)}

    @cached_property
    def on_tree(self) -> Responses:
        """The decisions and the data in every scenario."""
        tree = self.tree
        assert tree is not None
        count = math.prod(tree.shape)
        path = np.unravel_index(np.arange(count), tree.shape) if tree.shape else ()
        picks = (np.broadcast_to(tree.pick(path, number), count) for number in range(len(tree.sources)))
        sets = zip(self.compiled.data.uncertains, tree.sources, picks)
        return self._along({u: source.values[pick].reshape(count, *u.shape) for u, source, pick in sets})

    def response(self, found: Responses, index: int, probability: float | None) -> Response:
        values = self.first | {leaf: stack[index] for leaf, stack in found.values.items()}
        return Response(probability, float(self.sign * self.first_cost + found.costs[index]), values)

    def _along(self, samples: dict[Any, Array]) -> Responses:
        found = self.simulate(samples, len(next(iter(samples.values()))), lambda _: None)
        return found._replace(values=found.values | samples)


class _Paths(Sequence[Response]):
    def __init__(self, policy: HorizonPolicy, count: int) -> None:
        self._policy, self._count = policy, count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        policy, index = self._policy, range(self._count)[index]
        tree = policy.tree
        assert tree is not None
        path, chances = (
            np.unravel_index(index, tree.shape),
            leaf_probabilities(policy.compiled.templates, tree),
        )
        chance = chances and math.prod(float(each[tree.pick(path, at)]) for at, each in enumerate(chances))
        return policy.response(policy.on_tree, index, chance or (None if chances is None else 0.0))


def _completed(uncertain: Any, seen: Array) -> Array:
    """A member of the set that has the entries of `seen` that are not NaN."""
    if not (hidden := np.isnan(seen)).any():
        return seen
    shape = geometry(uncertain.set)
    if hasattr(shape, "within"):
        return np.asarray(
            shape.within(np.where(hidden, -np.inf, seen), np.where(hidden, np.inf, seen)).member
        )
    members = shape.vertices(2**16)
    agree = [] if members is None else members[(members[:, ~hidden] == seen[~hidden]).all(axis=1)]
    return np.where(hidden, agree[0] if len(agree) else shape.member, seen)
