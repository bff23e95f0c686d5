"""A model's later stages, compiled: on a scenario tree, by the robust compiler, or else stage by stage."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

from ..._algorithms import Solver
from ..._algorithms.conflicts import conflicting_scenarios
from ..._errors import ModelError
from ..._multistage import NotStagewise, StagewisePolicy
from ..._program import Conic, Outcome, Program
from ..._sets import Scenarios
from ..._stochastic import RecourseTerm, ScenarioTree, with_recourse
from ..assembly import VariableColumns
from ..declarations import StageSpec
from ..names import plural
from ..policy import Policy
from .distributions import check_distributions, is_unlisted, listed_sets
from .functions import check_functions
from .layers import on_tree, scenario_tree
from .observe import risk_of
from .policy import TreePolicy
from .stagewise_recourse import StagewiseRecourse, TreeOrStagewiseSolver
from .templates import StageTemplates, observation_depths


def compile_recourse(
    later: Sequence[StageSpec],
    first: Program,
    layout: VariableColumns,
    sign: float,
    check: Callable[[], None] = lambda: None,
) -> Any:
    """The stages after the `first`, whose variables are at `layout`. The model's value is `sign` times the cost."""
    from ..robust.adjustable import Adjustable  # these build on this package
    from ..robust.distributional import Distributional

    check_functions(later)
    check_distributions(later)
    if is_unlisted(later[0]):
        return Distributional(later, first, layout, sign, check)
    depths, is_exact = observation_depths(later), all(stage.policy == "exact" for stage in later)
    is_listed = is_exact and all(isinstance(uncertain.set, Scenarios) for uncertain in depths)
    try:
        if not is_listed:
            return Adjustable(later, first, layout, sign, check)
        tree = scenario_tree(depths, len(later), listed_sets(later))
    except ModelError as refusal:
        if not is_exact or (len(later) == 1 and (is_listed or risk_of(later[0]).is_worst_case)):
            raise
        try:
            return StagewiseRecourse(StageTemplates(later, first, layout, check), first, layout, sign, check)
        except NotStagewise as reason:
            raise ModelError(f"{refusal} Dual dynamic programming does not apply, since {reason}.") from None
    return TreeRecourse(later, tree, first, layout, sign, check)


class TreeRecourse:
    """Stages that observe scenario sets. `program` is the first stage, with them as its last term."""

    def __init__(
        self,
        later: Sequence[StageSpec],
        tree: ScenarioTree,
        first: Program,
        layout: VariableColumns,
        sign: float,
        check: Callable[[], None],
    ) -> None:
        self._templates, self._layout, self._sign = StageTemplates(later, first, layout, check), layout, sign
        self._later_stages = on_tree(self._templates, tree, check)
        self.program = with_recourse(first, self._later_stages, self._templates.inputs)
        term = self.program.terms[-1]
        assert isinstance(term, RecourseTerm)
        self._term = term
        self._stagewise = cache(partial(StagewiseRecourse, self._templates, first, layout, sign, tree=tree))

    def solver(self) -> Solver | TreeOrStagewiseSolver:
        solver = Solver(self.program, diagnose=partial(conflicting_scenarios, self.program))
        return TreeOrStagewiseSolver(solver, self._stagewise) if len(self._templates.stages) > 1 else solver

    def extensive(self) -> Conic:
        """All scenarios as one problem on (links, columns of its own), however large."""
        for layer in self._later_stages.layers:
            if not layer.risk.has_formulation:
                raise ModelError(
                    f"The risk measure {layer.risk!r} of {layer.name} is known only by its weights, "
                    "so the model has no extensive form. Solve it as it is."
                )
        if not self._later_stages.explicit:
            raise ModelError(
                "A later stage has an oracle block, or a worst case that is known only through cuts, "
                "so the model has no extensive form. Solve it as it is."
            )
        return self._term.extensive()

    def describe(self) -> list[str]:
        later_stages, lines = self._later_stages, []
        for depth, (layer, program) in enumerate(zip(later_stages.layers, later_stages.samples), 1):
            sizes = [plural(len(program.blocks), "block"), plural(program.shared.size, "column")]
            lines.append(
                f"{layer.name.capitalize()} has {plural(later_stages.tree.count(depth), 'node')} of "
                f"{', '.join(sizes)} and {plural(len(program.shared.row_upper), 'coupling row')}."
            )
        return [f"Recourse: {self._term.describe()}.", *lines]

    def report(self, outcome: Outcome) -> Policy | None:
        if outcome.evaluations and isinstance(outcome.evaluations[-1].witness, StagewisePolicy):
            return self._stagewise().report(outcome)
        if outcome.x is None or not math.isfinite(outcome.value):
            return None
        later, x = outcome.evaluations[-1], outcome.x + 0.0
        gap = float(max(outcome.value - outcome.bound, 0.0))
        approximation = float(min(later.upper - later.lower, gap))
        gaps = {"duality": gap - approximation if gap < math.inf else gap, "approximation": approximation}
        first, links = self._layout.values(x), self._templates.inputs @ x
        return TreePolicy(
            self._templates,
            self._later_stages,
            self._sign,
            first,
            outcome.value - later.upper,
            links,
            later.witness,
            gaps,
        )
