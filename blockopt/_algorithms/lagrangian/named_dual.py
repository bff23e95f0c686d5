"""A program's Lagrangian dual, in the form that the methods of `blockopt.methods` work on."""

import math

import numpy as np
import scipy.sparse as sp

from ..._errors import ModelError
from ..._pricing import Decomposition, Master, Query
from ..._program import Array, Builder, Conic, Indices
from ..._program.arrays import row_maxima
from ..._program.cuts import Planes
from ..._solvers import Solution, solve
from ..._solvers.scaling import rescaled
from ...methods._dual import Dual, DualReply
from ..algorithm import Context
from .feasibility import infeasible_block
from .named_master import MasterOracle


class Blocks:
    """The blocks' oracles, one component for each kind of block. Asking the same thing again is free."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self._last: tuple[tuple[bytes, bytes], DualReply] | None = None

    def ask(self, prices: Array, kinds: Indices, slack: float) -> DualReply:
        question = prices.tobytes(), kinds.tobytes()
        if self._last is None or self._last[0] != question:
            self._last = question, self._sweep(prices, kinds, slack)
        return self._last[1]

    def _sweep(self, prices: Array, kinds: Indices, slack: float) -> DualReply:
        lagrangian = self.context.lagrangian
        pool, root = lagrangian.pool, lagrangian.root
        pool.clock += 1
        pool.tidy()
        sweep = lagrangian.sweep(
            root, Query(prices, slack=slack / root.counts.sum()), self.context.run, kinds
        )
        if (sweep.columns < 0).any():
            columns = np.zeros(len(root.groups), int)
            columns[kinds] = sweep.columns
            raise infeasible_block(self.context, root, sweep._replace(columns=columns))
        rays = list(zip(pool.cost[sweep.rays], pool.usage[sweep.rays].toarray())) if len(sweep.rays) else []
        planes = self.planes(sweep.columns)
        if not rays and (far := np.isneginf(sweep.bounds)).any():  # such points would swamp a later master
            pool.keep(~np.isin(np.arange(len(pool)), sweep.columns[far]))
        return DualReply(planes, root.counts[kinds] * sweep.bounds, rays)

    def planes(self, columns: Indices) -> Planes:
        """Columns of the pool, each counted once for every block of its kind."""
        pool = self.context.lagrangian.pool
        kinds, usage = pool.kind[columns], pool.usage[columns]
        counts = self.context.lagrangian.root.counts[kinds]
        return Planes(kinds, counts * pool.cost[columns], rescaled(usage, counts, np.ones(usage.shape[1])))


class ModelDual:
    """The components are the kinds of block, the master's pieces, and the sides of any rows with two.

    `dual` sees each priced row scaled to a largest continuous coefficient of one; `scale` turns its prices
    into the decomposition's.
    """

    def __init__(self, decomposition: Decomposition, blocks: Blocks) -> None:
        context, program = blocks.context, decomposition.program
        self.decomposition, self.blocks = decomposition, blocks
        self.master = MasterOracle(decomposition, context.options.regularize)
        basis, has_lower, has_upper = (
            decomposition.basis,
            np.isfinite(decomposition.lower),
            np.isfinite(decomposition.upper),
        )
        largest = row_maxima(basis, abs(basis.data) * ~program.monolith.integer[basis.indices])
        self.scale = 1 / np.where(largest > 1e-4, largest, 1.0)
        self._ranged = np.flatnonzero(has_lower & has_upper & (decomposition.lower < decomposition.upper))
        self._sizes = (
            len(decomposition.identical),
            0 if self.master.is_empty else self.master.count,
            len(self._ranged),
        )
        sides = np.where(has_upper, decomposition.upper, np.where(has_lower, decomposition.lower, 0.0))
        sides[self._ranged] = 0.0
        multiples = decomposition.prices_from(np.ones(program.shared.matrix.shape[0]))
        self.dual = Dual(
            self._answer,
            sum(self._sizes),
            np.where(has_lower, -np.inf, 0.0),
            np.where(has_upper, np.inf, 0.0),
            gap=0.5 * context.incumbent.gap,
            linear=-sides * self.scale,
            constant=decomposition.base.offset if self.master.is_empty else 0.0,
            units=self.scale / np.where(multiples != 0, multiples, 1.0),
            guess=context.incumbent.typical_cost * math.sqrt(len(sides)) * program.monolith.cost.any(),
            run=context.run,
        )

    def start_at(self, prices: Array) -> None:
        """Begin at these prices of the decomposition."""
        self.dual.start, self.dual.warm = self.dual.project(prices / self.scale), True

    def recall(self) -> None:
        """Put the columns of earlier solves into the model."""
        pool = self.blocks.context.lagrangian.pool
        if len(columns := np.flatnonzero(pool.integral & ~pool.ray)):
            self.dual.disaggregated.add(self._scaled(self.blocks.planes(columns)))

    def _scaled(self, planes: Planes) -> Planes:
        return planes._replace(usage=rescaled(planes.usage, np.ones(len(planes.costs)), self.scale))

    def _answer(self, seen: Array, components: Indices) -> DualReply:
        """The master answers first, so that no block is asked at prices which it excludes."""
        prices, (kinds, pieces, _) = seen * self.scale, self._sizes
        tolerance = 0.1 * self.dual.tolerance if self.dual.best else 0.0
        replies = []
        if pieces and (components >= kinds).any():
            replies.append(self._ask_master(prices, tolerance))
        if len(self._ranged) and not (replies and replies[0].rays):
            replies.append(self._ask_sides(prices))
        if (components < kinds).any() and not (replies and replies[0].rays):
            replies.append(self.blocks.ask(prices, components[components < kinds], tolerance))
        planes = Planes.joined([reply.planes for reply in replies])
        bounds = np.concatenate([reply.bounds for reply in replies])
        rays = [(cost, usage * self.scale) for reply in replies for cost, usage in reply.rays]
        return DualReply(self._scaled(planes), bounds, rays)

    def _ask_master(self, prices: Array, tolerance: float) -> DualReply:
        with self.blocks.context.run.phase("master"):
            response = self.master.respond(prices, tolerance, self.blocks.context.run)
        if response.costs is None:
            return DualReply(Planes.none(len(prices)), np.zeros(0), response.rays or [(0.0, 0 * prices)])
        bounds = response.costs + response.usage @ prices
        bounds[0] += min(response.bound - bounds.sum(), 0.0)
        return DualReply(
            Planes(self._sizes[0] + np.arange(len(bounds)), response.costs, response.usage), bounds
        )

    def _ask_sides(self, prices: Array) -> DualReply:
        rows, count = self._ranged, len(self._ranged)
        sides = np.where(prices[rows] > 0, self.decomposition.upper[rows], self.decomposition.lower[rows])
        usage = sp.csr_array((-sides, rows, np.arange(count + 1)), shape=(count, len(prices)))
        return DualReply(
            Planes(sum(self._sizes[:2]) + np.arange(count), np.zeros(count), usage), usage @ prices
        )

    def relaxation_prices(self) -> Array | None:
        """The duals of the priced rows in the continuous relaxation; None if that problem has no optimum."""
        decomposition, run = self.decomposition, self.blocks.context.run
        program, count = decomposition.program, len(decomposition.lower)

        def solve_on(master: Master) -> Solution:
            builder = Builder()
            parts = [(master.link, builder.embed(master.problem))]
            for members, link in zip(decomposition.identical, decomposition.links):
                block = program.blocks[members[0]]
                if not isinstance(block.problem, Conic):
                    raise ModelError(
                        f'start="relaxation" needs every block\'s constraints, but {block.name!r} is an '
                        'oracle. Use start="cold", given prices, or start=bo.methods.Radar().'
                    )
                cost = block.problem.cost + program.shared.cost[program.span(members[0])]
                parts.append(
                    (len(members) * link, builder.embed(block.problem.but(cost=cost), weight=len(members)))
                )
            builder.rows(parts, decomposition.lower, decomposition.upper)
            return solve(builder.build().relaxed(), run)

        with run.phase("relaxation"):
            found = self.master.settle(solve_on, 0.0, run, rounds=5)
        return found.row_duals[len(found.row_duals) - count :] if found.status == "optimal" else None
