"""Uncertain data in CVXPY expressions."""

from typing import Any

import cvxpy as cp
import numpy as np

from .._errors import ModelError
from .._sets import describe, parameter_values


class Uncertain(cp.Parameter):
    """Data known only to lie in `set`: a `cp.Parameter` of the set's shape, which needs no value.

    It has the sign that the set proves, so that `price @ cp.square(x)` is convex for positive prices.
    Where the set has parameters, the sign must hold for all their values.
    Distinct `Uncertain`s are independent, even over the same set.
    """

    __module__ = "blockopt"

    def __init__(self, set: Any, name: str | None = None) -> None:
        if name is not None and not isinstance(name, str):
            raise ModelError(f"The name of an Uncertain must be a string, not {name!r}.")
        shape, lower, upper = describe(set)
        nonneg = bool(np.all(lower >= 0))
        super().__init__(shape, name, nonneg=nonneg, nonpos=not nonneg and bool(np.all(upper <= 0)))
        self._set, self._replacements = set, 0
        if name is None:
            self._name = f"uncertain{self.id}"

    @property
    def set(self) -> Any:
        """Its set. Another of the same shape may be assigned, and the next solve uses that."""
        return self._set

    @set.setter
    def set(self, set: Any) -> None:
        shape, lower, upper = describe(set)
        if shape != self.shape:
            raise ModelError(
                f"{self.name()} has shape {self.shape}, and the new set {shape}. Make a new Uncertain."
            )
        if (self.is_nonneg() and np.any(lower < 0)) or (self.is_nonpos() and np.any(upper > 0)):
            raise ModelError(
                f"{self.name()} has the sign that its first set proved, on which CVXPY may have relied, and the "
                "new set goes beyond that sign. Make a new Uncertain, or begin with the wider set."
            )
        self._set, self._replacements = set, self._replacements + 1

    @property
    def _revision(self) -> tuple[int, tuple[bytes, ...]]:
        """Changes whenever the set does: by assignment, or with its parameters."""
        return self._replacements, parameter_values(self._set)

    def __repr__(self) -> str:
        return f"Uncertain({type(self.set).__name__}, shape={self.shape}, name={self.name()!r})"
