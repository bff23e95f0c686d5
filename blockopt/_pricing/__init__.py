"""Pricing: the blocks answer prices, by kernels or by solvers, and a pool keeps their answers as columns."""

from .block_oracle import BlockOracle
from .column_pool import ColumnPool
from .decomposition import Decomposition, Master
from .dispatch import BlockAnswers
from .lagrangian import Bundle, ColumnUpdate, Lagrangian, Sweep
from .queries import Query, Reply
from .recognition import kernel_blocks
from .region import Group, Region

__all__ = [
    "BlockAnswers",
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
    "kernel_blocks",
]
