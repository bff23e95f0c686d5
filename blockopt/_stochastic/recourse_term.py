"""The cost of all later stages as a term of the stage before them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from .._plan import THRESHOLDS
from .._program import FEASIBILITY, Array, Conic, Evaluation, Indices, Mask, Program, Run, Sparse, TermSummary
from .benders_cuts import Cuts
from .later_stages import Decision, Extensive, LaterStages, Limits, Witness
from .mean_scenarios import Means
from .priced_scenarios import PricedScenarios, nearest_first
from .scenario_problems import Reply, ScenarioProblems
from .scenario_tree import Node
from .scenario_workers import PricedWorkers, ScenarioWorkers

_WORKABLE = 2_000_000  # entries of an extensive form
_MANY_BLOCKS = 10  # integer blocks of a stage, from which it is priced if it has many integers too
_WARM = 4_000_000  # entries of all the LPs that are kept warm, each counting as at least 2,000
_KEPT = 10_000_000  # entries of all the scenarios' problems that are kept in memory
_FEW_SCENARIOS = 5  # the cuts of fewer are as cheap as the bound from their mean
_MEAN = 10_000  # entries that the mean scenario may add to the master
_PER_LANE = 3  # priced scenarios, at least; fewer gain more from solving their blocks in parallel
_CHECK_EVERY = 4  # rounds; a check costs about as much as a warm LP
_GROUPS = 100  # of scenarios that share a cut; fewer for a master that is solved at many nodes


def is_priced(later_stages: LaterStages, stage: int, convexify: bool) -> bool:
    """Whether the scenarios of `stage` are solved by pricing their blocks, and not each as one problem."""
    if not later_stages.explicit or (convexify and later_stages.integer):
        return True
    problems = [block.problem for block in later_stages.samples[-1].blocks]
    counts = [int(problem.integer.sum()) for problem in problems if isinstance(problem, Conic)]
    many = np.count_nonzero(counts) >= _MANY_BLOCKS and sum(counts) > 4 * THRESHOLDS.few_recourse_integers
    return bool(many) and stage == len(later_stages.layers)


class _Findings:
    """What is known of each scenario at one point: `levels <= lower <= cost <= upper`.

    `levels` and `slopes` are the best cut that holds for fractional links too.
    """

    def __init__(self, point: Array, count: int) -> None:
        self.point, self.asked = point, set[str]()
        self.levels, self.slopes = np.full(count, -np.inf), np.zeros((count, len(point)))
        self.lower, self.upper = np.full(count, -np.inf), np.full(count, np.inf)
        self.decisions: list[dict[Node, Decision] | None] = [None] * count
        self.tolerance = np.full(count, np.nan)  # to which each has been solved
        self.cut_off = False

    def take(self, scenarios: Sequence[int], replies: Sequence[Reply]) -> None:
        for s, reply in zip(scenarios, replies):
            self.lower[s] = max(self.lower[s], reply.bound)
            if reply.slope is not None and self.levels[s] < reply.bound < math.inf:
                self.levels[s], self.slopes[s] = reply.bound, reply.slope
            if reply.value < self.upper[s]:
                self.upper[s], self.decisions[s] = reply.value, reply.decisions
        self.lower = np.minimum(self.lower, self.upper)

    def open(self, tolerance: float) -> Indices:
        """The scenarios that have yet to be solved to `tolerance`."""
        return np.flatnonzero(self.apart(self.lower, tolerance) & ~(self.tolerance <= tolerance))

    def apart(self, below: Array, tolerance: float) -> Mask:
        """Where no decisions are known within `tolerance` of `below`."""
        with np.errstate(invalid="ignore"):
            return np.isposinf(self.upper) | (self.upper - below > tolerance)


class RecourseTerm:
    """The risk of the children of `parent`, as a function of the links `inputs @ x`.

    Its model has cuts from the scenarios' relaxations. Where those fall short of integer recourse it has
    integer L-shaped cuts if the links are binary, and else whole scenarios, as in column-and-constraint
    generation (Zeng and Zhao 2013). With `convexify` the term is the recourse with each block replaced
    by its convex hull.
    """

    heavy = False

    def __init__(
        self, later_stages: LaterStages, parent: Node, inputs: Sparse, limits: Limits, convexify: bool = False
    ) -> None:
        self.later_stages, self.parent, self.inputs, self.limits = later_stages, parent, inputs, limits
        layer = later_stages.layers[parent.stage]
        self.name, self.risk, self._named_cuts = layer.name, layer.risk, layer.cuts
        self.nodes, self.probabilities = later_stages.tree.children(parent)
        self._convexify = convexify and (later_stages.integer or not later_stages.explicit)
        self.integer = not convexify and (later_stages.integer or not later_stages.explicit)
        self._entries, self._integers = later_stages.extent(parent.stage)
        self.priced = is_priced(later_stages, parent.stage + 1, convexify)
        self._cuts = Cuts(self.risk, self.probabilities, inputs.shape[0], self._groups())
        self.means = None if len(self.nodes) < _FEW_SCENARIOS else Means.of(later_stages, parent)
        self._embedded: list[int] = []
        self._unbounded = False
        self._recent: list[_Findings] = []

        count = len(self.nodes)
        each = max(self._entries // count, 2000)
        recipe = partial(
            ScenarioProblems, later_stages, warm=count * each <= _WARM, keep=self._entries <= _KEPT
        )
        self._direct = ScenarioWorkers(recipe, self.nodes, max(min(_WARM // each // 4, 32), 2))
        # Users' oracles and worst cases keep state of their own, which two scenarios cannot use at once.
        stateful = any(program.is_opaque or program.terms for program in later_stages.samples)
        lanes = 1 if stateful else max(min(_KEPT // each, count // _PER_LANE), 1)
        self._nested = PricedWorkers(
            partial(PricedScenarios, later_stages, limits, self._convexify, RecourseTerm, self.nodes), lanes
        )
        self._order = nearest_first(later_stages.tree, self.nodes) if self.priced else np.arange(count)

    @cached_property
    def _mean(self) -> Conic | None:
        """The mean scenario, if it is worth its place in the master."""
        if self.means is None or self.priced or self._entries > _MEAN * len(self.nodes):
            return None
        return mean if (mean := self.means.model(1)).is_linear else None

    def model(self) -> Conic:
        if self._unbounded:  # then no cut holds, and only the whole can tell whether the model is bounded
            return self.extensive()
        form = Extensive(self.later_stages, self.parent.stage + 1)
        builder, total = form.builder, form.builder.columns(1)
        if (mean := self._mean) is not None:
            columns = builder.embed(mean, form.links, weight=0)
            builder.rows([(np.r_[mean.cost, -1.0], np.r_[columns, total])], upper=-mean.offset)
        costs = self._cuts.write(builder, form.links, total)
        if costs is not None:
            for s in self._embedded:
                form.bound_by(self.nodes[s], costs[s : s + 1])
        if costs is None and mean is None:
            builder.offset = -math.inf
        else:
            builder.amend(total, cost=1.0)
        return builder.build()

    def evaluate(self, point: Array, run: Run, *, exact: bool, tolerance: float, cutoff: float) -> Evaluation:
        """Cheap cuts first, and integer recourse only where they leave the point in the running.

        This is the order of Angulo, Ahmed and Dey (2016). A priced stage then has the cuts of its
        convexified recourse as well (van Ackooij and Malick 2016, section 3.1).
        """
        with run.phase("recourse"):
            found, refined = self._findings(point, run), False
            if self.later_stages.explicit and not self._convexify:
                refined = self._relax(found, exact or self._is_due(run), run)
            elif not exact or self._convexify:
                refined = self._dualize(found, tolerance, run)
            if exact and not self._convexify and self._modelled(found) < cutoff:
                self._decide(found, tolerance, cutoff, run)
                if self.priced and self._falls_short(found, tolerance, cutoff):
                    refined |= self._dualize(found, tolerance, run)
                refined |= self._close(found, tolerance, cutoff)
            refined |= self._cuts.weigh(self._levels(found))
            return self._evaluation(found, refined)

    def respond(self, point: Array, run: Run, tolerance: float) -> Evaluation:
        """The true recourse at `point`, without making cuts there."""
        with run.phase("recourse"):
            found = self._findings(point, run)
            if self._convexify:
                self._dualize(found, tolerance, run)
            else:
                self._decide(found, tolerance, math.inf, run)
            return self._evaluation(found, False)

    def floor(self, point: Array, run: Run, tolerance: float, enough: float) -> float:
        """Add the cuts of zero prices on the links, and return their risk, which bounds the term everywhere.

        A risk of `enough` will do. So each scenario's bound first stops as far short of its cost at `point` as
        that allows, and only if some cannot get so close do the others go on to `tolerance`.
        """
        with run.phase("recourse"):
            found, scenarios = self._findings(point, run), self._order
            spare = self.risk.value(found.upper, self.probabilities) - enough
            bounds, never = np.full(len(scenarios), -np.inf), np.full(len(scenarios), np.inf)
            for cutoffs in (found.upper - 0.95 * spare, never):
                replies = self._nested.ask("floor", scenarios.tolist(), tolerance, cutoffs, run=run)
                self._learn(found, scenarios.tolist(), replies)
                bounds[scenarios] = np.maximum(bounds[scenarios], [reply.bound for reply in replies])
                if (least := self.risk.value(bounds, self.probabilities)) >= enough:
                    break
                scenarios = scenarios[bounds[scenarios] >= cutoffs[scenarios]]
            return least

    def magnitude(self, run: Run) -> float:
        """About how large the term is: a rough bound on a typical scenario, whatever was decided."""
        with run.phase("recourse"):
            never = np.full(len(self.nodes), np.inf)
            (reply,) = self._nested.ask("floor", self._order[:1].tolist(), math.inf, never, run=run)
            return abs(reply.bound) if math.isfinite(reply.bound) else 0.0

    def refuser(self, point: Array, run: Run) -> Node | None:
        """The first scenario that has no feasible recourse at `point`, if there is one."""
        found = self._findings(point, run)
        self._decide(found, math.inf, math.inf, run)
        return next((node for node, lower in zip(self.nodes, found.lower) if lower == math.inf), None)

    def complete(self) -> Conic | None:
        return self.extensive() if self.workable else None

    def summary(self) -> TermSummary:
        return TermSummary(
            "benders",
            self.inputs.shape[0],
            self._entries if self.workable else math.inf,
            self._integers,
            self.limits.binary,
            self.risk.is_worst_case,
            self.priced,
            self._named_cuts is not None,
        )

    @property
    def workable(self) -> bool:
        written = self.later_stages.explicit and self.risk.has_formulation
        return written and not self._convexify and self._entries <= _WORKABLE

    def coarsenings(self) -> list[int]:
        """Growing numbers of mean scenarios, each of which is much cheaper than the extensive form."""
        count = len(self.nodes)
        most = min(count // 3, _WORKABLE * count // (4 * self._entries + 1)) if self.means else -1
        return [4**power for power in range(8) if 4**power <= max(most, bool(self.means))]

    def extensive(self) -> Conic:
        """The extensive form, however large."""
        return self._extensive[0]

    @cached_property
    def _extensive(self) -> tuple[Conic, Extensive]:
        form = Extensive(self.later_stages, self.parent.stage + 1)
        return form.after(self.parent), form

    def read(self, solution: Array) -> Evaluation | None:
        """Under other risk measures the extensive form's cost only bounds that of its decisions."""
        problem, form = self._extensive
        averaged = all(layer.risk.is_expectation for layer in self.later_stages.layers)
        if not averaged or problem.violation(x := problem.rounded(solution)) > FEASIBILITY:
            return None
        return Evaluation(problem.value(x), problem.value(x), False, Witness(form.decisions(x), False))

    def describe(self) -> str:
        groups, count = self._cuts.groups, len(self.nodes)
        cuts = (
            "one a scenario" if groups == count else "one for all" if groups == 1 else f"in {groups} groups"
        )
        how = "its blocks priced from one pool of columns" if self.priced else "each solved whole"
        text = f"{self.risk!r} of {count:,} scenarios on {self.inputs.shape[0]:,} links, {how}; cuts {cuts}"
        if not self.later_stages.integer:
            return text
        return text + (", then integer L-shaped cuts" if self.limits.binary else ", then whole scenarios")

    def cuts(self) -> dict[str, Array]:
        return self._cuts.arrays() | {"embedded": np.array(self._embedded, int)}

    def restore(self, cuts: dict[str, Array]) -> None:
        self._cuts.restore(cuts)
        self._embedded = list(dict.fromkeys(self._embedded + cuts["embedded"].tolist()))

    def _groups(self) -> int:
        count = len(self.nodes)
        embeds = self.later_stages.integer and self.later_stages.explicit and not self.limits.binary
        if self._named_cuts == "multi" or embeds:
            return count
        if self._named_cuts == "single":
            return 1
        if self.risk.is_expectation:
            return min(count, _GROUPS // 5 if self.limits.integer.any() else _GROUPS)
        return count if count <= 10 * _GROUPS else 1

    def _findings(self, point: Array, run: Run) -> _Findings:
        whole = np.round(point)
        point = np.where(self.limits.integer & (abs(point - whole) < 1e-9), whole, point)
        found = next((each for each in self._recent if np.array_equal(each.point, point)), None)
        run.counts["recourse_rounds"] += found is None
        found = found or _Findings(point, len(self.nodes))
        others = [each for each in self._recent if each is not found and np.isfinite(each.upper).any()]
        self._recent = [found, *others[:3]]
        return found

    def _is_due(self, run: Run) -> bool:
        """Whether to check convex decisions unasked: now and then, so that a run cut short has a solution."""
        convex = not (self.later_stages.integer or self.limits.integer.any())
        return convex and run.counts["recourse_rounds"] % _CHECK_EVERY == 0

    def _relax(self, found: _Findings, decide: bool, run: Run) -> bool:
        """Cuts from the continuous relaxations."""
        if "decided" in found.asked or ("relaxed" in found.asked and not decide):
            return False
        every = range(len(self.nodes))
        refined = self._learn(found, every, self._direct.ask("cut", every, found.point, decide, run=run))
        found.asked.add("decided" if decide else "relaxed")
        return refined

    def _dualize(self, found: _Findings, tolerance: float, run: Run) -> bool:
        """Cuts from the convexified recourse, in the scenarios whose cut is not yet close to their cost."""
        scenarios = self._order[found.apart(found.levels, tolerance)[self._order]].tolist()
        return self._learn(
            found, scenarios, self._nested.ask("cut", scenarios, found.point, tolerance, run=run)
        )

    def _learn(self, found: _Findings, scenarios: Sequence[int], replies: Sequence[Reply]) -> bool:
        found.take(scenarios, replies)
        refined = self._cuts.add(found.point, found.levels, found.slopes)
        if refusals := [reply for reply in replies if reply.bound == math.inf and reply.slope is not None]:
            excess, slopes = np.array([r.excess for r in refusals]), np.array([r.slope for r in refusals])
            refined |= self._cuts.forbid(found.point, excess, slopes)
            found.cut_off = True
        if (
            self.later_stages.explicit
            and self.risk.has_formulation
            and not self._unbounded
            and any(reply.unbounded for reply in replies)
        ):
            refined = self._unbounded = not self._convexify
        return refined

    def _decide(self, found: _Findings, tolerance: float, cutoff: float, run: Run) -> None:
        """Solve the scenarios, a few at a time, until the point is priced or known to be out."""
        pending = self._order[np.isin(self._order, found.open(tolerance))].tolist()
        team, wave = self._nested if self.priced else self._direct, max(len(self.nodes) // 8, 8)
        for start in range(0, len(pending), wave):
            if self.risk.value(found.lower, self.probabilities) >= cutoff:
                return
            scenarios = pending[start : start + wave]
            found.take(scenarios, team.ask("decide", scenarios, found.point, tolerance, run=run))
            found.tolerance[scenarios] = tolerance

    def _close(self, found: _Findings, tolerance: float, cutoff: float) -> bool:
        """Lift the model at the point to what the scenarios' own bounds prove.

        At a corner of integer links, `cut(x) + (cost - cut(point)) * (1 - distance(x, point))` is an
        integer L-shaped cut (Laporte and Louveaux 1993) that needs no lower bound on the cost.
        """
        if found.cut_off or self._unbounded or not self._falls_short(found, tolerance, cutoff):
            return False
        point, limits, refined = found.point, self.limits, False
        if (limits.integer & ((point == limits.lower) | (point == limits.upper))).all():
            away = np.where(point == limits.lower, 1.0, -1.0)
            if np.isposinf(found.lower).any():
                found.cut_off = True
                return self._cuts.forbid(point, np.ones(1), -away[None])
            known = np.isfinite(found.levels)
            lift = np.maximum(found.lower[known] - found.levels[known], 0)
            levels, slopes = found.levels.copy(), found.slopes.copy()
            levels[known] += lift
            slopes[known] -= np.outer(lift, away)
            refined = self._cuts.add(point, levels, slopes)
            if limits.binary and not self.risk.is_worst_case:
                return refined
        return self._embed(found, tolerance, cutoff) or refined

    def _embed(self, found: _Findings, tolerance: float, cutoff: float) -> bool:
        """Put whole scenarios in the model, those that it underrates most first, for as long as it helps."""
        if not self.later_stages.explicit or self._cuts.groups < len(self.nodes):
            return False
        finite = np.isfinite(found.lower) & np.isfinite(found.levels)
        shares = self.risk.weights_at(found.lower, self.probabilities)
        shortfall = np.where(np.isposinf(found.lower), np.inf, 0.0)
        shortfall[finite] = shares[finite] * (found.lower[finite] - found.levels[finite])
        shortfall[self._embedded] = 0
        before, room = len(self._embedded), _WORKABLE * len(self.nodes) // max(self._entries, 1)
        for s in np.argsort(-shortfall, kind="stable")[: max(room - before, 0)].tolist():
            if shortfall[s] <= 0:
                break
            self._embedded.append(s)
            if not self._falls_short(found, tolerance, cutoff):
                break
        return len(self._embedded) > before

    def _falls_short(self, found: _Findings, tolerance: float, cutoff: float) -> bool:
        modelled, upper = self._modelled(found), self.risk.value(found.upper, self.probabilities)
        return modelled < cutoff and (upper == math.inf or modelled + tolerance < upper)

    def _modelled(self, found: _Findings) -> float:
        """What the model is known to give at the point."""
        if found.cut_off:
            return math.inf
        if self._unbounded:
            return self.risk.value(found.lower, self.probabilities)
        return self._cuts.total(self._levels(found))

    def _levels(self, found: _Findings) -> Array:
        levels = self._cuts.levels(found.point)
        levels[self._embedded] = np.maximum(levels[self._embedded], found.lower[self._embedded])
        return levels

    def _evaluation(self, found: _Findings, refined: bool) -> Evaluation:
        upper, witness = self.risk.value(found.upper, self.probabilities), None
        if upper < math.inf:
            decisions = {node: each for subtree in found.decisions for node, each in (subtree or {}).items()}
            witness = Witness(decisions, self._convexify)
        return Evaluation(min(self._modelled(found), upper), upper, refined, witness)


def with_recourse(
    first: Program, later_stages: LaterStages, inputs: Sparse, convexify: bool = False
) -> Program:
    """The first stage with all later ones as its last term."""
    term = RecourseTerm(
        later_stages, later_stages.tree.root, inputs, Limits.of(first.monolith, inputs), convexify
    )
    return replace(first, terms=(*first.terms, term))


def recourse_of(program: Program) -> RecourseTerm | None:
    """The later stages' term, if `program` comes from `with_recourse`."""
    term = program.terms[-1] if program.terms else None
    return term if isinstance(term, RecourseTerm) and term.parent.stage == 0 else None


def first_stage(program: Program) -> Program:
    """The inverse of `with_recourse`."""
    return replace(program, terms=program.terms[:-1])
