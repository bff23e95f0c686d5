"""Cutting a template into its independent components."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._program import Conic, Indices, Sparse
from .._program.arrays import connected, ranges
from .._program.conic import no_rows
from .._program.template import Slopes, Template
from .affine import positions


class Component(NamedTuple):
    template: Template
    columns: Indices  # of the template that it was cut from


def components(template: Template, leading: int, *, separate: bool, keep: Indices) -> list[Component]:
    """The parts of `template` that no row or cone connects, in order of their first column.

    The `leading` columns connect nothing: each component gets its own copies of those that it uses.
    The first takes the offset and whatever has no other home: rows and costs without a column of their
    own, and the leading columns in `keep`. Without `separate` it is the only one.
    """
    problem = template.base
    if not (separate or leading):
        return [Component(template, positions(problem.size))]
    height = len(problem.row_upper)
    cone_of_row = positions(len(problem.cones)).repeat([cone.size for cone in problem.cones])
    rows, columns = _incidence(problem.matrix, template.rows)
    cone_rows, cone_columns = _incidence(problem.cone_matrix, template.cone_rows)
    links = np.concatenate([rows, height + cone_of_row[cone_rows]])
    columns = np.concatenate([columns, cone_columns])
    own = columns >= leading
    of_column, of_link = np.zeros(problem.size, int), np.zeros(height + len(problem.cones), int)
    if separate and problem.size > leading:
        of_column[leading:] = _labels(
            links[own], columns[own] - leading, len(of_link), problem.size - leading
        )
        of_link[links[own]] = of_column[columns[own]]
    homeless = np.concatenate([problem.cost[:leading].nonzero()[0], template.cost.column, keep])
    members = np.unique(
        np.concatenate(
            [
                of_column[leading:] * problem.size + np.arange(leading, problem.size),
                of_link[links[~own]] * problem.size + columns[~own],
                homeless[(homeless >= 0) & (homeless < leading)],
            ]
        )
    )
    return _cut(template, leading, members, of_column, of_link[:height], of_link[height:], cone_of_row)


def _incidence(matrix: Sparse, slopes: Slopes) -> tuple[Indices, Indices]:
    """The row and the column of each entry, those that depend on data included."""
    product = slopes.column >= 0
    rows = positions(matrix.shape[0]).repeat(np.diff(matrix.indptr))
    return np.concatenate([rows, slopes.row[product]]), np.concatenate(
        [matrix.indices, slopes.column[product]]
    )


def _labels(links: Indices, columns: Indices, height: int, width: int) -> Indices:
    labels = connected(width + height, columns, width + links)[:width]
    _, first, compact = np.unique(labels, return_index=True, return_inverse=True)
    return first.argsort().argsort()[compact]


class _Groups:
    """Items sorted by component: `members[k]` are those of component k, and `rank` is each one's place."""

    def __init__(self, labels: Indices, count: int) -> None:
        self.order = labels.argsort(kind="stable")
        starts = labels[self.order].searchsorted(positions(count + 1))
        self.rank = self.order.argsort() - starts[labels]
        self.starts = starts.tolist()

    def span(self, component: int) -> slice:
        return slice(self.starts[component], self.starts[component + 1])

    def members(self, component: int) -> Indices:
        return self.order[self.span(component)]


class _Rows:
    """A matrix and its slopes, sorted by component and with each component's own numbering."""

    def __init__(
        self, matrix: Sparse, slopes: Slopes, labels: Indices, members: Indices, starts: Indices
    ) -> None:
        def local(component: Indices, columns: Indices) -> Indices:
            found = members.searchsorted(component * matrix.shape[1] + columns) - starts[component]
            return np.where(columns < 0, -1, found)

        self.groups = _Groups(labels, len(starts) - 1)
        counts = np.diff(matrix.indptr)[self.groups.order]
        entries = ranges(matrix.indptr[self.groups.order], counts)
        self.data, self.indptr = matrix.data[entries], np.concatenate([[0], counts.cumsum()]).astype(np.int32)
        self.indices = local(labels[self.groups.order].repeat(counts), matrix.indices[entries]).astype(
            np.int32
        )
        self.slopes = slopes._replace(
            row=self.groups.rank[slopes.row], column=local(labels[slopes.row], slopes.column)
        )
        self.slope_groups = _Groups(labels[slopes.row], len(starts) - 1)

    def of(self, component: int, width: int) -> tuple[Sparse, Slopes, Indices]:
        rows = self.groups.members(component)
        if not len(rows):
            return no_rows(width), _NO_SLOPES, rows
        first = self.groups.starts[component]
        indptr = self.indptr[first : first + len(rows) + 1]
        span = slice(indptr[0], indptr[-1])
        matrix = sp.csr_array(
            (self.data[span], self.indices[span], indptr - indptr[0]), shape=(len(rows), width)
        )
        return matrix, self.slopes.take(self.slope_groups.members(component))._replace(height=len(rows)), rows


_NO_SLOPES, _FIXED_COST = Slopes(0), Slopes(1)


def _cut(
    template: Template,
    leading: int,
    members: Indices,
    of_column: Indices,
    of_row: Indices,
    of_cone: Indices,
    cone_of_row: Indices,
) -> list[Component]:
    """`members` lists `component * size + column` for each column of each component, in order."""
    problem, count = template.base, int(of_column.max(initial=0)) + 1
    owners, columns = np.divmod(members, max(problem.size, 1))
    starts = owners.searchsorted(positions(count + 1))
    rows = _Rows(problem.matrix, template.rows, of_row, members, starts)
    cone_rows = _Rows(problem.cone_matrix, template.cone_rows, of_cone[cone_of_row], members, starts)
    cones = _Groups(of_cone, count)
    cost = np.where((columns >= leading) | (owners == 0), problem.cost[columns], 0.0)
    curvature, lower, upper, integer = (
        values[columns] for values in (problem.curvature, problem.lower, problem.upper, problem.integer)
    )
    payers = np.append(of_column, 0)[template.cost.column]
    local = members.searchsorted(payers * problem.size + template.cost.column) - starts[payers]
    cost_slopes = template.cost._replace(column=np.where(template.cost.column < 0, -1, local))
    cost_groups = _Groups(payers, count)

    found = []
    for index, (first, end) in enumerate(zip(starts.tolist(), starts[1:].tolist())):
        span = slice(first, end)
        matrix, row_slopes, own_rows = rows.of(index, end - first)
        cone_matrix, cone_slopes, own_cone_rows = cone_rows.of(index, end - first)
        base = Conic(
            cost[span],
            curvature[span],
            0.0 if index else problem.offset,
            lower[span],
            upper[span],
            integer[span],
            matrix,
            problem.row_lower[own_rows],
            problem.row_upper[own_rows],
            cone_matrix,
            problem.cone_offset[own_cone_rows],
            tuple(problem.cones[cone] for cone in cones.members(index)) if len(own_cone_rows) else (),
        )
        own_cost = _FIXED_COST if cost_slopes.is_empty else cost_slopes.take(cost_groups.members(index))
        found.append(
            Component(Template(base, template.data_size, own_cost, row_slopes, cone_slopes), columns[span])
        )
    return found
