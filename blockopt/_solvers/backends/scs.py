"""SCS: a first-order method for every cone, and the fastest on large semidefinite ones."""

import math
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scs

from ..._plan import THRESHOLDS
from ..._program import Cone, Conic, Indices
from ..backend import Abilities, Request, seconds_left
from ..solution import Solution
from .standard_form import StandardForm

_lock = threading.Lock()


def _rank(problem: Conic, _request: Request) -> int:
    large = any(cone.kind == "psd" and cone.order >= THRESHOLDS.first_order_matrix for cone in problem.cones)
    return 1 if large else 4


ABILITIES = Abilities("scs", {"linear", "quadratic", "soc", "exp", "pow", "psd"}, set(), rank=_rank)


class _MutedOutput:
    """Stands in for `sys.stdout`, and drops what the muted threads write."""

    def __init__(self, stream: Any) -> None:
        self.stream, self.muted = stream, set[int]()

    def write(self, text: str) -> Any:
        return (
            len(text)
            if threading.get_ident() in self.muted or self.stream is None
            else self.stream.write(text)
        )

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


@contextmanager
def _muted() -> Iterator[None]:
    """SCS prints warnings even when it is asked not to. The user's other threads must still be heard."""
    with _lock:
        output = sys.stdout = sys.stdout if isinstance(sys.stdout, _MutedOutput) else _MutedOutput(sys.stdout)
        output.muted.add(threading.get_ident())
    try:
        yield
    finally:
        with _lock:
            output.muted.discard(threading.get_ident())
            if sys.stdout is output and not output.muted:
                sys.stdout = output.stream


def _order(cone: Cone) -> Indices | slice:
    """SCS takes the lower triangle of a matrix by columns."""
    if cone.kind != "psd":
        return slice(None)
    row, column = np.triu_indices(cone.order)
    return column * (column + 1) // 2 + row


def solve(problem: Conic, request: Request) -> Solution:
    form = StandardForm(problem, dict.fromkeys(("soc", "psd", "exp", "pow"), _order))
    if not form.matrix.nnz:
        return Solution("failed")
    sizes = {
        "z": form.zeros,
        "l": form.nonnegatives,
        "q": [cone.size for cone in problem.cones if cone.kind == "soc"],
        "s": [cone.order for cone in problem.cones if cone.kind == "psd"],
        "ep": sum(cone.kind == "exp" for cone in problem.cones),
        "p": [cone.alpha for cone in problem.cones if cone.kind == "pow"],
    }
    data = {"A": form.matrix, "b": form.side, "c": problem.cost}
    data |= {"P": form.hessian()} if problem.curvature.any() else {}
    seconds = seconds_left(request.run)
    settings = {"eps_abs": 1e-9, "eps_rel": 1e-9, "eps_infeas": 1e-9, "max_iters": 20_000, "verbose": False}
    with _muted():
        answer = scs.SCS(
            data, sizes, time_limit_secs=seconds if seconds < math.inf else 0.0, **settings
        ).solve()
    if answer["info"]["status_val"] == scs.SIGINT:  # it has caught a Ctrl-C that was meant for the program
        signal.raise_signal(signal.SIGINT)
    status = {-2: "infeasible", -1: "unbounded"}.get(answer["info"]["status_val"], "optimal")
    return form.solution(status, answer["x"], answer["y"])
