"""Clarabel, ECOS and SCS on continuous conic problems."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._parallel.threads import abandonable
from .._program import FEASIBILITY, Array, Builder, Conic, Indices, Run, selection
from .scaling import Scaling, typical_length
from .solution import Solution, dual_bound

_BRIEF = 50_000  # entries
_LARGE = 5_000  # entries; a solve of more may take long enough to need watching
_Raw = tuple[str, Any, Any]  # status, x, and the duals of the standard form's rows


class _Standard:
    """The form `matrix @ x + s = side` with s in: zeros, then nonnegatives, then the problem's cones."""

    def __init__(self, problem: Conic) -> None:
        self.problem = problem
        rows = sp.vstack([problem.matrix, selection(np.arange(problem.size), problem.size)], format="csr")
        lower = np.concatenate([problem.row_lower, problem.lower])
        upper = np.concatenate([problem.row_upper, problem.upper])
        equal = np.flatnonzero(lower == upper)
        below, above = (np.flatnonzero(np.isfinite(side) & (lower != upper)) for side in (upper, lower))
        self.zeros, self.nonnegatives = len(equal), len(below) + len(above)
        self.signs = selection(np.concatenate([equal, below, above]), len(lower))
        self.signs.data[len(equal) + len(below) :] = -1
        self.matrix = sp.vstack([self.signs @ rows, -problem.cone_matrix], format="csr")
        self.side = np.concatenate([upper[equal], upper[below], -lower[above], problem.cone_offset])

    def order(self, arrangement: dict[str, Callable[[Any], Any]]) -> Indices:
        """The rows with the cones grouped by kind, and rearranged within each cone, as a solver wants them."""
        linear = self.zeros + self.nonnegatives
        parts = self.problem.cone_parts(np.arange(linear, len(self.side)))
        groups = [
            rows[how(cone)] for kind, how in arrangement.items() for cone, rows in parts if cone.kind == kind
        ]
        return np.concatenate([np.arange(linear), *groups])

    def cones(self, kind: str) -> list[Any]:
        return [cone for cone in self.problem.cones if cone.kind == kind]


def _clarabel(form: _Standard, run: Run | None) -> _Raw:
    import clarabel

    kinds: dict[str, Callable[[Any], Any]] = {
        "soc": lambda cone: clarabel.SecondOrderConeT(cone.size),
        "exp": lambda cone: clarabel.ExponentialConeT(),
        "pow": lambda cone: clarabel.PowerConeT(cone.alpha),
        "psd": lambda cone: clarabel.PSDTriangleConeT(cone.order),
    }
    problem, settings = form.problem, clarabel.DefaultSettings()
    cones = [clarabel.ZeroConeT(form.zeros), clarabel.NonnegativeConeT(form.nonnegatives)]
    cones += [kinds[cone.kind](cone) for cone in problem.cones]
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-9
    settings.time_limit = max(run.remaining, 1e-3) if run else math.inf
    quadratic = sp.diags_array(problem.curvature, format="csc")
    quadratic.eliminate_zeros()
    solver = clarabel.DefaultSolver(quadratic, problem.cost, form.matrix.tocsc(), form.side, cones, settings)
    if run is not None and form.matrix.nnz > _LARGE:
        solver.set_termination_callback(lambda _info: run.reason is not None)
    answer = solver.solve()
    status = {"PrimalInfeasible": "infeasible", "DualInfeasible": "unbounded"}.get(
        str(answer.status), "optimal"
    )
    return status, np.array(answer.x), np.array(answer.z)


def _ecos(form: _Standard, run: Run | None) -> _Raw:
    import ecos

    order = form.order({"soc": lambda cone: slice(None), "exp": lambda cone: [0, 2, 1]})
    equal, rest = order[: form.zeros], order[form.zeros :]
    if len(order) < len(form.side) or not len(rest):
        return "failed", None, None
    sizes = {
        "l": form.nonnegatives,
        "q": [cone.size for cone in form.cones("soc")],
        "e": len(form.cones("exp")),
    }
    equalities = (sp.csc_matrix(form.matrix[equal]), form.side[equal]) if form.zeros else ()
    inequalities = sp.csc_matrix(form.matrix[rest]), form.side[rest]
    tolerances = {"abstol": 1e-9, "reltol": 1e-9, "feastol": 1e-9}
    answer = ecos.solve(form.problem.cost, *inequalities, sizes, *equalities, verbose=False, **tolerances)
    duals = np.empty(len(order))
    duals[order] = np.concatenate([answer["y"], answer["z"]])
    return {1: "infeasible", 2: "unbounded"}.get(answer["info"]["exitFlag"], "optimal"), answer["x"], duals


