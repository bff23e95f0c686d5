"""Checking a solution against the model as the user wrote it.

The algorithms see conic forms, in which a small error can stand for a large one: a point that misses the
cone of `square(x) <= 1e8` by 1e-6 of its size misses the constraint by a multiple of 1e8.
"""

import math
from collections import ChainMap
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

from .._compiler.batch import violations
from .._compiler.chance import SLACK, scenario_values
from .._compiler.compiled import Compiled
from .._compiler.declarations import Declaration
from .._compiler.tree import bottom_up, dense, kind_of, node_values, numeric, show
from .._plan import THRESHOLDS
from .._program import FEASIBILITY, Array, Outcome
from .display import amount
from .result import Result

TOLERANCE = 10 * FEASIBILITY  # so that a point at the edge of the algorithms' own tolerance still passes
_EXACT = 1e-9  # of its two sides: a constraint that is missed by less needs no closer look


class _Point(NamedTuple):
    """The `values` of the leaves, and for each variable the `sizes` against which its errors are measured."""

    values: Any
    sizes: Mapping[Any, Any]


def solution_fault(compiled: Compiled, outcome: Outcome, result: Result, relax: bool) -> str:
    """What is wrong with the solution of `result`, in a sentence; empty if nothing is.

    With `relax` it mixes several solutions, so that only the convex constraints apply to it.
    """
    program, x = compiled.program, outcome.x
    assert x is not None
    layout = compiled.assembly.layout
    point = _Point(compiled.parameters | layout.values(x), layout.values(program.monolith.sizes(x)))
    with np.errstate(all="ignore"):
        for declaration in _worth_evaluating(compiled):
            if fault := _broken([declaration], _at_worst(declaration, result, point), relax):
                return f"A solver's solution {fault}."
        for declaration in () if relax else compiled.stages[0].declarations:
            if declaration.probability and (fault := _too_often_broken(declaration, point)):
                return f"A solver's solution {fault}."
        if not (program.monolith.relaxed() if relax else program.monolith).violation(x) <= TOLERANCE:
            return "A solver's solution breaks a bound, an integrality or a robust constraint."
        if not relax and (fault := _underpriced(compiled, outcome, result, point)):
            return f"A solver's solution {fault}."
        return _scenario_fault(compiled, result, point, relax)


def _worth_evaluating(compiled: Compiled) -> list[Declaration]:
    """The first stage's declarations that have cones or uncertain data, and an even spread of the others.

    Those others compile to rows, which say just what the user wrote and are all checked as one matrix.
    """
    conic, linear = list[Declaration](), list[Declaration]()
    for unit in (placed.unit for placed in compiled.assembly.placed if placed.unit.declaration.constraints):
        (conic if unit.form.problem.cones or unit.hedges else linear).append(unit.declaration)
    work = sum(len(declaration.constraints) for declaration in linear)
    return conic + linear[:: math.ceil(work / THRESHOLDS.checked_constraints) or 1]


def _too_often_broken(declaration: Declaration, point: _Point) -> str:
    """Whether a chance constraint fails in scenarios of more probability than it allows."""
    values, chances = scenario_values(declaration)
    excess = np.max(
        [violations(rule, point.values, values, len(chances)) for rule in declaration.constraints], axis=0
    )
    failing = 0.0
    for scenario in np.flatnonzero(excess > 0).tolist():
        data = {uncertain: each[scenario] for uncertain, each in values.items()}
        if _broken([declaration], point._replace(values=ChainMap(data, point.values)), False):
            failing += chances[scenario]
    assert declaration.probability is not None
    is_met = failing <= 1 - declaration.probability + 2 * SLACK
    return "" if is_met else f"meets {declaration.label} only with probability {amount(1 - failing)}"


def _at_worst(declaration: Declaration, result: Result, point: _Point) -> _Point:
    worst = result.worst_case_by_name.get(declaration.name)
    return point._replace(values=ChainMap(dict(worst), point.values)) if worst else point


