"""Mixed-integer convex problems by outer approximation."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._program import FEASIBILITY, Array, Builder, Cone, Conic, Indices, Run, Sparse, selection
from .backend import Request
from .scaling import columns_around, cost_unit, with_balanced_cones
from .solution import Solution

_TANGENTS = 12  # laid evenly over each curved column's range before the first solve


def implied_bounds(problem: Conic, rounds: int = 3) -> tuple[Array, Array]:
    """Column bounds tightened by what each row leaves once its other columns are at their most helpful."""
    both = sp.vstack([problem.matrix, -problem.matrix], format="coo")
    both.eliminate_zeros()
    side = np.concatenate([problem.row_upper, -problem.row_lower])
    rows, columns, entries = both.row, both.col, both.data
    lower, upper, positive = problem.lower.copy(), problem.upper.copy(), entries > 0
    for _ in range(rounds):
        least = entries * np.where(positive, lower[columns], upper[columns])
        endless = np.isinf(least)
        least[endless] = 0
        room = (side - np.bincount(rows, least, len(side)))[rows] + least
        usable = np.bincount(rows, endless, len(side))[rows] == endless
        np.minimum.at(upper, columns[usable & positive], (room / entries)[usable & positive])
        np.maximum.at(lower, columns[usable & ~positive], (room / entries)[usable & ~positive])
    return lower, upper


def _separator(cone: Cone, point: Array) -> Array:
    """A vector of the dual cone that makes an obtuse angle with `point`, which is outside the cone."""
    if cone.kind == "soc":
        return np.concatenate([[1.0], -point[1:] / (np.linalg.norm(point[1:]) or 1.0)])
    if cone.kind == "psd":
        vector, (row, column) = np.linalg.eigh(cone.unpacked(point))[1][:, 0], np.tril_indices(cone.order)
        return vector[row] * vector[column] * np.where(row == column, 1, np.sqrt(2))
    x, y, z = point
    if cone.kind == "exp":
        ratio = float(np.clip(x / y, -12, 12)) if y > 0 else 12.0
        return np.array([-np.exp(ratio), np.exp(ratio) * (ratio - 1), 1.0])
    ratio = float(np.clip(max(x, 1e-12) / max(y, 1e-12), 1e-8, 1e8))
    alpha = cone.alpha
    return np.array([alpha * ratio ** (alpha - 1), (1 - alpha) * ratio**alpha, -np.sign(z)])


def _signs(cone: Cone) -> Array:
    """Cheap members of the dual cone, one a row, that start its approximation."""
    if cone.kind == "soc":
        spokes = sp.eye_array(cone.size, format="csr")[min(cone.size - 1, 1) :]
        return selection(np.zeros(2 * spokes.shape[0], int), cone.size) + sp.vstack([spokes, -spokes])
    if cone.kind == "psd":
        return sp.eye_array(cone.size, format="csr")[np.cumsum(np.arange(1, cone.order + 1)) - 1]
    return np.eye(3)[1:] if cone.kind == "exp" else np.eye(3)[:2]


def _stacked(cuts: list[tuple[Sparse, Array]]) -> tuple[Sparse, Array]:
    return sp.vstack([matrix for matrix, _ in cuts], format="csr"), np.concatenate([side for _, side in cuts])


class OuterApproximation:
    """A polyhedral model of a problem's cones and curvature. Its cuts outlive changes of cost and bounds.

    Each round solves the mixed-integer linear model for a bound and an integer assignment, then the convex
    problem with that assignment for a point and for cuts from its duals (Duran and Grossmann 1986; Coey,
    Lubin and Vielma 2020).

    A long cone |x| <= t would need exponentially many cuts, so it is split into shares s_i >= x_i^2 / t that
    add up to at most t, each with tangents of its own (Vielma, Dunning, Huchette and Lubin 2017).
    """

    def __init__(self, problem: Conic, solve: Callable[..., Solution]) -> None:
        self._solve, self._has_solved = solve, False
        self._begin(problem, problem.magnitudes)

    def _begin(self, problem: Conic, columns: Array) -> None:
        """The first cuts, on cones that are balanced for columns of these sizes."""
        self._problem = problem = with_balanced_cones(problem, columns)
        self._columns = columns
        self._curved = np.flatnonzero(problem.curvature)
        sizes = np.array([cone.size for cone in problem.cones], int)
        self._ends = np.concatenate([[0], np.cumsum(sizes)])
        self._split = np.array([cone.kind == "soc" and cone.size > 3 for cone in problem.cones], bool)
        heads = np.repeat(self._ends[:-1], sizes)
        self._tails = np.flatnonzero(np.repeat(self._split, sizes) & (heads != np.arange(len(heads))))
        self._heads = heads[self._tails]
        self._width = problem.size + len(self._curved) + len(self._tails)
        self._cuts: list[tuple[Sparse, Array]] = []  # matrix @ (x, halved squares, shares) >= side
        lower, upper = (side[self._curved] for side in implied_bounds(problem))
        ranged = np.flatnonzero(np.isfinite(upper - lower))
        for share in np.linspace(0, 1, _TANGENTS):
            self._tangents(ranged, (lower[ranged] * (1 - share) + upper[ranged] * share))
        if problem.cones:
            self._supports(sp.block_diag([sp.coo_array(_signs(cone)) for cone in problem.cones], "csr"))
        if len(self._tails):
            firsts, owner = np.unique(self._heads, return_inverse=True)
            self._supports(selection(firsts, self._ends[-1]), -selection(owner, len(firsts)).T)
            even = 1 / np.sqrt(np.bincount(owner)[owner])
            for slope in (even, -even, even / 3, -even / 3):
                self._share_tangents(np.arange(len(self._tails)), slope)

    def _share_tangents(self, which: Indices, slope: Array) -> None:
        """s + 2 slope x + slope^2 t >= 0, which touches s = x^2 / t where x / t = -slope."""
        tails, heads = (selection(rows[which], self._ends[-1]) for rows in (self._tails, self._heads))
        duals = sp.diags_array(2 * slope) @ tails + sp.diags_array(slope**2) @ heads
        self._supports(duals, selection(which, len(self._tails)))

    def _tangents(self, which: Indices, at: Array) -> None:
        count = len(which)
        columns = np.column_stack([self._curved[which], self._problem.size + which]).ravel()
        entries = np.column_stack(
            [-at * (abs(at) > 1e-7 * np.minimum(self._columns[self._curved[which]], 1)), np.ones(count)]
        ).ravel()
        matrix = sp.csr_array((entries, columns, 2 * np.arange(count + 1)), shape=(count, self._width))
        self._cuts.append((matrix, -(at**2) / 2))

    def _supports(self, duals: Sparse, shares: Sparse | None = None) -> None:
        """The cuts `duals @ (the cones' rows) + shares @ s >= 0`."""
        squares = sp.csr_array((duals.shape[0], len(self._curved)))
        shares = sp.csr_array((duals.shape[0], len(self._tails))) if shares is None else shares
        matrix = sp.hstack([duals @ self._problem.cone_matrix, squares, shares], format="csr")
        self._cuts.append((matrix, -(duals @ self._problem.cone_offset)))

    def _cone_cuts(self, duals: Array) -> None:
        """Cuts for each cone whose part of `duals` is not negligible."""
        ends, sizes = self._ends, np.diff(self._ends)
        largest = np.maximum.reduceat(abs(duals), ends[:-1])
        active = largest > 1e-8 * largest.max()
        scaled = duals / np.repeat(np.where(largest > 0, largest, 1), sizes)
        rows = sp.csr_array((scaled, np.arange(len(duals)), ends), shape=(len(sizes), len(duals)))
        self._supports(rows[np.flatnonzero(active & ~self._split)])
        slopes = (scaled * np.repeat(active, sizes))[self._tails]  # over the head, the largest entry
        steep = np.flatnonzero(abs(slopes) > 1e-5)
        self._share_tangents(steep, slopes[steep])

    def _learn(self, convex: Solution) -> None:
        if convex.x is not None:
            self._tangents(np.arange(len(self._curved)), convex.x[self._curved])
        if self._problem.cones and convex.cone_duals is not None:
            self._cone_cuts(convex.cone_duals)

    def separate(self, lifted: Array) -> tuple[Sparse, Array]:
        """Cut off a point of the model that the problem does not allow; the new rows are `matrix @ x >= side`."""
        problem, known = self._problem, len(self._cuts)
        x, squares = lifted[: problem.size], lifted[problem.size :][: len(self._curved)]
        noise = 1e-12 * np.minimum(self._columns[self._curved], 1) ** 2
        short = np.flatnonzero(x[self._curved] ** 2 / 2 > squares * (1 + 1e-9) + noise)
        self._tangents(short, x[self._curved[short]])
        if problem.cones:
            parts = problem.cone_parts(problem.cone_matrix @ x + problem.cone_offset)
            outside = problem.cone_rows.violations(x, np.maximum(abs(x), self._columns)) > 1e-9
            normals = [_separator(cone, at) if out else 0 * at for (cone, at), out in zip(parts, outside)]
            self._cone_cuts(np.concatenate(normals))
        return _stacked(self._cuts[known:])

    def model(self, problem: Conic) -> Conic:
        """The linear model. Its columns are the problem's, then one for each curved column's halved square,
        then the shares of the split cones."""
        matrix, side = _stacked(self._cuts)
        self._cuts, builder = [(matrix, side)], Builder()
        builder.embed(problem.but(curvature=0 * problem.cost, cones=()))
        builder.columns(len(self._curved), cost=problem.curvature[self._curved], lower=0)
        builder.columns(len(self._tails), lower=0)
        builder.rows([(matrix, np.arange(builder.size))], lower=side)
        return builder.build()

    def solve(self, problem: Conic, run: Run | None, **options: Any) -> Solution:
        """Solve `problem`, which differs from the first in linear cost and column bounds at most."""
        best, request = Solution("limit"), Request(run, **options)
        gap, slack, cutoff, start = request.gap, request.slack, request.cutoff, request.start
        seen: set[bytes] = set()

        def offer(x: Array | None) -> None:
            if x is not None and problem.value(x) < best.value and problem.violation(x) <= FEASIBILITY:
                best.x, best.value = x, problem.value(x)

        def finished() -> bool:
            allowed = max(slack, max(gap, 1e-7) * abs(best.value), 1e-8 * scale)
            if best.x is not None and best.value - best.bound <= allowed:
                best.status = "optimal"
            elif best.bound >= cutoff:
                best.status = "infeasible" if best.x is None else "optimal"
            stop = request.watch is not None and request.watch(best.bound, best.x)
            return stop or best.status != "limit" or best.value <= request.target or bool(run and run.reason)

        def convex(part: Conic) -> Solution:
            return self._solve(
                part.but(cone_matrix=self._problem.cone_matrix, cone_offset=self._problem.cone_offset), run
            )

        relaxation = convex(problem.relaxed())
        if problem.cones and relaxation.status == "optimal" and not self._has_solved:
            columns = np.maximum(
                columns_around(problem, relaxation.x, self._columns), np.minimum(self._columns, 1)
            )
            if (columns != self._columns).any():
                self._begin(problem, columns)
                relaxation = convex(problem.relaxed())
        self._has_solved = True
        if relaxation.status in ("infeasible", "unbounded"):
            return Solution(relaxation.status, bound=relaxation.bound)
        scale = cost_unit(problem.cost_sizes(), 1.0)
        best.bound = relaxation.bound
        offer(start if start is None or np.isfinite(start).all() else None)
        offer(None if relaxation.x is None else problem.rounded(relaxation.x))
        repeats = 0
        while not finished() and repeats < 12:
            if not seen:
                self._learn(relaxation)
            known = None if best.x is None else np.append(best.x, np.full(self._width - problem.size, np.nan))
            limits = {"gap": gap / 2, "slack": slack / 2, "start": known, "watch": None}
            limits["target"] = -math.inf if seen else request.target
            linear = self._solve(self.model(problem), run, **(options | limits))
            if linear.status != "infeasible" or best.value >= cutoff:
                best.bound = max(best.bound, min(linear.bound, best.value))
            if linear.x is None or linear.status == "unbounded":
                finished()
                break
            x = linear.x[: problem.size]
            offer(x)
            self.separate(linear.x)
            assignment = x[problem.integer].tobytes()
            repeats += assignment in seen or 6 * (linear.status == "limit" and request.nodes is not None)
            if assignment not in seen and not finished():
                fixed = convex(problem.holding(problem.integer, x))
                offer(fixed.x)
                self._learn(fixed)
            seen.add(assignment)
        best.bound = min(best.bound, best.value)
        return best