def _scs(form: _Standard, run: Run | None) -> _Raw:
    import scs

    def by_lower_columns(cone: Any) -> Indices:
        row, column = np.triu_indices(cone.order)
        return column * (column + 1) // 2 + row

    def as_is(cone: Any) -> slice:
        return slice(None)

    if not len(form.side):
        return "failed", None, None
    order = form.order({"soc": as_is, "psd": by_lower_columns, "exp": as_is, "pow": as_is})
    sizes = {
        "z": form.zeros,
        "l": form.nonnegatives,
        "q": [cone.size for cone in form.cones("soc")],
        "s": [cone.order for cone in form.cones("psd")],
        "ep": len(form.cones("exp")),
        "p": [cone.alpha for cone in form.cones("pow")],
    }
    data = {"A": sp.csc_matrix(form.matrix[order]), "b": form.side[order], "c": form.problem.cost}
    if form.problem.curvature.any():
        data["P"] = sp.csc_matrix(sp.diags_array(form.problem.curvature))
    seconds = max(run.remaining, 1e-3) if run and run.time_limit < math.inf else 0.0
    settings = {
        "eps_abs": 1e-9,
        "eps_rel": 1e-9,
        "eps_infeas": 1e-9,
        "max_iters": 20_000,
        "time_limit_secs": seconds,
    }
    answer = scs.SCS(data, sizes, verbose=False, **settings).solve()
    duals = np.empty(len(order))
    duals[order] = answer["y"]
    return (
        {-2: "infeasible", -1: "unbounded"}.get(answer["info"]["status_val"], "optimal"),
        answer["x"],
        duals,
    )


CONIC_SOLVERS = {"clarabel": _clarabel, "ecos": _ecos, "scs": _scs}


def preferred_order(problem: Conic) -> list[str]:
    """The solvers that can take `problem`, the fastest first (`tests/benchmarks/cones.py`)."""
    kinds = {cone.kind for cone in problem.cones}
    if any(cone.kind == "psd" and cone.order >= 30 for cone in problem.cones):
        return ["scs", "clarabel"]
    if kinds & {"psd", "pow"}:
        return ["clarabel", "scs"]
    brief = problem.matrix.nnz + problem.cone_matrix.nnz <= _BRIEF  # nothing can stop ECOS at a time limit
    if kinds and brief and not problem.curvature.any():
        return ["ecos", "clarabel", "scs"]
    return ["clarabel", "ecos", "scs"]


def _without_curvature(problem: Conic) -> Conic:
    builder, curved = Builder(), np.flatnonzero(problem.curvature)
    builder.embed(problem.but(curvature=np.zeros(problem.size)))
    builder.squares(curved, cost=problem.curvature[curved])
    return builder.build()


def solve_conic(problem: Conic, solver: str, run: Run | None, tolerance: float = FEASIBILITY / 2) -> Solution:
    """Solve the continuous problem, and believe the point and the bound only after checking them.

    A point or a bound that holds without the other, or far from it, comes back as "limit".
    """
    scaling = Scaling(problem, 1.0, length=typical_length(problem))
    found = _solve_scaled(problem, scaling, solver, run, tolerance)
    if found.status in ("limit", "failed") and (scaling.columns != 1).any():
        second = _solve_scaled(problem, Scaling(problem, 1.0, free_columns=False), solver, run, tolerance)
        return found if second.x is None else second
    return found


def _solve_scaled(
    problem: Conic, scaling: Scaling, solver: str, run: Run | None, tolerance: float
) -> Solution:
    scaled = scaling.problem
    posed = _without_curvature(scaled) if solver == "ecos" and scaled.curvature.any() else scaled
    form = _Standard(posed)
    large = form.matrix.nnz > _LARGE or any(cone.size > 300 for cone in problem.cones)

    def work() -> _Raw:
        return CONIC_SOLVERS[solver](form, run)

    status, x, duals = abandonable(work, run) if run and large else work()
    if status in ("failed", "unbounded") or not np.isfinite(duals).all():
        return Solution("unbounded" if status == "unbounded" else "failed")
    linear = form.signs.shape[0]
    sides: Array = duals[:linear] @ form.signs
    row_duals, cone_duals = sides[: len(scaled.row_lower)], duals[linear:]
    found = Solution(
        status, bound=math.inf, row_duals=row_duals, cone_duals=cone_duals[: len(scaled.cone_offset)]
    )
    if status == "infeasible":
        return scaling.undo(found)
    if not abs(np.concatenate([x, duals])).max(initial=0) < 1e30:
        return Solution("failed")
    found.bound = dual_bound(posed, x, row_duals, cone_duals)
    found.column_duals = -sides[len(row_duals) :][: problem.size]
    x = scaled.rounded(x[: problem.size])
    if problem.violation(x * scaling.columns) <= tolerance:
        found.x, found.value = x, scaled.value(x)
        found.bound = min(found.bound, found.value)
    magnitude = max(abs(scaled.cost) @ abs(x) + scaled.curvature @ x**2, 1 / scaling.length)
    if not found.value - found.bound <= 2e-7 * magnitude:
        found.status = "limit" if found.x is not None or found.bound > -math.inf else "failed"
    return scaling.undo(found)
