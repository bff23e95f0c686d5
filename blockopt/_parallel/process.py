"""What a solve borrows from its process, and gives back: the Ctrl-C handler and the BLAS threads."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from .._program import Run

_lock = threading.Lock()
_solves: list[Any] = []  # one entry a solve in progress; the first holds the limit


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (it has a BLAS of its own, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def guarded(run: Run) -> Iterator[None]:
    """Let Ctrl-C stop the run at a safe point (a second one stops it anywhere), and keep BLAS to one thread.

    The same goes for SIGTERM where it has been made to act as Ctrl-C. Any other handler is left alone.
    Idle BLAS threads spin on the cores that the oracles need, and their number would change the rounding.
    """

    def interrupt(_signal: int, _frame: Any) -> None:
        if run.interrupt.is_set():
            raise KeyboardInterrupt
        run.interrupt.set()

    stops = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    borrowed = [stop for stop in stops if signal.getsignal(stop) is signal.default_int_handler]
    with _lock:
        _solves.append(_solves[0] if _solves else _blas().limit(limits=1, user_api="blas"))
    try:
        for stop in borrowed:
            signal.signal(stop, interrupt)
        yield
    finally:
        for stop in borrowed:
            signal.signal(stop, signal.default_int_handler)
        with _lock:
            limit = _solves.pop()
            if not _solves:
                limit.restore_original_limits()
