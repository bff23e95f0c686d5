"""The quadratic objective of a file as a sum of squares."""

from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .._compiler.cholesky import NOISE, NotSemidefinite, is_large_and_sparse, sparse_factor
from .._program import Array, Builder, Sparse
from .table import Table, groups, submatrix
from .text import FileError, quoted


def square_root(path: Path, table: Table) -> Sparse:
    """A matrix F without zero rows such that `|F @ x|^2` is the quadratic cost (negated, if it is maximised).

    Each connected part of the Hessian is factored on its own.
    """
    hessian = sp.csr_array(table.hessian * (-0.5 if table.maximize else 0.5))
    used = np.flatnonzero(np.diff(hessian.indptr))
    labels = connected_components(hessian, directed=False)[1]
    builder, diagonal = Builder(), hessian.diagonal()
    builder.columns(hessian.shape[0])
    for members in groups(labels[used]).values():
        columns = used[members]
        part = diagonal[columns, None] if len(columns) == 1 else submatrix(hessian, columns, columns)
        try:
            builder.rows(
                [(sparse_factor(part) if is_large_and_sparse(part) else _dense_factor(part), columns)]
            )
        except NotSemidefinite as error:
            name, shape = table.columns[columns[error.column]], "concave" if table.maximize else "convex"
            cause = f"the quadratic objective is not {shape} in {quoted(name)}, which it must be"
            raise FileError(path, cause) from None
    return builder.build().matrix


def _dense_factor(part: Sparse) -> Array:
    """From the eigenvectors of `part`, scaled to a unit diagonal."""
    matrix = part.toarray() if sp.issparse(part) else part
    scale = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), abs(matrix).max()))
    curvatures, axes = np.linalg.eigh(matrix / np.outer(scale, scale))
    noise = NOISE * len(scale) * abs(curvatures).max()
    if curvatures[0] < -noise:
        raise NotSemidefinite(int(abs(axes[:, 0]).argmax()))
    kept = curvatures > noise
    return np.sqrt(curvatures[kept, None]) * axes.T[kept] * scale
