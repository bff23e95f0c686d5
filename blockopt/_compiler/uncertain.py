"""Uncertain data in CVXPY expressions."""

from typing import Any

import cvxpy as cp

from .._errors import ModelError
from .._sets import geometry


class Uncertain(cp.Parameter):
    """Data known only to lie in `set`: a `cp.Parameter` of the set's shape, which needs no value.

    It has the sign that the set proves, so that `price @ cp.square(x)` is convex for positive prices.
    Distinct `Uncertain`s are independent, even over the same set.
    """

    __module__ = "blockopt"

    def __init__(self, set: Any, name: str | None = None) -> None:
        if name is not None and not isinstance(name, str):
            raise ModelError(f"The name of an Uncertain must be a string, not {name!r}.")
        described = geometry(set)
        lower, upper = described.bounds
        nonneg = bool((lower >= 0).all())
        super().__init__(described.shape, name, nonneg=nonneg, nonpos=not nonneg and bool((upper <= 0).all()))
        self._set, self._revision = set, 0  # which counts the times that the set was replaced
        if name is None:
            self._name = f"uncertain{self.id}"

    @property
    def set(self) -> Any:
        """Its set. Another of the same shape may be assigned, and the next solve uses that."""
        return self._set

    @set.setter
    def set(self, set: Any) -> None:
        described = geometry(set)
        lower, upper = described.bounds
        if described.shape != self.shape:
            raise ModelError(
                f"{self.name()} has shape {self.shape}, and the new set {described.shape}. Make a new Uncertain."
            )
        if (self.is_nonneg() and (lower < 0).any()) or (self.is_nonpos() and (upper > 0).any()):
            raise ModelError(
                f"{self.name()} has the sign that its first set proved, on which CVXPY may have relied, and the "
                "new set goes beyond that sign. Make a new Uncertain, or begin with the wider set."
            )
        self._set, self._revision = set, self._revision + 1

    def __repr__(self) -> str:
        return f"Uncertain({type(self.set).__name__}, shape={self.shape}, name={self.name()!r})"
