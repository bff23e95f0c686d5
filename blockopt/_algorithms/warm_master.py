"""A master problem that stays in one warm LP while its cuts come and go."""

import numpy as np

from .._program import Array, Conic, Indices, Run
from .._solvers import Linear, Solution, solve


class WarmMaster:
    """The continuous relaxation of the latest problem that was loaded. A nonlinear one is solved from scratch.

    Rows that all the problems begin with keep their places among the duals. The others may not.
    """

    def __init__(self) -> None:
        self._problem = Conic.make([])
        self._linear: Linear | None = None
        self._keys = np.zeros(0, complex)  # of the LP's rows
        self._narrowed = np.zeros(0, int)  # the columns whose bounds in the LP are not the problem's

    def load(self, problem: Conic) -> None:
        """If only rows have changed, add and delete those, and keep the basis."""
        old, self._problem, keys = self._problem, problem, _row_keys(problem)
        alike = all(np.array_equal(getattr(old, name), getattr(problem, name)) for name in _COLUMN_FIELDS)
        if self._linear is None or not alike or not problem.is_linear:
            self._linear = Linear(problem) if problem.is_linear and problem.size else None
            self._keys, self._narrowed = keys, np.zeros(0, int)
            return
        kept, new = np.isin(self._keys, keys), np.flatnonzero(~np.isin(keys, self._keys))
        if not kept.all():
            self._linear.delete_rows(np.flatnonzero(~kept))
        if len(new):
            self._linear.add_rows(problem.matrix[new], problem.row_lower[new], problem.row_upper[new])
        self._keys = np.r_[self._keys[kept], keys[new]]

    def solve(
        self, run: Run, box: tuple[Indices, Array, Array] | None = None, *, duals: bool = True
    ) -> Solution:
        """`box` has some columns, and the lower and upper bounds that replace theirs for this solve."""
        problem, (lower, upper) = self._problem, (self._problem.lower.copy(), self._problem.upper.copy())
        columns = np.zeros(0, int) if box is None else box[0]
        if box is not None:
            lower[columns], upper[columns] = box[1:]
        if self._linear is None:
            return solve(problem.relaxed().but(lower=lower, upper=upper), run)
        changed = columns if columns is self._narrowed else np.union1d(columns, self._narrowed)
        self._narrowed = columns
        if len(changed):
            self._linear.set_bounds(lower[changed], upper[changed], changed)
        return self._linear.solve(run, duals=duals)


_COLUMN_FIELDS = ("cost", "lower", "upper", "offset")


def _row_keys(problem: Conic) -> Array:
    """A number for each row, which two rows share only if they agree to the last digits."""
    mix = np.random.default_rng(0).uniform(1, 2, problem.size + 2)
    below, above = np.isfinite(problem.row_lower), np.isfinite(problem.row_upper)
    sides = mix[-1] * np.where(below, problem.row_lower, 0) + mix[-2] * np.where(above, problem.row_upper, 0)
    return problem.matrix @ mix[:-2] * (1 + below + 2 * above) + 1j * sides
