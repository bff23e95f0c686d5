"""What a solver returns, and the signs of its duals."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._program import Array


@dataclass
class Solution:
    """`status` is "optimal", "infeasible", "unbounded", "limit" or "failed"; `x` is None without a point.

    `bound` is proven whatever the status. The duals are those of the Lagrangian
    `cost + row_duals @ (matrix @ x - side) - cone_duals @ (cone_matrix @ x + cone_offset)`, so a row at
    its upper side has a positive one, and `column_duals` are the reduced costs. Where a continuous problem
    is infeasible they are a Farkas certificate, if a solver gave one. Under a `cutoff`, "infeasible"
    means that no point is better, and `bound` is the cutoff.
    """

    status: str
    x: Any = None
    value: float = math.inf
    bound: float = -math.inf
    row_duals: Any = None
    column_duals: Any = None
    cone_duals: Any = None
    ray: Any = None


class Solutions(NamedTuple):
    """The solutions of one linear program in many cases, along a first axis. What was not asked for is None.

    A value is infinite where the case is infeasible or unbounded, and NaN where it is unsolved.
    """

    values: Array
    x: Any
    duals: Any  # of the rows whose sides vary

    @staticmethod
    def unsolved(count: int, columns: int | None, rows: int | None) -> "Solutions":
        x, duals = (None if width is None else np.full((count, width), np.nan) for width in (columns, rows))
        return Solutions(np.full(count, np.nan), x, duals)

    def take(self, cases: Any) -> "Solutions":
        return Solutions(self.values[cases], *(None if part is None else part[cases] for part in self[1:]))


def signed_for(duals: Array, lower: Array, upper: Array) -> Array:
    """Row duals with the signs that the rows' sides allow."""
    return np.clip(duals, np.where(np.isfinite(lower), -np.inf, 0), np.where(np.isfinite(upper), np.inf, 0))


def side_value(duals: Array, lower: Array, upper: Array) -> float:
    """The largest `duals @ s` for `lower <= s <= upper`."""
    return float(duals @ np.where(duals > 0, upper, np.where(duals < 0, lower, 0.0)))
