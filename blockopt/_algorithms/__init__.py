"""The one scheme that solves every program: two levels of cutting planes, recovery, and gap closing."""

from .plan import Plan
from .solver import Hint, Solver

__all__ = ["Hint", "Plan", "Solver"]
