"""Confirming that a program is infeasible or unbounded, apart from the algorithm that said so."""

from .. import _solvers as solvers
from .._plan import THRESHOLDS
from .._program import FEASIBILITY, Program, Run


def confirm(program: Program, status: str, run: Run) -> bool | None:
    """Whether `program` is "infeasible" or "unbounded" as `status` says; None if that cannot be told here.

    The program is written out as one problem. Where a user's oracle or a term cannot be, that problem is
    a relaxation, which can still prove infeasibility.
    """
    complete = [term.complete() for term in program.terms]
    exact = not program.is_opaque and all(model is not None for model in complete)
    if status == "unbounded" and not exact:
        return None
    problem = program.with_models([model or term.model() for model, term in zip(complete, program.terms)])
    found = solvers.solve(problem.costless(), run, nodes=THRESHOLDS.second_opinion_nodes)
    run.check()
    if found.status == "infeasible":  # `solve` has checked a Farkas certificate, or has asked a second time
        return status == "infeasible"
    if found.x is None or problem.violation(found.x) > FEASIBILITY:
        return None
    if status == "infeasible":
        return False if exact else None
    return None if solvers.improving_ray(problem, run) is None else True
