"""Showing that long work is alive: one line that is redrawn in a terminal or a notebook, and nothing elsewhere."""

import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_REDRAW = 0.25  # seconds between two drawings of the line
_PLAIN_PAUSE = 5.0  # the least seconds between two plain lines on the share of work done


class ProgressLine:
    """While it is open, a thread redraws `text(seconds)` below the whole lines that `say` prints.

    In a file or a pipe it is not `live`: only the whole lines appear, without control codes.
    """

    def __init__(self, text: Callable[[float], str]) -> None:
        self._text, self._stream, self._began = text, sys.stdout, time.monotonic()
        self._in_notebook = _in_notebook(self._stream)
        self.live = self._in_notebook or _is_terminal(self._stream)
        self._lock, self._closed, self._width = threading.Lock(), threading.Event(), 0
        self._display: Any = None
        self._thread = threading.Thread(target=self._keep_drawing, name="blockopt progress", daemon=True)

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._began

    def __enter__(self) -> "ProgressLine":
        if self._in_notebook:
            from IPython.display import display

            self._display = display({"text/plain": self._text(0.0)}, raw=True, display_id=True)
        if self.live:
            self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        if self.live:
            self._thread.join()
            self._draw("")

    def say(self, line: str) -> None:
        with self._lock:
            if self._width:
                self._draw("")
            print(line, file=self._stream, flush=True)

    def _keep_drawing(self) -> None:
        while not self._closed.wait(_REDRAW):
            with self._lock:
                self._draw(self._text(self.elapsed))

    def _draw(self, text: str) -> None:
        if self._display is not None:
            self._display.update({"text/plain": text}, raw=True)
        elif text or self._width:
            text = text[: shutil.get_terminal_size().columns - 1]  # a line that wraps cannot be redrawn
            self._stream.write(f"\r{text:<{self._width}}" + "\r" * (not text))
            self._stream.flush()
            self._width = len(text)


@contextmanager
def showing_share(task: str) -> Iterator[Callable[[float], None]]:
    """A function that takes the share of `task` that is done, and shows it."""
    share, said = 0.0, 0.0

    def text(seconds: float) -> str:
        return f"{task}: {100 * share:.0f} % in {seconds:.1f} s"

    def report(done: float) -> None:
        nonlocal share, said
        share = done
        if not line.live and line.elapsed - said >= max(_PLAIN_PAUSE, said / 10):
            said = line.elapsed
            line.say(text(said))

    with ProgressLine(text) as line:
        yield report
        share = 1.0
        line.say(text(line.elapsed))


def _is_terminal(stream: Any) -> bool:
    return bool(getattr(stream, "isatty", bool)())


def _in_notebook(stream: Any) -> bool:
    """Whether `stream` is the output of a Jupyter kernel, and has not been redirected."""
    return type(stream).__module__.startswith("ipykernel")
