"""Cutting a template into its independent components.

There may be 100,000 of them, so all the arithmetic is done once on whole arrays.
"""

from typing import Any, NamedTuple

import numpy as np

from .._program import Array, Indices, Sparse
from .._program.arrays import components as connected_parts
from .._program.arrays import csr_view, cut_at, ranges
from .._program.conic import no_rows
from .._program.stack import Stack
from .._program.template import Slopes, Template
from .affine import positions


class Components(NamedTuple):
    """Component k is problem k of `stack`, whose column j is `columns[j]` of the whole.

    `varying` has the templates of the components that depend on data.
    """

    stack: Stack
    columns: Indices
    varying: dict[int, Template]


def components(template: Template, leading: int, *, separate: bool, keep: Indices) -> Components:
    """The parts of `template` that no row or cone connects, in order of their first column.

    The `leading` columns connect nothing: each component gets its own copies of those that it uses.
    The first takes the offset and whatever has no other home: rows and costs without a column of their
    own, and the leading columns in `keep`. Without `separate` it is the only one.
    """
    problem = template.base
    if not (separate or leading):
        sizes = (problem.size, len(problem.row_upper), len(problem.cone_offset), len(problem.cones))
        stack = Stack(problem, np.array([problem.offset]), *np.array([(0, size) for size in sizes]))
        return Components(stack, positions(problem.size), {} if template.is_fixed else {0: template})
    height = len(problem.row_upper)
    cone_of_row = positions(len(problem.cones)).repeat([cone.size for cone in problem.cones])
    rows, columns = _incidence(problem.matrix, template.rows)
    cone_rows, cone_columns = _incidence(problem.cone_matrix, template.cone_rows)
    links = np.concatenate([rows, height + cone_of_row[cone_rows]]) if len(cone_rows) else rows
    columns = np.concatenate([columns, cone_columns]) if len(cone_rows) else columns
    own, borrowed = (columns >= leading, columns < leading) if leading else (slice(None), slice(0))
    of_column, of_link = np.zeros(problem.size, int), np.zeros(height + len(problem.cones), int)
    if separate and problem.size > leading:
        of_link, of_column[leading:] = _labels(
            links[own], columns[own] - leading, len(of_link), problem.size - leading
        )
    homeless = np.concatenate([problem.cost[:leading].nonzero()[0], template.cost.column, keep])
    copies = [of_link[links[borrowed]] * problem.size + columns[borrowed]]
    copies.append(homeless[(homeless >= 0) & (homeless < leading)])
    members = _Members(of_column, leading, np.unique(np.concatenate(copies)))
    return _cut(template, members, of_link[:height], of_link[height:], cone_of_row)


def _incidence(matrix: Sparse, slopes: Slopes) -> tuple[Indices, Indices]:
    """The row and the column of each entry, those that depend on data included."""
    rows, product = positions(matrix.shape[0]).repeat(np.diff(matrix.indptr)), slopes.column >= 0
    if not product.any():
        return rows, matrix.indices
    return np.append(rows, slopes.row[product]), np.append(matrix.indices, slopes.column[product])


def _labels(links: Indices, columns: Indices, height: int, width: int) -> tuple[Indices, Indices]:
    """The component of each link and of each column. A link without a column goes to the first."""
    groups = _Groups(links, height)
    pattern = csr_view(np.ones(len(links)), columns[groups.order], groups.starts, width)
    of_link, of_column = connected_parts(pattern)
    first = np.full(height + width, width)
    first[of_column[::-1]] = positions(width)[::-1]
    number = np.zeros(height + width, int)
    number[of_column[np.sort(first[first < width])]] = np.arange(np.count_nonzero(first < width))
    return number[of_link], number[of_column]


class _Groups:
    """Items sorted by label: those of group k are `order[starts[k]:starts[k + 1]]`."""

    def __init__(self, labels: Indices, count: int) -> None:
        self.labels, is_sorted = labels, (labels[1:] >= labels[:-1]).all()
        self.order: Any = slice(None) if is_sorted else labels.argsort(kind="stable")
        self.starts = np.append(0, np.bincount(labels, minlength=count).cumsum())

    def ranks(self) -> Indices:
        """Each item's place within its group."""
        places = np.empty(len(self.labels), int)
        places[self.order] = positions(len(places))
        return places - self.starts[self.labels]

    def cut(self, values: Array) -> list[Array]:
        return cut_at(values[self.order], self.starts)


