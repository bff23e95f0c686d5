"""Running oracles on a Dask cluster.

A pool's members are the objects that answer calls, such as blocks' oracles, and a recipe builds one. Each worker
holds a *share* of a pool: the recipes that it has been sent, and the members built from them. A share is the
value of a Dask future, so that Dask frees it when the pool or its client is gone. A call is one task for each
worker. Its payload is pickled in one piece, so that what the jobs have in common is sent once.
"""

from __future__ import annotations

import heapq
import math
import pickle
import threading
import time
import uuid
import warnings
import weakref
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from .._errors import ModelError, SolverError
from .._program import Run, Stopped
from .batches import Batch, Job, Share, block_names, pickled, stop_batches
from .threads import abandonable

_REFRESH = 0.5  # seconds after which the list of workers is fetched again
_WARN_AFTER = 10.0  # seconds without any worker, after which the user is warned
_MOST_LOSSES = 4  # workers lost on one job in one call, after which the job itself is blamed
_LARGE = 1_000_000  # bytes; a larger payload goes as data, which the scheduler does not keep

_clusters: weakref.WeakValueDictionary[int, Cluster] = weakref.WeakValueDictionary()


def dask() -> Any:
    """The module `dask.distributed`."""
    try:
        import distributed
    except ImportError as error:
        raise ModelError('Solving on a cluster needs Dask: pip install "blockopt[dask]"') from error
    return distributed


def connect(address: str) -> Any:
    """A client of the scheduler at `address`, which the caller closes."""
    client = dask().Client
    try:
        if not address.strip():  # Dask would start a cluster of its own
            raise ValueError("it is empty")
        return client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ModelError(f"No Dask scheduler answers at the address {address!r}: {error}") from error


class Cluster:
    """An executor on the workers of a Dask client."""

    def __init__(self, client: Any) -> None:
        self.client = client
        self._workers: dict[str, int] = {}
        self._counted = -math.inf

    @staticmethod
    def of(client: Any) -> Cluster:
        """The same executor for the same client, so that pools stay warm from solve to solve."""
        if not isinstance(client, dask().Client) or client.asynchronous:
            raise ModelError(
                f"executor must be a synchronous dask.distributed.Client, not {client!r:.80}. "
                "For threads, leave it out and set workers."
            )
        if client.status != "running":
            raise ModelError(f"The Dask client is {client.status}. Pass one that is connected.")
        return _clusters.setdefault(id(client), Cluster(client))

    @property
    def width(self) -> int:
        try:
            return max(sum(self.workers().values()), 1)
        except OSError:  # the next call reports a scheduler that is gone
            return 1

    def host(self, recipes: Sequence[Callable[[], Any]]) -> _RemotePool:
        return _RemotePool(self, recipes)

    def workers(self, fresh: bool = False) -> dict[str, int]:
        """The threads of each worker, by its address."""
        if fresh or time.monotonic() > self._counted + _REFRESH:
            self._workers, self._counted = self.client.nthreads(), time.monotonic()
        return self._workers


@dataclass
class _Placement:
    """What a worker has of a pool: its `share`, the members `assigned` to it, and those it has been `sent`."""

    share: Any
    threads: int
    assigned: dict[int, None] = field(default_factory=dict)
    sent: set[int] = field(default_factory=set)


