"""Worst cases as terms of a program: an exact model, or cuts that grow towards one."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from .._program import Array, Builder, Conic, Evaluation, Run, Sparse, TermSummary
from .._program.arrays import incidence
from .forms import Forms
from .oracle import PRECISION, Found, Oracle, Request
from .separable import OverPaths

_HEAVY = 500  # entries of a copy of the recourse
_STARTS = 3  # of a local search: so many of the worst known members, and as many random extreme ones


class Pool:
    """Distinct rows, of which the longest unused are dropped beyond a capacity.

    The capacity grows whenever a dropped row comes back, so that dropping cannot cycle.
    """

    def __init__(self, rows: Array, capacity: int) -> None:
        self.rows, self.capacity = rows[:0], capacity
        self._used, self._clock = np.zeros(0, int), 0
        self._seen: set[bytes] = set()
        self.add(rows)

    def mark(self, active: Array) -> None:
        self._clock += 1
        self._used[active] = self._clock

    def add(self, rows: Array) -> bool:
        """Take in those of `rows` that are not here yet, and say whether there were any."""
        present = {row.tobytes() for row in self.rows}
        fresh = {key: row for row in rows if (key := row.tobytes()) not in present}
        if fresh:
            self.capacity += len(self._seen & fresh.keys())
            self._seen.update(fresh)
            used = np.append(self._used, np.full(len(fresh), self._clock))
            kept = np.sort(
                np.argsort(-used, kind="stable")[: max(self.capacity, (used == self._clock).sum())]
            )
            self.rows, self._used = np.vstack([self.rows, *fresh.values()])[kept], used[kept]
        return bool(fresh)


class WorstTerm:
    """The worst case of a loss, through its oracle's exact model. A witness is a worst member."""

    def __init__(self, name: str, inputs: Sparse, oracle: Oracle) -> None:
        self.name, self.inputs, self.oracle, self.loss = name, inputs, oracle, oracle.loss
        self.heavy = self.loss.subproblems is not None and self.loss.weight > _HEAVY
        self.integer = self.loss.subproblems is not None and bool(self.loss.subproblems.integer.any())

    def epigraph(self, builder: Builder) -> Forms:
        """The present model, in a builder whose first columns are the aggregates."""
        return self.oracle.epigraph(builder)

    def model(self) -> Conic:
        return self._exact

    def complete(self) -> Conic | None:
        return self._exact if self.oracle.has_epigraph else None

    @cached_property
    def _exact(self) -> Conic:
        builder = self._builder()
        self.oracle.epigraph(builder).charge(builder)
        return builder.build()

    def _builder(self) -> Builder:
        builder = Builder()
        builder.columns(self.loss.inputs)
        return builder

    def evaluate(
        self,
        point: Array,
        run: Run,
        *,
        exact: bool,
        tolerance: float,
        cutoff: float,
        enough: float = -math.inf,
    ) -> Evaluation:
        found = self.oracle.maximize(
            point, Request(run, exact, tolerance, cutoff, np.zeros((0, self.loss.size)))
        )
        return _evaluation(found.values[0], found, False)

    def read(self, solution: Array) -> None:
        return None

    def summary(self) -> TermSummary:
        return TermSummary.of(
            self, "cutting-plane" if self.loss.subproblems is None else "column-and-constraint"
        )

    def describe(self) -> str:
        how = "in an exact model" if type(self) is WorstTerm else "by cuts"
        return f"worst case over {self.oracle.geometry.kind}: {self.oracle.method}, {how}"

    def cuts(self) -> dict[str, Array]:
        return {}

    def restore(self, cuts: dict[str, Array]) -> None:
        """An exact model has nothing to learn."""


class CutTerm(WorstTerm):
    """A worst case that is modelled by the rows of a pool."""

    pool: Pool
    _model: Conic | None = None

    def model(self) -> Conic:
        if self._model is None:
            builder = self._builder()
            self.epigraph(builder).charge(builder)
            self._model = builder.build()
        return self._model

    def learn(self, rows: Array) -> bool:
        if refined := self.pool.add(rows):
            self._model = None
        return refined

    def cuts(self) -> dict[str, Array]:
        return {"rows": self.pool.rows}

    def restore(self, cuts: dict[str, Array]) -> None:
        self.learn(cuts["rows"].astype(self.pool.rows.dtype))


