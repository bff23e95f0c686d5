"""What every worst-case oracle does, and the simplest of them."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from .._errors import ModelError
from .._plan import THRESHOLDS
from .._program import Array, Builder, Run
from .._sets import Custom, Geometry
from .counterpart import is_compact, worst_values
from .forms import Forms
from .loss import Loss
from .summands import Maxima

PRECISION = 1e-9  # relative differences below this are rounding


class Intractable(ModelError):
    """No oracle can prove the worst case. The message gives the rule and a way out."""


class WorstCaseQuery(NamedTuple):
    """The accuracy that is asked for, as in `Term.evaluate`, and the members at which a local search starts."""

    run: Run
    exact: bool
    tolerance: float
    cutoff: float
    starts: Array
    enough: float = -np.inf  # a proof that the worst case is no more than this will do

    def settles(self, value: float, upper: float) -> bool:
        """Whether a search that has found `value` and proven `upper` may stop."""
        return value >= self.cutoff or upper <= max(value, self.enough) + max(
            self.tolerance, PRECISION * abs(value)
        )


class WorstMembers(NamedTuple):
    """Members with high `values` of the loss, the worst first, and a proven bound on all members."""

    points: Array
    values: Array
    upper: float

    @staticmethod
    def among(points: Array, values: Array, upper: float = -np.inf, keep: int = 4) -> "WorstMembers":
        """The best few of some candidates. Without `upper`, a maximiser is known to be among them."""
        order = np.argsort(-values, kind="stable")[:keep]
        return WorstMembers(points[order], values[order], float(max(upper, values[order[0]])))

    def joined(self, points: Array, values: Array) -> "WorstMembers":
        """With further candidates."""
        points, first = np.unique(np.vstack([self.points, points]), axis=0, return_index=True)
        return WorstMembers.among(points, np.append(self.values, values)[first], self.upper)

    def bounded(self, upper: float) -> "WorstMembers":
        return WorstMembers.among(self.points, self.values, upper)


class Oracle(ABC):
    """Maximises a loss over a set."""

    method: str  # how, for `explain()`
    is_compact = False  # whether `epigraph` is small enough to use from the start
    has_epigraph = False

    def __init__(self, loss: Loss, geometry: Geometry) -> None:
        self.loss, self.geometry = loss, geometry

    @abstractmethod
    def maximize(self, y: Array, query: WorstCaseQuery) -> WorstMembers: ...

    def epigraph(self, builder: Builder) -> Forms:
        """One form whose least value is the worst case, in a builder whose first columns are the aggregates."""
        raise TypeError(f"{type(self).__name__} has no exact model.")

    def minorant(self, builder: Builder) -> Forms:
        """Epigraphs of lower bounds on the worst case, with which a model of cuts starts."""
        return Forms.constant([])

    def minorant_at(self, y: Array) -> float:
        return -np.inf

    def majorant(self, builder: Builder) -> Forms | None:
        """An epigraph of an upper bound on the worst case, if one is known that is close at the latest points."""
        return None

    def ascend(self, y: Array, query: WorstCaseQuery) -> WorstMembers:
        """Local maxima, without a bound.

        Alternate between the loss's slope at a member and the member that maximises that slope (Konno 1976).
        A convex loss never falls in such a step.
        """
        loss, run, points, values = self.loss, query.run, [], []
        starts = query.starts if len(query.starts) else self.geometry.member[None]
        for point in starts:
            value = loss.totals(y, point[None], run)[0]
            for _ in range(30):
                step = self.geometry.supports(loss.slope(y, point, run)[None])[1]
                reached, before = loss.totals(y, step, run)[0], value
                if reached >= value:
                    point, value = step[0], reached
                if not np.isfinite(before) or reached <= before + PRECISION * abs(before):
                    break
            points.append(point)
            values.append(value)
        return WorstMembers.among(np.array(points), np.array(values), np.inf)


class SupportFunction(Oracle):
    """A sum of maxima over parts of the data that vary independently: one support call a piece."""

    def __init__(self, loss: Loss, geometry: Geometry, cells: Maxima) -> None:
        super().__init__(loss, geometry)
        self.cells = cells
        self.is_compact = self.has_epigraph = is_compact(cells.forms, geometry)
        self.method = "the support function" + (
            "" if cells.sizes.max() == 1 else ", once for each affine piece"
        )

    def maximize(self, y: Array, query: WorstCaseQuery) -> WorstMembers:
        slopes, offsets = self.cells.forms.given(y, self.loss.size)
        heights = offsets + self.geometry.heights(slopes) if slopes.shape[0] > 1 else offsets
        best = np.lexsort((-heights, self.cells.owner))[self.cells.starts]
        upper, points = self.geometry.supports(slopes[best].sum(axis=0)[None])
        return WorstMembers.among(
            points, self.loss.totals(y, points, query.run), upper[0] + offsets[best].sum()
        )

    def epigraph(self, builder: Builder) -> Forms:
        pieces = worst_values(builder, self.cells.forms, self.geometry, self.loss.signs)
        return pieces.maxima(builder, self.cells.owner, self.cells.count).summed()


class Enumeration(Oracle):
    """Evaluates any loss at every member that can be the worst."""

    def __init__(self, loss: Loss, geometry: Geometry, points: Array) -> None:
        super().__init__(loss, geometry)
        self.points, self.method = points, f"enumeration of {len(points)} realizations"
        self.is_compact = (
            len(points) <= THRESHOLDS.small_model_members
            and len(points) * loss.weight <= THRESHOLDS.small_model_entries
        )
        self.has_epigraph = self.is_compact or (
            len(points) <= THRESHOLDS.modelled_members
            and len(points) * loss.weight <= THRESHOLDS.counterpart_entries
        )

    def maximize(self, y: Array, query: WorstCaseQuery) -> WorstMembers:
        return WorstMembers.among(self.points, self.loss.totals(y, self.points, query.run))

    def epigraph(self, builder: Builder) -> Forms:
        return self.loss.copies(builder, self.points).maxima(builder)


class SetOracle(Oracle):
    """Leaves any loss to the `worst_case` method of a user's set."""

    method = "the set's own worst_case()"
    geometry: Custom

    def maximize(self, y: Array, query: WorstCaseQuery) -> WorstMembers:
        point, upper = self.geometry.maximize(lambda d: float(self.loss.totals(y, d[None], query.run)[0]))
        return WorstMembers.among(point[None], self.loss.totals(y, point[None], query.run), upper)
