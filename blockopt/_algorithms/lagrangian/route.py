"""The route "lagrangian": prices, then solutions, then branching."""

from ..._plan import Structure
from ..._pricing import Master
from ..algorithm import Context
from ..stabilized_cuts import Trial
from .adaptive_subgradient import is_separable
from .convex import combine, solve_convex
from .integer import solve_integer
from .many_prices import solve_with_many_prices
from .named_methods import run_named_method
from .proximal_bundle import LagrangianBundle
from .quasi_newton import quasi_newton


class LagrangianDecomposition:
    """Price the couplings, so that the blocks separate: `L(p) = sum of min (cost + p @ usage) - p @ sides`.

    Every L(p) is a bound, and its maximum is the value of the program with each block replaced by its convex
    hull (Dantzig and Wolfe 1960; Geoffrion 1974). Heuristics turn the blocks' answers into solutions, and
    branch-and-price closes the duality gap. Terms stay in the master, where they gain cuts between sweeps.
    """

    name = "lagrangian"

    def obstacle(self, structure: Structure) -> str | None:
        return None if structure.program.blocks else "the model has no blocks"

    def solve(self, context: Context) -> None:
        options, program = context.options, context.program
        convex = options.relax or program.is_convex
        exact = not context.plan.relaxed_start
        dual = context.dual = LagrangianBundle(context, context.lagrangian.root, context.center, exact=exact)
        if options.method is not None and not run_named_method(context, dual) and convex:
            combine(context, dual)
            return
        if not options.warm_start and program.terms:
            _cold_starts(context, dual)
        if (
            context.plan.first_method == "subgradient"
            and not dual.center.any()
            and is_separable(context.decomposition)
        ):
            solve_with_many_prices(context, dual)
        elif context.plan.first_method == "quasi-Newton" and len(dual.center):
            dual.center = quasi_newton(context, dual.center)
        (solve_convex if convex else solve_integer)(context, dual)


def _cold_starts(context: Context, dual: LagrangianBundle) -> None:
    """Without warm starts, each model of the terms gets a run of the bundle method from no columns."""
    lagrangian, incumbent = context.lagrangian, context.incumbent

    def solve(master: Master) -> Trial:
        lagrangian.pool.keep(lagrangian.pool.kind < 0)
        inner = LagrangianBundle(
            context, lagrangian.root, dual.center, dual.control.step, dual.exact, frozen=master
        )
        inner.maximize(0.1 * incumbent.gap)
        dual.center, dual.control.step = inner.center, inner.control.step
        return Trial("optimal", inner.step.point, inner.step.model)

    context.cuts.refine(solve, lambda trial: 0.5 * incumbent.tolerance(trial.value), context.run)
