"""Composing a conic problem from columns, rows and other problems."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .arrays import Array, Indices, Sparse, csr_view
from .cones import Cone
from .conic import Conic


class _Rows:
    """Rows of a sparse matrix, gathered as the values and columns of their entries, and each row's length."""

    def __init__(self) -> None:
        self.count = 0
        self._parts = [(np.zeros(0), np.zeros(0, int), np.zeros(1, int))]

    def add(self, parts: list[tuple[Any, Indices]]) -> Indices:
        found = []
        for matrix, columns in parts:
            if not isinstance(matrix, sp.csr_array):
                matrix = sp.csr_array(matrix if sp.issparse(matrix) else np.atleast_2d(matrix))
            lengths = matrix.indptr[1:] - matrix.indptr[:-1]
            found.append((matrix.data, np.asarray(columns, int)[matrix.indices], lengths))
        if len(found) > 1:
            data, places, each = zip(*found)
            order = np.concatenate([np.arange(len(own)).repeat(own) for own in each]).argsort(kind="stable")
            found = [(np.concatenate(data)[order], np.concatenate(places)[order], sum(each))]
        self._parts += found
        height = len(found[0][2]) if found else 0
        self.count += height
        return np.arange(self.count - height, self.count)

    def matrix(self, width: int) -> Sparse:
        data, columns, lengths = map(np.concatenate, zip(*self._parts))
        if len(columns) and not 0 <= columns.min() <= columns.max() < width:
            raise ValueError("A row has an entry outside the columns of its problem.")
        matrix = csr_view(data, columns, lengths.cumsum(), width)
        matrix.sum_duplicates()
        return matrix


class Builder:
    """Collects the parts of a `Conic`. Rows are given as `[(matrix, columns), ...]`, which are summed."""

    def __init__(self) -> None:
        self.size = 0
        self.offset = 0.0
        self._rows, self._cone_rows = _Rows(), _Rows()
        self._cones: list[Cone] = []
        self._row_lower: list[Array] = [np.zeros(0)]
        self._row_upper: list[Array] = [np.zeros(0)]
        self._cone_offset: list[Array] = [np.zeros(0)]
        self._facts: list[tuple[Indices, Any, Any, Any, Any, Any]] = []

    @property
    def row_count(self) -> int:
        return self._rows.count

    @property
    def cone_row_count(self) -> int:
        return self._cone_rows.count

    def columns(self, count: int, **facts: Any) -> Indices:
        """New columns, free and without cost unless `facts` (see `amend`) say otherwise."""
        self.size += count
        columns = np.arange(self.size - count, self.size)
        if facts:
            self.amend(columns, **facts)
        return columns

    def amend(
        self,
        columns: Indices,
        *,
        cost: Any = 0.0,
        curvature: Any = 0.0,
        lower: Any = -np.inf,
        upper: Any = np.inf,
        integer: Any = False,
    ) -> None:
        """Add to the cost of distinct `columns`, tighten their bounds or make them integer."""
        self._facts.append((columns, cost, curvature, lower, upper, integer))

    def rows(self, parts: list[tuple[Any, Indices]], lower: Any = -np.inf, upper: Any = np.inf) -> Indices:
        rows = self._rows.add(parts)
        self._row_lower.append(np.full(len(rows), lower, float))
        self._row_upper.append(np.full(len(rows), upper, float))
        return rows

    def cones(self, parts: list[tuple[Any, Indices]], offset: Any, cones: tuple[Cone, ...]) -> Indices:
        rows = self._cone_rows.add(parts)
        self._cone_offset.append(np.full(len(rows), offset, float))
        self._cones += cones
        return rows

    def embed(self, problem: Conic, leading: Indices | None = None, weight: float = 1.0) -> Indices:
        """Add `problem` with its cost times `weight`, and return where its columns went.

        Its first columns are the existing, distinct `leading` ones; the rest are new.
        """
        leading = np.zeros(0, int) if leading is None else leading
        columns = np.concatenate([leading, self.columns(problem.size - len(leading))])
        self.amend(
            columns,
            cost=weight * problem.cost,
            curvature=weight * problem.curvature,
            lower=problem.lower,
            upper=problem.upper,
            integer=problem.integer,
        )
        self.offset += weight * problem.offset if weight else 0.0
        self.rows([(problem.matrix, columns)], problem.row_lower, problem.row_upper)
        if problem.cones:
            self.cones([(problem.cone_matrix, columns)], problem.cone_offset, problem.cones)
        return columns

    def aggregates(self, inputs: Sparse, x: Indices) -> Indices:
        """New columns that equal `inputs @ x`."""
        columns = self.columns(inputs.shape[0])
        self.rows([(inputs, x), (-sp.eye_array(len(columns), format="csr"), columns)], 0, 0)
        return columns

    def squares(self, columns: Indices, **facts: Any) -> Indices:
        """New columns t with `t >= x[columns]**2 / 2`, each through the cone |(t - 1, sqrt(2) x)| <= t + 1."""
        count = len(columns)
        tops, each = self.columns(count, **facts), sp.eye_array(count)
        parts = [(sp.kron(each, [[1.0], [1.0], [0.0]]), tops), (sp.kron(each, [[0], [0], [2**0.5]]), columns)]
        self.cones(parts, np.tile([1.0, -1.0, 0.0], count), (Cone("soc", 3),) * count)
        return tops

    def build(self) -> Conic:
        problem = Conic.make(
            np.zeros(self.size),
            self._rows.matrix(self.size),
            np.concatenate(self._row_lower),
            np.concatenate(self._row_upper),
            offset=self.offset,
            cone_matrix=self._cone_rows.matrix(self.size) if self._cones else None,
            cone_offset=np.concatenate(self._cone_offset),
            cones=tuple(self._cones),
        )
        for columns, cost, curvature, lower, upper, integer in self._facts:
            problem.cost[columns] += cost
            problem.curvature[columns] += curvature
            problem.lower[columns] = np.maximum(problem.lower[columns], lower)
            problem.upper[columns] = np.minimum(problem.upper[columns], upper)
            problem.integer[columns] |= integer
        return problem


def elastic(problem: Conic, slack: Sparse, price: float = 1.0) -> Conic:
    """`problem` with its rows as `matrix @ x - slack @ (over - under)`, on the columns (x, over, under).

    The new columns are nonnegative, and cost `price` a unit.
    """
    builder, none = Builder(), np.zeros(0)
    x = builder.embed(problem.but(matrix=problem.matrix[:0], row_lower=none, row_upper=none))
    over, under = (builder.columns(slack.shape[1], lower=0, cost=price) for _ in range(2))
    builder.rows([(problem.matrix, x), (-slack, over), (slack, under)], problem.row_lower, problem.row_upper)
    return builder.build()


def distance(problem: Conic, inputs: Sparse, point: Array) -> Conic:
    """The least 1-norm distance from `point` to `inputs @ x` for a feasible x, which is its first columns.

    Its first rows have `point` as their side, so their duals give the slope of that distance.
    """
    builder = Builder()
    x = builder.columns(problem.size)
    builder.rows([(inputs, x)], point, point)
    builder.embed(problem, x, weight=0)
    return elastic(builder.build(), sp.eye_array(builder.row_count, len(point), format="csr"))
