"""What follows when the dual has converged and recovery has not met the gap."""

import numpy as np

from ..._heuristics import Restriction
from ..._plan import THRESHOLDS
from ..._program import Builder, Conic, External, Outcome
from ..algorithm import Context
from ..diagnosis import why_unbounded
from .branch_and_price import branch_and_price, fix_by_reduced_cost
from .feasibility import require_feasible
from .proximal_bundle import LagrangianBundle


def has_many_identical(dual: LagrangianBundle) -> bool:
    """Pricing merges identical blocks, whereas a MIP solver would wade through their permutations."""
    return bool(dual.region.counts.mean() > 3)


def close_gap(context: Context, dual: LagrangianBundle) -> None:
    """Branch and price. Unless a block is a user's oracle, the next step takes over if that does not end soon."""
    if context.program.is_opaque:
        branch_and_price(context, dual, np.inf)
        return
    if nodes := _nodes_before_hand_over(context, dual):
        branch_and_price(context, dual, nodes)
    if not context.incumbent.done:
        narrow(context, dual)


def _nodes_before_hand_over(context: Context, dual: LagrangianBundle) -> int:
    """Zero where a MIP solver ends at once, or where a block's search along a ray of no cost may never end."""
    monolith = context.program.monolith
    if monolith.size <= THRESHOLDS.small_columns or context.lagrangian.pool.ray.any():
        return 0
    if has_many_identical(dual):
        return max(20 * len(context.plan.priced), THRESHOLDS.branch_and_price_nodes)
    named = context.options.method is not None and monolith.integer.sum() > THRESHOLDS.few_integers
    return THRESHOLDS.branch_and_price_nodes if named else 0


def narrow(context: Context, dual: LagrangianBundle) -> None:
    """Prepare the hand-over to a MIP solver, which gets the incumbent, the fixings and the bound.

    The bound travels as one cut a block: its priced cost is at least what its oracle proved (Chen, Gunluk
    and Lodi 2024). With those the solver's linear relaxation starts where the bundle ended. A large
    program goes without them, since its relaxation is slow with so many dense rows.
    """
    decomposition, program = context.decomposition, context.decomposition.program
    flat, region = context.unpriced, fix_by_reduced_cost(context, dual)
    builder, with_cuts = Builder(), dual.best is not None and program.shared.size <= THRESHOLDS.brief_columns
    columns = builder.embed(flat.base)
    for index, group in enumerate(dual.region.groups):
        for block in group.members:
            span, problem = program.span(block), program.blocks[block].problem
            assert isinstance(problem, Conic)
            lower, upper = region.bounds(block)
            builder.amend(columns[span], lower=lower, upper=upper)
            if with_cuts and problem.integer.any() and not problem.curvature.any():
                prices, sweep, _ = dual.best
                cost = problem.cost + program.shared.cost[span] + prices @ decomposition.links[group.kind]
                cost[abs(cost) < 1e-12 * abs(cost).max()] = 0
                least = sweep.bounds[index] - problem.offset
                builder.rows([(cost, columns[span])], lower=least - 1e-7 * (abs(least) + abs(cost).max()))
    context.narrowed = builder.build()


def unbounded_around_oracles(context: Context) -> Outcome | None:
    """Look for a feasible point and a ray, with the users' oracles confined to the points they have given."""
    lagrangian, program = context.lagrangian, context.decomposition.program
    require_feasible(context, lagrangian.root, exact=True)
    restriction = Restriction(lagrangian, lagrangian.root)
    for kind, members, _ in lagrangian.root.groups:
        if isinstance(program.blocks[members[0]].problem, External):
            restriction.mix(
                members, np.flatnonzero(lagrangian.pool.kind == kind), convexified=context.incumbent.relax
            )
        else:
            for block in members:
                restriction.state(kind, block, *lagrangian.root.bounds(block))
    found = restriction.search(context.incumbent, context.run, "recombination", cutoff=np.inf)
    if found.status != "unbounded" or program.terms:
        return None
    return Outcome("unbounded", message=why_unbounded(program, restriction.stated_part(found.ray)))
