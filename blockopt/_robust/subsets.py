"""A convex uncertainty set in coordinates that suit affine policies, and its subsets for branching."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._program import Array, Builder, Conic, Mask, Run, Sparse
from .._sets import ConicSet, Geometry, Image, Product, standardized
from .._solvers import Solution, solve
from .counterpart import coefficients, worst_values
from .forms import ONE, Forms
from .polytopes import ROUNDING, describe, vertex_fractions


@dataclass(frozen=True, eq=False)
class Subset:
    """The members `center + axes @ v` of a convex set whose coordinates v lie between `lower` and `upper`.

    `hull` constrains v, which are its first columns.
    """

    center: Array
    axes: Sparse
    hull: Conic
    lower: Array
    upper: Array
    uncut: Geometry | None = field(default=None, kw_only=True)  # the set of v, until the bounds cut into it

    @staticmethod
    def of(geometry: Geometry, trend: Array) -> Subset:
        """As much of a set as can hold the maximum of a convex function.

        The function never falls as a datum with a `trend` of +1 rises, or as one with a trend of -1 falls.
        """
        product = Product.of(geometry)
        parts = [part for factor, span in product if (part := describe(factor, trend[span])) is not None]
        if len(parts) < len(product.factors):
            center, axes, unit = standardized(geometry)
            hull = unit.hull()
            assert hull is not None
            return Subset(center, axes, hull, *unit.bounds, uncut=unit)._without_harmless_moves(trend)
        centers, all_axes, matrices, sides = zip(*parts)
        axes, matrix = (sp.csr_array(sp.block_diag(blocks)) for blocks in (all_axes, matrices))
        zeros = np.zeros(axes.shape[1])
        hull = Conic.make(zeros, matrix, row_upper=np.concatenate(sides))
        return PolytopeSubset(np.concatenate(centers), axes, hull, zeros, zeros + 1, vertex_fractions(hull))

    @property
    def free(self) -> Mask:
        """The coordinates that still vary."""
        return self.lower < self.upper

    def member(self, direction: Array, run: Run) -> Array | None:
        """A member whose coordinates maximise `direction @ v`, or None if the subset is empty."""
        found = self._farthest(direction, run)
        return None if found.x is None else self.center + self.axes @ found.x[: len(direction)]

    def top_vertices(self, trend: Array, limit: int) -> Array | None:
        """For the whole set: the vertices that use up its one budget, if they are few and every move is harmful."""
        return None

    def is_empty(self, run: Run) -> bool:
        return self._farthest(0 * self.lower, run).status == "infeasible"

    def worst_values(self, builder: Builder, forms: Forms) -> Forms:
        """An epigraph of each form's maximum over the subset. The forms' data are `v - lower`."""
        shifted = forms.substituted(-self.lower, sp.eye_array(len(self.lower)))
        geometry = self.uncut or ConicSet("a subset", self.lower.shape, self._problem)
        return worst_values(builder, shifted, geometry, np.zeros(0))

    def split(self, influence: Array, point: Array) -> list[Subset]:
        """Two halves, along the coordinate whose width has most `influence`. A bound was attained at `point`."""
        index = int((influence * (self.upper - self.lower)).argmax())
        middle = (self.lower[index] + self.upper[index]) / 2
        return [
            self._narrowed(index, self.lower[index], middle),
            self._narrowed(index, middle, self.upper[index]),
        ]

    def _without_harmless_moves(self, trend: Array) -> Subset:
        """In a unit ball any coordinate may be set to zero, so a sign that only lowers the function can go."""
        assert self.uncut is not None
        is_round = np.concatenate(
            [np.full(f.size, isinstance(f, Image)) for f in Product.of(self.uncut).factors]
        )
        agreement = is_round * (self.axes.sign().T @ trend) / np.maximum(abs(self.axes.sign()).sum(axis=0), 1)
        if not (abs(agreement) == 1).any():
            return self
        lower, upper = np.where(agreement == 1, 0.0, self.lower), np.where(agreement == -1, 0.0, self.upper)
        return replace(self, lower=lower, upper=upper, uncut=None)

    def _narrowed(self, index: int, low: float, high: float) -> Subset:
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[index], upper[index] = low, high
        return replace(self, lower=lower, upper=upper, uncut=None)

    @cached_property
    def _problem(self) -> Conic:
        builder = Builder()
        builder.amend(builder.embed(self.hull)[: len(self.lower)], lower=self.lower, upper=self.upper)
        return builder.build()

    def _farthest(self, direction: Array, run: Run) -> Solution:
        found = solve(self._problem.but(cost=np.pad(-direction, (0, self.hull.size - len(direction)))), run)
        run.check()
        return found


@dataclass(frozen=True, eq=False)
class PolytopeSubset(Subset):
    """A subset of the unit box under the rows of `hull`, which have upper sides only.

    If `fractions` are given, coordinate j of every vertex is 0, `fractions[j]` or 1, and branching keeps no
    other values.
    """

    fractions: Array | None

    def worst_values(self, builder: Builder, forms: Forms) -> Forms:
        """By duality, the maximum of g w for 0 <= w <= u and G w <= h is the least h m + u (g - G'm)+ for m >= 0.

        A coordinate that a form does not read may be taken as zero, unless raising it loosens a row. A row
        that the remaining coordinates cannot break needs no multiplier.
        """
        widths, sides = self.upper - self.lower, self.hull.row_upper - self.hull.matrix @ self.lower
        matrix, count = self.hull.matrix, forms.count
        loosening = np.flatnonzero(self.free & (matrix.minimum(0).sum(axis=0) < 0))
        varying = np.flatnonzero(forms.having(forms.datum != ONE))
        rows, data = np.repeat(varying, len(loosening)), np.tile(loosening, len(varying))
        forms += Forms(count, rows, np.full(len(rows), ONE), data, np.zeros(len(rows)))
        slopes, owner = coefficients(forms)
        datum = np.zeros(slopes.count, int)
        datum[slopes.row] = forms.datum[forms.datum != ONE]

        reach = (
            sp.csr_array((widths[datum], (owner, datum)), shape=(count, len(widths))) @ matrix.maximum(0).T
        )
        breakable = reach.toarray() > sides + ROUNDING
        form, row = np.nonzero(breakable & forms.having(forms.datum != ONE)[:, None])
        multipliers = np.full(breakable.shape, ONE)
        multipliers[form, row] = builder.columns(len(row), lower=0.0)
        entries = sp.coo_array(matrix.T.tocsr()[datum])
        priced = Forms(
            slopes.count,
            entries.row.astype(int),
            multipliers[owner[entries.row], entries.col],
            np.full(entries.nnz, ONE),
            entries.data,
        )
        is_packing = np.diff(matrix.minimum(0).indptr) == 0
        capping = is_packing[entries.col] & (sides[entries.col] <= entries.data * widths[datum[entries.row]])
        boxed = np.flatnonzero(
            ~priced.having(capping & (priced.column != ONE))
        )  # no row implies their bounds
        priced = priced.where(priced.column != ONE)
        excess = Forms.of(builder.columns(len(boxed), lower=0.0)).summed(boxed, slopes.count)
        (slopes - priced - excess).require(builder)
        budgets = Forms.of(multipliers[form, row]).scaled(sides[row]).summed(form, count)
        return forms.where(forms.datum == ONE) + budgets + excess.scaled(widths[datum]).summed(owner, count)

    def split(self, influence: Array, point: Array) -> list[Subset]:
        """With `fractions`: the highest value of an influential coordinate that `point` leaves open, or the rest."""
        if self.fractions is None:
            return super().split(influence, point)
        doubt = np.maximum((point - self.lower) * (self.upper - point), 0.0) + 0.02 * (
            self.upper - self.lower
        )
        index = int((influence * doubt).argmax())
        top = self.upper[index]
        below = self.fractions[index] if top == 1 else 0.0
        rest = [(below, below), (0.0, 0.0)] if below > 0.4 else [(0.0, below)]  # a high one would hardly cut
        return [self._narrowed(index, *ends) for ends in [(top, top), *rest]]

    def top_vertices(self, trend: Array, limit: int) -> Array | None:
        if self.fractions is None or self.hull.matrix.shape[0] != 1 or self.hull.matrix.nnz != self.hull.size:
            return None
        size, full, fraction = self.hull.size, int(self.hull.row_upper[0] + ROUNDING), self.fractions[0]
        rising = (self.axes.sign().T @ trend == abs(self.axes.sign()).sum(axis=0)).all()
        if not rising or full >= size or math.comb(size, full) * (size - full if fraction else 1) > limit:
            return None
        picks = np.array(list(itertools.combinations(range(size), full)), int)
        v = np.zeros((len(picks), size))
        np.put_along_axis(v, picks, 1.0, axis=1)
        if fraction:
            vertex, last = np.nonzero(v == 0)
            v = v[vertex]
            v[np.arange(len(v)), last] = fraction
        return self.center + v @ self.axes.T

    def _narrowed(self, index: int, low: float, high: float) -> Subset:
        subset = super()._narrowed(index, low, high)
        if self.fractions is None:
            return subset
        entries, room = sp.coo_array(self.hull.matrix), np.ones(len(self.lower))
        np.minimum.at(room, entries.col, (self.hull.row_upper - entries @ subset.lower)[entries.row])
        reachable = np.where(room >= 1 - ROUNDING, 1.0, self.fractions * (room >= self.fractions - ROUNDING))
        return replace(subset, upper=np.clip(reachable, subset.lower, subset.upper))
