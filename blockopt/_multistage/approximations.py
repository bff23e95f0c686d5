"""The two sides of one node's cost to go, as a function of the state. Neither is ever changed in place."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._program import Array, Builder, Conic, Indices, Mask

PROGRESS = 1e-10  # of a value: a smaller improvement is rounding noise
_SAME = 1e-9  # of an entry's range: states that differ by less are one


class Cuts(NamedTuple):
    """The outer approximation: `weight * cost(s) >= constant + slope @ s` for each row (weight, constant, *slope).

    The weight is zero in a feasibility cut and one in the others. Of those, only cuts that are the highest at
    one of the `trials` are kept (the Level 1 rule of de Matos, Philpott and Finardi 2015).
    """

    rows: Array
    trials: Array
    heights: Array  # at each trial state
    highest: Indices  # the row that gives each height

    @staticmethod
    def first(size: int, is_costly: bool) -> Cuts:
        """No cut, or `cost >= 0` if that is known."""
        return Cuts(np.eye(int(is_costly), size + 2), np.zeros((0, size)), np.zeros(0), np.zeros(0, int))

    @property
    def is_bounded(self) -> bool:
        return bool(self.rows[:, 0].any())

    def at(self, states: Array) -> Array:
        rows = self.rows[self.rows[:, 0] > 0]
        return np.asarray((states @ rows[:, 2:].T + rows[:, 1]).max(axis=1, initial=-np.inf))

    def adding(self, state: Array, value: float, slope: Array) -> Cuts:
        """With the cut that has `value` at `state`; itself unless that cut is the highest there."""
        if value - PROGRESS * (abs(value) + abs(slope) @ abs(state)) <= self.at(state[None])[0]:
            return self
        rows = np.vstack([self.rows, np.concatenate([[1.0, value - slope @ state], slope])])
        heights = self.trials @ slope + rows[-1, 1]
        highest = np.append(np.where(heights >= self.heights, len(self.rows), self.highest), len(self.rows))
        kept = ~rows[:, 1:].any(axis=1) | (rows[:, 0] == 0)
        kept[highest] = True
        heights = np.append(np.maximum(heights, self.heights), value)
        return Cuts(rows[kept], np.vstack([self.trials, state]), heights, (kept.cumsum() - 1)[highest])

    def excluding(self, state: Array, distance: float, slope: Array) -> Cuts:
        """With the feasibility cut `distance + slope @ (s - state) <= 0`; itself if it is there already."""
        row = np.concatenate([[0.0, distance - slope @ state], slope])
        if (abs(self.rows - row) <= PROGRESS * abs(row)).all(axis=1).any():
            return self
        return self._replace(rows=np.vstack([self.rows, row]))

    def allows(self, states: Array) -> Mask:
        """Whether each state meets the feasibility cuts, but for rounding."""
        rows = self.rows[self.rows[:, 0] == 0]
        noise = 1e-7 * (abs(states) @ abs(rows[:, 2:].T) + abs(rows[:, 1]))
        return np.asarray((states @ rows[:, 2:].T + rows[:, 1] <= noise).all(axis=1))

    def attached(self, problem: Conic, outgoing: Indices, unit: float) -> Conic:
        """`problem` with a last column for the cost to go, in multiples of `unit`, and a last row for each cut."""
        matrix, lower = cut_rows(self.rows, outgoing, problem.size, unit)
        reach = np.inf if self.is_bounded else 0.0
        builder = Builder()
        builder.embed(problem)
        builder.columns(1, cost=unit, lower=-reach, upper=reach)
        builder.rows([(matrix, np.arange(builder.size))], lower=lower)
        return builder.build()


def cut_rows(rows: Array, outgoing: Indices, column: int, unit: float) -> tuple[sp.csr_array, Array]:
    """The matrix and the lower sides of some cuts, where `column` is the cost to go in multiples of `unit`."""
    entries = np.column_stack([-rows[:, 2:], rows[:, 0] * unit])
    which, where = entries.nonzero()
    places = which, np.append(outgoing, column)[where]
    return sp.csr_array((entries[which, where], places), (len(rows), column + 1)), rows[:, 1]


class Points(NamedTuple):
    """The inner approximation: the cost to go from each of `states` is at most its entry of `values`.

    A convex cost to go lies below every mixture of these, and is taken as infinite outside their convex hull
    (Philpott, de Matos and Finardi 2013). Unless it `is_convex`, only the points themselves count.
    """

    states: Array
    values: Array  # infinite where nothing is proven yet
    is_convex: bool

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.values).any())

    def adding(self, states: Array, values: Array) -> Points:
        """With further points, or lower values for its own; itself if they tell nothing new."""
        every, count = np.vstack([self.states, states]), len(self.values)
        grain = _SAME * abs(every).max(axis=0, initial=0)
        first, which = distinct(np.round(every / np.where(grain > 0, grain, 1.0)))
        best = np.full(len(first), np.inf)
        np.minimum.at(best, which, np.append(self.values, values))
        if len(first) == count:
            new, proven = best[which[:count]], np.isfinite(best[which[:count]])
            if not (new[proven] + PROGRESS * abs(new[proven]) < self.values[proven]).any():
                return self
        order = first.argsort()
        return Points(every[first[order]], best[order], self.is_convex)

    def attached(self, problem: Conic, outgoing: Indices) -> Conic:
        """`problem` with a last column for the weight of each point whose value is finite."""
        proven = np.isfinite(self.values)
        states, values = self.states[proven], self.values[proven]
        builder, cheapest = Builder(), values.argmin()
        builder.embed(problem)
        builder.offset += values[cheapest]
        cost = values - values[cheapest]
        weights = builder.columns(len(values), cost=cost, lower=0, upper=1, integer=not self.is_convex)
        each = sp.eye_array(len(outgoing), format="csr")
        builder.rows([(each, outgoing), (-(states - states[cheapest]).T, weights)], *[states[cheapest]] * 2)
        builder.rows([(np.ones((1, len(values))), weights)], 1, 1)
        return builder.build()


def distinct(rows: Array) -> tuple[Indices, Indices]:
    """The position of one of each kind of row, and the kind of every row."""
    if len(rows) == 1 or not rows.shape[1]:
        return np.zeros(min(len(rows), 1), int), np.zeros(len(rows), int)
    packed = np.ascontiguousarray(rows + 0.0).view(f"V{rows.shape[1] * 8}").ravel()
    return np.unique(packed, return_index=True, return_inverse=True)[1:]
