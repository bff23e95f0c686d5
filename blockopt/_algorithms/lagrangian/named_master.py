"""The master's own part of a program, as components of the dual function that a named method sees."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._pricing import BlockOracle, Decomposition, Master, Query
from ..._program import Array, Block, Builder, Conic, Evaluation, Indices, Run, Sparse, selection
from ..._program.arrays import components
from ..._solvers import Solution, recession_cone, solve
from ..algorithm import Verdict
from ..stabilized_cuts import StabilizedCuts, Trial

Ray = tuple[float, Array]  # its cost, and its usage of the priced rows


class MasterAnswer(NamedTuple):
    """Each piece's cost and usage at the master's best point, and a proven bound on their priced sum.

    If the master is unbounded there are only `rays`, and if its solver fails there is nothing.
    """

    bound: float = -math.inf
    costs: Any = None
    usage: Any = None
    rays: tuple[Ray, ...] = ()


class MasterOracle:
    """Minimises the master's cost, terms included, plus `prices @ link @ z`. Integer columns are relaxed.

    The master falls apart into independent pieces, such as the periods of a penalty. Each is a component of
    its own, since a model of their sum would need exponentially many cuts. Terms are stated in full if all
    can be; otherwise their cuts are refined at each set of prices.
    """

    def __init__(self, decomposition: Decomposition, regularize: bool) -> None:
        self._decomposition, self._cuts = decomposition, StabilizedCuts(decomposition, regularize)
        models = [
            None if term.summary().chosen_cuts else term.complete() for term in decomposition.program.terms
        ]
        stated = [model for model in models if model is not None and not model.integer.any()]
        self._is_stated = len(stated) == len(models)
        self._master = _relaxed(decomposition.master(stated if self._is_stated else None))
        problem = self._master.problem
        self._oracle = BlockOracle(Block("the master", problem), self._master.link, np.zeros(problem.size))
        self._pieces = _pieces(decomposition)
        self.count = int(self._pieces.max(initial=0)) + 1
        self.is_empty = not (problem.size or problem.matrix.shape[0] or problem.cones or models)
        self._edges: dict[tuple[int, float], Ray | None] = {}

    def settle(
        self, solve_on: Callable[[Master], Solution], tolerance: float, run: Run, **options: Any
    ) -> Solution:
        """`solve_on` the master, and again as its terms gain cuts. `options` are those of `StabilizedCuts.refine`."""
        if self._is_stated:
            return solve_on(self._master)

        def attempt(master: Master) -> Trial:
            found = solve_on(_relaxed(master))
            point = None if found.x is None else found.x[: master.problem.size]
            return Trial(
                "optimal" if found.status == "limit" and point is not None else found.status,
                point,
                found.value,
                found,
            )

        refined = self._cuts.refine(
            attempt, lambda trial: tolerance or 1e-7 * abs(trial.value), run, **options
        )
        self._master = _relaxed(refined.master)
        return refined.plain.detail

    def respond(self, prices: Array, tolerance: float, run: Run) -> MasterAnswer:
        return (
            self._respond_stated(prices, run)
            if self._is_stated
            else self._respond_by_cuts(prices, tolerance, run)
        )

    def _respond_stated(self, prices: Array, run: Run) -> MasterAnswer:
        if not self._master.problem.size:
            self._require_feasible(run)
            offset = self._master.problem.offset
            return MasterAnswer(offset, np.array([offset]), sp.csr_array((1, len(prices))))
        reply = self._oracle.answer(Query(prices, exact=False), run=run)
        if reply.point is None:
            self._require_feasible(run)
            return MasterAnswer()
        if reply.ray is not None:
            return MasterAnswer(
                rays=self._sharpened(prices, reply.ray, run) or self._split(prices, reply.ray)
            )
        return MasterAnswer(reply.bound, *self._by_piece(self._master.problem, reply.point))

    def _respond_by_cuts(self, prices: Array, tolerance: float, run: Run) -> MasterAnswer:
        base, link, visited = self._decomposition.base, self._decomposition.link, []

        def notice(trial: Trial, evaluations: tuple[Evaluation, ...]) -> bool:
            costs, usage = self._by_piece(base, trial.point[: base.size])
            for inputs, evaluation in zip(self._decomposition.inputs, evaluations):
                costs[self._pieces[inputs[0]] if len(inputs) else 0] += evaluation.lower
            if np.isfinite(costs).all():
                visited.append((costs.sum() + prices @ (link @ trial.point[: base.size]), costs, usage))
            return False

        found = self.settle(lambda master: solve(_priced(master, prices), run), tolerance, run, notice=notice)
        if found.status == "unbounded":
            return MasterAnswer(rays=self._split(prices, found.ray))
        if found.x is None or not visited:
            self._require_feasible(run)
            return MasterAnswer()
        _, costs, usage = min(visited, key=lambda entry: entry[0])
        return MasterAnswer(found.bound if self._master.valid else -math.inf, costs, usage)

    def _require_feasible(self, run: Run) -> None:
        """At the edge of a cone's prices a solver may say anything, so infeasibility is judged without costs."""
        if solve(self._master.problem.costless(), run).status == "infeasible":
            raise Verdict("infeasible")
        run.check()

    def _membership(self, size: int) -> Sparse:
        """The matrix that sums the first `size` of the master's columns by piece."""
        labels = np.zeros(max(size, self._master.problem.size), int)
        labels[: len(self._pieces)] = self._pieces
        for (_, columns), inputs in zip(self._master.models, self._decomposition.inputs):
            labels[columns] = labels[inputs[0]] if len(inputs) else 0
        return sp.csr_array(selection(labels[:size], self.count).T)

    def _by_piece(self, problem: Conic, z: Array) -> tuple[Array, Sparse]:
        members, seen = self._membership(len(z)), self._decomposition.base.size
        costs = members @ ((problem.cost + 0.5 * problem.curvature * z) * z)
        costs[0] += problem.offset
        return costs, members[:, :seen] @ sp.diags_array(z[:seen]) @ self._decomposition.link.T

    def _split(self, prices: Array, ray: Array) -> tuple[Ray, ...]:
        """The pieces of `ray` that exclude `prices`."""
        parts = self._membership(len(ray)) @ sp.diags_array(ray)
        rays = zip(parts @ self._master.problem.cost, (parts @ self._master.link.T).toarray())
        return tuple((cost, usage) for cost, usage in rays if cost + usage @ prices < 0)

    def _sharpened(self, prices: Array, ray: Array, run: Run) -> tuple[Ray, ...]:
        """Better rays than a solver's: those that bound single prices, or else the deepest for a cone."""
        usage, problem = self._master.link @ ray, self._master.problem
        edges = (self._edge(row, np.sign(usage[row]), run) for row in np.flatnonzero(usage).tolist())
        rays = [edge for edge in edges if edge and edge[0] + edge[1] @ prices < 0]
        if not rays and problem.cones:
            # By Moreau's decomposition, this ray's cut touches the domain nearest to the prices.
            found = solve(self._directions(cost=prices, curvature=abs(prices).max() or 1.0), run)
            if found.status == "optimal" and found.value < 0:
                rays.append((problem.cost @ found.x[: problem.size], found.x[problem.size :]))
        return tuple(rays)

    def _edge(self, row: int, sign: float, run: Run) -> Ray | None:
        """The cheapest ray that uses one priced row alone."""
        if (row, sign) not in self._edges:
            usage = sign * (np.arange(len(self._decomposition.lower)) == row)
            found = solve(self._directions(lower=usage, upper=usage), run)
            self._edges[row, sign] = (found.value, usage) if found.status == "optimal" else None
        return self._edges[row, sign]

    def _directions(self, **facts: Any) -> Conic:
        """The master's recession cone, and then columns with these `facts` for a direction's usage."""
        builder, link = Builder(), self._master.link
        direction = builder.embed(recession_cone(self._master.problem))
        usage = builder.columns(link.shape[0], **facts)
        builder.rows([(link, direction), (-sp.eye_array(len(usage)), usage)], 0.0, 0.0)
        return builder.build()

    def duals(self, prices: Array) -> tuple[Array, Array]:
        """The duals of all the program's couplings that go with `prices`."""
        problem = self._master.problem
        duals = np.zeros(len(problem.row_lower)), np.zeros(len(problem.cone_offset))
        if (len(duals[0]) or len(duals[1])) and (
            found := solve(_priced(self._master, prices))
        ).status == "optimal":
            duals = found.row_duals, found.cone_duals
        return self._decomposition.coupling_duals(prices, *duals)


def _relaxed(master: Master) -> Master:
    return master._replace(problem=master.problem.relaxed())


def _priced(master: Master, prices: Array) -> Conic:
    return master.problem.but(cost=master.problem.cost + prices @ master.link)


def _pieces(decomposition: Decomposition) -> Indices:
    """The piece of each column of the master, the terms' own aside. All that see no price share one."""
    base = decomposition.base
    if not base.size:
        return np.zeros(0, int)
    ties = [base.ties()]
    ties += [sp.csr_array(selection(inputs, base.size).sum(axis=0)[None]) for inputs in decomposition.inputs]
    labels = components(sp.vstack(ties, "csr"))[1]
    labels[~np.isin(labels, labels[decomposition.link.indices])] = -1
    return np.unique(labels, return_inverse=True)[1]
