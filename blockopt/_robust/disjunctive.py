"""A sum of maxima over a polytope, by a mixed-integer program that picks the pieces."""

import numpy as np
import scipy.sparse as sp

from .._program import Array, Builder, Sparse
from .._sets import Cube, Geometry, inequalities, standardized
from .._solvers import solve
from .forms import ONE, Forms
from .loss import Loss
from .oracle import Oracle, WorstCaseQuery, WorstMembers
from .summands import Maxima


class Disjunctive(Oracle):
    """Each maximum splits the member into one part for each piece, in the polytope scaled by that piece's binary.

    That is the convex hull of the disjunction (Balas 1985), so the relaxation is tight and needs no big-M value.
    The polytope is `matrix @ v <= sides`, where `data = center + axes @ v`.
    """

    method = "local ascent, then a mixed-integer program over the pieces"

    def __init__(self, loss: Loss, geometry: Geometry, maxima: Maxima) -> None:
        super().__init__(loss, geometry)
        center, axes, unit = standardized(geometry)
        matrices, sides, lifts, optional = zip(*map(_description, unit.factors))
        self.matrix, self.sides = sp.csc_array(sp.block_diag(matrices)), np.concatenate(sides)
        self.optional, self.maxima = np.concatenate(optional), maxima
        self.pieces = maxima.forms.substituted(center, axes @ sp.block_diag(lifts))

    def maximize(self, y: Array, query: WorstCaseQuery) -> WorstMembers:
        found = self.ascend(y, query)
        if not query.exact or found.values[0] >= query.cutoff:
            return found
        builder, maxima, (slopes, offsets) = Builder(), self.maxima, self.pieces.given(y, len(self.optional))
        point = builder.columns(len(self.optional), lower=np.where(self.optional, 0.0, -np.inf))
        builder.rows([(self.matrix, point)], upper=self.sides)
        last = (maxima.starts + maxima.sizes - 1)[maxima.owner]
        is_last = last == np.arange(len(last))
        builder.amend(point, cost=-slopes[is_last].sum(axis=0))
        builder.offset -= offsets[is_last].sum()
        gains, picks = sp.csr_array(slopes - slopes[last]), np.full(len(last), ONE)
        picks[~is_last] = builder.columns(int((~is_last).sum()), lower=0.0, upper=1.0, integer=True)
        builder.amend(picks[~is_last], cost=(offsets[last] - offsets)[~is_last])
        for start, size in zip(maxima.starts[maxima.sizes > 1], maxima.sizes[maxima.sizes > 1]):
            self._split(builder, point, gains[start : start + size - 1], picks[start : start + size - 1])
        level = max(found.values[0], query.enough)
        search = solve(builder.build(), query.run, cutoff=-level, slack=query.tolerance / 2, light=True)
        query.run.check()
        if search.x is not None:
            weights = np.append(search.x, 0.0)[picks]
            weights[is_last] = 1 - np.add.reduceat(weights, maxima.starts)
            slope = weights @ maxima.forms.given(y, self.loss.size)[0]
            better = self.ascend(y, query._replace(starts=self.geometry.supports(slope[None])[1]))
            found = found.joined(better.points, better.values)
        return found.bounded(-search.bound)

    def _split(self, builder: Builder, point: Array, gains: Sparse, picks: Array) -> None:
        """A part of `point` for each of `picks`. What they leave is the part of the last piece."""
        used = np.union1d(gains.indices, np.flatnonzero(~self.optional))
        matrix = self.matrix[:, used].tocsr()
        rows, count = np.flatnonzero(np.diff(matrix.indptr)), len(picks)
        matrix = matrix[rows]
        sides = self.sides[rows, None]
        each = sp.eye_array(count)
        ones = np.ones((1, count))
        lower = np.tile(np.where(self.optional[used], 0.0, -np.inf), count)
        parts = builder.columns(len(lower), lower=lower, cost=-gains[:, used].toarray().ravel())
        builder.rows([(sp.kron(each, matrix), parts), (sp.kron(each, -sides), picks)], upper=0.0)
        rest = Forms.of(point[used]) - Forms.of(parts).summed(np.tile(np.arange(len(used)), count), len(used))
        share = Forms.constant([1.0]) - Forms.linear(ones).on_columns(picks)
        signed = rest.take(np.flatnonzero(self.optional[used]))
        Forms.stack([rest.combined(matrix) - share.combined(sides), -signed, -share]).require(builder)


def _description(factor: Geometry) -> tuple[Sparse, Array, Sparse, Array]:
    """A unit polytope as `matrix @ v <= sides`, the map from v to its members, and which of v are optional.

    An optional column is nonnegative and has no negative coefficient, so a part may leave it out.
    """
    each = sp.eye_array(factor.size)
    if isinstance(factor, Cube):
        matrix = sp.vstack([sp.hstack([each, each]), np.ones((int(not factor.is_box), 2 * factor.size))])
        sides = np.append(np.ones(factor.size), [factor.budget] * (not factor.is_box))
        return matrix, sides, sp.hstack([each, -each]), np.ones(2 * factor.size, bool)
    hull = factor.hull()
    assert hull is not None
    matrix, sides, equal = inequalities(hull)
    both = sp.vstack([matrix, -matrix[equal]]), np.append(sides, -sides[equal])
    return *both, sp.eye_array(factor.size, hull.size), np.zeros(hull.size, bool)
