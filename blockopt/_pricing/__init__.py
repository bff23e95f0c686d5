"""The lower level's oracles: blocks that answer prices, and the pool of their answers."""

from .block_oracle import BlockOracle
from .column_pool import ColumnPool
from .decomposition import Decomposition, Master
from .lagrangian import Bundle, ColumnUpdate, Lagrangian, Sweep
from .queries import Query, Reply
from .region import Group, Region

__all__ = [
    "BlockOracle",
    "Bundle",
    "ColumnPool",
    "ColumnUpdate",
    "Decomposition",
    "Group",
    "Lagrangian",
    "Master",
    "Query",
    "Region",
    "Reply",
    "Sweep",
]
