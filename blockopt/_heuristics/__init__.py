"""Primal recovery: from columns and prices to checked solutions."""

from .heuristic import Heuristic, HeuristicContext
from .iterates import BestIterate, ConvexifiedBestIterate, Recombination
from .neighbourhood import Neighbourhood
from .priority_list import BestOfAll, PriorityList, PseudoSchedule, SlackRecombination, TimedPriorityList
from .restriction import Restriction
from .rounding import Rounding

_ROBUST_PAPER = BestIterate(), ConvexifiedBestIterate(), Recombination()
_TWO_STAGE_PAPER = PseudoSchedule(), PriorityList(), TimedPriorityList(), SlackRecombination(), BestOfAll()
HEURISTICS: dict[str, Heuristic] = {
    each.name: each for each in (Neighbourhood(), Rounding(), *_ROBUST_PAPER, *_TWO_STAGE_PAPER)
}

__all__ = ["HEURISTICS", "Heuristic", "HeuristicContext", "Restriction"]
