"""The oracle of one block that no kernel takes: prices in; a point, its cost and a proven bound out."""

import math

import numpy as np

from .. import _solvers as solvers
from .._program import Array, Block, Conic, External, Run, Sparse
from .._solvers import OuterApproximation, Solution
from .._solvers.failure import failure
from .queries import Query, Reply
from .user_oracle import UserOracle
from .warm_search import WarmSearch, is_integral

_TANGENT_ROUNDS = 12  # each cuts the error about fourfold, and the tangents are kept
_RAY_CORRECTIONS = 5


class BlockOracle:
    """Minimises the block's cost plus `(extra + prices @ link) @ x` with general solvers, which it keeps warm."""

    def __init__(self, block: Block, link: Sparse, extra: Array) -> None:
        self._block, self._extra, self._link = block, extra, link.tocsc()
        self._link_columns = np.arange(len(extra)).repeat(np.diff(self._link.indptr))
        self._warm: WarmSearch | None = None
        self._outer: OuterApproximation | None = None
        if isinstance(problem := block.problem, External):
            self._user = UserOracle(block.name, problem, extra)
            return
        self._integers, self._cost = np.flatnonzero(problem.integer), problem.cost + extra
        if problem.is_linear:
            self._warm = WarmSearch(problem)
        elif len(self._integers):
            self._outer = OuterApproximation(problem, solvers.solve)
            self._warm = None if problem.cones else WarmSearch(self._outer.model(problem))

    def _pull(self, prices: Array) -> tuple[Array, Array]:
        """`prices @ link`, and the size of the terms behind each entry."""
        terms = self._link.data * prices[self._link.indices]
        columns = self._link_columns
        size = len(self._extra)
        return 1.0 * np.bincount(columns, terms, size), 1.0 * np.bincount(columns, abs(terms), size)

    def answer(
        self, query: Query, bounds: tuple[Array, Array] | None = None, known: float = math.inf, *, run: Run
    ) -> Reply:
        """The best point within `bounds`. `known` is the priced value of an integral point already in hand."""
        problem, run = self._block.problem, run.using(self._block.solver)
        cost, size = self._pull(query.prices)
        if isinstance(problem, External):
            return self._user.answer(cost, bounds, query.costless)
        if not query.costless:
            cost, size = cost + self._cost, size + abs(self._cost)
        cost[abs(cost) <= 1e-12 * size] = 0
        offset = problem.offset if query.costless else 0.0
        found = self._solve(problem, cost, query, bounds, known + offset, run)
        # At optimal prices a ray often costs exactly nothing. Undo the rounding that makes its cost negative.
        for _ in range(_RAY_CORRECTIONS):
            if found.status != "unbounded" or cost @ found.ray < -1e-7 * (size @ abs(found.ray)):
                break
            cost = cost - 2 * (cost @ found.ray) / (size @ found.ray**2) * size * found.ray
            found = self._solve(problem, cost, query, bounds, known + offset, run)
        no_better = found.ray is None and known < math.inf and found.value >= known - 1e-12 * abs(known)
        if found.x is None or no_better:
            return Reply(found.bound - offset)
        x, integral = found.x, is_integral(found.x[self._integers])
        if integral:
            x[self._integers] = np.rint(x[self._integers]) + 0.0
        return Reply(found.bound - offset, x, problem.value(x) + self._extra @ x, integral, found.ray)

    def tighten(
        self, prices: Array, bounds: tuple[Array, Array] | None, allowance: float, *, run: Run
    ) -> tuple[Array, Array] | None:
        """Bounds that hold at every point whose priced value is within `allowance`, from LP reduced costs."""
        problem = self._block.problem
        if isinstance(problem, External) or not problem.is_linear or not len(self._integers):
            return None
        warm = self._warm or WarmSearch(problem)
        root = warm.relaxation(self._cost + self._pull(prices)[0], bounds).solve(
            run.using(self._block.solver)
        )
        if root.status != "optimal":
            return None
        lower, upper = bounds or (problem.lower, problem.upper)
        rate = np.where(problem.integer, root.column_duals, 0.0)
        with np.errstate(divide="ignore", invalid="ignore"):
            room = (max(allowance - root.value, 0) + 1e-7 * abs(root.value)) / abs(rate) + 1e-6
            rises, falls = (rate > 0) & (root.x <= lower), (rate < 0) & (root.x >= upper)
            least = np.where(falls, np.maximum(lower, np.ceil(upper - room)), lower)
            most = np.where(rises, np.minimum(upper, np.floor(lower + room)), upper)
        return (least, most) if (least > lower).any() or (most < upper).any() else None

    def _solve(
        self,
        problem: Conic,
        cost: Array,
        query: Query,
        bounds: tuple[Array, Array] | None,
        known: float,
        run: Run,
    ) -> Solution:
        lower, upper = bounds or (problem.lower, problem.upper)
        searched = query.exact and solvers.searches(problem, run)
        if self._warm and not searched:
            if not self._outer:
                found = self._warm.solve(cost, bounds, query, known, run)
            else:
                found = self._on_tangents(problem, cost, query, (lower, upper), known, run)
            if found.status in ("optimal", "infeasible"):
                return found
        priced = problem.but(
            cost=cost, lower=lower, upper=upper, curvature=problem.curvature * (not query.costless)
        )
        priced = priced if query.exact else priced.relaxed()
        if self._outer and query.exact and not query.costless and not searched:
            found = self._outer.solve(priced, run, slack=query.slack, light=True)
            if found.status == "infeasible" or found.x is not None:
                return found
        found = solvers.solve(priced, run, slack=query.slack, light=True)
        run.check()
        return (
            found if found.x is not None or found.status == "infeasible" else self._distant_point(priced, run)
        )

    def _on_tangents(
        self, problem: Conic, cost: Array, query: Query, bounds: tuple[Array, Array], known: float, run: Run
    ) -> Solution:
        """Solve a quadratic problem on the warm LP, adding tangents until they are exact enough at the answer."""
        assert self._warm is not None and self._outer is not None
        curvature = problem.curvature[problem.curvature > 0] * (not query.costless)
        lifted = np.append(bounds[0], 0 * curvature), np.append(bounds[1], np.full(len(curvature), np.inf))
        for _ in range(_TANGENT_ROUNDS):
            found = self._warm.solve(
                np.append(cost, curvature), lifted, query._replace(slack=query.slack / 2), known, run
            )
            if found.status != "optimal" or found.x is None:
                return found
            x = found.x[: problem.size]
            value = cost @ x + curvature @ x[problem.curvature > 0] ** 2 / 2 + problem.offset
            if value - found.value <= max(
                query.slack / 2, (1e-8 if query.exact else 1e-4) * abs(cost) @ abs(x)
            ):
                break
            self._warm.add_rows(*self._outer.separate(found.x))
        return Solution("optimal", x, value, found.bound)

    def _distant_point(self, priced: Conic, run: Run) -> Solution:
        """A curved block can be unbounded without having a ray. A distant point of it still corrects the prices."""
        sides = np.concatenate(
            [priced.lower, priced.upper, priced.row_lower, priced.row_upper, priced.cone_offset]
        )
        for reach in abs(sides[np.isfinite(sides)]).max(initial=1.0) * np.array([1e4, 1e2]):
            boxed = priced.but(lower=np.maximum(priced.lower, -reach), upper=np.minimum(priced.upper, reach))
            found = solvers.solve(boxed, run, light=True, nodes=1)  # any far point will do
            if found.x is not None:
                return Solution("limit", found.x, found.value)
        run.check()
        raise failure(f"block {self._block.name!r}", priced)
