"""An existing CVXPY problem as a model, and blockopt as one of CVXPY's solve methods."""

import math
import time
from collections.abc import Iterable
from functools import wraps
from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution

from .._algorithms import Solver
from .._compiler.detect import Detector, classes_of
from .._compiler.incidence import Incidence, incidence
from .._compiler.tree import show, survey
from .._errors import ModelError
from .._program import Mask, Options, selection
from .._results import Result
from .._results.display import listing
from . import checks
from .model import Model

NO_STRUCTURE = "No useful block structure was found, so the problem is solved as a monolith."
ROWS_HANDICAP = 1.5  # how much better a split within constraints must score than one between them

_STATUSES = {"optimal": cp.OPTIMAL, "infeasible": cp.INFEASIBLE, "unbounded": cp.UNBOUNDED}
_models: WeakKeyDictionary[Any, tuple[Any, Model]] = WeakKeyDictionary()


class Decomposed(Model):
    """A model whose couplings may be some of the rows of a problem's constraints."""

    def __init__(self, maximize: bool) -> None:
        super().__init__(maximize=maximize)
        self._pieces: list[tuple[cp.Constraint, cp.Constraint, Mask]] = []

    @wraps(Model.solve)
    def solve(self, *arguments: Any, **options: Any) -> Result:
        result = super().solve(*arguments, **options)
        for constraint, piece, rows in self._pieces:
            duals = np.full(len(rows), np.nan)
            duals[rows] = np.nan if piece.dual_value is None else piece.dual_value
            constraint.save_dual_value(None if piece.dual_value is None else duals.reshape(constraint.shape))
        return result

    def _couple_rows(self, constraint: cp.Constraint, rows: Mask, name: str) -> cp.Constraint:
        """Make `rows` of a linear constraint a coupling, and return the constraint on the others."""
        entries = cp.vec(constraint.expr, order="C")
        piece, rest = (
            type(constraint)(entries[np.flatnonzero(part)], cp.Constant(0)) for part in (rows, ~rows)
        )
        self.couple(piece, name=name)
        self._pieces.append((constraint, piece, rows))
        return rest


def decompose(problem: cp.Problem, coupling: Iterable[cp.Constraint] | None = None) -> Model:
    """A model of `problem`, on the same variables, with the constraints in `coupling` as its couplings.

    Without `coupling` they are detected, and `explain()` shows the choice. The other constraints split into
    blocks, and a term of the objective that would join them becomes a penalty. A coupling goes by its
    label, or else by its place in the problem, as in `result.prices["constraints[3]"]`.
    """
    if not isinstance(problem, cp.Problem):
        raise ModelError(f"decompose takes a cvxpy.Problem, not a {type(problem).__name__}.")
    model = Decomposed(isinstance(problem.objective, cp.Maximize))
    constraints = list({id(constraint): constraint for constraint in problem.constraints}.values())
    costs = _costs(problem.objective.expr, model.maximize)
    found = survey([*constraints, *costs])
    for item in (*constraints, *costs):
        found.check(item)
    uncertain = {id(cost) for cost in costs if found.uncertains and survey([cost]).uncertains}
    curved = [cost for cost in costs if not found.is_affine(cost) and id(cost) not in uncertain]
    items = [*constraints, *curved]
    ties = incidence(items, found)
    coupled = _detected(ties) if coupling is None else _given(ties, constraints, coupling)
    if coupled is None:
        return _monolith(problem, f"{NO_STRUCTURE} Pass coupling=[...] to give one.")

    order = np.argsort(ties.items, kind="stable")
    rows_of = np.split(coupled[order], np.searchsorted(ties.items[order], np.arange(len(items))))[1:]
    names, inside, chosen = _names(problem), [], []
    for constraint, rows, linear in zip(constraints, rows_of, ties.linear):
        name = names[id(constraint)]
        if not rows.any():
            inside.append(constraint)
        elif linear and not rows.all():
            inside.append(model._couple_rows(constraint, rows, name))
            chosen.append(f"{name} ({rows.sum()} of its {len(rows)} rows)")
        else:
            model.couple(constraint, name=name)
            chosen.append(name)
    joining = uncertain | {id(cost) for cost, rows in zip(curved, rows_of[len(constraints) :]) if rows.any()}
    separable = _total([cost for cost in costs if id(cost) not in joining])
    if not any(survey([part]).variables for part in (*inside, separable)):
        return _monolith(problem, "No variable is left for a block, so the problem is solved as a monolith.")
    model.blocks(-separable if model.maximize else separable, inside, name="block")
    if joining:
        model.penalize(_total([cost for cost in costs if id(cost) in joining]))
        model._notes.append("Terms of the objective that join blocks are a penalty.")
    if coupling is None:
        model._notes.append(
            f"Detected couplings: {listing(chosen) or 'none'}. Pass coupling=[...] to choose others."
        )
    return model


def _monolith(problem: cp.Problem, note: str) -> Model:
    """The problem without blocks: all of it lives in the master, so every constraint gets its dual value."""
    model, names = Model(maximize=isinstance(problem.objective, cp.Maximize)), _names(problem)
    model.penalize(-problem.objective.expr if model.maximize else problem.objective.expr)
    for constraint in {id(constraint): constraint for constraint in problem.constraints}.values():
        model.couple(constraint, name=names[id(constraint)])
    model._notes.append(note)
    return model


def _listed(coupling: Any) -> list[Any]:
    return list(coupling) if isinstance(coupling, Iterable) else [coupling]


