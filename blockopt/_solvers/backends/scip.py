"""SCIP: branch-and-cut with quadratic costs and second-order cones, and its simplex code SoPlex."""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from ..._program import Array, Conic, Indices, Run, Sparse
from ..backend import Abilities, Request, seconds_left
from ..solution import Solution

_INFINITY = 1e20
_STATUS = {"optimal": "optimal", "gaplimit": "optimal", "infeasible": "infeasible"}
_STATUS |= {"unbounded": "unbounded", "inforunbd": "unbounded", "unknown": "failed", "memlimit": "failed"}


def _rows(matrix: Sparse) -> list[list[tuple[int, float]]]:
    """Each row as pairs of a column and its entry."""
    matrix = matrix.copy()
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    pairs = list(zip(matrix.indices.tolist(), matrix.data.tolist()))
    return [pairs[start:end] for start, end in pairwise(matrix.indptr)]


class ScipLP:
    def __init__(self, problem: Conic) -> None:
        import pyscipopt

        self._lp, self._offset = pyscipopt.LP(), problem.offset
        for tolerance in (pyscipopt.SCIP_LPPARAM.FEASTOL, pyscipopt.SCIP_LPPARAM.DUALFEASTOL):
            self._lp.setRealParam(tolerance, 1e-8)
        self._lp.addCols(
            [[]] * problem.size, problem.cost.tolist(), *self._sides(problem.lower, problem.upper)
        )
        self.add_rows(problem.matrix, problem.row_lower, problem.row_upper)

    def _sides(self, *sides: Array) -> list[list[float]]:
        return [np.clip(side, -self._lp.infinity(), self._lp.infinity()).tolist() for side in sides]

    def set_cost(self, cost: Array) -> None:
        for change in enumerate(cost.tolist()):
            self._lp.chgObj(*change)

    def set_bounds(self, columns: Indices, lower: Array, upper: Array) -> None:
        for change in zip(columns.tolist(), *self._sides(lower, upper)):
            self._lp.chgBound(*change)

    def set_row_bounds(self, rows: Indices, lower: Array, upper: Array) -> None:
        for change in zip(rows.tolist(), *self._sides(lower, upper)):
            self._lp.chgSide(*change)

    def add_rows(self, matrix: Sparse, lower: Array, upper: Array) -> None:
        self._lp.addRows(_rows(matrix), *self._sides(lower, upper))

    def delete_rows(self, rows: Indices) -> None:
        for row in rows[::-1].tolist():
            self._lp.delRows(row, row)

    def solve(self, run: Run | None, duals: bool) -> Solution:
        import pyscipopt

        lp = self._lp
        lp.setRealParam(pyscipopt.SCIP_LPPARAM.LPTILIM, min(seconds_left(run), _INFINITY))
        value = lp.solve() + self._offset
        if lp.isOptimal():
            prices = -np.array(lp.getDual()), np.array(lp.getRedcost())
            return Solution("optimal", np.array(lp.getPrimal()), value, value, *prices)
        if (ray := lp.getDualRay()) is not None:
            return Solution("infeasible", bound=math.inf, row_duals=-np.array(ray))
        return Solution(
            "limit" if run and run.reason else "failed" if lp.getPrimalRay() is None else "unbounded"
        )


ABILITIES = Abilities("pyscipopt", {"linear"}, {"linear", "quadratic", "soc"}, ScipLP)


def _state(model: Any, problem: Conic) -> list[Any]:
    """State `problem`, on its own columns, then one for each square in the cost, then one for each cone row."""
    from pyscipopt import ExprCons, quicksum

    lower, upper = (np.clip(side, -_INFINITY, _INFINITY).tolist() for side in (problem.lower, problem.upper))
    facts = zip(problem.integer, lower, upper, problem.cost.tolist())
    x = [model.addVar("", "I" if integer else "C", *rest) for integer, *rest in facts]
    model.addObjoffset(problem.offset)

    def sums(matrix: Sparse) -> list[Any]:
        return [quicksum(entry * x[column] for column, entry in row) for row in _rows(matrix)]

    sides = (np.clip(side, -_INFINITY, _INFINITY).tolist() for side in (problem.row_lower, problem.row_upper))
    for row in zip(sums(problem.matrix), *sides):
        model.addCons(ExprCons(*row))
    for column in np.flatnonzero(problem.curvature):
        x.append(model.addVar(obj=problem.curvature[column] / 2))
        model.addCons(x[column] ** 2 <= x[-1])
    rows = iter(zip(sums(problem.cone_matrix), problem.cone_offset.tolist()))
    for cone in problem.cones:
        x += [model.addVar(lb=None if index else 0) for index in range(cone.size)]
        head, *tail = x[-cone.size :]
        for entry, (row, offset) in zip([head, *tail], rows):
            model.addCons(entry - row == offset)
        model.addCons(quicksum(entry**2 for entry in tail) <= head**2)
    return x


def solve(problem: Conic, request: Request) -> Solution:
    if not problem.integer.any():
        return ScipLP(problem).solve(request.run, duals=True)
    from pyscipopt import SCIP_EVENTTYPE, SCIP_PARAMSETTING, Model

    model = Model()
    model.hideOutput()
    x = _state(model, problem)
    if request.light:
        model.setHeuristics(SCIP_PARAMSETTING.FAST)
    if request.careful:
        model.setPresolve(SCIP_PARAMSETTING.OFF)
    options = {"limits/gap": request.gap, "limits/absgap": request.slack, "numerics/feastol": 1e-7}
    options |= {"limits/time": min(seconds_left(request.run), _INFINITY), "misc/catchctrlc": False}
    options |= {"nlp/disable": True}  # Ipopt prints, and is not safe on several threads
    options |= {} if request.nodes is None else {"limits/totalnodes": request.nodes}
    model.setParams(options | ({"limits/primal": request.target} if request.target > -math.inf else {}))
    if request.cutoff < math.inf:
        model.setObjlimit(request.cutoff)
    if (start := request.start) is not None:
        lifted = [start, start[problem.curvature > 0] ** 2, problem.cone_matrix @ start + problem.cone_offset]
        values = np.concatenate(lifted)
        given = model.createSol() if np.isfinite(values).all() else model.createPartialSol()
        for column in np.flatnonzero(np.isfinite(values)):
            model.setSolVal(given, x[column], values[column])
        model.addSol(given)

    def point() -> Array:
        best = model.getBestSol()
        return np.array([model.getSolVal(best, column) for column in x[: problem.size]])

    def bound() -> float:
        return proven if (proven := float(model.getDualbound())) > -_INFINITY else -math.inf

    def listen(_model: Any, event: Any) -> None:
        assert request.watch is not None
        improved = event.getType() == SCIP_EVENTTYPE.BESTSOLFOUND
        if request.watch(-math.inf, point()) if improved else request.watch(bound(), None):
            model.interruptSolve()

    events = SCIP_EVENTTYPE.BESTSOLFOUND, SCIP_EVENTTYPE.LPSOLVED, SCIP_EVENTTYPE.NODEFOCUSED
    model.attachEventHandlerCallback(
        listen, [*events, SCIP_EVENTTYPE.ROWADDEDLP, SCIP_EVENTTYPE.PRESOLVEROUND]
    )
    try:
        model.optimizeNogil()
        status = _STATUS.get(model.getStatus(), "limit")
        return Solution(status, point() if model.getNSols() else None, bound=bound())
    finally:
        model.free()  # the event handler and the model refer to each other
