"""Turning uncertain costs and constraints into rows where that is compact, and into terms elsewhere."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._plan import THRESHOLDS
from .._program import Array, Builder, Conic, Evaluation, Indices, Run, Term
from .._sets import Finite, Geometry, Image, Product, is_box
from .constraint_terms import RobustRowsTerm, WorstCaseConstraint
from .counterpart import coefficients, is_compact, worst_values
from .forms import Forms
from .loss import Loss, aggregate
from .oracle import Intractable, WorstCaseQuery
from .oracle_choice import choose
from .scenario_term import ScenarioTerm
from .separable import OverPaths
from .system import System
from .worst_case_terms import PathTerm, WorstCaseTerm

Finder = Callable[[Array, Sequence[Evaluation]], Array]


class IndependentPart(NamedTuple):
    """Summands whose data vary independently of all other data. `entries` are the positions of these data."""

    entries: Indices
    loss: Loss
    geometry: Geometry


class CounterpartBuilder:
    """Gathers rows in `builder` and `terms`. Of the builder's first columns, the inputs, `signs` are known."""

    def __init__(self, name: str, builder: Builder, geometry: Geometry, signs: Array) -> None:
        self.name, self.builder, self.geometry, self.signs = name, builder, geometry, signs
        self.terms: list[Term] = []
        self.notes: list[str] = []  # on what became rows
        self._rows: list[Forms] = []
        self._losses: list[tuple[Loss, list[tuple[Indices, Finder]]]] = []

    def charge(self, system: System, inline: bool) -> None:
        """Add the worst case of the system's one cost; `inline` as rows, where there is an exact model."""
        total, terms = self._epigraph(system, inline)
        total.charge(self.builder)
        self.terms += terms

    def average(self, system: System, level: float) -> None:
        """Add the mean of the worst `1 - level` of the system's one cost, over lists of scenarios.

        The scenarios of a list without probabilities are equally likely.
        """
        loss, factors = system.loss(self.signs, *self.geometry.bounds), Product.of(self.geometry).factors
        lists = [factor for factor in factors if isinstance(factor, Finite)]
        if len(lists) == len(factors) and not level and loss.maxima and loss.maxima.sizes.max() == 1:
            means = (np.average(each.points, axis=0, weights=each.probabilities) for each in lists)
            points, chances = np.concatenate(list(means))[None], np.ones(1)
        elif (
            len(lists) == len(factors)
            and (listed := self.geometry.vertices(THRESHOLDS.averaged_scenarios)) is not None
        ):
            points, chances = listed, np.ones(1)
            for each in lists:
                own = np.ones(len(each.points)) if each.probabilities is None else each.probabilities
                chances = np.outer(chances, own).ravel()
        else:
            raise Intractable(
                f"its risk needs a list of at most {THRESHOLDS.averaged_scenarios:,} scenarios. Sample fewer."
            )
        costs = loss.copies(self.builder, points)
        if level:
            quantile, excess = self.builder.columns(1, cost=1.0), self.builder.columns(len(points), lower=0.0)
            (costs - Forms.of(quantile.repeat(len(points))) - Forms.of(excess)).require(self.builder)
            costs = Forms.of(excess).scaled(1 / (1 - level))
        costs.scaled(chances / chances.sum()).charge(self.builder)
        self.notes.append(f"{'CVaR' if level else 'expectation'} over the scenarios, in an exact model")

    @property
    def note(self) -> str:
        """What was done, in a line for `explain()`."""
        return "; ".join(dict.fromkeys([*self.notes, *(term.describe() for term in self.terms)]))

    def limit(self, system: System) -> Indices | None:
        """Hold the system's costs at most zero. Returns their rows, if no cuts are needed."""
        count, before = system.costs.count, len(self.terms)
        maxima, cost, simple = system.maxima()
        largest = np.ones(count)
        np.maximum.at(largest, cost, maxima.sizes)
        simple &= np.bincount(cost, np.log(maxima.sizes), count) <= np.log(
            np.maximum(largest, THRESHOLDS.row_pieces)
        )
        pieces = maxima.select(simple[cost]).expanded(cost[simple[cost]], count, THRESHOLDS.row_pieces)
        assert pieces is not None
        total = self.worst_values(pieces.forms).maxima(self.builder, pieces.owner, count)
        for entry in np.flatnonzero(~simple).tolist():
            total += self._limit_one(system.entry(entry)).summed(entry, count)
        rows = total.require(self.builder)
        return rows if len(self.terms) == before else None

    def equate(self, forms: Forms) -> Indices | None:
        """Make `forms` zero at one member, and constant over the set. Returns the rows for that member."""
        member, span = self.geometry.member, self.geometry.span()
        if span is None:
            self.worst_values(Forms.stack([forms, -forms])).require(self.builder)
            return None
        self.notes.append(f"robust equalities over {self.geometry.kind}: no coefficient may vary")
        coefficients(forms.substituted(member, span))[0].require(self.builder, equal=True)
        return forms.at(member[None]).require(self.builder, equal=True)

    def worst_values(self, forms: Forms) -> Forms:
        """Forms without data. If these are at most zero, so are `forms` at every member."""
        self._rows.append(forms)
        if is_compact(forms, self.geometry):
            if len(forms.value):
                self.notes.append(f"robust rows over {self.geometry.kind}: their exact counterpart")
            return worst_values(self.builder, forms, self.geometry, self.signs)
        self.terms.append(RobustRowsTerm(self.name, *aggregate(forms, self.builder.size), self.geometry))
        return forms.at(self.geometry.member[None])

    def finish(self) -> Conic:
        """The rows. The terms' inputs now span its columns."""
        for term in self.terms:
            term.inputs.resize(term.inputs.shape[0], self.builder.size)
        return self.builder.build()

    def worst_member(self, x: Array, evaluations: Sequence[Evaluation]) -> Array:
        """The member at which the cost is highest, or the constraint tightest, given the terms' evaluations."""
        candidates = [(-math.inf, self.geometry.member)]
        for forms in self._rows:
            slopes, offsets = forms.given(x, self.geometry.size)
            if len(rows := np.flatnonzero(forms.having(forms.datum >= 0))):
                values = offsets[rows] + self.geometry.heights(slopes[rows])
                candidates.append(
                    (values.max(), self.geometry.supports(slopes[rows[[values.argmax()]]].toarray())[1][0])
                )
        for loss, finders in self._losses:
            point = self.geometry.member.copy()
            for entries, find in finders:
                point[entries] = find(x, evaluations)
            only = len(self._losses) == 1 and not self._rows
            candidates.append((0.0 if only else loss.totals(x, point[None], Run())[0], point))
        return max(candidates, key=lambda candidate: candidate[0])[1]

    def _limit_one(self, system: System) -> Forms:
        """Hold one cost at most zero. Returns a form that the caller must hold at most zero."""
        total, terms = self._epigraph(system, inline=True)
        for worst in terms:
            if worst is terms[-1]:
                rest, total = total, Forms.constant([0.0])
            else:
                allowance = Forms.of(self.builder.columns(1))
                rest, total = -allowance, total + allowance
            matrix, offset = rest.arrays(self.builder.size)
            worst.inputs.resize(worst.inputs.shape[0], self.builder.size)
            self.terms.append(WorstCaseConstraint(worst, matrix, offset[0]))
        return total

    def _epigraph(self, system: System, inline: bool) -> tuple[Forms, list[WorstCaseTerm]]:
        """The worst case of one cost as an epigraph plus terms, which the caller appends to `self.terms`."""
        loss = system.loss(self.signs, *self.geometry.bounds)
        certain, parts = independent(loss, self.geometry)
        total, terms = certain.copies(self.builder, self.geometry.member[None]), list[WorstCaseTerm]()
        finders: list[tuple[Indices, Finder]] = []
        for entries, own, geometry in parts:
            if inline and (oracle := choose(own, geometry)).is_compact:
                total += oracle.epigraph(self.builder)
                self.notes.append(WorstCaseTerm(self.name, None, oracle).describe())
                query = WorstCaseQuery(Run(), True, 0.0, math.inf, np.zeros((0, own.size)))
                finders.append((entries, lambda x, _, o=oracle, r=query: o.maximize(x, r).points[0]))  # type: ignore[misc]
                continue
            basis, own = own.aggregated()
            oracle, index = choose(own, geometry), len(self.terms) + len(terms)
            if oracle.is_compact:
                terms.append(WorstCaseTerm(self.name, basis, oracle))
            elif isinstance(oracle, OverPaths):
                terms.append(PathTerm(self.name, basis, oracle))
            else:
                terms.append(ScenarioTerm(self.name, basis, oracle))
            finders.append((entries, lambda _, evaluations, i=index: evaluations[i].witness))  # type: ignore[misc]
        self._losses.append((loss, finders))
        return total, terms


