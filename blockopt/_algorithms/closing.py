"""What follows when the dual has converged and recovery has not met the gap."""

import numpy as np

from .._heuristics import Restriction
from .._pricing import Decomposition
from .._program import Builder, Conic, External, Outcome, Program
from .branching import Tree, fix_by_reduced_cost
from .context import Context
from .diagnosis import why_unbounded
from .lower import ProximalBundle
from .whole import Whole

_SMALL = 10_000  # columns
_FEW_INTEGERS, _MEDIUM = 200, 50_000  # integers, with which a program of that many columns is small too
_NODES = 200  # of branch-and-price after a named method, before a MIP solver takes over


def is_small(program: Program) -> bool:
    """Whether a MIP solver searches the whole of the program as soon as a part."""
    return program.shared.size <= (_MEDIUM if program.monolith.integer.sum() <= _FEW_INTEGERS else _SMALL)


def has_many_identical(ascent: ProximalBundle) -> bool:
    """Columns merge twins, whereas a MIP solver on the blocks in full would wade through their permutations."""
    return bool(ascent.region.counts.mean() > 3)


def close_gap(context: Context, ascent: ProximalBundle) -> None:
    """Branch and price. Where every block can be stated, branch-and-cut takes over if that does not end soon."""
    opaque, incumbent = context.decomposition.program.is_opaque, context.incumbent
    tree = Tree(context, ascent, fix_by_reduced_cost(context, ascent))
    if opaque:
        tree.search()
    elif has_many_identical(ascent):
        tree.search(nodes=max(20 * len(context.decomposition.priced), _NODES))
    elif context.options.method is not None:
        tree.search(nodes=_NODES)
    if not opaque and not incumbent.done:
        hand_over(context, ascent)


def hand_over(context: Context, ascent: ProximalBundle) -> None:
    """Give the MIP solver the incumbent, the fixings, and the bound.

    The bound travels as one cut a block: its priced cost is at least what its oracle proved (Chen, Gunluk
    and Lodi 2024). With those the solver's linear relaxation starts where the bundle ended. A large
    program goes without them, since its relaxation is slow with so many dense rows.
    """
    decomposition, program = context.decomposition, context.decomposition.program
    flat, region = Decomposition(program, []), fix_by_reduced_cost(context, ascent)
    builder, with_cuts = Builder(), ascent.best is not None and program.shared.size <= _SMALL
    columns = builder.embed(flat.base)
    for index, group in enumerate(ascent.region.groups):
        for block in group.members:
            span, problem = program.span(block), program.blocks[block].problem
            assert isinstance(problem, Conic)
            lower, upper = region.bounds(block)
            builder.amend(columns[span], lower=lower, upper=upper)
            if with_cuts and problem.integer.any() and not problem.curvature.any():
                prices, sweep, _ = ascent.best
                cost = problem.cost + program.shared.cost[span] + prices @ decomposition.links[group.kind]
                cost[abs(cost) < 1e-12 * abs(cost).max()] = 0
                least = sweep.bounds[index] - problem.offset
                builder.rows([(cost, columns[span])], lower=least - 1e-7 * (abs(least) + abs(cost).max()))
    Whole(flat, context.incumbent, context.options, context.run, builder.build()).search()


def unbounded_around_oracles(context: Context) -> Outcome | None:
    """Look for a feasible point and a ray, with the users' oracles confined to the points they have given."""
    lagrangian, program = context.lagrangian, context.decomposition.program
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
