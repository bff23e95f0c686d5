"""The worst expectation over the distributions with a given mean and a bounded spread."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..._errors import ModelError
from ..._program import Array, Builder, Cone
from ..._program.digest import Identity
from ..._sets.arguments import numbers
from .ambiguity import WeightSet, simplex_part
from .measure import Outcomes, RiskMeasure


class MomentLimits(NamedTuple):
    """A flat `mean`, and upper limits on the `covariance` and on each entry's mean absolute `deviation`."""

    mean: Array
    covariance: Array | None
    deviation: Array | None

    def of(self, entries: Any) -> MomentLimits:
        """Those of some of the entries."""
        covariance = None if self.covariance is None else self.covariance[np.ix_(entries, entries)]
        return MomentLimits(
            self.mean[entries], covariance, None if self.deviation is None else self.deviation[entries]
        )


class Moments(RiskMeasure):
    """The worst expectation over the distributions on the observed sets that have this `mean`.

    Their covariance matrix is at most `covariance`, in the semidefinite order; a number or a vector stands for a
    diagonal. The mean absolute deviation of each entry is at most `deviation`. Entries are those of all that the
    stage observes, flat and in turn.
    """

    __module__ = "blockopt"
    needs_probabilities = False

    def __init__(self, mean: Any, covariance: Any = None, deviation: Any = None) -> None:
        self.mean = _flat(mean, "The mean")
        self.covariance = None if covariance is None else _covariance(numbers(covariance, "The covariance"))
        self.deviation = None if deviation is None else _flat(deviation, "The deviation")
        if self.deviation is not None and self.deviation.min() < 0:
            raise ModelError("A mean absolute deviation of Moments is negative. Give magnitudes.")

    def limits(self, size: int) -> MomentLimits:
        """The moments of `size` entries."""
        for name in ("mean", "covariance", "deviation"):
            given = getattr(self, name)
            if given is not None and given.size > 1 and len(given) != size:
                raise ModelError(
                    f"The {name} of Moments is for {len(given)} entries, but its stage observes {size}. "
                    "Give one for each entry that is observed."
                )
        covariance = self.covariance
        if covariance is not None and covariance.size == 1:
            covariance = covariance.item() * np.eye(size)
        deviation = None if self.deviation is None else np.full(size, self.deviation)
        return MomentLimits(np.full(size, self.mean), covariance, deviation)

    def weights(self, costs: Array, probabilities: Array) -> Array:
        raise ModelError(f"{self!r} has weights only as the risk of a stage, whose scenarios it weighs.")

    def on(self, outcomes: Outcomes | None) -> RiskMeasure:
        return (
            self
            if outcomes is None
            else moment_weights(outcomes.points, self.limits(outcomes.points.shape[1]))
        )

    def identity(self) -> Identity:
        return "Moments", {"mean": self.mean, "covariance": self.covariance, "deviation": self.deviation}

    def __repr__(self) -> str:
        given = (name for name in ("mean", "covariance", "deviation") if getattr(self, name) is not None)
        return f"Moments({', '.join(given)})"


def moment_weights(points: Array, limits: MomentLimits) -> WeightSet:
    """The distributions on the rows of `points` that have these moments."""
    offsets = points - limits.mean
    units = np.where(offsets.any(axis=0), abs(offsets).max(axis=0), 1.0)
    offsets, builder = offsets / units, Builder()
    weights = builder.columns(len(points))
    builder.rows([(offsets.T, weights)], 0.0, 0.0)
    if limits.deviation is not None:
        builder.rows([(abs(offsets.T), weights)], upper=limits.deviation / units)
    if limits.covariance is not None:
        rows, columns, scales = triangle(len(units))
        squares = (scales * offsets[:, rows] * offsets[:, columns]).T
        most = scales * (limits.covariance / np.outer(units, units))[rows, columns]
        if len(units) == 1:
            builder.rows([(squares, weights)], upper=most)
        else:
            builder.cones([(-squares, weights)], most, (Cone("psd", len(rows)),))
    if (region := simplex_part(builder, weights)) is None:
        raise no_distribution()
    return WeightSet("Moments", [region], np.arange(len(points)))


def no_distribution() -> ModelError:
    return ModelError(
        "No distribution on the observed set has the mean of Moments and a spread within its limits. "
        "Widen the set or the limits, or move the mean into the set."
    )


def triangle(order: int) -> tuple[Array, Array, Array]:
    """The row, the column and the factor of each entry of a semidefinite cone."""
    rows, columns = np.tril_indices(order)
    return rows, columns, np.where(rows == columns, 1.0, math.sqrt(2))


def _flat(values: Any, what: str) -> Array:
    """An array, or a list with one for each `Uncertain`, as one vector."""
    if isinstance(values, list | tuple) and values:
        return np.concatenate([numbers(each, what).ravel() for each in values])
    return numbers(values, what).ravel()


def _covariance(given: Array) -> Array:
    matrix = np.diag(given.ravel()) if given.ndim < 2 else given
    if matrix.ndim > 2 or matrix.shape[0] != matrix.shape[1]:
        raise ModelError(
            f"The covariance must be a number, a vector or a square matrix; got shape {given.shape}."
        )
    units = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    standard = matrix / np.outer(units, units)
    if (
        matrix.diagonal().min() < 0
        or abs(standard - standard.T).max() > 1e-9
        or np.linalg.eigvalsh(standard)[0] < -1e-9
    ):
        raise ModelError("The covariance of Moments must be symmetric and positive semidefinite.")
    return (matrix + matrix.T) / 2
