"""Running a command, and turning every way in which it can end into an exit code."""

import _thread
import io
import json
import signal
import sys
import threading
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace

from .._errors import ModelError, SolverError
from .._files import read
from .._files.commitment import Commitment
from .._files.fleet import generate_case
from .._files.named import FileModel
from .._files.text import save
from .._parallel.cluster import connect
from .._results import Result
from . import demo
from .arguments import parser
from .output import as_json, check_target, write_solution

SOLVED, NOT_SOLVED, BAD_INPUT, INTERRUPTED, PIPE_CLOSED = 0, 1, 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """The `blockopt` command. Returns the exit code."""
    words = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a file's names may not fit the terminal
    try:
        with _terminating_gently(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: _complain(f"warning: {message}")
            code = _run(words)
        print(end="", flush=True)
        return code
    except KeyboardInterrupt:
        return INTERRUPTED
    except OSError as error:
        with suppress(OSError):
            sys.stdout.close()  # or the interpreter would try to flush it again
        if isinstance(error, BrokenPipeError):
            return PIPE_CLOSED
        _complain(f"error: {error}")
        return NOT_SOLVED


def _run(words: list[str]) -> int:
    try:
        arguments = parser().parse_args(words or ["--help"])
        return {"demo": _demo, "solve": _solve, "explain": _explain}[arguments.command](arguments)
    except SystemExit:  # after --help or --version
        return SOLVED if words else BAD_INPUT
    except (ModelError, SolverError, MemoryError) as error:
        message = str(error) or "out of memory"
        _complain(f"error: {message}")
        if "--json" in words:
            print(as_json(Result("error", message=message)))
        return BAD_INPUT if isinstance(error, ModelError) else NOT_SOLVED


def _complain(message: str) -> None:
    print(f"blockopt: {message}", file=sys.stderr)


def _read(arguments: Namespace) -> FileModel:
    options = {name: getattr(arguments, name) for name in ("dec", "stoch", "samples", "seed", "robust")}
    return read(arguments.file, **options)


def _explain(arguments: Namespace) -> int:
    print(_read(arguments).explain())
    return SOLVED


def _solve(arguments: Namespace) -> int:
    if arguments.solution:
        check_target(
            arguments.solution, [arguments.file, arguments.dec, arguments.stoch, arguments.checkpoint]
        )
    return _report(*_solved(lambda: _read(arguments), arguments), arguments)


def _demo(arguments: Namespace) -> int:
    if arguments.solution:
        check_target(arguments.solution, [arguments.checkpoint])
    case = generate_case(arguments.units, seed=arguments.seed)
    if arguments.save:
        save(arguments.save, [json.dumps(case, indent=1)])
    if not arguments.json:
        print(demo.introduction(case), flush=True)
    model, result = _solved(lambda: Commitment(case, robust=True), arguments)
    code = _report(model, result, arguments)
    if isinstance(model, Commitment) and result.value is not None and not arguments.json:
        print(demo.summary(case, model, result))
    return code


def _solved(build: Callable[[], FileModel], arguments: Namespace) -> tuple[FileModel | None, Result]:
    """Build a model and solve it, on one clock. There is a result however that ends."""
    started, limit, model = time.monotonic(), arguments.time_limit, None
    logging = not (arguments.json or arguments.quiet)
    options = {name: getattr(arguments, name) for name in ("gap", "method", "relax", "workers", "checkpoint")}
    try:
        with ExitStack() as stack:
            with _interrupted_after(limit):
                if arguments.scheduler is not None:
                    options["executor"] = stack.enter_context(connect(arguments.scheduler))
                model = build()
            reading = time.monotonic() - started
            result = model.solve(time_limit=limit and max(limit - reading, 0), verbose=logging, **options)
        unsaid = arguments.quiet  # the log ends with the result
    except KeyboardInterrupt:
        reading, unsaid = time.monotonic() - started, True
        result = Result("time_limit" if limit is not None and reading >= limit else "interrupted")
    except SolverError as error:
        if error.result is None:
            raise
        _complain(f"error: {error}")
        result, unsaid = error.result, True
    if unsaid and not arguments.json:
        print(result)
    stats = replace(
        result.stats, time=reading + result.stats.time, times={"read": reading} | result.stats.times
    )
    return model, replace(result, stats=stats)


def _report(model: FileModel | None, result: Result, arguments: Namespace) -> int:
    """Hand a result to other programs: the solution file, the JSON object and the exit code."""
    code = {"optimal": SOLVED, "interrupted": INTERRUPTED}.get(result.status, NOT_SOLVED)
    if arguments.solution and (model is None or result.value is None):
        _complain(f"there is no solution, so {arguments.solution} was not written")
    elif arguments.solution and model is not None:
        try:
            write_solution(arguments.solution, model.variables, result)
        except ModelError as error:
            _complain(f"error: {error}")
            code = BAD_INPUT
    if arguments.json:
        print(as_json(result))
    return code


@contextmanager
def _interrupted_after(seconds: float | None) -> Iterator[None]:
    """Hold code that never looks at the clock, as the parsers do not, to a time limit."""
    timer = threading.Timer(
        min(seconds or 0, threading.TIMEOUT_MAX), _thread.interrupt_main, [signal.SIGTERM]
    )
    if seconds is not None and threading.current_thread() is threading.main_thread():
        timer.start()
    try:
        yield
    finally:
        timer.cancel()


@contextmanager
def _terminating_gently() -> Iterator[None]:
    """Treat SIGTERM, with which batch systems end a job, as Ctrl-C."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
