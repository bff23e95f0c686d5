"""A sum of maxima over any set with a support function, by branching on its pieces."""

import itertools
import math

import numpy as np

from .._plan import THRESHOLDS
from .._program import Array, Indices, SearchTree
from .._sets import Ball, Geometry
from .loss import Loss
from .oracle import Oracle, WorstCaseQuery, WorstMembers
from .summands import Maxima


class PieceBranching(Oracle):
    """A choice of one piece for each maximum takes one support call. Best-first search over the choices.

    A node's bound replaces each open maximum by an affine function above it. Over an ellipsoid,
    maxima of two pieces also get a semidefinite bound.
    """

    method = "local ascent, then branching on the pieces (two-sided if that is cut short)"

    def __init__(self, loss: Loss, geometry: Geometry, maxima: Maxima) -> None:
        super().__init__(loss, geometry)
        self.maxima, self.batch = maxima, THRESHOLDS.listed_choices if geometry.has_formula else 1
        self.is_listed = np.log(maxima.sizes).sum() <= math.log(self.batch) + 1e-9
        self.is_round = isinstance(geometry, Ball) and geometry.p == 2 and maxima.sizes.max() <= 2
        if self.is_listed:
            self.method = "the support function, once for each choice of pieces"

    def maximize(self, y: Array, query: WorstCaseQuery) -> WorstMembers:
        found = self.ascend(y, query)
        if not (query.exact or self.is_listed):
            return found
        slopes, offsets = self.maxima.forms.given(y, self.loss.size)
        groups = np.split(np.column_stack([slopes.toarray(), offsets]), self.maxima.starts[1:])
        fixed = np.sum([0 * groups[0][0], *(pieces[0] for pieces in groups if len(pieces) == 1)], axis=0)
        groups = [pieces for pieces in groups if len(pieces) > 1]
        covers = np.array([self._cover(pieces) for pieces in groups]).reshape(len(groups), len(fixed))
        tree = SearchTree(-math.inf, (fixed, np.arange(len(groups))))  # it minimises, so bounds are negated
        for _, (chosen, undecided) in itertools.islice(
            tree, THRESHOLDS.semidefinite_nodes if self.is_round else THRESHOLDS.piece_nodes
        ):
            if query.settles(found.values[0], -tree.bound):
                break
            query.run.check()
            bound, points, split = self._bound(chosen, [groups[g] for g in undecided], covers[undecided])
            found = found.joined(points, self.loss.totals(y, points, query.run))
            pieces = groups[undecided[split]] if split is not None and bound > found.values[0] else ()
            tree.branch(-bound, [(chosen + piece, np.delete(undecided, split)) for piece in pieces])  # type: ignore[arg-type]
        return found.bounded(-tree.bound)

    def _heights(self, functions: Array) -> tuple[Array, Array]:
        """The maxima of affine functions, each a row of slopes followed by an offset, and where they are."""
        values, points = self.geometry.supports(functions[:, :-1])
        return values + functions[:, -1], points

    def _cover(self, pieces: Array) -> Array:
        """An affine function that is at least every piece on the set: for two pieces, the secant."""
        cover = pieces.mean(axis=0)
        if len(pieces) == 2:
            leads = np.maximum(self._heights(pieces - pieces[::-1])[0], 0.0)
            cover = leads @ pieces / leads.sum() if leads.any() else cover
        return np.append(cover[:-1], cover[-1] + self._heights(pieces - cover)[0].max())

    def _bound(
        self, chosen: Array, groups: list[Array], covers: Array
    ) -> tuple[float, Array, Indices | None]:
        """A node's bound, members worth trying, and the maximum to branch on unless the bound is exact."""
        if math.prod(map(len, groups)) <= self.batch:
            sums = chosen[None]
            for pieces in groups:
                sums = (sums[:, None] + pieces).reshape(-1, len(chosen))
            values, points = self._heights(sums)
            return values.max(), points[np.argsort(-values, kind="stable")[:4]], None
        (bound,), points = self._heights((chosen + covers.sum(axis=0))[None])
        at = np.append(points[0], 1.0)
        errors = covers @ at - [(pieces @ at).max() for pieces in groups]
        if self.is_round:
            pairs = np.array(groups)
            functions = np.vstack([chosen + pairs.mean(axis=1).sum(axis=0), (pairs[:, 0] - pairs[:, 1]) / 2])
            relaxed, signs, errors = _semidefinite(functions, self.geometry)  # type: ignore[arg-type]
            bound, points = min(bound, relaxed), self._heights(signs @ functions)[1]
        return bound, points, errors.argmax()


def _semidefinite(functions: Array, ball: Ball) -> tuple[float, Array, Array]:
    """Bound the largest `sum(s[i] * functions[i])` over the ball and the signs s with s[0] = 1.

    That is a's + |G's| <= a's + m + s'GG's / (4 m) =: m + s'Qs for any m > 0, and s'Qs is at most
    sum(u) + n * the top eigenvalue of Q - diag(u) for any u. Good m and u come from a low-rank ascent on the
    relaxation in which signs are unit vectors. Also returns rounded signs, and how undecided each one is.
    """
    reach, values = functions[:, :-1] @ ball.axes, functions[:, :-1] @ ball.center + functions[:, -1]
    count, rng = len(values), np.random.default_rng(0)
    gram, linear = reach @ reach.T, np.zeros((count, count))
    linear[0, 1:] = linear[1:, 0] = values[1:] / 2
    shift = np.diag(abs(linear).sum(axis=1) / 2)
    vectors = rng.normal(size=(count, 2 + int((2 * count) ** 0.5)))
    for _ in range(150):
        vectors /= np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)
        level = max(float(np.sum(vectors * (gram @ vectors))), 1e-300) ** 0.5 / 2
        matrix, last = linear + gram / (4 * level), vectors
        vectors = (matrix + shift) @ vectors
    duals = np.sum(last * (matrix @ last), axis=1)
    bound = values[0] + level + duals.sum() + count * np.linalg.eigvalsh(matrix - np.diag(duals))[-1]
    signs = np.where(np.vstack([last[0], rng.normal(size=(15, last.shape[1]))]) @ last.T >= 0, 1.0, -1.0)
    return bound, signs * signs[:, :1], (1 - (last[1:] @ last[0]) ** 2) * np.linalg.norm(reach[1:], axis=1)
