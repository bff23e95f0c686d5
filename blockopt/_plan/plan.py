"""A plan is plain data. `explain` prints it, and `solve` runs it."""

from typing import NamedTuple, Protocol

from .structure import Structure


class Step(NamedTuple):
    """An algorithm to run if the gap is still open. A `brief` one hands over after a fixed amount of work."""

    algorithm: str
    reason: str
    brief: bool = False


class Plan(NamedTuple):
    """`steps` run in order, `routes` are all that could run first, and the `priced` blocks answer prices.

    `kernels` says how many of those each pricing kernel takes. A `small` program is one that a MIP solver can
    search whole.
    """

    steps: tuple[Step, ...]
    routes: tuple[str, ...]
    priced: list[int]
    kernels: dict[str, int]
    small: bool

    @property
    def route(self) -> str:
        return self.steps[0].algorithm

    @property
    def has_cheap_sweeps(self) -> bool:
        """Whether kernels answer for all the priced blocks, so that a sweep needs no solver."""
        return sum(self.kernels.values()) == len(self.priced)


class Route(Protocol):
    """What the planner knows of an algorithm."""

    name: str

    def obstacle(self, structure: Structure) -> str | None:
        """Why the algorithm cannot solve a program of this structure, or None if it can."""
