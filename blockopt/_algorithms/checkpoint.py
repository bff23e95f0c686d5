"""The file in which a run keeps what it has learnt, and the thread that writes it."""

from __future__ import annotations

import os
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from .._errors import ModelError
from .._program import Run, archive

_KIND, _VERSION = "checkpoint", 2  # version 2 says which scenarios share a cut
_SHORTEST_PAUSE = 1.0  # seconds between two writes
_PAUSE_PER_WRITE = 30  # a pause is this many times as long as the write before it

State = dict[str, Any]


def has_dense_factors(path: str) -> bool:
    """Whether the file's model was compiled as for version 1, with dense factors of its quadratic forms."""
    try:
        version, content = archive.read(path, _KIND, _VERSION)
    except (OSError, ModelError):
        return False
    return version == 1 or (isinstance(content, dict) and content.get("dense") is True)


class Checkpoint:
    """A file with a *part* for each program that a model's solve works on. Use it as a context manager.

    At each report of progress a solver hands over references to arrays that nobody writes to. So the writer
    needs no lock, and what was reported reaches the file however long the solver is busy afterwards.
    """

    def __init__(
        self, path: str | os.PathLike[str], fingerprint: str, covers_terms: bool, dense: bool = False
    ) -> None:
        """Read the file if it is there. Unless the fingerprint `covers_terms`, saved cuts prove nothing.

        `dense` says that the model's quadratic forms have dense factors, as in every file of version 1.
        """
        self._dense = dense
        self.covers_terms, self._fingerprint = covers_terms, fingerprint
        self.section = ""  # begins the keys of the parts: each member of a family has its own
        self._name, self._path = os.fspath(path), os.path.abspath(path)
        self._parts: dict[str, Callable[[], State]] = {}
        self._news, self._closing = threading.Event(), threading.Event()
        self._refused = self._warned = False
        self._failure: OSError | None = None
        self._writer = threading.Thread(target=self._write_often, daemon=True, name="blockopt-checkpoint")
        try:
            content = archive.read(path, _KIND, _VERSION)[1]
        except (FileNotFoundError, NotADirectoryError):
            return
        except OSError as error:
            raise ModelError(f"The checkpoint {self._name} cannot be read: {error.strerror}.") from error
        with self.reading():
            if content["model"] != fingerprint:
                raise self.foreign("its structure, data or parameter values differ")
            self._parts = {key: state.copy for key, state in content["parts"].items()}

    def __enter__(self) -> Checkpoint:
        self._writer.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._writer.join()
        self._write()
        self._warn()

    def saved(self, key: str) -> State | None:
        return self._parts[self.section + key]() if self.section + key in self._parts else None

    @contextmanager
    def keeping(self, key: str, snapshot: Callable[[], Callable[[], State]], run: Run) -> Iterator[None]:
        """Keep a part up to date. `snapshot` is quick, and returns the slower function that packs its state."""

        def note(_progress: object = None) -> None:
            self._parts[self.section + key] = snapshot()
            self._news.set()
            self._warn()

        note()
        run.listeners.insert(0, note)
        try:
            yield
        except KeyboardInterrupt:  # it may have struck in the middle of a change, so the last report stands
            raise
        except BaseException:
            note()
            raise
        else:
            note()
        finally:
            run.listeners.remove(note)

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Refuse the file if its content cannot be understood."""
        try:
            yield
        except ModelError:
            raise
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            self._refused = True
            raise archive.damaged(self._name, _KIND, error) from error

    def foreign(self, difference: str) -> ModelError:
        self._refused = True
        return ModelError(
            f"{self._name} is the checkpoint of another model: {difference}. The file is left as it is. "
            "Choose another path, or delete it to start afresh."
        )

    def _write_often(self) -> None:
        pause = _SHORTEST_PAUSE
        while not self._closing.wait(pause):
            begun = time.monotonic()
            self._write()
            pause = max(_SHORTEST_PAUSE, _PAUSE_PER_WRITE * (time.monotonic() - begun))

    def _write(self) -> None:
        if self._refused or not self._news.is_set():
            return
        self._news.clear()
        parts = {key: pack() for key, pack in self._parts.copy().items()}
        try:
            archive.write(
                self._path,
                _KIND,
                _VERSION,
                {"model": self._fingerprint, "parts": parts, "dense": self._dense},
            )
        except OSError as error:
            self._failure = error
            self._news.set()

    def _warn(self) -> None:
        """Once, and from the solver's thread, whose filters are the user's."""
        if self._failure is not None and not self._warned:
            self._warned = True
            warnings.warn(
                f"The checkpoint {self._name} could not be written ({self._failure.strerror}). "
                "The solve goes on, and tries again at each pause and at its end.",
                stacklevel=1,
            )
