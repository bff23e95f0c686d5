"""The worst case over a product of sets, with one factor enumerated."""

from collections.abc import Callable

import numpy as np

from .._plan import THRESHOLDS
from .._program import Array, Builder, Indices
from .._sets import Geometry
from .forms import Forms
from .loss import Loss
from .oracle import Oracle, WorstCaseQuery, WorstMembers


class Slices(Oracle):
    """The data `listed` takes each of a few values in turn, and `choose` gives an oracle for the rest."""

    def __init__(
        self, loss: Loss, geometry: Geometry, listed: Indices, values: Array, choose: Callable[[Loss], Oracle]
    ) -> None:
        super().__init__(loss, geometry)
        self.rest, self.bases = np.setdiff1d(np.arange(loss.size), listed), np.zeros((len(values), loss.size))
        self.bases[:, listed] = values
        self.slices = [choose(loss.restricted(self.rest, base)) for base in self.bases]
        self.method = f"for each of {len(values)} listed cases, {self.slices[0].method}"
        self.has_epigraph = all(oracle.has_epigraph for oracle in self.slices)
        self.is_compact = (
            all(oracle.is_compact for oracle in self.slices)
            and len(values) * loss.weight <= THRESHOLDS.small_model_entries
        )

    def maximize(self, y: Array, query: WorstCaseQuery) -> WorstMembers:
        points, values, upper = self.bases.copy(), np.empty(len(self.bases)), -np.inf
        query = query._replace(starts=query.starts[:, self.rest])
        for index, oracle in enumerate(self.slices):
            found = oracle.maximize(y, query)
            points[index, self.rest] = found.points[0]
            values[index] = found.values[0]
            upper = max(upper, found.upper)
            query = query._replace(enough=max(query.enough, found.values[0]))
        return WorstMembers.among(points, values, upper)

    def epigraph(self, builder: Builder) -> Forms:
        return Forms.stack([oracle.epigraph(builder) for oracle in self.slices]).maxima(builder)
