"""What all built-in sets share: their public methods, and how their geometry follows CVXPY parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from copy import copy
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._errors import ModelError
from .._program import Array
from .arguments import is_expression, numbers
from .base import BuiltinGeometry, Geometry, UncertaintySet
from .custom import Custom

Enclosure = tuple[Any, Any]  # a lower and an upper bound on the entries, each a number or a flat array
EVERYWHERE: Enclosure = -np.inf, np.inf


class BuiltinSet:
    """A set whose geometry is built from its arguments, and built again when one of its parameters changes."""

    __array_ufunc__ = None  # so that NumPy leaves `array & set` to this class, which refuses it

    def _define(
        self,
        shape: tuple[int, ...],
        build: Callable[[], Any],
        parameters: Iterable[Any] = (),
        within: Enclosure = EVERYWHERE,
    ) -> None:
        """`build` gives the geometry at the present values of `parameters`. It lies `within` at any values."""
        self._shape, self._build, self._within = shape, build, within
        self._parameters = tuple(dict.fromkeys(parameters))
        self._latest: tuple[tuple[bytes, ...], Any] | None = None
        if all(parameter.value is not None for parameter in self._parameters):
            _ = self._geometry  # so that a bad set is refused where it is declared

    def _define_sized(
        self, shape: tuple[int, ...], build: Callable[[Any], Any], size: Any, within: Enclosure = EVERYWHERE
    ) -> None:
        """`build` takes the value of `size`: a radius or a budget, which may be an expression of parameters."""
        if not is_expression(size):
            self._define(shape, partial(build, size))
            return
        if size.variables() or size.size != 1 or any(hasattr(each, "set") for each in size.parameters()):
            raise ModelError(
                f"The size of a {type(self).__name__} must be a number or a scalar cp.Parameter, not {size}. "
                "A set cannot depend on decisions or on uncertain data."
            )
        self._define(shape, partial(_at_value_of, size, build), size.parameters(), within)

    @property
    def _geometry(self) -> Any:
        key = parameter_values(self)
        if self._latest is None or (key and self._latest[0] != key):
            self._latest = key, self._build()
        return self._latest[1]

    @property
    def shape(self) -> tuple[int, ...]:
        return self._shape

    def support(self, direction: Any) -> tuple[float, Array]:
        """The largest `sum(direction * d)` over the set, and a member `d` that attains it."""
        values, points = self._geometry.supports(self._flat(direction, "direction")[None])
        return float(values[0]), points[0].reshape(self.shape)

    def contains(self, point: Any) -> bool:
        """Whether `point` is a member, up to 1e-7 of the set's extent (1e-6 where it takes a solve)."""
        return bool(self._geometry.contains(self._flat(point, "point")))

    def sample(self, count: int, seed: Any = None) -> Array:
        """`count` random members, along the first axis."""
        if not isinstance(count, int | np.integer) or count < 0:
            raise ModelError(f"The number of samples must be a whole number, not negative; got {count!r}.")
        return self._geometry.sample(int(count), np.random.default_rng(seed)).reshape(count, *self.shape)

    def __and__(self, other: UncertaintySet) -> BuiltinSet:
        """The members of both sets."""
        from .operators import intersect  # which builds on this module

        return intersect(self, other)

    def __or__(self, other: UncertaintySet) -> BuiltinSet:
        """The members of either set."""
        from .operators import unite

        return unite(self, other)

    __rand__, __ror__ = __and__, __or__

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape})"

    def _flat(self, values: Any, what: str) -> Array:
        array = numbers(values, f"The {what}")
        if array.shape != self.shape:
            raise ModelError(f"The {what} has shape {array.shape}, but the set has shape {self.shape}.")
        return array.ravel()


def geometry(source: Any) -> Geometry:
    """The geometry of a user's own set, or of a built-in one at the present values of its parameters."""
    if isinstance(source, BuiltinSet) and not hasattr(source, "worst_case"):
        built: BuiltinGeometry = source._geometry
        return built
    return Custom(source)


def parameters_of(source: Any) -> tuple[Any, ...]:
    """The CVXPY parameters on which a set depends."""
    return source._parameters if isinstance(source, BuiltinSet) else ()


def parameter_values(source: Any) -> tuple[bytes, ...]:
    """The present values of a set's parameters, in a form that can be compared."""
    return tuple(_value_key(parameter, source) for parameter in parameters_of(source))


def describe(source: Any) -> tuple[tuple[int, ...], Any, Any]:
    """A set's shape, and a lower and an upper bound on its entries that hold for all values of its parameters."""
    if parameters_of(source):
        return source.shape, *source._within
    described = geometry(source)
    return described.shape, *described.bounds


def as_of_now(source: Any) -> Any:
    """A set as it is at the present values of its parameters, which it no longer follows."""
    if not parameters_of(source):
        return source
    fixed = copy(source)
    fixed._latest, fixed._parameters = ((), source._geometry), ()
    return fixed


def _at_value_of(size: Any, build: Callable[[float], Any]) -> Any:
    return build(np.asarray(size.value, float).item())


def _value_key(parameter: Any, owner: BuiltinSet) -> bytes:
    if (value := parameter.value) is None:
        raise ModelError(
            f"The parameter {parameter.name()} of the {type(owner).__name__} has no value. Give it one, or "
            "pass its values to solve_family."
        )
    return np.asarray(value.toarray() if sp.issparse(value) else value, float).tobytes()
