"""Scenarios that are solved one at a time: the relaxation for cuts, and the problem itself for decisions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._errors import SolverError
from .._plan import THRESHOLDS
from .._pricing.warm_search import depth_first
from .._program import FEASIBILITY, Array, Conic, Run, distance, selection
from .._solvers import Linear, Solution, solve
from .extensive_form import Extensive
from .later_stages import LaterStages
from .replies import ScenarioReply
from .scenario_tree import ScenarioNode


class _Case(NamedTuple):
    problem: Conic
    form: Extensive


class ScenarioProblems:
    """Some nodes of one stage, each with all that follows it. A `pick` is a position among them.

    With `warm` each keeps an LP of its own, and otherwise they take turns on one. With `keep` their problems
    stay in memory.
    """

    def __init__(
        self, later_stages: LaterStages, nodes: Sequence[ScenarioNode], *, warm: bool, keep: bool
    ) -> None:
        self._later_stages, self._nodes, self._warm, self._keep = later_stages, nodes, warm, keep
        self._links = np.arange(len(later_stages.links[nodes[0].stage]))
        self._cases: dict[int, _Case] = {}
        self._linears: dict[int, tuple[Linear, Conic]] = {}

    def cut(self, picks: Sequence[int], point: Array, decide: bool, *, run: Run) -> list[ScenarioReply]:
        """Cuts from the relaxations. With `decide`, also the decisions of those that come out integral."""
        return [self._cut(pick, point, decide, run) for pick in picks]

    def decide(
        self, picks: Sequence[int], point: Array, tolerance: float, *, run: Run
    ) -> list[ScenarioReply]:
        """Decisions within `tolerance` of the best."""
        return [self._decide(pick, point, tolerance, run) for pick in picks]

    def _decide(self, pick: int, point: Array, tolerance: float, run: Run) -> ScenarioReply:
        case = self._case(pick)
        problem = self._at(case.problem, point)
        found = self._search(pick, case.problem, point, tolerance, run)
        reply = self._with_decisions(ScenarioReply(found.bound), case, found.x, point)
        if found.status == "optimal" and reply.decisions:
            return reply
        search = partial(solve, problem, run, gap=1e-9, slack=tolerance)
        # Most small problems end within a few nodes, before a MIP solver's heuristics would pay.
        if small := problem.size < THRESHOLDS.light_scenario_columns:
            found = search(start=found.x, light=True, nodes=THRESHOLDS.scenario_search_nodes)
        if not small or (found.status == "limit" and problem.integer.any()):
            found = search(start=found.x)
        self._check(found, pick, run)
        if found.status == "unbounded":
            return ScenarioReply(-math.inf, value=-math.inf, decisions=case.form.decisions(found.x))
        return self._with_decisions(ScenarioReply(found.bound), case, found.x, point)

    def _search(self, pick: int, problem: Conic, point: Array, tolerance: float, run: Run) -> Solution:
        """A short search on the warm LP, which spares most scenarios the start of a MIP solver."""
        if not problem.is_linear or not problem.integer.any():
            return Solution("limit")
        root, integers = self._relax(pick, problem, point, run), np.flatnonzero(problem.integer)
        if root.status != "optimal":
            return Solution("limit")
        box = (problem.lower[integers], problem.upper[integers])
        slack = max(tolerance, 1e-9 * abs(root.value))
        return depth_first(
            self._linear(pick, problem),
            root,
            integers,
            box,
            math.inf,
            slack,
            THRESHOLDS.scenario_search_nodes,
            run,
        )

    def _cut(self, pick: int, point: Array, decide: bool, run: Run) -> ScenarioReply:
        case, anchor = self._case(pick), point
        found = self._relax(pick, case.problem, point, run)
        if found.status == "infeasible":
            links = selection(self._links, case.problem.size)
            nearest = solve(distance(case.problem.relaxed(), links, point), run)
            self._check(nearest, pick, run)
            if nearest.x is None:
                return ScenarioReply(math.inf, np.zeros(len(point)), 1.0)
            refusal = ScenarioReply(math.inf, -nearest.row_duals[self._links], nearest.bound)
            anchor = nearest.x[self._links]
            if not self._fits(case.problem.relaxed(), nearest.x[: case.problem.size], point):
                return refusal
            found = self._relax(pick, case.problem, anchor, run)  # the point is out by mere rounding
            if found.status == "infeasible":
                return refusal
        if found.status == "unbounded":
            return ScenarioReply(-math.inf, unbounded=True)
        slope = found.column_duals[self._links]
        reply = ScenarioReply(found.bound + slope @ (point - anchor), slope)
        return self._with_decisions(reply, case, found.x, point) if decide else reply

    def _relax(self, pick: int, problem: Conic, point: Array, run: Run) -> Solution:
        run.check()
        if problem.is_linear:
            linear = self._linear(pick, problem)
            linear.set_bounds(point, point, self._links)
            found = linear.solve(run)
            if found.status in ("optimal", "infeasible"):
                return found
        found = solve(self._at(problem.relaxed(), point), run)
        self._check(found, pick, run)
        return found

    def _linear(self, pick: int, problem: Conic) -> Linear:
        """A warm LP that holds `problem`."""
        slot = pick if self._warm else 0
        linear, held = self._linears.get(slot, (None, problem))
        if linear is None or not _same_matrix(held, problem):
            linear = Linear(problem)
        elif held is not problem:
            linear.set_cost(problem.cost)
            linear.set_bounds(problem.lower, problem.upper)
            linear.set_row_bounds(problem.row_lower, problem.row_upper)
        self._linears[slot] = linear, problem
        return linear

    def _case(self, pick: int) -> _Case:
        if (case := self._cases.get(pick)) is None:
            form = Extensive(self._later_stages, self._nodes[pick].stage)
            case = _Case(form.subtree(self._nodes[pick]), form)
            if self._keep:
                self._cases[pick] = case
        return case

    def _at(self, problem: Conic, point: Array) -> Conic:
        rest = slice(len(point), None)
        return problem.but(lower=np.r_[point, problem.lower[rest]], upper=np.r_[point, problem.upper[rest]])

    def _fits(self, problem: Conic, x: Array, point: Array) -> bool:
        return problem.violation(np.r_[point, x[len(point) :]]) <= FEASIBILITY

    def _with_decisions(
        self, reply: ScenarioReply, case: _Case, x: Array | None, point: Array
    ) -> ScenarioReply:
        problem = case.problem
        if x is None or abs(x - np.round(x))[problem.integer].max(initial=0) > FEASIBILITY:
            return reply
        x = problem.rounded(np.r_[point, x[len(point) :]])
        if problem.violation(x) > FEASIBILITY:
            return reply
        return reply._replace(value=case.problem.value(x), decisions=case.form.decisions(x))

    def _check(self, found: Solution, pick: int, run: Run) -> None:
        run.check()
        if found.x is None and found.status != "infeasible":
            stage, label = (
                self._later_stages.layers[self._nodes[pick].stage - 1],
                self._later_stages.tree.label,
            )
            raise SolverError(f"No solver could solve {stage.name} in {label(self._nodes[pick])}.")


def _same_matrix(first: Conic, second: Conic) -> bool:
    """Whether the LP of one problem can hold the other, whose constant cost it must share as well."""
    parts = ("data", "indices", "indptr")
    return first is second or (
        (first.offset, first.size) == (second.offset, second.size)
        and all(np.array_equal(getattr(first.matrix, part), getattr(second.matrix, part)) for part in parts)
    )
