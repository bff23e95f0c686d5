"""The whole program in one solver call: the extensive form, or the robust counterpart."""

from .._plan import Structure
from .._stochastic import recourse_of
from .algorithm import Context
from .master_problem import MasterProblem


class Monolith:
    """Every block, coupling and exact model of a term goes into one problem.

    An integer program has its continuous relaxation solved first, since the couplings' prices come from there.
    """

    name = "monolith"

    def obstacle(self, structure: Structure) -> str | None:
        too_large = (
            None if structure.has_exact_terms else "a worst case or a later stage cannot be written out"
        )
        return structure.needs_prices or too_large

    def solve(self, context: Context) -> None:
        incumbent, terms = context.incumbent, context.program.terms
        problem = MasterProblem(context, [model for term in terms if (model := term.complete()) is not None])
        master = problem.build()
        integer = master.problem.integer.any() and not incumbent.relax
        if integer and incumbent.duals[0] is None and context.narrowed is None:
            problem.solve_root(master)
        if incumbent.done:
            return
        # Unless the solver's value is the true one, leave some of the gap for evaluating the terms.
        later = recourse_of(context.program)
        trusted = not terms or (len(terms) == 1 and later is not None and later.is_averaged)
        found = problem.search(master, incumbent.gap * (0.98 if trusted else 0.5))
        if integer and found.status == "optimal" and incumbent.gap and not incumbent.done:
            problem.search(master, 0.0)  # the solver measures its gap in another way
