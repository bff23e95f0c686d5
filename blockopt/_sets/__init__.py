"""Uncertainty sets: what users declare, and the flat geometry that the oracles work on."""

from .base import Geometry, UncertaintySet
from .custom import Custom
from .declared import Box, Budget, Ellipsoid, NormBall, Polyhedron, Scenarios, geometry
from .finite import Finite, Paths
from .images import Ball, Cube, Image, bound_norm
from .product import Product, standardized
from .region import Lifted, Region
from .statespace import StateSpace

__all__ = [
    "Ball",
    "Box",
    "Budget",
    "Cube",
    "Custom",
    "Ellipsoid",
    "Finite",
    "Geometry",
    "Image",
    "Lifted",
    "NormBall",
    "Paths",
    "Polyhedron",
    "Product",
    "Region",
    "Scenarios",
    "StateSpace",
    "UncertaintySet",
    "bound_norm",
    "geometry",
    "standardized",
]
