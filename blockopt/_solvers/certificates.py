"""What a solver's multipliers and rays prove."""

import numpy as np
import scipy.sparse as sp

from .._program import FEASIBILITY, Array, Builder, Conic, Mask
from .._program.arrays import column_sums
from .solution import side_value, signed_for

_NOISE = 1e-7  # of its terms: a reduced cost that is smaller is rounding noise
_CANCELLED = 1e-7  # of its terms: a sum in a certificate that is smaller counts as zero
_MARGIN = 1e-9  # of its terms: the least by which a certificate must hold


def dual_bound(
    problem: Conic,
    x: Array,
    row_duals: Array,
    cone_duals: Array | None = None,
    reach: Array | float = 0.0,
    shrunk: Mask | None = None,
) -> float:
    """The minimum of the Lagrangian over the column bounds, for a problem scaled to costs of about one.

    A reduced cost that is mere rounding noise is charged over the magnitude of `x`, or over `reach` if that is
    more, instead of an infinite or distant bound. Anything larger against an infinite bound proves nothing:
    minus infinity. Scaling may have `shrunk` a column too far, so its noise must be small beside its entries too.
    """
    row_duals = signed_for(row_duals, problem.row_lower, problem.row_upper)
    reduced, terms = column_sums(problem.matrix, row_duals)
    total = problem.offset - side_value(row_duals, problem.row_lower, problem.row_upper)
    if problem.cones and cone_duals is not None:
        pull, sizes = column_sums(problem.cone_matrix, cone_duals)
        reduced, terms, total = reduced - pull, terms + sizes, total - cone_duals @ problem.cone_offset
    reduced, size = reduced + problem.cost + problem.curvature * x, np.maximum(abs(x), 1.0)
    total += reduced @ x - 0.5 * problem.curvature @ x**2
    with np.errstate(all="ignore"):
        step = np.clip(
            np.where(reduced != 0, -reduced / problem.curvature, 0.0), problem.lower - x, problem.upper - x
        )
        change = np.where(np.isinf(step), -np.inf, (reduced + 0.5 * problem.curvature * step) * step)
    terms = (terms + abs(problem.cost)) * size
    level = np.full(len(x), max(min(0.1 * terms.max(initial=0), abs(problem.cost) @ abs(x)), 1.0))
    if shrunk is not None and shrunk.any():
        entries = sum(column_sums(m, np.ones(m.shape[0]))[1] for m in (problem.matrix, problem.cone_matrix))
        level[shrunk] *= np.minimum(entries + abs(problem.cost), 1.0)[shrunk]
    noise = (abs(reduced) * size <= _NOISE * np.maximum(terms, level)) & (abs(step) > 16 * size)
    forgiven = np.maximum(change, -abs(reduced) * np.maximum(abs(x), reach))
    return float(total + np.where(noise, forgiven, change).sum())


def _refutation(problem: Conic, rows: Array, cones: Array) -> tuple[float, Array]:
    """By how much the sum of the rows and cones fails within the bounds, and its entries that no bound limits."""
    total, terms = column_sums(problem.matrix, rows)
    if problem.cones:  # by their parts, in which a rotated cone's first two multipliers do not cancel
        parts = problem.cone_rows
        pull, sizes = column_sums(parts.matrix, parts.turn(cones) / (1 + parts.turned))
        total, terms = total - pull, terms + sizes
    corner = np.where(total > 0, problem.lower, problem.upper)
    least = total * np.where(np.isinf(corner), 0.0, corner)
    sides = np.array([side_value(rows, problem.row_lower, problem.row_upper), cones @ problem.cone_offset])
    margin = least.sum() - sides.sum() - _MARGIN * (abs(least).sum() + abs(sides).sum())
    return float(margin), abs(total) * (np.isinf(corner) & (abs(total) > _CANCELLED * terms))


def is_farkas_certificate(problem: Conic, row_duals: Array | None, cone_duals: Array | None) -> bool:
    """Whether these multipliers add the rows and cones up to one that no x within the bounds can meet.

    A column without a bound must cancel relative to its own terms, however small they are. Otherwise the
    multipliers show only that every solution is large, as those of `exp(x) <= t, x >= 30` do. The rows and
    cones of such a column are left out, since their multipliers may be noise that the proof does not need.
    """
    if row_duals is None or (problem.cones and cone_duals is None):
        return False
    rows = signed_for(row_duals, problem.row_lower, problem.row_upper)
    cones = np.zeros(0) if cone_duals is None else cone_duals
    margin, loose = _refutation(problem, rows, cones)
    if loose.any():
        sizes, ties = np.array([cone.size for cone in problem.cones], int), abs(problem.ties())
    while loose.any():
        kept = ties @ (loose > 0) == 0
        rows, cones = rows * kept[: len(rows)], cones * np.repeat(kept[len(rows) :], sizes)
        margin, loose = _refutation(problem, rows, cones)
    return margin > 0


def least_sizes(problem: Conic, row_duals: Array, cone_duals: Array) -> Array:
    """Multipliers that are no certificate still show that in any solution some column is about this large."""
    margin, loose = _refutation(
        problem, signed_for(row_duals, problem.row_lower, problem.row_upper), cone_duals
    )
    return max(margin, 0.0) / np.where(loose > 0, loose, np.inf)


def recession_cone(problem: Conic) -> Conic:
    """The directions in which the relaxation of `problem` stays feasible for ever, at a linear cost."""

    def at_infinity(side: Array) -> Array:
        return np.where(np.isfinite(side), 0.0, side)

    flat = problem.curvature == 0
    cone = problem.relaxed().but(
        curvature=np.zeros(problem.size),
        offset=0.0,
        lower=np.where(flat, at_infinity(problem.lower), 0.0),
        upper=np.where(flat, at_infinity(problem.upper), 0.0),
        row_lower=at_infinity(problem.row_lower),
        row_upper=at_infinity(problem.row_upper),
        cone_offset=0 * problem.cone_offset,
    )
    return _with_flat_cones_as_rows(cone) if problem.cones else cone


def _with_flat_cones_as_rows(problem: Conic) -> Conic:
    """With a part of zero, as in x^2 <= 0 t, a cone has no interior, and a solver would allow x = 1e-5."""
    rows = problem.cone_rows
    p, q, _ = rows.sizes((problem.lower < problem.upper) * 1.0)
    flat = (rows.means & ((p == 0) | (q == 0))) | (rows.exponential & (p == 0))
    linear, builder = flat[rows.owner], Builder()
    x = builder.embed(problem.but(cones=()))
    last, exponential = (rows.part == 2)[linear], rows.exponential[rows.owner][linear]
    builder.rows(
        [(rows.matrix[linear], x)], np.where(last & exponential, -np.inf, 0), np.where(last, 0, np.inf)
    )
    if not flat.all():
        kept = tuple(cone for cone, is_flat in zip(problem.cones, flat) if not is_flat)
        builder.cones([(sp.csr_array(problem.cone_matrix[~linear]), x)], 0.0, kept)
    return builder.build()


def is_improving_ray(problem: Conic, ray: Array) -> bool:
    """Whether a feasible point stays so for ever along `ray`, at a cost that falls."""
    cone = recession_cone(problem)
    ray = cone.rounded(ray / abs(ray / problem.magnitudes).max())
    falls = problem.cost @ ray < -_MARGIN * (abs(problem.cost) @ abs(ray))
    return bool(falls and cone.violation(ray, np.maximum(abs(ray), problem.magnitudes)) <= FEASIBILITY)
