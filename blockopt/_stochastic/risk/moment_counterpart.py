"""The worst expectation under known moments, over a support that is not a list of scenarios."""

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp

from ..._errors import SolverError
from ..._plan import THRESHOLDS
from ..._program import Array, Builder, Cone, Conic, Run
from ..._program.arrays import connected
from ..._robust import CounterpartBuilder, Forms, Intractable
from ..._robust.counterpart import is_compact, worst_values
from ..._robust.loss import Loss
from ..._sets import ConicSet, Geometry, Product, box, inequalities, is_box
from ..._solvers import solve
from .ambiguity import WeightSet
from .moments import MomentLimits, moment_weights, no_distribution, triangle
from .pieces import affine_pieces, cells

_Atoms = tuple[Array, Array]  # points, and their weights
_LEAST_WEIGHT = 1e-9


class MomentProblem:
    """Adds the worst expectation of `loss` to `counterpart`, whose set is the support.

    Over a box, the groups of entries that neither the loss nor the covariance joins are treated apart.
    """

    def __init__(self, counterpart: CounterpartBuilder, loss: Loss, limits: MomentLimits) -> None:
        self._counterpart, self._limits, self._inputs = counterpart, limits, loss.inputs
        support, size = counterpart.geometry, loss.size
        if not all(map(is_box, Product.of(support).factors)):
            self._parts = [(np.arange(size), self._add(loss, support, limits))]
            return
        lower, upper = support.bounds
        if ((limits.mean < lower) | (limits.mean > upper)).any():
            raise no_distribution()
        unit = np.arange(size) if limits.covariance is None else connected(size, *limits.covariance.nonzero())
        self._parts = [
            (entries, self._add(own, box(lower[entries], upper[entries]), limits.of(entries)))
            for entries, own in cells(loss, unit)
        ]

    def distribution(self, x: Array) -> _Atoms:
        points, weights = np.zeros((1, 0)), np.ones(1)
        for _, worst in self._parts:
            points, weights = _coupled(
                (points, weights), worst(x[: self._inputs]), self._limits.covariance is not None
            )
        return points[:, np.argsort(np.concatenate([entries for entries, _ in self._parts]))], weights

    def _add(self, loss: Loss, support: Geometry, limits: MomentLimits) -> Callable[[Array], _Atoms]:
        counterpart, builder = self._counterpart, self._counterpart.builder
        points = _candidates(loss, support, limits)
        is_long = points is None or len(points) > 3**THRESHOLDS.transport_grid_entries
        found = affine_pieces(loss) if is_long and support.is_convex and support.hull() is not None else None
        if found is not None and is_compact(found[1], support):
            region, units = _moment_set(support, limits, found[0].count)
            pieces = found[0].substituted(limits.mean, sp.diags_array(units, format="csr"))
            data = pieces.row * (1 + loss.size) + 1 + pieces.datum  # a piece's constant multiplies its mass
            mean = Forms(1, 0 * pieces.row, pieces.column, data, pieces.value)
            worst_values(builder, mean, region, np.zeros(0)).charge(builder)
            worst_values(builder, found[1], support, np.zeros(0)).require(builder)
            counterpart.notes.append("one point for each affine piece, in an exact model")
            return partial(_worst_by_pieces, mean, region, support, limits.mean, units)
        if points is None:
            raise Intractable(
                f"over {support.kind}, Moments needs a cost that is convex and piecewise linear in the data with few "
                "pieces, or a convex cost of a few entries of a box and no covariance. Observe Scenarios instead, "
                "such as a sample of the set: their weights are then chosen to have these moments."
            )
        measure, ceilings = moment_weights(points, limits), builder.columns(len(points))
        (loss.copies(builder, points) - Forms.of(ceilings)).require(builder)
        columns, linear = measure.formulate(builder, ceilings, np.zeros(0))
        builder.amend(columns, cost=linear)
        counterpart.notes.append("the points that a worst distribution can have, in an exact model")
        return partial(_worst_on_points, loss, measure, points)


def _candidates(loss: Loss, support: Geometry, limits: MomentLimits) -> Array | None:
    """Points that carry a worst distribution, if there is a short list.

    For a convex loss and no covariance, each entry is at its mean or an end of its range (Ben-Tal and Hochman 1972).
    """
    most = THRESHOLDS.transport_entries // max(loss.weight, loss.size)
    if support.is_finite:
        return support.vertices(most)
    if not (is_box(support) and loss.is_convex and limits.covariance is None and 3**loss.size <= most):
        return None
    return np.array(list(itertools.product(*map(np.unique, zip(limits.mean, *support.bounds)))))


