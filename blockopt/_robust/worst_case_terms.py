"""Worst cases as terms of a program, modelled exactly or by cuts."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._plan import THRESHOLDS
from .._program import Array, Builder, Conic, Evaluation, Run, Sparse, TermSummary
from .._program.arrays import incidence
from .cut_pool import CutPool
from .forms import Forms
from .oracle import PRECISION, Oracle, WorstCaseQuery, WorstMembers
from .separable import OverPaths
from .singleton_rows import SingletonRows


class WorstCaseTerm:
    """The worst case of a loss, through its oracle's exact model. A witness is a worst member."""

    def __init__(self, name: str, inputs: Sparse, oracle: Oracle) -> None:
        self.name, self.inputs, self.oracle, self.loss = name, inputs, oracle, oracle.loss
        self.heavy = self.loss.subproblems is not None and self.loss.weight > THRESHOLDS.heavy_copy_entries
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
        return self._model_of(self.oracle.epigraph)

    def _model_of(self, epigraph: Callable[[Builder], Forms]) -> Conic:
        builder = Builder()
        builder.columns(self.loss.inputs)
        epigraph(builder).charge(builder)
        model = builder.build()
        on_own_columns = abs(model.matrix)[:, : self.loss.inputs].sum(axis=1) == 0
        return SingletonRows(model.matrix, on_own_columns).as_bounds(model)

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
            point, WorstCaseQuery(run, exact, tolerance, cutoff, np.zeros((0, self.loss.size)))
        )
        return evaluation_of(found.values[0], found, False)

    def read(self, solution: Array) -> None:
        return None

    def summary(self) -> TermSummary:
        return TermSummary.of(
            self, "cutting-plane" if self.loss.subproblems is None else "column-and-constraint"
        )

    def describe(self) -> str:
        how = "in an exact model" if type(self) is WorstCaseTerm else "by cuts"
        return f"worst case over {self.oracle.geometry.kind}: {self.oracle.method}, {how}"

    def cuts(self) -> dict[str, Array]:
        return {}

    def restore(self, cuts: dict[str, Array]) -> None:
        """An exact model has no cuts."""


class CutTerm(WorstCaseTerm):
    """A worst case that is modelled by the rows of a pool."""

    pool: CutPool
    _model: Conic | None = None

    def model(self) -> Conic:
        if self._model is None:
            self._model = self._model_of(self.epigraph)
        return self._model

    def learn(self, rows: Array) -> bool:
        if refined := self.pool.add(rows):
            self._model = None
        return refined

    def cuts(self) -> dict[str, Array]:
        return {"rows": self.pool.rows}

    def restore(self, cuts: dict[str, Array]) -> None:
        self.learn(cuts["rows"].astype(self.pool.rows.dtype))


class PathTerm(CutTerm):
    """Each cut is a path of a state space. Paths through the same value share the epigraph of its cost."""

    oracle: OverPaths

    def __init__(self, name: str, inputs: Sparse, oracle: OverPaths) -> None:
        super().__init__(name, inputs, oracle)
        rising = np.arange(len(oracle.table))[:, None] * np.ones(oracle.cells)
        first = [oracle.choose(rising), oracle.choose(-rising)]
        self.pool = CutPool(np.array(first), capacity=4 * oracle.cells)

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
        return evaluation_of(found.upper, found, refined)


def evaluation_of(lower: float, found: WorstMembers, refined: bool) -> Evaluation:
    """Bounds that differ only by rounding are reported as equal."""
    lower, upper = float(lower), float(found.upper)
    close = upper <= lower + 100 * PRECISION * abs(lower)
    return Evaluation(upper if close else lower, upper, refined, found.points[0])
