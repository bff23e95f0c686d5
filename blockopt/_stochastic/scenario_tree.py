"""Scenario trees, kept implicit: independent scenario sets whose entries are revealed stage by stage."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from .._errors import ModelError
from .._program import Array, Indices, Mask

MOST_SCENARIOS = 100_000
NEVER = np.iinfo(np.int32).max  # the stage at which an entry is observed if no stage observes it


@dataclass(frozen=True, eq=False)
class ScenarioSet:
    """Row k of `values` is scenario k, flat. Entry j is first known at the stage `observed_at[j]`."""

    name: str
    values: Array
    probabilities: Array | None
    observed_at: Indices

    def known(self, stage: int) -> Mask:
        """Which entries have been observed when `stage` is decided."""
        return self.observed_at <= stage

    def given(self, stage: int, value: Array) -> ScenarioSet:
        """The set once what is known at `stage` has turned out as in `value`.

        It keeps the scenarios that agree. If none does, what is known says nothing of the rest, so all stay.
        """
        known = self.known(stage)
        if not known.any():
            return self
        if known.all():
            return replace(self, values=value[None], probabilities=None)
        agree = (self.values[:, known] == value[known]).all(axis=1)
        kept = agree if agree.any() else ~agree
        chances = np.ones(len(kept)) if self.probabilities is None else self.probabilities
        total = chances[kept].sum()
        values = np.where(known, value, self.values[kept])
        return replace(self, values=values, probabilities=chances[kept] / total if total > 0 else None)


class ScenarioNode(NamedTuple):
    """What is known at a stage: for each axis of the tree, the first scenario that agrees with all seen so far."""

    stage: int
    scenarios: tuple[int, ...]


class ScenarioTree:
    """The tree of `sources` over `depth` later stages. Scenarios share a node until they are seen to differ.

    Its axes are the sources with more than one scenario, whose numbers of scenarios are its `shape`. A path is
    an index along each axis. So the size of a node does not grow with the number of stages.
    """

    def __init__(self, sources: Sequence[ScenarioSet], depth: int) -> None:
        self.sources, self.depth = tuple(sources), depth
        branching = [index for index, source in enumerate(sources) if len(source.values) > 1]
        self.shape = tuple(len(sources[index].values) for index in branching)
        self.root = ScenarioNode(0, (0,) * len(branching))
        if (count := math.prod(self.shape)) > MOST_SCENARIOS:
            sizes = " x ".join(map(str, self.shape[:8])) + (" x ..." if len(self.shape) > 8 else "")
            raise ModelError(
                f"The scenario tree has {count:,} scenarios ({sizes}), and at most {MOST_SCENARIOS:,} can be "
                "listed. Draw a sample of whole paths into one Scenarios set and let each stage observe its "
                'slice of it, or use policy="affine".'
            )
        self._only: tuple[ScenarioNode, ...] | None = None
        self._axis_of = {index: axis for axis, index in enumerate(branching)}
        self._axes = [_Partitions(sources[index]) for index in branching]

    def children(self, node: ScenarioNode) -> tuple[list[ScenarioNode], Array]:
        """The nodes that can follow `node`, and the probability of each given `node`."""
        options = [axis.branches(node.stage + 1, k) for axis, k in zip(self._axes, node.scenarios)]
        probabilities = np.ones(1)
        for _, chances in options:
            probabilities = np.outer(probabilities, chances).ravel()
        children = [ScenarioNode(node.stage + 1, pick) for pick in product(*(ks for ks, _ in options))]
        if self._only is None:
            return children, probabilities
        kept = [child for child in children if any(self._related(child, other) for other in self._only)]
        return kept, np.full(len(kept), 1 / len(kept))

    def only(self, nodes: Sequence[ScenarioNode]) -> ScenarioTree:
        """The part of the tree that leads to `nodes` or follows them, for questions of feasibility."""
        part = copy(self)
        part._only = tuple(nodes)
        return part

    def _related(self, first: ScenarioNode, second: ScenarioNode) -> bool:
        early, late = sorted((first, second))
        return self.node(early.stage, late.scenarios) == early

    def node(self, stage: int, path: Sequence[int]) -> ScenarioNode:
        """Where `path` stands at `stage`."""
        return ScenarioNode(stage, tuple(int(axis.firsts(stage)[k]) for axis, k in zip(self._axes, path)))

    def find(self, stage: int, values: Sequence[Array]) -> ScenarioNode | None:
        """The node of `stage` at which each source looks as in `values`, if there is one."""
        path = []
        for source, value in zip(self.sources, values):
            known = source.known(stage)
            agree = (source.values[:, known] == value[known]).all(axis=1)
            if not agree.any():
                return None
            path += [int(agree.argmax())] * (len(agree) > 1)
        return self.node(stage, path)

    def nodes(self, stage: int) -> Iterator[ScenarioNode]:
        picks = product(*(axis.classes(stage).tolist() for axis in self._axes))
        return (ScenarioNode(stage, pick) for pick in picks)

    def count(self, stage: int) -> int:
        return math.prod(len(axis.classes(stage)) for axis in self._axes)

    def positions(self, stage: int) -> Indices:
        """For each path, in C order, the position of its node among the `nodes` of `stage`."""
        positions = np.zeros(1, int)
        for axis in self._axes:
            classes = axis.classes(stage)
            positions = np.add.outer(
                positions * len(classes), classes.searchsorted(axis.firsts(stage))
            ).ravel()
        return positions

    def pick(self, path: Sequence[Any], source: int) -> Any:
        """The scenario of a source on `path`, whose indices may be arrays."""
        return path[self._axis_of[source]] if source in self._axis_of else 0

    def possible(self, node: ScenarioNode, source: int) -> Indices:
        """The scenarios of a source that are still possible at `node`."""
        if (axis := self._axis_of.get(source)) is None:
            return np.zeros(1, int)
        return np.flatnonzero(self._axes[axis].firsts(node.stage) == node.scenarios[axis])

    def data(self, node: ScenarioNode) -> list[Array]:
        """A value for each source, right in all entries that are known at `node`."""
        return [source.values[self.pick(node.scenarios, at)] for at, source in enumerate(self.sources)]

    def label(self, node: ScenarioNode) -> str:
        seen = [
            f"scenario {k} of {axis.source.name}"
            for axis, k in zip(self._axes, node.scenarios)
            if axis.source.known(node.stage).any()
        ]
        return " with ".join(seen) or "the only scenario"


class _Partitions:
    """The scenarios of one set in classes that look the same, which split as the stages observe more.

    A class goes by its first scenario. Only the stages at which some class splits are stored.
    """

    def __init__(self, source: ScenarioSet) -> None:
        self.source, count = source, len(source.values)
        self._stages, self._firsts, self._classes = [0], [np.zeros(count, int)], [np.zeros(1, int)]
        self._splits: dict[int, dict[int, tuple[list[int], Array]]] = {}
        order = source.observed_at.argsort(kind="stable")
        stages, starts = np.unique(source.observed_at[order], return_index=True)
        for stage, entries in zip(stages.tolist(), np.split(order, starts[1:])):
            if stage == NEVER or len(self._classes[-1]) == count:
                break
            seen = np.column_stack([self._firsts[-1], source.values[:, entries] + 0.0])  # no negative zeros
            _, first, group = np.unique(seen, axis=0, return_index=True, return_inverse=True)
            if len(first) > len(self._classes[-1]):
                self._stages.append(stage)
                self._firsts.append(first[group.ravel()])
                self._classes.append(np.sort(first))
                self._splits[stage] = self._last_split()

    def firsts(self, stage: int) -> Indices:
        """The class of each scenario."""
        return self._firsts[bisect_right(self._stages, stage) - 1]

    def classes(self, stage: int) -> Indices:
        return self._classes[bisect_right(self._stages, stage) - 1]

    def branches(self, stage: int, parent: int) -> tuple[list[int], Array]:
        """The classes of `stage` within a class of the stage before, with their conditional probabilities."""
        return self._splits[stage][parent] if stage in self._splits else ([parent], np.ones(1))

    def _last_split(self) -> dict[int, tuple[list[int], Array]]:
        """The first split keeps the probabilities as written, even if they do not quite sum to 1."""
        (before, after), chances = self._firsts[-2:], self.source.probabilities
        count = len(before)
        mass = np.bincount(after, np.full(count, 1 / count) if chances is None else chances, count)
        split: dict[int, list[int]] = {}
        for child, parent in zip(self._classes[-1].tolist(), before[self._classes[-1]].tolist()):
            split.setdefault(parent, []).append(child)
        branches = {}
        for parent, children in split.items():
            total = 1.0 if len(self._firsts) == 2 else mass[children].sum()
            uniform = np.full(len(children), 1 / len(children))
            branches[parent] = (children, mass[children] / total if total > 0 else uniform)
        return branches
