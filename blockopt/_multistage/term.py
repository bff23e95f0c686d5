"""All later stages as one term of the first, which keeps what dual dynamic programming has learnt."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._program import Array, Conic, Evaluation, Run, Sparse, TermSummary
from .approximations import Cuts, Points
from .cost_to_go import first_approximations
from .horizon import Horizon
from .policy import StagewisePolicy
from .stage_problem import interpolated

ROUTE = "dual-dynamic-programming"


class HorizonTerm:
    """The cost to go after the first stage of `horizon`, as a function of the first state `inputs @ x`."""

    name, heavy = "the later stages", False

    def __init__(self, horizon: Horizon, inputs: Sparse) -> None:
        self.horizon, self.inputs, self.integer = horizon, inputs, horizon.last_integer > 0
        self.outer, self.inner = first_approximations(horizon)
        self.follows_points = not self.integer  # else the policy is that of the cuts, and has no proven cost

    def model(self) -> Conic:
        cuts, size = self.outer[0][0], self.inputs.shape[0]
        model = cuts.attached(Conic.make(np.zeros(size)), np.arange(size), 1.0)
        return model if cuts.is_bounded else model.costless().but(offset=-math.inf)

    def evaluate(self, point: Array, run: Run, **_: Any) -> Evaluation:
        """Both approximations as they stand. The witness is the policy that costs no more than the upper one."""
        cuts, upper = self.outer[0][0], math.inf
        if self.follows_points:
            upper = float(interpolated(self.inner[0][0], point[None], Run(solver=run.solver))[0])
        policy = StagewisePolicy(
            self.horizon.periods,
            self.horizon.transitions,
            [list(stage) for stage in self.outer],
            [list(stage) for stage in self.inner] if upper < math.inf else None,
        )
        return Evaluation(min(float(cuts.at(point[None])[0]), upper), upper, False, policy)

    def complete(self) -> None:
        return None

    def read(self, solution: Array) -> None:
        return None

    def summary(self) -> TermSummary:
        return TermSummary(ROUTE, self.inputs.shape[0], math.inf)

    def describe(self) -> str:
        return "cuts below the cost to go of each stage, and an interpolation above it"

    def cuts(self) -> dict[str, Array]:
        found = _packed(
            [(c.rows, c.trials, c.heights, c.highest) for stage in self.outer for c in stage], "outer"
        )
        return found | _packed([(p.states, p.values) for stage in self.inner for p in stage], "inner")

    def restore(self, cuts: dict[str, Array]) -> None:
        """Take the saved approximations, unless those in hand rest on more trials."""
        outer, inner = iter(_unpacked(cuts, "outer", 4)), iter(_unpacked(cuts, "inner", 2))
        saved, proven = [], []
        for period, points in zip(self.horizon.periods, self.inner):
            size, is_convex = len(period.outgoing), points[0].is_convex
            saved.append(
                [
                    Cuts(
                        rows.reshape(-1, size + 2),
                        trials.reshape(len(heights), size),
                        heights,
                        top.astype(int),
                    )
                    for _, (rows, trials, heights, top) in zip(points, outer)
                ]
            )
            proven.append([Points(s.reshape(len(v), size), v, is_convex) for _, (s, v) in zip(points, inner)])
        if sum(len(c.trials) for s in saved for c in s) >= sum(len(c.trials) for s in self.outer for c in s):
            self.outer[:], self.inner[:] = saved, proven


def _packed(records: Sequence[Sequence[Array]], name: str) -> dict[str, Array]:
    arrays = [array.ravel() for record in records for array in record]
    return {
        name: np.concatenate(arrays, dtype=float),
        f"{name} sizes": np.array([len(each) for each in arrays]),
    }


def _unpacked(saved: dict[str, Array], name: str, fields: int) -> list[list[Array]]:
    arrays = np.split(saved[name], saved[f"{name} sizes"].cumsum()[:-1])
    return [arrays[start : start + fields] for start in range(0, len(arrays), fields)]
