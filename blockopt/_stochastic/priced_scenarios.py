"""Scenarios that are each solved by Lagrangian decomposition, starting warm from the scenario before.

This is the second stage of van Ackooij and Malick (2016). A block's points do not depend on the scenario,
so one pool of columns serves all scenarios and all first-stage points.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._program import Array, Block, Builder, Conic, Indices, Options, Outcome, Program, Run, Term, selection
from .later_stages import Decision, LaterStages, Limits, Work
from .replies import ScenarioReply
from .scenario_tree import ScenarioNode, ScenarioTree

_LOOSEST, _TIGHTEST = 1e-2, 1e-8  # relative gaps of a nested solve
_STEEPEST = 1e9  # how many times its first value the penalty for moving the links may become


def nearest_first(tree: ScenarioTree, nodes: Sequence[ScenarioNode]) -> Indices:
    """An order in which each node's data are close to those of the one before."""
    if len(nodes) > 2000:
        return np.arange(len(nodes))
    data = np.array([np.concatenate(tree.data(node)) for node in nodes])
    data = (data - data.mean(axis=0)) / (abs(data).mean(axis=0) + np.finfo(float).tiny)
    order, here, left = [], np.zeros(data.shape[1]), np.ones(len(nodes), bool)
    while left.any():
        order.append(int(np.where(left, ((data - here) ** 2).sum(axis=1), np.inf).argmin()))
        here, left[order[-1]] = data[order[-1]], False
    return np.array(order)


class WarmStart(NamedTuple):
    """What one scenario worker passes to the others: a hint for each of its solvers, and its latest cost."""

    hints: dict[str, Any]
    scale: float


