"""Putting a query to the blocks: batches go to their kernels, and the other blocks to solvers, one by one."""

from __future__ import annotations

import math
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._parallel import Threads
from .._plan import THRESHOLDS
from .._program import Array, Block, Executor, Indices, Mask, Run, WorkerPool
from .._program.arrays import ranges
from .batch_oracle import BatchOracle
from .block_oracle import BlockOracle
from .decomposition import Decomposition
from .queries import Query
from .recognition import recognize
from .region import Bounds, Region
from .tables import by_label, windows


class BlockAnswers(NamedTuple):
    """What the `groups` of a region answered. The other arrays but `x` have an entry for each of them.

    `bounds` are proven bounds on one member's priced minimum: infinite if it is infeasible, and minus infinite
    if it is unbounded, along `rays[i]` if that exists. Where a group has `found` a point, the point costs
    `costs[i]`, has the priced value `values[i]`, and stands in the place of each member in the program's vector `x`.
    The rest of `x` is zero. `usage` is `basis @ x`, the total in the priced rows.
    """

    groups: Indices
    bounds: Array
    found: Mask
    costs: Array
    values: Array
    integral: Mask
    rays: dict[int, Array]
    x: Array
    usage: Array


class _BatchJob(NamedTuple):
    """The `positions`, among the groups asked, that a batch answers, and its arguments for them."""

    batch: int
    positions: Indices
    blocks: Indices | None
    bounds: Bounds | None


class Dispatcher:
    """The oracles of a decomposition's blocks, which stay warm on an executor."""

    def __init__(self, decomposition: Decomposition, executor: Executor) -> None:
        self._decomposition, self._executor = decomposition, executor
        program, kinds = decomposition.program, len(decomposition.first)
        self._batch_of, self._row_of = np.full(kinds, -1), np.zeros(kinds, int)  # where each kind is priced
        self._recipes: list[partial[BatchOracle]] = []
        for recognized in recognize(program) if kinds else ():
            rows = np.flatnonzero(np.isin(recognized.blocks, decomposition.first))
            for piece in map(recognized.take, _pieces(rows, recognized.presolved.batch.size)):
                columns = program.starts[piece.blocks, None] + piece.presolved.kept
                held = decomposition.kind_of[piece.blocks]
                self._batch_of[held], self._row_of[held] = len(self._recipes), range(len(held))
                pull, extra = decomposition.pull[columns.ravel()], program.shared.cost[columns]
                self._recipes.append(partial(BatchOracle, piece, pull, extra))
        self._latest: tuple[Region, Indices, list[_BatchJob]] | None = None

    @cached_property
    def _batch_oracles(self) -> WorkerPool:
        light = self._decomposition.sizes[self._batch_of >= 0].sum() <= THRESHOLDS.threaded_columns
        if light and isinstance(self._executor, Threads):
            return _InlinePool(self._recipes)
        return self._executor.host(self._recipes)

    @cached_property
    def _block_oracles(self) -> WorkerPool:
        """One for each priced block, in the order of the blocks. Each is built when it is first asked."""
        decomposition, program = self._decomposition, self._decomposition.program
        recipes = [
            partial(
                _block_oracle,
                program.blocks[block],
                decomposition.links.arrays(decomposition.kind_of[block]),
                len(decomposition.lower),
                program.shared.cost[program.span(block)],
            )
            for block in np.flatnonzero(decomposition.kind_of >= 0).tolist()
        ]
        return self._executor.host(recipes)

    def answer(self, region: Region, query: Query, asked: Indices, known: Array, run: Run) -> BlockAnswers:
        """Ask the groups `asked`. A solver may leave out a point that does not beat the priced value `known`."""
        decomposition, count = region.decomposition, len(asked)
        starts = decomposition.program.starts[region.first[asked]]
        x = np.zeros(decomposition.program.shared.size)
        bounds = np.full(count, np.nan)
        costs = np.zeros(count)
        values, integral, rays = np.zeros(count), np.ones(count, bool), {}

        if jobs := self._batch_jobs(region, asked):
            calls = [(job.batch, (query, job.blocks, job.bounds)) for job in jobs]
            for job, reply in zip(jobs, self._batch_oracles.call("answer", calls, run)):
                bounds[job.positions], costs[job.positions] = reply.bounds, reply.costs
                values[job.positions], kept = reply.values, np.isfinite(reply.bounds)
                points = reply.points if kept.all() else reply.points[kept]
                windows(x, points.shape[1])[starts[job.positions[kept]]] = points
        found, rest = np.isfinite(bounds), np.flatnonzero(np.isnan(bounds))
        run.counts["block_calls"] += count
        run.counts["kernel_calls"] += count - len(rest)

        replies = self.call_each("answer", region, asked[rest], query, known[rest], run)
        for position, reply in zip(rest.tolist(), replies):
            bounds[position] = reply.bound
            if reply.point is not None:
                x[starts[position] : starts[position] + len(reply.point)] = reply.point
                found[position], costs[position], integral[position] = True, reply.cost, reply.integral
            if reply.ray is not None:
                rays[position] = reply.ray
        _copy_to_members(x, region)
        if len(rest):
            sizes = decomposition.sizes[region.kinds[asked[rest]]]
            terms = (x * (decomposition.pull @ query.prices))[ranges(starts[rest], sizes)]
            values[rest] = np.bincount(np.arange(len(rest)).repeat(sizes), terms, len(rest))
            values[rest] += (not query.costless) * costs[rest]
        costs[~found] = values[~found] = np.inf
        return BlockAnswers(asked, bounds, found, costs, values, integral, rays, x, decomposition.basis @ x)

    def call_each(
        self, method: str, region: Region, groups: Indices, question: Any, values: Array, run: Run
    ) -> list[Any]:
        """Call `method(question, bounds, value)` on the `BlockOracle` of each of `groups`."""
        if not len(groups):
            return []
        blocks = region.first[groups]
        members = (np.cumsum(region.group_of >= 0) - 1)[blocks]
        jobs = [
            (member, (question, region.narrowed.get(block), value))
            for member, block, value in zip(members.tolist(), blocks.tolist(), values.tolist())
        ]
        return self._block_oracles.call(method, jobs, run)

    def _batch_jobs(self, region: Region, asked: Indices) -> list[_BatchJob]:
        """Sort the groups asked into their batches. Sweep after sweep asks the same, so the jobs are kept."""
        if self._latest and self._latest[0] is region and np.array_equal(self._latest[1], asked):
            return self._latest[2]
        kinds, jobs = region.kinds[asked], []
        is_narrowed = np.isin(asked, region.narrowed_groups)
        for batch, positions in by_label(self._batch_of[kinds]):
            if batch < 0:
                continue
            rows, bounds = self._row_of[kinds[positions]], None
            if is_narrowed[positions].any():
                lowers, uppers = zip(*map(region.bounds, region.first[asked[positions]].tolist()))
                bounds = np.array(lowers), np.array(uppers)
            everyone = np.array_equal(rows, np.arange(np.count_nonzero(self._batch_of == batch)))
            jobs.append(_BatchJob(batch, positions, None if everyone else rows, bounds))
        self._latest = region, asked.copy(), jobs
        return jobs


