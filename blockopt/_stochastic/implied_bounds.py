"""Upper bounds that some optimal solution of a linear problem keeps, though the model does not state them."""

import numpy as np
import scipy.sparse as sp

from .._program import Array, Conic, Mask


def implied_upper_bounds(problem: Conic, free: Mask) -> Array:
    """The bounds of the `free` columns, whatever values the others are held at within their own bounds.

    A row bounds a column when the row's other columns are as helpful as they can be. And a column that costs
    something need never exceed the value at which it alone satisfies all the rows that it helps, such as a
    shipment that covers a whole demand (Achterberg et al. 2020).
    """
    above, below = np.isfinite(problem.row_upper), np.isfinite(problem.row_lower)
    entries = sp.vstack([problem.matrix[above], -problem.matrix[below]], "csr").tocoo()
    sides = np.r_[problem.row_upper[above], -problem.row_lower[below]]
    kept = entries.data != 0
    row, column, factor = entries.row[kept], entries.col[kept], entries.data[kept]
    ends = np.sort(factor * np.array([problem.lower[column], problem.upper[column]]), axis=0)
    least, most = (np.bincount(row, end, len(sides)) for end in ends)

    allowed, needed = np.full(problem.size, np.inf), np.zeros(problem.size)  # above the lower bound
    np.minimum.at(allowed, column[factor > 0], ((sides - least)[row] / factor)[factor > 0])
    np.maximum.at(needed, column[factor < 0], ((sides - most)[row] / factor)[factor < 0])
    needed = np.where(problem.cost >= 0, np.where(problem.integer, np.ceil(needed), needed), np.inf)
    free = free & np.isfinite(problem.lower)
    start = np.where(problem.integer, np.ceil(problem.lower), problem.lower)[free]
    upper = problem.upper.copy()
    upper[free] = np.minimum(upper[free], start + np.clip(allowed, 0, needed)[free])
    return upper
