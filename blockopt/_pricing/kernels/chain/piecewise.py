"""Any chain, by dynamic programming on piecewise-linear costs-to-go (compare Shaw and Wagelmans 1998):

    V[k - 1](state) = min over flow of  flow_cost[k](flow) + state_cost[k](state + flow) + V[k](state + flow)

The functions may jump and need not be convex. The pieces of all blocks are kept in the same flat arrays. Sizes are
integers on a grid as fine as floating point, so that breakpoints compare exactly.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._plan import THRESHOLDS
from ...._program import Array, Indices, Mask, Run
from ...._program.arrays import ranges
from ...tables import argmin_by, run_starts
from .parts import Segments

_BITS = 49  # a state is at most 2**_BITS from zero, and one sort key holds its block and the state
MOST_BLOCKS = 2 ** (61 - _BITS)


class _Pieces(NamedTuple):
    """The function of block `owner` is the least `intercept + slope * size` with `low <= size <= high`."""

    owner: Indices
    low: Indices
    high: Indices
    slope: Array
    intercept: Array

    def take(self, chosen: Indices | Mask) -> _Pieces:
        return _Pieces(*(field[chosen] for field in self))

    def at(self, sizes: Indices) -> Array:
        return self.intercept + self.slope * sizes


def best_path(flows: Segments, states: Segments, cap: Array, run: Run) -> tuple[Array, Array, Array]:
    """The best states within `cap` of zero, by stage and block; their cost; and how far off the grid may put them.

    The cost is NaN for a block that needs too many pieces.
    """
    flows, states, (stages, count) = flows.flat(), states.flat(), flows.low.shape[-2:]
    least, most = _reachable(flows, states, cap)
    unit = np.maximum(np.maximum(abs(least), abs(most)).max(axis=0), 1e-200) / (2.0**_BITS - 8 * stages)
    slack = 2 * stages  # rounding the flows moves a state by less than this
    least, most = np.rint(least / unit).astype(int) - slack, np.rint(most / unit).astype(int) + slack
    flow_pieces, state_pieces = _on_grid(flows, unit, 0), _on_grid(states, unit, slack)

    zeros, abandoned = np.zeros(count), np.zeros(count, bool)
    ahead, arrivals = _Pieces(np.arange(count), least[-1], most[-1], zeros, zeros), []
    for stage in reversed(range(stages)):
        run.check()
        arrivals.append(_sum(ahead, state_pieces[stage], count))
        if stage:
            ahead = _step_back(arrivals[-1], flow_pieces[stage], count)
            low, high = least[stage - 1, ahead.owner], most[stage - 1, ahead.owner]
            ahead = ahead._replace(low=np.maximum(ahead.low, low), high=np.minimum(ahead.high, high))
            ahead = _lower_envelope(ahead.take(np.flatnonzero(ahead.low <= ahead.high)))
            abandoned |= np.bincount(ahead.owner, minlength=count) > THRESHOLDS.chain_segments
            ahead = ahead.take(~abandoned[ahead.owner]) if abandoned.any() else ahead

    path, totals = np.zeros((stages + 1, count), int), np.where(abandoned, np.nan, np.inf)
    for stage, arrival in enumerate(reversed(arrivals)):
        arrival, flow = _pairs(arrival, flow_pieces[stage], count)
        state = path[stage, flow.owner]
        low, high = np.maximum(arrival.low, state + flow.low), np.minimum(arrival.high, state + flow.high)
        target = np.where(arrival.slope + flow.slope >= 0, low, high)
        values = np.where(low <= high, arrival.at(target) + flow.at(target - state), np.inf)
        best = argmin_by(flow.owner, values)
        path[stage + 1, flow.owner[best]] = target[best]
        if not stage:
            totals[flow.owner[best]] = values[best]
    return path[1:] * unit, totals, (slack + 4) * unit


def _reachable(flows: Segments, states: Segments, cap: Array) -> tuple[Array, Array]:
    """An interval for each state that holds all that the flows before it can reach."""
    (down, up), (least, most) = (
        (np.where(exists, part.low, np.inf).min(axis=0), np.where(exists, part.high, -np.inf).max(axis=0))
        for part in (flows, states)
        for exists in [np.isfinite(part.intercept)]
    )
    low = high = np.zeros(len(cap))
    for stage in range(len(down)):
        low = least[stage] = np.clip(np.maximum(least[stage], low + down[stage]), -cap, cap)
        high = most[stage] = np.clip(np.minimum(most[stage], high + up[stage]), -cap, cap)
    return least, most


def _on_grid(segments: Segments, unit: Array, slack: int) -> list[_Pieces]:
    """Each stage's segments as pieces, by block, widened by `slack`."""
    stage, owner, segment = np.nonzero(np.isfinite(segments.intercept).transpose(1, 2, 0))
    low, high, slope, intercept = (table[segment, stage, owner] for table in segments)
    low, high = (
        np.rint(np.clip(end / unit[owner], -(4.0 * 2**_BITS), 4.0 * 2**_BITS)).astype(int)
        for end in (low, high)
    )
    pieces = _Pieces(owner, low - slack, high + slack, slope * unit[owner], intercept)
    return [
        pieces.take(chosen)
        for chosen in np.split(np.arange(len(stage)), np.searchsorted(stage, range(1, segments.low.shape[1])))
    ]


def _pairs(first: _Pieces, second: _Pieces, count: int) -> tuple[_Pieces, _Pieces]:
    """All pairs of pieces with the same owner, in the order of `first`. `second` is sorted by owner."""
    sizes = np.bincount(second.owner, minlength=count)
    copies = sizes[first.owner]
    return first.take(np.arange(len(copies)).repeat(copies)), second.take(
        ranges((sizes.cumsum() - sizes)[first.owner], copies)
    )


