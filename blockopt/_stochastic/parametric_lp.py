"""A linear program whose sides move with some parameters."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._program import Array, Conic, Mask, Run, Sparse
from .._solvers import Linear, Solution


class Sides(NamedTuple):
    """The bounds of a `ParametricLP`'s `columns`, and the sides of its `rows`."""

    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array

    def crossed(self) -> Mask:
        """The columns whose bounds contradict each other by more than rounding."""
        if (crossed := self.lower > self.upper).any():
            sizes = abs(np.r_[self.lower, self.upper])
            crossed = self.lower - self.upper > 1e-11 * sizes[np.isfinite(sizes)].max(initial=0)
        return crossed


class ParametricLP:
    """`problem` with the columns `parameters` held at given values, as a warm LP in the other `columns`.

    The values enter as the `shift` of all the problem's rows, which is `moving @ values`. A row with only one
    other column, such as `flow <= capacity`, becomes a bound, so that the simplex method has a smaller basis.
    """

    def __init__(self, problem: Conic, parameters: Mask) -> None:
        self.problem, self.parameters = problem, np.flatnonzero(parameters)
        self.columns = np.flatnonzero(~parameters)
        own, self.moving = problem.matrix[:, self.columns], problem.matrix[:, self.parameters]
        own.eliminate_zeros()
        single = np.diff(own.indptr) == 1
        self.rows, self.bound_rows = np.flatnonzero(~single), np.flatnonzero(single)
        self.bounded, self._factors = own.indices[own.indptr[:-1][single]], own.data[own.indptr[:-1][single]]
        self.matrix: Sparse = own[self.rows]
        ends = np.array([problem.row_lower[single], problem.row_upper[single]]) / self._factors
        self._ends, self._pull = np.sort(ends, axis=0), sp.csr_array(self.moving.T)
        self._warm: tuple[Linear, Sides] | None = None

    def sides(self, shift: Array) -> Sides:
        problem = self.problem
        lower, upper = problem.lower[self.columns], problem.upper[self.columns]
        ends = self._ends - shift[self.bound_rows] / self._factors
        np.maximum.at(lower, self.bounded, ends[0])
        np.minimum.at(upper, self.bounded, ends[1])
        return Sides(
            lower, upper, (problem.row_lower - shift)[self.rows], (problem.row_upper - shift)[self.rows]
        )

    def solve(self, sides: Sides, run: Run) -> Solution:
        """Solve within `sides`. Only those that have changed go to the solver."""
        if sides.crossed().any():
            return Solution("infeasible", bound=np.inf)
        lower, upper, row_lower, row_upper = sides = sides._replace(
            lower=np.minimum(sides.lower, sides.upper)
        )
        if self._warm is None:
            cost = self.problem.cost[self.columns]
            linear = Linear(Conic.make(cost, self.matrix, row_lower, row_upper, lower=lower, upper=upper))
        else:
            linear, held = self._warm
            if len(columns := np.flatnonzero((lower != held.lower) | (upper != held.upper))):
                linear.set_bounds(lower[columns], upper[columns], columns)
            if len(rows := np.flatnonzero((row_lower != held.row_lower) | (row_upper != held.row_upper))):
                linear.set_row_bounds(row_lower[rows], row_upper[rows], rows)
        self._warm = linear, sides
        return linear.solve(run)

    def duals(self, shift: Array, row_duals: Array, reduced_costs: Array) -> Array:
        """The duals of all the problem's rows. A column's reduced cost goes to one row that makes its bound."""
        duals, (lower, upper, *_) = np.zeros(len(shift)), self.sides(shift)
        duals[self.rows], reduced = row_duals, reduced_costs[self.bounded]
        ends = self._ends - shift[self.bound_rows] / self._factors
        end = np.where(reduced > 0, ends[0], ends[1])
        binding = np.isfinite(end) & (end == np.where(reduced > 0, lower[self.bounded], upper[self.bounded]))
        chosen = np.full(len(lower), -1)
        chosen[self.bounded[binding]] = np.flatnonzero(binding)
        chosen = chosen[chosen >= 0]
        duals[self.bound_rows[chosen]] = -reduced[chosen] / self._factors[chosen]
        return duals

    def slope(self, duals: Array) -> Array:
        """The derivative of the Lagrangian in the parameters."""
        return self.problem.cost[self.parameters] + self._pull @ duals
