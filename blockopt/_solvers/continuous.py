"""Continuous problems: each solver in turn, until one gives an answer that passes the checks."""

import math

import numpy as np

from .._program import FEASIBILITY, Array, Conic, Run
from .backend import Backend, Request, guarded_call, is_large
from .certificates import dual_bound, is_farkas_certificate, is_improving_ray, least_sizes, recession_cone
from .registry import candidates
from .scaling import (
    TYPICAL_COST,
    Scaling,
    columns_around,
    cost_unit,
    finer_unit,
    power_of_two,
    simplex_columns,
)
from .solution import Solution

_ACCURACY = 2e-7  # of the cost's terms: the most by which an optimal value and its bound may differ
_ROUGH = 1e-3  # the violation that a guide may have
_SCALINGS = 6  # that one solver is given at most


def solve_continuous(problem: Conic, request: Request, guide: bool = False) -> Solution:
    """A point or a bound that holds without the other, or far from it, comes back as "limit".

    "infeasible" has a checked certificate or the word of two solvers. "unbounded" has a checked ray, but
    perhaps no feasible point. For a mere `guide`, the first point that is roughly feasible will do.
    """
    if not problem.size:
        return _without_columns(problem)
    best, run, claimed = Solution("failed"), request.run, False
    for backend in candidates(problem, request):
        found = attempt(backend, problem, request, guide)
        if found.status == "suspected":  # infeasible, without a certificate
            if claimed and best.x is None:
                return Solution("infeasible", bound=math.inf)
            found, claimed = Solution("failed"), True
        if found.status in ("optimal", "infeasible", "unbounded") or (guide and found.x is not None):
            return found
        if found.status == "limit":
            bound = max(best.bound, found.bound)
            best = found if found.value <= best.value else best
            best.bound = min(bound, best.value)
        if run and run.reason:
            best.status = "limit"
            break
    return best


def _without_columns(problem: Conic) -> Solution:
    x = np.zeros(0)
    if problem.violation(x) > FEASIBILITY:
        return Solution("infeasible", bound=math.inf)
    duals = np.zeros(len(problem.row_lower)), x, np.zeros(len(problem.cone_offset))
    return Solution("optimal", x, problem.offset, problem.offset, *duals)


def _is_simplex(backend: Backend, problem: Conic) -> bool:
    return problem.is_linear and backend.ABILITIES.warm is not None


def attempt(backend: Backend, problem: Conic, request: Request, guide: bool = False) -> Solution:
    """One solver's checked answer. One that falls short is sought again, scaled by what it has shown.

    The first scaling comes from the data. The last resort is to leave the columns as they are. Only the first
    solve of a large problem stops early, at the gap that was asked for.
    """
    columns: Array | None = simplex_columns(problem) if _is_simplex(backend, problem) else problem.magnitudes
    best, error, tried = Solution("failed"), math.inf, list[Array]()
    early, tolerance = bool(request.gap) and is_large(problem), _ROUGH if guide else FEASIBILITY / 2
    while columns is not None:
        trial = _Trial(backend, problem, request, columns, early, tolerance)
        found = trial.found
        if trial.final or (guide and found.x is not None):
            return found
        if best.status == "optimal" and trial.error >= error:  # a closer look has gained nothing
            break
        undecided = best.x is None and (best.status != "suspected" or found.x is not None)
        if trial.error < error or (undecided and found.status != "failed"):
            best, error = found, trial.error
        if request.run and request.run.reason:
            break
        tried += [] if early else [columns]
        choices = [trial.columns] if trial.columns is not None and len(tried) < _SCALINGS - 1 else []
        choices += [columns] if best.status == "optimal" else [columns, np.ones(problem.size)]
        untried = (new for new in choices if not any((new == old).all() for old in tried))
        columns, early = next(untried, None) if len(tried) < _SCALINGS else None, False
    return best


