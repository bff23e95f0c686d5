"""Risk measures: how the costs of a stage's scenarios become one cost."""

from .measure import RiskMeasure
from .standard import CVaR, Expectation, WorstCase
from .user_risk import UserRisk, as_measure

__all__ = ["CVaR", "Expectation", "RiskMeasure", "UserRisk", "WorstCase", "as_measure"]
