"""Scenario trees, kept implicit: independent scenario sets whose entries are revealed stage by stage."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from .._errors import ModelError
from .._program import Array, Indices, Mask

MOST_SCENARIOS = 100_000


@dataclass(frozen=True, eq=False)
class Source:
    """A scenario set. Row k of `values` is scenario k, flat. `revealed[t]` is what stage t + 1 observes."""

    name: str
    values: Array
    probabilities: Array | None
    revealed: tuple[Indices, ...]

    def known(self, stage: int) -> Mask:
        """Which entries have been observed when `stage` is decided."""
        known = np.zeros(self.values.shape[1], bool)
        for entries in self.revealed[:stage]:
            known[entries] = True
        return known

    def given(self, stage: int, value: Array) -> Source:
        """The set once what is known at `stage` has turned out as in `value`.

        It keeps the scenarios that agree. If none does, the others tell nothing of the rest, so all stay.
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


class Node(NamedTuple):
    """What is known at a stage: for each source, the first scenario that agrees with all seen so far."""

    stage: int
    scenarios: tuple[int, ...]


class Tree:
    """The tree of `sources` over `depth` later stages. Scenarios share a node until they are seen to differ."""

    def __init__(self, sources: Sequence[Source], depth: int) -> None:
        self.sources, self.depth = tuple(sources), depth
        self.root = Node(0, (0,) * len(sources))
        self.shape = tuple(len(source.values) for source in sources)
        if (count := math.prod(self.shape)) > MOST_SCENARIOS:
            sizes = " x ".join(map(str, self.shape[:8])) + (" x ..." if len(self.shape) > 8 else "")
            raise ModelError(
                f"The scenario tree has {count:,} scenarios ({sizes}), and at most {MOST_SCENARIOS:,} can be "
                "listed. Draw a sample of whole paths into one Scenarios set and let each stage observe its "
                'slice of it, or use policy="affine".'
            )
        self._only: tuple[Node, ...] | None = None
        self._firsts = [_first_alike(source) for source in sources]
        self._branches = [
            [_branches(source, before, after) for before, after in pairwise(firsts)]
            for source, firsts in zip(sources, self._firsts)
        ]

    def children(self, node: Node) -> tuple[list[Node], Array]:
        """The nodes that can follow `node`, and the probability of each given `node`."""
        options = [branches[node.stage][k] for branches, k in zip(self._branches, node.scenarios)]
        probabilities = np.ones(1)
        for _, chances in options:
            probabilities = np.outer(probabilities, chances).ravel()
        children = [Node(node.stage + 1, pick) for pick in product(*(ks for ks, _ in options))]
        if self._only is None:
            return children, probabilities
        kept = [child for child in children if any(self._related(child, other) for other in self._only)]
        return kept, np.full(len(kept), 1 / len(kept))

    def only(self, nodes: Sequence[Node]) -> Tree:
        """The part of the tree that leads to `nodes` or follows them, for questions of feasibility."""
        part = copy(self)
        part._only = tuple(nodes)
        return part

    def _related(self, first: Node, second: Node) -> bool:
        early, late = sorted((first, second))
        return self.node(early.stage, late.scenarios) == early

    def node(self, stage: int, scenario: Sequence[int]) -> Node:
        """Where the path of `scenario`, which has an index for each source, stands at `stage`."""
        return Node(stage, tuple(int(firsts[stage][k]) for firsts, k in zip(self._firsts, scenario)))

    def nodes(self, stage: int) -> Iterator[Node]:
        picks = product(*(np.unique(firsts[stage]).tolist() for firsts in self._firsts))
        return (Node(stage, pick) for pick in picks)

    def count(self, stage: int) -> int:
        return math.prod(len(np.unique(firsts[stage])) for firsts in self._firsts)

    def possible(self, node: Node, source: int) -> Indices:
        """The scenarios of a source that are still possible at `node`."""
        return np.flatnonzero(self._firsts[source][node.stage] == node.scenarios[source])

    def data(self, node: Node) -> list[Array]:
        """A value for each source, right in all entries that are known at `node`."""
        return [source.values[k] for source, k in zip(self.sources, node.scenarios)]

    def label(self, node: Node) -> str:
        seen = [
            f"scenario {k} of {source.name}"
            for source, k in zip(self.sources, node.scenarios)
            if any(len(entries) for entries in source.revealed[: node.stage])
        ]
        return " with ".join(seen) or "the only scenario"


def _first_alike(source: Source) -> list[Indices]:
    """For each stage, the first stage included, and each scenario: the first one that looks the same."""
    firsts = [np.zeros(len(source.values), int)]
    for entries in source.revealed:
        seen = np.column_stack([firsts[-1], source.values[:, entries] + 0.0])  # + 0.0: no negative zeros
        _, first, group = np.unique(seen, axis=0, return_index=True, return_inverse=True)
        firsts.append(first[group.ravel()])
    return firsts


def _branches(source: Source, before: Indices, after: Indices) -> dict[int, tuple[list[int], Array]]:
    """How each class of scenarios splits at a stage, with conditional probabilities.

    The first split keeps the probabilities as written, even if they do not quite sum to 1.
    """
    count = len(before)
    chances = np.full(count, 1 / count) if source.probabilities is None else source.probabilities
    mass = np.bincount(after, chances, count)
    split: dict[int, list[int]] = {}
    for child in np.unique(after).tolist():
        split.setdefault(int(before[child]), []).append(child)
    first_split = not before.any() and after.any()
    branches = {}
    for parent, children in split.items():
        total = 1.0 if first_split else mass[children].sum()
        uniform = np.full(len(children), 1 / len(children))
        branches[parent] = (children, mass[children] / total if total > 0 else uniform)
    return branches
