"""Related programs that Benders decomposition solves first, or instead."""

from dataclasses import replace

import numpy as np

from .._plan import THRESHOLDS
from .._program import Array, Options, Program, Progress
from .._stochastic import first_stage, with_binary_links, with_recourse, with_switches
from .algorithm import Context, Verdict
from .first_stage import later_stages

_SAMPLE_GAP = 1e-2  # about the error of a sample itself


def solve_equivalent(context: Context) -> bool:
    """Solve an equivalent program on which cuts are stronger, and return False if there is none.

    Its bounds and solutions go to the incumbent as they come.
    """
    if "equivalent" not in context.memory:
        stronger = with_switches(context.program) or with_binary_links(context.program)
        context.memory["equivalent"] = stronger and context.solver(stronger)
    if (solver := context.memory["equivalent"]) is None:
        return False
    incumbent, shared = context.incumbent, context.program.shared

    def listen(progress: Progress) -> None:
        inner = solver.incumbent
        if inner.value < incumbent.value:
            incumbent.accept(inner.x[: shared.size], inner.value_source, 0.0, inner.evaluations)
        if progress.bound > incumbent.bound:
            rows, cones = inner.duals
            prices = None if rows is None else (rows[: len(shared.row_upper)], cones)
            incumbent.prove(progress.bound, progress.bound_source, prices)
            incumbent.report()

    options = replace(context.options, gap=incumbent.gap, route=context.step.algorithm)
    with context.run.part() as run:
        run.listeners.append(listen)
        outcome = solver.solve(
            options, run, cutoff=incumbent.cutoff, target=incumbent.target, size=incumbent.size
        )
    context.run.check()
    if outcome.status in ("infeasible", "unbounded"):
        raise Verdict(outcome.status, outcome.message)
    return True


def solve_sample(context: Context) -> Array | None:
    """The links that are best for a systematic sample of the scenarios, if that is worth solving first."""
    term, size = later_stages(context), THRESHOLDS.sample_scenarios
    work, first = term.later_stages.last_work(term.parent), first_stage(context.program)
    if work is None or len(term.nodes) < 4 * size or term.inputs.shape[0] < THRESHOLDS.sample_links:
        return None
    if (
        term.parent.stage
        or first.terms
        or term.later_stages.integer
        or term.priced
        or not term.risk.is_law_invariant
    ):
        return None
    ends = np.cumsum(term.probabilities)
    picks = np.searchsorted(ends, (np.arange(size) + 0.5) / size * ends[-1])
    data = work.table([term.nodes[s] for s in picks])
    stages = term.later_stages.with_last_scenarios(data, np.full(size, 1 / size))
    sample = with_recourse(Program((), first.monolith.relaxed()), stages, term.inputs)
    with context.run.part() as run:
        found = context.solver(sample).solve(Options(_SAMPLE_GAP, route=context.step.algorithm), run)
    context.run.check()
    return None if found.x is None else term.inputs @ found.x
