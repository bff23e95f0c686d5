"""What the relaxations of a stochastic program share: trying first-stage solutions, and borrowing bounds."""

import math
from typing import Any

from .._program import Array, Incumbent, Options, Outcome, Progress, relative_gap
from .._stochastic import RecourseTerm, first_stage
from .algorithm import Context


def later_stages(context: Context) -> RecourseTerm:
    term = context.program.terms[-1]
    assert isinstance(term, RecourseTerm)
    return term


def try_first_stage(context: Context, x: Array | None, source: str) -> None:
    """Offer a first-stage point, if it passes the check, with its true recourse and without making cuts."""
    incumbent, first = context.incumbent, first_stage(context.program)
    if x is None or incumbent.done:
        return
    alone = Incumbent(first, incumbent.gap, False, context.run.nested())
    alone.offer(x[: first.shared.size], source)
    if alone.x is not None:
        size = abs(incumbent.bound) if math.isfinite(incumbent.bound) else abs(alone.value)
        respond(context, alone, 0.1 * incumbent.gap * size, source)


def respond(context: Context, alone: Incumbent, tolerance: float, source: str) -> float:
    """Offer the solution of the first stage `alone` with its true recourse, and return their cost."""
    term = later_stages(context)
    later = term.respond(term.inputs @ alone.x, context.run, tolerance)
    if math.isfinite(later.upper):
        context.incumbent.accept(alone.x, source, alone.opaque_cost, (*alone.evaluations, later))
    return alone.value + later.upper


def solve_relaxation(
    context: Context, solver: Any, options: Options, source: str, *, try_solutions: bool = False
) -> Outcome | None:
    """Solve a relaxation of the program, and take over its bounds. None if it has no optimum.

    With `try_solutions`, each of its solutions is tried with the true recourse as soon as it is found.
    """
    incumbent, tried = context.incumbent, [math.inf]

    def enough() -> float:
        return (
            incumbent.value - 0.999 * incumbent.gap * abs(incumbent.value)
            if incumbent.x is not None
            else math.inf
        )

    def listen(progress: Progress) -> None:
        if incumbent.bound < progress.bound < math.inf:
            incumbent.prove(progress.bound, f"{source}, {progress.bound_source}")
            incumbent.report()
        if try_solutions and progress.value is not None and progress.value < min(tried[-1], incumbent.value):
            tried.append(progress.value)
            try_first_stage(context, solver.incumbent.x, source)
            error = relative_gap(
                incumbent.value, progress.value, incumbent.floor()
            )  # of the relaxation itself
            solver.incumbent.cutoff = enough()
            solver.incumbent.gap = max(solver.incumbent.gap, 0.5 * error if error < math.inf else 0.0)

    with context.run.part() as run:
        run.listeners.append(listen)
        outcome = solver.solve(options, run, cutoff=enough())
    context.run.check()
    return None if outcome.status in ("infeasible", "unbounded") else outcome
