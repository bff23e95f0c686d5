"""The result of a solve."""

from __future__ import annotations

import math
import os
import pickle
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from .._errors import ModelError
from .._program import Progress
from .display import amount, html_table, percent, plural, text_table
from .estimate import Estimate, estimate
from .frames import frame
from .lookup import Lookup, key_name
from .progress_line import showing_share
from .replay import Realization, Replay, Simulation
from .saved_policy import SavedPolicy
from .values import Rules, Values, WorstDistribution


@dataclass(frozen=True)
class Stats:
    """The effort of one solve. `sweeps` is block calls per block, and `times` splits `time` by phase."""

    block_calls: int = 0
    sweeps: float = 0.0
    time: float = 0.0
    times: dict[str, float] = field(default_factory=dict)
    counts: dict[str, int] = field(default_factory=dict)


class History(tuple[Progress, ...]):
    """The best bound and value over time, and what found each."""

    def to_frame(self) -> Any:
        """A pandas table with one row a step. A missing value is NaN."""
        table = frame("step", {name: [getattr(step, name) for step in self] for name in Progress._fields})
        return table.astype({"value": float})


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """How a solve ended, with its own copy of the solution: `result[variable]`.

    Attributes:
        status: Why the run stopped: "optimal", "infeasible", "unbounded", "time_limit", "interrupted"
            or "stalled".
        value: The true cost of the solution, its worst case or recourse included; None without one.
        bound: A proven bound on the optimum, which is infinite while there is none.
        gap: `abs(value - bound) / abs(value)`.
        prices: The couplings' dual values by name, signed as CVXPY's `dual_value`. A later stage's have one
            entry for each scenario.
        worst_case: For each `Uncertain`, the realization that is worst for the solution.
        worst_case_by_name: The same by the name of each declaration, for an `Uncertain` that is in several.
        worst_distribution: For each observed `Uncertain`, the `(points, weights)` under which the mean cost is
            the value. All have the same weights, and together they are the joint distribution.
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
    prices: Mapping[str, Any] = field(default_factory=dict)
    worst_case: Mapping[Any, Any] = field(default_factory=Values)
    worst_case_by_name: dict[str, Mapping[Any, Any]] = field(default_factory=dict)
    value_range: tuple[float, float] | None = None
    scenarios: Sequence[Any] = ()
    rules: Rules = field(default_factory=Rules)
    recourse_gaps: dict[str, float] = field(default_factory=dict)
    history: History = field(default=History())
    stats: Stats = field(default_factory=Stats)
    message: str = ""
    notes: tuple[str, ...] = ()
    _solution: Values = field(default_factory=Values)
    _replay: Replay | None = None
    steps: tuple[str, ...] = ()
    _others: Lookup = field(default_factory=Lookup)  # later stages' variables, data and parameters
    _copies: dict[tuple[int, str], Values] = field(default_factory=dict)
    worst_distribution: WorstDistribution = field(default_factory=WorstDistribution)
    _saved_policy: SavedPolicy | None = None  # stands in for `_replay` in a result from a file

    __iter__ = None  # indexing does not make it a sequence

    @property
    def route(self) -> str | None:
        """The algorithm with which the solve began; None if it was stopped before that."""
        return self.steps[0] if self.steps else None

    def __getitem__(self, key: Any) -> Any:
        """The value of a variable, an `Uncertain`, a name or an expression; None without a solution.

        What differs between scenarios has one entry for each along a new first axis.
        """
        if not isinstance(key, (str, cp.Expression)):
            raise KeyError(f"Index with a variable, an Uncertain, a name or an expression, not {key!r}.")
        return None if self.value is None and not self._solution else self._lookup[key]

    def copies(self, block: Any) -> list[Lookup]:
        """The solution of each copy of a `block`. Index each as a result; the list is empty without a solution."""
        if not hasattr(block, "_depth"):
            raise ModelError(f"copies takes the Block that block() returned, not {block!r}.")
        if (stacks := self._copies.get((block._depth, block.name))) is None:
            return [self._lookup] if self._solution or self.value is not None else []

        def one(number: int) -> Lookup:
            own = Values(list(stacks), [array[number] for array in stacks.arrays])
            return replace(self._lookup, overrides=own)

        return [one(number) for number in range(len(stacks.arrays[0]))] if stacks else []

    def evaluate(self, realization: Mapping[Any, Any]) -> Realization:
        """What the first-stage solution costs if each `Uncertain` takes the value in `realization`.

        Later stages respond as well as they can. The values need not lie in their sets. A first-stage variable
        that is given a value takes it in place of the solution's. Keys may be names.

        An `Uncertain` may be given a set in place of a value. The answer is then the plan's worst case over it.
        """
        return (self._saved_policy or self._live()).evaluate(realization)

    def simulate(
        self,
        samples: int | Mapping[Any, Any],
        seed: Any = None,
        *,
        plan: Mapping[Any, Any] | None = None,
        verbose: bool = False,
    ) -> Simulation:
        """`evaluate` for `samples` draws from the sets, or for realizations given along a first axis.

        `samples` may be a pandas table with one row a realization. `plan` gives other values to first-stage
        variables, and `verbose` shows the progress.
        """
        replay = self._saved_policy or self._live()
        with showing_share("Simulating") if verbose else nullcontext(lambda _: None) as report:
            return replay.simulate(samples, seed, {} if plan is None else plan, report)

    def estimate(
        self,
        confidence: float = 0.95,
        seed: Any = None,
        *,
        replications: int = 20,
        samples: int | None = None,
    ) -> Estimate:
        """A confidence interval for the optimum under the distributions that `Scenarios.draw` has sampled.

        It solves the model on `replications` fresh samples, and prices this plan on `samples` further draws: by
        default as many as the replications have in all.
        """
        return estimate(self._live(), confidence, seed, replications, samples)

    def to_frame(self, *keys: Any) -> Any:
        """A pandas table with one row a scenario: its probability, its cost, and `keys` or else all values.

        An array has one column for each entry. A model without scenarios has one row.
        """
        if self.value is None:
            return frame("scenario", {"probability": [], "cost": []})
        rows = [(each.probability, each.cost) for each in self.scenarios]
        chances, costs = np.array(rows or [(1.0, self.value)], float).T
        lookup = self._lookup if rows else replace(self._lookup, variables=[self._solution], data=Values())
        return lookup.frame("scenario", {"probability": chances, "cost": costs}, keys)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result as plain arrays. The file appears whole or not at all."""
        from .storage import save

        save(self, path)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Result:
        """Read a saved result. Variables and uncertains find their values in it by name."""
        from .storage import load

        return load(path)

    @cached_property
    def _lookup(self) -> Lookup:
        variables = [self._solution, *self._others.variables[1:]]
        return replace(self._others, variables=variables, worst_case=Values.of(self.worst_case))

    def __getstate__(self) -> dict[str, Any]:
        """A model that cannot be pickled, as with a local function for an oracle, is left behind."""
        state = {name: value for name, value in vars(self).items() if name != "_lookup"}
        try:
            pickle.dumps(self._replay)
        except (AttributeError, TypeError, RecursionError, pickle.PicklingError):
            state["_replay"] = None
        return state

    def _live(self) -> Replay:
        if self._replay is None:
            cause = (
                "has no solution"
                if self.value is None
                else "was read from a file or a pickle, without its model"
            )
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

    def __init__(self, results: Iterable[Result], tree: Any = None, varied: Values | None = None) -> None:
        super().__init__(results)
        self.tree, self._varied = tree, varied or Values()

    def to_frame(self, *keys: Any) -> Any:
        """A pandas table with one row a member: how it ended, its parameter, and `keys` or else its first stage."""
        solved = next((each for each in self if each.value is not None), None)
        arrays = [
            (name, values[: len(self)]) for name, values in zip(self._varied.names, self._varied.arrays)
        ]
        for key in (keys or solved._solution) if solved else ():
            missing = np.full(np.shape(solved[key]), np.nan)  # type: ignore[index]
            arrays.append((key_name(key), np.array([missing if r.value is None else r[key] for r in self])))
        leading = {
            name: [getattr(each, name) for each in self] for name in ("status", "value", "bound", "gap")
        }
        leading |= {name: [getattr(each.stats, name) for each in self] for name in ("time", "block_calls")}
        return frame("member", leading, arrays).astype({"value": float})

    def _repr_html_(self) -> str:
        lines = (
            f"{each.status}: {each._figures()}, {plural(each.stats.block_calls, 'block call')}"
            for each in self
        )
        return html_table([(str(index), line) for index, line in enumerate(lines)])