class _Trial:
    """One solve under one scaling, and its checks.

    `final` says that no other scaling could do better. Otherwise `columns` is the one to try next, if any.
    """

    def __init__(
        self,
        backend: Backend,
        problem: Conic,
        request: Request,
        columns: Array,
        early: bool,
        tolerance: float,
    ) -> None:
        self._problem, self._request, self._tolerance = problem, request, tolerance
        self._early, simplex = early, _is_simplex(backend, problem)
        self._scaling = scaling = Scaling(problem, TYPICAL_COST if simplex else 1.0, columns)
        self.found, self.final, self.error = Solution("failed"), False, math.inf
        self.columns: Array | None = None
        answer = self._ask(backend)
        if simplex and answer.x is not None and (factor := finer_unit(scaling.problem.cost, answer.x)) > 1:
            scaling.refine_unit(factor)
            answer = self._ask(backend)
        parts = [part for part in (answer.row_duals, answer.cone_duals) if part is not None]
        if answer.status == "unbounded":
            self._check_unbounded(answer.x)
        elif not all(abs(part).max(initial=0) < 1e30 for part in parts):
            return
        elif answer.status == "infeasible":
            self._check_infeasible(answer)
        elif parts and answer.x is not None and abs(answer.x).max() < 1e30:
            self._check_optimal(answer)
        self.columns = None if simplex else self.columns

    def _ask(self, backend: Backend) -> Solution:
        scaling = self._scaling
        request = self._request._replace(gap=self._request.gap if self._early else 0.0)
        # The gap is relative to the value with its offset.
        offset = scaling.offset / scaling.unit if self._early else 0.0
        problem = scaling.problem.but(offset=offset) if offset else scaling.problem
        answer = guarded_call(lambda: backend.solve(problem, request), request.run, is_large(problem))
        answer.value, answer.bound = answer.value - offset, answer.bound - offset
        return answer

    def _check_infeasible(self, answer: Solution) -> None:
        scaled, duals = self._scaling.problem, (answer.row_duals, answer.cone_duals)
        self.final = is_farkas_certificate(scaled, *duals)
        status = "infeasible" if self.final else "suspected"
        self.found = self._scaling.undo(
            Solution(status, bound=math.inf, row_duals=duals[0], cone_duals=duals[1])
        )
        if not self.final and scaled.cones and duals[0] is not None:
            self.columns = self._scaling.columns * power_of_two(least_sizes(scaled, *duals).clip(1, 2**40))

    def _check_unbounded(self, direction: Array | None) -> None:
        """Without a ray, the optimum may just be far away in the solver's `direction`."""
        if (ray := improving_ray(self._problem, self._request.run)) is not None:
            self.found, self.final = Solution("unbounded", ray=ray), True
        elif direction is not None and 0 < (longest := abs(direction).max()) < math.inf:
            self.columns = self._scaling.columns * power_of_two((2**26 * abs(direction) / longest).clip(1))

    def _check_optimal(self, answer: Solution) -> None:
        problem, scaling, request = self._problem, self._scaling, self._request
        basic = answer.bound > -math.inf  # then that is the value of an optimal basis
        if not basic:
            duals = answer.row_duals, answer.cone_duals
            answer.bound = dual_bound(scaling.problem, answer.x, *duals, shrunk=scaling.columns < 1)
        self.found = found = scaling.undo(answer)
        x = problem.rounded(found.x)
        found.status, found.x, found.value = "limit" if found.bound > -math.inf else "failed", None, math.inf
        if problem.violation(x) <= self._tolerance:
            found.status, found.x, found.value = "limit", x, problem.value(x)
            self.error = (
                0.0 if basic else abs(found.value - found.bound) + self._gain_from_violations(x, answer)
            )
            found.bound = min(found.bound, found.value)
            terms = abs(problem.cost) @ abs(x) + problem.curvature @ x**2
            self.final = self.error <= max(_ACCURACY * terms, request.gap * abs(found.value), request.slack)
            if self.final or self._is_zero(terms):
                found.status = "optimal"
        gave_up = found.bound == -math.inf and not x.any()  # at its starting point, which shows nothing
        if not self.final and not gave_up:
            self.columns = columns_around(problem, x, scaling.columns)

    def _gain_from_violations(self, x: Array, answer: Solution) -> float:
        """An interior point's value and bound can agree, and yet both be off by this much."""
        problem, scaling = self._problem, self._scaling
        gain = abs(self.found.row_duals) @ problem.row_excess(x)
        if problem.cones:
            shares = problem.cone_rows.violations(x, scaling.columns)
            gain += scaling.unit * abs(answer.cone_duals) @ shares[problem.cone_rows.owner]
        return float(gain)

    def _is_zero(self, terms: float) -> bool:
        """Whether the error is negligible beside what one unit of a column costs, as at an optimum of zero.

        The square of a small number looks like zero too. So that is final only for a linear problem or at a
        second look, and only if the `terms` of the cost are all noise and no cost is smaller still.
        """
        costs = self._problem.cost_sizes()
        if not self.error <= _ACCURACY * cost_unit(costs, 1.0):
            return False
        closer = (self._scaling.columns < np.minimum(self._problem.magnitudes, 1)).any()
        noise = terms <= 10 * self.error and self.error <= 1e-4 * costs[costs > 0].min(initial=math.inf)
        self.final = bool(not costs.any() or (noise and (closer or self._problem.is_linear)))
        return True


def improving_ray(problem: Conic, run: Run | None = None) -> Array | None:
    """A checked direction of the recession cone in which the cost falls."""
    scaling = Scaling(problem, 1.0, problem.magnitudes)
    cone = recession_cone(scaling.problem)
    if not cone.cost.any() or not (np.isinf(cone.lower) | np.isinf(cone.upper)).any():
        return None
    box = cone.but(lower=np.maximum(cone.lower, -1), upper=np.minimum(cone.upper, 1))
    ray = solve_continuous(box, Request(run)).x
    if ray is None or abs(ray).max() < 0.5 or (cone.cones and cone.cost @ ray > -1e-6 * abs(cone.cost).max()):
        return None
    return ray * scaling.columns if is_improving_ray(problem, ray * scaling.columns) else None
