"""The worst case over a union of sets, which is the worst of their worst cases."""

from collections.abc import Sequence

import numpy as np

from .._program import Array, Builder
from .._sets import Geometry
from .forms import Forms
from .loss import Loss
from .oracle import Oracle, WorstCaseQuery, WorstMembers


class OverUnion(Oracle):
    """Asks the oracle of each part of a union in turn."""

    def __init__(self, loss: Loss, geometry: Geometry, parts: Sequence[Oracle]) -> None:
        super().__init__(loss, geometry)
        self.parts = parts
        methods = "; or ".join(dict.fromkeys(part.method for part in parts))
        self.method = f"for each of the union's {len(parts)} parts, {methods}"
        self.has_epigraph = all(part.has_epigraph for part in parts)
        self.is_compact = all(part.is_compact for part in parts)

    def maximize(self, y: Array, query: WorstCaseQuery) -> WorstMembers:
        # A start may lie in another part, so each part starts from its own extreme members in the same slopes.
        slopes = [self.loss.slope(y, start, query.run) for start in query.starts]
        answers: list[WorstMembers] = []
        for part in self.parts:
            starts = part.geometry.supports(np.array(slopes))[1] if slopes else query.starts
            answers.append(part.maximize(y, query._replace(starts=starts)))
            worst = answers[-1].values[0]
            query = query._replace(
                enough=max(query.enough, worst), exact=query.exact and worst < query.cutoff
            )
        points, values, uppers = zip(*answers)
        return WorstMembers.among(np.vstack(points), np.concatenate(values), max(uppers))

    def epigraph(self, builder: Builder) -> Forms:
        return Forms.stack([part.epigraph(builder) for part in self.parts]).maxima(builder)

    def minorant(self, builder: Builder) -> Forms:
        return Forms.stack([part.minorant(builder) for part in self.parts])

    def minorant_at(self, y: Array) -> float:
        return max(part.minorant_at(y) for part in self.parts)
