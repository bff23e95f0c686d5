"""Later stages that dual dynamic programming solves, alone or beside the routes on a scenario tree."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

from ..._algorithms import Solver
from ..._errors import ModelError
from ..._multistage import ROUTE, NotStagewise
from ..._plan import Plan
from ..._program import Conic, Options, Outcome, Program, Run
from ..._stochastic import ScenarioTree
from ..assembly import VariableColumns
from ..names import plural
from .stagewise import Stagewise
from .stagewise_policy import HorizonPolicy
from .templates import StageTemplates

_NO_VALUE = (
    "No upper bound on the policy's cost could be proven, so there is no value. simulate() estimates it."
)
_VALUE = "The value is a proven bound on the policy's cost, which lies between the bound and the value."


class StagewiseRecourse:
    """`program` is the first stage, with all others as its last term. A `tree` lists their scenarios, if few."""

    def __init__(
        self,
        templates: StageTemplates,
        first: Program,
        layout: VariableColumns,
        sign: float,
        check: Callable[[], None] = lambda: None,
        tree: ScenarioTree | None = None,
    ) -> None:
        self._compiled = Stagewise(templates, first, check)
        self.program, self._layout, self._sign, self._tree = self._compiled.program, layout, sign, tree

    def solver(self) -> Solver:
        return Solver(self.program)

    def extensive(self) -> Conic:
        raise ModelError(
            "The model's scenario tree cannot be listed, so it has no extensive form. Solve it as it is."
        )

    def describe(self) -> list[str]:
        horizon = self._compiled.term.horizon
        lines = [f"Recourse: {self._compiled.term.describe()}."]
        for period, table in zip(horizon.periods[1:], horizon.transitions[1:]):
            lines.append(
                f"{period.name.capitalize()} has {plural(len(table.child), 'outcome')} after "
                f"{plural(len(table.first) - 1, 'node')}, {plural(period.own, 'column')} and a state of "
                f"{plural(period.incoming, 'number')}."
            )
        return lines

    def report(self, outcome: Outcome) -> HorizonPolicy | None:
        if outcome.x is None:
            return None
        (*others, later), x = outcome.evaluations, outcome.x + 0.0
        gap = float(max(outcome.value - outcome.bound, 0.0))
        first_cost = self.program.monolith.value(x) + sum(each.upper for each in others)
        is_proven = later.witness.points is not None
        return HorizonPolicy(
            self._compiled,
            later.witness,
            self._tree,
            self._sign,
            self._layout.values(x),
            first_cost,
            self._compiled.term.inputs @ x,
            {"duality": 0.0, "approximation": gap},
            (_VALUE,) * (outcome.gap > 1e-6) if is_proven else (_NO_VALUE,),
        )


class TreeOrStagewiseSolver:
    """The solver of a scenario tree, but for `route="dual-dynamic-programming"`, which takes another program."""

    def __init__(self, on_tree: Solver, stagewise: Callable[[], StagewiseRecourse]) -> None:
        self._on_tree, self._compile = on_tree, stagewise

    def plan(self, options: Options) -> Plan:
        routes = self._on_tree.plan(replace(options, route=None)).routes
        routes += (ROUTE,) * (self._obstacle(options) is None)
        return self._solver(options).plan(options)._replace(routes=routes)

    def solve(self, options: Options, run: Run) -> Outcome:
        return self._solver(options).solve(options, run)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._on_tree, name)

    @cached_property
    def _stagewise(self) -> Solver:
        return self._compile().solver()

    def _solver(self, options: Options) -> Solver:
        if options.route != ROUTE:
            return self._on_tree
        if obstacle := self._obstacle(options):
            raise ModelError(obstacle)
        return self._stagewise

    def _obstacle(self, options: Options) -> str | None:
        try:
            self._stagewise.plan(replace(options, route=ROUTE))
        except NotStagewise as reason:
            return f"route={ROUTE!r} does not apply: {reason}."
        except ModelError as error:
            return str(error)
        return None
