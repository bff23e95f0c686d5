"""Solving the scenarios that follow one node, in the way that suits their size and structure."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from .._plan import THRESHOLDS
from .._program import Array, Conic, Indices, Mask, Run, Term
from .benders_cuts import safe_intercepts
from .later_stages import LaterStages, Limits
from .linear_scenarios import LinearScenarios
from .priced_scenarios import PricedScenarios, nearest_first
from .replies import Findings, Replies, ScenarioReply
from .scenario_problems import ScenarioProblems
from .scenario_tree import ScenarioNode
from .scenario_workers import PricedWorkers, ScenarioWorkers


def is_priced(later_stages: LaterStages, stage: int, convexify: bool) -> bool:
    """Whether the scenarios of `stage` are solved by pricing their blocks, and not each as one problem."""
    if not later_stages.explicit or (convexify and later_stages.integer):
        return True
    problems = [block.problem for block in later_stages.samples[-1].blocks]
    counts = [int(problem.integer.sum()) for problem in problems if isinstance(problem, Conic)]
    many = np.count_nonzero(counts) >= THRESHOLDS.priced_stage_blocks
    return bool(many) and sum(counts) > THRESHOLDS.priced_stage_integers and stage == len(later_stages.layers)


class ScenarioOracle:
    """Each method solves some children of `parent` at the point of `found`, and records the replies there.

    With `convexify` each block stands for its convex hull. `follow` makes the term of the stages after a node.
    """

    def __init__(
        self,
        later_stages: LaterStages,
        parent: ScenarioNode,
        limits: Limits,
        convexify: bool,
        follow: Callable[..., Term],
    ) -> None:
        nodes, self._probabilities = later_stages.tree.children(parent)
        self._risk, self._count = later_stages.layers[parent.stage].risk, len(nodes)
        self.priced = is_priced(later_stages, parent.stage + 1, convexify)
        entries = later_stages.extent(parent.stage)[0]
        each = max(entries // len(nodes), THRESHOLDS.least_lp_entries)
        warm, keep = len(nodes) * each <= THRESHOLDS.warm_entries, entries <= THRESHOLDS.kept_entries
        members = int(np.clip(THRESHOLDS.warm_entries // each // 4, 2, 32))
        self._direct = ScenarioWorkers(
            partial(ScenarioProblems, later_stages, warm=warm, keep=keep), nodes, members
        )

        work, self._linear = later_stages.last_work(parent), None
        if work is not None and work.linear is not None and entries <= THRESHOLDS.batched_entries:
            fractional = limits._replace(integer=limits.integer & (not convexify))
            self._linear = LinearScenarios(later_stages, work, nodes, fractional)
        self._tail: tuple[Mask, Array, Array] | None = (
            None  # with every scenario's latest intercept and slope
        )

        # Users' oracles and worst cases keep state of their own, which two scenarios cannot use at once.
        stateful = any(program.is_opaque or program.terms for program in later_stages.samples)
        most = min(THRESHOLDS.kept_entries // each, len(nodes) // THRESHOLDS.priced_scenarios_per_worker)
        hulls = convexify and (later_stages.integer or not later_stages.explicit)
        recipe = partial(PricedScenarios, later_stages, limits, hulls, follow, nodes)
        self._nested = PricedWorkers(recipe, 1 if stateful else max(most, 1))
        self._order = nearest_first(later_stages.tree, nodes) if self.priced else np.arange(len(nodes))

    def relax(self, found: Findings, decide: bool, run: Run) -> None:
        """Cuts from all continuous relaxations. With `decide`, also the decisions of those that are integral."""
        self._relax(found, np.full(self._count, not found.read) if decide else ~found.relaxed, decide, run)
        found.read |= decide
        if np.isfinite(found.levels).all():
            size = 2 * np.count_nonzero(self._risk.weights(found.levels, self._probabilities))
            tail = np.argsort(np.argsort(-found.levels, kind="stable")) < size
            cuts = safe_intercepts(found.point, found.levels, found.slopes), found.slopes.copy()
            self._tail = (tail, *cuts) if 2 * size <= self._count else None

    def relax_tail(self, found: Findings, run: Run) -> bool:
        """Solve only the scenarios that were in or near the risk measure's tail, if it has a short one.

        The others keep their cuts from the last round that solved them all. Returns whether it did so.
        """
        if self._tail is None or found.relaxed.any():
            return False
        tail, intercepts, slopes = self._tail
        found.levels, found.slopes = intercepts + slopes @ found.point, slopes.copy()
        self._relax(found, tail, False, run)
        return True

    def dualize(self, found: Findings, tolerance: float, run: Run) -> None:
        """Cuts from the convexified recourse, in the scenarios whose cut is not yet close to their cost."""
        scenarios = self._in_order(found.apart(found.levels, tolerance))
        _record(
            found, scenarios, self._nested.ask("cut", scenarios.tolist(), found.point, tolerance, run=run)
        )

    def decide(self, found: Findings, tolerance: float, cutoff: float, run: Run) -> None:
        """Solve the scenarios themselves, a few at a time, until all are done or their risk reaches `cutoff`."""
        pending, wave = self._in_order(found.unsolved(tolerance)), max(self._count // 8, 8)
        workers = self._nested if self.priced else self._direct
        for start in range(0, len(pending), wave):
            if self._risk.value(found.lower, self._probabilities) >= cutoff:
                return
            scenarios = pending[start : start + wave]
            _record(
                found, scenarios, workers.ask("decide", scenarios.tolist(), found.point, tolerance, run=run)
            )
            found.tolerance[scenarios] = tolerance

    def floor(self, found: Findings, tolerance: float, enough: float, run: Run) -> float:
        """Make the cuts of zero prices on the links, and return their risk, which is a bound at every point.

        A risk of `enough` will do. So each scenario's bound first stops as far short of its cost at the point
        as that allows. Only if some cannot get so close do the others go on to `tolerance`.
        """
        scenarios, spare = self._order, self._risk.value(found.upper, self._probabilities) - enough
        bounds, never = np.full(self._count, -np.inf), np.full(self._count, np.inf)
        for cutoffs in (found.upper - 0.95 * spare, never):
            replies = self._nested.ask("floor", scenarios.tolist(), tolerance, cutoffs, run=run)
            _record(found, scenarios, replies)
            bounds[scenarios] = np.maximum(bounds[scenarios], [reply.bound for reply in replies])
            if (least := self._risk.value(bounds, self._probabilities)) >= enough:
                break
            scenarios = scenarios[bounds[scenarios] >= cutoffs[scenarios]]
        return least

    def magnitude(self, run: Run) -> float:
        """About how large the costs are: a rough bound on a typical scenario, whatever was decided."""
        never = np.full(self._count, np.inf)
        (reply,) = self._nested.ask("floor", self._order[:1].tolist(), math.inf, never, run=run)
        return abs(reply.bound) if math.isfinite(reply.bound) else 0.0

    def _relax(self, found: Findings, wanted: Mask, decide: bool, run: Run) -> None:
        left = wanted.copy()
        for scenarios, replies in self._linear.cut(wanted, found.point, decide, run) if self._linear else ():
            if replies is not None:
                found.take(scenarios, replies)
                run.counts["scenario_solves"] += int(np.count_nonzero(~found.relaxed[scenarios]))
                found.relaxed[scenarios], left[scenarios] = True, False
        if len(scenarios := np.flatnonzero(left)):
            _record(
                found, scenarios, self._direct.ask("cut", scenarios.tolist(), found.point, decide, run=run)
            )
            found.relaxed[scenarios] = True

    def _in_order(self, wanted: Mask) -> Indices:
        return self._order[wanted[self._order]]


def _record(found: Findings, scenarios: Indices, replies: Sequence[ScenarioReply]) -> None:
    found.take(scenarios, Replies.of(replies, len(found.point)))
