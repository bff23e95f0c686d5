"""Scenarios that are solved whole: the relaxation for cuts, and the problem itself for decisions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._errors import SolverError
from .._pricing.warm_search import depth_first
from .._program import FEASIBILITY, Array, Builder, Conic, Indices, Run, distance, selection
from .._solvers import Linear, Solution, solve
from .later_stages import Decision, Extensive, LaterStages
from .scenario_tree import Node

_BATCH = 10_000  # entries of the scenarios that share one LP
_FEWEST = 8  # scenarios of such a batch
_SEARCH_NODES = 100  # on the warm LP, before a MIP solver is started


class Reply(NamedTuple):
    """What is learnt of a scenario's cost at a point of the links: `bound <= cost <= value`.

    With a `slope`, `bound + slope @ (links - point)` is at most the cost everywhere. Where `bound` is
    infinite, `excess + slope @ (links - point)` is at most zero wherever the scenario is feasible.
    """

    bound: float
    slope: Array | None = None
    excess: float = 0.0
    value: float = math.inf
    decisions: dict[Node, Decision] | None = None
    unbounded: bool = False
    block_calls: int = 0


class _Case(NamedTuple):
    problem: Conic
    form: Extensive


class ScenarioProblems:
    """Some nodes of one stage. With `warm`, each keeps an LP of its own; otherwise they take turns on one."""

    def __init__(self, later_stages: LaterStages, nodes: Sequence[Node], *, warm: bool, keep: bool) -> None:
        self._later_stages, self._nodes, self._warm, self._keep = later_stages, nodes, warm, keep
        self._links = np.arange(len(later_stages.links[nodes[0].stage]))
        self._cases: dict[int, _Case] = {}
        self._batches: dict[tuple[int, ...], tuple[Conic, Linear, list[Indices], Indices]] = {}
        self._linears: dict[int, tuple[Linear, Conic]] = {}

    def cut(self, picks: Sequence[int], point: Array, decide: bool, *, run: Run) -> list[Reply]:
        """Cuts from the relaxations. With `decide`, also the decisions of those that come out whole."""
        sample, replies = self._case(picks[0]).problem, []
        size = (
            _BATCH // (sample.matrix.nnz + sample.size + 1)
            if self._keep and sample.is_linear and sample.size
            else 0
        )
        for start in range(0, len(picks), max(size, 1)):
            share = tuple(picks[start : start + max(size, 1)])
            together = self._cut_together(share, point, decide, run) if len(share) >= _FEWEST else None
            replies += together or [self._cut(pick, point, decide, run) for pick in share]
        return replies

    def decide(self, picks: Sequence[int], point: Array, tolerance: float, *, run: Run) -> list[Reply]:
        """Decisions within `tolerance` of the best."""
        return [self._decide(pick, point, tolerance, run) for pick in picks]

    def _decide(self, pick: int, point: Array, tolerance: float, run: Run) -> Reply:
        case = self._case(pick)
        problem = self._at(case.problem, point)
        found = self._search(pick, case.problem, point, tolerance, run)
        reply = self._with_decisions(Reply(found.bound), case, found.x, point)
        if found.status == "optimal" and reply.decisions:
            return reply
        found = solve(problem, run, gap=1e-9, slack=tolerance, start=found.x, light=problem.size < 2000)
        self._check(found, pick, run)
        if found.status == "unbounded":
            return Reply(-math.inf, value=-math.inf, decisions=case.form.decisions(found.x))
        return self._with_decisions(Reply(found.bound), case, found.x, point)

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
            self._linear(pick, problem), root, integers, box, math.inf, slack, _SEARCH_NODES, run
        )

    def _cut(self, pick: int, point: Array, decide: bool, run: Run) -> Reply:
        case, anchor = self._case(pick), point
        found = self._relax(pick, case.problem, point, run)
        if found.status == "infeasible":
            links = selection(self._links, case.problem.size)
            nearest = solve(distance(case.problem.relaxed(), links, point), run)
            self._check(nearest, pick, run)
            if nearest.x is None:
                return Reply(math.inf, np.zeros(len(point)), 1.0)
            refusal = Reply(math.inf, -nearest.row_duals[self._links], nearest.bound)
            anchor = nearest.x[self._links]
            if not self._fits(case.problem.relaxed(), nearest.x[: case.problem.size], point):
                return refusal
            found = self._relax(pick, case.problem, anchor, run)  # the point is out by mere rounding
            if found.status == "infeasible":
                return refusal
        if found.status == "unbounded":
            return Reply(-math.inf, unbounded=True)
        slope = found.column_duals[self._links]
        reply = Reply(found.bound + slope @ (point - anchor), slope)
        return self._with_decisions(reply, case, found.x, point) if decide else reply

    def _cut_together(
        self, picks: tuple[int, ...], point: Array, decide: bool, run: Run
    ) -> list[Reply] | None:
        """Small scenarios side by side in one LP, which spares each the call. None unless all have an optimum."""
        run.check()
        cases = [self._case(pick) for pick in picks]
        if picks not in self._batches:
            builder = Builder()
            spans = [builder.embed(case.problem) for case in cases]
            whole = builder.build()
            self._batches[picks] = (
                whole,
                Linear(whole),
                spans,
                np.array([span[self._links] for span in spans]),
            )
        whole, linear, spans, links = self._batches[picks]
        held = np.tile(point, len(picks))
        linear.set_bounds(held, held, links.ravel())
        if not whole.is_linear or (found := linear.solve(run)).status != "optimal":
            return None
        x, slopes = found.x, found.column_duals[links]
        values = np.add.reduceat(whole.cost * x, [span[0] for span in spans])
        replies = [Reply(v + case.problem.offset, slope) for v, case, slope in zip(values, cases, slopes)]
        if not decide:
            return replies
        x[links] = point
        checked = not whole.integer.any() and whole.violation(x := whole.rounded(x)) <= FEASIBILITY
        return [
            self._decided(reply, case, x[span])
            if checked
            else self._with_decisions(reply, case, x[span], point)
            for reply, case, span in zip(replies, cases, spans)
        ]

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

    def _with_decisions(self, reply: Reply, case: _Case, x: Array | None, point: Array) -> Reply:
        problem = case.problem
        if x is None or abs(x - np.round(x))[problem.integer].max(initial=0) > FEASIBILITY:
            return reply
        x = problem.rounded(np.r_[point, x[len(point) :]])
        return reply if problem.violation(x) > FEASIBILITY else self._decided(reply, case, x)

    def _decided(self, reply: Reply, case: _Case, x: Array) -> Reply:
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
