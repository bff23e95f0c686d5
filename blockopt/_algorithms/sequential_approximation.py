"""Bounding a stochastic program by the means of ever finer clusters of its scenarios."""

from .._plan import THRESHOLDS, Structure
from .._program import Builder, Options, Program, relative_gap
from .._stochastic import RecourseTerm, first_stage, recourse_of
from .._stochastic.later_stages import written_out
from .algorithm import Context
from .first_stage import later_stages, solve_relaxation, try_first_stage


class SequentialApproximation:
    """Replace each cluster of scenarios by its mean, solve, and split the clusters (Birge and Wets 1986).

    By Jensen's inequality each such program is a relaxation. Its first stage is then tried on all scenarios.
    """

    name = "sequential-approximation"

    def obstacle(self, structure: Structure) -> str | None:
        term = recourse_of(structure.program)
        if term is None or term.means is None or structure.relax:
            return "the model has no later stage whose cost is convex in the data of its scenarios"
        return (
            None if written_out(first_stage(structure.program)) else "the first stage cannot be written out"
        )

    def solve(self, context: Context) -> None:
        incumbent, term = context.incumbent, later_stages(context)
        first = written_out(first_stage(context.program))
        assert first is not None and term.means is not None
        for count in _cluster_counts(term):
            builder = Builder()
            x = builder.embed(first)[: term.inputs.shape[1]]
            builder.embed(term.means.model(count), builder.aggregates(term.inputs, x))
            left = relative_gap(incumbent.value, incumbent.bound, incumbent.floor())
            options = Options(max(0.3 * min(left, 0.1), 0.5 * incumbent.gap))
            found = solve_relaxation(context, context.solver(Program((), builder.build())), options, "means")
            if found is not None:
                try_first_stage(context, found.x, "mean scenarios")
            if found is None or incumbent.done:
                return


def _cluster_counts(term: RecourseTerm) -> list[int]:
    """Growing numbers of mean scenarios, each of which is much cheaper than the extensive form."""
    count = len(term.nodes)
    most = min(count // 3, THRESHOLDS.extensive_entries * count // (4 * term.entries + 1))
    return [4**power for power in range(8) if 4**power <= max(most, 1)]
