"""Dynamic programming along a chain with one continuous state: lot sizing, storage with on-off control."""

from .kernel import ChainKernel

__all__ = ["ChainKernel"]
