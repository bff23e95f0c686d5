"""HiGHS: the simplex method, an interior point method and branch-and-cut for linear problems."""

import math
from typing import Any

import numpy as np
from highspy import HighsModelStatus, HighsStatus
from highspy._core import _Highs  # `Highs` adds reference cycles, which would keep old models in memory
from highspy._core import cb as callbacks

from ..._plan import THRESHOLDS
from ..._program import Array, Conic, Indices, Run, Sparse
from ..backend import Abilities, Request, longest_line, seconds_left, suits_interior_point
from ..solution import Solution, Solutions

_EITHER_SIMPLEX, _DUAL_SIMPLEX, _PRIMAL_SIMPLEX, _DEVEX = 0, 1, 4, 1
_PARALLEL_COLUMNS = 1 << 13  # a rule of presolve, whose time is quadratic in the length of a row
_NO_LIMIT = 2**31 - 1
_WARM = {"presolve": "off", "simplex_strategy": _EITHER_SIMPLEX, "simplex_dual_edge_weight_strategy": _DEVEX}
_LIGHT = {"mip_detect_symmetry": False, "mip_allow_restart": False, "mip_heuristic_effort": 0.0}
_LIGHT |= {
    f"mip_heuristic_run_{name}": False for name in ("feasibility_jump", "rens", "rins", "root_reduced_cost")
}
_STATUS = {
    HighsModelStatus.kOptimal: "optimal",
    HighsModelStatus.kInfeasible: "infeasible",
    HighsModelStatus.kUnbounded: "unbounded",
    HighsModelStatus.kTimeLimit: "limit",
    HighsModelStatus.kSolutionLimit: "limit",
    HighsModelStatus.kInterrupt: "limit",
    HighsModelStatus.kObjectiveTarget: "limit",
}
_Callback = callbacks.HighsCallbackType


def load(problem: Conic, **options: Any) -> Any:
    """A silent HiGHS instance that holds the linear part of `problem`."""
    highs, matrix = _Highs(), problem.matrix
    for name, value in {"output_flag": False, "small_matrix_value": 1e-12, **options}.items():
        highs.setOptionValue(name, value)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    by_rows, minimise = 2, 1
    status = highs.passModel(
        *(problem.size, matrix.shape[0], matrix.nnz, by_rows, minimise, problem.offset),
        *(problem.cost, problem.lower, problem.upper, problem.row_lower, problem.row_upper),
        *(matrix.indptr, matrix.indices, matrix.data, problem.integer),
    )
    if status == HighsStatus.kError:
        highs.clearModel()  # so that a run ends as "failed"
    return highs


def _run(highs: Any, run: Run | None, parallel: bool = False) -> str:
    """A thread's first run fixes its number of HiGHS threads. That choice is left to the user's own runs."""
    started = _Highs.getThreadSchedulerNumThreads()
    highs.setOptionValue("threads", started or (0 if parallel else 1))
    highs.setOptionValue("time_limit", highs.getRunTime() + seconds_left(run))
    try:
        highs.run()
    finally:
        if not started:
            _Highs.resetThreadScheduler(True)
    return _STATUS.get(highs.getModelStatus(), "failed")


