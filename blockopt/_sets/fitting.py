"""Sizing boxes, budget sets and ellipsoids so that they hold a given share of new observations.

The shape of a set comes from the data's means and spreads. Each observation then gets a score: the size at
which a set shaped *without* that observation would just hold it. The size is the score of rank
`ceil((n + 1) * coverage)`, as in conformal prediction. Scoring observations by a shape that has seen them
would make the set too small, most of all with many entries and few observations.
"""

import math
import warnings
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from .._errors import ModelError
from .._program import Array
from .arguments import numbers

_FOLDS = 10
_SHRINKAGES = np.array(
    [1e-8, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.2, 0.4, 0.7, 1.0]
)  # of correlations towards zero
_MARGIN = 1 + 1e-9  # so that rounding leaves the observation with the chosen score inside

Scorer = Callable[
    [Array, Array], Array
]  # from the rows that shape a set and other rows, to the latter's scores


def observations(data: Any, coverage: Any) -> Array:
    """`data` as an array with one observation along its first axis, after checking it and `coverage`."""
    if isinstance(coverage, bool) or not isinstance(coverage, Real) or not 0 < float(coverage) <= 1:
        raise ModelError(f"coverage must be above 0 and at most 1, such as 0.95 for 95 %; got {coverage!r}.")
    _refuse_gaps(data)
    table = numbers(data, "The data")
    if not table.ndim or len(table) < 3:
        raise ModelError(
            f"The data have shape {table.shape}. Give one observation a row, and at least three rows."
        )
    if float(coverage) < 1 and _rank(len(table), float(coverage)) > len(table):
        warnings.warn(
            f"{len(table)} observations cannot size a set for a coverage of {coverage}. The set holds all of "
            f"them, and can be expected to hold about {len(table) / (len(table) + 1):.0%} of new ones.",
            stacklevel=4,
        )
    return table


def _refuse_gaps(data: Any) -> None:
    """Name the first missing value, by a DataFrame's own labels if there are any."""
    try:
        gaps = np.argwhere(np.asarray(data.isna()) if hasattr(data, "isna") else np.isnan(data))
    except (TypeError, ValueError):
        return  # not numbers at all, which `numbers` reports
    if gaps.size:
        labels = getattr(data, "axes", None)
        row, *entry = [labels[axis][at] if labels else at for axis, at in enumerate(gaps[0].tolist())]
        column = f", column {', '.join(map(str, entry))}" if entry else ""
        raise ModelError(
            f"The data have a missing value in row {row}{column} ({len(gaps)} in all). Drop or fill such rows."
        )


def scored(rows: Array, scorer: Scorer) -> Array:
    """Two scores of each row, along a new first axis: by the other folds, and by all rows.

    Where the other folds cannot score a row, as when an entry varies in that row alone, both are the latter.
    """
    inside, fold = scorer(rows, rows), np.arange(len(rows)) % _FOLDS
    outside = np.empty_like(inside)
    for each in range(min(_FOLDS, len(rows))):
        outside[fold == each] = scorer(rows[fold != each], rows[fold == each])
    return np.array([np.where(np.isfinite(outside), outside, inside), inside])


def size_for(scores: Array, coverage: float) -> float:
    """The least size that covers the share `coverage` by both kinds of `scored` scores."""
    count = scores.shape[1]
    return float(np.sort(scores, axis=1)[:, min(_rank(count, coverage), count) - 1].max()) * _MARGIN


def _rank(count: int, coverage: float) -> int:
    return max(math.ceil((count + 1) * coverage - 1e-9), 1)


def means(rows: Array) -> Array:
    """The mean of each entry, which is exact for one that never varies."""
    return rows[0] + (rows - rows[0]).mean(axis=0)


def ratios(offsets: Array, spreads: Array) -> Array:
    """`abs(offsets) / spreads`, where no offset is zero spreads away and any other is infinitely many."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(offsets == 0, 0.0, abs(offsets) / spreads)


def one_sided_spreads(rows: Array) -> tuple[Array, Array, Array]:
    """Each entry's mean, and the root mean square of its deviations below the mean and of those above."""
    center = means(rows)
    sides = np.minimum(rows - center, 0.0), np.maximum(rows - center, 0.0)
    below, above = (np.sqrt((side**2).sum(axis=0) / np.maximum((side != 0).sum(axis=0), 1)) for side in sides)
    return center, below, above


