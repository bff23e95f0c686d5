"""Confirming that a program is infeasible or unbounded, apart from the algorithm that said so."""

import numpy as np

from .. import _solvers as solvers
from .._plan import THRESHOLDS
from .._program import FEASIBILITY, Conic, Program, Run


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
    feasible = _is_feasible(problem.costless(), run)
    if status == "infeasible":
        return True if feasible is False else False if feasible and exact else None
    if not feasible:
        return feasible
    return None if solvers.improving_ray(problem, run) is None else True


def _is_feasible(problem: Conic, run: Run) -> bool | None:
    """True on a checked point. False on a Farkas certificate, or if a search of the integers finds none."""
    if (problem.lower > problem.upper).any() or (problem.row_lower > problem.row_upper).any():
        return False
    relaxed, dropped = (
        problem.relaxed(),
        problem.but(cone_matrix=problem.cone_matrix[:0], cone_offset=np.zeros(0), cones=()),
    )
    attempts = (
        [(relaxed, None), (dropped.relaxed(), None), (relaxed, "scs")] if problem.cones else [(relaxed, None)]
    )
    for posed, solver in attempts:
        found = solvers.solve(posed, run, solver=solver)
        run.check()
        if found.status == "infeasible" and (
            not posed.cones or solvers.is_farkas_certificate(posed, found.row_duals, found.cone_duals)
        ):
            return False
        if found.x is not None and posed is relaxed:
            break
    else:
        return None
    if problem.integer.any():
        found = solvers.solve(problem, run, nodes=THRESHOLDS.second_opinion_nodes)
        run.check()
        if found.status == "infeasible":
            return False
    return True if found.x is not None and problem.violation(found.x) <= FEASIBILITY else None
