"""Solving the core of a program: what is left of it once most columns are held at a bound."""

import math
from typing import Any

import numpy as np

from .. import _solvers as solvers
from .._plan import THRESHOLDS
from .._pricing import Decomposition
from .._pricing.tables import ranks
from .._program import FEASIBILITY, Array, Conic, Incumbent, Mask, Run, selection
from .._solvers.outer_approximation import implied_bounds


def propagated(problem: Conic, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Bounds that also hold each column which the rows leave one value. They cross if the rows cannot be met."""
    least, most = implied_bounds(problem.but(lower=lower, upper=upper), rounds=1)
    least, most = np.where(problem.integer, [np.ceil(least - 1e-6), np.floor(most + 1e-6)], [least, most])
    return (
        np.where(problem.integer | (least == upper), least, lower),
        np.where(problem.integer | (most == lower), most, upper),
    )


def solve_core(problem: Conic, lower: Array, upper: Array, run: Run, **limits: Any) -> solvers.Solution:
    """Solve a problem without cones within these bounds. The solver sees no held column, and no redundant row.

    `limits` are those of `solve`. The solution has `x` and `row_duals` for the whole problem.
    """
    free = np.flatnonzero(lower != upper)
    x = np.where(lower == upper, lower, 0.0)
    matrix, shift = problem.matrix[:, free], problem.matrix @ x
    filled = np.diff(matrix.indptr) > 0
    if problem.row_violations(x)[~filled].max(initial=0) > FEASIBILITY:
        return solvers.Solution("infeasible", bound=math.inf)
    filled &= _may_bind(problem, lower, upper)
    sides = (problem.row_lower - shift)[filled], (problem.row_upper - shift)[filled]
    facts = {name: getattr(problem, name)[free] for name in ("integer", "curvature")}
    core = Conic.make(
        problem.cost[free],
        matrix[filled],
        *sides,
        lower=lower[free],
        upper=upper[free],
        offset=problem.value(x),
        **facts,
    )
    if (start := limits.pop("start", None)) is not None and ((lower <= start) & (start <= upper)).all():
        limits["start"] = start[free]
    found = solvers.solve(core, run, **limits)
    run.check()
    duals = (
        None
        if found.row_duals is None
        else selection(np.flatnonzero(filled), len(filled)).T @ found.row_duals
    )
    if found.x is None or found.status == "unbounded":
        return solvers.Solution(found.status, bound=found.bound, row_duals=duals)
    x[free] = found.x
    return solvers.Solution(found.status, x, found.value, found.bound, duals)


def _may_bind(problem: Conic, lower: Array, upper: Array) -> Mask:
    """The rows that some point within these bounds breaks."""
    plus, minus = problem.matrix.maximum(0), problem.matrix.minimum(0)
    least, most = plus @ lower + minus @ upper, plus @ upper + minus @ lower
    return ~((least >= problem.row_lower) & (most <= problem.row_upper))


def search_core(
    decomposition: Decomposition, incumbent: Incumbent, prices: Array, lower: Array, upper: Array, effort: int
) -> None:
    """Offer good solutions within these bounds, which hold most integers. The program has no terms and no cones.

    The search sees only the continuous columns that are cheapest at `prices`. Its solution's integers are then
    held, and all those columns optimised.
    """
    monolith, run = incumbent.program.monolith, incumbent.run

    def complete(x: Array) -> None:
        held = propagated(
            monolith, *(np.where(monolith.integer, x, side) for side in (monolith.lower, monolith.upper))
        )
        if (found := solve_core(monolith, *held, run)).x is not None:
            incumbent.offer(found.x, "core")

    mixed = not monolith.integer.all()
    if mixed and incumbent.x is None:
        complete(upper)  # switches that are all on give a first solution at the cost of one LP
    start = incumbent.x if effort else None  # a wider core contains the incumbent
    if mixed and start is not None:
        lower = np.where(monolith.integer, np.minimum(lower, start), lower)
        upper = np.where(monolith.integer, np.maximum(upper, start), upper)
    lower, upper = propagated(monolith, lower, upper)
    unused = ~monolith.integer & (lower < upper) & (np.isfinite(lower) if start is None else start == lower)
    dear = _dear_columns(decomposition, prices, unused, THRESHOLDS.core_columns_per_row + 2 * effort)
    nodes = 1 if mixed else 100 * 4**effort  # beyond the root, strong branching on a large LP costs most
    limits = {"gap": 0.1 * incumbent.gap, "target": incumbent.sufficient, "start": start, "nodes": nodes}
    found = solve_core(monolith, lower, np.where(dear, lower, upper), run, light=not mixed, **limits)
    if found.status == "infeasible" and dear.any():
        dear[:] = False
        found = solve_core(monolith, lower, upper, run, **limits)
    if found.x is not None:
        incumbent.offer(found.x, "core")
        if dear.any() and not incumbent.done:
            complete(found.x)


def _dear_columns(decomposition: Decomposition, prices: Array, candidates: Mask, count: int) -> Mask:
    """The `candidates` in priced rows that are not among the `count` cheapest of any such row."""
    entries = decomposition.basis.tocoo()
    cost, kept = decomposition.program.monolith.cost + decomposition.pull @ prices, candidates[entries.col]
    rows, columns = entries.row[kept], entries.col[kept]
    dear = np.bincount(columns, minlength=len(candidates)) > 0
    dear[columns[ranks(rows, cost[columns] / abs(entries.data[kept])) < count]] = False
    return dear
