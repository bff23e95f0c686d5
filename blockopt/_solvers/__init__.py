"""The solvers, behind one scaled and checked interface on arrays."""

from .bundle_master import BundleStep, Columns, bundle_step, kelley_step
from .certificates import is_farkas_certificate, is_improving_ray, recession_cone
from .continuous import improving_ray
from .linear import Linear
from .outer_approximation import OuterApproximation
from .registry import installed, searches
from .side_by_side import solve_side_by_side
from .solution import Solution, Solutions
from .solve import solve

__all__ = [
    "BundleStep",
    "Columns",
    "Linear",
    "OuterApproximation",
    "Solution",
    "Solutions",
    "bundle_step",
    "improving_ray",
    "installed",
    "is_farkas_certificate",
    "is_improving_ray",
    "kelley_step",
    "recession_cone",
    "searches",
    "solve",
    "solve_side_by_side",
]
