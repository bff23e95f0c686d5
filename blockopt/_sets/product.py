"""Independent sets side by side."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from .._program import Array, Builder, Conic, Sparse
from .base import Geometry
from .images import Ball, Cube


class Product(Geometry):
    """A member is one member of each factor, end to end; `spans` says where each lies."""

    def __init__(self, factors: Sequence[Geometry]) -> None:
        self.factors = tuple(factors)
        ends = np.cumsum([0] + [factor.size for factor in factors]).tolist()
        self.spans = [slice(*pair) for pair in pairwise(ends)]
        self.shape, self.kind = (ends[-1],), " and ".join(dict.fromkeys(factor.kind for factor in factors))
        self.has_formula = all(factor.has_formula for factor in factors)
        self.is_polytope = all(factor.is_polytope for factor in factors)
        self.is_convex = all(factor.is_convex for factor in factors)
        self.is_finite = all(factor.is_finite for factor in factors)

    @staticmethod
    def of(geometry: Geometry) -> "Product":
        """Any set as a product, perhaps of one factor."""
        return geometry if isinstance(geometry, Product) else Product([geometry])

    def __iter__(self) -> "zip[tuple[Geometry, slice]]":
        return zip(self.factors, self.spans)

    @cached_property
    def member(self) -> Array:
        return np.concatenate([factor.member for factor in self.factors])

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        lower, upper = zip(*(factor.bounds for factor in self.factors))
        return np.concatenate(lower), np.concatenate(upper)

    def supports(self, directions: Array) -> tuple[Array, Array]:
        values, points = zip(*(factor.supports(directions[:, span]) for factor, span in self))
        return np.sum(values, axis=0), np.hstack(points)

    def heights(self, directions: Sparse) -> Array:
        return np.sum([factor.heights(directions[:, span]) for factor, span in self], axis=0)

    def vertices(self, limit: int) -> Array | None:
        points = np.zeros((1, 0))
        for factor in self.factors:
            own = factor.vertices(limit // len(points))
            if own is None:
                return None
            points = np.hstack([np.repeat(points, len(own), axis=0), np.tile(own, (len(points), 1))])
        return points

    def hull(self) -> Conic | None:
        return self._side_by_side([factor.hull() for factor in self.factors])

    def formulation(self) -> Conic | None:
        return self._side_by_side([factor.formulation() for factor in self.factors])

    def _side_by_side(self, problems: list[Conic | None]) -> Conic | None:
        builder = Builder()
        d = builder.columns(self.size)
        for own, span in zip(problems, self.spans):
            if own is None:
                return None
            builder.embed(own, d[span])
        return builder.build()

    def span(self) -> Sparse | None:
        spans = [factor.span() for factor in self.factors]
        return None if any(own is None for own in spans) else sp.csr_array(sp.block_diag(spans))


def standardized(geometry: Geometry) -> tuple[Array, Sparse, Product]:
    """The set as `center + axes @ z`. The set of z has each cube and ball replaced by its unit set."""
    centers, axes, factors = [], [], []
    for factor in Product.of(geometry).factors:
        if isinstance(factor, Cube | Ball):
            moving = np.unique(factor.axes.indices) if factor.axes.nnz else np.zeros(1, int)
            parts = factor.kind, np.zeros(len(moving)), sp.eye_array(len(moving))
            centers.append(factor.center)
            axes.append(factor.axes[:, moving])
            factor = (
                Cube(*parts, max(factor.budget, 1.0)) if isinstance(factor, Cube) else Ball(*parts, factor.p)
            )
        else:
            centers.append(np.zeros(factor.size))
            axes.append(sp.eye_array(factor.size))
        factors.append(factor)
    return np.concatenate(centers), sp.csr_array(sp.block_diag(axes)), Product(factors)
