"""A linear program that stays warm from solve to solve."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._plan import THRESHOLDS
from .._program import Array, Conic, Indices, Run, Sparse
from .backend import Request, WarmLP, guarded_call
from .continuous import solve_continuous
from .registry import candidates
from .scaling import (
    TYPICAL_COST,
    Scaling,
    cost_unit,
    finer_unit,
    hidden_costs,
    rescaled,
    row_factors,
    simplex_columns,
)
from .solution import Solution, Solutions


class Linear:
    """The linear relaxation of a problem, kept warm while its costs, bounds and rows change.

    It is loaded into the run's solver at the first solve, and again if a later run names another solver.
    """

    def __init__(self, problem: Conic) -> None:
        self._first, self._matrices = problem, [problem.matrix]
        self._cost, self._lower, self._upper = problem.cost, np.array(problem.lower), np.array(problem.upper)
        self._row_lower, self._row_upper = np.array(problem.row_lower), np.array(problem.row_upper)
        self._entries, self._peak = problem.matrix.nnz, 0.0
        self._lp: WarmLP | None = None
        self._solver: str | None = None

    def problem(self) -> Conic:
        """The linear program as it stands."""
        if len(self._matrices) > 1:
            self._matrices = [sp.vstack(self._matrices, format="csr")]
        sides = self._matrices[0], self._row_lower, self._row_upper
        return Conic.make(self._cost, *sides, lower=self._lower, upper=self._upper, offset=self._first.offset)

    def set_cost(self, cost: Array) -> None:
        self._cost = np.array(cost, float)
        if self._lp:
            cost = cost * self._scaling.columns
            if not self._peak / 16 <= (peak := abs(cost).max(initial=0)) <= self._peak * 16:
                self._peak, self._scaling.unit = peak, cost_unit(cost, TYPICAL_COST)
            self._lp.set_cost(cost / self._scaling.unit)

    def set_bounds(self, lower: Array, upper: Array, columns: Indices | None = None) -> None:
        """New bounds for the distinct `columns`, or for all."""
        columns = np.arange(len(lower)) if columns is None else columns
        self._lower[columns], self._upper[columns] = lower, upper
        if self._lp:
            factors = self._scaling.columns[columns]
            self._lp.set_bounds(columns, lower / factors, upper / factors)

    def set_row_bounds(self, lower: Array, upper: Array, rows: Indices | None = None) -> None:
        """New sides for the distinct `rows`, or for all."""
        rows = np.arange(len(lower)) if rows is None else rows
        self._row_lower[rows], self._row_upper[rows] = lower, upper
        if self._lp:
            factors = self._scaling.rows[rows]
            self._lp.set_row_bounds(rows, lower * factors, upper * factors)

    def add_rows(self, matrix: Sparse, lower: Any, upper: Any) -> None:
        self._matrices.append(matrix := sp.csr_array(matrix))
        self._entries += matrix.nnz
        ones = np.ones(matrix.shape[0])
        self._row_lower = np.append(self._row_lower, lower * ones)
        self._row_upper = np.append(self._row_upper, upper * ones)
        if self._lp:
            matrix = rescaled(matrix, ones, self._scaling.columns)
            factors = row_factors(matrix, self._first.integer)
            self._lp.add_rows(
                rescaled(matrix, factors, np.ones(matrix.shape[1])), lower * factors, upper * factors
            )
            self._scaling.rows = np.append(self._scaling.rows, factors)

    def delete_rows(self, rows: Indices) -> None:
        """Remove the ascending `rows`. The later ones move up."""
        kept = np.delete(np.arange(len(self._row_lower)), rows)
        self._matrices = [self.problem().matrix[kept]]
        self._row_lower, self._row_upper = self._row_lower[kept], self._row_upper[kept]
        self._entries = self._matrices[0].nnz
        if self._lp:
            self._lp.delete_rows(rows)
            self._scaling.rows = self._scaling.rows[kept]

    def solve(self, run: Run | None = None, *, duals: bool = True, slack: float = 0.0) -> Solution:
        """Solve from the last basis, or from scratch if the run's solver keeps none.

        Costs too small for the solver to see may take up to `slack` off the bound, which saves a second solve.
        """
        solver = run.solver if run else self._solver
        if self._lp is None or solver != self._solver:
            problem, self._lp, self._solver = self.problem(), None, solver
            if (warm := candidates(problem, Request(run))[0].ABILITIES.warm) is None:
                return solve_continuous(problem, Request(run))
            # The bounds of the moment say little about the sizes of columns in later solves.
            problem = problem.but(integer=self._first.integer)
            columns = simplex_columns(problem.but(lower=self._first.lower, upper=self._first.upper))
            self._scaling = Scaling(problem, TYPICAL_COST, columns)
            self._lp = warm(self._scaling.problem.relaxed())
            self._peak = abs(problem.cost * columns).max(initial=0)
            del self._scaling.problem
        scaling, found = self._scaling, self._run(run, duals)
        if found.x is not None and abs(found.value) < 1:
            cost = self._cost * scaling.columns / scaling.unit
            doubt = float(hidden_costs(cost) @ np.maximum(abs(found.x), 1.0))
            if doubt * scaling.unit <= slack:
                found.bound -= doubt
            elif (factor := finer_unit(cost, found.x)) > 1:
                scaling.unit, self._peak = scaling.unit / factor, 0.0
                self._lp.set_cost(cost * factor)
                found = self._run(run, duals)
        return scaling.undo(found)

    def sweep(
        self, rows: Indices, lower: Array, upper: Array, run: Run, *, x: bool, duals: bool
    ) -> Solutions:
        """Solve in turn with each row of `lower` and `upper` as the sides of the distinct `rows`."""
        found = Solutions.unsolved(len(lower), len(self._cost) if x else None, len(rows) if duals else None)

        def solve_case(case: int) -> None:
            run.check()
            self.set_row_bounds(lower[case], upper[case], rows)
            one = self.solve(run, duals=duals)
            found.values[case] = {"infeasible": np.inf, "unbounded": -np.inf}.get(one.status, np.nan)
            if one.status == "optimal":
                found.values[case] = one.value
                if x:
                    found.x[case] = one.x
                if duals:
                    found.duals[case] = one.row_duals[rows]

        solve_case(0)  # which loads the program, and settles the unit of its costs
        quick = getattr(self._lp, "sweep", None)
        if quick and len(lower) > 1 and self._entries <= THRESHOLDS.large_lp_entries:
            scaling, rest = self._scaling, found.take(slice(1, None))
            factors = scaling.rows[rows]
            quick(rows, lower[1:] * factors, upper[1:] * factors, rest, run)
            self._row_lower[rows], self._row_upper[rows] = lower[-1], upper[-1]
            rest.values[:] = rest.values * scaling.unit + scaling.offset
            if x:
                rest.x[:] *= scaling.columns
            if duals:
                rest.duals[:] *= factors * scaling.unit
        for case in np.flatnonzero(np.isnan(found.values[1:])).tolist():
            solve_case(case + 1)
        return found

    def _run(self, run: Run | None, duals: bool) -> Solution:
        lp, self._lp = self._lp, None  # a solver that is left behind on its thread is not used again
        assert lp is not None
        found = guarded_call(lambda: lp.solve(run, duals), run, self._entries > THRESHOLDS.large_lp_entries)
        self._lp = lp
        return found
