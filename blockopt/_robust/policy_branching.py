"""The worst case of a linear recourse over a convex set: bounded by affine policies, on ever smaller subsets."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._plan import THRESHOLDS
from .._program import Array, Mask, Run, SearchTree, Stopped
from .._sets import Geometry
from .affine_bound import FirstStage, PolicyBound, affine_bound
from .forms import ONE
from .loss import Loss
from .oracle import PRECISION, Oracle, WorstCaseQuery, WorstMembers
from .periods import RecoursePeriods
from .subsets import Subset


@dataclass
class _Proof:
    """The search for the worst case at the aggregates `y`. Its tree minimises, so it holds negated bounds."""

    y: Array
    found: WorstMembers
    tree: SearchTree[Subset]
    reference: Array | None  # a solution of the recourse, or None if every column is in use
    in_use: Mask  # the columns that have differed from it in another solution
    links: int | None = None  # a column follows its own period's data, and if in use those so many rows away
    gaps: list[float] = field(default_factory=list)  # between the bound and the worst member, after each node


class PolicyBranching(Oracle):
    """Branch and bound on the set (Postek and den Hertog 2016; Bertsimas and Dunning 2016).

    A policy that is affine in the data bounds the loss on a subset, and is exact on a small one. It need only
    move the columns in use, and in a large recourse only with the data of their own period. Any policy gives
    a valid bound. Where the bound stops falling, the proof is finished by enumerating the vertices if they are
    not too many, and else by the `exact` oracle if there is one.
    """

    def __init__(self, loss: Loss, geometry: Geometry, exact: Oracle | None) -> None:
        super().__init__(loss, geometry)
        self.program, self.exact = loss.as_linear_program(), exact
        self._proof: _Proof | None = None
        self._entries = 0  # of all the problems that have found policies
        self.method = "local ascent, then affine policies on ever smaller subsets" + (
            ", then a mixed-integer program" if exact else " (two-sided if that is cut short)"
        )

    @cached_property
    def periods(self) -> RecoursePeriods:
        return RecoursePeriods(self.program, self.loss.inputs, self.geometry)

    def maximize(self, y: Array, query: WorstCaseQuery) -> WorstMembers:
        found = self.ascend(y, query)
        if not query.exact or found.values[0] >= query.cutoff:
            return found
        if (vertices := self._vertices()) is not None:
            return self._enumerate(y, vertices, found, query)
        if (proof := self._proof) is None or not np.array_equal(proof.y, y):
            proof = self._probed(y, found, query)
            self._record(proof, next(iter(proof.tree))[1], self._root_bound(proof, query), query)
        proof.found, self._proof = proof.found.joined(found.points, found.values), None
        with suppress(Stopped):  # what is proven so far stands, and the caller will notice the stop
            self._branch(proof, query)
            self._proof = proof  # only now, since a tree that was stopped has lost its current node
            if not query.settles(proof.found.values[0], -proof.tree.bound):
                last = self._last_resort(y, proof.found, query)
                return last.bounded(min(last.upper, -proof.tree.bound))
        return proof.found.bounded(-proof.tree.bound)

    def hedge(
        self, first_stage: FirstStage, y: Array, query: WorstCaseQuery
    ) -> tuple[Array, WorstMembers] | None:
        """The plan that is best under an affine policy, with its proven worst case. It is sought near `y`."""
        proof = self._probed(y, self.ascend(y, query), query)
        bound = self._root_bound(proof, query, first_stage)
        if bound.plan is None or bound.value == math.inf:
            return None
        proof.y = first_stage.inputs @ bound.plan
        proof.found = self.ascend(proof.y, query)
        self._record(proof, next(iter(proof.tree))[1], bound, query)
        self._proof = proof
        return bound.plan, proof.found.bounded(bound.value)

    def _vertices(self, at_last: bool = False) -> Array | None:
        """The members that can be worst, once solving the recourse at them all is less work than the policies were."""
        affordable = math.inf if at_last else self._entries // THRESHOLDS.policy_entries_per_solve
        if (limit := int(min(affordable, THRESHOLDS.enumerated_vertices))) < 2:
            return None
        top = self._root.top_vertices(self._trend, limit)
        return self.geometry.vertices(limit) if top is None else top

    def _enumerate(
        self, y: Array, vertices: Array, found: WorstMembers, query: WorstCaseQuery
    ) -> WorstMembers:
        for batch in np.array_split(vertices, 1 + len(vertices) // 500):
            if found.values[0] >= query.cutoff:
                return found
            found = found.joined(batch, self.loss.totals(y, batch, query.run))
        return found.bounded(-math.inf)

    def _last_resort(self, y: Array, found: WorstMembers, query: WorstCaseQuery) -> WorstMembers:
        if (vertices := self._vertices(at_last=True)) is not None:
            return self._enumerate(y, vertices, found, query)
        return self.exact.maximize(y, query._replace(starts=found.points)) if self.exact else found

    def _branch(self, proof: _Proof, query: WorstCaseQuery) -> None:
        """Bound the subsets, the highest first, until the query is settled or that stops paying."""
        nodes, entries, gaps = iter(proof.tree), 0, proof.gaps
        while not query.settles(proof.found.values[0], -proof.tree.bound):
            if self.exact is None:
                if len(gaps) >= THRESHOLDS.subset_nodes or entries > THRESHOLDS.subset_entries:
                    return
            elif len(gaps) >= THRESHOLDS.subset_trial_nodes and not gaps[-1] < 0.9 * gaps[len(gaps) // 2]:
                return
            if self._vertices() is not None or (node := next(nodes, None)) is None:
                return
            if (subset := node[1]).is_empty(query.run):
                proof.tree.branch(math.inf)
                continue
            bound = self._bound(proof, subset, query)
            self._record(proof, subset, bound, query)
            entries += bound.entries

    def _record(self, proof: _Proof, subset: Subset, bound: PolicyBound, query: WorstCaseQuery) -> None:
        """Search from the members at which the bound's duals point, and then close or split the current node."""
        run, used = query.run, proof.in_use.sum()
        run.counts["policy_bounds"] += 1
        self._entries += bound.entries
        directions = [self._influence * (bound.point - 0.6 * subset.lower - 0.4 * subset.upper)]
        if bound.duals is not None:
            directions.append(
                bound.duals @ self.program.forms.given(proof.y, self.loss.size)[0] @ subset.axes
            )
        if starts := [start for each in directions if (start := subset.member(each, run)) is not None]:
            better = self.ascend(proof.y, query._replace(starts=np.array(starts)))
            proof.found = proof.found.joined(better.points, better.values)
            self._use(proof, np.vstack([starts, better.points]), run)
        if bound.constants is not None and not proof.in_use.all():
            change = abs(bound.constants - proof.reference)
            proof.in_use |= change > 1e-3 * change.max()
        if bound.value == math.inf and proof.in_use.sum() > used:  # a policy on more columns may be feasible
            proof.tree.branch(-math.inf, [subset])
            return
        children = subset.split(self._influence * subset.free, bound.point) if subset.free.any() else []
        proof.tree.branch(-bound.value, children)
        proof.gaps.append(-proof.tree.bound - proof.found.values[0])

    def _root_bound(
        self, proof: _Proof, query: WorstCaseQuery, first_stage: FirstStage | None = None
    ) -> PolicyBound:
        """The bound on the whole set. A large policy first follows the data of each column's own period."""
        if self._follows(proof).sum() <= THRESHOLDS.dense_policy_coefficients or self.periods.count < 2:
            return self._bound(proof, self._root, query, first_stage)
        proof.links = 0
        narrow = self._bound(proof, self._root, query, first_stage)
        wider = replace(proof, links=None if self.periods.reach(1).all() else 1)
        enough = narrow.value <= max(proof.found.values[0], query.enough) + query.tolerance
        if enough or self._follows(wider).sum() > THRESHOLDS.most_policy_coefficients:
            return narrow
        proof.links = wider.links
        wide = self._bound(proof, self._root, query, first_stage)
        return wide if wide.value < math.inf else narrow

    def _bound(
        self, proof: _Proof, subset: Subset, query: WorstCaseQuery, first_stage: FirstStage | None = None
    ) -> PolicyBound:
        if not subset.free.any() and first_stage is None:
            member = subset.center + subset.axes @ subset.lower
            return PolicyBound(self.loss.totals(proof.y, member[None], query.run)[0], subset.lower)
        # A dense policy is found sooner by an interior point method, which a gap allows.
        size, at = abs(proof.found.values[0]), (proof.y, proof.found.points[0])
        gap = 0.1 * query.tolerance / size if 0 < size < math.inf and proof.links is None else 0.0
        return affine_bound(self.program, subset, self._follows(proof), *at, query.run, gap, first_stage)

    def _follows(self, proof: _Proof) -> Mask:
        """Which coordinates each column follows."""
        if proof.links is None:
            return np.outer(proof.in_use, self._root.free)
        data = self.periods.reach(0) | (proof.in_use[:, None] & self.periods.reach(proof.links))
        return data @ abs(self._root.axes) > 0

    def _probed(self, y: Array, found: WorstMembers, query: WorstCaseQuery) -> _Proof:
        """A new proof. In a large recourse, the columns in use are those that move as each datum takes its extremes."""
        width, size, worst, run = self.program.width, self.geometry.size, found.points[0], query.run
        is_small = width * len(self._root.free) <= THRESHOLDS.full_policy_coefficients
        reference = None if is_small else self.program.solution(y, worst, run).x
        in_use = np.full(width, reference is None)
        proof = _Proof(y, found, SearchTree(-math.inf, self._root), reference, in_use)
        if reference is not None:
            if self._proof is not None and not self._proof.in_use.all():
                in_use |= self._proof.in_use
            count, rng = min(size, THRESHOLDS.policy_probes), np.random.default_rng(0)
            slope, widths = self.loss.slope(y, worst, run), np.subtract(*self.geometry.bounds[::-1])
            pushed = np.arange(size) % count == np.arange(count)[:, None]
            push = 2 * (abs(slope) @ widths or 1.0) * pushed / np.where(widths > 0, widths, np.inf)
            pushes = np.vstack([push * self._trend] if self._trend.all() else [push, -push])
            probes = self.geometry.supports(pushes + slope * rng.random(pushes.shape))[1]
            self._use(proof, np.vstack([found.points, query.starts, probes]), run)
        return proof

    def _use(self, proof: _Proof, members: Array, run: Run) -> None:
        for member in () if proof.in_use.all() else members:
            if (solution := self.program.solution(proof.y, member, run).x) is not None:
                change = abs(solution - proof.reference)
                proof.in_use |= change > 1e3 * PRECISION * np.maximum(abs(solution), 1e-3 * change.max())

    @cached_property
    def _trend(self) -> Array:
        """+1 for a datum whose rise only tightens rows, -1 for one whose fall does, and otherwise zero."""
        forms = self.program.forms.where(self.program.forms.datum != ONE)
        signs = (
            np.sign(forms.value)
            * np.append(self.loss.signs, 1)[forms.column]
            * ~self.program.equal[forms.row]
        )
        agreement, counts = (np.bincount(forms.datum, each, self.loss.size) for each in (signs, None))
        return np.where(counts, np.sign(agreement) * (abs(agreement) == counts), 1.0)

    @cached_property
    def _root(self) -> Subset:
        return Subset.of(self.geometry, self._trend)

    @cached_property
    def _influence(self) -> Array:
        """How far each coordinate moves the rows, relative to their largest coefficients."""
        forms, inner, units = self.program.forms, self.program.inner, np.zeros(self.program.forms.count)
        np.maximum.at(units, inner.row, abs(inner.value))
        forms = forms.scaled(1 / np.where(units > 0, units, np.inf)).where(forms.datum != ONE)
        influence = np.bincount(forms.datum, abs(forms.value), self.loss.size) @ abs(self._root.axes)
        return influence + 1e-3 * (influence.max(initial=0) or 1.0)
