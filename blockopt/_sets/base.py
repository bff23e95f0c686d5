"""The contract of an uncertainty set, outside and inside the library."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

import numpy as np
import scipy.sparse as sp

from .._errors import ModelError
from .._program import Array, Conic, Sparse
from .._program.digest import Identity

MEMBERSHIP = 1e-7  # how far outside a set, relative to its extent, a member may lie
BATCH = 2_000_000  # the most numbers in one dense batch of directions


@runtime_checkable
class UncertaintySet(Protocol):
    """A nonempty compact set of arrays. Any object with these two members can make an `Uncertain`.

    It may also have `sample(count, seed)`, for evaluating a solution on samples, and
    `worst_case(loss)`, its own oracle for penalties that the support function cannot maximise. That
    returns a member that maximises `loss(member)`, or `(member, bound)` with a proven upper bound on the
    maximum where it is inexact.
    """

    shape: tuple[int, ...]

    def support(self, direction: Array) -> tuple[float, Array]:
        """The largest `sum(direction * d)` over the set, and a member `d` that attains it."""


class Geometry(ABC):
    """A set of flat vectors: the entries, in C order, of arrays of `shape`."""

    kind: str  # such as "a box", for messages
    shape: tuple[int, ...]
    has_formula = False  # whether thousands of support calls are cheap
    is_polytope = False  # whether the convex hull is known to be one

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
        """By how much each entry of a member may be off."""
        lower, upper = self.bounds
        return MEMBERSHIP * (upper - lower) + 1e-12 * np.maximum(abs(lower), abs(upper))

    def vertices(self, limit: int) -> Array | None:
        """At most `limit` members that include every extreme point, or None if there are no such."""
        return None

    def hull(self) -> Conic | None:
        """The convex hull as constraints on (d, columns of its own), if it has such a description."""
        return None

    def span(self) -> Sparse | None:
        """A matrix whose columns span the differences of members, if one is at hand."""
        return None


class Shape(Geometry):
    """The geometry of a built-in set, which can also be sampled and tested."""

    @abstractmethod
    def identity(self) -> Identity:
        """The tag and the fields that a checkpoint's fingerprint hashes. Once released, they never change."""

    @abstractmethod
    def contains(self, point: Array) -> bool: ...

    @abstractmethod
    def sample(self, count: int, rng: np.random.Generator) -> Array: ...


class Declared:
    """What every built-in set offers."""

    _geometry: Shape

    @property
    def shape(self) -> tuple[int, ...]:
        return self._geometry.shape

    def support(self, direction: Any) -> tuple[float, Array]:
        """The largest `sum(direction * d)` over the set, and a member `d` that attains it."""
        values, points = self._geometry.supports(self._flat(direction, "direction")[None])
        return float(values[0]), points[0].reshape(self.shape)

    def contains(self, point: Any) -> bool:
        """Whether `point` is a member, up to 1e-7 of the set's extent."""
        return bool(self._geometry.contains(self._flat(point, "point")))

    def sample(self, count: int, seed: Any = None) -> Array:
        """`count` random members, along the first axis."""
        if not isinstance(count, int | np.integer) or count < 0:
            raise ModelError(f"The number of samples must be a whole number, not negative; got {count!r}.")
        return self._geometry.sample(int(count), np.random.default_rng(seed)).reshape(count, *self.shape)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape})"

    def _flat(self, values: Any, what: str) -> Array:
        array = numbers(values, f"The {what}")
        if array.shape != self.shape:
            raise ModelError(f"The {what} has shape {array.shape}, but the set has shape {self.shape}.")
        return array.ravel()


def numbers(values: Any, what: str) -> Array:
    """A private, read-only copy of `values` as finite floats."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("complex numbers")
        array = np.array(values.toarray() if sp.issparse(values) else values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{what} must be real numbers in a regular array, known now ({error}).") from None
    if not array.size:
        raise ModelError(f"{what} is empty. Give at least one entry.")
    if not np.isfinite(array).all():
        raise ModelError(
            f"{what} holds {array[~np.isfinite(array)].flat[0]}. An uncertainty set is bounded: "
            "give finite numbers."
        )
    array.flags.writeable = False
    return array


def amount(value: Any, what: str) -> float:
    """`value` as one finite number that is not negative."""
    array = numbers(value, what)
    if array.ndim or array < 0:
        raise ModelError(f"{what} must be one number, zero or more; got {value!r}.")
    return float(array)
