"""Running oracles on a Dask cluster.

Each worker holds a *share* of a crew: the recipes that it has been sent, and the members built from them.
A share is the value of a Dask future, so that Dask frees it when the crew or its client is gone. A call is
one task a worker. Its payload is pickled here in one piece, so that what the jobs have in common goes once.
"""

from __future__ import annotations

import heapq
import io
import math
import pickle
import threading
import time
import traceback
import uuid
import warnings
import weakref
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from .._errors import ModelError, SolverError
from .._program import Block, Run, Stopped
from .process import guarded
from .threads import ThreadPool, Threads, abandonable

_ROLL_CALL = 0.5  # seconds for which the list of workers is believed
_LONELY = 10.0  # seconds without any worker, after which the user is told
_MOST_LOSSES = 4  # of the worker that has a job, in one call; then the job itself is to blame
_LARGE = 1_000_000  # bytes; a larger payload goes as data, which the scheduler does not keep

_Job = tuple[int, tuple[Any, ...]]
_clusters: weakref.WeakValueDictionary[int, Cluster] = weakref.WeakValueDictionary()
_batches: dict[str, Run] = {}  # on a worker: those in progress, by the key of their task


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
        """The same executor for the same client, so that crews stay warm from solve to solve."""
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
        if fresh or time.monotonic() > self._counted + _ROLL_CALL:
            self._workers, self._counted = self.client.nthreads(), time.monotonic()
        return self._workers


@dataclass
class _Post:
    """What a worker has of a crew: its `share`, the members `assigned` to it, and those it has been `sent`."""

    share: Any
    threads: int
    assigned: dict[int, None] = field(default_factory=dict)
    sent: set[int] = field(default_factory=set)


class _Batch(NamedTuple):
    method: str
    jobs: list[_Job]
    recipes: dict[int, Callable[[], Any]]  # that the worker lacks
    leaving: set[int]  # members that have moved to another worker
    seconds: float
    solver: str | None


