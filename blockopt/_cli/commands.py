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
from typing import Any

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
_PLANNING = ("gap", "route", "solver", "method", "relax")  # the options that explain shares with solve


def main(argv: Sequence[str] | None = None) -> int:
    """The `blockopt` command. Returns the exit code."""
    words = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a file's names may not fit the terminal
    try:
        with _sigterm_as_ctrl_c(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: _print_to_stderr(f"warning: {message}")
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
        _print_to_stderr(f"error: {error}")
        return NOT_SOLVED


def _run(words: list[str]) -> int:
    try:
        arguments = parser().parse_args(words or ["--help"])
        return {"demo": _demo, "solve": _solve, "explain": _explain}[arguments.command](arguments)
    except SystemExit:  # after --help or --version
        return SOLVED if words else BAD_INPUT
    except (ModelError, SolverError, MemoryError) as error:
        message = str(error) or "out of memory"
        _print_to_stderr(f"error: {message}")
        if "--json" in words:
            print(as_json(Result("error", message=message)))
        return BAD_INPUT if isinstance(error, ModelError) else NOT_SOLVED


def _print_to_stderr(message: str) -> None:
    print(f"blockopt: {message}", file=sys.stderr)


def _options(arguments: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in names}


def _read(arguments: Namespace) -> FileModel:
    return read(arguments.file, **_options(arguments, "dec", "stoch", "samples", "seed", "robust"))


def _explain(arguments: Namespace) -> int:
    print(_read(arguments).explain(**_options(arguments, *_PLANNING)))
    return SOLVED


def _solve(arguments: Namespace) -> int:
    if arguments.solution:
        check_target(
            arguments.solution, [arguments.file, arguments.dec, arguments.stoch, arguments.checkpoint]
        )
    return _report(*_build_and_solve(lambda: _read(arguments), arguments), arguments)


def _demo(arguments: Namespace) -> int:
    if arguments.solution:
        check_target(arguments.solution, [arguments.checkpoint])
    case = generate_case(arguments.units, seed=arguments.seed)
    if arguments.save:
        save(arguments.save, [json.dumps(case, indent=1)])
    if not arguments.json:
        print(demo.introduction(case), flush=True)
    model, result = _build_and_solve(lambda: Commitment(case, robust=True), arguments)
    code = _report(model, result, arguments)
    if isinstance(model, Commitment) and result.value is not None and not arguments.json:
        print(demo.summary(case, model, result))
    return code


def _build_and_solve(build: Callable[[], FileModel], arguments: Namespace) -> tuple[FileModel | None, Result]:
    """Build a model and solve it under one time limit. An interrupted run has a result too."""
    started, limit, model = time.monotonic(), arguments.time_limit, None
    logging = not (arguments.json or arguments.quiet)
    options = _options(arguments, *_PLANNING, "workers", "checkpoint")
    try:
        with ExitStack() as stack:
            with _interrupted_after(limit):
                if arguments.scheduler is not None:
                    options["executor"] = stack.enter_context(connect(arguments.scheduler))
                model = build()
            reading = time.monotonic() - started
            result = model.solve(time_limit=limit and max(limit - reading, 0), verbose=logging, **options)
        is_logged = not arguments.quiet  # the log ends with the result
    except KeyboardInterrupt:
        reading, is_logged = time.monotonic() - started, False
        result = Result("time_limit" if limit is not None and reading >= limit else "interrupted")
    except SolverError as error:
        if error.result is None:
            raise
        _print_to_stderr(f"error: {error}")
        result, is_logged = error.result, False
    if not (is_logged or arguments.json):
        print(result)
    stats = replace(
        result.stats, time=reading + result.stats.time, times={"read": reading} | result.stats.times
    )
    return model, replace(result, stats=stats)


def _report(model: FileModel | None, result: Result, arguments: Namespace) -> int:
    """Hand a result to other programs: the solution file, the JSON object and the exit code."""
    code = {"optimal": SOLVED, "interrupted": INTERRUPTED}.get(result.status, NOT_SOLVED)
    if arguments.solution and (model is None or result.value is None):
        _print_to_stderr(f"there is no solution, so {arguments.solution} was not written")
    elif arguments.solution and model is not None:
        try:
            write_solution(arguments.solution, model.variables, result)
        except ModelError as error:
            _print_to_stderr(f"error: {error}")
            code = BAD_INPUT
    if arguments.json:
        print(as_json(result))
    return code


@contextmanager
def _interrupted_after(seconds: float | None) -> Iterator[None]:
    """Raise KeyboardInterrupt at the time limit, since the parsers never look at the clock."""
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
def _sigterm_as_ctrl_c() -> Iterator[None]:
    """Batch systems end a job with SIGTERM, and the best result so far should survive that."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
