"""An interior point method that uses the structure of the bundle master.

Thousands of columns meet in few rows, and each belongs to one simplex. Eliminating them leaves a small dense
Schur complement on the priced rows, inside the sparse quasi-definite system of everything else.
"""

from typing import Any, NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.blas import dsyrk

from .._program import Array, Conic, Indices, Run, Sparse
from .._program.arrays import ranges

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


class _SparseSystem:
    """Solves `[[diag(top), A.T], [A, -diag(below) - schur]]`, where `schur` covers the first rows of A."""

    def __init__(self, matrix: Sparse, priced: int) -> None:
        (height, self._width), entries = matrix.shape, matrix.tocoo()
        size, self._above = self._width + height, np.triu_indices(priced, 1)
        rows = np.concatenate([np.arange(size), self._width + self._above[0], entries.col])
        columns = np.concatenate([np.arange(size), self._width + self._above[1], self._width + entries.row])
        self._values = np.concatenate([np.zeros(size + len(self._above[0])), entries.data])
        self._kkt = sp.csc_matrix((np.arange(1.0, len(rows) + 1), (rows, columns)), shape=(size, size))
        self._order = self._kkt.data.astype(int) - 1
        self._factors: Any = None

    def factor(self, top: Array, below: Array, schur: Array) -> None:
        below[: len(schur)] += schur.diagonal()
        fresh = np.concatenate([top, -below, -schur[self._above]])
        self._values[: len(fresh)] = fresh
        self._kkt.data = self._values[self._order]
        if self._factors is None:
            self._factors = qdldl.Solver(self._kkt, upper=True)
        else:
            self._factors.update(self._kkt, upper=True)

    def solve(self, top: Array, bottom: Array) -> list[Array]:
        return np.split(self._factors.solve(np.concatenate([top, bottom])), [self._width])


class _DenseSystem:
    """The same where `schur` covers all rows and no column is free, so that one Cholesky factor serves."""

    def __init__(self, matrix: Sparse) -> None:
        self._matrix, self._transposed = matrix, matrix.T.tocsr()
        by_column = matrix.tocsc()  # each pair of entries in a column adds to one entry of `A @ A.T`
        counts = np.diff(by_column.indptr)
        columns = np.repeat(np.arange(len(counts)), counts)
        first, second = (
            np.repeat(np.arange(matrix.nnz), counts[columns]),
            ranges(by_column.indptr[columns], counts[columns]),
        )
        self._pairs = by_column.indices[first], by_column.indices[second]
        self._columns, self._products = columns[first], by_column.data[first] * by_column.data[second]

    def factor(self, top: Array, below: Array, schur: Array) -> None:
        self._inverse = 1 / top
        np.add.at(schur, self._pairs, self._products * self._inverse[self._columns])
        schur[np.diag_indices(len(below))] = schur.diagonal() * (1 + 1e-14) + below
        self._factors = cho_factor(schur, overwrite_a=True, check_finite=False)

    def solve(self, top: Array, bottom: Array) -> list[Array]:
        duals = cho_solve(self._factors, self._matrix @ (self._inverse * top) - bottom, check_finite=False)
        return [self._inverse * (top - self._transposed @ duals), duals]


class _Newton:
    """Solves `diagonal * dv + A.T @ dy = top` and `A @ dv - dy[priced] = bottom`.

    v is (weights, columns, row slacks); A's rows are the problem's, then the simplices' sums.
    """

    def __init__(self, problem: Conic, simplices: Simplices) -> None:
        sparse = simplices.usage.shape[1] > 100 and simplices.usage.nnz < 0.1 * np.prod(simplices.usage.shape)
        self.usage, self.sums = simplices.usage if sparse else simplices.usage.toarray(), simplices.sums()
        self._transposed_usage = self.usage.T.tocsr() if sparse else self.usage.T
        self.spread = self.sums.T.tocsr()
        self.matrix, self.transposed = problem.matrix, problem.matrix.T.tocsr()
        self.ranged = np.flatnonzero(problem.row_lower != problem.row_upper)
        (self.height, self.width), (self.weights, self.priced) = problem.matrix.shape, self.usage.shape
        self._columns = slice(self.weights, self.weights + self.width)
        self._slacks = slice(self.weights + self.width, None)

        bounded = np.isfinite(problem.lower) | np.isfinite(problem.upper) | (problem.curvature > 0)
        light = (np.diff(self.transposed.indptr) ** 2).sum() <= 10 * self.priced**2
        is_dense = self.height == self.priced and bounded.all() and light
        self._system = (
            _DenseSystem(problem.matrix) if is_dense else _SparseSystem(problem.matrix, self.priced)
        )

    def apply(self, v: Array) -> Array:
        rows = self.matrix @ v[self._columns]
        rows[: self.priced] += self._transposed_usage @ v[: self.weights]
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
        self._slack_inverse = 1 / (diagonal[self._slacks] + 1e-14)
        below = np.full(self.height, _REGULARISATION)
        below[: self.priced] = 1
        below[self.ranged] += self._slack_inverse
        self._system.factor(diagonal[self._columns] + _REGULARISATION, below, self._schur())

    def _schur(self) -> Array:
        """The upper triangle of the usages' covariance within each simplex, weighted by the inverse diagonal."""
        if not (self.weights and self.priced):
            return np.zeros((self.priced, self.priced))
        if not sp.issparse(self.usage):
            centred = self.usage - self.spread @ self._means
            return dsyrk(1.0, (centred * np.sqrt(self._inverse)[:, None]).T)
        # Centring would fill the usages in. Measuring them from each simplex's heaviest column loses as few digits.
        ends = self.sums.indptr
        heaviest = np.lexsort(
            (-self._inverse[: ends[-1]], np.repeat(np.arange(len(ends) - 1), np.diff(ends)))
        )[ends[:-1]]
        moves = self.usage - self.spread @ self.usage[heaviest]
        weighted = sp.diags_array(self._inverse) @ moves
        means = (self.sums @ weighted).toarray() / np.sqrt(self._mass)[:, None]
        products = (moves.T @ weighted).toarray(order="F")
        return dsyrk(-1.0, means.T, 1.0, products, overwrite_c=True) if len(means) else products

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        pushed, totals = self._inverse * top[: self.weights], bottom[self.height :]
        rows = bottom[: self.height].copy()
        rows[: self.priced] -= self._transposed_usage @ pushed + (totals - self.sums @ pushed) @ self._means
        rows[self.ranged] += self._slack_inverse * top[self._slacks]
        columns, duals = self._system.solve(top[self._columns], rows)
        prices = duals[: self.priced]
        level = (self.sums @ pushed - totals) / self._mass
        level -= self._means @ prices
        weights = pushed - self._inverse * (self.usage @ prices + self.spread @ level)
        slacks = self._slack_inverse * (top[self._slacks] + duals[self.ranged])
        return np.concatenate([weights, columns, slacks]), np.concatenate([duals, level])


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
        except (RuntimeError, np.linalg.LinAlgError):  # a zero pivot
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
