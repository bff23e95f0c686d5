"""Bounding a stochastic program by cutting its second stage into independent parts."""

from dataclasses import replace

from .._plan import Structure
from .._program import Options
from .._stochastic import first_stage, recourse_of
from .._stochastic.separable_stage import parts_of, separable_terms
from .algorithm import Context
from .benders import Benders
from .first_stage import later_stages, solve_relaxation


class SeparableRelaxation:
    """Keep of the rows between periods only what they imply within each, and solve that by Benders decomposition.

    Each part has its own cuts on its own few links, so a few rounds do what hundreds of joint cuts would not.
    Every solution that this finds is tried on the true second stage.
    """

    name = "separable-relaxation"

    def obstacle(self, structure: Structure) -> str | None:
        term = recourse_of(structure.program)
        work = term.later_stages.last_work(term.parent) if term else None
        if term is None or work is None or work.linear is None or term.integer or structure.relax:
            return "the model has no second and last stage that is linear and continuous"
        if not term.risk.is_expectation:
            return f"the risk measure {term.risk!r} does not add up over the parts of a stage"
        if parts_of(work.linear, work.base.copies).max() < 1:
            return "the uncertain constraints of the second stage all hang together"
        return structure.needs_prices

    def solve(self, context: Context) -> None:
        if self.name not in context.memory:
            first = first_stage(context.program)
            terms = (*first.terms, *separable_terms(later_stages(context)))
            context.memory[self.name] = context.solver(replace(first, terms=terms))
        options = Options(0.5 * context.incumbent.gap, route=Benders.name)
        solve_relaxation(
            context, context.memory[self.name], options, "separable relaxation", try_solutions=True
        )
