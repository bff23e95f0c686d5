"""Finding out which blocks would make up for the rounding of others."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..._heuristics import HeuristicContext
from ..._program import Conic
from ..algorithm import Context, Verdict
from .proximal_bundle import LagrangianBundle

_SWEEPS = 6  # at each depth


def dive(context: Context, root: LagrangianBundle, accuracy: float, depth: int) -> Iterator[HeuristicContext]:
    """The root's situation, with more weighted columns at each depth.

    The blocks that the pseudo-solution leaves undecided are held to one pattern of integers, and the prices
    move until other blocks make up the difference. A neighbourhood that frees those too can reach solutions
    that the root's columns never suggest.
    """
    inner, extra = root, np.zeros(0)
    for _ in range(depth):
        if context.incumbent.done or not (changes := _roundings(inner.heuristic_context())):
            return
        inner = LagrangianBundle(
            context, inner.region.narrow(changes), inner.center, inner.control.step, exploring=True
        )
        inner.sweeper.quick = True
        try:
            inner.maximize(accuracy, sweeps=_SWEEPS, proof=False)
        except Verdict:
            return
        below, above = inner.heuristic_context(), root.heuristic_context()
        extra = np.append(extra, np.zeros(len(context.lagrangian.pool) - len(extra)))
        np.add.at(extra, below.columns, below.weights)
        yield replace(above, weights=above.weights + extra[above.columns])


def _roundings(situation: HeuristicContext) -> list[tuple[int | None, Any, Any, Any]]:
    """Hold each undecided block to its integers in the incumbent, or else to the weightiest of its patterns."""
    program, pool, x = (
        situation.lagrangian.decomposition.program,
        situation.lagrangian.pool,
        situation.incumbent.x,
    )
    changes: list[tuple[int | None, Any, Any, Any]] = []
    for group, share in zip(situation.region.groups, situation.shares):
        columns, integers = situation.columns[share], pool.integers[group.kind]
        _, firsts, pattern = np.unique(pool.pattern[columns], return_index=True, return_inverse=True)
        weights = np.bincount(pattern, situation.weights[share])
        if (weights > 1e-3).sum() < 2 or not isinstance(program.blocks[group.members[0]].problem, Conic):
            continue
        for block in group.members:
            heaviest = weights.argmax()
            weights[heaviest] -= 1
            point = pool.points[columns[firsts[heaviest]]] if x is None else program.part(x, block)
            changes.append((block, integers, point[integers], point[integers]))
    return changes
