"""The solvers underneath, behind one scaled and checked interface on arrays."""

from .bundle_master import Columns, Step, bundle_step, kelley_step
from .highs import Linear
from .outer_approximation import OuterApproximation
from .solution import Solution
from .solve import SOLVERS, improving_ray, solve

__all__ = [
    "SOLVERS",
    "Columns",
    "Linear",
    "OuterApproximation",
    "Solution",
    "Step",
    "bundle_step",
    "improving_ray",
    "kelley_step",
    "solve",
]
