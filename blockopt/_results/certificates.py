"""Confirming that a program is infeasible or unbounded, apart from the algorithm that said so."""

import numpy as np

from .. import _solvers as solvers
from .._plan import THRESHOLDS
from .._program import FEASIBILITY, Array, Conic, Program, Run
from .._solvers.solution import side_value, signed_for
from .._solvers.solve import recession_cone

_CANCELLED = 1e-6  # of its terms: a sum that is smaller counts as zero
_MARGIN = 1e-9  # of its terms: the least by which a certificate must hold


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
    ray = solvers.improving_ray(problem, run)
    return True if ray is not None and is_improving_ray(problem, ray) else None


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
            not posed.cones or is_farkas_certificate(posed, found.row_duals, found.cone_duals)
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


def is_farkas_certificate(problem: Conic, row_duals: Array | None, cone_duals: Array | None) -> bool:
    """Whether these multipliers add the rows and cones up to one that no x within the bounds can meet.

    A column without a bound must cancel relative to its own terms, however small they are. Otherwise the
    multipliers show only that every solution is large, as those of `exp(x) <= t, x >= 30` do. The rows and
    cones of such a column are left out, since their multipliers may be noise that the proof does not need.
    """
    if row_duals is None or (problem.cones and cone_duals is None):
        return False
    rows = signed_for(row_duals, problem.row_lower, problem.row_upper)
    cones = np.zeros(0) if cone_duals is None else cone_duals
    sizes, ties = np.array([cone.size for cone in problem.cones], int), abs(problem.ties())
    while True:
        slopes = rows @ problem.matrix - cones @ problem.cone_matrix
        terms = abs(rows) @ abs(problem.matrix) + abs(cones) @ abs(problem.cone_matrix)
        corner = np.where(slopes > 0, problem.lower, problem.upper)
        loose = np.isinf(corner) & (abs(slopes) > _CANCELLED * terms)
        if not loose.any():
            break
        kept = ties @ loose == 0
        rows, cones = rows * kept[: len(rows)], cones * np.repeat(kept[len(rows) :], sizes)
    least = slopes * np.where(np.isinf(corner), 0.0, corner)
    sides = np.array([side_value(rows, problem.row_lower, problem.row_upper), cones @ problem.cone_offset])
    return bool(least.sum() - sides.sum() > _MARGIN * (abs(least).sum() + abs(sides).sum()))


def is_improving_ray(problem: Conic, ray: Array) -> bool:
    """Whether a feasible point stays so for ever along `ray`, at a cost that falls."""
    cone = recession_cone(problem)
    ray = cone.rounded(ray / abs(ray).max())
    falls = problem.cost @ ray < -_MARGIN * (abs(problem.cost) @ abs(ray))
    return bool(falls and cone.violation(ray) <= FEASIBILITY)
