"""What a solver returns, and the bound that its multipliers prove."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._program import Array, Conic


@dataclass
class Solution:
    """`status` is "optimal", "infeasible", "unbounded", "limit" or "failed"; `x` is None without a point.

    `bound` is proven whatever the status. The duals are those of the Lagrangian
    `cost + row_duals @ (matrix @ x - side) - cone_duals @ (cone_matrix @ x + cone_offset)`, so a row at
    its upper side has a positive one, and `column_duals` are the reduced costs. Where a continuous problem
    is infeasible they are a Farkas certificate, if the solver gave one. Under a `cutoff`, "infeasible"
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


def signed_for(duals: Array, lower: Array, upper: Array) -> Array:
    """Row duals with the signs that the rows' sides allow."""
    return np.clip(duals, np.where(np.isfinite(lower), -np.inf, 0), np.where(np.isfinite(upper), np.inf, 0))


def side_value(duals: Array, lower: Array, upper: Array) -> float:
    """The largest `duals @ s` for `lower <= s <= upper`."""
    return float(duals @ np.where(duals > 0, upper, np.where(duals < 0, lower, 0.0)))


def dual_bound(problem: Conic, x: Array, row_duals: Array, cone_duals: Array | None = None) -> float:
    """The minimum of the Lagrangian over the column bounds, for a problem scaled to costs of about one.

    A reduced cost that is mere rounding noise is charged over the magnitude of `x` instead of an infinite
    or huge bound. Anything larger against an infinite bound proves nothing: minus infinity.
    """
    row_duals = signed_for(row_duals, problem.row_lower, problem.row_upper)
    reduced = problem.cost + problem.curvature * x + row_duals @ problem.matrix
    terms = abs(problem.cost) + abs(row_duals) @ abs(problem.matrix)
    total = problem.offset - side_value(row_duals, problem.row_lower, problem.row_upper)
    total -= 0.5 * problem.curvature @ x**2
    if problem.cones and cone_duals is not None:
        reduced -= cone_duals @ problem.cone_matrix
        terms += abs(cone_duals) @ abs(problem.cone_matrix)
        total -= cone_duals @ problem.cone_offset
    least = reduced * np.where(reduced > 0, problem.lower, np.where(reduced < 0, problem.upper, 0.0))
    noise = abs(reduced) <= 1e-7 * np.maximum(terms, max(terms.max(initial=0) * 0.1, 1.0))
    least = np.where(noise, np.maximum(least, reduced * x - abs(reduced * x)), least)
    return float(total + least.sum())
