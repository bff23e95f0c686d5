"""One algorithm for each route, and the solver that runs them as the planner says."""

from .solver import Solver

__all__ = ["Solver"]