def _moment_set(support: Geometry, limits: MomentLimits, count: int) -> tuple[ConicSet, Array]:
    """The distributions on `count` points, and the unit of each entry.

    A member has, for each point in turn, its mass m and its first moment `z = m * (point - mean) / units`. Merging
    the points at which the same piece is largest keeps the expectation, and widens no spread.
    """
    mean, covariance, deviation = limits
    size, hull, (lower, upper) = len(mean), support.hull(), support.bounds
    assert hull is not None
    units = upper - lower if covariance is None else np.minimum(np.sqrt(covariance.diagonal()), upper - lower)
    units = np.where(units > 0, units, 1.0)
    builder, each, ones = Builder(), sp.eye_array(count), np.ones((1, count))
    moments = builder.columns(count * (1 + size)).reshape(count, -1)
    mass, first = moments[:, 0], moments[:, 1:].ravel()
    builder.amend(mass, lower=0.0)
    total = np.eye(1 + size)[0]
    builder.rows([(sp.kron(ones, sp.eye_array(1 + size)), moments.ravel())], total, total)

    others, scales = builder.columns(count * (hull.size - size)), sp.diags_array(units)

    def perspective(matrix: sp.csr_array, offset: Array) -> list[tuple[sp.csr_array, Array]]:
        """`m * (matrix @ point + offset)` for each point."""
        parts = (matrix[:, :size] @ mean + offset)[:, None], matrix[:, :size] @ scales, matrix[:, size:]
        return [
            (sp.kron(each, part), columns)
            for part, columns in zip(parts, (mass, first, others))
            if len(columns)
        ]

    matrix, sides, equal = inequalities(hull)
    builder.rows(perspective(matrix, -sides), np.tile(np.where(equal, 0.0, -np.inf), count), 0.0)
    if hull.cones:
        builder.cones(perspective(hull.cone_matrix, hull.cone_offset), 0.0, hull.cones * count)
    if deviation is not None:
        sizes, same = builder.columns(len(first)), sp.eye_array(len(first))
        for sign in (1, -1):
            builder.rows([(sign * same, first), (-same, sizes)], upper=0.0)
        builder.rows([(sp.kron(ones, sp.eye_array(size)), sizes)], upper=deviation / units)
    if covariance is not None:
        _limit_covariance(builder, moments, covariance / np.outer(units, units))
    problem = builder.build()
    if not is_box(support) and solve(problem).status == "infeasible":
        raise no_distribution()
    return ConicSet("a set of moments", (moments.size,), problem), units


def _limit_covariance(builder: Builder, moments: Array, covariance: Array) -> None:
    """Each point has second moments S with `[[m, z], [z, S]]` semidefinite, and their sum is at most `covariance`."""
    count, size = len(moments), len(covariance)
    second = builder.columns(count * size * (size + 1) // 2).reshape(count, -1)
    if size == 1:  # the same as a second-order cone, which more solvers take
        triples = np.column_stack([moments, second]).ravel()
        rotation = sp.kron(sp.eye_array(count), np.array([[1.0, 0, 1], [1, 0, -1], [0, 2, 0]]))
        builder.cones([(rotation, triples)], 0.0, (Cone("soc", 3),) * count)
        builder.rows([(np.ones(count), second.ravel())], upper=covariance.item())
        return
    _, columns, scales = triangle(1 + size)
    entries = np.empty((count, len(scales)), int)
    entries[:, columns == 0], entries[:, columns > 0] = moments, second
    builder.cones(
        [(sp.diags_array(np.tile(scales, count)), entries.ravel())], 0.0, (Cone("psd", len(scales)),) * count
    )
    rows, columns, scales = triangle(size)
    total = sp.kron(np.ones((1, count)), sp.diags_array(scales))
    builder.cones([(-total, second.ravel())], scales * covariance[rows, columns], (Cone("psd", len(scales)),))


def _worst_by_pieces(
    mean: Forms, region: ConicSet, support: Geometry, center: Array, units: Array, y: Array
) -> _Atoms:
    direction = mean.given(y, region.size)[0].toarray()
    moments = region.supports(direction / (abs(direction).max() or 1.0))[1].reshape(-1, 1 + len(center))
    moments = moments[moments[:, 0] > _LEAST_WEIGHT]
    points = np.clip(center + units * moments[:, 1:] / moments[:, :1], *support.bounds)
    return points, moments[:, 0] / moments[:, 0].sum()


def _worst_on_points(loss: Loss, measure: WeightSet, points: Array, y: Array) -> _Atoms:
    weights = measure.weights(loss.totals(y, points, Run()), np.zeros(0))
    return points[weights > 0], weights[weights > 0]


def _coupled(first: _Atoms, second: _Atoms, uncorrelated: bool) -> _Atoms:
    """A joint distribution with few points and these two marginals: a vertex of the set of all such."""
    (left, left_weights), (right, right_weights) = first, second
    at_left, at_right = np.indices((len(left), len(right))).reshape(2, -1)
    weights = left_weights[at_left] * right_weights[at_right]
    if len(weights) > THRESHOLDS.independent_points:
        rows = [np.eye(len(left))[at_left].T, np.eye(len(right))[at_right].T]
        if uncorrelated:
            a, b = (
                (each - each.mean(axis=0)) / np.maximum(np.ptp(each, axis=0), 1e-300)
                for each in (left, right)
            )
            rows.append((a[at_left, :, None] * b[at_right, None, :]).reshape(len(weights), -1).T)
        matrix = np.vstack(rows)
        found = solve(
            Conic.make(np.cos(np.arange(len(weights))), matrix, matrix @ weights, matrix @ weights, lower=0.0)
        )
        if found.x is None:
            raise SolverError("No solver could join the worst distributions of the groups of entries.")
        weights = found.x
    kept = weights > 0
    return np.hstack([left[at_left[kept]], right[at_right[kept]]]), weights[kept] / weights[kept].sum()
