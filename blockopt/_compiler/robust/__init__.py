"""Compiling uncertainty that is met at its worst: penalties and robust constraints.

`adjustable` builds on these for later stages, and on the assembly that calls them.
"""

from .signs import with_proven_signs
from .static import Part, constraint, penalty

__all__ = ["Part", "constraint", "penalty", "with_proven_signs"]