class ScenarioTerm(CutTerm):
    """Column-and-constraint generation: the model is the largest loss over the worst members found so far.

    Each member brings a whole copy of the loss, recourse columns and their constraints included, so a
    member without a feasible recourse cuts the point off.
    """

    def __init__(self, name: str, inputs: Sparse, oracle: Oracle) -> None:
        super().__init__(name, inputs, oracle)
        self.pool = Pool(oracle.geometry.member[None], capacity=2 * self.loss.inputs + 20)
        self._random = np.random.default_rng(0)

    def epigraph(self, builder: Builder) -> Forms:
        parts = [self.loss.copies(builder, self.pool.rows), self.oracle.minorant(builder)]
        return Forms.stack(parts).maxima(builder)

    def evaluate(
        self,
        point: Array,
        run: Run,
        *,
        exact: bool,
        tolerance: float,
        cutoff: float,
        enough: float = -math.inf,
    ) -> Evaluation:
        members, known = self.pool.rows, self.loss.totals(point, self.pool.rows, run)
        order = np.argsort(-known, kind="stable")
        self.pool.mark(
            np.flatnonzero(known >= known.max() - 1e-5 * abs(known[np.isfinite(known)]).max(initial=0))
        )
        lower = max(known.max(), self.oracle.minorant_at(point))
        if lower == math.inf:
            return Evaluation(lower, lower, False, members[order[0]])
        geometry, starts = self.oracle.geometry, members[order[:_STARTS]]
        if geometry.has_formula:  # from known members alone, it would keep finding the same local maxima
            starts = np.vstack(
                [starts, geometry.supports(self._random.normal(size=(_STARTS, geometry.size)))[1]]
            )
        found = self.oracle.maximize(point, Request(run, exact, tolerance, cutoff, starts, enough))
        margin = max(PRECISION * abs(lower), 0.0 if exact else tolerance) if lower > -math.inf else 0.0
        worse = found.points[found.values > max(lower, enough) + margin]
        refined = self.learn(worse[:1] if self.heavy else worse)
        if known.max() > found.values[0]:
            found = Found.among(members, known, found.upper)
        return _evaluation(max(lower, found.values[0]) if refined else lower, found, refined)


class PathTerm(CutTerm):
    """A cut is a path. Its periods' costs are epigraph columns that all paths through the same value share."""

    oracle: OverPaths

    def __init__(self, name: str, inputs: Sparse, oracle: OverPaths) -> None:
        super().__init__(name, inputs, oracle)
        rising = np.arange(len(oracle.table))[:, None] * np.ones(oracle.cells)
        first = [oracle.choose(rising), oracle.choose(-rising)]
        self.pool = Pool(np.array(first), capacity=4 * oracle.cells)

    def epigraph(self, builder: Builder) -> Forms:
        oracle, paths = self.oracle, self.pool.rows
        options = (paths * oracle.cells + np.arange(oracle.cells)).ravel()
        keep = oracle.usable if self.loss.subproblems else np.isin(np.arange(oracle.usable.size), options)
        costs = oracle.costs(builder, keep.reshape(oracle.usable.shape))
        visits = incidence(np.repeat(np.arange(len(paths)), oracle.cells), len(paths))
        return costs.take(options).combined(visits).maxima(builder)

    def evaluate(
        self,
        point: Array,
        run: Run,
        *,
        exact: bool,
        tolerance: float,
        cutoff: float,
        enough: float = -math.inf,
    ) -> Evaluation:
        oracle, each = self.oracle, np.arange(self.oracle.cells)
        gains, corners = oracle.gains(point, run)
        known = gains[self.pool.rows, each].sum(axis=1)
        lower, scale = known.max(), abs(gains).max(axis=0).sum()
        self.pool.mark(np.flatnonzero(known >= lower - 1e-6 * scale))
        paths = np.unique(oracle.level[oracle.lattice.through(gains.ravel()[oracle.option])], axis=0)
        totals = gains[paths, each].sum(axis=1)
        order = np.argsort(-totals, kind="stable")[: oracle.cells]
        found = oracle.found(paths[order[0]], gains, corners)
        refined = self.learn(paths[order[totals[order] > max(lower, enough) + PRECISION * scale]])
        return _evaluation(found.upper, found, refined)


def _evaluation(lower: float, found: Found, refined: bool) -> Evaluation:
    """Sides that differ by rounding alone are reported as one."""
    lower, upper = float(lower), float(found.upper)
    close = upper <= lower + 100 * PRECISION * abs(lower)
    return Evaluation(upper if close else lower, upper, refined, found.points[0])
