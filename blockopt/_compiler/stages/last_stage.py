"""The last stage, solved for many rows of data and history at once."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..._algorithms import Solver
from ..._program import FEASIBILITY, Array, Indices, Run
from ..._solvers import Solution, solve
from ..._stochastic import LaterStages, Layer, ScenarioSet, ScenarioTree, Templated, best_response
from ..policy import Policy, Report, Responses
from .templates import StageTemplates

_BATCH = 10_000  # entries of the rows that share one call of a solver


class LastStage:
    """The last of `templates`, which must have one assembly for all data.

    Row k has the k-th history in `histories`, and for each known uncertain the realization that `tables` picks.
    """

    def __init__(
        self, templates: StageTemplates, histories: Array, tables: Mapping[Any, tuple[Array, Indices]]
    ) -> None:
        self._stage = stage = templates.stages[-1]
        assert stage.assembly is not None
        self._work, self._histories = stage.work(stage.assembly, templates.history), histories
        self._template, self._data = stage.tabulate(
            stage.assembly, tables, len(histories), "realization {}".format
        )
        self.is_plain = not (self._work.program.is_opaque or self._work.program.terms or stage.hedged)

    def decide(self, convexified: bool, report: Report) -> tuple[Array, Array]:
        """Each row's least cost and its decisions, which are NaN where that cost is infinite."""
        count, work = len(self._data), self._work
        costs, decisions = np.full(count, np.nan), np.full((count, len(work.own)), np.nan)
        if self.is_plain and not work.program.monolith.integer.any():
            for rows, found, own_costs in self.relaxations():
                costs[rows], decisions[rows] = own_costs, found.x.reshape(len(rows), -1)[:, work.own]
                report(np.count_nonzero(~np.isnan(costs)) / count)
        for done, row in enumerate(left := np.flatnonzero(np.isnan(costs)).tolist(), 1):
            alone = self._alone(row)
            (node,) = alone.tree.nodes(1)
            reply = best_response(alone, node, self._histories[row], convexified)
            costs[row] = reply.value
            if np.isfinite(reply.value) and reply.decisions:
                decisions[row] = reply.decisions[node].x
            report((count - len(left) + done) / count)
        return costs, decisions

    def relaxations(self) -> Iterator[tuple[Indices, Solution, Array]]:
        """Batches of rows whose continuous relaxations have an optimum, with their joint solution and costs.

        Small problems are solved side by side, which spares each the call of a solver. A batch without an
        optimum is split, until the rows to blame are left out.
        """
        template, work, every = self._template.monolith(), self._work, np.arange(len(self._data))
        entries = template.base.size + template.base.matrix.nnz + template.base.cone_matrix.nnz + 1
        size = max(_BATCH // entries, 1)
        waiting = np.split(every, every[size::size])[::-1] if template.base.size else []
        while waiting:
            rows = waiting.pop()
            problem, offsets = template.side_by_side(self._data[rows])
            held = (np.arange(len(rows))[:, None] * template.base.size + work.copies).ravel()
            point = np.zeros(problem.size)
            point[held] = self._histories[np.ix_(rows, work.originals)].ravel()
            problem = problem.relaxed().holding(held, point)
            found = solve(problem, Run())
            if found.status == "optimal" and problem.violation(found.x) <= FEASIBILITY:
                x = found.x = problem.rounded(found.x)
                terms = (problem.cost + 0.5 * problem.curvature * x) * x
                yield rows, found, terms.reshape(len(rows), -1).sum(axis=1) + offsets
            elif len(rows) > 1:
                waiting += np.array_split(rows, min(len(rows), 8))

    def _alone(self, row: int) -> LaterStages:
        """One row as a second stage whose links are the whole history."""
        stage, work = self._stage, self._work
        tree = ScenarioTree([ScenarioSet("the realization", np.zeros((1, 1)), None, np.ones(1, int))], 1)
        templated = Templated(self._template, work, dict.fromkeys(tree.nodes(1), self._data[row]))
        layer = Layer(stage.name, templated, len(work.own), work.originals, stage.risk)
        return LaterStages(tree, (layer,), self._histories.shape[1], Solver)


class BestResponse(Policy):
    """One later stage that observes all the data that it uses, and takes its best decision for each realization.

    That needs nothing of the sets, so it serves whatever they are.
    """

    def __init__(self, templates: StageTemplates, x: Array, sign: float) -> None:
        self._templates, self._links, self._sign = templates, templates.inputs @ x, sign

    def simulate(self, samples: Mapping[Any, Array], count: int, report: Report) -> Responses:
        costs, decisions = self._rows(samples, count).decide(False, report)
        return Responses(self._sign * costs + 0.0, self._templates.stages[0].values(decisions))

    def prices_at(self, realization: Mapping[Any, Array]) -> dict[str, Array]:
        """The prices of the couplings under one realization, each with a first axis of length one."""
        assembly = self._templates.stages[0].assembly
        assert assembly is not None
        rows = len(assembly.program.shared.row_upper)
        found = next((solution for _, solution, _ in self._rows(realization, 1).relaxations()), None)
        duals = assembly.duals(np.full(rows, np.nan) if found is None else found.row_duals)
        return {name: parts[0][None] for name, parts in duals.items()}

    def _rows(self, samples: Mapping[Any, Array], count: int) -> LastStage:
        tables = {
            u: (samples[u].reshape(count, -1), np.arange(count)) for u in self._templates.stages[0].known
        }
        return LastStage(self._templates, np.broadcast_to(self._links, (count, len(self._links))), tables)
