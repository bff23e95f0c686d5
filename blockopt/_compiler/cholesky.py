"""Sparse Cholesky factors, which keep a banded quadratic cost banded."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import cvxpy as cp
import numpy as np
import qdldl
import scipy.sparse as sp

from .._plan import THRESHOLDS
from .._program import Sparse

NOISE = 1e-14  # for each column: a curvature this small beside the diagonal is a rounding error

_is_dense = ContextVar("is_dense", default=False)


class NotSemidefinite(ValueError):
    def __init__(self, column: int) -> None:
        super().__init__(f"its matrix is indefinite in column {column}.")
        self.column = column


def is_large_and_sparse(matrix: Any) -> bool:
    order = matrix.shape[0] if sp.issparse(matrix) else 0
    return order > THRESHOLDS.dense_factor_columns and not _is_dense.get() and matrix.nnz < order**2 / 2


@contextmanager
def dense_factors() -> Iterator[None]:
    """Compile as for older checkpoints, which hold points in the columns of dense factors."""
    token = _is_dense.set(True)
    try:
        yield
    finally:
        _is_dense.reset(token)


def _ldl(matrix: Sparse) -> tuple[Sparse, Any, Any] | None:
    """`(L, D, order)` with `matrix[order][:, order] == (I + L) D (I + L)'`, or None if a pivot is zero."""
    try:
        return qdldl.Solver(sp.csc_array(matrix, dtype=float)).factors()
    except RuntimeError:
        return None


def is_nearly_singular(matrix: Sparse) -> bool:
    found = _ldl(matrix)
    return found is None or abs(found[1]).min() <= cp.settings.CHOL_ZERO_PIVOT_TOL * abs(found[1]).max()


def sparse_factor(matrix: Sparse) -> Sparse:
    """A matrix F without zero rows such that `F.T @ F` is the positive semidefinite `matrix`.

    A singular matrix has no Cholesky factor. Scaled to a unit diagonal, it gets the least multiple of the
    identity that gives it one, up to the size of rounding errors. Rows of that size are left out.
    """
    diagonal, eye, noise = matrix.diagonal(), sp.eye_array(matrix.shape[0]), NOISE * matrix.shape[0]
    scale = np.sqrt(np.where(diagonal > 0, diagonal, abs(matrix).max()))
    scaled, culprit = sp.diags_array(1 / scale) @ matrix @ sp.diags_array(1 / scale), int(diagonal.argmin())
    for shift in (0, *10.0 ** np.arange(-15, np.log10(noise) + 1)):
        if (found := _ldl(scaled + shift * eye)) is None:
            continue
        lower, pivots, order = found
        if (pivots > 0).all():
            factor = sp.csr_array(sp.diags_array(np.sqrt(pivots)) @ (sp.csr_array(lower) + eye).T)
            factor = factor[np.flatnonzero((factor.power(2).sum(axis=1) > noise) & (diagonal[order] != 0))]
            return sp.csr_array(factor[:, np.argsort(order)] @ sp.diags_array(scale))
        culprit = int(order[np.argmin(pivots > 0)])
    raise NotSemidefinite(culprit)


def settle_definiteness(constant: Any) -> None:
    """Fill in CVXPY's cached answers on whether a large sparse constant is semidefinite.

    Its own test makes the matrix dense, and its eigenvalue search fails on many banded ones.
    """
    if type(constant) is not cp.Constant or not is_large_and_sparse(constant.value):
        return
    shift = cp.settings.EIGVAL_TOL * sp.eye_array(constant.shape[0])
    for answer, sign in (("_psd_test", 1), ("_nsd_test", -1)):
        if getattr(constant, answer, None) is None and np.isfinite(sp.coo_array(constant.value).data).all():
            matrix = sign * sp.csr_array(constant.value, dtype=float)
            found = _ldl(matrix + shift + NOISE * abs(sp.diags_array(matrix.diagonal())))
            setattr(constant, answer, found is not None and bool((found[1] > 0).all()))
