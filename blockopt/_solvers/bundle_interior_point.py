"""An interior point method that uses the structure of the bundle master.

Thousands of columns meet in few rows, and each belongs to one simplex. Eliminating them leaves a small dense
Schur complement on the priced rows, inside the sparse quasi-definite system of everything else.
"""

from typing import NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg.blas import dsyrk

from .._program import Array, Conic, Indices, Run, Sparse

_REGULARISATION = 1e-9


class Simplices(NamedTuple):
    """Nonnegative weights. The first `sizes[0]` add up to `counts[0]`, and so on; any left over are free of sums."""

    cost: Array
    usage: Sparse
    sizes: Indices
    counts: Array

    def sums(self) -> Sparse:
        ends = np.concatenate([[0], np.cumsum(self.sizes)]).astype(int)
        return sp.csr_array(
            (np.ones(ends[-1]), np.arange(ends[-1]), ends), shape=(len(self.sizes), len(self.cost))
        )


class _Newton:
    """Solves `diagonal * dv + A.T @ dy = top` and `A @ dv - dy[priced] = bottom`.

    v is (weights, columns, row slacks); A's rows are the problem's, then the simplices' sums.
    """

    def __init__(self, problem: Conic, simplices: Simplices) -> None:
        self.usage, self.sums = simplices.usage.toarray(), simplices.sums()
        self.spread = self.sums.T.tocsr()
        self.matrix, self.transposed = problem.matrix, problem.matrix.T.tocsr()
        self.ranged = np.flatnonzero(problem.row_lower != problem.row_upper)
        (self.height, self.width), (self.weights, self.priced) = problem.matrix.shape, self.usage.shape
        self._columns = slice(self.weights, self.weights + self.width)
        self._slacks = slice(self.weights + self.width, None)

        size, entries = self.width + self.height, problem.matrix.tocoo()
        self._above = np.triu_indices(self.priced, 1)
        rows = np.concatenate([np.arange(size), self.width + self._above[0], entries.col])
        columns = np.concatenate([np.arange(size), self.width + self._above[1], self.width + entries.row])
        self._values = np.concatenate([np.zeros(size + len(self._above[0])), entries.data])
        self._kkt = sp.csc_matrix((np.arange(1.0, len(rows) + 1), (rows, columns)), shape=(size, size))
        self._order = self._kkt.data.astype(int) - 1
        self._factors: qdldl.Solver | None = None

    def apply(self, v: Array) -> Array:
        rows = self.matrix @ v[self._columns]
        rows[: self.priced] += v[: self.weights] @ self.usage
        rows[self.ranged] -= v[self._slacks]
        return np.concatenate([rows, self.sums @ v[: self.weights]])

    def apply_transposed(self, y: Array) -> Array:
        weights = self.usage @ y[: self.priced] + self.spread @ y[self.height :]
        return np.concatenate([weights, self.transposed @ y[: self.height], -y[self.ranged]])

    def factor(self, diagonal: Array) -> None:
        self._inverse = 1 / diagonal[: self.weights]
        self._mass = self.sums @ self._inverse
        shares = self.sums.copy()
        shares.data = self._inverse[shares.indices] / np.repeat(self._mass, np.diff(shares.indptr))
        self._means = shares @ self.usage
        self._centred = self.usage - self.spread @ self._means
        schur = np.zeros((self.priced, self.priced))
        if self.weights and self.priced:
            schur = dsyrk(1.0, (self._centred * np.sqrt(self._inverse)[:, None]).T)
        self._slack_inverse = 1 / (diagonal[self._slacks] + 1e-14)
        below = np.full(self.height, _REGULARISATION)
        below[: self.priced] = 1 + schur.diagonal()
        below[self.ranged] += self._slack_inverse
        fresh = np.concatenate([diagonal[self._columns] + _REGULARISATION, -below, -schur[self._above]])
        self._values[: len(fresh)] = fresh
        self._kkt.data = self._values[self._order]
        if self._factors is None:
            self._factors = qdldl.Solver(self._kkt, upper=True)
        else:
            self._factors.update(self._kkt, upper=True)

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        assert self._factors is not None
        pushed, totals = self._inverse * top[: self.weights], bottom[self.height :]
        rows = bottom[: self.height].copy()
        rows[: self.priced] -= pushed @ self._centred + totals @ self._means
        rows[self.ranged] += self._slack_inverse * top[self._slacks]
        reduced = self._factors.solve(np.concatenate([top[self._columns], rows]))
        columns, duals = reduced[: self.width], reduced[self.width :]
        prices = duals[: self.priced]
        level = (self.sums @ pushed - totals) / self._mass
        weights = pushed - self._inverse * (self._centred @ prices + self.spread @ level)
        slacks = self._slack_inverse * (top[self._slacks] + duals[self.ranged])
        return np.concatenate([weights, columns, slacks]), np.concatenate(
            [duals, level - self._means @ prices]
        )


def _longest(values: Array, changes: Array) -> float:
    return 1 / max(float((-changes / values).max(initial=0)), 1e-30)


