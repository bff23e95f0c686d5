"""The planner: which route solves a program, and the thresholds on which that choice rests."""

from .thresholds import THRESHOLDS

__all__ = ["THRESHOLDS"]
