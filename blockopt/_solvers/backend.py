"""What a solver must provide. It is given scaled problems, and its answers are checked by the caller."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from .._errors import SolverError
from .._parallel import abandonable
from .._plan import THRESHOLDS
from .._program import Array, Conic, Indices, Run, Sparse, Stopped
from .solution import Solution


class Request(NamedTuple):
    """The options of one solve. All but `gap` and `slack` are for integer problems.

    With a `gap`, the solution of a linear program need not be a vertex.
    """

    run: Run | None = None
    gap: float = 0.0  # the relative gap at which to stop
    slack: float = 0.0  # likewise, absolute
    start: Array | None = None  # NaN where unknown
    cutoff: float = math.inf  # points that are worse may be ignored
    target: float = -math.inf  # a value at which to stop
    nodes: int | None = None  # at most
    light: bool = False  # without the heuristics that cost a small problem more than they save
    watch: Callable[[float, Array | None], bool] | None = None  # gets bounds and better points; True stops
    careful: bool = False  # without presolve, and with tight tolerances


def seconds_left(run: Run | None) -> float:
    return max(run.remaining, 1e-3) if run else math.inf


def is_large(problem: Conic) -> bool:
    """Whether a solve may take long enough to need watching."""
    entries = problem.matrix.nnz + problem.cone_matrix.nnz
    if problem.is_linear:
        return bool(
            entries > THRESHOLDS.large_lp_entries or len(problem.row_lower) >= THRESHOLDS.interior_rows
        )
    entries += sum(cone.size**2 for cone in problem.cones if cone.kind == "psd")
    return bool(entries > THRESHOLDS.watched_conic_entries)


def guarded_call(work: Callable[[], Solution], run: Run | None, large: bool) -> Solution:
    """Call a solver. Its own exceptions become "failed", and a stop leaves a `large` solve behind."""
    try:
        return abandonable(work, run) if run and large else work()
    except (Stopped, SolverError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException:  # a panic in Rust is no `Exception`
        return Solution("failed")


def longest_line(matrix: Sparse) -> int:
    """The most entries in any row or column."""
    return int(max(np.diff(matrix.indptr).max(initial=0), np.bincount(matrix.indices).max(initial=0)))


def suits_interior_point(problem: Conic) -> bool:
    """Whether an interior point method is likely to beat the simplex method on a linear program."""
    if (
        problem.matrix.nnz >= THRESHOLDS.interior_line
        and longest_line(problem.matrix) >= THRESHOLDS.interior_line
    ):
        return True
    if len(problem.row_lower) < THRESHOLDS.interior_rows:
        return False
    return bool(np.mean(np.isinf(problem.lower) & np.isinf(problem.upper)) >= THRESHOLDS.interior_free_share)


class WarmLP(Protocol):
    """A linear program inside a solver, which starts each solve from the last basis."""

    def set_cost(self, cost: Array) -> None: ...
    def set_bounds(self, columns: Indices, lower: Array, upper: Array) -> None: ...
    def set_row_bounds(self, rows: Indices, lower: Array, upper: Array) -> None: ...
    def add_rows(self, matrix: Sparse, lower: Array, upper: Array) -> None: ...
    def delete_rows(self, rows: Indices) -> None: ...
    def solve(self, run: Run | None, duals: bool) -> Solution: ...

    # Optional, for speed: `sweep(rows, lower, upper, found, run)` fills in the optimal cases of a `Sweep`.


class Abilities(NamedTuple):
    """What a solver takes, as sets of "linear", "quadratic" (costs) and kinds of cone."""

    package: str  # the module that must be installed
    continuous: set[str]  # without integers, and with duals
    integer: set[str]
    warm: Callable[[Conic], WarmLP] | None = None
    rank: Callable[[Conic, Request], float] | None = (
        None  # the lowest is tried first; with None, only when named
    )


class Backend(Protocol):
    """A solver: one module in `backends`, and one line in `registry.BACKENDS`."""

    ABILITIES: Abilities

    def solve(self, problem: Conic, request: Request) -> Solution:
        """The solver's own verdict, with a point and duals, or with a point and a bound if there are integers.

        A continuous problem has a `bound` only from an optimal basis; otherwise the caller proves one from the
        duals. It prints nothing. A search calls `request.watch` often, and ends when that returns True.
        """
