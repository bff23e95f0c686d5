"""Dual decomposition over scenarios of a stochastic integer program."""

from functools import partial
from typing import Any

import numpy as np

from .. import _solvers as solvers
from .._parallel import executor_of
from .._plan import THRESHOLDS, Structure
from .._program import Array, Block, Builder, Conic, Indices, Options, Program, Run, distance, selection
from .._stochastic import RecourseTerm, first_stage, recourse_of
from .._stochastic.extensive_form import Extensive
from .._stochastic.later_stages import written_out
from .algorithm import Context
from .first_stage import later_stages, solve_relaxation, try_first_stage

_CANDIDATES = 5  # first stages of single bundles that are tried on all scenarios


class DualDecomposition:
    """Give each scenario a first stage of its own, and price their differences (Caroe and Schultz 1999)."""

    name = "dual-decomposition"

    def obstacle(self, structure: Structure) -> str | None:
        term = recourse_of(structure.program)
        if term is None or not term.integer or not term.later_stages.explicit or len(term.nodes) < 2:
            return "the model has no integer later stage over several scenarios that can be written out"
        if term.risk.is_worst_case or not (term.risk.has_formulation and term.risk.is_law_invariant):
            return f"the risk measure {term.risk!r} does not split over scenarios"
        if bundle_count(term) * term.inputs.shape[0] > THRESHOLDS.most_scenario_prices:
            return "the stages have too many links to price"
        return (
            None if written_out(first_stage(structure.program)) else "the first stage cannot be written out"
        )

    def solve(self, context: Context) -> None:
        if self.name not in context.memory:
            context.memory[self.name] = self._begin(context)
        incumbent, (split, solver) = context.incumbent, context.memory[self.name]
        for accuracy in (3.0, 1.0, 0.3):
            if incumbent.done:
                return
            options = Options(
                accuracy * incumbent.gap, relax=True, exact_start=True, checkpoint=context.options.checkpoint
            )
            if (agreed := solve_relaxation(context, solver, options, "scenarios")) is None:
                return
            if agreed.x is not None:
                try_first_stage(context, split.consensus(agreed.x, context.run), "scenarios' consensus")

    def _begin(self, context: Context) -> "tuple[ScenarioSplit, Any]":
        """The wait-and-see bound, which is that of zero prices, and the first stages that come with it."""
        first = written_out(first_stage(context.program))
        assert first is not None
        split = ScenarioSplit(first, later_stages(context))
        bound, choices = split.wait_and_see(0.1 * context.incumbent.gap, context.run)
        context.incumbent.prove(bound, "wait and see")
        context.incumbent.report()
        for x in choices[:_CANDIDATES]:
            try_first_stage(context, x, "a scenario's first stage")
        return split, context.solver(split.program)


def bundle_count(term: RecourseTerm) -> int:
    """Into how many blocks the scenarios go."""
    return int(
        np.clip(term.later_stages.extent(0)[1] // THRESHOLDS.scenario_bundle_integers, 2, len(term.nodes))
    )


class _Alone:
    def __init__(self, problem: Conic) -> None:
        self._problem = problem

    def solve(self, gap: float, *, run: Run) -> solvers.Solution:
        return solvers.solve(self._problem, run, gap=gap, light=True)


class ScenarioSplit:
    """Each bundle of scenarios is a block with a first stage of its own, and couplings make their links agree.

    The convexified `program` bounds the model. A block has the links, its scenarios' costs, and the first stage.
    """

    def __init__(self, first: Conic, term: RecourseTerm) -> None:
        self._first = first
        self._inputs = term.inputs @ selection(np.arange(term.inputs.shape[1]), first.size)
        self._width = width = term.inputs.shape[0]
        averaged, chances = term.risk.is_expectation, term.probabilities
        shares, each = chances / chances.sum(), selection(np.arange(width), width)
        bundles = np.array_split(np.arange(len(chances)), bundle_count(term))
        blocks, self._alone, self._own = [], [], []
        for bundle in bundles:
            form = Extensive(term.later_stages, 1)
            costs = form.builder.columns(len(bundle))
            self._own.append(form.builder.embed(first, weight=shares[bundle].sum()))
            form.builder.rows([(self._inputs, self._own[-1]), (-each, form.links)], 0, 0)
            for position, scenario in enumerate(bundle):
                form.bound_by(term.nodes[scenario], costs[position : position + 1])
            problem = form.builder.build()
            mean = np.bincount(costs, (chances if averaged else shares)[bundle], problem.size)
            self._alone.append(problem.but(cost=problem.cost + mean))
            blocks.append(
                Block(
                    term.later_stages.tree.label(term.nodes[bundle[0]]),
                    self._alone[-1] if averaged else problem,
                )
            )

        builder = Builder()
        spans: list[Indices] = [builder.columns(block.problem.size) for block in blocks]
        self._agreed = builder.columns(width)
        for span in spans:
            builder.rows([(each, span[:width]), (-each, self._agreed)], 0, 0)
        if not averaged:
            costs = np.concatenate(
                [span[width : width + len(bundle)] for span, bundle in zip(spans, bundles)]
            )
            columns, linear = term.risk.formulate(builder, costs, chances)
            builder.amend(columns, cost=linear)
        self.program = Program(tuple(blocks), builder.build())

    def wait_and_see(self, gap: float, run: Run) -> tuple[float, list[Array]]:
        """The bound of bundles that each choose their first stage, and those choices, the most typical first."""
        workers = executor_of(run).host([partial(_Alone, problem) for problem in self._alone])
        with run.phase("oracles"):
            found = workers.call("solve", [(index, (gap,)) for index in range(len(self._alone))], run)
        run.counts["block_calls"] += len(found)
        if any(each.x is None for each in found):
            return -np.inf, []
        links = np.array([each.x[: self._width] for each in found])
        order = np.argsort(abs(links - np.median(links, axis=0)).sum(axis=1), kind="stable")
        return sum(each.bound for each in found), [found[k].x[self._own[k]] for k in order]

    def consensus(self, x: Array, run: Run) -> Array | None:
        """The cheapest first stage among those whose links are nearest to where the bundles agree at `x`."""
        first = self._first
        nearest = solvers.solve(distance(first, self._inputs, x[self._agreed]), run, gap=0.01).x
        if nearest is None:
            return None
        builder, links = Builder(), self._inputs @ nearest[: first.size]
        builder.rows([(self._inputs, builder.embed(first))], links, links)
        return solvers.solve(builder.build(), run, gap=1e-6).x
