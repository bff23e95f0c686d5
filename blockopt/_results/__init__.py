"""What a solve returns."""

from .gate import gate
from .readout import signed
from .result import Family, Result, Stats

__all__ = ["Family", "Result", "Stats", "gate", "signed"]
