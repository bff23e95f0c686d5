"""What a primal heuristic is, and what it has to work with."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Protocol

import numpy as np

from .._pricing import Lagrangian, Region
from .._program import Array, Incumbent, Indices, Run


@dataclass
class HeuristicContext:
    """Where the dual method stands.

    `columns` are the pool's columns that the region allows, in the order of their `groups`. `weights` on them
    make the pseudo-solution: a point of the convexified program that nearly meets the couplings.
    `iterates` holds, for the latest sweeps, each group's answer.
    """

    lagrangian: Lagrangian
    region: Region
    prices: Array
    columns: Indices
    groups: Indices
    weights: Array
    iterates: list[Indices]
    incumbent: Incumbent
    run: Run

    @cached_property
    def shares(self) -> list[slice]:
        """Each group's part of `columns`."""
        ends = np.searchsorted(self.groups, np.arange(len(self.region.groups) + 1)).tolist()
        return [slice(start, stop) for start, stop in pairwise(ends)]

    @cached_property
    def reduced_costs(self) -> Array:
        """How much dearer each column is, at the prices, than the best of its group."""
        pool = self.lagrangian.pool
        values = np.where(pool.ray, np.inf, pool.values(self.prices))[self.columns]
        return values - np.minimum.reduceat(values, [share.start for share in self.shares])[self.groups]

    def shared_out(self, share: slice, count: int) -> list[Array]:
        """A group's part of the pseudo-solution as a point for each of its `count` members.

        As many members as the weights allow get a single pattern of integers; the others split the rest.
        """
        pool, used = self.lagrangian.pool, self.weights[share] > 1e-9
        columns, weights = self.columns[share][used], self.weights[share][used]
        points, patterns = np.array([pool.points[column] for column in columns]), pool.pattern[columns]
        members: list[Array] = []
        for pattern in (
            np.unique(patterns[patterns >= 0]) if count > 1 and not pool.ray[columns].any() else ()
        ):
            alike = patterns == pattern
            total = weights[alike].sum()
            members += [weights[alike] @ points[alike] / total] * int(total + 1e-6)
            weights[alike] *= max(1 - int(total + 1e-6) / total, 0.0)
        left = count - len(members)
        return members[:count] + [weights @ points / max(left, 1)] * left


class Heuristic(Protocol):
    name: str

    def recover(self, context: HeuristicContext, effort: int) -> None:
        """Offer candidates to `context.incumbent`. `effort` counts up from 0 while the gap stays open."""
