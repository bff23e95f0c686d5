"""`extensive_form`: a model as one CVXPY problem, for any solver."""

from collections import defaultdict
from collections.abc import Iterator

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .._compiler.compiled import Compiled
from .._errors import ModelError
from .._language.model import Model
from .._program import Cone, Conic, Indices
from .named import compare, comparisons


def extensive_form(model: Model) -> cp.Problem:
    """`model` as one problem, with a copy of each later stage for each of its scenarios.

    The problem holds the model's own first-stage variables, so solving it fills in their values.
    Those of a block with copies are left out. Parameters are read now.
    Oracles, and worst cases that are known only by their cuts, are refused.
    """
    if not isinstance(model, Model):
        raise ModelError(f"extensive_form takes a Model, not a {type(model).__name__}.")
    compiled = model._compile()
    problem, places = _flattened(compiled), compiled.assembly.layout.places
    own = np.concatenate([np.zeros(0, int), *places.values()])
    others = np.setdiff1d(np.arange(problem.size), own)
    parts = [cp.vec(variable, order="C") for variable in places]
    order = [own]
    for integer in (False, True):
        if len(columns := others[problem.integer[others] == integer]):
            parts.append(cp.Variable(len(columns), integer=integer))
            order.append(columns)
    x = cp.hstack(parts)[np.argsort(np.concatenate(order))]

    cost = problem.cost @ x + problem.offset
    if len(curved := np.flatnonzero(problem.curvature)):
        cost = cost + cp.sum_squares(cp.multiply(np.sqrt(problem.curvature[curved] / 2), x[curved]))
    bounds = Conic.make(problem.cost, sp.eye_array(problem.size), problem.lower, problem.upper)
    rules = [
        compare(part.matrix[rows] @ x, sense, side)
        for part in (problem, bounds)
        for rows, sense, side in comparisons(part, np.arange(len(part.row_lower)))
    ]
    summed = {variable for copies in compiled.lowering.copies.values() for variable in copies[0]}
    for variable, pieces in compiled.lowering.parts.items():
        if variable not in summed:
            flat = cp.vec(variable, order="C")
            rules += [flat[entries] == piece for piece, entries in pieces if piece in places]
    return cp.Problem(
        cp.Maximize(-cost) if model.maximize else cp.Minimize(cost), [*rules, *_cones(problem, x)]
    )


def _flattened(compiled: Compiled) -> Conic:
    program, models = compiled.program, []
    for block in program.blocks:
        if not isinstance(block.problem, Conic):
            raise ModelError(
                f"The block {block.name!r} is known only by its oracle, so it cannot be written out."
            )
    for term in program.terms:
        staged = term is program.terms[-1] and hasattr(compiled.recourse, "extensive")
        if (complete := compiled.recourse.extensive() if staged else term.complete()) is None:
            raise ModelError(
                f"{term.name} has no extensive form of workable size ({term.describe()}). "
                "Use Scenarios, such as a sample of the set."
            )
        models.append(complete)
    return program.with_models(models)


def _cones(problem: Conic, x: cp.Expression) -> Iterator[cp.Constraint]:
    """One constraint for all the cones of a kind, but one for each semidefinite cone."""
    alike: dict[Cone, list[Indices]] = defaultdict(list)
    for cone, rows in problem.cone_parts(np.arange(len(problem.cone_offset))):
        alike[cone].append(rows)

    def entries(rows: Indices) -> cp.Expression:
        flat = problem.cone_matrix[rows.ravel()] @ x + problem.cone_offset[rows.ravel()]
        return cp.reshape(flat, rows.shape, order="C")

    for cone, listed in alike.items():
        table = np.array(listed).T
        if cone.kind == "soc":
            yield cp.SOC(entries(table[0]), entries(table[1:])) if cone.size > 1 else entries(table[0]) >= 0
        elif cone.kind == "exp":
            yield cp.ExpCone(*map(entries, table))
        elif cone.kind == "pow":
            yield cp.PowCone3D(*map(entries, table), cone.alpha)
        else:
            square, lower = np.zeros((cone.order, cone.order), int), np.tril_indices(cone.order)
            square[lower] = square.T[lower] = np.arange(cone.size)
            scale = np.where(np.eye(cone.order), 1, np.sqrt(0.5))
            yield from (cp.multiply(scale, entries(rows[square])) >> 0 for rows in listed)
