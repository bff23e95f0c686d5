"""A plan is plain data. `explain` prints it, and `solve` runs it."""

from typing import NamedTuple, Protocol

from .structure import Structure


class Step(NamedTuple):
    """An algorithm to run if the gap is still open. A `brief` one hands over after a fixed amount of work."""

    algorithm: str
    reason: str
    brief: bool = False


class Plan(NamedTuple):
    """The algorithms that solve a program, and how Lagrangian decomposition goes about it if it is one of them."""

    steps: tuple[Step, ...]  # which run in order
    routes: tuple[str, ...]  # all the algorithms that could run first
    small: bool  # whether a MIP solver can search the whole program
    priced: list[int]  # the blocks that answer prices; the others are kept in the master
    kernels: dict[str, int]  # how many of those each pricing kernel takes
    relaxed_start: bool = False  # whether integer blocks answer from their continuous relaxations at first
    first_method: str | None = None  # "subgradient" or "quasi-Newton", if one comes before the bundle method

    @property
    def route(self) -> str:
        return self.steps[0].algorithm


class Route(Protocol):
    """What the planner knows of an algorithm."""

    name: str

    def obstacle(self, structure: Structure) -> str | None:
        """Why the algorithm cannot solve a program of this structure, or None if it can."""
