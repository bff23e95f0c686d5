"""The contracts of an uncertainty set: the one that users meet, and the one that oracles rely on."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np
import scipy.sparse as sp

from .._errors import ModelError
from .._program import Array, Conic, Sparse
from .._program.digest import Identity

MEMBERSHIP = 1e-7  # how far outside a set, relative to its extent, a member may lie
BATCH = 2_000_000  # the most numbers in one dense batch of directions


class EmptySetError(ModelError):
    """A set has no member."""


@runtime_checkable
class UncertaintySet(Protocol):
    """A nonempty compact set of arrays. Any object with these two members can make an `Uncertain`.

    Two more methods are optional. `sample(count, seed)` lets `result.simulate` draw from the set.
    `worst_case(loss)` is the set's own oracle, for penalties that the support function cannot maximise.
    It returns a member that maximises `loss(member)`. An inexact search returns `(member, bound)` instead,
    with a proven upper bound on the maximum.
    """

    shape: tuple[int, ...]

    def support(self, direction: Array) -> tuple[float, Array]:
        """The largest `sum(direction * d)` over the set, and a member `d` that attains it."""


class Geometry(ABC):
    """A set of flat vectors: the entries, in C order, of arrays of `shape`."""

    kind: str  # such as "a box", for messages
    shape: tuple[int, ...]
    has_formula = False  # whether thousands of support calls are cheap
    is_polytope = False  # whether the convex hull is known to be a polytope
    is_convex = False  # whether every point of the convex hull is known to be a member
    is_finite = False  # whether it has finitely many members, so that `vertices` lists them all

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @abstractmethod
    def supports(self, directions: Array) -> tuple[Array, Array]:
        """For each row of `directions`, a proven bound on the support function and a maximising member."""

    def heights(self, directions: Sparse) -> Array:
        """The support function at each row of a sparse matrix."""
        step = max(BATCH // self.size, 1)
        batches = (directions[at : at + step].toarray() for at in range(0, directions.shape[0], step))
        return np.concatenate([np.zeros(0), *(self.supports(batch)[0] for batch in batches)])

    @cached_property
    def member(self) -> Array:
        """Some point of the set, a central one where that is cheap."""
        return self.supports(np.ones((1, self.size)))[1][0]

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The corners of a box that holds the set."""
        each = sp.eye_array(self.size, format="csr")
        return -self.heights(-each), self.heights(each)

    @cached_property
    def slack(self) -> Array:
        """How far each entry of a point may be from a member's, for the point to count as that member."""
        lower, upper = self.bounds
        return MEMBERSHIP * (upper - lower) + 1e-12 * np.maximum(abs(lower), abs(upper))

    def vertices(self, limit: int) -> Array | None:
        """At most `limit` members that include every extreme point, or None if that takes more."""
        return None

    def hull(self) -> Conic | None:
        """The convex hull as constraints on a point, which is their first columns. None if it is unknown."""
        return None

    def formulation(self) -> Conic | None:
        """The set itself in the form of `hull`, with integer columns if it is not convex."""
        return self.hull() if self.is_convex else None

    def span(self) -> Sparse | None:
        """A matrix whose columns span the differences of members, if one is at hand."""
        return None


class BuiltinGeometry(Geometry):
    """The geometry of a built-in set, which can also be fingerprinted, tested and sampled."""

    @abstractmethod
    def identity(self) -> Identity:
        """The tag and the fields that a checkpoint's fingerprint hashes. Once released, they never change."""

    @abstractmethod
    def contains(self, point: Array) -> bool: ...

    @abstractmethod
    def sample(self, count: int, rng: np.random.Generator) -> Array: ...
