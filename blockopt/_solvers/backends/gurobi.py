"""Gurobi, for those who hold a licence: linear and quadratic costs and second-order cones, with integers."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._errors import SolverError
from ..._program import Array, Conic, Indices, Run, Sparse
from ..backend import Abilities, Request, seconds_left
from ..solution import Solution

_local = threading.local()  # Gurobi wants an environment for each thread
_STATUS = {2: "optimal", 3: "infeasible", 4: "unbounded", 5: "unbounded", 6: "infeasible", 12: "failed"}


@contextmanager
def _licensed() -> Iterator[Any]:
    """The package, with its refusals put in our words. Another solver must not hide them."""
    import gurobipy

    try:
        yield gurobipy
    except gurobipy.GurobiError as error:
        if error.errno == gurobipy.GRB.Error.SIZE_LIMIT_EXCEEDED:
            raise SolverError(
                "The problem is too large for Gurobi's size-limited licence. Install a full licence, or leave "
                'out solver="gurobi": the default solvers and solver="scip" have no such limit.'
            ) from error
        if error.errno == gurobipy.GRB.Error.NO_LICENSE or not hasattr(_local, "environment"):
            raise SolverError(
                f'Gurobi did not start: {error}. Check its licence, or leave out solver="gurobi".'
            ) from error
        raise


class GurobiModel:
    """A problem in Gurobi. A row with two sides takes a second constraint, and a cone row takes a column."""

    def __init__(self, problem: Conic) -> None:
        with _licensed() as gurobipy:
            if not hasattr(_local, "environment"):
                _local.environment = gurobipy.Env(params={"OutputFlag": 0})
            self.model = model = gurobipy.Model(env=_local.environment)
        kinds = np.where(problem.integer, "I", "C")
        self.x = x = model.addMVar(problem.size, problem.lower, problem.upper, vtype=kinds)
        hessian = sp.diags(problem.curvature / 2) if problem.curvature.any() else None
        model.setMObjective(hessian, np.array(problem.cost), problem.offset, x, x, x)
        self._rows: list[Any] = []
        self._lower_sides: dict[int, Any] = {}
        self._cone_rows: list[Any] = []
        self._cone_parts = problem.cone_parts if problem.cones else None
        self.add_rows(problem.matrix, problem.row_lower, problem.row_upper)
        if problem.cones:
            entries = model.addMVar(len(problem.cone_offset), -math.inf)
            self._cone_rows = model.addConstr(
                entries - problem.cone_matrix @ x == problem.cone_offset
            ).tolist()
            for _, part in problem.cone_parts(entries):
                head, *tail = part.tolist()
                head.LB = 0.0
                model.addQConstr(gurobipy.quicksum(entry * entry for entry in tail) <= head * head)

    def set_cost(self, cost: Array) -> None:
        self.x.Obj = cost

    def set_bounds(self, columns: Indices, lower: Array, upper: Array) -> None:
        chosen = self.x[columns]
        chosen.LB, chosen.UB = lower, upper

    def set_row_bounds(self, rows: Indices, lower: Array, upper: Array) -> None:
        model, constraints, open_above = self.model, [self._rows[row] for row in rows], upper == math.inf
        model.update()
        model.setAttr(
            "Sense", constraints, np.where(lower == upper, "=", np.where(open_above, ">", "<")).tolist()
        )
        model.setAttr("RHS", constraints, np.where(open_above, lower, upper).tolist())
        for row, side in zip(
            rows.tolist(), np.where(open_above | (lower == upper), -math.inf, lower).tolist()
        ):
            if row in self._lower_sides:
                self._lower_sides[row].RHS = side
            elif side > -math.inf:
                self._lower_sides[row] = model.addLConstr(model.getRow(self._rows[row]), ">", side)

    def add_rows(self, matrix: Sparse, lower: Array, upper: Array) -> None:
        matrix = matrix.copy()
        matrix.sum_duplicates()
        self._rows += self.model.addMConstr(matrix, self.x, "=", np.zeros(len(lower))).tolist()
        self.set_row_bounds(np.arange(len(self._rows) - len(lower), len(self._rows)), lower, upper)

    def delete_rows(self, rows: Indices) -> None:
        self.model.update()
        for row in rows[::-1].tolist():
            self.model.remove(self._rows.pop(row))
            if row in self._lower_sides:
                self.model.remove(self._lower_sides.pop(row))
        self._lower_sides = {
            row - int(rows.searchsorted(row)): side for row, side in self._lower_sides.items()
        }

    def optimize(self, run: Run | None, listen: Any = None, **options: float) -> str:
        for name, value in {"TimeLimit": seconds_left(run), **options}.items():
            self.model.setParam(name, value)
        with _licensed():
            self.model.optimize(listen)
        return _STATUS.get(self.model.Status, "limit")

    def _row_values(self, attribute: str) -> Array:
        values = np.array(self.model.getAttr(attribute, self._rows))
        values[list(self._lower_sides)] += self.model.getAttr(attribute, list(self._lower_sides.values()))
        return values

    def solve(self, run: Run | None, duals: bool) -> Solution:
        self.model.update()
        model, linear = self.model, not (self.model.IsQP or self._cone_rows)
        options = (
            {"InfUnbdInfo": 1, "Method": 1}
            if linear
            else {"QCPDual": 1, "BarQCPConvTol": 1e-9, "BarConvTol": 1e-10}
        )
        status = self.optimize(run, Threads=1, FeasibilityTol=1e-8, OptimalityTol=1e-8, **options)
        if status == "infeasible" and linear:
            return Solution(status, bound=math.inf, row_duals=self._row_values("FarkasDual"))
        if status != "optimal":
            return Solution(status)
        cone_duals = np.array(model.getAttr("Pi", self._cone_rows))
        for _, part in self._cone_parts(cone_duals) if self._cone_parts else ():
            part[0] = max(part[0], np.linalg.norm(part[1:]))  # only multipliers inside the cone prove a bound
        prices = -self._row_values("Pi"), self.x.RC, cone_duals
        return Solution(status, self.x.X, model.ObjVal, model.ObjVal if linear else -math.inf, *prices)


ABILITIES = Abilities("gurobipy", {"linear", "quadratic", "soc"}, {"linear", "quadratic", "soc"}, GurobiModel)


def solve(problem: Conic, request: Request) -> Solution:
    held = GurobiModel(problem)
    if not problem.integer.any():
        return held.solve(request.run, duals=True)
    from gurobipy import GRB

    if request.start is not None:
        held.x.Start = np.where(np.isfinite(request.start), request.start, GRB.UNDEFINED)

    def listen(model: Any, where: int) -> None:
        assert request.watch is not None
        x = model.cbGetSolution(held.x) if where == GRB.Callback.MIPSOL else None
        bound = model.cbGet(GRB.Callback.MIP_OBJBND) if where == GRB.Callback.MIP else -math.inf
        if request.watch(bound if abs(bound) < GRB.INFINITY else -math.inf, x):
            model.terminate()

    options = {
        "MIPGap": request.gap,
        "MIPGapAbs": request.slack,
        "Cutoff": request.cutoff,
        "BestObjStop": request.target,
    }
    options |= {
        "NodeLimit": math.inf if request.nodes is None else request.nodes,
        "Threads": int(request.light),
    }
    options |= dict.fromkeys(("IntFeasTol", "FeasibilityTol"), 1e-9 if request.careful else 1e-7)
    options |= {"Presolve": 0, "NumericFocus": 2} if request.careful else {}
    status, model = held.optimize(request.run, listen, **options), held.model
    if status not in ("optimal", "limit"):
        return Solution(status)
    bound = model.ObjBound if abs(model.ObjBound) < GRB.INFINITY else -math.inf
    return Solution(status, held.x.X if model.SolCount else None, bound=bound)
