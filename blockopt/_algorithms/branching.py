"""Branch-and-price on the original variables."""

import heapq
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from .._heuristics import HeuristicContext, Restriction
from .._heuristics.neighbourhood import Neighbourhood
from .._pricing import Region
from .._program import Array, Conic
from .context import Context, Verdict
from .lower import ProximalBundle

_FRACTIONAL = 1e-6


class _Node(NamedTuple):
    bound: float
    order: int  # later nodes first among equals
    region: Region
    center: Array
    step: float


class _Branch(NamedTuple):
    """Either the first of `members` has `column` above `split`, or they all have it below.

    Twins are interchangeable, so this loses no solution, and it never sends the search through their
    permutations (orbital branching: Ostrowski, Linderoth, Rossi and Smriglio 2011).
    """

    score: float
    members: list[Any]  # [None] for the master
    column: int
    split: float


class Tree:
    """Best bound first, with a plunge after each choice. Every node draws on the one pool of columns."""

    def __init__(self, context: Context, root: ProximalBundle, region: Region) -> None:
        self._context, self._order = context, itertools.count(0, -1)
        self._open = [
            _Node(context.incumbent.bound, next(self._order), region, root.center, root.control.step)
        ]
        self._closed = math.inf  # the least bound among the nodes that were left without children
        self._count = 0

    @property
    def exhausted(self) -> bool:
        return not self._open

    def search(self, nodes: float = math.inf) -> None:
        incumbent, run, plunge = self._context.incumbent, self._context.run, None
        while (plunge or self._open) and not incumbent.done and (nodes := nodes - 1) >= 0:
            run.check()
            children = self._solve(plunge or heapq.heappop(self._open))
            plunge = children[0] if children else None
            for child in children[1:]:
                heapq.heappush(self._open, child)
            before = incumbent.bound
            least = min(self._closed, *(node.bound for node in self._open[:1] + children), math.inf)
            if least == math.inf and incumbent.x is None:
                raise Verdict("infeasible", "No choice of the integers meets the couplings.")
            incumbent.prove(least, "branch-and-price")
            if incumbent.bound > before:
                incumbent.report()
        if plunge:
            heapq.heappush(self._open, plunge)

    def _solve(self, node: _Node) -> list[_Node]:
        """The node's children, the more promising first."""
        context, incumbent = self._context, self._context.incumbent
        ascent = ProximalBundle(context, node.region, node.center, node.step)
        ascent.bound, branch, accuracy = node.bound, None, max(0.2 * incumbent.gap, 1e-6)
        context.run.counts["nodes"] += 1
        self._count += 1
        try:
            for _ in range(50):
                ascent.maximize(accuracy, sweeps=30)
                if ascent.settled:
                    break
                _, step = ascent.restricted()
                situation = ascent.heuristic_context()
                branch = choose_branch(situation, ascent.step.point) if step.status == "optimal" else None
                refinements = incumbent.refinements
                if step.status == "optimal" and not branch:
                    with context.run.phase("recovery"):
                        settle(situation)
                if branch or ascent.settled or (ascent.verify() and incumbent.refinements == refinements):
                    break
                accuracy /= 3
        except Verdict as verdict:
            if verdict.status == "infeasible":
                return []
        if branch and not ascent.settled and (self._count & (self._count - 1) == 0 or self._count % 50 == 0):
            with context.run.phase("recovery"):
                Neighbourhood().recover(situation, 0)
        if ascent.settled or not branch:
            self._closed = min(self._closed, ascent.bound)
            return []
        region = fix_by_reduced_cost(context, ascent) if self._count % 4 == 0 else node.region
        _, members, column, split = branch
        up = region.narrow([(members[0], column, math.ceil(split), math.inf)])
        down = region.narrow([(member, column, -math.inf, math.floor(split)) for member in members])
        sides = (up, down) if split % 1 >= 0.3 or len(members) > 1 else (down, up)
        step_size = min(ascent.control.step, 10 * node.step)
        return [_Node(ascent.bound, next(self._order), side, ascent.center, step_size) for side in sides]


def settle(situation: HeuristicContext) -> None:
    """Round a pseudo-solution that needs no branching into a candidate."""
    decomposition, pool = situation.lagrangian.decomposition, situation.lagrangian.pool
    restriction = Restriction(situation.lagrangian, situation.region)
    for group, share in zip(situation.region.groups, situation.shares):
        columns, weights = situation.columns[share], situation.weights[share]
        integers, used = pool.integers[group.kind], columns[weights > _FRACTIONAL]
        if not len(integers):
            restriction.mix(group.members, columns, convexified=True)
        elif isinstance(decomposition.program.blocks[group.members[0]].problem, Conic):
            for block, point in zip(group.members, situation.shared_out(share, len(group.members))):
                lower, upper = (side.copy() for side in situation.region.bounds(block))
                lower[integers] = upper[integers] = np.rint(point[integers])
                restriction.state(group.kind, block, lower, upper)
        else:
            restriction.mix(group.members, used)
    restriction.search(situation.incumbent, situation.run, "branch-and-price", nodes=100)


def choose_branch(situation: HeuristicContext, master_point: Array) -> _Branch | None:
    """The most fractional integer of the pseudo-solution."""
    decomposition, pool, region = (
        situation.lagrangian.decomposition,
        situation.lagrangian.pool,
        situation.region,
    )
    candidates = []

    def consider(members: list[Any], columns: Array, values: Array) -> None:
        distance = abs(values - np.rint(values))
        if distance.max(initial=0) > _FRACTIONAL:
            best = int(distance.argmax())
            candidates.append(_Branch(distance[best], members, int(columns[best]), values[best]))

    integers = np.flatnonzero(region.base.integer)
    consider([None], integers, master_point[integers])
    for group, share in zip(region.groups, situation.shares):
        integers, problem = pool.integers[group.kind], decomposition.program.blocks[group.members[0]].problem
        weights = situation.weights[share]
        if not len(integers) or (abs(weights - np.rint(weights)).max() <= _FRACTIONAL):
            continue
        if isinstance(problem, Conic):
            for point in situation.shared_out(share, len(group.members)):
                consider(group.members, integers, point[integers])
        elif problem.branching:  # a mixture of its points is none of its points, even if it is integral
            points = np.array([pool.points[j] for j in situation.columns[share][weights > _FRACTIONAL]])
            column = int(np.ptp(points, axis=0).argmax())
            if np.ptp(points[:, column]) > 0:
                split = math.floor((points[:, column].min() + points[:, column].max()) / 2) + 0.5
                candidates.append(
                    _Branch(abs(weights - np.rint(weights)).max(), group.members, column, split)
                )
    return max(candidates, key=lambda branch: branch.score, default=None)


def fix_by_reduced_cost(context: Context, ascent: ProximalBundle) -> Region:
    """The ascent's region, less the integer values whose use alone would lift the bound past the incumbent."""
    if ascent.best is None or context.incumbent.x is None:
        return ascent.region
    prices, sweep, bound = ascent.best
    allowances = sweep.bounds + max(context.incumbent.value - bound, 0.0)
    return context.lagrangian.tightened(ascent.region, prices, allowances, context.run)
