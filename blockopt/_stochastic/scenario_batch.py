"""The continuous relaxations of several linear scenarios, side by side in one warm LP."""

import itertools
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from .._plan import THRESHOLDS
from .._program import FEASIBILITY, Array, Indices, Mask, Run, selection
from .._program.arrays import row_maxima
from .._program.builder import elastic
from .._program.template import Template
from .._solvers import Solution
from .later_stages import Decision, Limits
from .parametric_lp import ParametricLP, Sides
from .replies import Replies
from .scenario_tree import ScenarioNode
from .switched_rows import SwitchedRows


class ScenarioBatch:
    """Each scenario keeps its own basis, and all share the cost of a call to the solver.

    `stage` is the problem of a node for its row of `data`. Its columns `copies`, in ascending order, stand for
    the entries `links` of a point, whose limits are `limits`. The stage's variables are the columns `own`.
    """

    def __init__(
        self,
        stage: Template,
        own: Indices,
        copies: Indices,
        links: Indices,
        limits: Limits,
        nodes: Sequence[ScenarioNode],
        data: Array,
    ) -> None:
        self._own, self._nodes, self._count = own, nodes, len(nodes)
        self._links, self._gather = np.tile(links, len(nodes)), selection(links, len(limits.lower))
        problem, self._offsets = stage.side_by_side(data)
        self._lp = ParametricLP(problem, np.tile(np.isin(np.arange(stage.base.size), copies), len(nodes)))
        self._switched = SwitchedRows.of(self._lp, Limits(*(part[self._links] for part in limits)))
        self._latest: tuple[Array, Replies, Array] | None = None
        self._elastic: ParametricLP | None = None
        self._eased = np.zeros(len(problem.row_upper), bool)  # the rows that have slack there

    def cut(self, point: Array, decide: bool, *, run: Run) -> Replies | None:
        """Each scenario's cuts at `point`, or None if the batch has no answer as a whole.

        With `decide`, also the decisions of those scenarios whose relaxation comes out integral.
        """
        if self._latest is None or not np.array_equal(self._latest[0], point):
            if (answer := self._solve(point, run)) is None:
                return None
            self._latest = point, *answer
        _, replies, x = self._latest
        if not decide:
            return replies
        problem = self._lp.problem
        if problem.integer.any() and (best := self._enumerate(x)) is not None:
            x, values = best
            replies = replies._replace(bounds=np.where(values < np.inf, values, replies.bounds))
        else:
            integral = ~self._any(problem.integer & (abs(x - np.round(x)) > FEASIBILITY))
            x = problem.rounded(x)
            values = np.where(integral & ~self._violated(x), self._costs(x), np.inf)
        chosen = x.reshape(self._count, -1)[:, self._own]
        decisions = [{node: Decision(*each)} for node, *each in zip(self._nodes, chosen, values.tolist())]
        return replies._replace(values=values, decisions=decisions)

    def _solve(self, point: Array, run: Run) -> tuple[Replies, Array] | None:
        """An infeasible scenario gets a feasibility cut, and an optimality cut with its rows eased to fit."""
        lp, values = self._lp, point[self._links]
        shift = lp.moving @ values
        found, slack = self._optimum(values, lp.sides(shift), run), np.zeros(len(shift))
        excess, normals = np.zeros(self._count), np.zeros(len(values))
        if found.status == "infeasible" and (least := self._least_violation(shift, run)) is not None:
            slack, excess, normals = least
            found = lp.solve(lp.sides(shift - slack), run)
        run.check()
        if found.status != "optimal":
            return None
        x = np.empty(lp.problem.size)
        x[lp.columns], x[lp.parameters] = found.x, values
        levels, slope = self._costs(x), np.zeros(len(values))
        if self._switched is not None:
            found, gain, slope = self._switched.lift(values, found)
            levels += self._sums(gain)
        duals = lp.duals(shift - slack, found.row_duals, found.column_duals)
        levels, slopes = levels + self._sums(duals * slack), self._by_link(slope + lp.slope(duals))
        if (refused := excess > 0).any():
            refused &= self._violated(x)  # a point may be out by mere rounding
        cuts = levels, slopes, excess[refused], self._by_link(normals)[refused]
        return Replies(np.where(refused, np.inf, levels), *cuts, np.full(self._count, np.inf), ()), x

    def _enumerate(self, x: Array) -> tuple[Array, Array] | None:
        """The best decisions at the links of `x`, and their costs, if a scenario has only a few to choose from."""
        lp, problem = self._lp, self._lp.problem
        sides = lp.sides(lp.moving @ x[lp.parameters])
        varies = np.asarray((sides.lower < sides.upper).reshape(self._count, -1).any(axis=0))
        free = lp.columns[: len(varies)][varies]  # of the first scenario, and so of each
        lower, upper = np.ceil(problem.lower[free]), np.floor(problem.upper[free])
        counts = np.where(problem.integer[free], np.maximum(upper - lower + 1, 1), np.inf)
        if np.log2(counts).sum() > np.log2(THRESHOLDS.enumerated_decisions):
            return None
        trial, least = problem.rounded(x).reshape(self._count, -1), np.full(self._count, np.inf)
        best = trial.copy()
        for steps in itertools.product(*map(range, counts.astype(int))):
            trial[:, free] = lower + steps
            costs = self._costs(trial.ravel())
            better = (costs < least) & ~self._violated(trial.ravel()) & (lower <= upper).all()
            best[better], least[better] = trial[better], costs[better]
        return best.ravel(), least

    def _optimum(self, values: Array, sides: Sides, run: Run) -> Solution:
        tight = self._switched and self._switched.tightened(values, sides)
        if tight and (found := self._lp.solve(tight, run)).status == "optimal":
            return found
        return self._lp.solve(sides, run)

    def _least_violation(self, shift: Array, run: Run) -> tuple[Array, Array, Array] | None:
        """By how much each row must be eased, each scenario's total in the rows' own units, and its slope.

        A row that is a bound stays one, unless it has ever contradicted another bound.
        """
        lp, eased = self._lp, self._eased.copy()
        eased[lp.rows] = eased[lp.bound_rows[lp.sides(shift).crossed()[lp.bounded]]] = True
        sizes = row_maxima(lp.problem.matrix, abs(lp.problem.matrix.data))
        easing = sp.diags_array(np.where(sizes > 0, sizes, 1.0), format="csr")[:, np.flatnonzero(eased)]
        if self._elastic is None or (eased != self._eased).any():
            problem, self._eased = elastic(lp.problem.costless(), easing), eased
            self._elastic = ParametricLP(problem, np.isin(np.arange(problem.size), lp.parameters))
        if (found := self._elastic.solve(self._elastic.sides(shift), run)).status != "optimal":
            return None
        over, under = found.x[len(lp.columns) :].reshape(2, -1)
        amounts = np.zeros(len(shift))
        amounts[eased] = over + under
        duals = self._elastic.duals(shift, found.row_duals, found.column_duals)
        return easing @ (over - under), self._sums(amounts), self._elastic.slope(duals)

    def _violated(self, x: Array) -> Mask:
        return self._any(~(self._lp.problem.row_violations(x) <= FEASIBILITY))

    def _costs(self, x: Array) -> Array:
        return self._sums(self._lp.problem.cost * x) + self._offsets

    def _by_link(self, by_copy: Array) -> Array:
        return by_copy.reshape(self._count, -1) @ self._gather

    def _sums(self, entries: Array) -> Array:
        return entries.reshape(self._count, -1).sum(axis=1)

    def _any(self, entries: Mask) -> Mask:
        return self._sums(entries) > 0
