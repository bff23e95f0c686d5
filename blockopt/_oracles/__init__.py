"""The lower level's oracles: blocks that answer prices, and the pool of their answers."""

from .block import BlockOracle
from .lagrangian import Bundle, Lagrangian, News, Sweep
from .layout import Layout, Master
from .messages import Query, Reply
from .pool import Pool
from .region import Group, Region

__all__ = [
    "BlockOracle",
    "Bundle",
    "Group",
    "Lagrangian",
    "Layout",
    "Master",
    "News",
    "Pool",
    "Query",
    "Region",
    "Reply",
    "Sweep",
]