class _RemotePool:
    """A member is placed when it is first asked, so that the members in use are the ones spread evenly."""

    def __init__(self, cluster: Cluster, recipes: Sequence[Callable[[], Any]]) -> None:
        self._cluster, self._client, self._recipes = cluster, cluster.client, recipes
        self._posts: dict[str, _Post] = {}
        self._lock = threading.Lock()  # a call that was left behind ends before the next begins

    def call(self, method: str, jobs: Sequence[_Job], run: Run) -> list[Any]:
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
                if doomed := [index for index in lost if losses[index] >= _MOST_LOSSES]:
                    raise SolverError(
                        f"{_MOST_LOSSES} Dask workers in a row were lost while they solved "
                        f"{_names([self._recipes[index] for index in doomed])}. Their logs may say why; a "
                        "memory limit and an oracle that crashes are the usual causes."
                    )
        return answers

    def _await_workers(self, run: Run, fresh: bool) -> dict[str, int]:
        run.check()
        warn_at = time.monotonic() + _LONELY
        while not (workers := self._cluster.workers(fresh)):
            if time.monotonic() > warn_at:
                warn_at = math.inf
                warnings.warn("The Dask cluster has no workers. The solve waits for one.", stacklevel=1)
            run.interrupt.wait(0.1)
            run.check()
        return workers

    def _place(self, asked: list[int], workers: dict[str, int], run: Run) -> None:
        """Deal out the members that have no worker, in turn. A new worker takes some from all the others."""
        posts = self._posts
        for address in posts.keys() - workers.keys():
            self._lose(address, run)
        homeless = set(asked).difference(*(post.assigned for post in posts.values()))
        if len(posts) < len(workers):
            count = len(homeless) + sum(len(post.assigned) for post in posts.values())
            for post in posts.values():
                members, fair = list(post.assigned), math.ceil(count * post.threads / sum(workers.values()))
                surplus = len(members) - fair
                for member in (members[step * len(members) // surplus] for step in range(surplus)):
                    del post.assigned[member]
                    homeless.add(member)
            for address in workers.keys() - posts.keys():
                share = self._client.submit(_Share, workers[address], workers=[address], pure=False)
                posts[address] = _Post(share, workers[address])
        loads = sorted(((len(post.assigned) + 1) / post.threads, address) for address, post in posts.items())
        for member in sorted(homeless):
            post = posts[address := loads[0][1]]
            post.assigned[member] = None
            heapq.heapreplace(loads, ((len(post.assigned) + 1) / post.threads, address))

    def _round(self, method: str, jobs: dict[int, tuple[Any, ...]], run: Run) -> dict[int, Any]:
        """The answers of the workers that live to give them."""
        busy: dict[str, tuple[Any, list[int]]] = {}
        answers: dict[int, Any] = {}
        news = threading.Event()
        try:
            for address, post in list(self._posts.items()):
                if members := [index for index in post.assigned if index in jobs]:
                    run.check()
                    if task := self._send(address, method, [(index, jobs[index]) for index in members], run):
                        task.add_done_callback(lambda _: news.set())
                        busy[address] = task, members
            while busy:
                news.wait(0.05)
                news.clear()
                run.check()
                alive = self._cluster.workers()
                for address, (task, members) in list(busy.items()):
                    if task.done() or address not in alive:
                        answers.update(zip(members, self._receive(address, task, run)))
                        del busy[address]
        finally:
            if busy:
                self._recall({address: task.key for address, (task, _) in busy.items()})
        return answers

    def _send(self, address: str, method: str, jobs: list[_Job], run: Run) -> Any:
        """The task of a worker's batch, or None if that worker is gone."""
        post, key = self._posts[address], f"blockopt-{method}-{uuid.uuid4().hex}"
        recipes = {index: self._recipes[index] for index in post.assigned if index not in post.sent}
        payload: Any = _pickled(
            _Batch(method, jobs, recipes, post.sent - post.assigned.keys(), run.remaining, run.solver)
        )
        run.counts["bytes_of_recipes" if recipes else "bytes_sent"] += len(payload)
        run.counts["batches"] += 1
        if len(payload) > _LARGE:
            try:
                [payload] = self._client.scatter([payload], workers=[address], hash=False, timeout=2)
            except (OSError, KeyError):
                return self._lose(address, run)
        return self._client.submit(_Share.serve, post.share, key, payload, key=key, workers=[address])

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
        self._posts[address].sent = set(self._posts[address].assigned)
        run.counts["bytes_received"] += len(payload)
        answers: list[Any] | Exception = pickle.loads(payload)
        if isinstance(answers, Exception):
            answers.add_note(f"That was on the Dask worker {address}, and so is any file that is named.")
            raise answers
        return answers

    def _lose(self, address: str, run: Run) -> None:
        del self._posts[address]
        run.counts["shares_lost"] += 1

    def _recall(self, tasks: dict[str, str]) -> None:
        """Stop the batches that nobody waits for, without waiting for that either."""
        client = self._client

        async def tell() -> None:
            with suppress(OSError):
                await client.run(_stop, list(tasks.values()), workers=list(tasks), on_error="ignore")

        if client.status == "running":
            client.loop.add_callback(tell)


class _Share:
    """The part of a crew that lives on one worker."""

    def __init__(self, threads: int) -> None:
        self._threads = threads
        self._crew = ThreadPool({}, threads)

    def __reduce__(self) -> tuple[Any, ...]:
        """Solvers cannot be pickled, so a share that Dask spills or moves comes back empty and is sent again."""
        return _Share, (self._threads,)

    def serve(self, key: str, payload: bytes) -> bytes | None:
        """The pickled answers to a batch, or the error that ended it; None if recipes are missing."""
        run = _batches[key] = Run(executor=Threads(self._threads))
        try:
            batch: _Batch = pickle.loads(payload)
            self._crew.recipes |= batch.recipes
            for index in batch.leaving:
                self._crew.dismiss(index)
            if any(index not in self._crew.recipes for index, _ in batch.jobs):
                return None
            run.time_limit, run.solver = batch.seconds, batch.solver
            with guarded(run):
                return pickle.dumps(self._crew.call(batch.method, batch.jobs, run))
        except (Stopped, ModelError, SolverError) as error:
            if error.__cause__ is not None:  # which pickling drops
                error.add_note("".join(traceback.format_exception(error.__cause__)).rstrip())
            vars(error).pop("result", None)
            return pickle.dumps(error)
        finally:
            del _batches[key]


def _stop(keys: list[str]) -> None:
    for key in keys:
        if run := _batches.get(key):
            run.interrupt.set()


def _pickled(batch: _Batch) -> bytes:
    """By cloudpickle, which can send a user's closures and lambdas."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, item: Any) -> Any:
            if type(item).__module__.startswith(("cvxpy.expressions", "cvxpy.problems")):
                raise TypeError("it holds CVXPY objects, whose ids would clash with those of another process")
            return super().reducer_override(item)

    def refusal(item: Any, file: io.BytesIO) -> Exception | None:
        try:
            Pickler(file).dump(item)
        except Exception as error:  # a user's object may raise anything when it is pickled
            return error
        return None

    if (error := refusal(batch, file := io.BytesIO())) is None:
        return file.getvalue()
    culprit = next(([recipe] for recipe in batch.recipes.values() if refusal(recipe, io.BytesIO())), [])
    raise ModelError(
        f"The oracle of {_names(culprit)} cannot be sent to the Dask workers: {error}. Let it hold plain "
        "data, and build solvers, problems, locks and connections when it is first called."
    ) from error


def _names(recipes: list[Callable[[], Any]]) -> str:
    """The blocks of `recipes`, for a message."""
    blocks = [part for recipe in recipes for part in getattr(recipe, "args", ()) if isinstance(part, Block)]
    if not blocks:
        return "a later stage"
    more = f" and {len(blocks) - 3:,} more" if len(blocks) > 3 else ""
    return ", ".join(f"block {block.name!r}" for block in blocks[:3]) + more
