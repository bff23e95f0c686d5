"""Pricing kernels: algorithms for the structures that can be recognised in a block's arrays.

A new kernel is a file with a `PricingKernel`, and a line in `KERNELS`.
"""

from .chain import ChainKernel
from .knapsack import KnapsackKernel
from .protocol import PricingKernel, PricingTask

# A block goes to the first kernel that fits it.
KERNELS: tuple[type[PricingKernel], ...] = (
    KnapsackKernel,
    ChainKernel,
)

__all__ = ["KERNELS", "PricingKernel", "PricingTask"]
