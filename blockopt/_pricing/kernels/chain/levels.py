"""A chain whose flows have no capacities: the recursion of Wagner and Whitin (1958) and Zangwill (1966).

Without capacities a flow's cost is concave on each side of its idle size. Some optimal path then has at most one
flow that is not idle between two states that stand at a breakpoint of their cost. So, net of the idle flows, the
path keeps to a few *levels*: those breakpoints.
"""

import numpy as np

from ...._program import Array
from .parts import Segments

_Move = tuple[int, Array, Array]  # a direction, and the fixed cost and the slope of moving that way


def uncapacitated_path(
    flows: Segments, states: Segments, idle: Array, cap: Array, noise: Array
) -> tuple[Array, Array]:
    """The best states, by stage and block, when the flows may exceed their limits; and their cost, a lower bound.

    The levels stay within `cap` of zero. Sizes that differ by less than `noise` count as equal.
    """
    drift, states = idle.cumsum(axis=0), states.flat()
    exists = np.isfinite(states.intercept)
    low, high = np.clip(states.low - drift, -cap, cap), np.clip(states.high - drift, -cap, cap)
    levels = _distinct(np.where(exists, np.array([low, high]), 0.0).reshape(-1, len(cap)), noise)
    margin = noise + 1e-13 * abs(levels)
    above, below, intercept = levels + margin, levels - margin, states.intercept + states.slope * drift
    stay, moves = flows.flat().costs(idle, noise).min(axis=0), _moves(flows, idle, noise)

    values = [np.where(abs(levels) <= noise, 0.0, np.inf)]
    for stage, segments in enumerate(np.any(exists, axis=2).T):
        arrive = values[-1] + stay[stage]
        for direction, fixed, slope in moves[stage]:
            tilt = slope * levels
            cheapest = np.minimum.accumulate((values[-1] - tilt)[::direction])[::direction]
            np.minimum(arrive, cheapest + tilt + fixed, out=arrive)
        hold = np.full(levels.shape, np.inf)
        for at in ((segment, stage) for segment in np.flatnonzero(segments)):
            inside = (low[at] <= above) & (below <= high[at])
            np.minimum(hold, np.where(inside, intercept[at] + states.slope[at] * levels, np.inf), out=hold)
        values.append(arrive + hold)

    blocks, path = np.arange(len(cap)), np.empty(drift.shape)
    level = values[-1].argmin(axis=0)
    for stage in reversed(range(len(path))):
        path[stage] = levels[level, blocks]
        rise = path[stage] - levels
        step = np.where(rise == 0, stay[stage], np.inf)
        for direction, fixed, slope in moves[stage]:
            np.minimum(
                step,
                np.where(rise >= 0 if direction > 0 else rise <= 0, fixed + slope * rise, np.inf),
                out=step,
            )
        level = (values[stage] + step).argmin(axis=0)
    return path + drift, values[-1].min(axis=0)


def _distinct(sizes: Array, noise: Array) -> Array:
    """Zero and the distinct sizes of each block, in increasing order. The last one fills up its column."""
    sizes = np.sort(np.vstack([np.zeros(len(noise)), sizes]).T.copy(), axis=1)
    largest = sizes[:, -1:].copy()
    repeated = np.diff(sizes, axis=1) <= noise[:, None] / 16
    sizes[:, 1:][repeated] = np.inf
    count = 1 + (~repeated).sum(axis=1).max()
    return np.minimum(np.sort(sizes, axis=1)[:, :count], largest).T.copy()


def _moves(flows: Segments, idle: Array, noise: Array) -> list[list[_Move]]:
    """For each stage and mode, the first segment on either side of the idle size, extended without end."""
    moves: list[list[_Move]] = [[] for _ in idle]
    for direction, reaches in ((1, flows.high > idle + noise), (-1, flows.low < idle - noise)):
        slope = np.where(reaches & np.isfinite(flows.intercept), direction * flows.slope, np.inf)
        first = np.isfinite(slope) & (slope == slope.min(axis=1, keepdims=True))
        fixed = np.where(first, flows.intercept + flows.slope * idle, np.inf).min(axis=1)
        slope = np.where(np.isfinite(fixed), direction * slope.min(axis=1), 0.0)
        for mode, stage in zip(*np.nonzero(np.isfinite(fixed).any(axis=2))):
            moves[stage].append((direction, fixed[mode, stage], slope[mode, stage]))
    return moves
