"""A multi-stage program as a policy graph (Dowson 2020).

After each stage the past is summed up in a *node*, which says what can be observed next, and in a *state*, the
vector through which earlier decisions and data enter later stages. An *outcome* is one observation that can
follow one node.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._program import Array, Conic, Indices
from .._program.arrays import ranges
from .._program.template import Slopes, Template
from .._solvers import recession_cone
from .._stochastic import RiskMeasure


class NotStagewise(Exception):
    """The model cannot be solved stage by stage, for the reason given."""


@dataclass(frozen=True, eq=False)
class Period:
    """One stage's problem. Its last `incoming` columns are the state that it receives.

    The columns `outgoing` are the state that it hands on, and `decisions` are the user's variables. Its blocks
    begin at the columns `starts`, whose last entry is where they end.
    """

    name: str
    template: Template
    incoming: int
    outgoing: Indices
    decisions: Indices
    starts: Indices

    @property
    def own(self) -> int:
        """The number of columns before the incoming state."""
        return self.template.base.size - self.incoming

    @cached_property
    def is_integer(self) -> bool:
        return bool(self.template.base.integer.any())

    def is_costly(self, data: Array) -> bool:
        """Whether the signs and bounds alone show that the cost is never negative, for each row of `data`."""
        problem, slopes = self.template.base, self.template.cost
        used = problem.cost != 0
        cheapest = np.where(problem.cost > 0, problem.lower, problem.upper)[used]
        signs = (data[:, slopes.datum] * slopes.value >= 0) & (
            np.append(problem.lower, 1)[slopes.column] >= 0
        )
        return bool(signs.all() and problem.cost[used] @ cheapest + problem.offset >= 0)


class Transitions(NamedTuple):
    """The outcomes of one stage. Those that follow node n of the stage before begin at `first[n]`.

    Outcome k leads to the node `child[k]`. It reveals the `entries` of the uncertain data as `seen[k]`, and the
    stage's template then has the data `data[k]`.
    """

    first: Indices
    child: Indices
    probabilities: Array
    entries: Indices
    seen: Array
    data: Array

    @staticmethod
    def certain() -> Transitions:
        nothing = np.zeros((1, 0))
        return Transitions(np.arange(2), np.zeros(1, int), np.ones(1), np.zeros(0, int), nothing, nothing)

    @property
    def nodes(self) -> int:
        return int(self.child.max()) + 1

    def after(self, nodes: Indices) -> tuple[Indices, Indices]:
        """The outcomes of each of `nodes` in turn, and for each the position of its node among them."""
        counts = self.first[nodes + 1] - self.first[nodes]
        return ranges(self.first[nodes], counts), np.arange(len(nodes)).repeat(counts)


@dataclass(frozen=True, eq=False)
class Horizon:
    """Stage t has the problem `periods[t]`, and its outcomes are weighed by `risks[t]`.

    Stage 0 is the first stage, which has one outcome and receives no state.
    """

    periods: Sequence[Period]
    transitions: Sequence[Transitions]
    risks: Sequence[RiskMeasure]

    @cached_property
    def last_integer(self) -> int:
        """The last stage with integer columns, or -1. The cost to go is convex from there on."""
        return max((t for t, period in enumerate(self.periods) if period.is_integer), default=-1)

    def costless(self) -> Horizon:
        """Its value is zero if this horizon is feasible."""
        return self._with(
            [replace(p.template, base=p.template.base.costless(), cost=Slopes(1)) for p in self.periods]
        )

    def recession(self) -> Horizon:
        """The rays of this horizon within a box. Its value is negative if one of them lowers the cost."""

        def boxed(problem: Conic, own: int) -> Conic:
            rays, reach = recession_cone(problem), problem.magnitudes.copy()
            if len(rays.row_lower) != len(problem.row_lower) or rays.cones != problem.cones:
                raise NotStagewise("the rays of its cones cannot be stated")
            reach[own:] = np.inf
            return rays.but(lower=np.maximum(rays.lower, -reach), upper=np.minimum(rays.upper, reach))

        templates = []
        for period in self.periods:
            old = period.template
            slopes = (each.take(each.column >= 0) for each in (old.cost, old.rows, old.cone_rows))
            templates.append(Template(boxed(old.base, period.own), old.data_size, *slopes))
        return self._with(templates)

    def _with(self, templates: Sequence[Template]) -> Horizon:
        return replace(self, periods=[replace(p, template=each) for p, each in zip(self.periods, templates)])
