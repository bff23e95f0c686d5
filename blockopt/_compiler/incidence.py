"""Which entries of the variables the constraints and costs of a CVXPY problem tie together."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import Constraint, Equality, Inequality

from .._program import Indices, Mask, Sparse
from .._program.arrays import components
from .canonical import canonicalize
from .tree import Survey, parameter_value, survey


class Incidence(NamedTuple):
    """One row for each tie. `items` says which constraint or cost makes it, or -1 for a variable's attribute.

    A `linear` item has a row for each of its entries, in C order; any other, one for each independent part.
    `variables` numbers the variable of each column.
    """

    matrix: Sparse
    items: Indices
    equality: Mask
    integer: Mask
    variables: Indices
    linear: Mask


def incidence(items: Sequence[Any], found: Survey) -> Incidence:
    """`items` are DCP constraints and convex costs that `found` has surveyed. Unknown data counts as one."""
    unknown = found.uncertains + [leaf for leaf in found.parameters if parameter_value(leaf) is None]
    known = {leaf: np.ones(leaf.shape) for leaf in unknown}
    linear = np.array(
        [type(item) in (Equality, Inequality) and all(map(found.is_affine, item.args)) for item in items],
        bool,
    )
    numbers = np.flatnonzero(linear).tolist()
    form = canonicalize(None, [items[number] for number in numbers], own=found.variables, known=known)
    problem = form.problem
    parts = [problem.ties()]
    owners = [np.full(parts[0].shape[0], -1)]
    for number, place in zip(numbers, form.places):
        owners[0][place.rows if place else slice(0)] = number
    for number in np.flatnonzero(~linear).tolist():
        item, variables = items[number], survey([items[number]]).variables
        cost, rules = (None, [item]) if isinstance(item, Constraint) else (item, [])
        columns = np.concatenate([np.zeros(0, int), *map(form.columns, variables)])
        ties = canonicalize(cost, rules, foreign=variables, known=known).problem.ties()
        labels, part = np.unique(components(ties)[1][: len(columns)], return_inverse=True)
        parts.append(
            sp.csr_array((np.ones(len(columns)), (part, columns)), shape=(len(labels), problem.size))
        )
        owners.append(np.full(len(labels), number))
    matrix = sp.vstack(parts, format="csr")
    matrix.eliminate_zeros()
    equality = np.zeros(matrix.shape[0], bool)
    equality[: len(problem.row_lower)] = problem.row_lower == problem.row_upper
    variable_of = np.searchsorted(list(form.starts.values()), np.arange(problem.size), side="right")
    return Incidence(matrix, np.concatenate(owners), equality, problem.integer, variable_of, linear)
