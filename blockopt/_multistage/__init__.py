"""Many stages without a scenario tree, as arrays: their states, their costs to go and their policy."""

from .cost_to_go import CostToGo, MayBeUnbounded
from .horizon import Horizon, NotStagewise, Period, Transitions
from .information import DataWalk, transitions
from .passes import Passes
from .policy import StagewisePolicy
from .states import HistoryStage, with_states
from .term import ROUTE, HorizonTerm

__all__ = [
    "ROUTE",
    "CostToGo",
    "DataWalk",
    "HistoryStage",
    "Horizon",
    "HorizonTerm",
    "MayBeUnbounded",
    "NotStagewise",
    "Passes",
    "Period",
    "StagewisePolicy",
    "Transitions",
    "transitions",
    "with_states",
]
