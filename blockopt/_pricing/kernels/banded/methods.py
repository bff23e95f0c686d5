"""Two Newton methods for many quadratic programs at once, and the bound that their multipliers prove.

    minimise cost @ x + curvature @ x**2 / 2  subject to  A x == sides,  lower <= x <= upper

The data are scaled to about one. Each method is a generator of iterates, and is sent the rows that must go on.
"""

from __future__ import annotations

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from ...._program import Array, Indices
from ...tables import row_dots
from .equations import NormalEquations

_PROXIMAL = 1e-8  # curvature that keeps the Newton system definite; it vanishes from the step at a solution


class Programs(NamedTuple):
    """Tables with a row for each program. `blocks` says whose equations it has."""

    blocks: Indices
    cost: Array
    curvature: Array
    lower: Array
    upper: Array
    sides: Array

    def take(self, rows: Indices) -> Programs:
        return self if len(rows) == len(self.blocks) else Programs(*(table[rows] for table in self))

    def bound(self, x: Array, y: Array, slope: Array) -> Array:
        """The minimum over the bounds of the Lagrangian at y, whose linear part is `slope`.

        A slope that is rounding noise and would be multiplied by an infinite bound is charged over the size of x.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            best = np.minimum(np.maximum(-slope / (self.curvature + 1e-300), self.lower), self.upper)
            far = (abs(best) > 1e100) & (abs(slope) <= 1e-9)
            best[far] = x[far] - np.sign(slope[far]) * (1 + abs(x[far]))
            return row_dots(slope + self.curvature * best / 2, best) - row_dots(y, self.sides)


class Iterate(NamedTuple):
    """`slope` is `cost + A' y`, and `residual` is `sides - A x`. `pinned` is -1 or 1 at a bound."""

    x: Array
    y: Array
    pinned: Array
    slope: Array
    residual: Array


Method = Generator[Iterate, Indices, None]


def active_set(
    programs: Programs, normal: NormalEquations, x: Array, y: Array, pinned: Array, steps: int
) -> Method:
    """The primal-dual active set method (Hintermüller, Ito and Kunisch 2002).

    Solve with the pinned columns at their bounds; pin the columns that leave theirs; release those that pull
    inwards. From the last solution it ends in a few steps, but it may cycle.
    """
    system = normal.of(programs.blocks)
    slope = programs.cost + system.transposed_times(y)
    for _ in range(steps):
        _, _, curvature, lower, upper, sides = programs
        free = pinned == 0
        x = np.where(free, x, np.where(pinned < 0, lower, upper))
        if not system.factor(free / (curvature + _PROXIMAL), 1e-7):
            return
        dx, dy = system.step(slope + curvature * x, sides - system.times(x))
        x, y = x + dx, y + dy
        slope = programs.cost + system.transposed_times(y)
        stays = (pinned * (slope + curvature * x) <= 0) | (lower == upper)
        inside = np.minimum(np.maximum(x, lower), upper)
        excess, x = x - inside, inside
        leaves = abs(excess) > 1e-12
        flat = leaves & (curvature == 0)  # these go first: pinning all at once often leaves no solution
        leaves = flat | (leaves & ~flat.any(axis=1, keepdims=True))
        pinned = pinned * stays + leaves * ((excess > 0).view(np.int8) - (excess < 0).view(np.int8))
        rows = yield Iterate(x, y, pinned, slope, sides - system.times(x))
        if len(rows) < len(x):
            programs, x, y, pinned, slope = programs.take(rows), x[rows], y[rows], pinned[rows], slope[rows]
            system = normal.of(programs.blocks)


def interior_point(programs: Programs, normal: NormalEquations, steps: int) -> Method:
    """Mehrotra's (1992) predictor-corrector method. Tables with a leading axis of two are for the two bounds."""
    sign, movable = np.array([1.0, -1.0])[:, None, None], programs.lower < programs.upper
    bounds = np.array([programs.lower, programs.upper])
    has = 1.0 * (np.isfinite(bounds) & movable)
    margin = np.minimum((bounds[1] - bounds[0]) / 2, 1.0)
    x, y = np.clip(0.0, bounds[0] + margin, bounds[1] - margin), np.zeros(programs.sides.shape)
    room = np.where(has, sign * (x - bounds), 1.0)
    duals, system = has * np.minimum(1 / room, 10.0), normal.of(programs.blocks)
    gradient, residual = programs.cost + programs.curvature * x, programs.sides - system.times(x)

    def direction(target: Array) -> tuple[Array, Array, Array, Array, Array]:
        """The step that aims `room * duals` at `target`, and the longest share of it that keeps both positive."""
        pull = target / room
        dx, dy = system.step(gradient - pull[0] + pull[1], residual)
        d_room = has * sign * dx
        d_duals = pull - duals - stiffness * d_room
        fastest = np.minimum(d_room / room, d_duals / (duals + 1e-200)).min(axis=(0, 2))
        return dx, dy, d_room, d_duals, 1 / np.maximum(-fastest, 0.995)[:, None]

    for _ in range(steps):
        stiffness = duals / room
        if not system.factor(movable / (programs.curvature + stiffness.sum(axis=0) + _PROXIMAL), 1e-13):
            return
        _, _, d_room, d_duals, length = direction(np.zeros((2, 1, 1)))
        total = row_dots(room, duals).sum(axis=0) + 1e-200
        shrink = row_dots(room + length * d_room, duals + length * d_duals).sum(axis=0) / total
        center = np.clip(shrink, 0.03, 1) ** 3 * total / np.maximum(has.sum(axis=(0, 2)), 1)
        dx, dy, d_room, d_duals, length = direction(has * center[:, None] - length * d_room * d_duals)
        length *= 0.995
        x, y, room, duals = x + length * dx, y + length * dy, room + length * d_room, duals + length * d_duals
        slope = programs.cost + system.transposed_times(y)
        gradient = slope + programs.curvature * x
        residual, pressed = programs.sides - system.times(x), (duals > room).view(np.int8)
        rows = yield Iterate(x, y, np.where(movable, pressed[1] - pressed[0], np.int8(-1)), slope, residual)
        if len(rows) < len(x):
            x = x[rows]
            y = y[rows]
            gradient = gradient[rows]
            residual = residual[rows]
            movable = movable[rows]
            programs, has, room, duals = programs.take(rows), has[:, rows], room[:, rows], duals[:, rows]
            system = normal.of(programs.blocks)
