"""The arguments of `solve`, checked and in the form that the algorithms take."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._compiler.compiled import Compiled
from .._compiler.declarations import StageSpec
from .._compiler.robust.tiebreak import Tiebreak
from .._errors import ModelError
from .._heuristics import HEURISTICS
from .._parallel import Threads
from .._parallel.cluster import Cluster
from .._program import Executor, Options, Progress, Run
from .._results import signed
from ..methods._catalog import resolve, with_prices
from . import checks
from .log import Log


def options_from(
    gap: Any, method: Any, relax: Any, regularize: Any, warm_start: Any, recovery: Any, route: Any
) -> Options:
    if route is not None and not isinstance(route, str):
        raise ModelError(
            f"route must be the name of a route, as `explain().routes` lists them, not {route!r}."
        )
    return Options(
        checks.number("gap", gap, "a relative gap from 0 to 1, such as 1e-3 for 0.1 %", most=1),
        resolve(method),
        checks.flag("relax", relax),
        checks.flag("regularize", regularize),
        checks.flag("warm_start", warm_start),
        None if recovery is None else _heuristics(recovery),
        route=route,
    )


def _heuristics(recovery: Any) -> tuple[str, ...]:
    names = tuple(recovery) if isinstance(recovery, (list, tuple)) else (recovery,)
    for name in names:
        if not isinstance(name, str) or name not in HEURISTICS:
            raise ModelError(
                f"recovery={name!r} is not a heuristic. Choose from {', '.join(map(repr, HEURISTICS))}."
            )
    return names


def on_rows(options: Options, compiled: Compiled) -> Options:
    """`options` with the starting prices of its method, if it has any, as duals of the program's rows."""
    return replace(options, method=with_prices(options.method, compiled.row_duals))


def tiebreak_from(tiebreak: Any, compiled: Compiled, options: Options) -> Tiebreak | None:
    """A value of the uncertain's own shape serves every sample of the others."""
    if tiebreak is None:
        return None
    if not isinstance(tiebreak, Mapping) or not compiled.uncertains or options.relax:
        raise ModelError(
            "tiebreak is a dict from each Uncertain to a nominal value or a sample. It needs a model with "
            "uncertain data, and does not go with relax=True."
        )
    samples = {}
    for uncertain in compiled.uncertains:
        name, shape = uncertain.name(), uncertain.shape
        try:
            values = np.asarray_chkfinite(tiebreak[uncertain if uncertain in tiebreak else name], float)
        except (KeyError, TypeError, ValueError) as error:
            raise ModelError(
                f"tiebreak must give finite numbers for each Uncertain, {name} included."
            ) from error
        if shape not in (values.shape, values.shape[1:]) or not values.size:
            raise ModelError(
                f"In tiebreak, {name} needs a value of shape {shape} or a sample of such values along a first "
                f"axis, not the shape {values.shape}."
            )
        samples[uncertain] = values.reshape(-1, *shape)
    count = max(map(len, samples.values()))
    if any(len(values) not in (1, count) for values in samples.values()):
        raise ModelError("The samples in tiebreak differ in length. Give the same number for each Uncertain.")
    return Tiebreak(
        compiled, {u: np.broadcast_to(values, (count, *u.shape)) for u, values in samples.items()}
    )


def executor_from(workers: Any, client: Any) -> Executor | None:
    if client is None:
        return None if workers is None else Threads(checks.count("workers", workers))
    if workers is not None:
        raise ModelError("Give workers or executor, not both: a cluster's workers bring their own threads.")
    return Cluster.of(client)


def solver_from(solver: Any, stages: list[StageSpec]) -> str | None:
    """The solver of a run. Unless one is given, it is that of the blocks that are only ever solved together."""
    if solver is not None:
        return checks.solver(solver)
    first, later = (
        [each.solver for stage in part for each in stage.declarations if each.kind in ("block", "blocks")]
        for part in (stages[:1], stages[1:])
    )
    named = list(dict.fromkeys(filter(None, later)))
    if len(named) > 1:
        warnings.warn(
            f"The blocks of later stages name the solvers {', '.join(named)}, but they are solved together. "
            f"{named[0]} is used; choose another with solve(solver=...).",
            stacklevel=3,
        )
    return named[0] if named else first[0] if len(set(first)) == 1 and not later else None


def runs_from(
    time_limit: Any,
    executor: Executor | None,
    log: Log | None,
    callback: Any,
    solver: str | None,
    sign: float,
) -> Callable[[], Run]:
    """A maker of runs, whose listeners hear of progress in the sense of a model of this `sign`."""
    limit = checks.number("time_limit", time_limit, "a number of seconds")
    if callback is not None and not callable(callback):
        raise ModelError(f"callback must be a function that takes the progress, not {callback!r}.")

    def new_run() -> Run:
        run = Run(math.inf if limit is None else limit, executor, solver=solver)

        def listen(progress: Progress) -> None:
            progress = signed(progress, sign)
            if log:
                log.show(progress)
            if callback and isinstance(answer := callback(progress), (bool, np.bool_)) and answer:
                run.interrupt.set()

        run.listeners += [listen] if log or callback else []
        if log:
            run.announce = log.announce
        return run

    return new_run
