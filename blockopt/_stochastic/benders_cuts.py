"""The cutting-plane model of a stage's risk: one model for each group of scenarios."""

import numpy as np
import scipy.sparse as sp

from .._program import Array, Builder, Indices
from .._program.cuts import CutStore, Planes
from .risk import Expectation, RiskMeasure

_FEASIBILITY = -1  # in place of a group
_NOISE = 1e-10  # relative to the parts of a cut; one that lifts the model by less is not new


class Cuts:
    """Cuts `intercept + slope @ links`, each at most the cost of its group, or at most zero if feasible.

    One group is the L-shaped method of Van Slyke and Wets (1969), and one for each scenario the multi-cut
    method of Birge and Louveaux (1988). Only an expectation can be split into groups in between.
    """

    def __init__(self, risk: RiskMeasure, probabilities: Array, width: int, groups: int) -> None:
        count = len(probabilities)
        self._risk, self._probabilities, self.groups = risk, probabilities, groups
        self._group_of = np.arange(count) * groups // count
        self._store = CutStore(groups, width)
        self._by_scenario = groups == count
        self._outer: tuple[RiskMeasure, Array] = (
            (risk, probabilities) if self._by_scenario else (Expectation(), np.ones(groups))
        )
        self._weights: list[Array] = []  # stand in for a measure that has no formulation

    def levels(self, point: Array) -> Array:
        """Each group's model at `point`."""
        owners, intercepts, slopes = self._store.planes
        levels = np.full(self.groups + 1, -np.inf)  # the last is that of the feasibility cuts
        np.maximum.at(levels, owners, intercepts + slopes @ point)
        return levels[:-1]

    def total(self, levels: Array) -> float:
        """The risk, given each group's cost."""
        risk, probabilities = self._outer
        return risk.value(levels, probabilities)

    def weigh(self, levels: Array) -> bool:
        """Make the model of a measure without a formulation exact at `levels`. Returns whether it was not."""
        risk, probabilities = self._outer
        if risk.has_formulation or not np.isfinite(levels).all():
            return False
        weights = risk.weights(levels, probabilities)
        if any((weights - known) @ levels <= _NOISE * (weights @ abs(levels)) for known in self._weights):
            return False
        self._weights.append(weights)
        return True

    def add(self, point: Array, levels: Array, slopes: Array) -> bool:
        """Take in `cost[s] >= levels[s] + slopes[s] @ (links - point)` for each s with a finite level.

        Returns whether that lifts the model at `point`.
        """
        known = np.isfinite(levels)
        levels = np.where(known, levels, 0.0)
        if not self._by_scenario:
            shares = self._risk.weights_at(np.where(known, levels, -np.inf), self._probabilities)
            merge = sp.csr_array((shares, (self._group_of, np.arange(len(shares)))))
            known, levels, slopes = merge @ ~known == 0, merge @ levels, merge @ slopes
        noise = _NOISE * (abs(levels) + abs(slopes) @ abs(point))
        new = np.flatnonzero(known & (levels > self.levels(point) + noise))
        self._append(new, levels[new] - slopes[new] @ point, slopes[new])
        return len(new) > 0

    def forbid(self, point: Array, excess: Array, slopes: Array) -> bool:
        """Take in `excess[k] + slopes[k] @ (links - point) <= 0`, and return whether any of it is new."""
        owners, intercepts, held = self._store.planes
        known = (intercepts + held @ point)[owners == _FEASIBILITY].max(initial=0)
        deepest = np.argsort(-excess, kind="stable")
        _, first = np.unique(np.round(slopes[deepest], 9) + 0.0, axis=0, return_index=True)
        new = deepest[np.sort(first)[: max(self.groups, 20)]]
        if excess.max() <= known * (1 + 1e-6):
            return False
        self._append(np.full(len(new), _FEASIBILITY), excess[new] - slopes[new] @ point, slopes[new])
        return True

    def write(self, builder: Builder, links: Indices, total: Indices) -> Indices | None:
        """Add the cuts to `builder`, with the one column `total` at least the risk.

        Returns the column of each group's cost. While one has no cut, only feasibility cuts are added.
        """
        owners, intercepts, slopes = self._store.planes
        held = owners == _FEASIBILITY
        if len(np.unique(owners[~held])) < self.groups:
            builder.rows([(slopes[held], links)], upper=-intercepts[held])
            return None
        costs = builder.columns(self.groups)
        risk, probabilities = self._outer
        if risk.has_formulation:
            columns, forms = risk.formulate(builder, costs, probabilities)
        else:
            columns, forms = (
                costs,
                np.array(self._weights or [risk.weights(np.zeros(self.groups), probabilities)]),
            )
        forms = np.atleast_2d(forms)
        builder.rows([(forms, columns), (-np.ones((len(forms), 1)), total)], upper=0)
        where = np.flatnonzero(~held), owners[~held]
        owned = sp.csr_array((-np.ones(len(where[0])), where), shape=(len(held), self.groups))
        builder.rows([(slopes, links), (owned, costs)], upper=-intercepts)  # last, oldest first
        return costs

    def arrays(self) -> dict[str, Array]:
        owners, intercepts, slopes = self._store.planes
        rows = {"data": slopes.data, "indices": slopes.indices, "indptr": slopes.indptr}
        return {"owners": owners, "intercepts": intercepts, **rows}

    def restore(self, arrays: dict[str, Array]) -> None:
        shape = len(arrays["owners"]), self._store.planes.usage.shape[1]
        slopes = sp.csr_array((arrays["data"], arrays["indices"], arrays["indptr"]), shape=shape)
        self._append(arrays["owners"], arrays["intercepts"], slopes)

    def _append(self, owners: Indices, intercepts: Array, slopes: Array) -> None:
        self._store.add(Planes(owners, intercepts, sp.csr_array(slopes)))
