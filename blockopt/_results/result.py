"""The result of a solve."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from .._compiler.tree import evaluate, survey
from .._errors import ModelError
from .._program import Progress
from .display import amount, html_table, percent, plural, text_table
from .replay import Realization, Replay, Simulation
from .values import Rules, Values


@dataclass(frozen=True)
class Stats:
    """The effort of one solve. `sweeps` is block calls per block, and `times` splits `time` by phase."""

    block_calls: int = 0
    sweeps: float = 0.0
    time: float = 0.0
    times: dict[str, float] = field(default_factory=dict)
    counts: dict[str, int] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """How a solve ended, with its own copy of the solution: `result[variable]`.

    Attributes:
        status: Why the run stopped: "optimal", "infeasible", "unbounded", "time_limit", "interrupted"
            or "stalled".
        value: The true cost of the solution, its worst case or recourse included; None without one.
        bound: A proven bound on the optimum, which is infinite while there is none.
        gap: `abs(value - bound) / abs(value)`.
        prices: The first stage's couplings' dual values by name, signed as CVXPY's `dual_value`.
        worst_case: For each `Uncertain`, the realization that is worst for the solution.
        worst_case_by_name: The same by the name of each declaration, for an `Uncertain` that is in several.
        value_range: Both sides of the solution's cost where its worst case is only bounded, else None.
        scenarios: The later stages' decisions and cost in each scenario.
        rules: For each variable of an affine stage, its rule: a `constant` and `coefficients` by `Uncertain`.
        recourse_gaps: The "duality" and "approximation" parts of a scenario model's absolute gap.
        history: The best bound and value over time, and what found each.
        message: What made the model infeasible or unbounded, or the run stall.
        notes: What else there is to know about `value` and `bound`.
        steps: The algorithms that ran, in order: the `route`, and then those to which it handed over.
    """

    __module__ = "blockopt"

    status: str
    value: float | None = None
    bound: float = -math.inf
    gap: float = math.inf
    prices: dict[str, Any] = field(default_factory=dict)
    worst_case: Mapping[Any, Any] = field(default_factory=Values)
    worst_case_by_name: dict[str, Mapping[Any, Any]] = field(default_factory=dict)
    value_range: tuple[float, float] | None = None
    scenarios: Sequence[Any] = ()
    rules: Rules = field(default_factory=Rules)
    recourse_gaps: dict[str, float] = field(default_factory=dict)
    history: tuple[Progress, ...] = ()
    stats: Stats = field(default_factory=Stats)
    message: str = ""
    notes: tuple[str, ...] = ()
    steps: tuple[str, ...] = ()
    _solution: Values = field(default_factory=Values)
    _replay: Replay | None = None

    __iter__ = None  # indexing does not make it a sequence

    @property
    def route(self) -> str | None:
        """The algorithm with which the solve began; None if it was stopped before that."""
        return self.steps[0] if self.steps else None

    def __getitem__(self, key: Any) -> Any:
        """The value of a variable, a variable's name or an expression; None without a solution.

        What depends on a later stage's variable has one entry for each scenario along a new first axis.
        """
        if not isinstance(key, (str, cp.Expression)):
            raise KeyError(f"Index a result with a variable, its name or an expression, not {key!r}.")
        if self.value is None and not self._solution:
            return None
        if isinstance(key, (str, cp.Variable)):
            if self._replay and key in self._replay.later and key not in self._solution:
                return self._replay.policy.value_of(self._replay.later[key])
            return self._solution[key]
        found, read = survey([key]), self._replay.parameters if self._replay else {}
        values = {variable: self[variable] for variable in found.variables}
        if any(value.shape != variable.shape for variable, value in values.items()):
            leaves = (*found.variables, *found.uncertains)
            by_scenario = ({leaf: scenario[leaf] for leaf in leaves} for scenario in self.scenarios)
            return np.array([evaluate(key, read | each) for each in by_scenario])
        values |= {uncertain: self.worst_case[uncertain] for uncertain in found.uncertains}
        return evaluate(key, read | values)[()]

    def evaluate(self, realization: Mapping[Any, Any]) -> Realization:
        """What the first-stage solution costs if each `Uncertain` takes the value in `realization`.

        Later stages respond as well as they can. The values need not lie in their sets.
        """
        return self._live().evaluate(realization)

    def simulate(self, samples: int | Mapping[Any, Any], seed: Any = None) -> Simulation:
        """`evaluate` for `samples` draws from the sets, or for realizations given along a first axis."""
        return self._live().simulate(samples, seed)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result as plain arrays. The file appears whole or not at all."""
        from .storage import save

        save(self, path)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Result:
        """Read a saved result. Variables and uncertains find their values in it by name."""
        from .storage import load

        return load(path)

    def _live(self) -> Replay:
        if self._replay is None:
            cause = "has no solution" if self.value is None else "was read from a file, without its model"
            raise ModelError(
                f"This result {cause}, so it cannot be evaluated. Solve the model for one that can."
            )
        return self._replay

    def _summary(self) -> list[tuple[str, str]]:
        stats = self.stats
        effort = f"{stats.time:.2f} s"
        if stats.block_calls:
            effort += f", {plural(stats.block_calls, 'block call')} ({stats.sweeps:.1f} sweeps)"
        rows = [("status", self.status), ("value", amount(self.value)), ("bound", amount(self.bound))]
        rows += [("gap", percent(self.gap)), ("effort", effort)]
        rows += [("route", ", then ".join(self.steps))] if self.steps else []
        rows += [("message", self.message)] if self.message else []
        return rows + [("note", note) for note in self.notes]

    def __str__(self) -> str:
        return text_table(self._summary())

    def __repr__(self) -> str:
        return f"<blockopt.Result, {self.status}: {self._figures()}>"

    def _figures(self) -> str:
        return f"value {amount(self.value)}, bound {amount(self.bound)}, gap {percent(self.gap)}"

    def _repr_html_(self) -> str:
        return html_table(self._summary())


class Family(list[Result]):
    """The results of `solve_family`. `tree` holds the evaluation points that the members shared, if any."""

    def __init__(self, results: Iterable[Result], tree: Any = None) -> None:
        super().__init__(results)
        self.tree = tree

    def _repr_html_(self) -> str:
        lines = (
            f"{each.status}: {each._figures()}, {plural(each.stats.block_calls, 'block call')}"
            for each in self
        )
        return html_table([(str(index), line) for index, line in enumerate(lines)])
