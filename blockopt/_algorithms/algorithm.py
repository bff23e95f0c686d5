"""What an algorithm is, and what it has to work with."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

from .._plan import Plan, Route, Step
from .._pricing import Decomposition, Lagrangian
from .._program import Array, Conic, Incumbent, Options, Program, Run
from .stabilized_cuts import StabilizedCuts


@dataclass
class Context:
    """One solve of one program. The steps of its plan share it, so each goes on from the one before."""

    plan: Plan
    step: Step  # the one that is running
    lagrangian: Lagrangian  # the priced blocks and their columns
    incumbent: Incumbent
    options: Options
    run: Run
    solver: Callable[..., Any]  # makes a solver for a related program
    memory: dict[str, Any]  # what algorithms keep for the next solve of the same program, by their names
    center: Array | None = None  # the prices from which the dual method goes on
    metric: Any = None  # a step size for each priced row; the bundle method uses a multiple of it
    dual: Any = None  # the bundle method, while it runs
    narrowed: Conic | None = None  # the master of `unpriced`, cut down to what could beat the incumbent

    @property
    def program(self) -> Program:
        return self.incumbent.program

    @property
    def decomposition(self) -> Decomposition:
        return self.lagrangian.decomposition

    @cached_property
    def unpriced(self) -> Decomposition:
        """The program with every block kept in the master."""
        return Decomposition(self.program, []) if self.plan.priced else self.decomposition

    @cached_property
    def cuts(self) -> StabilizedCuts:
        return StabilizedCuts(self.decomposition, self.options.regularize)

    def position(self) -> tuple[Array | None, Array | None]:
        """The prices and the step sizes from which a later solve goes on."""
        if self.dual is None or self.metric is None:
            return self.center if self.dual is None else self.dual.center, self.metric
        return self.dual.center, self.metric * min(self.dual.control.step, 1.0)


class Algorithm(Route, Protocol):
    """A route: its textbook `name`, the `obstacle` that rules it out for a program, and its main loop."""

    def solve(self, context: Context) -> None:
        """Give `context.incumbent` bounds and solutions until it is done, or return to hand over.

        Raise a `Verdict` on proof that the program is infeasible or unbounded.
        """


class Verdict(Exception):
    """Ends a solve, or a node, with the status "infeasible" or "unbounded"."""

    def __init__(self, status: str, message: str = "") -> None:
        super().__init__(message)
        self.status, self.message = status, message
