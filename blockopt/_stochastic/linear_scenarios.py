"""The scenarios of a linear last stage, shared among the workers in batches."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from .._parallel import executor_of
from .._plan import THRESHOLDS
from .._program import Array, Executor, Indices, Mask, Run, WorkerPool
from .._program.template import Template
from .._solvers import solve
from .later_stages import LaterStages, Limits, Templated
from .replies import Replies
from .scenario_batch import ScenarioBatch
from .scenario_tree import ScenarioNode


class LinearScenarios:
    """The batches do not depend on the number of workers, so neither do the answers.

    Scenarios are batched in the order of their estimated cost. The dear ones, which make up the tail of a risk
    measure, then sit in a few batches that can be solved without the others.
    """

    def __init__(
        self, later_stages: LaterStages, work: Templated, nodes: Sequence[ScenarioNode], limits: Limits
    ) -> None:
        assert work.linear is not None
        self._stage: Template = work.linear
        self._nodes, self._data, order = nodes, work.table(nodes), np.argsort(work.base.copies)
        self._copies = work.base.copies[order]
        self._links = np.searchsorted(later_stages.links[-1], work.base.originals[order])
        self._recipe = partial(ScenarioBatch, self._stage, work.base.own, self._copies, self._links, limits)
        self._batches: list[Indices] = []
        self._hosted: tuple[Executor | None, WorkerPool] | None = None

    def cut(
        self, wanted: Mask, point: Array, decide: bool, run: Run
    ) -> Iterator[tuple[Indices, Replies | None]]:
        """The scenarios and the replies of each batch that holds a `wanted` scenario."""
        self._batches = self._batches or self._split(point, run)
        if self._hosted is None or self._hosted[0] is not run.executor:
            recipes = [
                partial(self._recipe, [self._nodes[s] for s in batch], self._data[batch])
                for batch in self._batches
            ]
            self._hosted = run.executor, executor_of(run).host(recipes)
        asked = [index for index, batch in enumerate(self._batches) if wanted[batch].any()]
        answers = self._hosted[1].call("cut", [(index, (point, decide)) for index in asked], run)
        return zip((self._batches[index] for index in asked), answers)

    def _split(self, point: Array, run: Run) -> list[Indices]:
        base, count = self._stage.base, len(self._nodes)
        entries = count * (base.size + base.matrix.nnz + len(self._stage.rows.value))
        batches = min(-(-entries // THRESHOLDS.batch_entries), count)
        order = np.argsort(-self._estimates(point, run), kind="stable") if batches > 1 else np.arange(count)
        return np.array_split(order, max(batches, 1))

    def _estimates(self, point: Array, run: Run) -> Array:
        """Each scenario's cost, up to a constant, to first order around the mean of the data."""
        stage, held = self._stage, np.zeros(self._stage.base.size)
        held[self._copies] = point[self._links]
        found = solve(stage.at(self._data.mean(axis=0)).relaxed().holding(self._copies, held), run)
        if found.status != "optimal":
            return np.zeros(len(self._data))
        slope = found.row_duals @ stage.rows.gradient(found.x, stage.data_size)
        return self._data @ (slope + np.ones(1) @ stage.cost.gradient(found.x, stage.data_size))
