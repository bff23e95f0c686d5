"""Bounding a stochastic program by solving its stages apart."""

import math
from dataclasses import replace

from .._plan import Structure
from .._program import relative_gap
from .._stochastic import first_stage, recourse_of
from .algorithm import Context
from .first_stage import later_stages, respond

_ROUGH_GAP, _FINE_GAP = 1e-2, 1e-4  # between them the gap is tightened by steps, so that solutions come early
_SCENARIO_SHARE = 0.15  # of the gap, which the scenarios' bounds may leave unproven
_SOURCE = "first stage alone"


class StageRelaxation:
    """Drop the links between the stages, so that their bounds add up. Then price the first stage's solution.

    This is the first iteration of van Ackooij and Malick (2016). It meets the gap where the links matter little.
    """

    name = "stage-relaxation"

    def obstacle(self, structure: Structure) -> str | None:
        term = recourse_of(structure.program)
        fits = term is not None and term.integer and term.priced and term.later_stages.explicit
        return None if fits else "the model has no later stage of many integer blocks"

    def solve(self, context: Context) -> None:
        incumbent, term, run, gaps = (
            context.incumbent,
            later_stages(context),
            context.run,
            [context.incumbent.gap],
        )
        while 1.5 * max(gaps[0], _FINE_GAP) < _ROUGH_GAP:
            gaps.insert(0, min(4 * max(gaps[0], _FINE_GAP), _ROUGH_GAP))
        solver = context.memory.setdefault(self.name, context.solver(first_stage(context.program)))
        with run.phase("recourse"):
            magnitude = term.oracle.magnitude(run)
        for gap in gaps:
            with run.part() as inner:
                alone = solver.solve(
                    replace(context.options, gap=0.5 * gap, route=None), inner, size=magnitude
                )
            run.check()
            if (
                alone.x is None
                or (size := abs(value := respond(context, solver.incumbent, math.inf, _SOURCE))) == math.inf
            ):
                return
            enough = value - 0.999 * incumbent.gap * size - alone.bound
            with run.phase("recourse"):
                found = term.findings(term.inputs @ alone.x, run)
                floor = term.oracle.floor(found, _SCENARIO_SHARE * gap * size, enough, run)
                term.minorant.learn(found)
            if math.isfinite(floor):
                incumbent.prove(alone.bound + floor, "stages apart")
                incumbent.report()
            if math.isfinite(floor) and not incumbent.done:
                spare = (1 - _SCENARIO_SHARE) * gap * size - (alone.value - alone.bound)
                respond(context, solver.incumbent, max(spare, 0.1 * gap * size), _SOURCE)
            if incumbent.done or relative_gap(incumbent.value, incumbent.bound, incumbent.floor()) > 3 * gap:
                return  # what is left of the gap is due to the links
