"""An uncertain problem in conic form, and the maxima, norms, squares and subproblems that it consists of."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._plan import THRESHOLDS
from .._program import Array, Builder, Cone, Indices, Mask, selection
from .._program.arrays import connected, ranges
from .._program.template import Slopes, Template
from .._sets import Geometry
from .counterpart import is_compact, worst_values
from .forms import ONE, Forms, renumbered
from .loss import Loss
from .oracle import Intractable
from .subproblem import Subproblems
from .summands import Maxima, Norms, SquareSummands


@dataclass(frozen=True, eq=False)
class System:
    """Functions of (x, d), each the least value of one of `costs` over the columns after the first `inputs`.

    These are constrained by `rows`: the first `len(equal)` are at most zero, or zero where `equal`, and
    the others lie in `cones`.
    """

    costs: Forms
    rows: Forms
    equal: Mask
    cones: tuple[Cone, ...]
    integer: Mask  # for every column
    inputs: int

    @staticmethod
    def read(template: Template, inputs: int) -> System:
        """A template without curvature, whose rows have an upper side and perhaps an equal lower one."""

        def forms(matrix: Array, offset: Array, slopes: Slopes) -> Forms:
            return Forms.linear(matrix, offset) + Forms(*slopes)

        base = template.base
        low, high = (np.flatnonzero(np.isfinite(ends)) for ends in (base.lower, base.upper))
        rows = [
            forms(base.matrix, -base.row_upper, template.rows),
            Forms.constant(base.lower[low]) - Forms.of(low),
            Forms.of(high) - Forms.constant(base.upper[high]),
            forms(base.cone_matrix, base.cone_offset, template.cone_rows),
        ]
        equal = np.pad(np.isfinite(base.row_lower), (0, len(low) + len(high)))
        costs = forms(base.cost[None], np.array([base.offset]), template.cost)
        return System(costs.merged(), Forms.stack(rows).merged(), equal, base.cones, base.integer, inputs)

    def with_costs(self, rows: Indices) -> System:
        """The system whose costs are these linear rows, which no longer constrain."""
        others = np.setdiff1d(np.arange(self.rows.count), rows)
        return replace(
            self, costs=self.rows.take(rows), rows=self.rows.take(others), equal=np.delete(self.equal, rows)
        )

    def on_data(self, data: Indices) -> System:
        return replace(self, costs=self.costs.on_data(data), rows=self.rows.on_data(data))

    def composed(self, rules: Forms, inputs: int) -> System:
        """With input j replaced by `rules[j]`, a function of the data and of `inputs` new inputs."""
        every = Forms.stack([rules, Forms.of(inputs + np.arange(self.width - self.inputs))])
        integer = np.pad(self.integer[self.inputs :], (inputs, 0))
        return replace(
            self,
            costs=self.costs.composed(every),
            rows=self.rows.composed(every),
            integer=integer,
            inputs=inputs,
        )

    def robustified(self, hidden: Indices, geometry: Geometry) -> System:
        """The robust counterpart for the data `hidden`, which only linear rows and the cost may read."""
        linear, builder = np.arange(len(self.equal)), Builder()
        builder.columns(self.width)
        risky = self.rows.having(np.isin(self.rows.datum, hidden))[linear]
        rows = [self.costs, self.rows.take(linear), -self.rows.take(np.flatnonzero(self.equal & risky))]
        forms = Forms.stack(rows)
        unseen = np.isin(forms.datum, hidden)
        if not is_compact(forms.where(unseen), geometry):
            raise Intractable(
                "it reads unobserved data whose set has no compact counterpart. Observe that data too."
            )
        forms = forms.where(~unseen) + worst_values(builder, forms.where(unseen), geometry, np.zeros(0))
        extra = System.read(Template.fixed(builder.build()), self.inputs)
        own, count = np.arange(1, forms.count), len(extra.equal)
        cones = [each.rows.take(np.arange(len(each.equal), each.rows.count)) for each in (self, extra)]
        return System(
            forms.take(np.zeros(1, int)).merged(),
            Forms.stack([forms.take(own), extra.rows.take(np.arange(count)), *cones]).merged(),
            np.concatenate([np.pad(self.equal & ~risky, (0, rows[2].count)), extra.equal]),
            self.cones + extra.cones,
            np.pad(self.integer, (0, builder.size - self.width)),
            self.inputs,
        )

    @property
    def width(self) -> int:
        return len(self.integer)

    @cached_property
    def _cone_starts(self) -> Indices:
        return len(self.equal) + np.cumsum([0] + [cone.size for cone in self.cones], dtype=int)

    @cached_property
    def _labels(self) -> tuple[Indices, Indices, int]:
        """The independent component of each row and of each column, and their number."""
        own, count = self.rows.where(self.rows.column >= self.inputs), self.rows.count
        heads = np.repeat(self._cone_starts[:-1], np.diff(self._cone_starts))
        first = np.concatenate([own.row, np.arange(len(self.equal), count)])
        labels = connected(count + self.width, first, np.concatenate([count + own.column, heads]))
        return labels[:count], labels[count:], labels.max(initial=-1) + 1

    def _among(self, labels: Indices) -> Indices:
        """How often each component occurs in `labels`."""
        return np.bincount(labels, minlength=self._labels[2])

    @cached_property
    def _charges(self) -> Forms:
        return self.costs.where(self.costs.column >= self.inputs)

    @cached_property
    def _plain(self) -> Mask:
        """The components whose columns are continuous and multiply no datum, and of which exactly one has a cost."""
        _, of_column, _ = self._labels
        own = self._charges + self.rows.where(self.rows.column >= self.inputs)
        odd = np.concatenate([own.column[own.datum != ONE], np.flatnonzero(self.integer)])
        return (self._among(of_column[np.unique(self._charges.column)]) == 1) & (
            self._among(of_column[odd]) == 0
        )

    @cached_property
    def _pieces(self) -> tuple[Forms, Indices, Mask]:
        """Epigraphs of maxima, whose rows are `a * top + form <= 0`.

        Returns the pieces `-form / a`, the component of each, and a mask of the components that are epigraphs.
        """
        of_row, of_column, _ = self._labels
        hard = np.concatenate([of_row[: len(self.equal)][self.equal], of_row[len(self.equal) :]])
        fit = self._plain & (self._among(hard) == 0)
        picked, spare = np.flatnonzero(fit[of_row]), np.arange(self.width) >= self.inputs
        spare[self._charges.column] = False
        rows, label = _eliminate(self.rows.take(picked), of_row[picked], spare)
        own = rows.column >= self.inputs
        coefficient = np.bincount(rows.row[own], rows.value[own], rows.count)
        side = np.bincount(label, np.sign(coefficient), len(fit))
        fit &= (abs(side) == self._among(label)) & (side != 0)
        fit[label[rows.row[own][spare[rows.column[own]]]]] = False
        charged = of_column[self._charges.column]
        fit[charged[self._charges.value * side[charged] >= 0]] = False
        order = np.flatnonzero(fit[label])
        order = order[np.argsort(label[order], kind="stable")]
        return rows.where(~own).take(order).scaled(-1 / coefficient[order]), label[order], fit

    def maxima(self) -> tuple[Maxima, Indices, Mask]:
        """The summands that are maxima, the cost that each belongs to, and the costs that have no others.

        The affine part of a cost is one summand for each datum, and one without data.
        """
        pieces, label, fit = self._pieces
        charged = self._labels[1][self._charges.column]
        charges, sizes = self._charges.where(fit[charged]), self._among(label)[charged[fit[charged]]]
        copied = pieces.take(ranges(np.searchsorted(label, charged[fit[charged]]), sizes))
        affine = self.costs.where(self.costs.column < self.inputs)
        keys = affine.row * (affine.datum.max(initial=0) + 2) + affine.datum + 1
        _, first, slot = np.unique(keys, return_index=True, return_inverse=True)
        forms = Forms.stack(
            [copied.scaled(np.repeat(charges.value, sizes)), replace(affine, count=len(first), row=slot)]
        )
        sizes = np.concatenate([sizes, np.ones(len(first), int)])
        found = Maxima(forms, np.repeat(np.arange(len(sizes)), sizes), len(sizes))
        return found, np.concatenate([charges.row, affine.row[first]]), ~self._charges.having(~fit[charged])

    def entry(self, index: int) -> System:
        """One of the costs, with the constraints that bear on it."""
        of_row, of_column, _ = self._labels
        cost = self.costs.take(np.array([index]))
        rows = (self._among(of_column[cost.column[cost.column >= self.inputs]]) > 0)[of_row]
        cones = tuple(cone for cone, start in zip(self.cones, self._cone_starts) if rows[start])
        equal = self.equal[rows[: len(self.equal)]]
        return replace(self, costs=cost, rows=self.rows.take(np.flatnonzero(rows)), equal=equal, cones=cones)

    def loss(self, signs: Array, lower: Array, upper: Array) -> Loss:
        """The one cost as a loss, for inputs of these `signs` and data between `lower` and `upper`."""
        of_row, of_column, _ = self._labels
        norms, squares, round_ = self._norms()
        squares = replace(squares, unit=squares.forms.typical_change(upper - lower))
        present = self._among(np.concatenate([of_row, of_column[self._charges.column]])) > 0
        rest = self.subproblems(present & ~self._pieces[2] & ~round_)
        rest = rest.with_squares_of(rest.forms.typical_change(upper - lower))
        return Loss.of([self.maxima()[0], norms, squares, rest], signs, len(lower))

    def subproblems(self, kept: Mask | None = None) -> Subproblems:
        """The `kept` components (by default all) as they stand, without the affine part of the cost."""
        of_row, of_column, count = self._labels
        own = self.rows.column >= self.inputs
        local = renumbered(np.arange(self.width) >= self.inputs)
        cost = replace(self._charges, count=count, row=of_column[self._charges.column]).on_columns(local)
        inner, columns = self.rows.where(own).on_columns(local), slice(self.inputs, None)
        every = Subproblems(
            self.rows.where(~own),
            of_row,
            count,
            inner,
            cost,
            self.equal,
            self.cones,
            of_column[columns],
            self.integer[columns],
        )
        return every if kept is None else every.select(kept)

    def _norms(self) -> tuple[Norms, SquareSummands, Mask]:
        """Norms are the cones `(top, forms)`, and squares `(top + 1, top - 1, forms)`. Also returns their mask."""
        of_row, of_column, _ = self._labels
        starts, sizes = self._cone_starts[:-1], np.diff(self._cone_starts)
        label, rows = of_row[starts], self.rows
        own, fixed = rows.column >= self.inputs, (rows.column == ONE) & (rows.datum == ONE)
        top, shift = (np.bincount(rows.row[part], rows.value[part], rows.count + 1) for part in (own, fixed))
        impure = np.append(rows.having(~own & ~fixed), True)
        mentions = self._among(of_row[rows.row[own]])[label]
        weight = np.bincount(of_column[self._charges.column], self._charges.value, self._labels[2])[label]
        fit = np.array([cone.kind == "soc" for cone in self.cones], bool) & self._plain[label] & (weight > 0)
        fit &= (self._among(of_row)[label] == sizes) & (top[starts] == 1) & ~impure[starts]
        is_norm = fit & (mentions == 1) & (shift[starts] == 0) & (sizes > 1)
        is_square = fit & (mentions == 2) & (top[starts + 1] == 1) & ~impure[starts + 1]
        is_square &= (shift[starts] == 1) & (shift[starts + 1] == -1) & (self._among(of_column)[label] == 1)

        def tails(kind: Mask, skip: int, factors: Array) -> Forms:
            lengths = sizes[kind] - skip
            return rows.take(ranges(starts[kind] + skip, lengths)).scaled(np.repeat(factors[kind], lengths))

        count, squared = int(is_norm.sum()), tails(is_square, 2, np.sqrt(abs(weight)) / 2)
        norms = Norms(tails(is_norm, 1, weight), np.repeat(np.arange(count), sizes[is_norm] - 1), count)
        squares = SquareSummands(squared, np.arange(squared.count), squared.count)
        return norms, squares, self._among(label[is_norm | is_square]) > 0


def _eliminate(rows: Forms, label: Indices, spare: Mask) -> tuple[Forms, Indices]:
    """Project `rows <= 0` along the `spare` columns while that stays small (Fourier-Motzkin).

    Each round removes columns that share no row, by adding each row that holds one from below to each
    that holds it from above. Every row keeps its `label`.
    """
    while len((own := rows.where(np.append(spare, False)[rows.column])).value):
        below, above = (
            np.bincount(own.column[side], minlength=len(spare)) for side in (own.value < 0, own.value > 0)
        )
        growth, first = below * above, np.full(rows.count, len(spare))
        rank = np.argsort(np.argsort(growth, kind="stable"))
        np.minimum.at(first, own.row, rank[own.column])
        chosen = growth <= THRESHOLDS.nested_pieces
        chosen[own.column[rank[own.column] != first[own.row]]] = False
        own = own.where(chosen[own.column])
        if not len(own.value):
            break
        own = own.where(np.lexsort((own.value, own.column)))
        upper = np.flatnonzero(own.value > 0)
        partners = below[own.column[upper]]
        lower = ranges(np.searchsorted(own.column, own.column[upper]), partners)
        upper, untouched = np.repeat(upper, partners), np.setdiff1d(np.arange(rows.count), own.row)
        sums = sum(
            sp.diags_array(1 / abs(own.value[side])) @ selection(own.row[side], rows.count)
            for side in (lower, upper)
        )
        label = np.concatenate([label[untouched], label[own.row[upper]]])
        rows = rows.where(~np.append(chosen & spare, False)[rows.column])
        rows = rows.combined(sp.vstack([selection(untouched, rows.count), sums])).merged()
    return rows, label
