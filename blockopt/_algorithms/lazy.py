"""Branch-and-cut in one tree, for a master whose terms are known only through cuts."""

import heapq
import itertools
import math
from typing import NamedTuple

import numpy as np

from .._pricing import Decomposition, Master
from .._program import Array, Conic, Incumbent, Run
from .._solvers import Linear, Solution

_MOST_INTEGERS = 100  # beyond them a MIP solver's presolve and cuts outweigh its starting afresh each round
_NODES_PER_CUT = 5000  # without a new cut, after which the tree is the hard part and a MIP solver's job
_FIRST_OFFER = 16  # whole points that get cheap cuts before the best of them is priced in any case
_SOURCE = "branch-and-cut"


class _Node(NamedTuple):
    """Bounds on the integers. `branch` is the side, the column and the distance by which it was made."""

    lower: Array
    upper: Array
    branch: tuple[int, int, float] | None = None


class LazyTree:
    """Best-first search on a warm LP that grows by the terms' cuts (Laporte and Louveaux 1993).

    A node whose solution is whole asks for cheap cuts. Only if it survives those is it priced exactly, so
    that little is spent on points which are not the best.
    """

    def __init__(
        self, decomposition: Decomposition, incumbent: Incumbent, run: Run, base: Conic | None = None
    ) -> None:
        self._decomposition, self._incumbent, self._run, self._base = decomposition, incumbent, run, base
        self._integers = np.flatnonzero(decomposition.base.integer)
        self._gains = np.zeros((2, 2, len(self._integers)))  # the sum and the count, down and up
        self._promising: tuple[float, Array | None] = math.inf, None
        self._visits, self._next_offer = 0, _FIRST_OFFER

    def search(self) -> None:
        """Search until the gap is met, or until the master or the tree no longer suits this method."""
        incumbent, run, order = self._incumbent, self._run, itertools.count()
        self._master = self._decomposition.master(base=self._base)
        if not self._suits(self._master):
            return
        problem, self._linear = self._master.problem, Linear(self._master.problem)
        root = _Node(np.ceil(problem.lower[self._integers]), np.floor(problem.upper[self._integers]))
        heap, closed, idle, reported = [(incumbent.bound, 0, root)], incumbent.value, 0, run.elapsed
        while heap and not incumbent.done and idle < _NODES_PER_CUT:
            bound, _, node = heapq.heappop(heap)
            found = self._solve(node, bound)
            if found.status not in ("optimal", "infeasible"):
                break
            bound, idle, children = max(bound, found.bound), idle + 1, []
            if found.x is not None and not incumbent.settles(bound):
                children = self._branch(node, found.x[self._integers])
                if not children and heap and bound > heap[0][0] + 1e-9 * abs(bound):
                    children = [node._replace(branch=None)]  # its turn has not come
                elif not children and self._refine(found.x, bound):
                    if not self._reload():
                        break
                    children, idle = [node._replace(branch=None)], 0
            closed = closed if children else min(closed, bound)
            for child in children:
                heapq.heappush(heap, (bound, -next(order), child))
            if (least := min(closed, heap[0][0] if heap else math.inf)) < math.inf:
                incumbent.prove(least, _SOURCE)
            if run.elapsed > reported + 1.0:
                reported = run.elapsed
                incumbent.report()

    def _suits(self, master: Master) -> bool:
        count = master.problem.integer.sum()
        return (
            master.valid and master.problem.is_linear and 0 < count == len(self._integers) <= _MOST_INTEGERS
        )

    def _solve(self, node: _Node, parent_bound: float) -> Solution:
        self._run.check()
        self._run.counts["nodes"] += 1
        with self._run.phase("search"):
            self._linear.set_bounds(node.lower, node.upper, self._integers)
            found = self._linear.solve(self._run, duals=False)
        if node.branch is not None and found.x is not None:
            side, column, distance = node.branch
            self._gains[:, side, column] += max(found.bound - parent_bound, 0) / distance, 1
        return found

    def _branch(self, node: _Node, values: Array) -> list[_Node]:
        """Two children on the fractional column of the best pseudo-costs; none if all are whole."""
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
            _Node(node.lower, below, (0, column, down[column])),
            _Node(above, node.upper, (1, column, 1 - down[column])),
        ]

    def _refine(self, point: Array, bound: float) -> bool:
        """Cheap cuts at a whole point, or else its exact price. Returns whether the terms learnt anything."""
        incumbent, decomposition, run = self._incumbent, self._decomposition, self._run
        point, tolerance = self._master.problem.rounded(point), 0.1 * incumbent.tolerance(bound)
        refined, value, before = False, bound, incumbent.refinements
        for term, inputs, (model, columns) in zip(
            decomposition.program.terms, decomposition.inputs, self._master.models
        ):
            with run.phase("cuts"):
                found = term.evaluate(point[inputs], run, exact=False, tolerance=tolerance, cutoff=math.inf)
            run.counts["term_calls"] += 1
            refined, value = refined or found.refined, value + found.lower - model.value(point[columns])
        x, self._visits = point[: decomposition.program.shared.size], self._visits + 1
        if not refined or value <= bound + tolerance:
            incumbent.offer(x, _SOURCE)
        elif value < self._promising[0]:
            self._promising = value, x
        if self._visits >= self._next_offer or (incumbent.x is None and run.remaining < 2 * run.elapsed):
            (value, best) = self._promising
            self._promising = (math.inf, None)
            self._next_offer = 4 * self._visits
            if best is not None and value < incumbent.value:
                incumbent.offer(best, _SOURCE)
        return refined or incumbent.refinements > before

    def _reload(self) -> bool:
        """Bring the LP up to the terms' models, by adding rows where those have only grown."""
        with self._run.phase("master"):
            old, self._master = self._master.problem, self._decomposition.master(base=self._base)
            new, height, entries = self._master.problem, len(old.row_upper), old.matrix.nnz
            if not self._suits(self._master):
                return False
            pairs = [(old.cost, new.cost), (old.lower, new.lower), (old.upper, new.upper)]
            pairs += [(old.row_lower, new.row_lower[:height]), (old.row_upper, new.row_upper[:height])]
            pairs += [(old.matrix.indptr, new.matrix.indptr[: height + 1])]
            pairs += [
                (old.matrix.indices, new.matrix.indices[:entries]),
                (old.matrix.data, new.matrix.data[:entries]),
            ]
            if old.offset == new.offset and all(np.array_equal(*pair) for pair in pairs):
                self._linear.add_rows(new.matrix[height:], new.row_lower[height:], new.row_upper[height:])
            else:
                self._linear = Linear(new)
            return True
