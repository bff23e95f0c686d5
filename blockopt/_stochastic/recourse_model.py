"""What a master problem knows of the later stages: a function of the links that never exceeds their cost."""

import math

import numpy as np

from .._plan import THRESHOLDS
from .._program import Array, Conic
from .benders_cuts import BendersCuts
from .extensive_form import Extensive
from .later_stages import LaterStages, Limits
from .replies import Findings
from .scenario_tree import ScenarioNode


class RecourseModel:
    """The largest of three minorants of the risk of the children of `parent`.

    These are the Benders cuts, the `mean` scenario if there is one, and copies of single scenarios. Copies close
    the gap that cuts leave in integer recourse, as in column-and-constraint generation (Zeng and Zhao 2013).
    """

    def __init__(
        self, later_stages: LaterStages, parent: ScenarioNode, limits: Limits, mean: Conic | None
    ) -> None:
        self._later_stages, self._stage, self._limits, self.mean = later_stages, parent.stage, limits, mean
        self._nodes, self._probabilities = later_stages.tree.children(parent)
        self._risk = later_stages.layers[parent.stage].risk
        self.cuts = BendersCuts(self._risk, self._probabilities, len(limits.lower), self._group_count())
        self._copied: list[int] = []

    def problem(self) -> Conic:
        """The model as `Term.model` describes it."""
        form = Extensive(self._later_stages, self._stage + 1)
        builder, total = form.builder, form.builder.columns(1)
        if (mean := self.mean) is not None:
            columns = builder.embed(mean, form.links, weight=0)
            builder.rows([(np.r_[mean.cost, -1.0], np.r_[columns, total])], upper=-mean.offset)
        costs = self.cuts.write(builder, form.links, total)
        if costs is not None:
            for s in self._copied:
                form.bound_by(self._nodes[s], costs[s : s + 1])
        if costs is None and mean is None:
            builder.offset = -math.inf
        else:
            builder.amend(total, cost=1.0)
        return builder.build()

    def value(self, found: Findings) -> float:
        """What the model is known to give at the point."""
        return math.inf if found.cut_off else self.cuts.total(self._levels(found))

    def falls_short(self, found: Findings, tolerance: float, cutoff: float) -> bool:
        """Whether the point could be mistaken for a better one than it is."""
        modelled, upper = self.value(found), self._risk.value(found.upper, self._probabilities)
        return modelled < cutoff and (upper == math.inf or modelled + tolerance < upper)

    def learn(self, found: Findings) -> bool:
        """Take in the cuts that were found, and return whether any is new."""
        refined = self.cuts.add(found.point, found.levels, found.slopes)
        if len(found.excess):
            refined |= self.cuts.forbid(found.point, found.excess, found.normals)
            found.cut_off = True
        return self.cuts.weigh(self._levels(found)) or refined

    def close(self, found: Findings, tolerance: float, cutoff: float) -> bool:
        """Lift the model at the point to what the scenarios' own bounds prove. Returns whether it changed."""
        if not self.falls_short(found, tolerance, cutoff):
            return False
        point, limits, refined = found.point, self._limits, False
        at_corner = (limits.integer & ((point == limits.lower) | (point == limits.upper))).all()
        if at_corner:
            refined = self._integer_cuts(found)
        if not (found.cut_off or (at_corner and limits.binary and not self._risk.is_worst_case)):
            refined |= self._copy_scenarios(found, tolerance, cutoff)
        return self.cuts.weigh(self._levels(found)) or refined

    def arrays(self) -> dict[str, Array]:
        return self.cuts.arrays() | {"embedded": np.array(self._copied, int)}

    def restore(self, arrays: dict[str, Array]) -> None:
        if "group_of" not in arrays:
            count = len(self._nodes)
            arrays = arrays | {"group_of": np.arange(count) * self._released_group_count() // count}
        self.cuts.restore(arrays)
        self._copied = list(dict.fromkeys(self._copied + arrays["embedded"].tolist()))
        if self.cuts.groups < len(self._nodes):
            self._copied = []

    def _integer_cuts(self, found: Findings) -> bool:
        """At a corner of integer links, `cut(x) + (cost - cut(point)) * (1 - distance(x, point))`.

        This is the integer L-shaped cut of Laporte and Louveaux (1993), without their lower bound on the cost.
        """
        away = np.where(found.point == self._limits.lower, 1.0, -1.0)
        if np.isposinf(found.lower).any():
            found.cut_off = True
            return self.cuts.forbid(found.point, np.ones(1), -away[None])
        known, lift = np.isfinite(found.levels), np.zeros(len(found.levels))
        lift[known] = np.maximum(found.lower[known] - found.levels[known], 0)
        return self.cuts.add(found.point, found.levels + lift, found.slopes - np.outer(lift, away))

    def _copy_scenarios(self, found: Findings, tolerance: float, cutoff: float) -> bool:
        """Copy the scenarios that the model underrates most, for as long as that helps."""
        if not self._later_stages.explicit or self.cuts.groups < len(self._nodes):
            return False
        finite = np.isfinite(found.lower) & np.isfinite(found.levels)
        shares = self._risk.weights_at(found.lower, self._probabilities)
        shortfall = np.where(np.isposinf(found.lower), np.inf, 0.0)
        shortfall[finite] = shares[finite] * (found.lower[finite] - found.levels[finite])
        shortfall[self._copied] = 0
        entries, before = self._later_stages.extent(self._stage)[0], len(self._copied)
        room = THRESHOLDS.extensive_entries * len(self._nodes) // max(entries, 1) - before
        for s in np.argsort(-shortfall, kind="stable")[: max(room, 0)].tolist():
            if shortfall[s] <= 0:
                break
            self._copied.append(s)
            if not self.falls_short(found, tolerance, cutoff):
                break
        return len(self._copied) > before

    def _levels(self, found: Findings) -> Array:
        levels, copied = self.cuts.levels(found.point), self._copied
        levels[copied] = np.maximum(levels[copied], found.lower[copied])
        return levels

    def _required_group_count(self) -> int | None:
        stages, chosen = self._later_stages, self._later_stages.layers[self._stage].cuts
        if chosen == "multi" or (stages.integer and stages.explicit and not self._limits.binary):
            return len(self._nodes)  # a scenario's copy needs a column for its own cost
        return 1 if chosen == "single" else None

    def _group_count(self) -> int:
        if required := self._required_group_count():
            return required
        count = len(self._nodes)
        if not self._risk.is_expectation:
            return count if count <= THRESHOLDS.multi_cut_scenarios else 1
        if self._limits.integer.any():
            return min(count, THRESHOLDS.tree_cut_groups)
        affordable = THRESHOLDS.cut_entries // max(len(self._limits.lower), 1)
        return min(count, max(min(affordable, THRESHOLDS.cut_groups), THRESHOLDS.tree_cut_groups))

    def _released_group_count(self) -> int:
        """Release 0.1 saved no groups. It split the scenarios, in their order, into this many."""
        count = len(self._nodes)
        if self._risk.is_expectation:
            return self._required_group_count() or min(count, 20 if self._limits.integer.any() else 100)
        return self._required_group_count() or (count if count <= 1000 else 1)
