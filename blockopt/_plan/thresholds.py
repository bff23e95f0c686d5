"""Every size and count at which blockopt changes how it solves, each with its reason.

A threshold changes the effort and never the answer. Sizes count columns, rows or matrix entries, and effort
counts sweeps, rounds or nodes. None counts seconds, so the same call takes the same steps on any machine.
Numerical tolerances are not thresholds, and stand beside the arithmetic that needs them.
"""

from dataclasses import dataclass


@dataclass(slots=True)
class Thresholds:
    # Choosing a route

    small_columns: int = 100
    """A program with no more columns is solved sooner than it is decomposed."""

    # Lagrangian decomposition

    # Pricing blocks

    # Primal heuristics

    # Cuts on terms

    # Scenarios

    # Worst cases

    # Uncertainty sets

    # Solvers

    # Checking results

    checked_scenario_constraints: int = 2_000
    """Later stages are checked in CVXPY's terms in evenly spaced scenarios, up to this many constraints in all."""

    checked_tree_scenarios: int = 200
    """Reading a scenario of a deeper tree can solve all its nodes again, so a larger one is checked as arrays."""

    second_opinion_nodes: int = 1_000
    """The search that confirms "infeasible" or "unbounded" gives way to another algorithm after this many nodes."""


THRESHOLDS = Thresholds()