class _RemotePool:
    """A member is placed when it is first asked, so that the members in use are the ones spread evenly."""

    def __init__(self, cluster: Cluster, recipes: Sequence[Callable[[], Any]]) -> None:
        self._cluster, self._client, self._recipes = cluster, cluster.client, recipes
        self._placements: dict[str, _Placement] = {}
        self._lock = threading.Lock()  # a call that was left behind ends before the next begins

    def call(self, method: str, jobs: Sequence[Job], run: Run) -> list[Any]:
        answers: dict[int, Any] = abandonable(partial(self._collect, method, dict(jobs), run), run)
        return [answers[index] for index, _ in jobs]

    def _collect(self, method: str, jobs: dict[int, tuple[Any, ...]], run: Run) -> dict[int, Any]:
        """Ask in rounds until all have answered. A round after the first repeats what was lost with a worker."""
        answers: dict[int, Any] = {}
        losses: Counter[int] = Counter()
        with self._lock:
            while pending := [index for index in jobs if index not in answers]:
                try:
                    self._place(pending, self._await_workers(run, fresh=bool(losses)), run)
                    answers |= self._round(method, {index: jobs[index] for index in pending}, run)
                except (Stopped, ModelError, SolverError):
                    raise
                except Exception as error:  # Dask has no class of its own for these, and passes on workers'
                    raise SolverError(
                        f"The Dask cluster failed ({type(error).__name__}: {error}). Check that its scheduler "
                        "is up, and that it and the workers can import the same blockopt and your oracles."
                    ) from error
                losses.update(lost := [index for index in pending if index not in answers])
                if suspects := [index for index in lost if losses[index] >= _MOST_LOSSES]:
                    raise SolverError(
                        f"{_MOST_LOSSES} Dask workers in a row were lost while they solved "
                        f"{block_names([self._recipes[index] for index in suspects])}. Their logs may say why; a "
                        "memory limit and an oracle that crashes are the usual causes."
                    )
        return answers

    def _await_workers(self, run: Run, fresh: bool) -> dict[str, int]:
        run.check()
        warn_at, demand = time.monotonic() + _WARN_AFTER, None
        while not (workers := self._cluster.workers(fresh)):
            # An adaptive cluster starts a worker only for a task that is waiting.
            demand = demand or self._client.submit(int, pure=False)
            if time.monotonic() > warn_at:
                warn_at = math.inf
                warnings.warn("The Dask cluster has no workers. The solve waits for one.", stacklevel=1)
            run.interrupt.wait(0.1)
            run.check()
        return workers

    def _place(self, asked: list[int], workers: dict[str, int], run: Run) -> None:
        """Deal out the members that have no worker, in turn. A new worker takes some from all the others."""
        placements = self._placements
        for address in placements.keys() - workers.keys():
            self._lose(address, run)
        unplaced = set(asked).difference(*(placement.assigned for placement in placements.values()))
        if len(placements) < len(workers):
            count = len(unplaced) + sum(len(placement.assigned) for placement in placements.values())
            for placement in placements.values():
                members, fair = (
                    list(placement.assigned),
                    math.ceil(count * placement.threads / sum(workers.values())),
                )
                surplus = len(members) - fair
                for member in (members[step * len(members) // surplus] for step in range(surplus)):
                    del placement.assigned[member]
                    unplaced.add(member)
            for address in workers.keys() - placements.keys():
                share = self._client.submit(Share, workers[address], workers=[address], pure=False)
                placements[address] = _Placement(share, workers[address])
        loads = sorted(
            ((len(placement.assigned) + 1) / placement.threads, address)
            for address, placement in placements.items()
        )
        for member in sorted(unplaced):
            placement = placements[address := loads[0][1]]
            placement.assigned[member] = None
            heapq.heapreplace(loads, ((len(placement.assigned) + 1) / placement.threads, address))

    def _round(self, method: str, jobs: dict[int, tuple[Any, ...]], run: Run) -> dict[int, Any]:
        """The answers of the workers that live to give them."""
        busy: dict[str, tuple[Any, list[int]]] = {}
        answers: dict[int, Any] = {}
        finished = threading.Event()
        try:
            for address, placement in list(self._placements.items()):
                if members := [index for index in placement.assigned if index in jobs]:
                    run.check()
                    if task := self._send(address, method, [(index, jobs[index]) for index in members], run):
                        task.add_done_callback(lambda _: finished.set())
                        busy[address] = task, members
            while busy:
                finished.wait(0.05)
                finished.clear()
                run.check()
                alive = self._cluster.workers()
                for address, (task, members) in list(busy.items()):
                    if task.done() or address not in alive:
                        answers.update(zip(members, self._receive(address, task, run)))
                        del busy[address]
        finally:
            if busy:
                self._cancel({address: task.key for address, (task, _) in busy.items()})
        return answers

    def _send(self, address: str, method: str, jobs: list[Job], run: Run) -> Any:
        """The task of a worker's batch, or None if that worker is gone."""
        placement, key = self._placements[address], f"blockopt-{method}-{uuid.uuid4().hex}"
        recipes = {index: self._recipes[index] for index in placement.assigned if index not in placement.sent}
        payload: Any = pickled(
            Batch(
                method, jobs, recipes, placement.sent - placement.assigned.keys(), run.remaining, run.solver
            )
        )
        run.counts["bytes_of_recipes" if recipes else "bytes_sent"] += len(payload)
        run.counts["batches"] += 1
        if len(payload) > _LARGE:
            try:
                [payload] = self._client.scatter([payload], workers=[address], hash=False, timeout=2)
            except (OSError, KeyError):
                return self._lose(address, run)
        return self._client.submit(Share.serve, placement.share, key, payload, key=key, workers=[address])

    def _receive(self, address: str, task: Any, run: Run) -> list[Any]:
        """A worker's answers, of which there are none if it is gone or has lost its members."""
        payload, patience = None, 1.0
        while task.done() and address in self._cluster.workers():
            try:
                payload = task.result(timeout=patience)
            except TimeoutError:  # a slow transfer, or a worker that died just after it had finished
                run.check()
                patience *= 2
                continue
            except (CancelledError, dask().KilledWorker):
                pass
            break
        if payload is None:
            self._lose(address, run)
            return []
        self._placements[address].sent = set(self._placements[address].assigned)
        run.counts["bytes_received"] += len(payload)
        answers: list[Any] | Exception = pickle.loads(payload)
        if isinstance(answers, Exception):
            answers.add_note(f"That was on the Dask worker {address}, and so is any file that is named.")
            raise answers
        return answers

    def _lose(self, address: str, run: Run) -> None:
        del self._placements[address]
        run.counts["shares_lost"] += 1

    def _cancel(self, tasks: dict[str, str]) -> None:
        """Stop the batches that nobody waits for, without waiting for that either."""
        client = self._client

        async def request_stop() -> None:
            with suppress(OSError):
                await client.run(stop_batches, list(tasks.values()), workers=list(tasks), on_error="ignore")

        if client.status == "running":
            client.loop.add_callback(request_stop)
