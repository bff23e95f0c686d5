"""Array types and the sparse helpers that several layers share."""

from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

Array: TypeAlias = NDArray[Any]  # of floats
Indices: TypeAlias = NDArray[Any]
Mask: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any  # a scipy.sparse.csr_array


_EMPTY = vars(sp.csr_array((0, 0)))
_KNOWN_LAYOUT = _EMPTY.keys() == {"_shape", "maxprint", "data", "indices", "indptr"}


def csr_view(data: Array, indices: Indices, indptr: Indices, width: int) -> Sparse:
    """A matrix on these arrays, without the checks that make SciPy's constructor take 30 times as long."""
    if indices.dtype != indptr.dtype or not _KNOWN_LAYOUT:
        return sp.csr_array((data, indices, indptr), shape=(len(indptr) - 1, width))
    matrix = object.__new__(sp.csr_array)
    matrix._shape, matrix.maxprint = (len(indptr) - 1, width), _EMPTY["maxprint"]
    matrix.data, matrix.indices, matrix.indptr = data, indices, indptr
    return matrix


def selection(columns: Indices, width: int) -> Sparse:
    """The matrix S with S @ x == x[columns]."""
    count = len(columns)
    return sp.csr_array((np.ones(count), columns, np.arange(count + 1)), shape=(count, width))


def incidence(owner: Indices, count: int) -> Sparse:
    """The matrix that adds up entries by their `owner`, leaving out those whose owner is -1."""
    owned = np.flatnonzero(owner >= 0)
    return sp.csr_array((np.ones(len(owned)), (owner[owned], owned)), shape=(count, len(owner)))


def ranges(starts: Indices, counts: Indices) -> Indices:
    """The ranges that begin at `starts` and have `counts` entries, end to end."""
    ends = counts.cumsum()
    return np.arange(ends[-1] if len(ends) else 0) + (starts - ends + counts).repeat(counts)


def cut_at(values: Array, starts: Indices) -> list[Array]:
    """Views of `values` from each of `starts` to the next."""
    count = len(starts) - 1
    if not len(values):
        return [values] * count
    if count > 1 and not np.diff(starts, 2).any():
        return list(values.reshape(count, -1))
    return [values[start:end] for start, end in pairwise(starts.tolist())]


def connected(size: int, first: Indices, second: Indices) -> Indices:
    """A label for each of `size` things, shared by those that the pairs (first, second) connect."""
    links = sp.csr_array((np.ones(len(first)), (first, second)), shape=(size, size))
    return connected_components(links, directed=False)[1].astype(int)


def components(matrix: Sparse) -> tuple[Indices, Indices]:
    """Label the rows and the columns by their connected part of the matrix."""
    height, width = matrix.shape
    pointers = np.concatenate([np.zeros(width, matrix.indptr.dtype), matrix.indptr])
    graph = sp.csr_array((np.ones(matrix.nnz), matrix.indices, pointers), shape=(width + height,) * 2)
    labels = connected_components(graph, directed=False)[1]
    return labels[width:], labels[:width]


def row_maxima(matrix: Sparse, values: Array) -> Array:
    """The largest of `values` (one per stored entry, none negative) in each row."""
    starts = matrix.indptr[:-1]
    largest, filled = np.zeros(len(starts)), matrix.indptr[1:] > starts
    if filled.any():
        largest[filled] = np.maximum.reduceat(values, starts[filled])
    return largest


def row_sums(matrix: Sparse, values: Array) -> Array:
    """The sum of `values`, one per stored entry, in each row."""
    height = matrix.shape[0]
    return np.bincount(np.arange(height).repeat(np.diff(matrix.indptr)), values, height) + 0.0


def column_sums(matrix: Sparse, weights: Array) -> tuple[Array, Array]:
    """`weights @ matrix` and `abs(weights) @ abs(matrix)`, sooner than SciPy builds the matrices for them."""
    terms, width = matrix.data * weights.repeat(np.diff(matrix.indptr)), matrix.shape[1]
    return np.bincount(matrix.indices, terms, width) + 0.0, np.bincount(
        matrix.indices, abs(terms), width
    ) + 0.0


def difference(first: Sparse, second: Sparse) -> Sparse:
    """`first - second`, without the entries that are only the rounding noise of two equal ones."""
    change = sp.csr_array(first - second)
    return sp.csr_array(change.multiply(abs(change) > 1e-10 * abs(first)))


def distinct_rows(matrix: Sparse) -> tuple[Sparse, Sparse]:
    """Factor `matrix` as `expand @ basis`, where no row of `basis` is zero or a multiple of another.

    This finds the aggregates through which rows see the blocks. Each basis row has a largest entry of
    magnitude one, and `expand` has at most one entry a row.
    """
    matrix = sp.csr_array(matrix, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    filled = np.flatnonzero(np.diff(matrix.indptr))
    scale = np.ones(matrix.shape[0])
    scale[filled] = row_maxima(matrix, abs(matrix.data))[filled] * np.sign(matrix.data[matrix.indptr[filled]])
    matrix.data = matrix.data / np.repeat(scale, np.diff(matrix.indptr))
    mantissa, exponent = np.frexp(matrix.data * np.pi)  # keeps simple ratios off the rounding boundaries
    rounded = np.ldexp(np.round(mantissa * 2.0**43), exponent)
    seen: dict[tuple[bytes, bytes], int] = {}
    first: list[int] = []
    owner = np.empty(len(filled), int)
    for position, row in enumerate(filled.tolist()):
        span = slice(matrix.indptr[row], matrix.indptr[row + 1])
        owner[position] = seen.setdefault(
            (matrix.indices[span].tobytes(), rounded[span].tobytes()), len(seen)
        )
        if len(seen) > len(first):
            first.append(row)
    expand = sp.csr_array((scale[filled], (filled, owner)), shape=(matrix.shape[0], len(first)))
    return matrix[np.array(first, int)], expand
