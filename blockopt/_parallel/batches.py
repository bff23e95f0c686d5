"""A batch of oracle calls on its way to a Dask worker, and the worker's side of it."""

import io
import pickle
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

from .._errors import ModelError, SolverError
from .._program import Block, Run, Stopped
from .process import guarded
from .threads import ThreadPool, Threads

Job = tuple[int, tuple[Any, ...]]  # a member's index, and the arguments of its call
_batches: dict[str, Run] = {}  # on a worker: those in progress, by the key of their task


class Batch(NamedTuple):
    method: str
    jobs: list[Job]
    recipes: dict[int, Callable[[], Any]]  # that the worker lacks
    leaving: set[int]  # members that have moved to another worker
    seconds: float
    solver: str | None


class Share:
    """The part of a pool that lives on one worker."""

    def __init__(self, threads: int) -> None:
        self._threads = threads
        self._pool = ThreadPool({}, threads)

    def __reduce__(self) -> tuple[Any, ...]:
        """Solvers cannot be pickled, so a share that Dask spills or moves comes back empty and is sent again."""
        return Share, (self._threads,)

    def serve(self, key: str, payload: bytes) -> bytes | None:
        """The pickled answers to a batch, or the error that ended it; None if recipes are missing."""
        run = _batches[key] = Run(executor=Threads(self._threads))
        try:
            batch: Batch = pickle.loads(payload)
            self._pool.recipes |= batch.recipes
            for index in batch.leaving:
                self._pool.dismiss(index)
            if any(index not in self._pool.recipes for index, _ in batch.jobs):
                return None
            run.time_limit, run.solver = batch.seconds, batch.solver
            with guarded(run):
                return pickle.dumps(self._pool.call(batch.method, batch.jobs, run))
        except (Stopped, ModelError, SolverError) as error:
            if error.__cause__ is not None:  # which pickling drops
                error.add_note("".join(traceback.format_exception(error.__cause__)).rstrip())
            vars(error).pop("result", None)
            return pickle.dumps(error)
        finally:
            del _batches[key]


def stop_batches(keys: list[str]) -> None:
    for key in keys:
        if run := _batches.get(key):
            run.interrupt.set()


def pickled(batch: Batch) -> bytes:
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
        f"The oracle of {block_names(culprit)} cannot be sent to the Dask workers: {error}. Let it hold plain "
        "data, and build solvers, problems, locks and connections when it is first called."
    ) from error


def block_names(recipes: list[Callable[[], Any]]) -> str:
    """The blocks of `recipes`, for a message."""
    blocks = [part for recipe in recipes for part in getattr(recipe, "args", ()) if isinstance(part, Block)]
    if not blocks:
        return "a later stage"
    more = f" and {len(blocks) - 3:,} more" if len(blocks) > 3 else ""
    return ", ".join(f"block {block.name!r}" for block in blocks[:3]) + more
