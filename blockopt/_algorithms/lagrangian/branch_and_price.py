"""Branch-and-price on the original variables."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._heuristics import HeuristicContext, Restriction
from ..._heuristics.neighbourhood import Neighbourhood
from ..._pricing import Region
from ..._program import Array, Conic, SearchTree
from ..algorithm import Context, Verdict
from .proximal_bundle import LagrangianBundle

_FRACTIONAL = 1e-6


class _PriceNode(NamedTuple):
    region: Region
    center: Array
    step: float


class _Branch(NamedTuple):
    """Either the first of `members` has `column` above `split`, or they all have it below.

    Identical blocks are interchangeable, so this loses no solution, and it never sends the search through their
    permutations (orbital branching: Ostrowski, Linderoth, Rossi and Smriglio 2011).
    """

    score: float
    members: list[Any]  # [None] for the master
    column: int
    split: float


def branch_and_price(context: Context, root: LagrangianBundle, nodes: float) -> None:
    """Search up to `nodes` nodes (Barnhart et al. 1998). They all draw on the one pool of columns."""
    incumbent = context.incumbent
    first = _PriceNode(fix_by_reduced_cost(context, root), root.center, root.control.step)
    tree = SearchTree(incumbent.bound, first, order="plunge")
    for count, (bound, node) in enumerate(tree, 1):
        if incumbent.done or count > nodes:
            return
        context.run.check()
        context.run.counts["nodes"] += 1
        try:
            tree.branch(*_expand(context, node, bound, count))
        except Verdict as verdict:
            tree.branch(math.inf if verdict.status == "infeasible" else bound)
        if tree.bound == math.inf and incumbent.x is None:
            raise Verdict("infeasible", "No choice of the integers meets the couplings.")
        before = incumbent.bound
        incumbent.prove(tree.bound, "branch-and-price")
        if incumbent.bound > before:
            incumbent.report()


def _expand(context: Context, node: _PriceNode, bound: float, count: int) -> tuple[float, list[_PriceNode]]:
    """The bound of the `count`-th node, and its children with the more promising first."""
    dual = LagrangianBundle(context, node.region, node.center, node.step)
    dual.bound = bound
    branch, state = _generate_columns(context, dual)
    if branch and state and not dual.settled and (count & (count - 1) == 0 or count % 50 == 0):
        with context.run.phase("recovery"):
            Neighbourhood().recover(state, 0)
    if dual.settled or not branch:
        return dual.bound, []
    region = fix_by_reduced_cost(context, dual) if count % 4 == 0 else node.region
    _, members, column, split = branch
    up = region.narrow([(members[0], column, math.ceil(split), math.inf)])
    down = region.narrow([(member, column, -math.inf, math.floor(split)) for member in members])
    sides = (up, down) if split % 1 >= 0.3 or len(members) > 1 else (down, up)
    return dual.bound, [
        _PriceNode(side, dual.center, min(dual.control.step, 10 * node.step)) for side in sides
    ]


def _generate_columns(
    context: Context, dual: LagrangianBundle
) -> tuple[_Branch | None, HeuristicContext | None]:
    """Raise a node's bound until it settles the node, or the restricted master shows where to branch."""
    incumbent, accuracy = context.incumbent, max(0.2 * context.incumbent.gap, 1e-6)
    for _ in range(50):
        dual.maximize(accuracy, sweeps=30)
        if dual.settled:
            break
        _, step = dual.restricted()
        state, refinements = dual.heuristic_context(), incumbent.refinements
        if step.status == "optimal":
            if branch := choose_branch(state, dual.step.point):
                return branch, state
            with context.run.phase("recovery"):
                settle(state)
        if dual.settled or (dual.verify() and incumbent.refinements == refinements):
            break
        accuracy /= 3
    return None, None


def settle(state: HeuristicContext) -> None:
    """Round a pseudo-solution that needs no branching into a candidate."""
    decomposition, pool = state.lagrangian.decomposition, state.lagrangian.pool
    restriction = Restriction(state.lagrangian, state.region)
    for group, share in zip(state.region.groups, state.shares):
        columns, weights = state.columns[share], state.weights[share]
        integers, used = pool.integers[group.kind], columns[weights > _FRACTIONAL]
        if not len(integers):
            restriction.mix(group.members, columns, convexified=True)
        elif isinstance(decomposition.program.blocks[group.members[0]].problem, Conic):
            for block, point in zip(group.members, state.shared_out(share, len(group.members))):
                lower, upper = (side.copy() for side in state.region.bounds(block))
                lower[integers] = upper[integers] = np.rint(point[integers])
                restriction.state(group.kind, block, lower, upper)
        else:
            restriction.mix(group.members, used)
    restriction.search(state.incumbent, state.run, "branch-and-price", nodes=100)


def choose_branch(state: HeuristicContext, master_point: Array) -> _Branch | None:
    """The most fractional integer of the pseudo-solution."""
    decomposition, pool, region = (
        state.lagrangian.decomposition,
        state.lagrangian.pool,
        state.region,
    )
    candidates = []

    def consider(members: list[Any], columns: Array, values: Array) -> None:
        distance = abs(values - np.rint(values))
        if distance.max(initial=0) > _FRACTIONAL:
            best = int(distance.argmax())
            candidates.append(_Branch(distance[best], members, int(columns[best]), values[best]))

    integers = np.flatnonzero(region.base.integer)
    consider([None], integers, master_point[integers])
    for group, share in zip(region.groups, state.shares):
        integers, problem = pool.integers[group.kind], decomposition.program.blocks[group.members[0]].problem
        weights = state.weights[share]
        if not len(integers) or (abs(weights - np.rint(weights)).max() <= _FRACTIONAL):
            continue
        if isinstance(problem, Conic):
            for point in state.shared_out(share, len(group.members)):
                consider(group.members, integers, point[integers])
        elif problem.branching:  # a mixture of its points is none of its points, even if it is integral
            points = np.array([pool.points[j] for j in state.columns[share][weights > _FRACTIONAL]])
            column = int(np.ptp(points, axis=0).argmax())
            if np.ptp(points[:, column]) > 0:
                split = math.floor((points[:, column].min() + points[:, column].max()) / 2) + 0.5
                candidates.append(
                    _Branch(abs(weights - np.rint(weights)).max(), group.members, column, split)
                )
    return max(candidates, key=lambda branch: branch.score, default=None)


def fix_by_reduced_cost(context: Context, dual: LagrangianBundle) -> Region:
    """The region of `dual`, less the integer values whose use alone would lift the bound past the incumbent."""
    if dual.best is None or context.incumbent.x is None:
        return dual.region
    prices, sweep, bound = dual.best
    allowances = sweep.bounds + max(context.incumbent.value - bound, 0.0)
    return context.lagrangian.tightened(dual.region, prices, allowances, context.run)