def _sum(first: _Pieces, second: _Pieces, count: int) -> _Pieces:
    a, b = _pairs(first, second, count)
    total = _Pieces(
        a.owner,
        np.maximum(a.low, b.low),
        np.minimum(a.high, b.high),
        a.slope + b.slope,
        a.intercept + b.intercept,
    )
    return total.take(np.flatnonzero(total.low <= total.high))


def _step_back(arrival: _Pieces, flows: _Pieces, count: int) -> _Pieces:
    """Pieces for the state before a flow. At the best flow, it or the state after it is at the end of its piece."""
    flow, after = _pairs(flows, arrival, count)
    tilt = after.slope + flow.slope
    rises = tilt >= 0
    size, state = np.where(rises, flow.low, flow.high), np.where(rises, after.low, after.high)
    at_flow_end = _Pieces(
        after.owner, after.low - size, after.high - size, after.slope, after.at(size) + flow.at(size)
    )
    at_state_end = _Pieces(
        after.owner, state - flow.high, state - flow.low, -flow.slope, after.at(state) + flow.at(state)
    )

    # The end of a piece is no target if the cost keeps falling into the neighbouring piece.
    pair = np.arange(len(flows.owner)).repeat(np.bincount(arrival.owner, minlength=count)[flows.owner])
    touching = (pair[1:] == pair[:-1]) & (after.low[1:] == after.high[:-1] + 1) & (rises[1:] == rises[:-1])
    left, right = (after.intercept + tilt * after.high)[:-1], (after.intercept + tilt * after.low)[1:]
    noise, needed = 1e-13 * (abs(left) + abs(after.intercept[1:])), flow.low < flow.high
    needed[1:] &= ~(touching & rises[1:] & (left <= right + noise))
    needed[:-1] &= ~(touching & ~rises[1:] & (right <= left + noise))
    return _Pieces(*map(np.concatenate, zip(at_flow_end, at_state_end.take(np.flatnonzero(needed)))))


def _lower_envelope(pieces: _Pieces) -> _Pieces:
    """The same functions with few pieces, ordered by owner and size.

    The ends of the pieces cut the line into cells. A cell keeps the lowest piece at its left end up to where it
    meets the lowest at its right end, and any piece that passes below that meeting point.
    """
    if not len(pieces.owner):
        return pieces
    origin = (pieces.owner << (_BITS + 2)) + 2 ** (_BITS + 1)
    cuts, place = np.unique(np.append(origin + pieces.low, origin + pieces.high + 1), return_inverse=True)
    first, spans = place[: len(origin)], place[len(origin) :] - place[: len(origin)]
    piece, cell = np.arange(len(origin)).repeat(spans), ranges(first, spans)
    sizes = (cuts & (2 ** (_BITS + 2) - 1)) - 2 ** (_BITS + 1)
    left, right = sizes[:-1].astype(float), sizes[1:] - 1.0
    slope, intercept = pieces.slope[piece], pieces.intercept[piece]

    winners = []
    for end in (left, right):
        values = intercept + slope * end[cell]
        lowest = np.full(len(end), np.inf)
        winner = np.full(len(end), -1)
        np.minimum.at(lowest, cell, values)
        wins = np.flatnonzero(values == lowest[cell])
        winner[cell[wins]] = piece[wins]
        winners.append(winner)
    (a_slope, a_intercept), (b_slope, b_intercept) = ((pieces.slope[w], pieces.intercept[w]) for w in winners)
    lead = [b_intercept - a_intercept + (b_slope - a_slope) * end for end in (left, right)]  # of a over b
    noise = 1e-13 * (abs(a_intercept) + abs(a_slope * left))
    only_a, only_b = lead[1] >= -noise, lead[0] <= noise
    crossing = ~only_a & ~only_b
    share = np.where(crossing, lead[0], 0.0) / np.where(crossing, lead[0] - lead[1], 1.0)
    last_of_a = np.where(only_a, right, np.where(only_b, left - 1, np.floor(left + share * (right - left))))

    contested = np.flatnonzero(crossing[cell])
    meeting = (left + share * (right - left))[cell[contested]]
    ceiling = (a_intercept - noise)[cell[contested]] + a_slope[cell[contested]] * meeting
    thirds = contested[intercept[contested] + slope[contested] * meeting < ceiling]

    chosen = np.column_stack(winners).ravel()
    low, high = np.column_stack([left, last_of_a + 1]).ravel(), np.column_stack([last_of_a, right]).ravel()
    kept = np.flatnonzero((chosen >= 0) & (low <= high))
    envelope = _joined(
        pieces.take(chosen[kept])._replace(low=low[kept].astype(int), high=high[kept].astype(int))
    )
    if not len(thirds):
        return envelope
    extra = pieces.take(piece[thirds])._replace(low=sizes[cell[thirds]], high=sizes[cell[thirds] + 1] - 1)
    both = _Pieces(*map(np.concatenate, zip(envelope, extra)))
    return both.take(np.argsort(both.owner, kind="stable"))


def _joined(pieces: _Pieces) -> _Pieces:
    """Neighbouring pieces of one line become one."""
    same = (pieces.owner[1:] == pieces.owner[:-1]) & (pieces.low[1:] == pieces.high[:-1] + 1)
    for field in (pieces.slope, pieces.intercept):
        same &= abs(np.diff(field)) <= 1e-14 * abs(field[1:])
    starts = run_starts(np.append(0, np.cumsum(~same)))
    return pieces.take(starts)._replace(high=pieces.high[np.append(starts[1:], len(pieces.high)) - 1])
