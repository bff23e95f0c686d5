"""The optimal value of a linear program with varying sides, as constraints of a mixed-integer program."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._program import Array, Builder, Conic, Indices, Mask, Run, Sparse
from .._solvers import Linear
from .forms import Forms

_ZERO = 1e-9  # of the largest dual: a smaller one is rounding


class Inputs(NamedTuple):
    """The `columns` of a builder on which a program's sides depend, and bounds on them."""

    columns: Indices
    lower: Array
    upper: Array


class ParametricProgram:
    """`min cost @ w` subject to `matrix @ w + slopes @ p + offsets <= 0`, or `== 0` where `equal`.

    Only the slopes and the offsets vary, so the feasible duals are always the same. Each lies between
    `lowest` and `highest`, which are infinite for a row that can make the program infeasible.
    """

    def __init__(self, cost: Array, matrix: Sparse, equal: Mask, run: Run) -> None:
        self.cost, self.matrix, self.equal = cost, matrix, equal
        duals = Conic.make(
            np.zeros(len(equal)), matrix.T.tocsr(), -cost, -cost, lower=np.where(equal, -np.inf, 0)
        )
        self._duals = Linear(duals) if len(equal) else None
        self.is_bounded = self._duals.solve(run).status != "infeasible" if self._duals else not cost.any()
        self.lowest, self.highest = self._dual_ranges(sp.eye_array(len(equal), format="csr"), run)
        self.hard = np.isinf(self.lowest) | np.isinf(self.highest)

    def _dual_ranges(self, rows: Sparse, run: Run) -> tuple[Array, Array]:
        if self._duals is None or not self.is_bounded:
            return np.zeros(rows.shape[0]), np.zeros(rows.shape[0])
        return lowest_values(self._duals, rows, run), -lowest_values(self._duals, -rows, run)

    def value_range(self, slopes: Sparse, offsets: Array, inputs: Inputs, run: Run) -> tuple[float, float]:
        """Bounds on the optimal value over the box of the inputs, for a program without `hard` rows."""
        middle, half = (inputs.lower + inputs.upper) / 2, (inputs.upper - inputs.lower) / 2
        central = lowest_values(self._duals, -sp.csr_array((slopes @ middle + offsets)[None]), run)[0]
        change = np.maximum(*map(abs, self._dual_ranges(slopes.T.tocsr(), run))) @ half
        return -central - change, -central + change

    def value(self, builder: Builder, slopes: Sparse, offsets: Array, inputs: Inputs, run: Run) -> Forms:
        """A form that equals the optimal value, for a program without `hard` rows.

        It adds the optimality conditions: a solution, feasible duals, and a binary column for each row that
        says whether the row is tight or its dual is zero. Linear programs give all big-M values.
        """
        if self._duals is None:
            return Forms.constant([0.0])
        zero = _ZERO * max(abs(self.lowest).max(), abs(self.highest).max())
        tight = self.equal | (self.lowest > zero)
        optional = np.flatnonzero(~tight & (self.highest > zero))  # the others' duals are always zero
        solution = builder.columns(len(self.cost))
        duals = builder.columns(len(self.equal), lower=np.where(self.equal, -np.inf, 0.0))
        builder.rows([(self.matrix.T, duals)], -self.cost, -self.cost)
        rows = Forms.linear(self.matrix).on_columns(solution) + Forms.linear(slopes, offsets).on_columns(
            inputs.columns
        )
        rows.take(np.flatnonzero(tight)).require(builder, equal=True)
        value = Forms.linear(self.cost[None]).on_columns(solution)
        if len(optional):
            slack, loose = self._largest_slacks(optional, slopes, offsets, inputs, run), rows.take(optional)
            is_tight = Forms.of(builder.columns(len(optional), lower=0.0, upper=1.0, integer=True))
            loose.require(builder)
            (is_tight.scaled(slack) - loose - Forms.constant(slack)).require(builder)
            (Forms.of(duals[optional]) - is_tight.scaled(self.highest[optional])).require(builder)
            (value - self._dual_value(builder, duals, slopes, offsets, inputs, run)).require(builder)
        return value

    def _largest_slacks(
        self, rows: Indices, slopes: Sparse, offsets: Array, inputs: Inputs, run: Run
    ) -> Array:
        """How loose each of `rows` can be at an optimal solution. That is finite where its dual can be positive."""
        builder = Builder()
        solution = builder.columns(len(self.cost))
        point = builder.columns(len(inputs.columns), lower=inputs.lower, upper=inputs.upper)
        builder.rows(
            [(self.matrix, solution), (slopes, point)], np.where(self.equal, -offsets, -np.inf), -offsets
        )
        least, most = self.value_range(slopes, offsets, inputs, run)
        builder.rows([(self.cost, solution)], upper=most + 1e-7 * (abs(least) + abs(most)))
        problem = builder.build()
        return np.maximum(-offsets[rows] - lowest_values(Linear(problem), problem.matrix[rows], run), 0.0)

    def _dual_value(
        self, builder: Builder, duals: Indices, slopes: Sparse, offsets: Array, inputs: Inputs, run: Run
    ) -> Forms:
        """McCormick's upper envelope of `duals @ (slopes @ p + offsets)`, which tightens the relaxation."""
        read = np.unique(slopes.indices)
        gradient = slopes[:, read].T.tocsr()
        least, most = self._dual_ranges(gradient, run)
        slope, point = Forms.linear(gradient).on_columns(duals), Forms.of(inputs.columns[read])
        products = Forms.of(builder.columns(len(read)))
        for extreme, end in ((most, inputs.lower[read]), (least, inputs.upper[read])):
            (products - slope.scaled(end) - point.scaled(extreme) + Forms.constant(extreme * end)).require(
                builder
            )
        return products.summed() + Forms.linear(offsets[None]).on_columns(duals)


def lowest_values(linear: Linear | None, rows: Sparse, run: Run) -> Array:
    """A proven lower bound on each of `rows` over a feasible linear problem; minus infinity if there is none."""
    least = np.zeros(rows.shape[0])
    for row in np.flatnonzero(np.diff(rows.indptr)).tolist():
        assert linear is not None
        cost, entries = np.zeros(rows.shape[1]), slice(rows.indptr[row], rows.indptr[row + 1])
        cost[rows.indices[entries]] = rows.data[entries]
        linear.set_cost(cost)
        least[row] = linear.solve(run).bound
        run.check()
    return least
