"""How large each column of a problem is likely to be, read from its data alone.

A row suggests that a column's term is about as large as the row's side, or as its other terms. A cone suggests
likewise for its parts. Any one suggestion may be far off, as those of a big-M or of rounding noise are. So a
column takes the magnitude closest to one within a standard deviation of the mean of its suggestions, in
logarithms: it is one unless most of the data agree that it is not. If they agree that it is small, it takes their
mean, since too large a magnitude would loosen its tolerance.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .arrays import Array, Mask, row_maxima

if TYPE_CHECKING:
    from .conic import Conic

# In powers of two:
_LEAST_ORDINARY, _MOST_ORDINARY, _MOST_ORDINARY_LINEAR = -5, 7, 12  # between these, a magnitude counts as one
_LEAST_LINEAR, _EXTREME = -26, 100
_NOISE = -43  # a side or a bound that is smaller, for a column, is taken for a rounding error
_CHEAP = 10  # a column is not made so small that its cost falls this far below the typical one

_SLIGHT = 1e-4  # an entry this far below the largest of both its row and its column suggests nothing
_PASSES, _SAMPLE = 8, 64


def _log(values: Array) -> Array:
    """NaN, which stands for unknown, where a value is zero or infinite."""
    logs = np.log2(abs(values))
    return np.where(np.isfinite(logs), logs, np.nan)


class _Suggestions:
    """The logarithms of a problem's entries and sides. The cones' rows come after the others."""

    guessing = False  # whether a part of a cone that nothing determines is as large as the other parts

    def __init__(self, problem: Conic) -> None:
        matrix, self._height = problem.matrix, len(problem.row_lower)
        self.sides = np.fmax(_log(problem.row_lower), _log(problem.row_upper))
        if (self.sides < _NOISE / 2).any():
            self.sides[self.sides - _log(row_maxima(matrix, abs(matrix.data))) < _NOISE] = np.nan
        if problem.integer.any():  # a row of integers alone says nothing about the other columns
            mixed = np.flatnonzero(row_maxima(matrix, ~problem.integer[matrix.indices]))
            matrix, self._height, self.sides = matrix[mixed], len(mixed), self.sides[mixed]
        data, columns, counts = matrix.data, matrix.indices, np.diff(matrix.indptr)
        self._cones = cones = problem.cone_rows if problem.cones else None
        if cones:
            data, columns = np.append(data, cones.matrix.data), np.append(columns, cones.matrix.indices)
            counts = np.append(counts, np.diff(cones.matrix.indptr))
            self.sides = np.append(self.sides, _log(cones.offset))
        self.rows = np.arange(len(counts)).repeat(counts)
        size = abs(data)
        kept = size > 0
        if size.min(initial=1.0) < _SLIGHT * size.max(initial=0.0):
            in_row, in_column = np.zeros(len(counts)), np.zeros(problem.size)
            np.maximum.at(in_row, self.rows, size)
            np.maximum.at(in_column, columns, size)
            kept = size > _SLIGHT * np.minimum(in_row[self.rows], in_column[columns])
        if len(data) > _SAMPLE * max(problem.size, 1000):  # a sample of its rows is enough for a long column
            draws = np.arange(len(counts)) * 0.618034 % 1 * (np.arange(len(counts)) < self._height)
            kept &= draws.repeat(counts) <= (_SAMPLE / np.bincount(columns))[columns]
        if not kept.all():
            self.rows, columns, data = self.rows[kept], columns[kept], data[kept]
        self._columns, self.entries = columns.astype(np.intp), np.log2(abs(data))

        # A fixed column counts as part of its rows' sides. It may hold another value in the next problem.
        lower, upper, fixed = problem.lower, problem.upper, problem.lower == problem.upper
        if fixed.any():
            held = np.where(fixed & (abs(lower) > 2.0**_NOISE), _log(lower), np.nan)
            np.fmax.at(self.sides, self.rows, self.entries + held[self._columns])
        self.least = np.where(fixed, np.nan, _log(np.clip(0.0, lower, upper)))
        self.least[self.least < _NOISE] = np.nan
        self.most = np.where(fixed, np.nan, _log(np.maximum(-lower, upper)))
        self._own = np.fmax(self.least, np.where(self.most < 0, self.most, np.nan))
        if problem.curvature.any():  # the size at which a column's cost is least
            self._own = np.fmax(self._own, _log(problem.cost / problem.curvature))

    def after(self, logs: Array) -> Array:
        """The magnitudes that the rows suggest, given those that are known."""
        rows, columns, height, width = self.rows, self._columns, len(self.sides), len(logs)
        terms = self.entries + logs[columns]
        suggested = self._sides_with_cones(terms)[rows]
        if (known := ~np.isnan(terms)).any():
            terms[~known] = 0.0
            others = np.bincount(rows, terms, height)[rows] - terms
            others /= np.bincount(rows, known, height)[rows] - known
            np.fmax(suggested, others, out=suggested)
        suggested -= self.entries
        if not (given := ~np.isnan(suggested)).all():
            columns, suggested = columns[given], suggested[given]
        count = np.bincount(columns, None, width) + (has_own := ~np.isnan(self._own))
        own = np.where(has_own, self._own, 0.0)
        mean = (np.bincount(columns, suggested, width) + own) / count
        square = (np.bincount(columns, suggested**2, width) + own**2) / count
        spread = np.sqrt(np.maximum(square - mean**2, 0))
        result = np.where(mean + spread < _LEAST_ORDINARY, mean, np.clip(0.0, mean - spread, mean + spread))
        return np.where(count > 0, np.fmax(np.fmin(result, self.most), self.least), np.nan)

    def _sides_with_cones(self, terms: Array) -> Array:
        """A cone's part is about as large as makes p^alpha q^(1 - alpha) = r."""
        if not (cones := self._cones):
            return self.sides
        sizes = self.sides.copy()
        np.fmax.at(sizes, self.rows, terms)
        parts, alpha = cones.largest(sizes[self._height :], np.nan), cones.alpha
        p, q, r = parts[0], np.where(cones.means, parts[1], 0.0), parts[2]
        for_q = np.where(cones.means, (r - alpha * p) / (1 - alpha), np.nan)
        wanted = np.array([(r - (1 - alpha) * q) / alpha, for_q, alpha * p + (1 - alpha) * q])
        if self.guessing:
            wanted = np.where(
                np.isnan(wanted) & (np.isnan(parts) | cones.semidefinite), np.fmax.reduce(parts), wanted
            )
        wanted = wanted.clip(-_EXTREME, _EXTREME)[cones.part, cones.owner]
        return np.append(self.sides[: self._height], np.fmax(self.sides[self._height :], wanted))

    def spread(self, logs: Array, kept: Mask) -> Array:
        """Pass magnitudes from row to row until no further column gets one. Those that are `kept` stay."""
        for _ in range(_PASSES):
            logs, before = np.where(kept, logs, self.after(logs)), logs
            if not (np.isnan(before) & ~np.isnan(logs)).any():
                return logs
        return np.where(np.isnan(logs) & ~kept, np.nanmedian(logs), logs)

    def fill(self, logs: Array, guesses: Array | float) -> Array:
        """Give the unknown columns their `guesses`, and pass those on to the rest."""
        logs = np.where(np.isnan(logs), guesses, logs)
        return self.spread(logs, ~np.isnan(logs)) if np.isnan(logs).any() else logs