class PricedScenarios:
    """A worker that solves any nodes of one stage in turn. `follow` makes the term of the stages after a node."""

    def __init__(
        self,
        later_stages: LaterStages,
        limits: Limits,
        convexify: bool,
        follow: Callable[..., Term],
        nodes: Sequence[ScenarioNode],
    ) -> None:
        self._later_stages, self._limits, self._convexify, self._follow = (
            later_stages,
            limits,
            convexify,
            follow,
        )
        if convexify:  # a block's hull is that of the block as declared, whatever the earlier stages allow
            self._limits = Limits.free(len(limits.lower))
        self._nodes, self._stage = nodes, nodes[0].stage
        self._last = self._stage == len(later_stages.layers)
        self._works: dict[int, Work] = {}
        self._solvers: dict[str, Any] = {}  # one for each kind of question, called its purpose
        self._hints: dict[str, list[Any]] = defaultdict(list)  # by purpose, from the other workers
        self._bounded: dict[tuple[str, int], tuple[Block, bytes, Block]] = {}
        self._scale = 0.0  # the size of the latest cost
        self._steepness = 1.0
        self._calls = 0

    def serve(
        self,
        method: str,
        picks: Sequence[int],
        arguments: tuple[Any, ...],
        shared: Sequence[WarmStart],
        *,
        run: Run,
    ) -> tuple[list[ScenarioReply], WarmStart]:
        """The replies of `method`, from the warm starts that other workers have `shared`, and this one's own."""
        for start in shared:
            self._scale = self._scale or start.scale
            for purpose, hint in start.hints.items():
                self._hints[purpose].append(hint)
        replies = [getattr(self, method)(pick, *arguments, run) for pick in picks]
        hints = {purpose: solver.hint() for purpose, solver in self._solvers.items() if self._last}
        return replies, WarmStart(hints, self._scale)

    def floor(self, pick: int, tolerance: float, cutoffs: Array, run: Run) -> ScenarioReply:
        """A Lagrangian bound with the links free and unpriced, which holds whatever was decided.

        It need be no higher than the node's entry of `cutoffs`.
        """
        free = self._freed(self._work(pick))
        outcome = self._solve("free", free, tolerance, run, relax=True, cutoff=cutoffs[pick])
        return self._reply(outcome.bound, np.zeros(len(self._limits.lower)), excess=1.0)

    def decide(self, pick: int, point: Array, tolerance: float, run: Run) -> ScenarioReply:
        """Decisions within `tolerance` of the best, with the links fixed inside the blocks."""
        work, fixed = self._work(pick), Limits(point, point, np.zeros(len(point), bool))
        outcome = self._solve("fixed", self._within(work, fixed, "fixed"), tolerance, run, relax=False)
        return self._reply(outcome.bound, **self._decisions(pick, work, outcome))

    def cut(self, pick: int, point: Array, tolerance: float, run: Run) -> ScenarioReply:
        """A cut of the convexified recourse, from dualizing the couplings and the links."""
        work = self._work(pick)
        free = self._freed(work)
        rows = len(free.shared.row_upper) + np.arange(len(work.copies))

        def slope(outcome: Outcome) -> Array | None:
            if outcome.row_duals is None or not math.isfinite(outcome.bound):
                return None
            return -np.bincount(work.originals, outcome.row_duals[rows], len(point)).astype(float)

        outcome = self._solve("linked", _linked(free, work, point), tolerance, run, relax=True)
        if outcome.status != "infeasible":
            decided = self._decisions(pick, work, outcome) if self._convexify else {}
            return self._reply(outcome.bound, slope(outcome), **decided)
        if not (free.is_opaque or free.terms):
            outcome = self._solve(
                "distance", _linked(free.costless(), work, point, 1.0), math.inf, run, relax=True
            )
            if outcome.status == "infeasible":
                return self._reply(math.inf, np.zeros(len(point)), excess=1.0)
            return self._reply(math.inf, slope(outcome) if outcome.bound > 0 else None, excess=outcome.bound)
        # A cut that is steep enough keeps the first stage away, as a feasibility cut would (proposition 2).
        self._steepness = min(10 * self._steepness, _STEEPEST)
        price = self._steepness * max(
            self._scale / max(abs(point).max(initial=0), 1), abs(free.monolith.cost).max()
        )
        outcome = self._solve(
            "elastic", _linked(free, work, point, price or self._steepness), math.inf, run, relax=True
        )
        if outcome.status == "infeasible":
            return self._reply(math.inf, np.zeros(len(point)), excess=1.0)
        return self._reply(outcome.bound, slope(outcome))

    def _solver(self, purpose: str, program: Program) -> Any:
        """A solver that goes on from the last program of the same purpose, or else of the same shape."""
        alike = [
            each for each in self._solvers.values() if self._last and each.program.shape == program.shape
        ]
        if (solver := self._solvers.get(purpose)) is not None and solver in alike:
            solver.update(program)
        else:
            solver = self._solvers[purpose] = (
                alike[0].fork(program) if alike else self._later_stages.solver(program)
            )
        solver.hints += self._hints.pop(purpose, ())
        return solver

    def _solve(
        self,
        purpose: str,
        program: Program,
        tolerance: float,
        run: Run,
        *,
        relax: bool,
        cutoff: float = math.inf,
    ) -> Outcome:
        """Solve to an absolute `tolerance`, or until the bound reaches `cutoff`."""
        solver = self._solver(purpose, program)
        gap, inner = math.inf, run.nested()
        while (wanted := self._gap(tolerance)) < 0.9 * gap:
            gap, outcome = wanted, solver.solve(Options(gap=wanted, relax=relax), inner, cutoff=cutoff)
            run.check()
            if math.isfinite(outcome.value) and purpose not in ("distance", "elastic"):
                self._scale = abs(outcome.value)
            if outcome.status != "optimal" or outcome.value - outcome.bound <= tolerance:
                break
        self._calls += inner.counts["block_calls"] + inner.counts["recourse_block_calls"]
        return outcome

    def _gap(self, tolerance: float) -> float:
        return min(max(tolerance / (self._scale or np.finfo(float).tiny ** 0.5), _TIGHTEST), _LOOSEST)

    def _reply(self, bound: float, slope: Array | None = None, **more: Any) -> ScenarioReply:
        calls, self._calls = self._calls, 0
        return ScenarioReply(bound, slope, block_calls=calls, **more)

    def _decisions(self, pick: int, work: Work, outcome: Outcome) -> dict[str, Any]:
        if outcome.status == "unbounded":
            return {"value": -math.inf}
        if outcome.x is None or outcome.value == math.inf:
            return {}
        later, cost = (
            ({}, 0.0)
            if self._last
            else (outcome.evaluations[-1].witness.decisions, outcome.evaluations[-1].upper)
        )
        decision = Decision(outcome.x[work.own], outcome.value - cost)
        return {"value": outcome.value, "decisions": {self._nodes[pick]: decision, **later}}

    def _work(self, pick: int) -> Work:
        """The node's work, with `originals` as positions among the links and any later stages as a term."""
        if pick in self._works:
            return self._works[pick]
        later_stages, node = self._later_stages, self._nodes[pick]
        work, links = later_stages.work(node), later_stages.links[node.stage]
        work = work._replace(originals=np.searchsorted(links, work.originals))
        if self._last:
            return work
        onward, start = later_stages.links[node.stage + 1], later_stages.starts[node.stage]
        passed = np.searchsorted(links, onward[onward < start])
        builder = Builder()
        builder.embed(work.program.shared)
        carriers = builder.columns(len(passed))
        program = work.program.with_shared(builder.build())
        work = Work(program, work.own, np.r_[work.copies, carriers], np.r_[work.originals, passed])
        inputs = selection(np.r_[carriers, work.own[onward[onward >= start] - start]], builder.size)
        term = self._follow(
            later_stages, node, inputs, Limits.of(self._freed(work).monolith, inputs), self._convexify
        )
        self._works[pick] = work._replace(program=replace(program, terms=(*program.terms, term)))
        return self._works[pick]

    def _freed(self, work: Work) -> Program:
        return self._within(work, self._limits, "free")

    def _within(self, work: Work, limits: Limits, purpose: str) -> Program:
        """The program with its copies held within `limits`. An unchanged block stays the same object."""
        program, blocks = work.program, list(work.program.blocks)
        home = np.searchsorted(program.starts, work.copies, side="right") - 1

        def held(problem: Conic, columns: Indices, links: Indices) -> Conic:
            lower, upper, integer = problem.lower.copy(), problem.upper.copy(), problem.integer.copy()
            lower[columns] = np.maximum(lower[columns], limits.lower[links])
            upper[columns] = np.minimum(upper[columns], limits.upper[links])
            integer[columns] = limits.integer[links] & (problem is not program.shared)
            return problem.but(lower=lower, upper=upper, integer=integer)

        for index in np.unique(home[home < len(blocks)]).tolist():
            block, links = blocks[index], work.originals[home == index]
            key = limits.lower[links].tobytes() + limits.upper[links].tobytes()
            if self._bounded.get((purpose, index), ())[:2] != (block, key):
                assert isinstance(block.problem, Conic)
                problem = held(block.problem, work.copies[home == index] - program.starts[index], links)
                self._bounded[purpose, index] = block, key, replace(block, problem=problem)
            blocks[index] = self._bounded[purpose, index][2]
        rest = home == len(blocks)
        shared = held(program.shared, work.copies[rest], work.originals[rest])
        return replace(program, blocks=tuple(blocks), shared=shared)


def _linked(program: Program, work: Work, point: Array, price: float | None = None) -> Program:
    """`program` with last rows that hold its copies at `point`, or let them leave at a `price` per unit."""
    builder, count = Builder(), len(work.copies)
    x, each = builder.embed(program.shared), selection(np.arange(count), count)
    parts = [(each, x[work.copies])]
    if price is not None:
        parts += [(sign * each, builder.columns(count, lower=0, cost=price)) for sign in (1, -1)]
    builder.rows(parts, point[work.originals], point[work.originals])
    return program.with_shared(builder.build())
