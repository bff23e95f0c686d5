"""What can be observed at each stage, as the nodes and outcomes of a policy graph.

A decision sees values, and not which path of a set has produced them. So a node holds, for each source, the
states that agree with all that has been seen, with their conditional probabilities.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._plan import THRESHOLDS
from .._program import Array, Indices, Sparse
from .._program.arrays import ranges
from .horizon import NotStagewise, Transitions

Belief = tuple[
    int, tuple[int, ...], tuple[float, ...]
]  # a layer, some of its states, and their probabilities
_START: Belief = (-1, (0,), (1.0,))


class DataWalk(NamedTuple):
    """Uncertain data as a walk through layers of states, independent of all other sources.

    State s of layer p gives the `entries[p]` of the data the values `values[p][s]`. `moves[p]` has an entry,
    perhaps zero, for each move into layer p. Unless the source `is_weighted`, only their positions count.
    """

    name: str
    entries: Indices
    values: Sequence[Array]
    moves: Sequence[Sparse]
    is_weighted: bool = True


class _Branches(NamedTuple):
    probabilities: Array
    values: Array
    beliefs: Sequence[Belief | None]  # None once the source has nothing more to show


def transitions(
    sources: Sequence[DataWalk], depths: Indices, needed: Indices, names: Sequence[str]
) -> Iterator[tuple[Transitions, Indices]]:
    """The outcomes of each of the later stages `names`, and which entries their `data` hold.

    Entry j of the data is observed at stage `depths[j]`, and its value is remembered up to stage `needed[j]`.
    """
    observed: list[list[_Observer]] = [[] for _ in names]
    for number, source in enumerate(sources):
        observer = _Observer(number, source, depths, len(names))
        for depth in observer.layers:
            observed[depth - 1].append(observer)
    nodes: list[tuple[dict[int, Belief], Array]] = [({}, np.zeros(0))]
    carried, total = np.zeros(0, int), 0
    for depth, (name, observers) in enumerate(zip(names, observed), 1):
        fresh = np.concatenate([np.zeros(0, int), *(each.entries(depth) for each in observers)])
        known = np.concatenate([carried, fresh])
        kept, numbers = needed[known] > depth, dict[object, int]()
        children: list[Any] = []
        first, child, chances, tables = [0], [], [], []
        for beliefs, memory in nodes:
            options = [each.branches(beliefs.get(each.number, _START), depth) for each in observers]
            shape = [len(option.beliefs) for option in options]
            total += (count := math.prod(shape))
            if count > THRESHOLDS.stage_outcomes or total > THRESHOLDS.horizon_outcomes:
                raise NotStagewise(
                    f"{name} has {count:,} outcomes, and at most {THRESHOLDS.stage_outcomes:,} can be listed"
                    if count > THRESHOLDS.stage_outcomes
                    else f"what it must remember of the data has over {THRESHOLDS.horizon_outcomes:,} cases by {name}"
                )
            picks = np.indices(shape).reshape(len(shape), count)
            table = np.hstack([np.tile(memory, (count, 1)), *(o.values[k] for o, k in zip(options, picks))])
            chances.append(
                math.prod((o.probabilities[k] for o, k in zip(options, picks)), start=np.ones(count))
            )
            for pick, remembered in zip(picks.T.tolist(), table[:, kept]):
                after = beliefs | {each.number: o.beliefs[k] for each, o, k in zip(observers, options, pick)}
                still_open = {number: belief for number, belief in after.items() if belief is not None}
                child.append(numbers.setdefault((*still_open.items(), remembered.tobytes()), len(numbers)))
                if len(numbers) > len(children):
                    children.append((still_open, remembered))
            first.append(len(child))
            tables.append(table)
        table = np.vstack(tables)
        seen = table[:, len(carried) :]
        yield (
            Transitions(np.array(first), np.array(child), np.concatenate(chances), fresh, seen, table),
            known,
        )
        nodes, carried = children, known[kept]


class _Observer:
    """Follows one source. `layers` lists, for each stage that observes it, the layers that are seen then."""

    def __init__(self, number: int, source: DataWalk, depths: Indices, stages: int) -> None:
        self.number, self._source, self._depths = number, source, depths[source.entries]
        self.layers: dict[int, list[int]] = {}
        for layer, own in enumerate(self._depths):
            for depth in np.unique(own[own <= stages]).tolist():
                if depth < max(self.layers, default=0):
                    raise NotStagewise(f"the periods of {source.name} are not observed in their order")
                self.layers.setdefault(depth, []).append(layer)
        self._last = max(self.layers, default=0)

    def entries(self, depth: int) -> Indices:
        return np.concatenate([self._source.entries[p][self._depths[p] == depth] for p in self.layers[depth]])

    def branches(self, belief: Belief, depth: int) -> _Branches:
        """What stage `depth` may see after `belief`, in the order of the source's states."""
        found = [(1.0, np.zeros(0), belief)]
        for layer in self.layers[depth]:
            found = [
                (chance * share, np.concatenate([values, more]), after)
                for chance, values, before in found
                for share, more, after in self._split(before, layer, depth)
            ]
            if len(found) > THRESHOLDS.stage_outcomes:
                raise NotStagewise(
                    f"one stage sees {self._source.name} take over {THRESHOLDS.stage_outcomes:,} values"
                )
        chances, table, beliefs = zip(*found)
        return _Branches(
            np.array(chances), np.array(table), beliefs if depth < self._last else [None] * len(found)
        )

    def _split(self, belief: Belief, layer: int, depth: int) -> Iterator[tuple[float, Array, Belief]]:
        """Move on to `layer`, and group its states by what stage `depth` sees of them."""
        source, states, weights = self._source, np.array(belief[1]), np.array(belief[2])
        for moves in source.moves[belief[0] + 1 : layer + 1]:
            counts = moves.indptr[states + 1] - moves.indptr[states]
            arcs = ranges(moves.indptr[states], counts)
            states, end = np.unique(moves.indices[arcs], return_inverse=True)
            weights = np.bincount(end, weights.repeat(counts) * moves.data[arcs])
        if not source.is_weighted:
            weights = np.full(len(states), 1 / len(states))
        seen = source.values[layer][states][:, self._depths[layer] == depth] + 0.0
        groups: dict[bytes, list[int]] = {}
        for position, row in enumerate(seen):
            groups.setdefault(row.tobytes(), []).append(position)
        listed, masses = states.tolist(), weights.tolist()
        for members in groups.values():
            mass = sum(masses[k] for k in members)
            shares = (round(masses[k] / mass, 13) if mass else 1 / len(members) for k in members)
            yield mass, seen[members[0]], (layer, tuple(listed[k] for k in members), tuple(shares))
