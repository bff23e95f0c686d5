"""Blocks that are sums of convex functions of one variable each, within bounds."""

from .kernel import SeparableKernel

__all__ = ["SeparableKernel"]
