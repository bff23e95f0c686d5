"""Minimising many convex functions of one variable at once, with proof."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from ...._program import Array, Indices
from .terms import ConeTerm, RowTerm

_STEPS = 120
_FARTHEST = 1e30  # a function that still falls there is left to a solver


class ConvexFunctions(Protocol):
    def take(self, variables: Indices) -> ConvexFunctions:
        """Some of the functions."""

    def at(self, x: Array) -> Array:
        """Four rows: x, the value, a slope, and the size of the value's terms."""


class Functions(NamedTuple):
    """`cost * x + curvature * x**2 / 2` plus the terms, for each variable."""

    cost: Array
    curvature: Array
    terms: list[RowTerm | ConeTerm]

    def take(self, variables: Indices) -> Functions:
        return Functions(
            self.cost[variables], self.curvature[variables], [t.take(variables) for t in self.terms]
        )

    def at(self, x: Array) -> Array:
        value, slope = (self.cost + self.curvature * x / 2) * x, self.cost + self.curvature * x
        size = abs(value)
        for term in self.terms:
            _, cost, rate = term.at(x)
            value, slope, size = value + cost, slope + rate, size + abs(cost)
        return np.array([x, value, slope, size])


def minimize_each(
    functions: ConvexFunctions, lower: Array, upper: Array, start: Array
) -> tuple[Array, Array]:
    """Minimisers within the bounds, and lower bounds on the minima; NaN where none was found.

    The slope changes sign at a minimum. Growing steps from `start` bracket that place. Then the secant method on the
    slope narrows the bracket, and where it fails, the point at which the tangents at the two ends meet. That point
    finds a kink exactly, and its height is the lower bound.
    """
    points, bounds, variables = start.copy(), np.full(len(start), np.nan), np.arange(len(start))
    unknown = np.full((4, len(start)), np.nan)
    left, right, previous, x = unknown, unknown, unknown, np.clip(start, lower, upper)
    stride = np.where(x != 0, 0.05 * abs(x), np.minimum(0.05 * (upper - lower), 1.0))
    for step in range(_STEPS):
        latest = functions.at(x)
        slope = latest[2]
        left, right = np.where(slope < 0, latest, left), np.where(slope > 0, latest, right)
        width = right[0] - left[0]
        reach = np.clip((right[2] * width - right[1] + left[1]) / (right[2] - left[2]), 0, width)
        bound = np.minimum(left[1] + left[2] * reach, right[1] - right[2] * (width - reach))
        at_rest = (slope == 0) | ((slope > 0) & (x <= lower)) | ((slope < 0) & (x >= upper))
        closed = (latest[1] - bound <= 1e-13 * latest[3]) | (width <= 1e-15 * abs(x))
        done = np.flatnonzero(at_rest | closed)
        points[variables[done]] = x[done]
        bounds[variables[done]] = np.where(at_rest, latest[1], np.minimum(bound, latest[1]))[done]

        secant = x - slope * (x - previous[0]) / (slope - previous[2])
        trusted = (left[0] < secant) & (secant < right[0]) & (step % 4 < 3)
        inside = np.where(trusted, secant, left[0] + (reach if step % 8 < 7 else width / 2))
        stride = np.fmax(stride * 4, np.fmin(1.5 * abs(secant - x), 100 * stride)) if step else stride
        x = np.where(np.isnan(width), np.clip(x - np.sign(slope) * stride, lower, upper), inside)
        going = np.flatnonzero(~at_rest & ~closed & (abs(x) < _FARTHEST) & ~np.isnan(slope))
        if not len(going):
            break
        previous = latest
        if len(going) < len(x):
            functions = functions.take(going)
            left = left[:, going]
            right = right[:, going]
            previous = latest[:, going]
            variables, x, stride, lower, upper = (
                each[going] for each in (variables, x, stride, lower, upper)
            )
    return points, bounds
