"""HiGHS: a persistent, warm linear program, and one-off mixed-integer solves."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from highspy import HighsModelStatus, HighsStatus
from highspy._core import _Highs  # `Highs` adds reference cycles, which would keep old models in memory
from highspy._core import cb as callbacks

from .._parallel.threads import abandonable
from .._program import Array, Conic, Indices, Run, Sparse
from .scaling import Scaling, cost_unit, rescaled, row_factors
from .solution import Solution

_TYPICAL_COST = 64.0
_LARGE = 20_000  # entries; a solve of more may take long enough to need watching
_EITHER_SIMPLEX, _DUAL_SIMPLEX, _PRIMAL_SIMPLEX, _DEVEX = 0, 1, 4, 1
_WARM = {"presolve": "off", "simplex_strategy": _EITHER_SIMPLEX, "simplex_dual_edge_weight_strategy": _DEVEX}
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


def _run(highs: Any, run: Run | None, large: bool) -> str:
    if run is not None and run.time_limit < math.inf:
        highs.setOptionValue("time_limit", highs.getRunTime() + max(run.remaining, 1e-3))
    if large and run is not None:
        abandonable(highs.run, run)
    else:
        highs.run()
    status = highs.getModelStatus()
    if status == HighsModelStatus.kTimeLimit:
        highs.setOptionValue("time_limit", math.inf)
    return _STATUS.get(status, "failed")


class Linear:
    """The linear relaxation of a problem, kept warm while its costs, bounds and rows change."""

    def __init__(self, problem: Conic) -> None:
        self._scaling = scaling = Scaling(problem, _TYPICAL_COST)
        self._large = problem.matrix.nnz > _LARGE
        self._integer = problem.integer
        options = {"presolve": "choose"} if self._large else _WARM
        self._highs = load(scaling.problem.relaxed(), **options)
        self._every = np.arange(problem.size, dtype=np.int32)
        self._peak = abs(problem.cost * scaling.columns).max(initial=0)
        del scaling.problem

    def set_cost(self, cost: Array) -> None:
        scaling = self._scaling
        cost = cost * scaling.columns
        peak = abs(cost).max(initial=0)
        if not self._peak / 16 <= peak <= self._peak * 16:
            self._peak, scaling.unit = peak, cost_unit(cost, _TYPICAL_COST)
        self._highs.changeColsCost(len(cost), self._every, cost / scaling.unit)

    def set_bounds(self, lower: Array, upper: Array, columns: Indices | None = None) -> None:
        """New bounds for the distinct `columns`, or for all."""
        columns = self._every if columns is None else columns
        factors = self._scaling.columns[columns]
        self._highs.changeColsBounds(len(columns), columns, lower / factors, upper / factors)

    def set_row_bounds(self, lower: Array, upper: Array, rows: Indices | None = None) -> None:
        """New sides for the distinct `rows`, or for all."""
        rows = np.arange(len(lower)) if rows is None else rows
        factors = self._scaling.rows[rows]
        self._highs.changeRowsBounds(len(rows), rows, lower * factors, upper * factors)

    def add_rows(self, matrix: Sparse, lower: Any, upper: Any) -> None:
        scaling, matrix = self._scaling, sp.csr_array(matrix)
        matrix = rescaled(matrix, np.ones(matrix.shape[0]), scaling.columns)
        factors = row_factors(matrix, self._integer)
        matrix = rescaled(matrix, factors, np.ones(matrix.shape[1]))
        entries = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        self._highs.addRows(len(factors), lower * factors, upper * factors, *entries)
        scaling.rows = np.concatenate([scaling.rows, factors])

    def solve(self, run: Run | None = None, *, duals: bool = True) -> Solution:
        """Solve from the last basis. Anything doubtful is solved again from scratch, in other ways."""
        highs, scaling = self._highs, self._scaling
        status = _run(highs, run, self._large)
        if self._large:
            highs.setOptionValue("presolve", "off")
        if status == "failed" or (self._large and status == "infeasible" and not highs.getDualRayExist()[1]):
            status = self._retry(run)
        if status == "infeasible":
            _, found, ray = highs.getDualRay() if duals else (None, False, 0.0)
            return Solution(status, bound=math.inf, row_duals=-ray * scaling.rows if found else None)
        if status != "optimal":
            return Solution(status)
        answer, value = highs.getSolution(), highs.getObjectiveValue() * scaling.unit + scaling.offset
        x = np.fromiter(answer.col_value, float, len(self._every)) * scaling.columns
        solution = Solution(status, x, value, value)
        if duals:
            solution.row_duals = np.array(answer.row_dual) * scaling.rows * -scaling.unit
            solution.column_duals = np.array(answer.col_dual) / scaling.columns * scaling.unit
        return solution

    def _retry(self, run: Run | None) -> str:
        for strategy in (_DUAL_SIMPLEX, _PRIMAL_SIMPLEX):
            self._highs.clearSolver()
            self._highs.setOptionValue("simplex_strategy", strategy)
            if (status := _run(self._highs, run, self._large)) != "failed":
                break
        self._highs.setOptionValue("simplex_strategy", _EITHER_SIMPLEX)
        return status


def solve_mixed_integer(
    problem: Conic,
    run: Run | None,
    *,
    gap: float,
    slack: float,
    start: Array | None,
    cutoff: float,
    target: float,
    nodes: int | None,
    watch: Callable[[float, Array | None], bool] | None,
    options: dict[str, Any],
) -> Solution:
    """One run of HiGHS's branch-and-cut; `solve` explains the arguments."""
    scaling = Scaling(problem, _TYPICAL_COST)
    unit = scaling.unit
    whole_lower = np.where(problem.integer, np.ceil(scaling.problem.lower - 1e-9), scaling.problem.lower)
    whole_upper = np.where(problem.integer, np.floor(scaling.problem.upper + 1e-9), scaling.problem.upper)
    options = {"mip_rel_gap": gap, "mip_abs_gap": slack / unit, "mip_feasibility_tolerance": 1e-7, **options}
    options |= {"objective_bound": cutoff / unit, "objective_target": target / unit}
    if nodes is not None:
        options["mip_max_nodes"] = nodes
    scaled = scaling.problem.but(offset=problem.offset / unit, lower=whole_lower, upper=whole_upper)
    highs = load(scaled, **options)
    if start is not None:
        known = np.flatnonzero(np.isfinite(start))
        highs.setSolution(len(known), known, (start / scaling.columns)[known])

    def listen(kind: int, _message: str, news: Any, reply: Any, _data: None) -> None:
        improving = kind == _Callback.kCallbackMipImprovingSolution
        if watch is not None and not done[0]:
            x = problem.rounded(np.array(news.mip_solution) * scaling.columns) if improving else None
            try:
                done[0] = watch(-math.inf if improving else min(news.mip_dual_bound * unit, cutoff), x)
            except BaseException as error:  # it must not unwind through HiGHS; raised again below
                errors.append(error)
                done[0] = True
        if not improving:
            reply.user_interrupt = done[0] or bool(run and run.reason)

    errors: list[BaseException] = []
    done = [False]
    highs.setCallback(listen, None)
    highs.startCallback(_Callback.kCallbackMipInterrupt)
    if watch is not None:
        highs.startCallback(_Callback.kCallbackMipImprovingSolution)
    try:
        status = _run(highs, run, problem.matrix.nnz > _LARGE)
    finally:
        done[0] = True
    if errors:
        raise errors[0]
    if status == "infeasible":
        return Solution(status, bound=cutoff)
    if status in ("failed", "unbounded"):
        return Solution(status)
    info, feasible = highs.getInfo(), 2
    solution = Solution(status, bound=min(info.mip_dual_bound * unit, cutoff))
    if info.primal_solution_status == feasible:
        solution.x = problem.rounded(np.array(highs.getSolution().col_value) * scaling.columns)
        solution.value = problem.value(solution.x)
        solution.bound = min(solution.bound, solution.value)
    elif info.mip_node_count <= 0:
        solution.bound = -math.inf  # stopped before the search began
    return solution