def _names(problem: cp.Problem) -> dict[int, str]:
    names: dict[int, str] = {}
    taken: set[str] = set()
    for number, constraint in enumerate(problem.constraints):
        name = (
            constraint.label
            if constraint.label and constraint.label not in taken
            else f"constraints[{number}]"
        )
        taken.add(names.setdefault(id(constraint), name))
    return names


def _costs(objective: cp.Expression, negated: bool) -> list[cp.Expression]:
    """The terms of a sum, signed to be minimised."""
    costs, stack = [], [(objective, negated)]
    while stack:
        term, negated = stack.pop()
        if type(term) is AddExpression:
            stack += [(part, negated) for part in reversed(term.args)]
        elif type(term) is NegExpression:
            stack.append((term.args[0], not negated))
        else:
            term = cp.sum(term) if term.ndim else term
            costs.append(-term if negated else term)
    return costs


def _total(costs: list[cp.Expression]) -> cp.Expression:
    return AddExpression(costs) if len(costs) > 1 else costs[0] if costs else cp.Constant(0.0)


def _item_classes(ties: Incidence) -> list[Any]:
    """Rows classed by their item, and by what the items that one loop makes have in common."""
    items = ties.items + 1
    count = len(ties.linear) + 1
    touched = (
        selection(items, count).T @ abs(ties.matrix) @ selection(ties.variables, ties.variables.max() + 1)
    )
    variables, rows = np.diff(touched.tocsr().indptr)[items], np.bincount(items)[items]
    entries = np.bincount(items, np.diff(ties.matrix.indptr))[items]
    return [items, classes_of(variables), classes_of(variables, rows, entries, ties.equality)]


def _detected(ties: Incidence) -> Mask | None:
    """The coupling rows: whole constraints, unless single rows do clearly better."""
    if not ties.matrix.nnz:
        return None
    detector = Detector(ties.matrix, ties.equality, ties.integer, pinned=ties.items < 0)
    by_items = detector.by_classes(_item_classes(ties))
    if by_rows := detector.by_rows(beat=ROWS_HANDICAP * by_items.score if by_items else 0.0):
        return by_rows.row_blocks < 0
    if by_items is None:
        return None
    return np.isin(ties.items, ties.items[detector.spanning(by_items.row_blocks < 0)])


def _given(ties: Incidence, constraints: list[cp.Constraint], coupling: Any) -> Mask:
    """The rows of `coupling`, and those of the costs that must be penalties for the rest to split."""
    numbers = {id(constraint): number for number, constraint in enumerate(constraints)}
    coupling = _listed(coupling)
    for constraint in coupling:
        if id(constraint) not in numbers:
            raise ModelError(
                f"coupling holds {show(constraint)}, which is not in problem.constraints. "
                "Pass the very objects that the problem was made from, not new ones that read the same."
            )
    coupled = np.isin(ties.items, [numbers[id(constraint)] for constraint in coupling])
    rest = np.flatnonzero(~coupled)
    pinned = ties.items[rest] < len(constraints)
    detector = Detector(ties.matrix[rest], ties.equality[rest], ties.integer, pinned)
    if not pinned.all() and not detector.split(np.zeros(len(rest), bool)):
        structure = detector.by_classes([classes[rest] for classes in _item_classes(ties)])
        coupled[rest] = detector.spanning(detector.movable if structure is None else structure.row_blocks < 0)
    return coupled


def _for_solving(problem: cp.Problem, coupling: Any) -> Model:
    """A convex problem none of whose blocks would be priced is declared as a monolith, for the sake of its duals."""
    model = decompose(problem, coupling)
    program = model._assemble().program
    if program.blocks and program.is_convex and not Solver(program).plan(Options()).priced:
        return _monolith(
            problem, "Pricing the blocks would be slower, so the problem is solved as a monolith."
        )
    return model


def solve_problem(
    problem: cp.Problem, *, coupling: Any = None, time_limit: Any = None, **options: Any
) -> float | None:
    """`problem.solve(method="blockopt")`, which takes `coupling` and the options of `Model.solve`.

    The model is kept for later solves, and the `Result` is `problem.solver_stats.extra_stats`.
    """
    started, limit = time.monotonic(), checks.number("time_limit", time_limit, "a number of seconds")
    coupling = None if coupling is None else _listed(coupling)
    key = None if coupling is None else sorted(map(id, coupling))
    if problem not in _models or _models[problem][0] != key:
        _models[problem] = key, _for_solving(problem, coupling)
    for constraint in problem.constraints:
        for dual in constraint.dual_variables:
            dual.save_value(None)
    model = _models[problem][1]
    result = model.solve(time_limit=limit and max(started + limit - time.monotonic(), 0), **options)
    status, value = _STATUSES.get(result.status, cp.USER_LIMIT), result.value
    if status in (cp.INFEASIBLE, cp.UNBOUNDED):
        value = math.inf if (status == cp.INFEASIBLE) != model.maximize else -math.inf
    elif result.status == "stalled" and value is not None:
        status = cp.OPTIMAL_INACCURATE
    primal = {variable.id: variable.value for variable in model._homes}
    duals = {constraint.id: constraint.dual_value for constraint in problem.constraints}
    problem._status, problem._value = status, value
    problem._solution = Solution(status, value, primal, duals, {})
    problem._solver_stats = SolverStats(
        "BLOCKOPT", result.stats.time, num_iters=result.stats.block_calls, extra_stats=result
    )
    return value


cp.Problem.register_solve("blockopt", solve_problem)
