"""The blocks' side of the dual function: sweeps over their oracles, and the model that their columns give."""

from __future__ import annotations

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from .._parallel import Threads, executor_of
from .._plan import THRESHOLDS
from .._program import FEASIBILITY, Array, Conic, Indices, Mask, Run
from .._solvers import Columns
from .column_pool import ColumnPool
from .decomposition import Decomposition
from .dispatch import BlockAnswers, Dispatcher
from .queries import Query
from .region import Region
from .tables import argmin_by, by_label, ranks

# Columns that pass between Lagrangians: (point, cost, integral, ray), by the signature of their kind.
ColumnUpdate = dict[Any, list[tuple[Array, float, bool, bool]]]


class Sweep(NamedTuple):
    """For each group asked: a proven bound on one member's priced minimum, its best column, and that column's value.

    The column is -1 for an infeasible group. `rays` are the columns along which groups were unbounded.
    """

    bounds: Array
    columns: Indices
    values: Array
    rays: Indices
    gains: Array  # how far each answer undercuts the columns that were known
    fresh: int  # how many columns were new to the pool


class Bundle(NamedTuple):
    """The pool's `columns` that model the dual function, the group of each, and the arrays for a master."""

    columns: Indices
    groups: Indices
    model: Columns


class Lagrangian:
    """Evaluates `sum over blocks of min (cost + prices @ usage)`, and keeps the minimisers as columns."""

    def __init__(self, decomposition: Decomposition) -> None:
        self.decomposition, self.pool = decomposition, ColumnPool(decomposition)
        self.root = Region(decomposition)
        self.sample: tuple[Array, Array, Array] | None = None  # the latest full sweep: prices, bounds, values
        self._dispatcher: Dispatcher | None = None
        self._host: Any = None

    def _dispatcher_for(self, run: Run) -> Dispatcher:
        executor = executor_of(run)
        host = executor.workers if isinstance(executor, Threads) else executor
        if self._dispatcher is None or host != self._host:
            self._dispatcher, self._host = Dispatcher(self.decomposition, executor), host
        return self._dispatcher

    def inherit(self, old: Lagrangian) -> None:
        """Take over the columns of a Lagrangian of the same model with other data, as far as they are feasible.

        If all blocks answer prices as before, their warm solvers are taken over too.
        """
        now, before, pool = self.decomposition, old.decomposition, old.pool
        alike = len(now.lower) == len(before.lower) and np.array_equal(now.kind_of, before.kind_of)
        if alike and now.signatures == before.signatures:
            self.pool, self._dispatcher, self._host = pool, old._dispatcher, old._host
            return
        columns_of, entries = dict(by_label(pool.kind)), []
        for kind, block in enumerate(now.first[now.first < len(before.kind_of)].tolist()):
            was, problem = before.kind_of[block], now.program.blocks[block].problem
            if was not in columns_of or problem.size != before.sizes[was]:
                continue
            extra = now.program.part(now.program.shared.cost, block)
            change = extra - before.program.part(before.program.shared.cost, block)
            same_problem = now.signatures[kind][0] == before.signatures[was][0]
            for j in columns_of[was]:
                point, integral, ray = pool.points[j], pool.integral[j], pool.ray[j]
                if same_problem:
                    entries.append((kind, point, pool.cost[j] + change @ point, integral, ray))
                elif isinstance(problem, Conic) and not ray and problem.violation(point) <= FEASIBILITY / 100:
                    entries.append((kind, point, problem.value(point) + extra @ point, True, False))
        self.pool.add(entries)

    def export_columns(self) -> ColumnUpdate:
        """The columns that have mattered since the last call."""
        pool, update = self.pool, defaultdict(list)
        for j in np.flatnonzero(pool.used > pool.shared_at).tolist():
            entry = pool.points[j].copy(), pool.cost[j], pool.integral[j], pool.ray[j]
            update[self.decomposition.signatures[pool.kind[j]]].append(entry)
        pool.shared_at = pool.clock
        return update

    def import_columns(self, update: ColumnUpdate) -> None:
        """Take in another Lagrangian's columns of the blocks that are the same here."""
        kinds, before = enumerate(self.decomposition.signatures if update else ()), len(self.pool)
        self.pool.add([(kind, *entry) for kind, signature in kinds for entry in update.get(signature, ())])
        self.pool.used[before:] -= THRESHOLDS.recent_steps  # they join the master only if among the best

    def best_columns(self, region: Region, prices: Array, exact: bool) -> tuple[Array, Indices]:
        """Each group's least priced value among its columns, and that column; infinity and -1 without any."""
        known, best = np.full(len(region.counts), np.inf), np.full(len(region.counts), -1)
        columns, groups = region.columns(self.pool, exact)
        values = np.where(self.pool.ray, np.inf, self.pool.values(prices))[columns]
        first = argmin_by(groups, values)
        first = first[np.isfinite(values[first])]
        known[groups[first]], best[groups[first]] = values[first], columns[first]
        return known, best

    def evaluate(
        self, region: Region, query: Query, run: Run, asked: Indices | None = None, known: Array | None = None
    ) -> BlockAnswers:
        """The answers of the groups `asked` (by default all), without touching the pool.

        Every feasible group gives a point, unless none beats its entry in the priced values `known`.
        """
        asked = np.arange(len(region.counts)) if asked is None else np.asarray(asked, int)
        known = np.full(len(asked), np.inf) if known is None else known
        with run.phase("oracles"):
            return self._dispatcher_for(run).answer(region, query, asked, known, run)

    def keep(self, region: Region, answers: BlockAnswers, chosen: Mask | bool = True) -> Indices:
        """Pool the `chosen` points among `answers`. Returns the column of each answer, or -1."""
        chosen, columns = answers.found & chosen, np.full(len(answers.groups), -1)
        groups = answers.groups[chosen]
        starts = self.decomposition.program.starts[region.first[groups]]
        facts = answers.costs[chosen], answers.integral[chosen], np.zeros(len(groups), bool)
        columns[chosen] = self.pool.add_from(answers.x, starts, region.kinds[groups], *facts)
        return columns

    def sweep(self, region: Region, query: Query, run: Run, asked: Indices | None = None) -> Sweep:
        """Call the oracles of the groups `asked` (by default all), and pool the answers that are improvements."""
        pool, before = self.pool, len(self.pool)
        asked = np.arange(len(region.counts)) if asked is None else np.asarray(asked, int)
        known, best = np.full(len(asked), np.inf), np.full(len(asked), -1)
        if not query.costless:
            known, best = (each[asked] for each in self.best_columns(region, query.prices, query.exact))
        answers = self.evaluate(region, query, run, asked, known)

        improving = answers.values < known - 1e-12 * abs(np.where(best < 0, 0, known))
        columns = self.keep(region, answers, improving)
        best = np.where(columns < 0, best, columns)
        rays = pool.add(
            [
                (region.kinds[asked[i]], ray, self._ray_cost(region.first[asked[i]], ray), True, True)
                for i, ray in answers.rays.items()
            ]
        )
        pool.used[best[best >= 0]] = pool.clock
        values = np.where(improving, answers.values, known)
        gains = np.where(improving, known - np.where(improving, values, 0), 0)
        bounds = np.minimum(answers.bounds, values)
        if region is self.root and len(asked) == len(region.counts) and query.exact and not query.costless:
            self.sample = query.prices, bounds, values
        return Sweep(bounds, best, values, rays, gains, len(pool) - before)

    def tightened(self, region: Region, prices: Array, allowances: Array, run: Run) -> Region:
        """The region without the integer values that push a group's priced value past its allowance."""
        everyone = np.arange(len(region.counts))
        with run.phase("oracles"):
            found = self._dispatcher_for(run).call_each("tighten", region, everyone, prices, allowances, run)
        boxes = [(group.members, box) for group, box in zip(region.groups, found) if box]
        return region.narrow(
            [(block, slice(None), box[0], box[1]) for members, box in boxes for block in members]
        )

    def _ray_cost(self, block: int, ray: Array) -> float:
        program = self.decomposition.program
        problem = program.blocks[block].problem
        assert isinstance(problem, Conic)
        return float((problem.cost + program.shared.cost[program.span(block)]) @ ray)

    def bundle(self, region: Region, exact: bool, near: Array | None = None) -> Bundle | None:
        """The region's usable columns, or None if some group has none.

        With prices `near`, a large pool gives only those that mattered lately or are among the best there.
        """
        pool = self.pool
        columns, groups = region.columns(pool, exact)
        if not np.bincount(groups[~pool.ray[columns]], minlength=len(region.counts)).all():
            return None
        if near is not None and len(columns) > THRESHOLDS.bundle_columns:
            values = np.where(pool.ray, np.inf, pool.values(near))[columns]
            few = 2 + THRESHOLDS.bundle_columns // len(region.counts)
            chosen = (
                (pool.used[columns] > pool.clock - THRESHOLDS.recent_steps)
                | (ranks(groups, values) < few)
                | pool.ray[columns]
            )
            columns, groups = columns[chosen], groups[chosen]
        owner = np.where(pool.ray[columns], -1, groups)
        return Bundle(columns, groups, Columns(pool.cost[columns], pool.usage[columns], owner, region.counts))