class HighsLP:
    """A large program is presolved for its first solve, which may be by the interior point method.

    That method stops short of a basis unless a `vertex` is wanted.
    """

    def __init__(self, problem: Conic, vertex: bool = True) -> None:
        interior, rows = suits_interior_point(problem), len(problem.row_lower)
        self._cold = interior or problem.matrix.nnz > THRESHOLDS.large_lp_entries
        self._vertex = vertex
        options: dict[str, Any] = _WARM
        if self._cold:
            options = {"solver": "ipx" if interior else "simplex", "run_crossover": "on" if vertex else "off"}
            if rows >= THRESHOLDS.interior_rows:
                options["simplex_iteration_limit"] = THRESHOLDS.simplex_patience * rows
            if longest_line(problem.matrix) >= THRESHOLDS.interior_line:
                options["presolve_rule_off"] = _PARALLEL_COLUMNS
        self._highs = load(problem, **options)
        self._every = np.arange(problem.size, dtype=np.int32)

    def set_cost(self, cost: Array) -> None:
        self._highs.changeColsCost(len(cost), self._every, cost)

    def set_bounds(self, columns: Indices, lower: Array, upper: Array) -> None:
        self._highs.changeColsBounds(len(columns), columns, lower, upper)

    def set_row_bounds(self, rows: Indices, lower: Array, upper: Array) -> None:
        self._highs.changeRowsBounds(len(rows), rows, lower, upper)

    def add_rows(self, matrix: Sparse, lower: Array, upper: Array) -> None:
        self._highs.addRows(
            len(lower), lower, upper, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        )

    def delete_rows(self, rows: Indices) -> None:
        self._highs.deleteRows(len(rows), rows)

    def solve(self, run: Run | None, duals: bool) -> Solution:
        highs, cold = self._highs, self._cold
        status = self._first_run(run) if cold else _run(highs, run)
        if status == "failed" or (cold and status == "infeasible" and not highs.getDualRayExist()[1]):
            status = self._from_scratch(run)
        if status == "infeasible":
            _, found, ray = highs.getDualRay() if duals else (None, False, 0.0)
            return Solution(status, bound=math.inf, row_duals=-ray if found else None)
        if status != "optimal":
            return Solution(status)
        answer, value, size = highs.getSolution(), highs.getObjectiveValue(), len(self._every)
        solution = Solution(status, np.fromiter(answer.col_value, float, size), value, value)
        if cold and not highs.getInfo().basis_validity:
            solution.bound = -math.inf  # the duals must prove one
        if duals:
            solution.row_duals = -np.fromiter(answer.row_dual, float)
            solution.column_duals = np.fromiter(answer.col_dual, float, size)
        return solution

    def sweep(self, rows: Indices, lower: Array, upper: Array, found: Solutions, run: Run | None) -> None:
        highs, size, rows = self._highs, len(self._every), rows.astype(np.int32)
        pick = rows.tolist()
        started = _Highs.getThreadSchedulerNumThreads()  # see `_run`
        highs.setOptionValue("threads", started or 1)
        highs.setOptionValue("time_limit", highs.getRunTime() + seconds_left(run))
        try:
            for k in range(len(lower)):
                if run and not k % 16 and run.reason:
                    return
                highs.changeRowsBounds(len(rows), rows, lower[k], upper[k])
                highs.run()
                if highs.getModelStatus() != HighsModelStatus.kOptimal:
                    continue
                found.values[k] = highs.getObjectiveValue()
                if found.x is not None:
                    found.x[k] = np.fromiter(highs.getSolution().col_value, float, size)
                if found.duals is not None:
                    duals = highs.getSolution().row_dual
                    found.duals[k] = [-duals[row] for row in pick]
        finally:
            if not started:
                _Highs.resetThreadScheduler(True)

    def _first_run(self, run: Run | None) -> str:
        highs, status = self._highs, _run(self._highs, run)
        highs.setOptionValue("simplex_iteration_limit", _NO_LIMIT)
        if highs.getModelStatus() == HighsModelStatus.kIterationLimit:
            highs.clearSolver()
            highs.setOptionValue("solver", "ipx")
            status = _run(highs, run)
        inexact = highs.getModelStatus() == HighsModelStatus.kUnknown and highs.getSolution().dual_valid
        if inexact and not highs.getInfo().basis_validity and not self._vertex:
            status = "optimal"  # a little short of its own tolerances, which the caller's checks may allow
        highs.setOptionValue("solver", "simplex")
        highs.setOptionValue("presolve", "off")
        self._cold = False
        return status

    def _from_scratch(self, run: Run | None) -> str:
        for strategy in (_DUAL_SIMPLEX, _PRIMAL_SIMPLEX):
            self._highs.clearSolver()
            self._highs.setOptionValue("simplex_strategy", strategy)
            if (status := _run(self._highs, run)) != "failed":
                break
        self._highs.setOptionValue("simplex_strategy", _EITHER_SIMPLEX)
        return status


ABILITIES = Abilities("highspy", {"linear"}, {"linear"}, HighsLP, rank=lambda *_: 0)


def solve(problem: Conic, request: Request) -> Solution:
    if not problem.integer.any():
        return HighsLP(problem, vertex=not request.gap).solve(request.run, duals=True)
    options: dict[str, Any] = {"mip_rel_gap": request.gap, "mip_abs_gap": request.slack}
    options |= {"objective_bound": request.cutoff, "objective_target": request.target}
    options |= {"mip_feasibility_tolerance": 1e-9 if request.careful else 1e-7}
    options |= {"presolve": "off"} if request.careful else {}
    options |= {} if request.nodes is None else {"mip_max_nodes": request.nodes}
    highs = load(problem, **options, **(_LIGHT if request.light else {}))
    if request.start is not None:
        known = np.flatnonzero(np.isfinite(request.start))
        highs.setSolution(len(known), known, request.start[known])

    def listen(kind: int, _message: str, news: Any, reply: Any, _data: None) -> None:
        assert request.watch is not None
        if kind == _Callback.kCallbackMipImprovingSolution:
            request.watch(-math.inf, np.array(news.mip_solution))
        else:
            reply.user_interrupt = request.watch(news.mip_dual_bound, None)

    highs.setCallback(listen, None)
    highs.startCallback(_Callback.kCallbackMipInterrupt)
    highs.startCallback(_Callback.kCallbackMipImprovingSolution)
    status, info, feasible = _run(highs, request.run, parallel=not request.light), highs.getInfo(), 2
    if info.primal_solution_status == feasible:
        return Solution(status, np.array(highs.getSolution().col_value), bound=info.mip_dual_bound)
    return Solution(status, bound=info.mip_dual_bound if info.mip_node_count > 0 else -math.inf)
