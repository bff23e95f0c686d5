"""Running oracles on threads. The solvers release the interpreter's lock while they work.

The caller's thread only waits, so that it can return on time even from work that never looks at the clock.
Such work is left behind on its thread, which does not keep the process alive.
"""

import atexit
import math
import os
import threading
import time
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

from .._program import Executor, Run, Stopped

_GRACE = 0.8  # seconds that a stopped run waits for work in progress
_LAST_GRACE = 10.0  # seconds that an exiting process waits for a solver that was left behind
_local = threading.local()
_idle: list["SimpleQueue[_Task]"] = []  # threads are kept, with what solvers have set up on them
_solving: "weakref.WeakSet[threading.Event]" = weakref.WeakSet()
if hasattr(os, "register_at_fork"):  # a child has none of these threads
    os.register_at_fork(after_in_child=_idle.clear)
    os.register_at_fork(after_in_child=_solving.clear)


class _Task:
    """`work`, begun on an idle thread or a new one."""

    def __init__(self, work: Callable[[], Any]) -> None:
        self.work, self.done = work, threading.Event()
        self.result: Any = None
        self.error: BaseException | None = None
        try:
            inbox = _idle.pop()
        except IndexError:
            inbox = SimpleQueue()
            threading.Thread(target=_serve, args=(inbox,), daemon=True, name="blockopt").start()
        inbox.put(self)

    def outcome(self) -> Any:
        error, self.error = self.error, None
        if error is not None:
            raise error
        return self.result


def _serve(inbox: "SimpleQueue[_Task]") -> None:
    while True:
        task, _local.working = inbox.get(), False
        try:
            task.result = task.work()
        except BaseException as error:  # raised again in the caller's thread
            task.error = error
        done = task.done
        del task.work, task  # an idle thread holds on to nothing
        _idle.append(inbox)
        done.set()


def _await(tasks: Sequence[_Task], run: Run) -> None:
    """Wait for `tasks`, or raise `Stopped` soon after the run stops."""
    patience = math.inf
    for task in tasks:
        while not task.done.wait(0.05):
            if run.reason:
                patience = min(patience, time.monotonic() + _GRACE)
            if time.monotonic() > patience:
                raise Stopped


def abandonable(work: Callable[[], Any], run: Run) -> Any:
    """Do `work`, which may not notice that the run has stopped, on a thread that can be left behind."""
    task = _Task(work)
    _solving.add(task.done)
    _await([task], run)
    return task.outcome()


@atexit.register
def _let_solvers_return() -> None:
    """A native solver that calls back or returns while the interpreter shuts down would abort the process."""
    deadline = time.monotonic() + _LAST_GRACE
    with suppress(KeyboardInterrupt):
        for done in list(_solving):
            done.wait(max(deadline - time.monotonic(), 0))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Threads:
    """The default executor: `workers` threads, by default one a core."""

    def __init__(self, workers: int | None = None) -> None:
        self.workers = workers or _cores()

    @property
    def width(self) -> int:
        return 1 if getattr(_local, "working", False) else self.workers

    def host(self, recipes: Sequence[Callable[[], Any]]) -> "ThreadPool":
        return ThreadPool(dict(enumerate(recipes)), self.workers)


def executor_of(run: Run) -> Executor:
    return run.executor or Threads()


class ThreadPool:
    """A pool in this process. A member that calls on another pool while all threads are busy does that work itself."""

    def __init__(self, recipes: dict[int, Callable[[], Any]], workers: int) -> None:
        self.recipes, self._workers = recipes, workers
        self._members: dict[int, Any] = {}
        self._tasks: list[_Task] = []

    def dismiss(self, index: int) -> None:
        self.recipes.pop(index, None)
        self._members.pop(index, None)

    def _answer(self, method: str, index: int, arguments: tuple[Any, ...], run: Run) -> Any:
        run.check()
        member = self._members.pop(index, None)  # one that fails or is left behind is built anew
        if member is None:
            member = self.recipes[index]()
        answer = getattr(member, method)(*arguments, run=run)
        self._members[index] = member
        return answer

    def call(self, method: str, jobs: Sequence[tuple[int, tuple[Any, ...]]], run: Run) -> list[Any]:
        if getattr(_local, "working", False):
            return [self._answer(method, *job, run) for job in jobs]
        if self._workers == 1:  # then a user's oracle may count on never running twice at once
            _await(self._tasks, run)
        answers: list[Any] = [None] * len(jobs)
        errors: dict[int, BaseException] = {}
        queue = iter(range(len(jobs)))

        def work() -> None:
            _local.working = len(jobs) > 1 or self._workers == 1  # a lone member may use the other threads
            for position in queue:
                try:
                    answers[position] = self._answer(method, *jobs[position], run)
                except BaseException as error:  # raised again below, in the caller's thread
                    errors[position] = error
                if errors:
                    break

        self._tasks = [_Task(work) for _ in range(min(self._workers, len(jobs)))]
        _await(self._tasks, run)
        if errors:
            raise errors[min(errors)]
        return answers
