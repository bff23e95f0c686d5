"""What solving scenarios at a point of the links has shown."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._program import Array, Indices, Mask
from .later_stages import Decision
from .scenario_tree import ScenarioNode


class ScenarioReply(NamedTuple):
    """One scenario's cost at a point of the links: `bound <= cost <= value`.

    With a `slope`, `bound + slope @ (links - point)` is at most the cost everywhere. Where `bound` is
    infinite, `excess + slope @ (links - point)` is at most zero wherever the scenario is feasible.
    """

    bound: float
    slope: Array | None = None
    excess: float = 0.0
    value: float = math.inf
    decisions: dict[ScenarioNode, Decision] | None = None
    unbounded: bool = False
    block_calls: int = 0


class Replies(NamedTuple):
    """The same for several scenarios, as arrays.

    The optimality cuts are `levels + slopes @ (links - point)`, with a level of minus infinity where there is
    none. The feasibility cuts, of which there may be any number, are `excess + normals @ (links - point) <= 0`.
    """

    bounds: Array
    levels: Array
    slopes: Array
    excess: Array
    normals: Array
    values: Array
    decisions: Sequence[dict[ScenarioNode, Decision] | None]
    unbounded: bool = False

    @staticmethod
    def of(replies: Sequence[ScenarioReply], width: int) -> Replies:
        bounds = np.array([reply.bound for reply in replies])
        sloped = np.array([reply.slope is not None for reply in replies], bool)
        slopes = np.zeros((len(replies), width))
        slopes[sloped] = np.reshape([r.slope for r in replies if r.slope is not None], (sloped.sum(), width))
        refused = sloped & (bounds == np.inf)
        return Replies(
            bounds,
            np.where(sloped & ~refused, bounds, -np.inf),
            slopes,
            np.array([reply.excess for reply in replies])[refused],
            slopes[refused],
            np.array([reply.value for reply in replies]),
            [reply.decisions for reply in replies],
            any(reply.unbounded for reply in replies),
        )


class Findings:
    """All that is known of each scenario at one point: `levels <= lower <= cost <= upper`.

    `levels` and `slopes` are each scenario's best cut there.
    """

    def __init__(self, point: Array, count: int) -> None:
        self.point = point
        self.levels, self.slopes = np.full(count, -np.inf), np.zeros((count, len(point)))
        self.lower, self.upper = np.full(count, -np.inf), np.full(count, np.inf)
        self.excess, self.normals = np.zeros(0), np.zeros((0, len(point)))
        self.decisions: list[dict[ScenarioNode, Decision] | None] = [None] * count
        self.relaxed = np.zeros(count, bool)  # whose continuous relaxation has been solved
        self.read = False  # whether the decisions of all those relaxations have been read
        self.tolerance = np.full(count, np.nan)  # to which each scenario itself has been solved
        self.unbounded = False  # whether some scenario's relaxation is
        self.cut_off = False  # whether a feasibility cut rules the point out

    def take(self, scenarios: Indices, replies: Replies) -> None:
        higher = replies.levels > self.levels[scenarios]
        self.levels[scenarios[higher]] = replies.levels[higher]
        self.slopes[scenarios[higher]] = replies.slopes[higher]
        for position in np.flatnonzero(replies.values < self.upper[scenarios]).tolist():
            self.decisions[scenarios[position]] = replies.decisions[position]
        self.upper[scenarios] = np.minimum(self.upper[scenarios], replies.values)
        self.lower[scenarios] = np.clip(replies.bounds, self.lower[scenarios], self.upper[scenarios])
        if len(replies.excess):
            self.excess = np.r_[self.excess, replies.excess]
            self.normals = np.vstack([self.normals, replies.normals])
        self.unbounded |= replies.unbounded

    def unsolved(self, tolerance: float) -> Mask:
        """The scenarios that have yet to be solved to `tolerance`."""
        return self.apart(self.lower, tolerance) & ~(self.tolerance <= tolerance)

    def apart(self, below: Array, tolerance: float) -> Mask:
        """Where no decisions are known within `tolerance` of `below`."""
        with np.errstate(invalid="ignore"):
            return np.isposinf(self.upper) | (self.upper - below > tolerance)
