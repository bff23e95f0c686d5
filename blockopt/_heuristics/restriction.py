"""A program restricted to chosen columns and bounds: the problem that every heuristic solves."""

import math
from collections import defaultdict
from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import _solvers as solvers
from .._pricing import Lagrangian, Region
from .._program import Array, Builder, Conic, External, Incumbent, Indices, Run, selection
from .._program.arrays import difference
from .._solvers.lazy_rows import solve_lazily

_POLISH_ROUNDS = 30


class Restriction:
    """Each priced block keeps one pooled column, or mixes several, or is stated in full within bounds."""

    def __init__(self, lagrangian: Lagrangian, region: Region) -> None:
        self._decomposition, self._pool, self._region = lagrangian.decomposition, lagrangian.pool, region
        self._mixes: list[tuple[list[int], Indices, Indices]] = []
        self._stated: list[tuple[int, int, Array, Array]] = []
        self._held = np.zeros(0, int), np.zeros(0, int)

    def hold(self, blocks: Indices, columns: Indices) -> None:
        """Each of `blocks`, none of which is a user's oracle, takes its one of `columns`."""
        self._held = blocks, columns

    def mix(self, members: list[int], columns: Indices, convexified: bool = False) -> None:
        """Each of these identical blocks takes a convex combination of integral `columns` that agree on its integers.

        `convexified` drops that condition, and admits fractional columns and rays.
        """
        patterns = np.zeros(len(columns), int) if convexified else self._pool.pattern[columns]
        self._mixes.append((members, columns, np.unique(patterns, return_inverse=True)[1]))

    def state(self, kind: int, block: int, lower: Array, upper: Array) -> None:
        self._stated.append((kind, block, lower, upper))

    def _build(self, relax: bool, cautious: bool = False) -> Conic:
        """Columns: the mixes' weights and counts, the stated blocks, and last the master, whose size varies.

        If `cautious`, terms have their upper models where there are any.
        """
        decomposition, pool, builder = self._decomposition, self._pool, Builder()
        columns = np.concatenate([np.zeros(0, int), *(columns for _, columns, _ in self._mixes)])
        self._weights = builder.columns(len(columns), cost=pool.cost[columns], lower=0)
        usage, fixed = pool.usage[columns], np.zeros(len(decomposition.lower))
        if self._mixes:
            sizes = np.array([patterns.max() + 1 for _, _, patterns in self._mixes])
            counts = np.array([len(members) for members, _, _ in self._mixes], float)
            pattern = np.concatenate(
                [p + first for (_, _, p), first in zip(self._mixes, np.cumsum(sizes) - sizes)]
            )
            mix, choice = np.repeat(np.arange(len(sizes)), sizes), np.repeat(sizes > 1, sizes)
            taken = builder.columns(
                len(mix), lower=np.where(choice, 0, counts[mix]), upper=counts[mix], integer=choice
            )
            pointed = ~pool.ray[columns]
            sums = selection(pattern[pointed], len(mix)).T
            builder.rows([(sums, self._weights[pointed]), (-sp.eye_array(len(mix)), taken)], 0, 0)
            builder.rows([(selection(mix, len(sizes)).T, taken)], counts, counts)
            # A mix's columns differ in few rows, so stating them against its first one keeps the rows sparse.
            anchors = columns[pointed][np.searchsorted(mix[pattern[pointed]], np.arange(len(sizes)))]
            fixed = counts @ pool.usage[anchors]
            usage = difference(usage, sp.diags_array(pointed * 1.0) @ pool.usage[anchors[mix[pattern]]])
        fixed = fixed + pool.usage[self._held[1]].sum(axis=0)
        builder.offset += pool.cost[self._held[1]].sum()
        parts, self._places = [(usage.T, self._weights)], []
        for kind, block, lower, upper in self._stated:
            problem = decomposition.program.blocks[block].problem
            assert isinstance(problem, Conic)
            cost = problem.cost + decomposition.program.shared.cost[decomposition.program.span(block)]
            self._places.append(builder.embed(problem.but(cost=cost, lower=lower, upper=upper)))
            parts.append((decomposition.links[kind], self._places[-1]))
        master = decomposition.master(
            [_upper_model(term) for term in decomposition.program.terms] if cautious else None,
            self._region.base,
        )
        self._valid = master.valid
        self._z = builder.embed(master.problem.relaxed() if relax else master.problem)
        self._priced_rows = builder.rows(
            [*parts, (master.link, self._z)], decomposition.lower - fixed, decomposition.upper - fixed
        )
        return builder.build()

    def stated_part(self, solution: Array) -> Array:
        """The program's x from a vector of the restriction, with zeros for the blocks that mix."""
        program, kept = self._decomposition.program, self._decomposition.kept
        x = np.zeros(program.shared.size)
        x[kept] = solution[self._z[: len(kept)]]
        for (_, block, _, _), places in zip(self._stated, self._places):
            x[program.span(block)] = solution[places]
        return x

    def _read(self, solution: Array, relax: bool) -> tuple[Array, float]:
        """The program's x, and the cost that x does not show: users' oracles', and what convexifying adds."""
        program, pool = self._decomposition.program, self._pool
        x, opaque_cost, first = self.stated_part(solution), 0.0, 0
        x += pool.combine(self._held[1], np.ones(len(self._held[1])), self._held[0])
        for members, columns, patterns in self._mixes:
            weights, waiting = solution[first : first + len(columns)], list(members)
            first += len(columns)
            used = defaultdict(list)
            for position in np.flatnonzero(weights > 0).tolist():
                used[patterns[position]].append(position)
            for positions in used.values():
                chosen = columns[positions]
                total = float(weights[positions] @ ~pool.ray[chosen])
                for _ in range(min(round(total), len(waiting))):
                    span, shares = program.span(block := waiting.pop(0)), weights[positions] / total
                    x[span] = shares @ np.array([pool.points[column] for column in chosen])
                    problem = program.blocks[block].problem
                    if isinstance(problem, External) or (relax and problem.integer.any()):
                        opaque_cost += shares @ pool.cost[chosen] - program.shared.cost[span] @ x[span]
                        opaque_cost -= problem.value(x[span]) if isinstance(problem, Conic) else 0.0
            if waiting:
                x[program.span(waiting[0])] = np.nan
        return x, opaque_cost

    def _start(self, problem: Conic, x: Array | None) -> Array | None:
        """The incumbent's integers, if they are all that the problem has and they fit its bounds."""
        if x is None:
            return None
        start, kept = np.full(problem.size, np.nan), self._decomposition.kept
        start[self._z[: len(kept)]] = x[kept]
        for (_, block, _, _), places in zip(self._stated, self._places):
            start[places] = self._decomposition.program.part(x, block)
        fits = ((problem.lower <= start) & (start <= problem.upper))[problem.integer].all()
        return np.where(problem.integer, start, np.nan) if fits else None

    def _solve(self, problem: Conic, incumbent: Incumbent, **limits: Any) -> solvers.Solution:
        """Couplings that have no price are left out until they are violated."""
        likely = np.diff(self._decomposition.link.indptr) > 0
        if incumbent.duals[0] is not None:
            likely |= self._decomposition.prices_from(incumbent.duals[0]) != 0
        return solve_lazily(problem, self._priced_rows, likely, incumbent.run, **limits)

    def search(self, incumbent: Incumbent, run: Run, source: str, **limits: Any) -> solvers.Solution:
        """Solve the restriction and offer what it yields. `limits` go to the solver.

        A solution may be dearer than the terms' models said. Its integers are then held while the rest is
        optimised again with the new cuts.
        """
        problem = self._build(incumbent.relax, cautious="nodes" in limits and not incumbent.relax)
        start = self._start(problem, incumbent.x)
        cutoff = incumbent.worthwhile if start is None and self._valid else math.inf
        limits = {
            "gap": 0.1 * incumbent.gap,
            "target": incumbent.sufficient,
            "cutoff": cutoff,
            "start": start,
            **limits,
        }
        first = found = self._solve(problem, incumbent, **limits)
        for _ in range(_POLISH_ROUNDS):
            if (
                found.x is None
                or found.status == "unbounded"
                or (self._valid and found.value >= incumbent.value)
            ):
                break
            x, opaque_cost = self._read(found.x, incumbent.relax)
            evaluations = incumbent.offer(x, source, opaque_cost)
            if incumbent.done or not any(evaluation.refined for evaluation in evaluations or ()):
                break
            if self._valid and incumbent.value - found.value <= 0.05 * incumbent.tolerance():
                break
            held = np.flatnonzero(problem.integer[: self._z[0] + len(self._decomposition.kept)])
            found = self._solve(
                self._build(incumbent.relax).holding(held, found.x), incumbent, gap=0.1 * incumbent.gap
            )
        run.check()
        return first


def _upper_model(term: Any) -> Conic:
    return (hasattr(term, "upper_model") and term.upper_model()) or term.model()
