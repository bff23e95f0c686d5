"""Convex quadratic and linear blocks whose normal equations are banded: batteries, reservoirs, ramping."""

from .kernel import BandedKernel

__all__ = ["BandedKernel"]