class _Members:
    """The columns of each component: its copies of leading columns, and then its own.

    `copies` lists `component * size + column` for each such copy, in order.
    """

    def __init__(self, of_column: Indices, leading: int, copies: Indices) -> None:
        self.of_column, self.leading, self._copies, size = of_column, leading, copies, len(of_column)
        self.count = int(of_column.max(initial=0)) + 1
        users, originals = np.divmod(copies, max(size, 1))
        groups = _Groups(np.append(users, of_column[leading:]), self.count)
        self.columns = np.append(originals, positions(size)[leading:])[groups.order]
        self.owners, self.starts, self._ranks = groups.labels[groups.order], groups.starts, groups.ranks()
        self._own = np.concatenate([np.zeros(leading, int), self._ranks[len(copies) :], [-1]])

    def local(self, columns: Indices, users: Indices) -> Indices:
        """The number of each of `columns` within the component that uses it. The constant, -1, stays."""
        found = self._own[columns]
        if len(copied := np.flatnonzero((columns >= 0) & (columns < self.leading)) if self.leading else ()):
            keys = users[copied] * len(self.of_column) + columns[copied]
            found[copied] = self._ranks[self._copies.searchsorted(keys)]
        return found


def _sorted_matrix(matrix: Sparse, rows: _Groups, members: _Members) -> Sparse:
    """`matrix` with the rows and the columns of each component in turn."""
    if not matrix.shape[0]:
        return no_rows(len(members.columns))
    counts, entries = np.diff(matrix.indptr)[rows.order], rows.order
    if not isinstance(entries, slice):
        entries = ranges(matrix.indptr[rows.order], counts)
    users = rows.labels[rows.order].repeat(counts)
    indices = members.local(matrix.indices[entries], users) + members.starts[users]
    return csr_view(matrix.data[entries], indices, np.append(0, counts.cumsum()), len(members.columns))


def _slopes(slopes: Slopes, users: Indices, rows: Indices, members: _Members, heights: Any) -> list[Slopes]:
    """Each component's share of `slopes`, whose entries belong to `users` and lie in their `rows`."""
    groups = _Groups(users, members.count)
    fields = rows, members.local(slopes.column, users), slopes.datum, slopes.value
    return list(map(Slopes, heights, *map(groups.cut, fields)))


def _cut(
    template: Template, members: _Members, of_row: Indices, of_cone: Indices, cone_of_row: Indices
) -> Components:
    problem, count, columns = template.base, members.count, members.columns
    rows, cone_rows = _Groups(of_row, count), _Groups(of_cone[cone_of_row], count)
    cost = np.where((columns >= members.leading) | (members.owners == 0), problem.cost[columns], 0.0)
    cones = _Groups(of_cone, count)
    whole = problem.but(
        **{name: getattr(problem, name)[columns] for name in ("curvature", "lower", "upper", "integer")},
        cost=cost,
        matrix=_sorted_matrix(problem.matrix, rows, members),
        row_lower=problem.row_lower[rows.order],
        row_upper=problem.row_upper[rows.order],
        cone_matrix=_sorted_matrix(problem.cone_matrix, cone_rows, members),
        cone_offset=problem.cone_offset[cone_rows.order],
        cones=tuple(map(problem.cones.__getitem__, positions(len(of_cone))[cones.order].tolist())),
    )
    offsets = np.append(problem.offset, np.zeros(count - 1))
    stack = Stack(whole, offsets, members.starts, rows.starts, cone_rows.starts, cones.starts)
    varying = {}
    if not template.is_fixed:
        payers = np.append(members.of_column, 0)[template.cost.column]
        parts = [_slopes(template.cost, payers, template.cost.row, members, [1] * count)]
        for slopes, groups in ((template.rows, rows), (template.cone_rows, cone_rows)):
            heights = np.diff(groups.starts).tolist()
            parts.append(
                _slopes(slopes, groups.labels[slopes.row], groups.ranks()[slopes.row], members, heights)
            )
        templates = (Template(base, template.data_size, *own) for base, *own in zip(stack.problems(), *parts))
        varying = {index: each for index, each in enumerate(templates) if not each.is_fixed}
    return Components(stack, columns, varying)
