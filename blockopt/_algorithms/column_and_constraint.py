"""Column-and-constraint generation for two-stage robust programs."""

import itertools
import math

from .._plan import THRESHOLDS, Structure
from .._program import Incumbent, relative_gap
from .algorithm import Context
from .cutting_plane import CuttingPlane
from .scenario_master import NoOptimum, ScenarioMaster

_ROUGHEST = 0.02  # the widest gap to which a master is solved


class ColumnAndConstraint:
    """Minimise `cost(x) + max over d in D of recourse(x, d)` (Zeng and Zhao 2013).

    The master holds a copy of the recourse for each of a few scenarios d, so its value is a bound. A scenario
    that is worse for the master's plan adds another copy. Local search finds most of these, and the worst case
    is proven only for a plan at which it finds none.
    """

    name = "column-and-constraint"

    def obstacle(self, structure: Structure) -> str | None:
        if not structure.terms or structure.terms[-1].route != self.name:
            return "the model has no exact later stage over an uncertainty set"
        return structure.needs_prices

    def solve(self, context: Context) -> None:
        master = ScenarioMaster(context)
        try:
            _start(master, context.incumbent)
            _close(master, context)
        except (
            NoOptimum
        ):  # the generic loop steps out of an unbounded master, and certifies an infeasible one
            CuttingPlane().solve(context)


def _start(master: ScenarioMaster, incumbent: Incumbent) -> None:
    """Gather scenarios on the continuous relaxation, round its plan, and give that plan a proven value."""
    for _ in range(THRESHOLDS.root_rounds):
        if not master.add_scenarios(plan := master.solve_relaxation()):
            break
    if not incumbent.done and (rounded := master.round(plan)) is not None:
        master.add_scenarios(rounded)
        master.hedge(rounded)


def _close(master: ScenarioMaster, context: Context) -> None:
    """The textbook's loop. While scenarios keep coming, a master is solved only to a part of the gap that is left."""
    incumbent, rough, share = context.incumbent, True, 1.0
    for _ in range(THRESHOLDS.brief_masters) if context.step.brief else itertools.count():
        if incumbent.done:
            return
        left = relative_gap(incumbent.value, incumbent.bound, incumbent.floor())
        final = share * master.final_gap
        gap = max(final, min(0.2 * left - incumbent.gap, _ROUGHEST) if rough else 0.0)
        plan = master.solve(gap)
        if incumbent.done or (rough := master.add_scenarios(plan)):
            continue
        if gap > final:  # a closer bound makes the proof easier
            master.hedge(plan)
            continue
        if master.prove_incumbent() or master.hedge(plan) or master.prove(plan):
            continue
        if not gap or math.isclose(plan.value, incumbent.bound, rel_tol=1e-9):
            return  # the oracle can neither find a worse scenario nor prove that there is none
        share = share / 4 if share > 0.1 else 0.0
