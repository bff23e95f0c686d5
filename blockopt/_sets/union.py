"""The union of sets."""

import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._errors import ModelError
from .._program import Array, Sparse
from .._program.digest import Identity
from .base import BuiltinGeometry, Geometry
from .product import Product


class Union(BuiltinGeometry):
    """The members of any of `parts`, none of which is a union itself."""

    def __init__(self, parts: Sequence[Geometry]) -> None:
        self.parts: list[Geometry] = [each for part in parts for each in alternatives(part)]
        self.shape = parts[0].shape
        self.kind = " or ".join(dict.fromkeys(part.kind for part in self.parts))
        self.has_formula = all(part.has_formula for part in parts)
        self.is_polytope = all(part.is_polytope for part in parts)
        self.is_finite = all(part.is_finite for part in parts)

    def identity(self) -> Identity:
        return "Union", {"parts": self.parts}

    @cached_property
    def member(self) -> Array:
        return self.parts[0].member

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        lower, upper = zip(*(part.bounds for part in self.parts))
        return np.min(lower, axis=0), np.max(upper, axis=0)

    def supports(self, directions: Array) -> tuple[Array, Array]:
        values, points = map(np.array, zip(*(part.supports(directions) for part in self.parts)))
        return values.max(axis=0), points[values.argmax(axis=0), np.arange(len(directions))]

    def heights(self, directions: Sparse) -> Array:
        return np.max([part.heights(directions) for part in self.parts], axis=0)

    def vertices(self, limit: int) -> Array | None:
        listed = [points for part in self.parts if (points := part.vertices(limit)) is not None]
        if len(listed) < len(self.parts) or sum(map(len, listed)) > limit:
            return None
        return np.unique(np.vstack(listed), axis=0)

    def contains(self, point: Array) -> bool:
        return any(part.contains(point) for part in self._builtin_parts("contains"))

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Each sample comes from a part that is chosen with equal chances."""
        points, chosen = np.empty((count, self.size)), rng.integers(len(self.parts), size=count)
        for index, part in enumerate(self._builtin_parts("sample")):
            points[chosen == index] = part.sample(int((chosen == index).sum()), rng)
        return points

    def _builtin_parts(self, method: str) -> list[BuiltinGeometry]:
        parts = [part for part in self.parts if isinstance(part, BuiltinGeometry)]
        if len(parts) < len(self.parts):
            raise ModelError(
                f"A union with a set of your own has no {method}(), since only that set's support function is "
                f"used. Call {method}() on each part."
            )
        return parts


def alternatives(geometry: Geometry) -> list[Geometry]:
    """Sets without unions whose union is `geometry`. A product has one for each choice of its factors' parts."""
    if isinstance(geometry, Union):
        return geometry.parts
    if isinstance(geometry, Product) and any(isinstance(factor, Union) for factor in geometry.factors):
        return [Product(choice) for choice in itertools.product(*map(alternatives, geometry.factors))]
    return [geometry]