def box_scores(shaping: Array, rows: Array) -> Array:
    """How many one-sided spreads each row's furthest entry lies from the mean."""
    center, below, above = one_sided_spreads(shaping)
    return ratios(rows - center, np.where(rows < center, below, above)).reshape(len(rows), -1).max(axis=1)


def fit_box(data: Any, coverage: float) -> tuple[Array, Array]:
    """The lower and upper ends. Skewed entries reach further to their long side."""
    rows = observations(data, coverage)
    size, (center, below, above) = size_for(scored(rows, box_scores), coverage), one_sided_spreads(rows)
    return center - size * below, center + size * above


def fit_budget(data: Any, coverage: float) -> tuple[Array, Array, float]:
    """The center, the deviations and the budget. The deviations leave out half of what may be left out."""

    def largest_and_total(shaping: Array, rows: Array) -> Array:
        center = means(shaping)
        sizes = ratios(rows - center, (shaping - center).std(axis=0)).reshape(len(rows), -1)
        return np.column_stack([sizes.max(axis=1), sizes.sum(axis=1)])

    rows = observations(data, coverage)
    largest, total = np.moveaxis(scored(rows, largest_and_total), -1, 0)
    reach = size_for(largest, (1 + coverage) / 2)
    budget = size_for(np.where(largest <= reach, total, np.inf), coverage) / (reach or 1.0)
    center = means(rows)
    return center, reach * (rows - center).std(axis=0), min(budget, center.size)


def fit_ellipsoid(data: Any, coverage: float) -> tuple[Array, Array, float]:
    """The center, the axes and the radius.

    The axes are a root of the covariance, with the correlations shrunk by the share that gives the least volume.
    """
    table = observations(data, coverage)
    rows = table.reshape(len(table), -1)
    center, spread, variances, directions = _principal_axes(rows)
    radii = np.array([size_for(scores, coverage) for scores in np.moveaxis(scored(rows, _distances), -1, 0)])
    varying = int(np.count_nonzero(spread))
    spectra = np.outer(1 - _SHRINKAGES, np.pad(variances, (0, varying))[:varying]) + _SHRINKAGES[:, None]
    best = int(np.argmin(varying * np.log(np.maximum(radii, 1e-300)) + np.log(spectra).sum(axis=1) / 2))
    shrinkage = _SHRINKAGES[best]
    stretch = np.sqrt((1 - shrinkage) * variances + shrinkage) - np.sqrt(shrinkage)
    root = np.sqrt(shrinkage) * np.eye(len(center)) + directions.T * stretch @ directions
    return center.reshape(table.shape[1:]), spread[:, None] * root, float(radii[best])


def _principal_axes(rows: Array) -> tuple[Array, Array, Array, Array]:
    """The means and standard deviations, and the eigenvalues and eigenvectors (rows) of the correlations."""
    center = means(rows)
    spread = (rows - center).std(axis=0)
    standard = (rows - center) / np.where(spread > 0, spread, 1.0)
    _, singular, directions = np.linalg.svd(standard, full_matrices=False)
    return center, spread, singular**2 / len(rows), directions


def _distances(shaping: Array, rows: Array) -> Array:
    """The Mahalanobis distance of each row (rows) under each shrinkage (columns)."""
    center, spread, variances, directions = _principal_axes(shaping)
    standard = (rows - center) / np.where(spread > 0, spread, 1.0)
    along = standard @ directions.T
    across = ((standard - along @ directions) ** 2).sum(axis=1, keepdims=True)
    squares = along**2 @ (1 / (np.outer(variances, 1 - _SHRINKAGES) + _SHRINKAGES)) + across / _SHRINKAGES
    return np.where((standard[:, spread == 0] != 0).any(axis=1, keepdims=True), np.inf, np.sqrt(squares))
