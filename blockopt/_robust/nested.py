"""The worst case of integer recourse, by nested column-and-constraint generation (Zhao and Zeng 2012)."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._program import FEASIBILITY, Array, Builder, Indices, Mask, Run, Sparse
from .._sets import Geometry, standardized
from .._solvers import solve
from .forms import ONE, Forms, renumbered
from .loss import Loss
from .optimality import Inputs, ParametricProgram
from .oracle import PRECISION, Oracle, WorstCaseQuery, WorstMembers
from .subproblem import Subproblems

_MASTER_GAP = 0.2  # until the proof, any member that the known patterns serve badly will do
_EXACT_ROUNDS = 6  # so many masters aim at the worst case itself, before a bound near it will do


class NestedGeneration(Oracle):
    """Maximises `Q(d) = min over patterns z of Q(d, z)`, where a pattern gives the integer columns' values.

    `Q(d, z)` is the value of a linear program. The master maximises `min Q(d, z)` over the patterns known so
    far, with each linear program replaced by its optimality conditions. That bounds the worst case from above.
    Solving the recourse at the master's member bounds it from below, and gives a new pattern.

    Independent summands of the loss keep their own patterns, so their combinations are never listed.
    """

    method = "nested column-and-constraint generation"

    def __init__(self, loss: Loss, geometry: Geometry) -> None:
        super().__init__(loss, geometry)
        self.center, self.axes, self.unit = standardized(geometry)
        self.program = loss.as_linear_program()
        standard, each = self.program.substituted(self.center, self.axes), np.arange(self.program.count)
        self.summands = [_Summand(standard.select(each == index), self.unit.size) for index in each]
        self._witnesses = np.zeros((0, loss.size))  # the members that the last search needed

    @staticmethod
    def applies(loss: Loss, geometry: Geometry) -> bool:
        """Whether the recourse is linear once a pattern is fixed, and the set has a formulation."""
        if not loss.is_linear_program or geometry.formulation() is None:
            return False
        program = loss.as_linear_program()
        # A pattern also fixes the continuous columns that data multiply. These take finitely many values only
        # in a summand whose constraints read no data.
        priced, moving = _held(program) & ~program.integer, np.zeros(program.count, bool)
        for forms in (program.forms, program.inner):
            moving[program.owner[forms.row[forms.datum != ONE]]] = True
        return not moving[program.column_owner[priced]].any()

    def maximize(self, y: Array, query: WorstCaseQuery) -> WorstMembers:
        found, run = self.ascend(y, query), query.run
        if not query.exact or found.values[0] >= query.cutoff:
            return found
        patterns: list[dict[bytes, Array]] = [{} for _ in self.summands]
        for point in np.unique(np.vstack([found.points, self._witnesses]), axis=0):
            found = self._respond(y, point, found, patterns, run)[0]
        upper, witnesses = np.inf, list[Array]()
        while -np.inf < found.values[0] < query.cutoff:
            aim = query._replace(tolerance=0.0, enough=-np.inf) if len(witnesses) < _EXACT_ROUNDS else query
            if aim.settles(found.values[0], upper):
                break
            point, bound = self._master(y, found, patterns, aim)
            upper = min(upper, bound)
            if point is None:
                break
            witnesses.append(point)
            found, is_news = self._respond(y, point, found, patterns, run)
            if not is_news:
                break
        self._witnesses = np.array(witnesses).reshape(-1, self.loss.size)
        return found.bounded(upper)

    def _respond(
        self, y: Array, point: Array, found: WorstMembers, patterns: list[dict[bytes, Array]], run: Run
    ) -> tuple[WorstMembers, bool]:
        """Solve the recourse at `point`, and keep its patterns. Says whether they are new, or it is the worst yet."""
        best = self.program.solution(y, point, run)
        if best.x is None or best.status == "unbounded":
            return found.joined(point[None], np.array([np.inf if best.x is None else -np.inf])), True
        value = self.program.cost.value_at(best.x, point).sum()
        is_news = value > found.values[0] + PRECISION * abs(value)
        for index, (summand, known) in enumerate(zip(self.summands, patterns)):
            own = np.where(self.program.integer, np.round(best.x), best.x)[self.program.column_owner == index]
            pattern = own[summand.held] + 0.0
            is_news |= pattern.tobytes() not in known
            known[pattern.tobytes()] = pattern
        return found.joined(point[None], np.array([value])), is_news

    def _master(
        self, y: Array, found: WorstMembers, patterns: list[dict[bytes, Array]], query: WorstCaseQuery
    ) -> tuple[Array | None, float]:
        """A member for which the known patterns cost more than any member so far, if there is one, and a bound.

        It maximises `excess`: the costs add up to at least `level + size * excess`. A summand that a pattern
        may be unable to serve has no finite cost. It asks instead that every pattern miss its constraints or
        the summand's cost by `excess`, and then only an excess of zero proves a bound.
        """
        run, builder, formulation = query.run, Builder(), self.unit.formulation()
        assert formulation is not None
        level = max(found.values[0], query.enough)
        size = max(abs(level), self.program.cost_scale(y, found.points[0], run))
        member = Inputs(builder.embed(formulation)[: self.unit.size], *self.unit.bounds)
        excess, scales = builder.columns(1, cost=-1.0), self.program.row_scales(y, found.points[0])
        costs = builder.columns(len(self.summands))  # in units of `size`
        builder.rows([(np.ones(len(costs)), costs), (-1.0, excess)], lower=level / size)
        programs = [
            [each.given(y, z, size) for z in known.values()] for each, known in zip(self.summands, patterns)
        ]
        if not all(each.prepare(size, run) for each in self.summands):
            return None, np.inf
        least = np.array([each.least(own, member, run) for each, own in zip(self.summands, programs)])
        if not np.isfinite(least).all():
            return None, np.inf
        fallible = sum(each.is_fallible for each in self.summands)
        for index, (summand, own) in enumerate(zip(self.summands, programs)):
            cost = costs[index : index + 1]
            if summand.is_fallible:
                span = least[index] - 1e-2, level / size + 1e-2 * len(costs) - least.sum() + least[index]
                inputs = Inputs(*map(np.append, member, (cost, *span)))
                builder.amend(cost, lower=span[0], upper=span[1])
                summand.require_miss(builder, own, inputs, excess, scales[self.program.owner == index], run)
            else:
                summand.limit_cost(builder, own, member, cost, run)
        search = solve(builder.build(), run, cutoff=0.0, gap=_MASTER_GAP, slack=FEASIBILITY / 100, light=True)
        run.check()
        proven = max(-search.bound, 0.0)
        bound = np.inf if fallible and proven > 10 * FEASIBILITY else level + size * proven * (1 + fallible)
        if search.x is None:
            return None, bound
        z = formulation.rounded(search.x[: formulation.size])[: self.unit.size]
        return np.clip(self.center + self.axes @ z, *self.geometry.bounds), bound


class _Sides(NamedTuple):
    """What a pattern leaves of a summand: the rows' sides and the pattern's own cost, all affine in the member."""

    slopes: Sparse
    offsets: Array
    cost_slopes: Sparse
    cost_offset: Array


class _Summand:
    """One independent recourse problem. A pattern fixes its `held` columns, and leaves a linear program."""

    def __init__(self, problem: Subproblems, data_size: int) -> None:
        self.held, self.data_size = _held(problem), data_size
        inner, cost, free = problem.inner, problem.cost, renumbered(~self.held)
        # The other rows read neither data nor free columns, so every pattern meets them.
        varying = inner.having(~self.held[inner.column] | (inner.datum != ONE))
        self.rows = np.flatnonzero(varying | problem.forms.having(problem.forms.datum != ONE))
        inner, self.forms, self.equal = (
            inner.take(self.rows),
            problem.forms.take(self.rows),
            problem.equal[self.rows],
        )
        self.fixed = [
            each.where(self.held[each.column]).on_columns(renumbered(self.held)) for each in (inner, cost)
        ]
        self.matrix, costs = (
            each.where(~self.held[each.column]).on_columns(free).arrays(free.max(initial=-1) + 1)[0]
            for each in (inner, cost)
        )
        self.cost, self._size = costs.toarray()[0], 0.0

    def prepare(self, size: float, run: Run) -> bool:
        """Measure costs in units of `size`. Says whether the linear program is bounded below."""
        if size != self._size:
            self._size, self.linear = size, ParametricProgram(self.cost / size, self.matrix, self.equal, run)
            self.is_fallible = bool(
                self.linear.hard.any()
            )  # whether a pattern may be unable to serve a member
        return self.linear.is_bounded

    def given(self, y: Array, pattern: Array, size: float) -> _Sides:
        rows, cost = (each.fixed(pattern) for each in self.fixed)
        none = np.zeros(0)
        return _Sides(
            *(self.forms.fixed(y) + rows).given(none, self.data_size),
            *cost.scaled(1 / size).given(none, self.data_size),
        )

    def least(self, patterns: list[_Sides], member: Inputs, run: Run) -> float:
        """A lower bound on the cost of any of `patterns`, at any member."""
        bounds = []
        for slopes, offsets, cost_slopes, cost_offset in patterns:
            builder = Builder()
            solution = builder.columns(len(self.cost), cost=self.linear.cost)
            point = builder.columns(
                self.data_size, lower=member.lower, upper=member.upper, cost=cost_slopes.toarray()[0]
            )
            builder.rows(
                [(self.matrix, solution), (slopes, point)], np.where(self.equal, -offsets, -np.inf), -offsets
            )
            bounds.append(solve(builder.build(), run).bound + cost_offset[0])
        return min(bounds)

    def limit_cost(
        self, builder: Builder, patterns: list[_Sides], member: Inputs, cost: Indices, run: Run
    ) -> None:
        """Hold the column `cost` at most at the cost of each of `patterns`."""
        for slopes, offsets, cost_slopes, cost_offset in patterns:
            own = Forms.linear(cost_slopes, cost_offset).on_columns(member.columns)
            (Forms.of(cost) - own - self.linear.value(builder, slopes, offsets, member, run)).require(builder)

    def require_miss(
        self,
        builder: Builder,
        patterns: list[_Sides],
        inputs: Inputs,
        excess: Indices,
        scales: Array,
        run: Run,
    ) -> None:
        """Hold `excess` at most at the least miss of each of `patterns`. The last of `inputs` is the cost to meet.

        The miss is the least v such that each hard row is met within v times its scale, and the cost within v.
        """
        hard, each = self.linear.hard, sp.eye_array(len(self.equal), format="csr")
        sides = sp.vstack([each, -each[hard & self.equal]], "csr")  # a hard equation is missed on either side
        give = abs(sides) @ (scales[self.rows] * hard)
        matrix = sp.block_array([[sides @ self.matrix, -give[:, None]], [self.linear.cost[None], [[-1.0]]]])
        equal = np.pad(self.equal & ~hard, (0, len(give) + 1 - len(hard)))
        miss = ParametricProgram(np.append(0 * self.cost, 1.0), sp.csr_array(matrix), equal, run)
        for slopes, offsets, cost_slopes, cost_offset in patterns:
            on_inputs = sp.block_array([[sides @ slopes, None], [cost_slopes, [[-1.0]]]], format="csr")
            value = miss.value(builder, on_inputs, np.append(sides @ offsets, cost_offset), inputs, run)
            (Forms.of(excess) - value).require(builder)


def _held(problem: Subproblems) -> Mask:
    """The columns that a pattern fixes: the integer ones, and those that data multiply."""
    held = problem.integer.copy()
    for forms in (problem.inner, problem.cost):
        held[forms.column[forms.datum != ONE]] = True
    return held
