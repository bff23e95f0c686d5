"""Uncertainty sets: what users declare, and the flat geometry that the oracles work on."""

from .base import Geometry, UncertaintySet
from .bounds import inequalities
from .budget_ball import BudgetBall
from .builtin import BuiltinSet, as_of_now, describe, geometry, parameter_values, parameters_of
from .conic import ConicSet, Lifted
from .constrained import constrained
from .custom import Custom
from .declared import Box, Budget, Ellipsoid, NormBall, Polyhedron, Scenarios
from .finite import Finite, Paths
from .images import Ball, Cube, Image, bound_norm, box, is_box
from .integer import IntegerSet
from .intersection import Intersection, intersection
from .operators import operands
from .product import Product, standardized
from .statespace import StateSpace
from .union import Union, alternatives

__all__ = [
    "Ball",
    "Box",
    "Budget",
    "BudgetBall",
    "BuiltinSet",
    "ConicSet",
    "Cube",
    "Custom",
    "Ellipsoid",
    "Finite",
    "Geometry",
    "Image",
    "IntegerSet",
    "Intersection",
    "Lifted",
    "NormBall",
    "Paths",
    "Polyhedron",
    "Product",
    "Scenarios",
    "StateSpace",
    "UncertaintySet",
    "Union",
    "alternatives",
    "as_of_now",
    "bound_norm",
    "box",
    "constrained",
    "describe",
    "geometry",
    "inequalities",
    "intersection",
    "is_box",
    "operands",
    "parameter_values",
    "parameters_of",
    "standardized",
]
