"""Sharing a stage's scenarios among workers."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._parallel import executor_of
from .._plan import THRESHOLDS
from .._program import Executor, Run, WorkerPool
from .priced_scenarios import PricedScenarios, WarmStart
from .replies import ScenarioReply
from .scenario_tree import ScenarioNode

_BACKLOG = 16  # warm starts that are kept for an idle worker


class ScenarioWorkers:
    """`size` members, each built by `recipe(nodes)` for its share of `nodes`, which go round in turn."""

    def __init__(self, recipe: Callable[..., Any], nodes: Sequence[ScenarioNode], size: int) -> None:
        self._size = min(size, len(nodes))
        self._recipes = [partial(recipe, nodes[member :: self._size]) for member in range(self._size)]
        self._hosted: tuple[Executor | None, WorkerPool] | None = None

    def ask(self, method: str, scenarios: Sequence[int], *arguments: Any, run: Run) -> list[ScenarioReply]:
        """The reply of each of `scenarios`."""
        if self._hosted is None or self._hosted[0] is not run.executor:
            self._hosted = run.executor, executor_of(run).host(self._recipes)
        shares: dict[int, list[int]] = {}
        for scenario in scenarios:
            shares.setdefault(scenario % self._size, []).append(scenario // self._size)
        jobs = [(member, (picks, *arguments)) for member, picks in shares.items()]
        answers = dict(zip(shares, map(iter, self._hosted[1].call(method, jobs, run))))
        replies: list[ScenarioReply] = [next(answers[scenario % self._size]) for scenario in scenarios]
        return _counted(replies, run)


class PricedWorkers:
    """Up to `most` members that can each solve any scenario, and that pool their columns between waves.

    The first scenario of each kind of question is solved alone, with its blocks in parallel, so that no
    other starts cold. Each member then takes a stretch of neighbouring scenarios.
    """

    def __init__(self, recipe: Callable[[], PricedScenarios], most: int) -> None:
        self._recipe, self._most = recipe, most
        self._hosted: tuple[Executor | None, WorkerPool] | None = None
        self._begun: set[str] = set()  # the methods that have had their first scenario
        self._inboxes: list[list[WarmStart]] = []  # the warm starts that each member has yet to get

    def ask(self, method: str, scenarios: Sequence[int], *arguments: Any, run: Run) -> list[ScenarioReply]:
        """The reply of each of `scenarios`, which come in an order of near neighbours."""
        if self._hosted is None or self._hosted[0] is not run.executor:
            executor = executor_of(run)
            self._inboxes, self._begun = [[] for _ in range(min(executor.width, self._most))], set()
            self._hosted = run.executor, executor.host([self._recipe] * len(self._inboxes))
        alone = 0 if method in self._begun else 1
        replies = self._wave(method, [list(scenarios[:alone])], arguments, run)
        self._begun |= {method} if replies else set()
        stretches = [each.tolist() for each in np.array_split(scenarios[alone:], len(self._inboxes))]
        for start in range(0, len(stretches[0]), size := THRESHOLDS.pooling_scenarios):
            replies |= self._wave(
                method,
                [each[start : start + size] for each in stretches],
                arguments,
                run,
            )
        return _counted([replies[scenario] for scenario in scenarios], run)

    def _wave(
        self, method: str, shares: list[list[int]], arguments: tuple[Any, ...], run: Run
    ) -> dict[int, ScenarioReply]:
        assert self._hosted is not None
        busy = [member for member, picks in enumerate(shares) if picks]
        jobs = [(member, (method, shares[member], arguments, self._inboxes[member])) for member in busy]
        answers, replies = self._hosted[1].call("serve", jobs, run), dict[int, ScenarioReply]()
        for member in busy:
            self._inboxes[member] = []
        for member, (answered, start) in zip(busy, answers):
            replies.update(zip(shares[member], answered))
            for other, inbox in enumerate(self._inboxes):
                inbox[:] = inbox if other == member else [*inbox[-_BACKLOG:], start]
        return replies


def _counted(replies: list[ScenarioReply], run: Run) -> list[ScenarioReply]:
    run.counts["scenario_solves"] += len(replies)
    run.counts["recourse_block_calls"] += sum(reply.block_calls for reply in replies)
    return replies
