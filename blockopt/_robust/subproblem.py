"""The summands of a loss whose value takes a solve."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp

from .._errors import SolverError
from .._program import FEASIBILITY, Array, Builder, Cone, Conic, Indices, Mask, Run, elastic
from .._program.arrays import row_maxima
from .._solvers import Linear, Solution, solve
from .forms import ONE, Forms, renumbered
from .singleton_rows import SingletonRows
from .summands import Summands

_NO_DATA = np.zeros(0)


@dataclass(frozen=True, eq=False)
class Subproblems(Summands):
    """Summand i is the least `cost[i](w, d)` over its columns w that meet its constraints.

    The functions `forms(y, d) + inner(w, d)` are at most zero, or zero where `equal`; those after the
    first `len(equal)` lie in `cones`.
    """

    inner: Forms
    cost: Forms
    equal: Mask
    cones: tuple[Cone, ...]
    column_owner: Indices
    integer: Mask
    _warm: list[Linear] = field(default_factory=list, init=False)
    _searched: dict[bytes, dict[bytes, Solution]] = field(default_factory=dict, init=False)  # by y and point

    @property
    def width(self) -> int:
        return len(self.column_owner)

    @cached_property
    def is_convex(self) -> bool:
        """Whether the value is convex in the data, which then only moves the sides."""
        return not (self.integer.any() or self.inner.is_bilinear or self.cost.is_bilinear)

    @cached_property
    def _cone_starts(self) -> Indices:
        return len(self.equal) + np.cumsum([0] + [cone.size for cone in self.cones], dtype=int)[:-1]

    def links(self) -> tuple[Indices, Indices]:
        summand = np.concatenate([self.owner[self.forms.row], self.owner[self.inner.row], self.cost.row])
        datum = np.concatenate([self.forms.datum, self.inner.datum, self.cost.datum])
        return summand[datum != ONE], datum[datum != ONE]

    def select(self, kept: Mask) -> Self:
        rows, columns = kept[self.owner], kept[self.column_owner]
        return replace(
            super().select(kept),
            inner=self.inner.take(np.flatnonzero(rows)).on_columns(renumbered(columns)),
            cost=self.cost.take(np.flatnonzero(kept)).on_columns(renumbered(columns)),
            equal=self.equal[rows[: len(self.equal)]],
            cones=tuple(cone for cone, start in zip(self.cones, self._cone_starts) if rows[start]),
            column_owner=renumbered(kept)[self.column_owner[columns]],
            integer=self.integer[columns],
        )

    def substituted(self, center: Array, axes: sp.csr_array) -> Self:
        inner, cost = (forms.substituted(center, axes) for forms in (self.inner, self.cost))
        return replace(super().substituted(center, axes), inner=inner, cost=cost)

    def with_squares_of(self, unit: float) -> Self:
        """With each cone `(t + 1, t - 1, ...)` as `(t / unit + unit, t / unit - unit, ...)`.

        That is the same set, but well scaled where what is squared is of the size of `unit`.
        """
        heads = self._cone_starts[
            np.array([cone.kind == "soc" and cone.size > 2 for cone in self.cones], bool)
        ]
        outer, inner = (
            (forms.take(heads) - forms.take(heads + 1)).merged() for forms in (self.forms, self.inner)
        )
        fixed = (outer.column == ONE) & (outer.datum == ONE) & (outer.value == 2)
        heads = heads[outer.having(fixed) & ~outer.having(~fixed) & ~inner.having(inner.value != 0)]
        factors, shifts = np.ones(self.forms.count), np.zeros(self.forms.count)
        factors[heads] = factors[heads + 1] = 1 / unit
        shifts[heads], shifts[heads + 1] = unit - 1 / unit, 1 / unit - unit
        forms = (self.forms.scaled(factors) + Forms.constant(shifts)).merged()
        return replace(self, forms=forms, inner=self.inner.scaled(factors))

    def copies(self, builder: Builder, points: Array, keep: Mask) -> Forms:
        columns, used = np.full((len(points), self.width), ONE), keep[:, self.column_owner]
        columns[used] = builder.columns(
            int(used.sum()), integer=np.broadcast_to(self.integer, used.shape)[used]
        )

        def placed(forms: Forms) -> Forms:
            copied = forms.at(points)
            return replace(copied, column=columns[copied.row // max(forms.count, 1), copied.column])

        every, (rows, _) = self.forms.at(points) + placed(self.inner), self._kept(points, keep)
        place = rows % max(self.forms.count, 1)
        linear = place < len(self.equal)
        every.take(rows[linear]).require(builder, self.equal[place[linear]])
        cone_at = dict(zip(self._cone_starts.tolist(), self.cones))
        every.take(rows[~linear]).confine(
            builder, [cone_at[at] for at in place[~linear].tolist() if at in cone_at]
        )
        costs = placed(self.cost)
        return costs.where(keep.ravel()[costs.row])

    def values(self, y: Array, points: Array, run: Run) -> Array:
        values = np.empty((len(points), self.count))
        for row, point, found in zip(values, points, self._solutions(y, points, run)):
            finite = found.status not in ("infeasible", "unbounded")
            row[:] = self.cost.value_at(found.x, point) if finite else np.inf if found.x is None else -np.inf
        return values

    def _solutions(self, y: Array, points: Array, run: Run) -> Iterator[Solution]:
        """The solution at each point. From one point to the next, a warm program changes only the rows with data."""
        if len(points) < 8 or (warm := self._loaded(self.problem(y, points[0]))) is None:
            yield from (self.solution(y, point, run) for point in points)
            return
        rows = np.flatnonzero(self.forms.having(self.forms.datum != ONE))
        slopes, offsets = self.forms.take(rows).given(y, points.shape[1])
        places, equal = np.searchsorted(self._singletons.others, rows), self.equal[rows]
        for point in points:
            sides = -offsets - slopes @ point
            warm.set_row_bounds(np.where(equal, sides, -np.inf), sides, places)
            found = warm.solve(run, duals=False)
            yield found if found.status == "optimal" else self.solution(y, point, run)

    def slope(self, y: Array, point: Array, run: Run) -> Array:
        """With the integer columns held at their best values. Without a solution, that of the least violation."""
        found = self.solution(y, point, run)
        if self.integer.any() and found.x is not None:
            found = solve(self.problem(y, point).holding(self.integer, np.round(found.x)), run)
        if found.row_duals is None:
            return np.zeros(len(point))
        duals = np.concatenate([found.row_duals, -found.cone_duals if self.cones else _NO_DATA])
        return duals @ self.forms.given(y, len(point))[0]

    def problem(self, y: Array, point: Array) -> Conic:
        """The problem on the columns w."""
        base = self.without_sides if self.is_convex else self._constraints(point)
        shifts, cone_offset = np.split(self.forms.value_at(y, point), [len(self.equal)])
        return base.but(
            row_lower=np.where(self.equal, -shifts, -np.inf), row_upper=-shifts, cone_offset=cone_offset
        )

    def row_scales(self, y: Array, point: Array) -> Array:
        """The size of each row's numbers, against which its violation is measured."""
        matrix = self.problem(y, point).matrix
        sizes = self.forms.value_at(y, point, magnitude=True)[: len(self.equal)]
        coefficients = row_maxima(matrix, abs(matrix.data))
        levels = (sizes / np.where(coefficients > 0, coefficients, np.inf))[(sizes > 0) & (coefficients > 0)]
        scales = np.maximum(sizes, coefficients * (np.median(levels) if len(levels) else 1.0))
        return np.where(scales > 0, scales, 1.0)

    def cost_scale(self, y: Array, point: Array, run: Run) -> float:
        """The size of the numbers that add up to the cost."""
        found = self.solution(y, point, run)
        size = 0.0 if found.x is None else self.cost.value_at(found.x, point, magnitude=True).sum()
        return float(size or abs(self.cost.value).max(initial=0) or 1.0)

    def solution(self, y: Array, point: Array, run: Run) -> Solution:
        """The best w. If the rows can only be met within the feasibility tolerance, they are eased by that much."""
        known = self._searched.get(y.tobytes(), {})  # points recur, but seldom an earlier y
        if (found := known.get(point.tobytes())) is None:
            found = self._solution(y, point, run)
            kept = known if self.integer.any() else {}  # else only the latest, whose slope is asked for next
            self._searched.clear()
            self._searched[y.tobytes()] = kept | {point.tobytes(): found}
        return found

    def _solution(self, y: Array, point: Array, run: Run) -> Solution:
        problem = self.problem(y, point)
        found = self._checked(self._solve(problem, run), run)
        if found.status != "infeasible":
            return found
        scales = self.row_scales(y, point)
        nearest = self._checked(solve(elastic(problem.costless(), sp.diags_array(scales)), run), run)
        if nearest.x is not None and nearest.x[self.width :].max(initial=0) <= FEASIBILITY / 2:
            give = scales * (np.add(*np.split(nearest.x[self.width :], 2)) + 1e-9)
            eased = problem.but(row_lower=problem.row_lower - give, row_upper=problem.row_upper + give)
            found = self._checked(solve(eased, run), run)
        return replace(nearest, status="infeasible", x=None) if found.status == "infeasible" else found

    @cached_property
    def without_sides(self) -> Conic:
        return self._constraints(_NO_DATA)

    def _constraints(self, point: Array) -> Conic:
        matrix, height = self.inner.at(point[None]).arrays(self.width)[0], len(self.equal)
        cost = self.cost.summed().at(point[None]).arrays(self.width)[0].toarray()[0]
        return Conic.make(
            cost, matrix[:height], integer=self.integer, cone_matrix=matrix[height:], cones=self.cones
        )

    @cached_property
    def _singletons(self) -> SingletonRows:
        """Rows that read data stay rows, since their duals give the slope."""
        return SingletonRows(self.without_sides.matrix, ~self.forms.having(self.forms.datum != ONE))

    def _loaded(self, problem: Conic) -> Linear | None:
        """The warm linear program with the sides of `problem`, and its singleton rows as bounds, if it can be."""
        if not self.is_convex or not self.width or self.cones:
            return None
        if (lean := self._singletons.as_bounds(problem)) is problem:
            return None
        if not self._warm:
            self._warm.append(Linear(lean))
        self._warm[0].set_bounds(lean.lower, lean.upper)
        self._warm[0].set_row_bounds(lean.row_lower, lean.row_upper)
        return self._warm[0]

    def _solve(self, problem: Conic, run: Run) -> Solution:
        """The duals of rows that have become bounds are given as zero."""
        if (warm := self._loaded(problem)) is not None:
            if (found := warm.solve(run)).status == "infeasible":
                return Solution("infeasible", bound=np.inf)
            if found.status == "optimal":
                duals = np.zeros(len(self.equal))
                duals[self._singletons.others] = found.row_duals
                return replace(found, row_duals=duals)
        return solve(problem, run)

    @staticmethod
    def _checked(found: Solution, run: Run) -> Solution:
        run.check()
        if found.x is None and found.status != "infeasible":
            raise SolverError("No solver could evaluate a worst-case term at one realization of its data.")
        return found
