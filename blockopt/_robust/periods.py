"""Periods in a linear recourse, and a relaxation and a restriction in which they are independent.

A period is any group of columns that serves its own data, and that few rows tie to the other groups.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from .._plan import THRESHOLDS
from .._program import Indices, Mask, Sparse, distinct_rows
from .._program.arrays import connected
from .._sets import Geometry, Paths, Product
from .forms import ONE, Forms
from .subproblem import Subproblems


class RecoursePeriods:
    """The columns of a row that reads data share their period with that data. Other columns join the nearest."""

    def __init__(self, program: Subproblems, inputs: int, geometry: Geometry) -> None:
        self.program, self._inputs, inner, height = program, inputs, program.inner, program.forms.count
        reading, unit = program.forms.where(program.forms.datum != ONE), np.arange(geometry.size)
        for factor, span in Product.of(geometry):
            if isinstance(factor, Paths):
                unit[span] -= np.arange(factor.size) % factor.values.shape[1]
        serving = inner.where(reading.having(reading.row >= 0)[inner.row])
        first_column = height + geometry.size  # the graph's nodes are the rows, the data and the columns
        size = first_column + program.width
        labels = connected(
            size,
            np.concatenate([reading.row, serving.row, height + np.arange(geometry.size)]),
            np.concatenate([height + reading.datum, first_column + serving.column, height + unit]),
        )
        self.of_datum: Indices = np.unique(labels[height:first_column], return_inverse=True)[1]
        self.count = int(self.of_datum.max()) + 1
        ends = (
            np.append(reading.row, inner.row),
            np.append(height + reading.datum, first_column + inner.column),
        )
        graph, data = (
            sp.csr_matrix((np.ones(len(ends[0])), ends), (size, size)),
            height + np.arange(geometry.size),
        )
        nearest = dijkstra(graph, False, data, return_predecessors=True, unweighted=True, min_only=True)[2]
        period = np.where(nearest < 0, 0, self.of_datum[np.maximum(nearest - height, 0)])
        self.of_row, self.of_column = period[:height], period[first_column:]

    @cached_property
    def touched(self) -> Sparse:
        """Which periods have columns in each row."""
        inner, shape = self.program.inner, (self.program.forms.count, self.count)
        return sp.csr_array(
            (np.ones(len(inner.row)), (inner.row, self.of_column[inner.column])), shape
        ).sign()

    def reach(self, links: int) -> Mask:
        """For each column, the data whose period is at most `links` rows away from its own."""
        near = np.eye(self.count, dtype=bool)
        for _ in range(links):
            near |= (self.touched.T @ self.touched) @ near > 0
        return near[:, self.of_datum][self.of_column]

    def relaxed(self, binary: Mask) -> Subproblems:
        """The recourse with each row that links periods replaced by what it implies within each of them.

        There, the other periods' columns stand at the bounds that loosen the row most. The rows are tightened
        for the aggregates that are known to be `binary`.
        """
        links, touched = self._links
        short = np.diff(touched.indptr)[(pairs := touched.tocoo()).row] <= THRESHOLDS.linked_periods
        links, period = links.take(pairs.row[short]), pairs.col[short].astype(int)
        own = np.append(np.full(self._inputs, -1), np.append(self.of_column, -1))[links.column]
        links, bounded = self._at_bounds(links, (own >= 0) & (own != period[links.row]), -1)
        links = self._tightened(links.take(np.flatnonzero(bounded)), binary)
        is_inner = links.column >= self._inputs
        inner = replace(links.where(is_inner), column=links.column[is_inner] - self._inputs)
        return self._separated(links.where(~is_inner), inner, period[bounded])

    def restricted(self) -> tuple[Subproblems, Forms]:
        """The recourse with a limit on each period's part of a linking row, and the rows that the limits must meet.

        The limits are further aggregates. They are fixed before the data is known, so the periods are independent.
        """
        (links, touched), width = self._links, self.program.width
        inner, pairs = links.where(links.column >= self._inputs), touched.tocoo()
        column = inner.column - self._inputs
        pair = np.searchsorted(
            pairs.row.astype(int) * self.count + pairs.col, inner.row * self.count + self.of_column[column]
        )
        basis, multiples = distinct_rows(
            sp.csr_array((inner.value, (pair, column)), shape=(pairs.nnz, width))
        )
        multiples = sp.hstack([multiples.maximum(0), -multiples.minimum(0)], format="csc")
        used = np.diff(multiples.indptr) > 0  # rows share a limit on a part, and on its negative
        parts, limits = (
            sp.vstack([basis, -basis], "csr")[used],
            Forms.of(self._inputs + np.arange(used.sum())),
        )
        shared = limits.combined(multiples[:, used]).summed(pairs.row.astype(int), links.count)
        program = self._separated(
            -limits, Forms.linear(parts), self.of_column[parts.indices[parts.indptr[:-1]]]
        )
        return program, links.where(links.column < self._inputs) + shared

    def _separated(self, outer: Forms, inner: Forms, period: Indices) -> Subproblems:
        """One subproblem a period, with the rows `outer + inner <= 0` of these periods for those that link periods."""
        program, spans = self.program, np.diff(self.touched.indptr)
        within, owner = np.flatnonzero(spans <= 1), self.of_row.copy()
        owner[spans == 1] = self.touched.indices[self.touched.indptr[:-1][spans == 1]]
        return Subproblems(
            Forms.stack([program.forms.take(within), outer]),
            np.append(owner[within], period),
            self.count,
            Forms.stack([program.inner.take(within), inner]),
            replace(program.cost, count=self.count, row=self.of_column[program.cost.column]),
            np.pad(program.equal[within], (0, len(period))),
            (),
            self.of_column,
            program.integer,
        )

    @cached_property
    def _links(self) -> tuple[Forms, Sparse]:
        """The linking rows as inequalities on the aggregates and then the columns, and the periods in each."""
        program, linking = self.program, np.flatnonzero(np.diff(self.touched.indptr) > 1)
        rows = np.append(linking, linking[program.equal[linking]])
        every = program.forms + program.inner.on_columns(self._inputs + np.arange(program.width))
        signs = np.where(np.arange(len(rows)) < len(linking), 1.0, -1.0)
        return every.take(rows).scaled(signs).merged(), self.touched[rows].sorted_indices()

    @cached_property
    def _bounds(self) -> tuple[Forms, Mask]:
        """A lower bound for each column and then an upper one, in the aggregates, and which of them exist.

        Of several rows that bound a column, one that reads the aggregates is preferred.
        """
        forms, inner, width = self.program.forms, self.program.inner, self.program.width
        lone = (np.bincount(inner.row, minlength=forms.count) == 1) & ~forms.having(forms.datum != ONE)
        inner = inner.where(lone[inner.row] & (inner.value != 0))
        inner = inner.where(np.argsort(forms.having(forms.column != ONE)[inner.row], kind="stable"))
        source = np.full(2 * width, -1)
        source[inner.column + width * (inner.value > 0)] = np.arange(len(inner.row))
        exists = source >= 0
        bounds = forms.take(inner.row[source[exists]]).scaled(-1 / inner.value[source[exists]])
        return bounds.summed(np.flatnonzero(exists), 2 * width), exists

    def _at_bounds(self, rows: Forms, entries: Mask, sign: int) -> tuple[Forms, Mask]:
        """`rows` with the columns of `entries` at the bounds that maximise `sign * rows`, and where all exist."""
        (bounds, exists), moved = self._bounds, rows.where(entries)
        chosen = moved.column - self._inputs + self.program.width * (sign * moved.value > 0)
        values = bounds.take(chosen).scaled(moved.value).summed(moved.row, rows.count)
        return (rows.where(~entries) + values).merged(), ~moved.having(~exists[chosen])

    def _tightened(self, rows: Forms, binary: Mask) -> Forms:
        """Coefficient tightening (Savelsbergh 1994): a binary need loosen a row only until the bounds imply it.

        Rows that the bounds imply for all values of the binaries are left empty.
        """
        largest, bounded = self._at_bounds(rows, rows.column >= self._inputs, 1)
        switch, constant = np.append(binary, False)[largest.column], largest.column == ONE
        known = bounded & ~largest.having((largest.datum != ONE) | ~(switch | constant))
        excess = np.bincount(largest.row, np.where(switch, largest.value.clip(0), largest.value), rows.count)
        spare = abs(largest.value) - excess[largest.row]
        cut = largest.where(entries := switch & known[largest.row] & (spare > 0))
        slopes = replace(cut, value=-np.sign(cut.value) * spare[entries])
        offsets = replace(cut, column=np.full(len(cut.row), ONE), value=spare[entries] * (cut.value > 0))
        rows = (rows + slopes + offsets).merged()
        return rows.where(~(known & (excess <= 0))[rows.row])