def _underpriced(compiled: Compiled, outcome: Outcome, result: Result, point: _Point) -> str:
    """Whether the program, or an uncertain cost at its worst case, costs more than was counted."""
    monolith, x = compiled.program.monolith, outcome.x
    assert x is not None
    uppers = [evaluation.upper for evaluation in outcome.evaluations]
    size = float(abs(monolith.cost) @ abs(x) + abs(monolith.offset) + np.abs(uppers).sum() + outcome.floor)
    cost = monolith.value(x) + sum(uppers)
    if not compiled.program.is_opaque and abs(cost - outcome.value) > TOLERANCE * max(size, abs(cost)):
        return f"costs {amount(compiled.sign * cost)}, and not {amount(compiled.sign * outcome.value)}"
    for placed, hedge, share, evaluations in compiled.hedges(x, outcome.evaluations):
        declaration = placed.unit.declaration
        if kind_of(hedge.source) != "constraint" and declaration.name in result.worst_case_by_name:
            counted = hedge.part.problem.value(share) + sum(evaluation.upper for evaluation in evaluations)
            at = _at_worst(declaration, result, point)
            if (excess := _excess([hedge.source], at, counted)) > TOLERANCE * size:
                return f"costs {amount(excess)} more in {declaration.label} than was counted"
    return ""


def _scenario_fault(compiled: Compiled, result: Result, first: _Point, relax: bool) -> str:
    """Check the later stages' decisions, and their cost, in scenarios spread evenly over all."""
    later = [declaration for stage in compiled.stages[1:] for declaration in stage.declarations]
    if not later or (len(compiled.stages) > 2 and len(result.scenarios) > THRESHOLDS.checked_tree_scenarios):
        return ""
    everything = [*compiled.stages[0].declarations, *later]
    costs = [declaration.cost for declaration in everything if declaration.cost is not None]
    known = not relax and not any(declaration.external for declaration in everything)
    work = len(costs) + sum(len(declaration.constraints) for declaration in later)
    assert result._replay is not None and result._replay.policy is not None
    policy = result._replay.policy  # its responses are on the variables of `compiled.stages`
    count = min(len(result.scenarios), math.ceil(THRESHOLDS.checked_constraints / max(work, 1)))
    indices = np.linspace(0, len(result.scenarios) - 1, count).round().astype(int).tolist()
    responses = {f"scenario {index}": policy.scenarios[index] for index in indices} or policy.sampled()
    for where, scenario in responses.items():
        point = _Point(compiled.parameters | scenario.values, {**_sizes(scenario.values), **first.sizes})
        fault = _broken(later, point, relax)
        if not fault and known and all(_is_determined(declaration, point) for declaration in everything):
            excess = _excess(costs, point, compiled.sign * scenario.cost)
            fault = f"costs {amount(excess)} more than was counted" if excess > 0 else ""
        if fault:
            return f"In {where}, a solver's solution {fault}."
    return ""


def _sizes(values: Mapping[Any, Array]) -> dict[Any, Array]:
    """As `Conic.sizes`, without the stage's arrays: an entry near zero counts as one, or as a share of the largest."""
    largest = max(
        (abs(value).max(initial=0) for leaf, value in values.items() if kind_of(leaf) == "variable"),
        default=0,
    )
    return {leaf: np.maximum(abs(value), max(largest / 128, 1.0)) for leaf, value in values.items()}


def _is_determined(declaration: Declaration, point: _Point) -> bool:
    return all(leaf in point.values for leaf in (*declaration.variables, *declaration.uncertains))


def _broken(declarations: Iterable[Declaration], point: _Point, relax: bool) -> str:
    """The first constraint that fails by more than the tolerance allows, in words."""
    for declaration in declarations:
        constraints = [c for c in declaration.constraints if not (relax and type(c) is cp.FiniteSet)]
        if not constraints or not _is_determined(declaration, point):
            continue
        found = node_values([side for constraint in constraints for side in constraint.args], point.values)
        for constraint in constraints:
            if miss := _miss(constraint, found, point.sizes):
                return f"misses {show(constraint)} of {declaration.label} by {amount(miss)}"
    return ""


