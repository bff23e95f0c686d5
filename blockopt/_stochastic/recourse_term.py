"""The cost of all later stages as a term of the stage before them."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._plan import THRESHOLDS
from .._program import FEASIBILITY, Array, Conic, Evaluation, Program, Run, Sparse, TermSummary
from .extensive_form import Extensive
from .later_stages import LaterStages, Limits, Witness
from .mean_scenarios import MeanScenarios
from .recourse_model import RecourseModel
from .replies import Findings
from .scenario_oracle import ScenarioOracle
from .scenario_tree import ScenarioNode


class RecourseTerm:
    """The risk of the children of `parent`, as a function of the links `inputs @ x`.

    Its `oracle` solves the scenarios, and its `minorant` keeps what they teach. With `convexify` the links may
    be fractional, and each block of the later stages stands for its convex hull.
    """

    heavy = False

    def __init__(
        self,
        later_stages: LaterStages,
        parent: ScenarioNode,
        inputs: Sparse,
        limits: Limits,
        convexify: bool = False,
    ) -> None:
        self.later_stages, self.parent, self.inputs, self.limits = later_stages, parent, inputs, limits
        layer = later_stages.layers[parent.stage]
        self.name, self.risk = layer.name, layer.risk
        self.nodes, self.probabilities = later_stages.tree.children(parent)
        nonconvex = later_stages.integer or not later_stages.explicit
        self._hulls, self.integer = nonconvex and convexify, nonconvex and not convexify
        self._has_extensive_form = later_stages.explicit and self.risk.has_formulation and not self._hulls
        self.entries, self._integers = later_stages.extent(parent.stage)
        self.oracle = ScenarioOracle(later_stages, parent, limits, convexify, RecourseTerm)
        self.priced = self.oracle.priced
        few = len(self.nodes) < THRESHOLDS.few_scenarios
        self.means = None if few else MeanScenarios.of(later_stages, parent)
        self._unbounded = False  # whether a scenario's relaxation is. Then only the extensive form is a model
        self._recent: list[Findings] = []

    @cached_property
    def minorant(self) -> RecourseModel:
        small = not self.priced and self.entries <= THRESHOLDS.mean_entries * len(self.nodes)
        mean = self.means.model(1) if self.means and small else None
        return RecourseModel(
            self.later_stages, self.parent, self.limits, mean if mean and mean.is_linear else None
        )

    @cached_property
    def magnitudes(self) -> Array:
        """How large each link is likely to be, as the first scenario's data suggest."""
        work, width = self.later_stages.work(self.nodes[0]), self.inputs.shape[0]
        links = self.later_stages.links[self.parent.stage + 1].searchsorted(work.originals)
        sizes = np.ones(width)
        sizes[links] = work.program.monolith.magnitudes[work.copies]
        spans = self.limits.upper - self.limits.lower
        return np.where(spans > 0, np.minimum(sizes, spans), sizes)

    def model(self) -> Conic:
        return self.extensive() if self._unbounded else self.minorant.problem()

    def evaluate(self, point: Array, run: Run, *, exact: bool, tolerance: float, cutoff: float) -> Evaluation:
        """Make cheap cuts first, and solve integer recourse only if the point may still beat `cutoff`.

        This is the order of Angulo, Ahmed and Dey (2016). A priced stage then has the cuts of its
        convexified recourse as well (van Ackooij and Malick 2016, section 3.1).
        """
        with run.phase("recourse"):
            found, oracle, model = self.findings(point, run), self.oracle, self.minorant
            refined = self._cheap_cuts(found, exact, tolerance, run)
            if found.unbounded and self._has_extensive_form and not self._unbounded:
                refined = self._unbounded = True
            if exact and not self._hulls and self._modelled(found) < cutoff:
                oracle.decide(found, tolerance, cutoff, run)
                if self.priced and model.falls_short(found, tolerance, cutoff):
                    oracle.dualize(found, tolerance, run)
                    refined |= model.learn(found)
                refined |= not self._unbounded and model.close(found, tolerance, cutoff)
            return self._evaluation(found, refined)

    def respond(self, point: Array, run: Run, tolerance: float) -> Evaluation:
        """The true recourse at `point`, without making cuts there."""
        with run.phase("recourse"):
            found = self.findings(point, run)
            if self._hulls:
                self.oracle.dualize(found, tolerance, run)
            else:
                if not (self.priced or self.integer):
                    self.oracle.relax(found, True, run)
                self.oracle.decide(found, tolerance, math.inf, run)
            return self._evaluation(found, False)

    def refuser(self, point: Array, run: Run) -> ScenarioNode | None:
        """The first scenario that has no feasible recourse at `point`, if there is one."""
        found = self.findings(point, run)
        self.oracle.decide(found, math.inf, math.inf, run)
        return next((node for node, lower in zip(self.nodes, found.lower) if lower == math.inf), None)

    def findings(self, point: Array, run: Run) -> Findings:
        """What is known at `point`. It is kept for the latest point, and for a few that have decisions."""
        nearest = np.round(point)
        point = np.where(self.limits.integer & (abs(point - nearest) < 1e-9), nearest, point)
        found = next((each for each in self._recent if np.array_equal(each.point, point)), None)
        run.counts["recourse_rounds"] += found is None
        found = found or Findings(point, len(self.nodes))
        others = [each for each in self._recent if each is not found and np.isfinite(each.upper).any()]
        self._recent = [found, *others[:3]]
        return found

    def complete(self) -> Conic | None:
        return self.extensive() if self._is_workable else None

    def extensive(self) -> Conic:
        """The extensive form, however large."""
        return self._extensive[0]

    def read(self, solution: Array) -> Evaluation | None:
        """Only under expectations is the extensive form's cost that of its decisions. Otherwise it bounds it."""
        problem, form = self._extensive
        if not self.is_averaged or problem.violation(x := problem.rounded(solution)) > FEASIBILITY:
            return None
        return Evaluation(problem.value(x), problem.value(x), False, Witness(form.decisions(x), False))

    def summary(self) -> TermSummary:
        return TermSummary(
            "benders",
            self.inputs.shape[0],
            self.entries if self._is_workable else math.inf,
            self._integers,
            self.limits.binary or self.has_few_digits,
            self.risk.is_worst_case,
            self.priced,
            self.later_stages.layers[self.parent.stage].cuts is not None,
        )

    def describe(self) -> str:
        groups, count = self.minorant.cuts.groups, len(self.nodes)
        cuts = (
            "one a scenario" if groups == count else "one for all" if groups == 1 else f"in {groups} groups"
        )
        how = "its blocks priced from one pool of columns" if self.priced else "each solved as one problem"
        links = self.inputs.shape[0]
        sizes = f"{count:,} scenario{'s' * (count != 1)} on {links:,} link{'s' * (links != 1)}"
        text = f"{self.risk!r} of {sizes}, {how}; cuts {cuts}"
        if not self.later_stages.integer:
            return text
        return text + (
            ", then integer L-shaped cuts" if self.summary().binary else ", then copies of scenarios"
        )

    def cuts(self) -> dict[str, Array]:
        return self.minorant.arrays()

    def restore(self, cuts: dict[str, Array]) -> None:
        self.minorant.restore(cuts)

    @property
    def is_averaged(self) -> bool:
        """Whether every stage takes the expectation."""
        return all(layer.risk.is_expectation for layer in self.later_stages.layers)

    @property
    def has_few_digits(self) -> bool:
        """Whether this is integer recourse on links that are best written in binary digits."""
        work, few = (
            self.later_stages.last_work(self.parent),
            self.limits.digits.sum() <= THRESHOLDS.link_digits,
        )
        plain = self.integer and not self.priced and self.parent.stage == 0
        return bool(few and plain and work is not None and work.linear is not None)

    @property
    def _is_workable(self) -> bool:
        return self._has_extensive_form and self.entries <= THRESHOLDS.extensive_entries

    @cached_property
    def _extensive(self) -> tuple[Conic, Extensive]:
        form = Extensive(self.later_stages, self.parent.stage + 1)
        return form.after(self.parent), form

    def _cheap_cuts(self, found: Findings, exact: bool, tolerance: float, run: Run) -> bool:
        """Add the cuts that need no integer recourse solved, and return whether any is new."""
        if self._hulls or not self.later_stages.explicit:
            if self._hulls or not exact:
                self.oracle.dualize(found, tolerance, run)
            return self.minorant.learn(found)
        # Every few rounds, solve all scenarios and read their decisions, so that a stopped run has a solution.
        due = run.counts["recourse_rounds"] % THRESHOLDS.full_round_every == 0
        if not (exact or due) and self.oracle.relax_tail(found, run) and self.minorant.learn(found):
            return True
        convex = not (self.later_stages.integer or self.limits.integer.any())
        self.oracle.relax(found, exact or (due and convex), run)
        return self.minorant.learn(found)

    def _modelled(self, found: Findings) -> float:
        if self._unbounded and not found.cut_off:
            return self.risk.value(found.lower, self.probabilities)
        return self.minorant.value(found)

    def _evaluation(self, found: Findings, refined: bool) -> Evaluation:
        upper, witness = self.risk.value(found.upper, self.probabilities), None
        if upper < math.inf:
            decisions = {node: each for subtree in found.decisions for node, each in (subtree or {}).items()}
            witness = Witness(decisions, self._hulls)
        return Evaluation(min(self._modelled(found), upper), upper, refined, witness)


def with_recourse(
    first: Program, later_stages: LaterStages, inputs: Sparse, convexify: bool = False
) -> Program:
    """The first stage with all later ones as its last term."""
    limits = Limits.of(first.monolith, inputs)
    term = RecourseTerm(later_stages, later_stages.tree.root, inputs, limits, convexify)
    return replace(first, terms=(*first.terms, term))


def recourse_of(program: Program) -> RecourseTerm | None:
    """The later stages' term, if `program` comes from `with_recourse`."""
    term = program.terms[-1] if program.terms else None
    return term if isinstance(term, RecourseTerm) and term.parent.stage == 0 else None


def first_stage(program: Program) -> Program:
    """The inverse of `with_recourse`."""
    return replace(program, terms=program.terms[:-1])