def independent(loss: Loss, geometry: Geometry) -> tuple[Loss, list[IndependentPart]]:
    """The summands that read no data, and the parts whose worst cases add up to that of the others.

    The entries of a box are independent of each other. Those that no other set is tied to make one part.
    """
    product, unit, boxed = Product.of(geometry), np.arange(loss.size), np.ones(loss.size, bool)
    for factor, span in product:
        if not is_box(factor):
            unit[span], boxed[span] = span.start, False
    cell, cell_of_datum = loss.cells(unit)
    reads, read = np.zeros(loss.count, bool), np.zeros(loss.size, bool)
    reads[loss.links[0]] = read[loss.links[1]] = True
    tied = cell_of_datum[~boxed]
    cell, cell_of_datum = (np.where(np.isin(labels, tied), labels, -1) for labels in (cell, cell_of_datum))
    parts = []
    for label in np.unique(cell[reads]).tolist():
        factors, entries = [], []
        for factor, span in product:
            if len(own := np.flatnonzero((read & (cell_of_datum == label))[span])):
                narrow = isinstance(factor, Image) and factor.deviation is not None and len(own) < factor.size
                factors.append(factor.projected(own) if narrow else factor)  # type: ignore[attr-defined]
                entries.append(span.start + (own if narrow else np.arange(factor.size)))
        kept = np.concatenate(entries)
        own_loss = loss.select(reads & (cell == label)).restricted(kept, geometry.member)
        parts.append(IndependentPart(kept, own_loss, factors[0] if len(factors) == 1 else Product(factors)))
    return loss.select(~reads), parts