def _miss(constraint: Any, found: Mapping[int, Any], sizes: Mapping[Any, Any]) -> float:
    """The most by which an entry of a constraint fails beyond the tolerance, or zero.

    NaN fails nothing: it comes from a hair outside a domain, whose cone is checked with the program.
    """
    sides = [dense(found[id(side)]) for side in constraint.args]
    if type(constraint) is Inequality or type(constraint) is Equality:
        excess = sides[0] - sides[1] if type(constraint) is Inequality else abs(sides[0] - sides[1])
        if not (excess > _EXACT * abs(sides[1])).any():
            return 0.0
        allowed: Any = sum(_errors(constraint.args, found, sizes))
    elif all(np.isfinite(side).all() for side in sides) and type(constraint) in _MEASURABLE:
        excess = np.asarray(constraint.copy([cp.Constant(side) for side in sides]).violation())
        allowed = sum(
            float(np.linalg.norm(error.ravel())) for error in _errors(constraint.args, found, sizes)
        )
    else:
        return 0.0
    return float(np.max(excess, where=(excess > allowed) & np.isfinite(excess), initial=0.0))


# CVXPY measures other cones by a solve. They are in the program just as the user wrote them.
_MEASURABLE = (cp.Zero, cp.NonNeg, cp.NonPos, cp.SOC, cp.PSD, cp.FiniteSet)


def _excess(costs: list[Any], point: _Point, counted: float) -> float:
    """By how much the sum of `costs` exceeds what was `counted`, if that is beyond the tolerance; else zero."""
    found = node_values(costs, point.values)
    excess = sum(dense(found[id(cost)]).item() for cost in costs) - counted
    if not _EXACT * abs(counted) < excess < math.inf:
        return 0.0
    return excess if excess > sum(error.item() for error in _errors(costs, found, point.sizes)) else 0.0


def _errors(roots: list[Any], found: Mapping[int, Any], sizes: Mapping[Any, Any]) -> list[Array]:
    """How far each root can move when each variable and each term moves by the tolerance.

    This is a first-order running error analysis. It follows the units of each expression, so that scaling a
    constraint changes nothing, and terms that cancel keep their tolerance.
    """
    errors: dict[int, Any] = {}
    exact: set[int] = set()  # the nodes without variables
    for node in bottom_up(roots):
        kind, value = kind_of(node), found[id(node)]
        if kind == "variable":
            error = TOLERANCE * np.reshape(sizes[node], node.shape)
        elif kind != "transform" and all(id(arg) in exact for arg in node.args):
            exact.add(id(node))
            error = TOLERANCE * abs(value)
        elif kind in ("constraint", "transform"):
            error = np.full(node.shape, np.nan)
        elif kind == "linear":
            error = abs(numeric(node, [errors[id(arg)] for arg in node.args]))
        elif kind == "product":
            factors = [abs(found[id(arg)]) if id(arg) in exact else errors[id(arg)] for arg in node.args]
            error = numeric(node, factors)
        else:
            moving = {k: dense(errors[id(arg)]) for k, arg in enumerate(node.args) if id(arg) not in exact}
            error = _atom_error(node, dense(value), [found[id(arg)] for arg in node.args], moving)
        errors[id(node)] = error
    return [dense(errors[id(root)]) for root in roots]


def _atom_error(atom: Any, value: Array, arguments: list[Any], errors: dict[int, Array]) -> Array:
    """The most that a nonlinear atom moves when its arguments all go up, down, outwards or inwards."""
    if not np.isfinite(value).all():
        return np.full(atom.shape, np.nan)
    outwards = {k: np.where(dense(arguments[k]) < 0, -error, error) for k, error in errors.items()}
    most = TOLERANCE * abs(value)
    for steps in (errors, outwards):
        for sign in (1, -1):
            moved = [
                dense(each) + sign * steps[k] if k in steps else each for k, each in enumerate(arguments)
            ]
            try:
                most = np.fmax(most, abs(numeric(atom, moved) - value))
            except ValueError:  # outside the domain of a matrix atom
                continue
    return most
