"""A worst case that is modelled by the scenarios which have been worst so far."""

import math

import numpy as np

from .._plan import THRESHOLDS
from .._program import Array, Builder, Conic, Evaluation, Mask, Run, Sparse, Term
from .affine_bound import FirstStage
from .cut_pool import CutPool
from .forms import Forms
from .oracle import PRECISION, Oracle, WorstCaseQuery, WorstMembers
from .period_bounds import PeriodBounds
from .policy_branching import PolicyBranching
from .worst_case_terms import CutTerm, WorstCaseTerm, evaluation_of


class ScenarioTerm(CutTerm):
    """The model is the largest loss over the members in the pool.

    Each member brings a copy of the loss, with the recourse's columns and constraints, so a member without a
    feasible recourse cuts the point off. A relaxation with independent periods joins them if it proves useful.
    """

    def __init__(self, name: str, inputs: Sparse, oracle: Oracle) -> None:
        super().__init__(name, inputs, oracle)
        self.pool = CutPool(oracle.geometry.member[None], capacity=2 * self.loss.inputs + 20)
        self._random = np.random.default_rng(0)
        self._periods: PeriodBounds | None = None
        self._may_have_periods = self.heavy and not oracle.has_epigraph
        self._last_proven = b""  # the point of the last exact evaluation

    def epigraph(self, builder: Builder, binary: Mask | None = None) -> Forms:
        parts = [self.loss.copies(builder, self.pool.rows), self.oracle.minorant(builder)]
        if self._periods is not None:
            parts.append(
                self._periods.epigraph(
                    builder, np.zeros(self.loss.inputs, bool) if binary is None else binary
                )
            )
        return Forms.stack(parts).maxima(builder)

    def upper_model(self) -> Conic | None:
        builder = Builder()
        builder.columns(self.loss.inputs)
        if (majorant := self.oracle.majorant(builder)) is None:
            return None
        majorant.charge(builder)
        return builder.build()

    def tightened_model(self, binary: Mask) -> Conic:
        """A model that need only be valid where the `binary` aggregates are 0 or 1."""
        if self._periods is None:
            return self.model()
        return self._model_of(lambda builder: self.epigraph(builder, binary))

    def evaluate(
        self,
        point: Array,
        run: Run,
        *,
        exact: bool,
        tolerance: float,
        cutoff: float,
        enough: float = -math.inf,
    ) -> Evaluation:
        members, known = self.pool.rows, self.loss.totals(point, self.pool.rows, run)
        highest, size = known.max(initial=-math.inf), abs(known[np.isfinite(known)]).max(initial=0)
        self.pool.mark(np.flatnonzero(known >= highest - 1e-5 * size))
        lower, grown = max(highest, self.oracle.minorant_at(point)), False
        if lower == math.inf:
            return Evaluation(lower, lower, False, members[known.argmax()])
        if self._periods is None:
            starts = self._starts(known, THRESHOLDS.ascent_starts)
        else:
            relaxed, member, grown = self._periods.lower(point, run)
            self._model = None if grown else self._model
            if grown and not exact:
                return Evaluation(max(lower, relaxed), math.inf, True, member)
            lower = max(lower, relaxed) if relaxed < math.inf else lower
            starts = np.vstack([member, members[known == highest][:1]])

        found = self._maximize(point, WorstCaseQuery(run, exact, tolerance, cutoff, starts, enough))
        margin = max(PRECISION * abs(lower), 0.0 if exact else tolerance) if lower > -math.inf else 0.0
        worse = found.points[found.values > max(lower, -math.inf if exact else enough) + margin]
        if len(worse) and self._may_have_periods and self._adopts_periods(point, lower, found.values[0], run):
            return Evaluation(found.values[0], found.upper, True, found.points[0])
        refined = self.learn(worse[:1] if self.heavy else worse)
        if highest > found.values[0]:
            found = WorstMembers.among(members, known, found.upper)
        return evaluation_of(max(lower, found.values[0]) if refined else lower, found, refined or grown)

    def hedge(
        self, first_stage: FirstStage, point: Array, run: Run, tolerance: float, enough: float
    ) -> tuple[Array, Evaluation] | None:
        """A plan that is best under a restricted policy, with a proven bound on its worst case, if there is one.

        The policy is shaped at `point`. A richer one is tried unless the worst case is at most `enough`.
        """
        known, plans = self.loss.totals(point, self.pool.rows, run), []
        query = WorstCaseQuery(run, False, tolerance, math.inf, self._starts(known, len(known)), enough)
        if self._periods is not None:
            query = query._replace(starts=self._periods.lower(point, run)[1][None])
            upper, plan = self._periods.upper(first_stage, run)
            if plan is not None:
                plans.append((plan, self.oracle.ascend(first_stage.inputs @ plan, query).bounded(upper)))
        if isinstance(self.oracle, PolicyBranching) and not (plans and plans[0][1].upper <= enough):
            plans += filter(None, [self.oracle.hedge(first_stage, point, query)])
        if not plans:
            return None
        plan, found = min(plans, key=lambda each: first_stage.problem.value(each[0]) + each[1].upper)
        return plan, evaluation_of(found.values[0], found, False)

    def _maximize(self, point: Array, query: WorstCaseQuery) -> WorstMembers:
        """The oracle's answer, unless the bound from independent periods will do.

        The last digits of a large proof cost the most. A caller that does not say what is enough gets one digit
        less, until it asks about the same point again.
        """
        if query.exact and self.heavy:
            if query.enough == -math.inf and self._last_proven != point.tobytes():
                query = query._replace(tolerance=10 * query.tolerance)
            self._last_proven = point.tobytes()
        if not query.exact or self._periods is None:
            return self.oracle.maximize(point, query)
        found = self.oracle.ascend(point, query)
        if found.values[0] < query.cutoff:
            found = found.bounded(self._periods.upper(FirstStage.fixed(point), query.run)[0])
        if query.settles(found.values[0], found.upper):
            return found
        closer = self.oracle.maximize(point, query)
        return closer.bounded(min(closer.upper, found.upper))

    def _starts(self, known: Array, count: int) -> Array:
        """The worst `count` members, and random ones, without which a search would repeat its local maxima."""
        geometry, worst = self.oracle.geometry, self.pool.rows[np.argsort(-known, kind="stable")[:count]]
        if not (geometry.has_formula or (self.loss.subproblems and geometry.is_convex)):
            return worst
        directions = self._random.normal(size=(THRESHOLDS.ascent_starts, geometry.size))
        return np.vstack([worst, geometry.supports(directions)[1]])

    def _adopts_periods(self, point: Array, modelled: float, worst: float, run: Run) -> bool:
        """Adopt the relaxation with independent periods if it makes up half of what the model lacks at `point`."""
        periods = PeriodBounds.of(self.loss, self.oracle.geometry)
        value = -math.inf if periods is None else periods.lower(point, run)[0]
        self._may_have_periods = modelled < value < worst == math.inf  # another point may tell
        if not value >= (modelled + worst) / 2 > -math.inf:
            return False
        self._periods, self._model = periods, None
        if len(self.pool.rows) == 1:  # the relaxation stands in for the first member
            self.pool = CutPool(self.pool.rows[:0], self.pool.capacity)
        return True


def by_scenarios(term: Term) -> Term:
    """A recourse's worst case as one that generates scenarios, even if it has an exact model. Other terms stay."""
    if type(term) is WorstCaseTerm and term.loss.subproblems is not None:
        return ScenarioTerm(term.name, term.inputs, term.oracle)
    return term
