"""Convex sets given by any constraints, and the choice between these and sets with integer variables."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._program import Array, Conic, Sparse
from .integer import IntegerSet
from .solved import SolvedSet


def constrained(shape: tuple[int, ...], problem: Conic) -> SolvedSet:
    """The set of the leading columns of the points of `problem`."""
    if problem.integer.any():
        return IntegerSet("a set with integer variables", shape, problem)
    return ConvexSet("a polyhedron" if problem.is_linear else "a conic set", shape, problem)


class ConvexSet(SolvedSet):
    """The set of a formulation without integer columns."""

    @cached_property
    def member(self) -> Array:
        """The mean of a few extreme points."""
        directions = np.vstack([np.ones(self.size), np.random.default_rng(0).normal(size=(2, self.size))])
        return self.supports(np.vstack([directions, -directions]) / self._widths)[1].mean(axis=0)

    def span(self) -> Sparse | None:
        return self._free_entries

    @cached_property
    def _free_entries(self) -> Sparse | None:
        """The unit vectors of the entries that vary, if no equation ties these entries together.

        Each step finds a member off the span so far, in a direction that is orthogonal to that span.
        """
        lower, upper = self.bounds
        varying = np.flatnonzero(upper - lower > 1e-9 * self._widths)
        each = sp.eye_array(self.size, format="csc")[:, varying]
        basis, rng = np.zeros((0, len(varying))), np.random.default_rng(0)
        for _ in varying:
            normal = rng.normal(size=len(varying))
            normal -= basis @ normal @ basis
            ends = self.supports(np.outer([1, -1], each @ normal / self._widths))[1] / self._widths
            step = (ends[0] - ends[1])[varying]
            if normal @ step <= 1e-5 * np.linalg.norm(normal):
                return None
            step -= basis @ step @ basis
            basis = np.vstack([basis, step / np.linalg.norm(step)])
        return sp.csr_array(each)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Uniform points of the bounding box. One that misses the set moves to its boundary, and then inwards."""
        points = rng.uniform(*self.bounds, (count, self.size))
        for point, share in zip(points, rng.random(count) ** (1 / self.size)):
            nearest = self.nearest(point, squared=True)
            missed = (abs(nearest - point) > 1e-3 * self._widths).any()
            point[:] = self.member + (share if missed else 1 - 1e-5) * (nearest - self.member)
        return points
