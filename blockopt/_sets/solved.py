"""Sets that are known only by a formulation, so that every question about them takes a solve."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._errors import ModelError, SolverError
from .._plan import THRESHOLDS
from .._program import Array, Builder, Conic, Sparse
from .._program.digest import Identity
from .._solvers import Solution, solve
from .base import BuiltinGeometry, EmptySetError
from .bounds import implied_bounds
from .conic import ConicSet


class SolvedSet(ConicSet, BuiltinGeometry):
    """A `ConicSet` that has been checked to be nonempty and bounded.

    Its solves see each bounded continuous column centred and scaled to [-1, 1]. Their tolerances are then
    relative to the set's extent, and not to its distance from zero.
    """

    def __init__(
        self, kind: str, shape: tuple[int, ...], problem: Conic, within: tuple[Array, Array] | None = None
    ) -> None:
        """The set is known to lie `within` these bounds."""
        super().__init__(kind, shape, problem)
        known = Builder()
        point = known.embed(problem)[: self.size]
        if within is not None:
            known.amend(point, lower=within[0], upper=within[1])
        lower, upper = self.column_bounds = implied_bounds(known.build())
        bounded = np.isfinite(lower) & np.isfinite(upper) & ~problem.integer
        low, high = np.where(bounded, lower, -1.0), np.where(bounded, upper, 1.0)
        self._middle, half = (low + high) / 2, (high - low) / 2
        self._unit = np.where(half > 1e-9 * abs(self._middle), half, 1.0)
        self._standard = _substituted(problem, self._middle, self._unit)
        if (status := self._maximize(np.zeros(self.size)).status) == "infeasible":
            raise EmptySetError("The set is empty: no point meets all of its constraints.")
        if status != "optimal":
            raise SolverError(f"Looking for a member of {kind} ended with the status {status!r}.")
        self.bounds = -self._reach(-1.0, -lower[: self.size]), self._reach(1.0, upper[: self.size])

    def identity(self) -> Identity:
        return "Constrained", {"shape": self.shape, "problem": self.problem}

    def _maximize(self, direction: Array) -> Solution:
        cost = np.pad(-direction, (0, self.problem.size - self.size))
        found = solve(self._standard.but(cost=cost * self._unit), light=True)
        x = None if found.x is None else self._original(found.x)
        return Solution(found.status, x, bound=found.bound + cost @ self._middle)

    def _original(self, x: Array) -> Array:
        """The problem's columns at the leading columns `x` of its standard form."""
        x = self.problem.rounded(self._middle + self._unit * x[: self.problem.size])
        return np.clip(x, *self.column_bounds)

    def _reach(self, sign: float, implied: Array) -> Array:
        """Upper bounds on `sign * d`: the `implied` ones, improved by solves where that is cheap or needed.

        A solve is needed where the bound is infinite, and for as long as `sign * d <= 0` may hold throughout.
        """
        reach, may_be_signed = implied.copy(), True
        for entry in range(self.size):
            if self.size <= THRESHOLDS.tight_set_entries or reach[entry] > (0 if may_be_signed else 1e300):
                found = self._maximize(sign * np.eye(1, self.size, entry)[0])
                if found.status == "unbounded" or min(reach[entry], -found.bound) == np.inf:
                    raise ModelError(
                        f"The set is unbounded: nothing limits its entry {entry} from "
                        f"{'above' if sign > 0 else 'below'}. Add a constraint that does."
                    )
                is_zero = abs(found.bound) <= 1e-9 * self._unit[entry] and np.isfinite(implied[entry])
                reach[entry] = min(reach[entry], 0.0 if is_zero else -found.bound)
                may_be_signed &= bool(reach[entry] <= 0)
        return reach

    @cached_property
    def _widths(self) -> Array:
        """The extent of each entry, or its magnitude if it is constant."""
        lower, upper = self.bounds
        magnitudes = np.maximum(abs(lower), abs(upper))
        return np.where(upper - lower > 1e-9 * magnitudes, upper - lower, np.maximum(magnitudes, 1.0))

    def nearest(self, point: Array, squared: bool = False) -> Array:
        """The member nearest to `point` relative to the set's extent: in the 1-norm, or the `squared` 2-norm."""
        builder, size = Builder(), self.size
        x, each = builder.embed(self._standard)[:size], sp.eye_array(size)
        parts = [(sp.diags_array(self._unit[:size] / self._widths), x)]
        if squared:
            parts.append((each, builder.columns(size, curvature=1.0)))
        else:
            parts += [(sign * each, builder.columns(size, lower=0.0, cost=1.0)) for sign in (1, -1)]
        target = (point - self._middle[:size]) / self._widths
        target[abs(target) < 1e-12] = 0.0
        builder.rows(parts, target, target)
        if (found := solve(builder.build(), light=True)).x is None:
            raise SolverError(f"Projecting onto {self.kind} ended with the status {found.status!r}.")
        return self._original(found.x)[:size]

    def contains(self, point: Array) -> bool:
        lower, upper = self.bounds
        if ((point < lower - 1e-6 * self._widths) | (point > upper + 1e-6 * self._widths)).any():
            return False
        return bool((abs(self.nearest(point) - point) <= 1e-6 * self._widths).all())


def _substituted(problem: Conic, middle: Array, unit: Array) -> Conic:
    """The constraints of `problem` on u, where `x = middle + unit * u`."""
    scale, each = sp.diags_array(unit), sp.eye_array(problem.size, format="csr")

    def shifted(sides: Array, matrix: Sparse) -> Array:
        """`sides - matrix @ middle`, without the rounding noise from which a solver would guess a wrong scale."""
        result = sides - matrix @ middle
        return np.where(abs(result) <= 1e-14 * (abs(matrix) @ (abs(middle) + unit)), 0.0, result)

    return problem.but(
        lower=shifted(problem.lower, each) / unit,
        upper=shifted(problem.upper, each) / unit,
        matrix=(problem.matrix @ scale).sorted_indices(),
        row_lower=shifted(problem.row_lower, problem.matrix),
        row_upper=shifted(problem.row_upper, problem.matrix),
        cone_matrix=(problem.cone_matrix @ scale).sorted_indices(),
        cone_offset=shifted(problem.cone_offset, -problem.cone_matrix),
    )
