"""Depth-first branch-and-bound on a warm linear program. On small blocks it beats starting a MIP solver."""

import math
from functools import cached_property

import numpy as np

from .._plan import THRESHOLDS
from .._program import Array, Builder, Conic, Indices, Run, SearchTree, Sparse
from .._solvers import Linear, Solution, solve
from .queries import Query

_INTEGRALITY = 1e-9


def is_integral(values: Array) -> bool:
    return bool(abs(values - np.rint(values)).max(initial=0) <= _INTEGRALITY)


class WarmSearch:
    """A mixed-integer linear problem that is solved again and again, under changing costs and bounds.

    The warm LP goes first, since its answer is often integral. A short search on it follows, and a MIP solver last.
    """

    def __init__(self, problem: Conic) -> None:
        self._problem, self._linear = problem, Linear(problem)
        self._integers = np.flatnonzero(problem.integer)
        self._narrowed = False  # whether the LP holds bounds other than the problem's
        self._credit = 2.0  # the search is tried while this is at least one; a search that fails costs one

    @cached_property
    def _influence(self) -> Array:
        """Integers that switch continuous columns decide the most, so the search takes them first."""
        pattern = (self._problem.matrix != 0).astype(float)
        return (0.1 + (pattern @ ~self._problem.integer > 0) @ pattern)[self._integers]

    def add_rows(self, matrix: Sparse, lower: Array) -> None:
        self._linear.add_rows(matrix, lower, np.inf)
        builder = Builder()
        builder.rows([(matrix, builder.embed(self._problem))], lower)
        self._problem = builder.build()

    def relaxation(self, cost: Array, bounds: tuple[Array, Array] | None) -> Linear:
        if bounds or self._narrowed:
            self._linear.set_bounds(*(bounds or (self._problem.lower, self._problem.upper)))
        self._narrowed = bounds is not None
        self._linear.set_cost(cost)
        return self._linear

    def solve(
        self,
        cost: Array,
        bounds: tuple[Array, Array] | None,
        query: Query,
        known: float,
        run: Run,
    ) -> Solution:
        """There may be no point, only a bound, if none is better than the value `known`."""
        root = self.relaxation(cost, bounds).solve(run, duals=False, slack=1e-3 * query.slack)
        if root.status != "optimal" or not query.exact or is_integral(root.x[self._integers]):
            return root
        lower, upper = bounds or (self._problem.lower, self._problem.upper)
        found, slack = Solution("limit"), max(query.slack, 1e-10 * abs(root.value))
        self._credit += 0.2
        if self._credit >= 1 or query.quick or root.value >= known - slack:
            box = lower[self._integers], upper[self._integers]
            few = THRESHOLDS.quick_search_nodes * (1 if known < math.inf else 2)
            nodes = few if query.quick else THRESHOLDS.warm_search_nodes
            found = depth_first(
                self._linear, root, self._integers, box, known, slack, nodes, run, self._influence
            )
            found.bound -= root.value - root.bound
            self._credit = min(self._credit + (1 if found.status == "optimal" else -1) * (not query.quick), 4)
        if found.status == "optimal" or (query.quick and found.value < math.inf):
            found.status = "optimal"
            return found
        return solve(
            self._problem.but(cost=cost, lower=lower, upper=upper),
            run,
            slack=slack,
            start=found.x,
            light=True,
        )


def depth_first(
    linear: Linear,
    root: Solution,
    integers: Indices,
    bounds: tuple[Array, Array],
    cutoff: float,
    slack: float,
    nodes: int,
    run: Run,
    influence: Array | float = 1.0,
) -> Solution:
    """Look for an integer point below `cutoff`, from the solved `root`; `bounds` are those of `integers`.

    The status is "optimal" if the search ended within `nodes`: then `bound` is within `slack` of the
    point's value, or of the cutoff where there is no point. `linear` is left with its bounds as they were.
    """
    best = Solution("optimal", value=cutoff)
    tree = SearchTree(root.value, bounds, order="depth")
    for bound, box in tree:
        (lower, upper), solved = box, root if box is bounds else None
        if solved is None and bound < best.value - slack:
            nodes -= 1
            if nodes >= 0:
                linear.set_bounds(lower, upper, integers)
                solved = linear.solve(run, duals=False)
            if solved is None or solved.status not in ("optimal", "infeasible"):
                best.status, solved = "limit", None
            else:
                bound = solved.bound
        if solved is None or bound >= best.value - slack:
            tree.branch(bound)
            continue
        values = solved.x[integers]
        distance = abs(values - np.rint(values))
        chosen = int((distance * influence * (distance > _INTEGRALITY)).argmax())
        if distance[chosen] <= _INTEGRALITY:
            best.x, best.value = solved.x, bound
            tree.branch(bound)
            continue
        below, above = upper.copy(), lower.copy()
        below[chosen], above[chosen] = math.floor(values[chosen]), math.ceil(values[chosen])
        children = [(above, upper), (lower, below)]
        tree.branch(bound, children if values[chosen] - below[chosen] >= 0.5 else children[::-1])
    best.bound = tree.bound
    linear.set_bounds(*bounds, integers)
    return best
