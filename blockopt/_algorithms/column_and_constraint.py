"""Column-and-constraint generation for two-stage robust programs."""

from .cutting_plane import CuttingPlane


class ColumnAndConstraint(CuttingPlane):
    """Each worst realization adds a copy of the recourse to the master (Zeng and Zhao 2013)."""

    name = "column-and-constraint"
    subject = "exact later stage over an uncertainty set"