def interior_point(
    problem: Conic, simplices: Simplices, run: Run | None
) -> tuple[Array, Array, Array] | None:
    """Minimise the costs of `problem` and of the weights, plus half the squared miss of the priced rows.

    Those are the problem's first rows, equalities to which the weights add their `usage`. Returns weights,
    columns and row duals, or None without convergence. Mehrotra's (1992) predictor and corrector.
    """
    fixed = np.flatnonzero(problem.lower == problem.upper)
    if len(fixed):  # a column with no interior becomes an equality
        loose = problem.lower != problem.upper
        problem = problem.but(
            matrix=sp.vstack([problem.matrix, sp.eye_array(problem.size, format="csr")[fixed]], format="csr"),
            row_lower=np.concatenate([problem.row_lower, problem.lower[fixed]]),
            row_upper=np.concatenate([problem.row_upper, problem.lower[fixed]]),
            lower=np.where(loose, problem.lower, -np.inf),
            upper=np.where(loose, problem.upper, np.inf),
        )
    newton = _Newton(problem, simplices)
    count, ranged, priced = newton.weights, newton.ranged, newton.priced
    cost = np.concatenate([simplices.cost, problem.cost, np.zeros(len(ranged))])
    curvature = np.concatenate([np.zeros(count), problem.curvature, np.zeros(len(ranged))])
    lower = np.concatenate([np.zeros(count), problem.lower, problem.row_lower[ranged]])
    upper = np.concatenate([np.full(count, np.inf), problem.upper, problem.row_upper[ranged]])
    side = np.concatenate(
        [np.where(problem.row_lower == problem.row_upper, problem.row_lower, 0.0), simplices.counts]
    )
    floors, ceilings = np.flatnonzero(np.isfinite(lower)), np.flatnonzero(np.isfinite(upper))
    held = np.concatenate([floors, ceilings])  # each bound reads sign * v[held] - slack == edge
    sign = np.concatenate([np.ones(len(floors)), -np.ones(len(ceilings))])
    edge = np.concatenate([lower[floors], -upper[ceilings]])

    def gathered(values: Array) -> Array:
        return np.bincount(held, values, len(cost))

    def direction(target: Array) -> tuple[Array, Array, Array, Array]:
        shift = (target - duals * bound_miss) / slacks - duals
        dv, dy = newton.solve(gathered(sign * shift) - dual_miss, -row_miss)
        moved = sign * dv[held]
        return dv, dy, moved + bound_miss, shift - duals / slacks * moved

    near = np.clip(0.0, lower, upper)
    newton.factor(curvature + 1.0)
    v, y = newton.solve(near - cost, side)
    slacks, duals = sign * v[held] - edge, sign * (near - v)[held]
    slacks = np.maximum(slacks, 0) + max(
        np.abs(slacks[:count]).mean() if count else 1.0,
        np.maximum(-slacks, 0).mean() if len(held) else 0,
        1e-2,
    )
    duals = np.maximum(duals, 0) + max(abs(duals).mean() if len(held) else 0, 1e-2)
    duals = np.minimum(duals, np.median(duals * slacks) * 1e2 / slacks) if len(held) else duals
    best, best_error = None, np.inf
    for _ in range(60):
        if run is not None:
            run.check()
        activity, pull = newton.apply(v), newton.apply_transposed(y)
        row_miss = activity - side
        row_miss[:priced] -= y[:priced]
        dual_miss = cost + curvature * v + pull - gathered(sign * duals)
        bound_miss = sign * v[held] - edge - slacks
        gap = float(slacks @ duals)
        error = max(
            abs(row_miss).max(initial=0) / (1 + abs(v).max(initial=0)),
            (abs(bound_miss) / (1 + abs(edge) + slacks)).max(initial=0),
            (abs(dual_miss) / (1 + abs(cost) + abs(pull))).max(initial=0),
            1e-2 * gap / (1 + y[:priced] @ y[:priced] + abs(simplices.cost) @ abs(v[:count])),
        )
        if error < best_error:
            best = (v[:count], v[count : count + problem.size], y[: newton.height - len(fixed)])
            best_error = error
        if error < 2e-9 or not error < 1e4 * best_error or (best_error < 1e-7 and error > best_error):
            break
        try:
            newton.factor(curvature + gathered(duals / slacks))
        except RuntimeError:  # a zero pivot
            break
        dv, dy, dslacks, dduals = direction(np.zeros(len(held)))
        length = min(_longest(slacks, dslacks), _longest(duals, dduals), 1.0)
        if len(held):
            centring = ((slacks + length * dslacks) @ (duals + length * dduals) / gap) ** 3
            dv, dy, dslacks, dduals = direction(
                centring * gap / len(held) - dslacks * dduals * min(1.0, 4 * length)
            )
            length = min(0.995 * _longest(slacks, dslacks), 0.995 * _longest(duals, dduals), 1.0)
        v = v + length * dv
        y = y + length * dy
        slacks = slacks + length * dslacks
        duals = duals + length * dduals
    return best if best_error < 1e-6 else None
