"""The route "lagrangian": prices, then solutions, then branching."""

from ..._plan import Structure
from ..._pricing import Master
from ..algorithm import Context
from ..master_problem import MasterProblem
from ..stabilized_cuts import Trial
from .adaptive_subgradient import is_separable
from .closing import has_many_identical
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
        cold, brief = not dual.center.any(), context.step.brief and not has_many_identical(dual)
        started = cold and brief and not convex and _start_from_relaxation(context, dual)
        if context.incumbent.done:
            return
        if context.plan.first_method == "subgradient" and cold and is_separable(context.decomposition):
            solve_with_many_prices(context, dual)
        elif context.plan.first_method == "quasi-Newton" and len(dual.center):
            dual.center = quasi_newton(context, dual.center)
        if convex:
            solve_convex(context, dual)
        else:
            solve_integer(context, dual, started)


def _start_from_relaxation(context: Context, dual: LagrangianBundle) -> bool:
    """Take the first prices from one solve of the whole linear relaxation, if that is what the program has."""
    program, incumbent = context.program, context.incumbent
    if program.terms or program.shared.cones:
        return False
    problem = MasterProblem(context)
    problem.solve_root(problem.build())
    if incumbent.duals[0] is None:
        return False
    dual.center, dual.control.step = context.decomposition.prices_from(incumbent.duals[0]), 0.01
    return True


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
