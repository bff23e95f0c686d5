"""Worst cases over uncertainty sets: oracles, robust counterparts, and the terms made of them."""

from .affine_bound import FirstStage
from .counterpart import affine_rules
from .counterpart_builder import CounterpartBuilder
from .forms import ONE, Forms
from .oracle import Intractable
from .scenario_term import ScenarioTerm, by_scenarios
from .subproblem import Subproblems
from .system import System

__all__ = [
    "ONE",
    "CounterpartBuilder",
    "FirstStage",
    "Forms",
    "Intractable",
    "ScenarioTerm",
    "Subproblems",
    "System",
    "affine_rules",
    "by_scenarios",
]
