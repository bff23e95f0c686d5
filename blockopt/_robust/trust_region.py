"""Convex quadratics over an ellipsoid, and the square roots of quadratics."""

import numpy as np

from .._plan import THRESHOLDS
from .._program import Array, Builder
from .._sets import Ball, Geometry
from .forms import ONE, Forms
from .loss import Loss
from .oracle import Oracle, WorstCaseQuery, WorstMembers
from .summands import SquareSummands, product_bounds


class TrustRegionSubproblem(Oracle):
    """Squares plus an affine part over an ellipsoid: the largest z'Hz + g'z for |z| <= 1.

    In the eigenvectors of H it is at z = g / (2 (m - h)) for the least m >= max(h) that keeps z in the
    ball; what length then remains goes along the top eigenvector. Any m proves m + sum(g^2 / (4 (m - h))).
    """

    method = "the trust-region subproblem"
    geometry: Ball

    def __init__(self, loss: Loss, geometry: Ball, squares: SquareSummands) -> None:
        super().__init__(loss, geometry)
        self.residuals = squares.forms.substituted(geometry.center, geometry.axes)
        self._steady = None if self.residuals.is_bilinear else self._spectrum(np.zeros(loss.inputs))
        self.is_compact = self.has_epigraph = self._steady is not None and bool(
            np.count_nonzero(self._steady[1]) <= THRESHOLDS.counterpart_entries
        )

    def _spectrum(self, y: Array) -> tuple[Array, Array]:
        slopes = self.residuals.given(y, self.geometry.width)[0]
        heights, vectors = np.linalg.eigh((slopes.T @ slopes).toarray())
        return heights, vectors

    def epigraph(self, builder: Builder) -> Forms:
        """That bound, minimised over m. It is exact, and a cone program where H does not depend on y."""
        assert self._steady is not None
        (heights, vectors), ball = self._steady, self.geometry
        slopes = self.residuals.given(np.zeros(self.loss.inputs), ball.width)[0]
        pull = self.residuals.where(self.residuals.datum == ONE).combined(slopes.T)
        for kind in self.loss.kinds[:-1]:
            pull += kind.forms.substituted(ball.center, ball.axes).summed().gradient(ball.width).scaled(0.5)
        multiplier, shares = builder.columns(1), Forms.of(builder.columns(ball.width))
        room = Forms.of(multiplier.repeat(ball.width)) - Forms.constant(heights)
        product_bounds(builder, shares, room, pull.merged().combined(vectors.T))
        return self.loss.copies(builder, ball.center[None]) + Forms.of(multiplier) + shares.summed()

    def maximize(self, y: Array, query: WorstCaseQuery) -> WorstMembers:
        ball, run, (heights, vectors) = self.geometry, query.run, self._steady or self._spectrum(y)
        pull, depths = self.loss.slope(y, ball.center, run) @ ball.axes @ vectors / 2, heights[-1] - heights
        high = float(np.linalg.norm(pull)) + 1e-14 * heights[-1] or 1e-250
        low = 1e-15 * high
        for _ in range(64):
            middle = low**0.5 * high**0.5
            low, high = (middle, high) if np.linalg.norm(pull / (middle + depths)) > 1 else (low, middle)
        z = pull / (high + depths)
        upper = self.loss.totals(y, ball.center[None], run)[0] + heights[-1] + high + pull @ z
        z[-1] = np.sqrt(max(1 - z[:-1] @ z[:-1], 0.0))
        points = ball.place(np.array([z, np.append(z[:-1], -z[-1])]) @ vectors.T)
        return WorstMembers.among(points, self.loss.totals(y, points, run), upper)


class SquareRoot(Oracle):
    """One Euclidean norm, which is largest where the squares of its uncertain entries are."""

    def __init__(self, loss: Loss, geometry: Geometry, squared: Oracle) -> None:
        super().__init__(loss, geometry)
        self.squared, self.method = squared, f"{squared.method}, for the squared norm"

    def maximize(self, y: Array, query: WorstCaseQuery) -> WorstMembers:
        found = self.squared.maximize(y, query._replace(tolerance=0.0, cutoff=np.inf, enough=-np.inf))
        values = self.loss.totals(y, found.points, query.run)
        return WorstMembers(found.points, values, (values[0] ** 2 + found.upper - found.values[0]) ** 0.5)
