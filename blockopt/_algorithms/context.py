"""What every part of one solve works with."""

from dataclasses import dataclass
from typing import Any

from .._pricing import Decomposition, Lagrangian
from .._program import Incumbent, Options, Run
from .upper import UpperLevel


@dataclass
class Context:
    lagrangian: Lagrangian
    upper: UpperLevel
    incumbent: Incumbent
    options: Options
    run: Run
    metric: Any = None  # a step size for each priced row; the bundle method uses a multiple of it

    @property
    def decomposition(self) -> Decomposition:
        return self.lagrangian.decomposition


class Verdict(Exception):
    """Ends a solve, or a node, with the status "infeasible" or "unbounded"."""

    def __init__(self, status: str, message: str = "") -> None:
        super().__init__(message)
        self.status, self.message = status, message
