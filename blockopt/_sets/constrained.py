"""Convex sets given by any constraints, and the choice between these and sets with integer variables."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._plan import THRESHOLDS
from .._program import Array, Conic, Sparse
from .integer import IntegerSet
from .solved import SolvedSet
from .vertices import affine_hull, by_bases, by_supports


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
        """The unit vectors of the entries that vary, if no equation ties these entries together."""
        varying = np.flatnonzero(self.bounds[1] - self.bounds[0] == self._widths)
        is_full = len(affine_hull(self, self._widths)[1]) == len(varying)
        return sp.csr_array(sp.eye_array(self.size, format="csc")[:, varying]) if is_full else None

    def vertices(self, limit: int) -> Array | None:
        corners = self._corners if self.is_polytope else None
        return corners if corners is not None and len(corners) <= limit else None

    @cached_property
    def _corners(self) -> Array | None:
        if (lifted := by_bases(self._standard)) is not None:
            points = np.array([self._original(x)[: self.size] for x in lifted])
            return points[np.unique((points / self._widths).round(10) + 0.0, axis=0, return_index=True)[1]]
        return by_supports(self, self._widths) if self.size <= THRESHOLDS.hull_dimensions else None

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Uniform points of the bounding box. One that misses the set moves to its boundary, and then inwards."""
        points = rng.uniform(*self.bounds, (count, self.size))
        for point, share in zip(points, rng.random(count) ** (1 / self.size)):
            nearest = self.nearest(point, squared=True)
            missed = (abs(nearest - point) > 1e-3 * self._widths).any()
            point[:] = self.member + (share if missed else 1 - 1e-5) * (nearest - self.member)
        return points
