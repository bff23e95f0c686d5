"""The form that conic solvers take."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._program import Array, Cone, Conic
from ..._program.arrays import ranges
from ..solution import Solution

_FAR = 1e7  # a scaled side beyond this would only cost accuracy; the answer is still checked against it


class StandardForm:
    """`matrix @ x + s = side`, with s in: zeros, then nonnegatives, then the problem's cones.

    With an `arrangement`, the cones are grouped by its kinds, and it orders the rows within each cone.
    """

    def __init__(self, problem: Conic, arrangement: dict[str, Callable[[Cone], Any]] | None = None) -> None:
        rows, cones, size = problem.matrix, problem.cone_matrix, problem.size
        lower = np.concatenate([problem.row_lower, problem.lower])
        upper = np.concatenate([problem.row_upper, problem.upper])
        equal = np.flatnonzero(lower == upper)
        below, above = (np.flatnonzero((side < _FAR) & (lower != upper)) for side in (upper, -lower))
        conic = np.arange(cones.shape[0])
        if arrangement and problem.cones:
            parts = problem.cone_parts(conic)
            conic = np.concatenate(
                [p[how(c)] for kind, how in arrangement.items() for c, p in parts if c.kind == kind]
            )
        self.zeros, self.nonnegatives = len(equal), len(below) + len(above)
        self.side = np.concatenate([upper[equal], upper[below], -lower[above], problem.cone_offset[conic]])

        # Each row is one of the problem's rows, bounds or cone rows, with a sign.
        self._problem, self._picks = problem, np.concatenate([equal, below, above, len(lower) + conic])
        self._signs = np.repeat([1.0, -1.0], [len(equal) + len(below), len(above) + len(conic)])
        starts = np.concatenate([rows.indptr, rows.nnz + np.arange(1, size), rows.nnz + size + cones.indptr])
        counts = np.diff(starts)[self._picks]
        entries = ranges(starts[self._picks], counts)
        data = np.concatenate([rows.data, np.ones(size), cones.data])[entries] * self._signs.repeat(counts)
        indices = np.concatenate([rows.indices, np.arange(size), cones.indices])[entries]
        self.matrix = sp.csr_matrix(
            (data, indices, np.append(0, counts.cumsum())), (len(counts), size)
        ).tocsc()
        self.matrix.sum_duplicates()

    def hessian(self) -> Any:
        curvature = self._problem.curvature
        curved = np.flatnonzero(curvature)
        return sp.csc_matrix(
            (curvature[curved], curved, np.append(0, (curvature != 0).cumsum())), (len(curvature),) * 2
        )

    def solution(self, status: str, x: Array, duals: Array) -> Solution:
        """A solver's answer, with `duals` moved from this form's rows to the problem's."""
        rows, size = len(self._problem.row_lower), self._problem.size
        sums = (
            np.bincount(self._picks, self._signs * duals, rows + size + len(self._problem.cone_offset)) + 0.0
        )
        return Solution(
            status,
            x,
            row_duals=sums[:rows],
            column_duals=-sums[rows:][:size],
            cone_duals=-sums[rows + size :],
        )
