"""The planner: which route solves a program, and the thresholds on which that choice rests."""

from .plan import Plan, Route, Step
from .planner import make_plan
from .structure import Structure
from .thresholds import THRESHOLDS

__all__ = ["THRESHOLDS", "Plan", "Route", "Step", "Structure", "make_plan"]
