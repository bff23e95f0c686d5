"""Rows with one entry, as bounds. A copy of a recourse has many, and they slow a solver that does not presolve."""

import numpy as np

from .._program import Array, Conic, Mask, Sparse


class SingletonRows:
    """The rows of `matrix` that have one entry, among those that are `eligible`."""

    def __init__(self, matrix: Sparse, eligible: Mask | bool = True) -> None:
        single = (np.diff(matrix.indptr) == 1) & eligible
        self.rows, self.others = np.flatnonzero(single), np.flatnonzero(~single)
        entries = matrix.indptr[self.rows]
        self._columns, self._factors = matrix.indices[entries], matrix.data[entries]
        self._matrix = matrix[self.others]

    def as_bounds(self, problem: Conic) -> Conic:
        """A problem with this matrix, with bounds in place of these rows. If bounds would cross, it stays as it is."""
        sides: tuple[Array, Array] = (
            problem.row_lower[self.rows] / self._factors,
            problem.row_upper[self.rows] / self._factors,
        )
        lower, upper = problem.lower.copy(), problem.upper.copy()
        np.maximum.at(lower, self._columns, np.minimum(*sides))
        np.minimum.at(upper, self._columns, np.maximum(*sides))
        if (lower > upper).any():
            return problem
        row_lower, row_upper = problem.row_lower[self.others], problem.row_upper[self.others]
        return problem.but(
            matrix=self._matrix, row_lower=row_lower, row_upper=row_upper, lower=lower, upper=upper
        )
