"""Rows on a single column, turned into bounds."""

import numpy as np

from .._program.arrays import csr_view
from .._program.template import Template
from .affine import positions

_INTEGRAL = 1e-9  # a bound this close to an integer is that integer


def tightened(template: Template, leading: int) -> Template:
    """The same problem without its singleton rows, but for those with data or on the `leading` columns.

    Rows whose bounds would cross stay rows, so that it is for a solver to call them infeasible.
    """
    problem = template.base
    matrix, counts = problem.matrix, problem.matrix.indptr[1:] - problem.matrix.indptr[:-1]
    single = counts == 1
    single[template.rows.row] = False
    rows = single.nonzero()[0]
    if not len(rows):
        return template
    columns, factors = matrix.indices[matrix.indptr[rows]], matrix.data[matrix.indptr[rows]]
    sides = problem.row_lower[rows] / factors, problem.row_upper[rows] / factors
    least, most, integer = np.minimum(*sides), np.maximum(*sides), problem.integer[columns]
    lower, upper = problem.lower.copy(), problem.upper.copy()
    np.maximum.at(lower, columns, np.where(integer, np.ceil(least - _INTEGRAL), least) + 0.0)
    np.minimum.at(upper, columns, np.where(integer, np.floor(most + _INTEGRAL), most) + 0.0)
    stay = (lower[columns] > upper[columns]) | (columns < leading)
    lower[columns[stay]], upper[columns[stay]] = problem.lower[columns[stay]], problem.upper[columns[stay]]
    single[rows[stay]] = False
    kept = ~single
    entries, starts = kept.repeat(counts), np.zeros(kept.sum() + 1, np.int32)
    counts[kept].cumsum(out=starts[1:])
    matrix = csr_view(matrix.data[entries], matrix.indices[entries], starts, problem.size)
    problem = problem.but(
        lower=lower,
        upper=upper,
        matrix=matrix,
        row_lower=problem.row_lower[kept],
        row_upper=problem.row_upper[kept],
    )
    slopes = template.rows.moved(matrix.shape[0], kept.cumsum() - 1, positions(problem.size))
    return Template(problem, template.data_size, template.cost, slopes, template.cone_rows)
