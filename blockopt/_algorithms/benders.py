"""Benders decomposition of a stochastic program."""

import itertools
import math

import numpy as np

from .._plan import THRESHOLDS, Structure
from .._program import Array
from .._solvers import solve
from .._stochastic import RecourseTerm
from .algorithm import Context
from .branch_and_cut import BranchAndCut
from .cutting_plane import cut_integer_masters, cut_relaxation
from .first_stage import later_stages
from .master_problem import MasterProblem
from .related_programs import solve_equivalent, solve_sample
from .stabilized_cuts import StabilizedCuts, Trial, evaluate_terms
from .trust_region import TrustRegion
from .warm_master import WarmMaster

_ROOT_GAP = 1e-3  # of a relaxation that a tree will tighten anyway
_WIDENINGS = 6  # of the box in one round, before the master is solved without it


class Benders:
    """The L-shaped method (Benders 1962; Van Slyke and Wets 1969).

    The master holds the first stage. Each scenario's duals at its solution y give the cut
    `cost(x) >= cost(y) + slope @ (x - y)`. The continuous relaxation is solved first (McDaniel and Devine 1977).
    A tree then enforces the integers, and adds the cuts of Laporte and Louveaux (1993) for integer recourse.
    """

    name = "benders"

    def obstacle(self, structure: Structure) -> str | None:
        if not structure.terms or structure.terms[-1].route != self.name:
            return "the model has no later stage over scenarios"
        return structure.needs_prices

    def solve(self, context: Context) -> None:
        incumbent, problem = context.incumbent, MasterProblem(context)
        convex = incumbent.relax or not context.unpriced.base.integer.any()
        if not convex and solve_equivalent(context):
            return
        cuts = StabilizedCuts(context.unpriced, context.options.regularize)
        if context.narrowed is None and not RootLoop(context, convex).run():
            cut_relaxation(context, problem, cuts, convex)  # which can tell why the master has no optimum
        if not (incumbent.done or convex or (context.step.brief and later_stages(context).integer)):
            BranchAndCut(context).search()
        if not (incumbent.done or convex or later_stages(context).integer):
            _round_relaxation(context, problem)
        if not (convex and context.step.brief):
            cut_integer_masters(context, problem, cuts)


def _round_relaxation(context: Context, problem: MasterProblem) -> None:
    """Hold the integers that the relaxation leaves integral, and search the others (RENS: Berthold 2014).

    The mean scenarios leave the master first. The cuts have replaced them, and they would slow a MIP solver.
    """
    for term in context.program.terms:
        if isinstance(term, RecourseTerm) and term.minorant.cuts.is_complete:
            term.minorant.mean = None
    if (x := problem.relaxation(problem.build()).point) is None:
        return
    base, incumbent = context.unpriced.base, context.incumbent
    held = np.flatnonzero(base.integer & (abs(x - np.round(x))[: base.size] < 1e-7))
    for _ in range(THRESHOLDS.brief_masters):
        master = context.unpriced.master(base=base.holding(held, np.round(x)))
        with context.run.phase("search"):
            found = solve(
                master.problem, context.run, gap=0.2 * incumbent.gap, nodes=THRESHOLDS.rounding_nodes
            )
        context.run.check()
        problem.refined = False
        if found.x is not None and found.status != "unbounded":
            problem.offer(found.x, "rounding")
        if incumbent.done or not problem.refined:
            return


