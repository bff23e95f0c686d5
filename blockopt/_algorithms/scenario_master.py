"""The master problem of column-and-constraint generation, and the steps that refine it or prove its plans."""

import math
from typing import Any, NamedTuple

import numpy as np

from .. import _solvers as solvers
from .._plan import THRESHOLDS
from .._pricing import Master
from .._program import Array, Evaluation, Mask, Term, relative_gap
from .._robust import FirstStage, ScenarioTerm, by_scenarios
from .algorithm import Context
from .master_problem import MasterProblem

_SOURCE = "master"


class NoOptimum(Exception):
    """A master problem is infeasible or unbounded, or its solver has failed."""


class MasterSolution(NamedTuple):
    """A plan `x`, its `value` in the master, and the part of that value which models each term."""

    x: Array
    value: float
    modelled: list[float]


class ScenarioMaster:
    """Every block and coupling, with each worst case modelled by the scenarios found so far."""

    def __init__(self, context: Context) -> None:
        self._context, self._incumbent, self._run = context, context.incumbent, context.run
        self._first_stage = (
            context.program.monolith.relaxed() if context.incumbent.relax else context.program.monolith
        )
        asked = context.options.route == context.step.algorithm
        self._terms = [by_scenarios(term) if asked else term for term in context.program.terms]
        self._light = self._first_stage.integer.sum() <= THRESHOLDS.branch_and_cut_integers
        self._best: Array | None = None  # the plan from which a search starts
        self._solved: tuple[MasterSolution, float] | None = None  # the present master, and to what gap
        self._hedged: set[bytes] = set()
        self._tried: Array | None = None  # the last incumbent whose proof was taken further
        self._excess = 0.3 * context.incumbent.gap  # of the last proven value over the worst that is known

    @property
    def final_gap(self) -> float:
        """The part of the gap that is left for the master, by what the last proof took."""
        return max(self._incumbent.gap - 1.2 * self._excess, 0.1 * self._incumbent.gap)

    def solve_relaxation(self) -> MasterSolution:
        master = self._build()
        trial = MasterProblem(self._context).relaxation(master)
        if trial.status != "optimal" or not master.valid:
            raise NoOptimum
        return self._read(master, trial.point, 0.0 if not master.problem.integer.any() else None)

    def round(self, relaxed: MasterSolution) -> MasterSolution | None:
        """The best plan that keeps the integers which are integral in `relaxed`, if a short search finds one."""
        integer, x = self._first_stage.integer, relaxed.x
        held = np.flatnonzero(integer & (abs(x - x.round()) <= 1e-6))
        if len(held) == integer.sum():
            return relaxed
        master, gap = self._build(), 0.2 * self._incumbent.gap
        with self._run.phase("recovery"):
            found = solvers.solve(
                master.problem.holding(held, x.round()),
                self._run,
                gap=gap,
                nodes=THRESHOLDS.rounding_nodes,
                light=self._light,
            )
        self._run.check()
        if found.x is None or found.status == "unbounded":
            return None
        self._best = (plan := self._read(master, found.x)).x
        return plan

    def solve(self, gap: float) -> MasterSolution:
        """Solve the master to a relative `gap`, and pass its bound on."""
        if self._solved is not None and self._solved[1] <= gap:
            return self._solved[0]
        incumbent, master = self._incumbent, self._build()
        problem, start = master.problem, None
        if not problem.integer.any():
            return self.solve_relaxation()
        if self._best is not None:
            start = np.append(
                np.where(self._first_stage.integer, self._best, np.nan),
                [np.nan] * (problem.size - len(self._best)),
            )

        def watch(bound: float, _: Array | None) -> bool:
            if bound > incumbent.bound:
                incumbent.prove(bound, "branch-and-cut")
                incumbent.report(pause=1.0)
            return incumbent.done

        with self._run.phase("search"):
            found = solvers.solve(
                problem,
                self._run,
                gap=gap,
                slack=gap * incumbent.floor(),
                start=start,
                watch=watch,
                light=self._light,
            )
        if found.bound < math.inf:
            watch(found.bound, None)
        self._run.check()
        if found.x is None or found.status == "unbounded":
            raise NoOptimum
        reached = relative_gap(found.value, incumbent.bound, incumbent.floor())
        self._best = (plan := self._read(master, found.x, min(reached, gap))).x
        return plan

    def add_scenarios(self, plan: MasterSolution) -> bool:
        """Search locally for scenarios that are worse for `plan` than its model says. Returns whether any were."""
        tolerance = 0.1 * self._incumbent.tolerance(plan.value) / len(self._terms)
        evaluations = [
            self._evaluate(term, plan.x, False, tolerance, modelled)
            for term, modelled in zip(self._terms, plan.modelled)
        ]
        self._incumbent.accept(plan.x, _SOURCE, 0.0, tuple(evaluations))
        return any(each.refined for each in evaluations) and not self._incumbent.done

    def hedge(self, plan: MasterSolution) -> bool:
        """Choose the continuous columns of `plan` anew, with a restricted policy that proves their value.

        That is tried once for each choice of the integers. Returns whether it gave a better incumbent.
        """
        incumbent, (term, *others), integer = self._incumbent, self._terms, self._first_stage.integer
        key, before = (plan.x[integer].round() + 0.0).tobytes(), incumbent.value
        if incumbent.done or others or not isinstance(term, ScenarioTerm) or key in self._hedged:
            return False
        if plan.value + self._excess * abs(plan.value) >= incumbent.value - 0.1 * incumbent.tolerance():
            return False
        self._hedged.add(key)
        first_stage = FirstStage(self._first_stage.holding(integer, plan.x.round()), term.inputs)
        with self._run.phase("cuts"):
            tolerance = incumbent.tolerance(plan.value)
            enough = plan.modelled[0] + 0.5 * tolerance
            hedged = term.hedge(first_stage, term.inputs @ plan.x, self._run, 0.1 * tolerance, enough)
        if hedged is not None:
            incumbent.accept(hedged[0], "affine policy", 0.0, hedged[1:])
            self._excess = max(incumbent.value - plan.value, 0.0) / max(abs(plan.value), incumbent.floor())
        return incumbent.value < before

    def prove_incumbent(self) -> bool:
        """Tighten the incumbent's worst case, if what is known of it leaves room to meet the gap."""
        incumbent = self._incumbent
        if incumbent.x is None or incumbent.x is self._tried:
            return False
        known = self._first_stage.value(incumbent.x) + sum(each.lower for each in incumbent.evaluations)
        if incumbent.sufficient - known < 0.2 * (incumbent.value - known):
            return False
        refined = self.prove(
            MasterSolution(incumbent.x, known, [each.lower for each in incumbent.evaluations])
        )
        self._tried = incumbent.x
        return refined

    def prove(self, plan: MasterSolution) -> bool:
        """Bound the worst case of `plan` until the gap is met. Returns whether that or a new scenario came of it."""
        incumbent, x = self._incumbent, self._first_stage.rounded(plan.x)
        room = max(incumbent.sufficient - plan.value, 0.0) / len(self._terms)
        tolerance = 0.1 * (room or incumbent.tolerance(plan.value) / len(self._terms))
        evaluations = [
            self._evaluate(term, x, True, tolerance, modelled + max(room - tolerance, 0.0))
            for term, modelled in zip(self._terms, plan.modelled)
        ]
        incumbent.accept(x, _SOURCE, 0.0, tuple(evaluations))
        self._run.check()
        return incumbent.done or any(each.refined for each in evaluations)

    def _evaluate(self, term: Term, x: Array, exact: bool, tolerance: float, enough: float) -> Evaluation:
        """A worst case is of no interest up to `enough`. Its proof ends at a scenario beyond that."""
        self._run.check()
        self._run.counts["term_calls"] += 1
        options: dict[str, Any] = {"exact": exact, "tolerance": tolerance, "cutoff": math.inf}
        if isinstance(term, ScenarioTerm):
            options["enough"] = enough
            if exact and self._incumbent.x is not None:
                options["cutoff"] = enough + 2 * tolerance
        with self._run.phase("cuts"):
            evaluation = term.evaluate(term.inputs @ x, self._run, **options)
        if evaluation.refined:
            self._solved = None
        return evaluation

    def _build(self) -> Master:
        with self._run.phase("master"):
            models = [
                term.tightened_model(self._binary(term)) if isinstance(term, ScenarioTerm) else term.model()
                for term in self._terms
            ]
            master = self._context.unpriced.master(models)
        return master._replace(problem=master.problem.relaxed()) if self._incumbent.relax else master

    def _binary(self, term: Term) -> Mask:
        """Which of the term's aggregates are binary columns."""
        problem, inputs = self._first_stage, term.inputs
        binary = problem.integer & (problem.lower >= 0) & (problem.upper <= 1)
        return (np.diff(inputs.indptr) == 1) & (inputs @ binary.astype(float) == 1)

    def _read(self, master: Master, point: Array, gap: float | None = None) -> MasterSolution:
        """The plan at `point`. If that solves the master to a `gap`, it is kept until a term's model changes."""
        modelled = [model.value(point[columns]) for model, columns in master.models]
        plan = MasterSolution(point[: self._first_stage.size], master.problem.value(point), modelled)
        self._solved = None if gap is None else (plan, gap)
        return plan
