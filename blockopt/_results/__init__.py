"""What a solve returns."""

from .gate import CONCLUSIVE, gate
from .readout import signed
from .result import Family, Result, Stats

__all__ = ["CONCLUSIVE", "Family", "Result", "Stats", "gate", "signed"]
