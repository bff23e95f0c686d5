"""Sharing out a stage's cases among threads or the workers of a cluster."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._parallel import executor_of
from .._plan import THRESHOLDS
from .._program import Array, Indices, Run, WorkerPool
from .horizon import Period
from .integer_stages import lagrangian_cut
from .stage_problem import Answers, Future, StageProblem, groups, width_of

Batch = tuple[int, Future, Array, Array]  # a node, its future, and the states and the data that lead there


class StageWorker:
    """Solves any stage. It is sent the future with each batch, and keeps only warm starts."""

    def __init__(self, periods: Sequence[Period], solver: Callable[..., Any] | None) -> None:
        self._periods, self._solver = periods, solver
        self._problems: dict[int, StageProblem] = {}

    def problem(self, stage: int) -> StageProblem:
        if stage not in self._problems:
            self._problems[stage] = StageProblem(self._periods[stage], self._solver)
        return self._problems[stage]

    def solve(self, stage: int, batches: list[Batch], wanted: str, box: Any, *, run: Run) -> list[Answers]:
        """With the `box` that holds every incoming state, slopes are those of Lagrangian cuts."""
        problem = self.problem(stage)
        found = [problem.solve(*batch, wanted, run) for batch in batches]
        for batch, answers in zip(batches, found) if box is not None else ():
            _strengthen(problem, batch, answers, box, run)
        return found


def _strengthen(problem: StageProblem, batch: Batch, answers: Answers, box: Array, run: Run) -> None:
    period, (_, future, states, data) = problem.period, batch
    incoming = slice(period.own, period.own + period.incoming)
    for case in np.flatnonzero(np.isfinite(answers.values)).tolist():
        whole, slope = problem.attached(future, period.template.at(data[case])), answers.details[case]
        whole.lower[incoming], whole.upper[incoming] = box
        extent = np.where(box[1] > box[0], box[1] - box[0], np.inf)
        reach = np.maximum(abs(slope), (abs(answers.values[case]) + abs(whole.cost).max()) / extent)
        cut = lagrangian_cut(whole, incoming, states[case], slope, reach, partial(problem.search, run=run))
        if cut[0] > answers.values[case]:
            answers.values[case], answers.details[case] = cut


class StageWorkers:
    """The workers of a run's executor, and one in this thread for batches that are too small to share."""

    def __init__(self, periods: Sequence[Period], solver: Callable[..., Any] | None, run: Run) -> None:
        self._recipe, self._periods = partial(StageWorker, periods, solver), periods
        self.local, self._executor = self._recipe(), executor_of(run)
        self._pool: WorkerPool | None = None
        self._width = self._executor.width

    def solve(
        self,
        stage: int,
        futures: Sequence[Future],
        nodes: Indices,
        states: Array,
        data: Array,
        wanted: str,
        run: Run,
        effort: float = 1.0,
        box: Array | None = None,
    ) -> Answers:
        """Case k leads to `nodes[k]`. Each takes `effort` times as long as a small linear program."""
        count = len(nodes)
        width = int(min(self._width, count, count * effort // THRESHOLDS.shared_cases))
        shares = [
            [cases] if len(futures) == 1 else [cases[own] for own in groups(nodes[cases])]
            for cases in _shared_out(nodes, states, data, width)
        ]
        jobs = [
            (
                stage,
                [(int(nodes[c[0]]), futures[nodes[c[0]]], states[c], data[c]) for c in share],
                wanted,
                box,
            )
            for share in shares
        ]
        run.check()
        if width > 1:
            self._pool = self._pool or self._executor.host([self._recipe] * self._width)
            found = self._pool.call("solve", list(enumerate(jobs)), run)
        else:
            found = [self.local.solve(*jobs[0], run=run)]
        answers = Answers(np.empty(count), np.empty((count, width_of(self._periods[stage], wanted))))
        for share, parts in zip(shares, found):
            for cases, part in zip(share, parts):
                answers.values[cases], answers.details[cases] = part
        return answers


def _shared_out(nodes: Indices, states: Array, data: Array, width: int) -> list[Indices]:
    """Equal shares of the cases. Those of one node stay together, and within it those that look alike."""
    if width <= 1:
        return [np.arange(len(nodes))]
    looks = np.hstack([states, data, nodes[:, None]])
    return np.array_split(np.lexsort((looks[:, looks.std(axis=0).argmax()], nodes)), width)