class RootLoop:
    """Benders' loop on the continuous relaxation, with each trial point inside a trust region."""

    def __init__(self, context: Context, convex: bool) -> None:
        self._context, self._convex = context, convex
        self._incumbent, self._run, self._lp = context.incumbent, context.run, WarmMaster()
        placed = zip(context.program.terms, context.unpriced.inputs)
        self._terms = {term: links for term, links in placed if isinstance(term, RecourseTerm)}
        self._links = np.concatenate(list(self._terms.values()))  # the master's columns for all their links
        self._integer_recourse = any(term.integer for term in self._terms)
        self._region = TrustRegion(np.concatenate([term.magnitudes for term in self._terms]))
        self._best = np.zeros(0)  # the master's solution at the region's center
        limited = context.step.brief or not convex
        self._most_rounds = max(THRESHOLDS.root_rounds, len(self._links)) if limited else math.inf

    def run(self) -> bool:
        """Returns False if the master is infeasible or unbounded.

        Only the `plain` master, which has no box, gives a bound. It is solved when the box promises no
        decrease, and at ever longer intervals besides.
        """
        start, stuck, next_bound = self._sample_solution(), False, 1
        for count in itertools.count(1):
            self._load()
            trial, plain = self._solve((start, start)) if start is not None else self._step(stuck), None
            if trial is None or count >= next_bound:
                plain, next_bound = self._solve(None), 3 * count
                if plain and self._has_converged(plain):
                    break
            if (trial := trial or plain) is None:
                return False
            start, stuck = None, not self._evaluate(trial, plain)
            if self._incumbent.done or (stuck and trial is plain) or count >= self._most_rounds:
                break
        return True

    def _step(self, stuck: bool) -> Trial | None:
        """The master's optimum in a box that is just wide enough to promise a decrease that matters."""
        region = self._region
        for _ in range(_WIDENINGS if self._context.options.regularize and not stuck else 0):
            if (box := region.box()) is None or (trial := self._solve(box)) is None:
                break
            if region.value - trial.value > self._tolerance():
                return trial
            if not region.widen(trial.point[self._links]):
                break
        return None

    def _load(self) -> None:
        with self._run.phase("master"):
            self._master = self._context.unpriced.master()
            self._lp.load(self._master.problem)

    def _solve(self, box: tuple[Array, Array] | None) -> Trial | None:
        """The master's optimum within `box`. Without a box, its value is a bound."""
        with self._run.phase("master"):
            found = self._lp.solve(self._run, box and (self._links, *box), duals=box is None)
        self._run.check()
        if found.x is None or found.status not in ("optimal", "limit"):
            return None
        if box is None and self._master.valid and found.row_duals is not None:
            prices = self._context.unpriced.coupling_duals(np.zeros(0), found.row_duals, found.cone_duals)
            self._incumbent.prove(found.bound, "master", prices)
            self._incumbent.report()
        return Trial("optimal", found.x, found.value)

    def _evaluate(self, trial: Trial, plain: Trial | None) -> bool:
        """Solve the scenarios at `trial`. Returns whether that gave a new cut or a better point."""
        context, point, tolerance = self._context, trial.point, self._tolerance(trial.value)
        value, evaluations = evaluate_terms(context.unpriced, self._master, trial, tolerance, self._run)
        self._incumbent.accept(trial.point[: context.program.shared.size], "master", 0.0, evaluations)
        slopes = [
            t.probabilities @ abs(t.findings(point[at], self._run).slopes) for t, at in self._terms.items()
        ]
        modelled = trial.value if self._master.valid else math.inf
        if moved := self._region.consider(point[self._links], modelled, value, np.concatenate(slopes)):
            self._best = trial.point
            for term, links in self._terms.items():
                term.minorant.cuts.age([each.point[links] for each in (trial, plain) if each])
        return moved or any(evaluation.refined for evaluation in evaluations)

    def _has_converged(self, plain: Trial) -> bool:
        """Whether the loop may end. The best point of a convex first stage is then offered as a solution."""
        region = self._region
        close = self._master.valid and region.value - plain.value <= self._tolerance()
        if self._incumbent.done or not close:
            return self._incumbent.done
        if not self._convex or region.center is None:
            return True
        x = self._best[: self._context.program.shared.size]
        evaluations = self._incumbent.offer(x, "master")
        if evaluations is None or self._incumbent.done or self._integer_recourse:
            return True
        # A round that solved only the tail may have underrated the point.
        region.value = self._context.program.monolith.value(x) + sum(each.lower for each in evaluations)
        return region.value - plain.value <= self._tolerance()

    def _tolerance(self, near: float | None = None) -> float:
        near = self._region.value if near is None else near
        asked = self._incumbent.tolerance(near)
        if self._convex and not self._integer_recourse:
            return 0.9 * asked
        return max(0.3 * asked, _ROOT_GAP * abs(near) if math.isfinite(near) else 0.0)

    def _sample_solution(self) -> Array | None:
        wanted = self._convex and self._context.options.regularize and self._incumbent.x is None
        return solve_sample(self._context) if wanted else None
