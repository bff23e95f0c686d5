"""Risk measures: how the costs of a stage's scenarios become one cost."""

from .ambiguity import Ambiguity
from .divergence import Divergence
from .measure import Outcomes, RiskMeasure
from .mixture import Mixture, as_measure
from .moments import Moments
from .standard import CVaR, Expectation, WorstCase
from .user_risk import UserRisk
from .wasserstein import Wasserstein

__all__ = [
    "Ambiguity",
    "CVaR",
    "Divergence",
    "Expectation",
    "Mixture",
    "Moments",
    "Outcomes",
    "RiskMeasure",
    "UserRisk",
    "Wasserstein",
    "WorstCase",
    "as_measure",
]
