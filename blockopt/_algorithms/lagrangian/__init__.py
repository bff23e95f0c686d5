"""Lagrangian decomposition, which is Dantzig-Wolfe decomposition seen from the side of the prices."""

from .route import LagrangianDecomposition

__all__ = ["LagrangianDecomposition"]