def column_magnitudes(problem: Conic) -> Array:
    """Powers of two. They are exactly one for columns of ordinary size."""
    if problem.integer.all():
        return np.ones(problem.size)
    linear = problem.is_linear

    def unusual(logs: Array) -> Mask:
        most = _MOST_ORDINARY_LINEAR if linear else _MOST_ORDINARY
        return ((logs < _LEAST_ORDINARY) | (logs > most)) & ~problem.integer

    with np.errstate(all="ignore"):
        suggestions = _Suggestions(problem)
        logs = suggestions.after(np.full(problem.size, np.nan))
        ordinary = not problem.cones and not unusual(logs).any()
        if ordinary and not unusual(suggestions.after(np.where(np.isnan(logs), 0.0, logs))).any():
            return np.ones(problem.size)

        # Sides count first. Weaker evidence, such as bounds that may be loose, only fills what is still unknown.
        logs = suggestions.spread(np.where(problem.integer, np.nan, logs), problem.integer)
        logs = suggestions.fill(
            logs, np.where(problem.integer, np.fmax(suggestions.least, 0.0), suggestions.most)
        )
        suggestions.guessing = True
        logs, costs = suggestions.fill(logs, np.nan), _log(problem.cost)
        if np.isnan(logs).all():  # only the ratios within each row are left to go by
            np.fmin.at(suggestions.sides, suggestions.rows, suggestions.entries)
            logs = suggestions.fill(logs, np.nan)
        if (np.isnan(logs) | (logs < _LEAST_ORDINARY)).any() and not np.isnan(costs + logs).all():
            matching = np.nanmedian(costs + logs) - costs  # the magnitude at which a column's cost is typical
            guesses = np.where(abs(matching) < _CHEAP, 0.0, matching)  # costs differ that much in any units
            logs = np.fmax(suggestions.fill(logs, guesses), np.minimum(matching - _CHEAP, 0.0))
        logs = np.nan_to_num(logs)
        for _ in range(2 if (logs < _LEAST_ORDINARY).any() else 0):  # none stays far below its neighbours
            logs = np.fmax(logs, np.minimum(suggestions.after(logs), 0.0))
    logs = logs.clip(_LEAST_LINEAR if linear else -_EXTREME, _EXTREME)
    return np.where(unusual(logs), np.exp2(np.round(logs)), 1.0)
