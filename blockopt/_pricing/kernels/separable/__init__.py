"""Blocks that are sums of convex functions of one variable each, within bounds."""

from .budget import BudgetKernel
from .kernel import SeparableKernel

__all__ = ["BudgetKernel", "SeparableKernel"]
