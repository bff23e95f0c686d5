"""Branch-and-cut in one tree, for a master whose terms are known only through cuts."""

import math
from typing import NamedTuple

import numpy as np

from .._plan import THRESHOLDS
from .._program import Array, SearchTree
from .._solvers import Solution
from .algorithm import Context
from .stabilized_cuts import Trial, evaluate_terms
from .warm_master import WarmMaster

_SOURCE = "branch-and-cut"


class _CutNode(NamedTuple):
    """Bounds on the integers. `branch` is the side, the column and the distance by which it was made."""

    lower: Array
    upper: Array
    branch: tuple[int, int, float] | None = None


class BranchAndCut:
    """Best-first search on a warm LP that grows by the terms' cuts (Laporte and Louveaux 1993).

    At an integral node, add LP cuts first. Evaluate the terms exactly only if none of those is violated.
    """

    def __init__(self, context: Context) -> None:
        self._decomposition, self._base = context.unpriced, context.narrowed
        self._incumbent, self._run = context.incumbent, context.run
        self._integers = np.flatnonzero(self._decomposition.base.integer)
        self._lp = WarmMaster()
        # Pseudo-costs: the sum and the count of the gains from branching, down and up, on each integer.
        self._gains = np.zeros((2, 2, len(self._integers)))
        self._promising: tuple[float, Array | None] = math.inf, None
        self._visits, self._next_offer = 0, THRESHOLDS.first_offer

    def search(self) -> None:
        """Search until the gap is met, or until the master or the tree no longer suits this method."""
        if not self._load():
            return
        incumbent, problem = self._incumbent, self._master.problem
        root = _CutNode(np.ceil(problem.lower[self._integers]), np.floor(problem.upper[self._integers]))
        tree, ceiling, idle = SearchTree(incumbent.bound, root), incumbent.value, 0
        for bound, node in tree:
            if incumbent.done or (idle := idle + 1) > THRESHOLDS.nodes_per_cut:
                return
            if (found := self._solve(node, bound)).status not in ("optimal", "infeasible"):
                return
            bound, children = max(bound, found.bound), []
            if found.x is not None and not incumbent.settles(bound):
                children = self._branch(node, found.x[self._integers])
                if not children and bound > tree.waiting + 1e-9 * abs(bound):
                    children = [node._replace(branch=None)]  # its turn has not come
                elif not children and self._refine(found.x, bound):
                    if not self._load():
                        return
                    children, idle = [node._replace(branch=None)], 0
            tree.branch(bound, children[::-1])
            if (least := min(tree.bound, ceiling)) < math.inf:
                incumbent.prove(least, _SOURCE)
            incumbent.report(pause=1.0)

    def _solve(self, node: _CutNode, parent_bound: float) -> Solution:
        self._run.check()
        self._run.counts["nodes"] += 1
        with self._run.phase("search"):
            found = self._lp.solve(self._run, (self._integers, node.lower, node.upper), duals=False)
        if node.branch is not None and found.x is not None:
            side, column, distance = node.branch
            self._gains[:, side, column] += max(found.bound - parent_bound, 0) / distance, 1
        return found

    def _branch(self, node: _CutNode, values: Array) -> list[_CutNode]:
        """Two children on the fractional column of the best pseudo-costs; none if all are integral."""
        down = values - np.floor(values)
        fractional = np.minimum(down, 1 - down) > 1e-7
        if not fractional.any():
            return []
        sums, counts = self._gains
        rates = np.where(counts > 0, sums / np.maximum(counts, 1), sums.sum() / max(counts.sum(), 1))
        rates += 1e-3 * rates.mean() or 1.0
        column = int(np.where(fractional, rates[0] * down * rates[1] * (1 - down), -1).argmax())
        below, above = node.upper.copy(), node.lower.copy()
        below[column], above[column] = math.floor(values[column]), math.ceil(values[column])
        return [
            _CutNode(node.lower, below, (0, column, down[column])),
            _CutNode(above, node.upper, (1, column, 1 - down[column])),
        ]

    def _refine(self, point: Array, bound: float) -> bool:
        """Cheap cuts at an integral point, or else its exact price. Returns whether the terms learnt anything."""
        incumbent, decomposition, before = self._incumbent, self._decomposition, self._incumbent.refinements
        trial, tolerance = (
            Trial("optimal", self._master.problem.rounded(point), bound),
            incumbent.tolerance(bound),
        )
        value, evaluations = evaluate_terms(decomposition, self._master, trial, tolerance, self._run)
        refined = any(evaluation.refined for evaluation in evaluations)
        x, self._visits = trial.point[: decomposition.program.shared.size], self._visits + 1
        if not refined or value <= bound + 0.1 * tolerance:
            incumbent.offer(x, _SOURCE)
        elif value < self._promising[0]:
            self._promising = value, x
        if self._visits >= self._next_offer:
            (value, best), self._promising = self._promising, (math.inf, None)
            self._next_offer = 4 * self._visits
            if best is not None and value < incumbent.value:
                incumbent.offer(best, _SOURCE)
        return refined or incumbent.refinements > before

    def _load(self) -> bool:
        """Bring the LP up to the terms' models. Returns whether the master suits this method."""
        with self._run.phase("master"):
            master = self._master = self._decomposition.master(base=self._base)
            count = master.problem.integer.sum()
            suits = master.valid and master.problem.is_linear and count == len(self._integers)
            if suits := suits and 0 < count <= THRESHOLDS.branch_and_cut_integers:
                self._lp.load(master.problem)
            return bool(suits)
