"""The mean over the samples of their worst moves, as a term that generates those moves."""

import math

import numpy as np

from ..._program import Array, Builder, Conic, Evaluation, Indices, Run, Sparse, TermSummary
from ..._robust import Forms
from ..._robust.loss import Loss
from .pieces import tangents
from .transport_search import Ends, TransportSearch

_NOISE = 1e-9  # of a cost; a move that gains less is not new


def moves_epigraph(
    builder: Builder, loss: Loss, price: Indices, owner: Indices, points: Array, lengths: Array
) -> Forms:
    """For each sample, the largest `loss(point) - price * length` over the `points` of which it is the `owner`."""
    distinct, slot = np.unique(points + 0.0, axis=0, return_inverse=True)
    costs = loss.copies(builder, distinct)
    if len(costs.value) > 2 * costs.count:  # so that a long cost is written once for each point
        ceilings = Forms.of(builder.columns(costs.count))
        (costs - ceilings).require(builder)
        costs = ceilings
    gains = costs.take(slot.ravel()) - Forms.of(price.repeat(len(owner))).scaled(lengths)
    return gains.maxima(builder, owner, int(owner.max()) + 1)


class TransportTerm:
    """`sum(p[i] * max(loss(y, d) - price * norm(d - sample[i]) for d in the support))`, of (y, price).

    Its model has a copy of the loss at each sample, and at each point to which one has been found to move.
    """

    heavy = True

    def __init__(self, name: str, inputs: Sparse, search: TransportSearch, radius: float) -> None:
        self.name, self.inputs, self._search, self._radius = name, inputs, search, radius
        self.integer = search.loss.subproblems is not None and bool(search.loss.subproblems.integer.any())
        self._owner, self._points = np.arange(len(search.samples)), search.samples

    def model(self) -> Conic:
        search, builder = self._search, Builder()
        price = builder.columns(search.loss.inputs + 1)[-1:]
        tops = moves_epigraph(builder, search.loss, price, self._owner, self._points, self._lengths())
        tops.scaled(search.chances).charge(builder)
        return builder.build()

    def evaluate(self, point: Array, run: Run, *, exact: bool, tolerance: float, cutoff: float) -> Evaluation:
        search, y, price = self._search, point[:-1], max(point[-1], 0.0)
        distinct, slot = np.unique(self._points, axis=0, return_inverse=True)
        modelled = np.full(len(search.samples), -np.inf)
        costs = tangents(search.loss, y, distinct, run, slopes=False)[0][slot.ravel()]
        np.maximum.at(modelled, self._owner, costs - price * self._lengths())
        if np.isposinf(modelled).any():
            return Evaluation(math.inf, math.inf, False)
        ends = search.guess(y, price, run)
        if search.chances @ np.maximum(ends.values - modelled, 0) <= tolerance / 2:
            known = ends._replace(values=np.maximum(ends.values, modelled))
            if exact or not np.isfinite(ends.upper).all():
                ends = search.close(y, price, known, tolerance / 2, run)
        added = self._add(ends, modelled, price)
        modelled[added] = ends.values[added]
        upper = search.chances @ np.maximum(ends.upper, modelled)
        return Evaluation(float(search.chances @ modelled), float(upper), len(added) > 0)

    def _add(self, ends: Ends, modelled: Array, price: float) -> Indices:
        """Take in the moves that gain most for their length. Twice as many as use up the radius will do."""
        search = self._search
        gains, lengths = ends.values - modelled, search.lengths(ends.points)
        new = np.flatnonzero((gains > _NOISE * (abs(modelled) + price * lengths)) & (lengths > 0))
        new = new[np.argsort(-gains[new] / lengths[new], kind="stable")]
        if np.isposinf(gains).any():
            new = new[:1]
        elif search.is_by_entry and search.loss.is_convex:
            new = new[: np.searchsorted(np.cumsum((search.chances * lengths)[new]), 2 * self._radius) + 1]
        self._owner, self._points = np.r_[self._owner, new], np.vstack([self._points, ends.points[new]])
        return new

    def _lengths(self) -> Array:
        return np.linalg.norm(self._points - self._search.samples[self._owner], self._search.norm, axis=1)

    def complete(self) -> None:
        return None

    def read(self, solution: Array) -> None:
        return None

    def summary(self) -> TermSummary:
        return TermSummary("cutting-plane", self.inputs.shape[0], math.inf)

    def describe(self) -> str:
        return f"worst moves of the samples within {self._search.support.kind}, by a search for each"

    def cuts(self) -> dict[str, Array]:
        return {"owner": self._owner, "points": self._points}

    def restore(self, cuts: dict[str, Array]) -> None:
        rows = np.column_stack([np.r_[self._owner, cuts["owner"]], np.vstack([self._points, cuts["points"]])])
        rows = np.unique(rows, axis=0)
        self._owner, self._points = rows[:, 0].astype(int), rows[:, 1:]
