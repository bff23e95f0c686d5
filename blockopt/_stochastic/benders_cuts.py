"""The cutting-plane model of a stage's risk: one model for each group of scenarios."""

import numpy as np
import scipy.sparse as sp

from .._plan import THRESHOLDS
from .._program import Array, Builder, Indices, Mask
from .._program.cuts import CutStore, Planes
from .risk import Expectation, RiskMeasure

_FEASIBILITY = -1  # in place of a group
_NOISE = 1e-10  # relative to the parts of a cut; one that lifts the model by less is not new
_ROUNDING = 1e-11  # likewise: the error that solving a scenario may leave in a cut


def safe_intercepts(point: Array, levels: Array, slopes: Array) -> Array:
    """The values at zero of cuts that have `levels` at `point`, lowered by their rounding error.

    An unbounded master asks at points so far away that this error exceeds the costs near the optimum.
    """
    return levels - slopes @ point - _ROUNDING * (abs(slopes) @ abs(point))


class BendersCuts:
    """Cuts `intercept + slope @ links`, each at most the cost of its group, or at most zero if feasible.

    One group is the L-shaped method of Van Slyke and Wets (1969), and one for each scenario the multi-cut
    method of Birge and Louveaux (1988). Only an expectation can be split into groups in between. Those are
    formed at the first cuts, from scenarios of similar cost, whose sum loses least of their kinks.
    """

    _store: CutStore
    _idle: Indices  # for how many rounds each cut has been slack

    def __init__(self, risk: RiskMeasure, probabilities: Array, width: int, groups: int) -> None:
        self._risk, self._probabilities, self._width = risk, probabilities, width
        self._regroup(np.arange(len(probabilities)) * groups // len(probabilities))

    @property
    def is_complete(self) -> bool:
        """Whether every group has a cut."""
        return len(np.setdiff1d(self._store.planes.owners, _FEASIBILITY)) == self.groups

    def levels(self, point: Array) -> Array:
        """Each group's model at `point`."""
        owners, intercepts, slopes = self._store.planes
        levels = np.full(self.groups + 1, -np.inf)  # the last is that of the feasibility cuts
        np.maximum.at(levels, owners, intercepts + slopes @ point)
        return levels[:-1]

    def total(self, levels: Array) -> float:
        """The risk, given each group's cost."""
        return self._outer.value(levels, self._shares)

    def add(self, point: Array, levels: Array, slopes: Array) -> bool:
        """Take in `cost[s] >= levels[s] + slopes[s] @ (links - point)` for each s with a finite level.

        Returns whether that lifts the model at `point`.
        """
        known = np.isfinite(levels)
        if not self._by_scenario:
            if not len(self._store) and known.all():
                self._group_of[np.argsort(levels, kind="stable")] = np.sort(self._group_of)
            shares = self._risk.weights_at(np.where(known, levels, -np.inf), self._probabilities)
            merge = sp.csr_array((shares, (self._group_of, np.arange(len(shares)))))
            known, levels, slopes = merge @ ~known == 0, merge @ np.where(known, levels, 0.0), merge @ slopes
        held, levels = self.levels(point), np.where(known, levels, 0.0)
        higher = known & (levels > held + _NOISE * (abs(levels) + abs(slopes) @ abs(point)))
        if not self._outer.is_expectation and np.isfinite(held).all():  # only the tail needs cuts
            higher &= self._outer.weights(np.where(higher, levels, held), self._shares) > 0
        new = np.flatnonzero(higher)
        self._append(new, safe_intercepts(point, levels[new], slopes[new]), slopes[new])
        return len(new) > 0

    def forbid(self, point: Array, excess: Array, slopes: Array) -> bool:
        """Take in `excess[k] + slopes[k] @ (links - point) <= 0`, and return whether any of it is new."""
        owners, intercepts, held = self._store.planes
        safe = safe_intercepts(point, excess, slopes)
        if (safe + slopes @ point).max() <= (intercepts + held @ point)[owners == _FEASIBILITY].max(
            initial=0
        ) * (1 + 1e-6):
            return False
        deepest = np.argsort(-excess, kind="stable")
        _, first = np.unique(np.round(slopes[deepest], 9) + 0.0, axis=0, return_index=True)
        new = deepest[np.sort(first)[: THRESHOLDS.feasibility_cuts]]
        self._append(np.full(len(new), _FEASIBILITY), safe[new], slopes[new])
        return True

    def weigh(self, levels: Array) -> bool:
        """Make the model of a measure without a formulation exact at `levels`. Returns whether it was not."""
        if self._outer.has_formulation or not np.isfinite(levels).all():
            return False
        weights = self._outer.weights(levels, self._shares)
        if any((weights - known) @ levels <= _NOISE * (weights @ abs(levels)) for known in self._weights):
            return False
        self._weights.append(weights)
        return True

    def age(self, points: list[Array]) -> None:
        """Drop the optimality cuts that have long been slack at the master's solutions, which now are `points`."""
        planes = owners, intercepts, slopes = self._store.planes
        binding: Mask = owners == _FEASIBILITY
        for point in points:
            noise = 1e-7 * (abs(intercepts) + abs(slopes) @ abs(point))
            binding |= intercepts + slopes @ point + noise >= self.levels(point)[owners]
        self._idle = np.where(binding, 0, np.pad(self._idle, (0, len(owners) - len(self._idle))) + 1)
        if len(kept := np.flatnonzero(self._idle <= THRESHOLDS.idle_rounds)) < len(owners):
            self._store, self._idle = CutStore(self.groups, self._width), self._idle[kept]
            self._store.add(planes.take(kept))

    def write(self, builder: Builder, links: Indices, total: Indices) -> Indices | None:
        """Add the cuts to `builder`, with the one column `total` at least the risk.

        Returns the column of each group's cost. While one has no cut, only feasibility cuts are added.
        """
        owners, intercepts, slopes = self._store.planes
        held = owners == _FEASIBILITY
        if not self.is_complete:
            builder.rows([(slopes[held], links)], upper=-intercepts[held])
            return None
        costs = builder.columns(self.groups)
        if self._outer.has_formulation:
            columns, forms = self._outer.formulate(builder, costs, self._shares)
        else:
            columns = costs
            forms = np.array(self._weights or [self._outer.weights(np.zeros(self.groups), self._shares)])
        forms = np.atleast_2d(forms)
        builder.rows([(forms, columns), (-np.ones((len(forms), 1)), total)], upper=0)
        where = np.flatnonzero(~held), owners[~held]
        owned = sp.csr_array((-np.ones(len(where[0])), where), shape=(len(held), self.groups))
        builder.rows([(slopes, links), (owned, costs)], upper=-intercepts)
        return costs

    def arrays(self) -> dict[str, Array]:
        owners, intercepts, slopes = self._store.planes
        rows = {"data": slopes.data, "indices": slopes.indices, "indptr": slopes.indptr}
        return {"owners": owners, "intercepts": intercepts, "group_of": self._group_of.copy(), **rows}

    def restore(self, arrays: dict[str, Array]) -> None:
        """Take in saved cuts. If they are on other groups, they replace those in hand."""
        if not np.array_equal(arrays["group_of"], self._group_of):
            self._regroup(arrays["group_of"].copy())
        shape = len(arrays["owners"]), self._width
        slopes = sp.csr_array((arrays["data"], arrays["indices"], arrays["indptr"]), shape=shape)
        self._append(arrays["owners"], arrays["intercepts"], slopes)

    def _regroup(self, group_of: Indices) -> None:
        self._group_of, self.groups = group_of, int(group_of.max()) + 1
        self._by_scenario = self.groups == len(group_of)
        self._outer: RiskMeasure = self._risk if self._by_scenario else Expectation()  # of the groups' costs
        self._shares = self._probabilities if self._by_scenario else np.ones(self.groups)
        self._store = CutStore(self.groups, self._width)
        self._idle = np.zeros(0, int)
        self._weights: list[Array] = []  # stand in for a measure that has no formulation

    def _append(self, owners: Indices, intercepts: Array, slopes: Array) -> None:
        if len(owners):
            self._store.add(Planes(owners, intercepts, sp.csr_array(slopes)))
