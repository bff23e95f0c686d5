"""Worst cases over uncertainty sets: oracles, robust counterparts, and the terms made of them."""

from .analysis import System
from .counterpart import affine_rules
from .counterpart_builder import CounterpartBuilder
from .forms import ONE, Forms
from .oracle import Intractable
from .subproblem import Subproblems

__all__ = [
    "ONE",
    "CounterpartBuilder",
    "Forms",
    "Intractable",
    "Subproblems",
    "System",
    "affine_rules",
]
