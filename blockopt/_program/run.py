"""One call to solve: its options, its clock and counters, and its outcome."""

from __future__ import annotations

import math
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from .arrays import Array
from .contracts import Evaluation, Executor


class Stopped(Exception):
    """Unwinds a run that is out of time or interrupted. `Run.reason` says which."""


def relative_gap(value: float, bound: float, floor: float) -> float:
    """(value - bound) / |value|, where |value| counts as at least `floor`."""
    if not (math.isfinite(value) and math.isfinite(bound)):
        return math.inf
    return max(value - bound, 0.0) / max(abs(value), floor)


@dataclass(frozen=True)
class Options:
    gap: float | None = None
    method: Any = None  # an object from blockopt.methods; None is the default bundle method
    relax: bool = False
    regularize: bool = True
    warm_start: bool = True
    recovery: tuple[str, ...] | None = None  # the names of heuristics; None lets the algorithm choose
    exact_start: bool = False  # whether integer blocks skip the sweeps on their continuous relaxations
    route: str | None = None  # the name of the first algorithm; None lets the planner choose
    checkpoint: Any = None  # a Checkpoint, from which the solver resumes and in which it saves

    def gap_for(self, integer: bool) -> float:
        return (1e-3 if integer else 1e-6) if self.gap is None else self.gap


class Progress(NamedTuple):
    """The best bound and value so far, and what found each."""

    time: float
    block_calls: int
    bound: float
    value: float | None
    gap: float
    bound_source: str
    value_source: str


@dataclass
class Outcome:
    """How a program's solve ended. All of it is for minimisation.

    `row_duals` and `cone_duals` price `shared` in the Lagrangian `cost + row_duals @ (matrix @ x - side)
    - cone_duals @ (cone_matrix @ x + cone_offset)`. `evaluations` has one entry a term, at `x`.
    """

    status: str
    x: Array | None = None
    value: float = math.inf
    bound: float = -math.inf
    gap: float = math.inf
    row_duals: Array | None = None
    cone_duals: Array | None = None
    evaluations: tuple[Evaluation, ...] = ()
    message: str = ""
    floor: float = 1.0  # what a value near zero counts as in the gap
    asked: float = 0.0  # the gap that "optimal" stands for


@dataclass
class Run:
    """The clock, the stop signal, the counters and the listeners that all parts of a solve share."""

    time_limit: float = math.inf
    executor: Executor | None = None  # None: threads on all cores
    listeners: list[Callable[[Progress], object]] = field(default_factory=list)
    history: list[Progress] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)  # "block_calls", "nodes", ...
    times: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    started: float = field(default_factory=time.monotonic)
    interrupt: threading.Event = field(default_factory=threading.Event)
    solver: str | None = None  # the user's first choice; None chooses by the problem
    steps: list[str] = field(default_factory=list)  # the algorithms that have run, in order
    announce: Callable[[str], object] = lambda step: None  # hears of each as it begins
    _phases: list[float] = field(default_factory=list)

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.started

    @property
    def remaining(self) -> float:
        return self.time_limit - self.elapsed

    @property
    def reason(self) -> str | None:
        """The status with which the run must end now, if any."""
        return "interrupted" if self.interrupt.is_set() else "time_limit" if self.remaining <= 0 else None

    def check(self) -> None:
        if self.reason:
            raise Stopped

    def nested(self) -> Run:
        """A run for an inner solve: the same clock and stop signal, with its own records and no listeners."""
        return Run(
            self.time_limit, self.executor, started=self.started, interrupt=self.interrupt, solver=self.solver
        )

    def using(self, solver: str | None) -> Run:
        """This run with `solver` as its first choice, if one is given."""
        return replace(self, solver=solver) if solver else self

    @contextmanager
    def part(self) -> Iterator[Run]:
        """A nested run whose effort counts as this run's."""
        inner = self.nested()
        try:
            yield inner
        finally:
            self.counts.update(inner.counts)
            for phase, spent in inner.times.items():
                self.times[phase] += spent

    def begin(self, step: str) -> None:
        if [step] != self.steps[-1:]:
            self.steps.append(step)
            self.announce(step)

    def report(self, progress: Progress) -> None:
        self.history.append(progress)
        for listener in self.listeners:
            listener(progress)

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Charge the time spent inside, less that of inner phases, to `name`. Not for worker threads."""
        begun = time.monotonic()
        self._phases.append(0.0)
        try:
            yield
        finally:
            spent = time.monotonic() - begun
            self.times[name] += spent - self._phases.pop()
            if self._phases:
                self._phases[-1] += spent
