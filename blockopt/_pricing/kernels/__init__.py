"""Pricing kernels: algorithms for the structures that can be recognised in a block's arrays.

A new kernel is a file with a `PricingKernel`, and a line in `KERNELS`.
"""

from .banded import BandedKernel
from .chain import ChainKernel
from .diagram import DiagramKernel
from .knapsack import KnapsackKernel
from .network import NetworkKernel
from .protocol import PricingKernel, PricingTask
from .separable import BudgetKernel, SeparableKernel

# A block goes to the first kernel that fits it.
KERNELS: tuple[type[PricingKernel], ...] = (
    KnapsackKernel,
    SeparableKernel,
    NetworkKernel,
    DiagramKernel,
    ChainKernel,
    BandedKernel,
    BudgetKernel,
)

__all__ = ["KERNELS", "PricingKernel", "PricingTask"]
