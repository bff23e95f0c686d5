"""The cutting-plane method on a program's terms, with every block kept in the master."""

import itertools
import math

import numpy as np

from .._plan import THRESHOLDS, Structure
from .._pricing import Master
from .._program import Array, Evaluation, relative_gap
from .algorithm import Context, Verdict
from .branch_and_cut import BranchAndCut
from .master_problem import NEAR, MasterProblem
from .stabilized_cuts import StabilizedCuts, Trial


class CuttingPlane:
    """Solve `min cost(x) + model(x)`, evaluate the terms at its solution, and add their cuts to the model.

    The master's value is a bound, since the model never exceeds the terms (Kelley 1960). For a worst case, each
    cut is a realization that was worst for some solution (Mutapcic and Boyd 2009).
    """

    name = "cutting-plane"

    def obstacle(self, structure: Structure) -> str | None:
        if not structure.terms or structure.terms[-1].route != self.name:
            return "the model has no worst case that is found by an oracle"
        return structure.needs_prices

    def solve(self, context: Context) -> None:
        incumbent, problem = context.incumbent, MasterProblem(context)
        cuts = StabilizedCuts(context.unpriced, context.options.regularize)
        convex = incumbent.relax or not context.unpriced.base.integer.any()
        if context.narrowed is None:
            cut_relaxation(context, problem, cuts, convex)
        if not (incumbent.done or convex or context.step.brief):
            BranchAndCut(context).search()
        if not (convex and context.step.brief):
            cut_integer_masters(context, problem, cuts)


def cut_relaxation(context: Context, problem: MasterProblem, cuts: StabilizedCuts, convex: bool) -> None:
    """Cutting planes on the continuous relaxation. They finish a convex program, and give the prices."""
    incumbent, size = context.incumbent, context.program.shared.size

    def notice(trial: Trial, evaluations: tuple[Evaluation, ...]) -> bool:
        incumbent.accept(trial.point[:size], "master", 0.0, evaluations)
        return incumbent.done

    def tolerance(trial: Trial) -> float:
        return (0.3 if convex else 1.0) * incumbent.tolerance(trial.value)

    rounds: float = THRESHOLDS.root_rounds
    while not incumbent.done:
        _, plain, center = cuts.refine(
            problem.relaxation, tolerance, context.run, rounds=rounds, notice=notice
        )
        if plain.status == "infeasible":
            raise Verdict("infeasible")
        if plain.status != "optimal" or not convex:
            return
        problem.refined = False
        for point in (center, plain.point):
            if point is not None and not incumbent.done:
                problem.offer(point, "master")
        if context.step.brief or (rounds == math.inf and not problem.refined):
            return
        rounds = math.inf


def cut_integer_masters(context: Context, problem: MasterProblem, cuts: StabilizedCuts) -> None:
    """Mixed-integer masters, each with the cuts that the solutions of the one before have earned.

    While those cuts still change the model, a master is solved only to a part of the gap that is left.
    """
    incumbent, gap, trusted = context.incumbent, 0.5 * context.incumbent.gap, False
    for _ in range(THRESHOLDS.brief_masters) if context.step.brief else itertools.count():
        if incumbent.done:
            return
        master, left = problem.build(), relative_gap(incumbent.value, incumbent.bound, incumbent.floor())
        rough = 0.0 if trusted else min(0.2 * left, NEAR)
        found = problem.search(master, max(gap, rough))
        if found.x is not None and found.status != "unbounded" and problem.refined and not incumbent.done:
            _polish(context, problem, cuts, found.x)
        if trusted := not problem.refined:
            if context.step.brief or not master.problem.integer.any():
                return
            if rough <= gap:
                if not gap or found.status != "optimal":
                    return
                gap = 0.0


def _polish(context: Context, problem: MasterProblem, cuts: StabilizedCuts, point: Array) -> None:
    """Hold a solution's integers, and let cheap cuts settle its continuous columns."""
    base, incumbent = context.unpriced.base, context.incumbent
    if not base.integer.any() or base.integer[: context.program.shared.size].all():
        return

    def solve(master: Master) -> Trial:
        return problem.relaxation(master._replace(valid=False))

    held = base.holding(np.flatnonzero(base.integer), point)
    found = cuts.refine(
        solve, lambda t: 0.1 * incumbent.tolerance(t.value), context.run, base=held, rounds=20
    )
    if found.center is not None and found.plain.value < incumbent.value:
        problem.offer(found.center, "master")