class _InlinePool:
    """A `WorkerPool` that works in the caller's thread."""

    def __init__(self, recipes: list[partial[BatchOracle]]) -> None:
        self._members = [recipe() for recipe in recipes]

    def call(self, method: str, jobs: Any, run: Run) -> list[Any]:
        answers = []
        for index, arguments in jobs:
            run.check()
            answers.append(getattr(self._members[index], method)(*arguments, run=run))
        return answers


def _pieces(rows: Indices, size: int) -> list[Indices]:
    """Split a large batch for the workers, into an even number of pieces that does not depend on them."""
    columns = len(rows) * size
    pairs = math.ceil(columns / THRESHOLDS.batch_columns / 2)
    count = 2 * pairs if columns > THRESHOLDS.threaded_columns else 1
    return np.array_split(rows, min(count, len(rows))) if len(rows) else []


def _block_oracle(block: Block, link: tuple[Array, Indices, Indices], rows: int, extra: Array) -> BlockOracle:
    return BlockOracle(block, sp.csc_array(link, (rows, len(extra))), extra)


def _copy_to_members(x: Array, region: Region) -> None:
    """Give every block the point that the first block of its group has in `x`."""
    if region.counts.sum() > len(region.counts):
        starts, blocks = region.decomposition.program.starts, np.flatnonzero(region.group_of >= 0)
        sizes = np.diff(starts)[blocks]
        x[ranges(starts[blocks], sizes)] = x[ranges(starts[region.first[region.group_of[blocks]]], sizes)]
