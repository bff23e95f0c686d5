"""Keeping in a checkpoint what no single program's solver knows: the record of a staged solve."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .._algorithms.checkpoint import Checkpoint, State
from .._program import Array, Program
from .record import Record

_PART = "stages"


@contextmanager
def checkpointed(
    checkpoint: Checkpoint | None,
    record: Record,
    first: Program,
    attempt: Callable[[Record, Array | None, str], None],
) -> Iterator[None]:
    """Resume `record` and keep it saved. `attempt` offers a solution of the `first` stage with its recourse."""
    if checkpoint is None or first.is_opaque:  # then the first stage's own solver has to vouch for its part
        yield
        return
    if (saved := checkpoint.saved(_PART)) is not None:
        with checkpoint.reading():
            bound, value = float(saved["bound"]), float(saved["value"])
            x = None if saved["x"] is None else saved["x"].reshape(first.shared.size)
        if checkpoint.covers_terms:
            record.prove(bound, "checkpoint")
        if value < record.best.value:
            attempt(record, x, "checkpoint")

    def snapshot() -> Callable[[], State]:
        return {"bound": record.best.bound, "value": record.best.value, "x": record.best.x}.copy

    with checkpoint.keeping(_PART, snapshot, record.run):
        yield
