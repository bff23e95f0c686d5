"""Decision diagrams for blocks with a small discrete state: charging at fixed rates, units that start and stop."""

from .kernel import DiagramKernel

__all__ = ["DiagramKernel"]
