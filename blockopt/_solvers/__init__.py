"""The solvers, behind one scaled and checked interface on arrays."""

from .bundle_master import Columns, Step, bundle_step, kelley_step
from .linear import Linear
from .outer_approximation import OuterApproximation
from .registry import installed, searches
from .solution import Solution
from .solve import improving_ray, solve

__all__ = [
    "Columns",
    "Linear",
    "OuterApproximation",
    "Solution",
    "Step",
    "bundle_step",
    "improving_ray",
    "installed",
    "kelley_step",
    "searches",
    "solve",
]
