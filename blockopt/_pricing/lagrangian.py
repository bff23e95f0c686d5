"""The blocks' side of the dual function: sweeps over their oracles, and the model that their columns give."""

from __future__ import annotations

from collections import defaultdict
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._parallel import Threads, executor_of
from .._program import FEASIBILITY, Array, Conic, Indices, Run, WorkerPool
from .._solvers import Columns
from .block_oracle import BlockOracle
from .column_pool import ColumnPool, ranks
from .decomposition import Decomposition
from .queries import Query
from .region import Region

_RECENT = 3  # steps for which a column that mattered stays in the master


ColumnUpdate = dict[
    Any, list[tuple[Array, float, bool, bool]]
]  # point, cost, integral and ray, by a kind's signature


class Sweep(NamedTuple):
    """For each group asked: a proven bound on one member's priced minimum, and its best column (-1 if it is
    infeasible) with that column's priced value. `rays` are the columns along which groups were unbounded."""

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
    def __init__(self, decomposition: Decomposition) -> None:
        self.decomposition, self.pool, self.root = (
            decomposition,
            ColumnPool(decomposition),
            Region(decomposition),
        )
        self._workers: WorkerPool | None = None
        self._host: Any = None
        self.sample: tuple[Array, Array, Array] | None = None  # the latest full sweep: prices, bounds, values
        self._seats = {
            block: seat
            for seat, block in enumerate(b for members in decomposition.identical for b in members)
        }

    def _workers_for(self, run: Run) -> WorkerPool:
        executor, decomposition = executor_of(run), self.decomposition
        host = executor.workers if isinstance(executor, Threads) else executor
        if self._workers is None or host != self._host:
            program, kinds = decomposition.program, zip(decomposition.identical, decomposition.links)
            recipes = [
                partial(BlockOracle, program.blocks[block], link, program.shared.cost[program.span(block)])
                for members, link in kinds
                for block in members
            ]
            self._workers, self._host = executor.host(recipes), host
        return self._workers

    def inherit(self, old: Lagrangian) -> None:
        """Keep what a Lagrangian of the same model with other data has learnt, as far as it still holds."""
        decomposition, before, pool = self.decomposition, old.decomposition, old.pool
        if (decomposition.signatures, decomposition.identical, len(decomposition.lower)) == (
            before.signatures,
            before.identical,
            len(before.lower),
        ):
            self.pool, self._workers, self._host = pool, old._workers, old._host
            return
        kind_before = {block: kind for kind, members in enumerate(before.identical) for block in members}
        entries = []
        for kind, (block, *_) in enumerate(decomposition.identical):
            if (was := kind_before.get(block)) is None:
                continue
            problem, span = decomposition.program.blocks[block].problem, decomposition.program.span(block)
            same = decomposition.signatures[kind][0] == before.signatures[was][0]
            if not same and not (isinstance(problem, Conic) and problem.size == before.links[was].shape[1]):
                continue
            extra = decomposition.program.shared.cost[span]
            for j in np.flatnonzero(pool.kind == was):
                point, integral, ray = pool.points[j], pool.integral[j], pool.ray[j]
                if same:
                    change = extra - before.program.shared.cost[before.program.span(block)]
                    entries.append((kind, point, pool.cost[j] + change @ point, integral, ray))
                elif isinstance(problem, Conic) and not ray and problem.violation(point) <= FEASIBILITY / 100:
                    entries.append((kind, point, problem.value(point) + extra @ point, True, False))
        self.pool.add(entries)

    def news(self) -> ColumnUpdate:
        """The columns that have mattered since the last call."""
        pool, news = self.pool, defaultdict(list)
        for j in np.flatnonzero(pool.used > pool.told).tolist():
            entry = pool.points[j], pool.cost[j], pool.integral[j], pool.ray[j]
            news[self.decomposition.signatures[pool.kind[j]]].append(entry)
        pool.told = pool.clock
        return news

    def hear(self, news: ColumnUpdate) -> None:
        """Take in another Lagrangian's columns of the blocks that are the same here."""
        kinds, before = enumerate(self.decomposition.signatures), len(self.pool)
        self.pool.add([(kind, *entry) for kind, signature in kinds for entry in news.get(signature, ())])
        self.pool.used[before:] -= _RECENT  # they join the master only where they are among the best

    def best_columns(self, region: Region, prices: Array, exact: bool) -> tuple[Array, Indices]:
        """Each group's least priced value among its columns, and that column; infinity and -1 without any."""
        known, best = np.full(len(region.groups), np.inf), np.full(len(region.groups), -1)
        columns, groups = region.columns(self.pool, exact)
        values = np.where(self.pool.ray, np.inf, self.pool.values(prices))[columns]
        first = (ranks(groups, values) == 0) & np.isfinite(values)
        known[groups[first]], best[groups[first]] = values[first], columns[first]
        return known, best

    def sweep(self, region: Region, query: Query, run: Run, asked: Indices | None = None) -> Sweep:
        """Call the oracles of the groups `asked` (by default all), and pool their answers."""
        pool, before = self.pool, len(self.pool)
        asked = np.arange(len(region.groups)) if asked is None else np.asarray(asked, int)
        known, best = self.best_columns(region, query.prices, query.exact)
        if query.costless:
            known, best = np.full(len(known), np.inf), np.full(len(known), -1)
        workers, groups_asked = self._workers_for(run), [region.groups[index] for index in asked]
        jobs = [
            (self._seats[g.members[0]], (query, g.bounds, value))
            for g, value in zip(groups_asked, known[asked])
        ]
        with run.phase("oracles"):
            replies = workers.call("answer", jobs, run)
        run.counts["block_calls"] += len(jobs)

        pairs = list(zip(groups_asked, replies))
        best, answered = best[asked], np.array([reply.point is not None for reply in replies], bool)
        best[answered] = pool.add(
            [(g.kind, r.point, r.cost, r.integral, False) for g, r in pairs if r.point is not None]
        )
        rays = pool.add(
            [
                (g.kind, r.ray, self._slope(g.members[0], r.ray), True, True)
                for g, r in pairs
                if r.ray is not None
            ]
        )
        pool.used[best[best >= 0]] = pool.clock
        values = np.append(pool.values(query.prices) - query.costless * pool.cost, np.inf)[best]
        bounds = np.minimum([reply.bound for reply in replies], values)
        if region is self.root and len(asked) == len(region.groups) and query.exact and not query.costless:
            self.sample = query.prices, bounds, values
        return Sweep(
            bounds,
            best,
            values,
            rays,
            np.where(best < 0, 0, known[asked] - np.where(best < 0, 0, values)),
            len(pool) - before,
        )

    def tightened(self, region: Region, prices: Array, allowances: Array, run: Run) -> Region:
        """The region without the integer values that push a group's priced value past its allowance."""
        workers, groups = self._workers_for(run), region.groups
        jobs = [(self._seats[g.members[0]], (prices, g.bounds, most)) for g, most in zip(groups, allowances)]
        with run.phase("oracles"):
            found = workers.call("tighten", jobs, run)
        everywhere = slice(None)
        return region.narrow(
            [
                (block, everywhere, box[0], box[1])
                for g, box in zip(groups, found)
                if box
                for block in g.members
            ]
        )

    def _slope(self, block: int, ray: Array) -> float:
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
        if len(np.unique(groups[~pool.ray[columns]])) < len(region.groups):
            return None
        if near is not None and len(columns) > 600:
            values = np.where(pool.ray, np.inf, pool.values(near))[columns]
            few = 2 + 600 // len(region.groups)
            chosen = (
                (pool.used[columns] > pool.clock - _RECENT)
                | (ranks(groups, values) < few)
                | pool.ray[columns]
            )
            columns, groups = columns[chosen], groups[chosen]
        owner = np.where(pool.ray[columns], -1, groups)
        return Bundle(columns, groups, Columns(pool.cost[columns], pool.usage[columns], owner, region.counts))
