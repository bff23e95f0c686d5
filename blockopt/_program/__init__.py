"""A model as frozen sparse arrays, and the contracts between the layers that work on it."""

from .arrays import Array, Indices, Mask, Sparse, distinct_rows, selection
from .builder import Builder, distance, elastic
from .cones import FEASIBILITY, Cone
from .conic import Conic
from .contracts import Evaluation, Executor, Term, TermSummary, WorkerPool
from .incumbent import Incumbent
from .program import Answer, Block, External, Program
from .run import Options, Outcome, Progress, Run, Stopped, relative_gap
from .search_tree import SearchTree

__all__ = [
    "FEASIBILITY",
    "Answer",
    "Array",
    "Block",
    "Builder",
    "Cone",
    "Conic",
    "Evaluation",
    "Executor",
    "External",
    "Incumbent",
    "Indices",
    "Mask",
    "Options",
    "Outcome",
    "Program",
    "Progress",
    "Run",
    "SearchTree",
    "Sparse",
    "Stopped",
    "Term",
    "TermSummary",
    "WorkerPool",
    "distance",
    "distinct_rows",
    "elastic",
    "relative_gap",
    "selection",
]
