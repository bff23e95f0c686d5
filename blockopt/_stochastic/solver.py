"""Solving a model with later stages: which programs the one scheme is given, and in what order."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from .._algorithms import Solver
from .._algorithms.plan import Plan, is_convex, is_wide
from .._errors import SolverError
from .._program import (
    Array,
    Builder,
    Incumbent,
    Options,
    Outcome,
    Program,
    Run,
    Sparse,
    Stopped,
    relative_gap,
)
from .blame import blame, explained
from .later_stages import LaterStages, Limits, written_out
from .record import TINY, Record
from .recourse_term import RecourseTerm
from .resume import checkpointed
from .risk import WorstCase
from .split import ScenarioSplit, bundle_count

_ROUGH_GAP, _FINE_GAP = 1e-2, 1e-4  # between which a priced stage goes by steps, so that solutions come early
_FLOOR_SHARE = 0.15  # of the gap, that the scenarios' bounds may leave unproven
_ALONE = "first stage alone"
_SPLIT_INTEGERS = 20_000  # of an extensive form, from which it is first bounded by dual decomposition
_MOST_PRICES = 3000  # of that decomposition
_CANDIDATES = 5  # first stages of single bundles that are tried on all scenarios


def with_recourse(
    first: Program, later_stages: LaterStages, inputs: Sparse, convexify: bool = False
) -> Program:
    """The first stage with all later ones as its last term."""
    term = RecourseTerm(
        later_stages, later_stages.tree.root, inputs, Limits.of(first.monolith, inputs), convexify
    )
    return replace(first, terms=(*first.terms, term))


class StagedSolver:
    """`program` comes from `with_recourse`. Its own solver has the last word; before that, three kinds of
    integer model get a cheaper bound and solution from related programs, which often meet the gap."""

    def __init__(self, program: Program) -> None:
        term = program.terms[-1]
        assert isinstance(term, RecourseTerm)
        self._first, self._term = replace(program, terms=program.terms[:-1]), term
        self._main, self._alone = Solver(program), Solver(self._first)
        self._convexified: Solver | None = None
        self._split: tuple[ScenarioSplit, Solver] | None = None
        self._best = Outcome("stalled")

    def plan(self, options: Options) -> Plan:
        return self._main.plan(options)

    def solve(self, options: Options, run: Run) -> Outcome:
        term = self._term
        if options.relax and term.integer:
            if self._convexified is None:
                self._convexified = Solver(
                    with_recourse(self._first, term.later_stages, term.inputs, convexify=True)
                )
            outcome = self._convexified.solve(options, run)
        elif not options.relax and self._openings:
            outcome = self._solve_in_turn(options, run)
        else:
            outcome = self._main.solve(options, run)
        return explained(outcome, lambda: blame(self._first, term, run))

    @property
    def _openings(self) -> Sequence[Callable[[Record, Options], None]]:
        term = self._term
        apart = term.integer and term.priced and term.later_stages.explicit
        return [self._open] * apart + [self._coarsen] * self.coarsens + [self._decompose] * self.splits

    @property
    def coarsens(self) -> bool:
        """Whether mean scenarios give the first bounds and solutions, since cuts on so many links are weak."""
        term, first = self._term, self._first
        integer = term.integer or not is_convex(first)
        return integer and is_wide(term) and term.means is not None and written_out(first) is not None

    @property
    def splits(self) -> bool:
        """Whether the bound is tightened by dual decomposition over the scenarios."""
        term = self._term
        if term.priced or term.limits.binary or isinstance(term.risk, WorstCase):
            return False
        large = term.later_stages.extent(0)[1] > _SPLIT_INTEGERS or not term.workable
        few = len(term.nodes) > 1 and bundle_count(term) * term.inputs.shape[0] <= _MOST_PRICES
        return term.integer and large and few and written_out(self._first) is not None

    def _solve_in_turn(self, options: Options, run: Run) -> Outcome:
        gap = options.gap_for(integer=True)
        record, last = Record(self._best, gap, run), Outcome("stalled")
        try:
            with checkpointed(options.checkpoint, record, self._first, self._try):
                for opening in self._openings:
                    if not record.done:
                        opening(record, options)
                if not record.done:
                    last = self._finish(record, replace(options, gap=gap))
            if last.status in ("infeasible", "unbounded"):
                return last
        except Stopped:
            pass
        except KeyboardInterrupt:
            run.interrupt.set()
        except SolverError as error:
            error.result = self._best = record.best
            raise
        self._best = best = record.best
        status = "optimal" if record.done or last.status == "optimal" else run.reason or "stalled"
        floor = TINY if last.x is None else last.floor
        reached = relative_gap(best.value, best.bound, floor)
        return replace(best, status=status, gap=reached, floor=floor, asked=max(gap, last.asked))

    def _finish(self, record: Record, options: Options) -> Outcome:
        """The model's own solver, from the best solution so far."""
        outcome = Outcome("stalled")
        try:
            with record.inner(bounds="", values=True) as run:
                outcome = self._main.solve(options, run, start=record.best.x)
        except SolverError as error:
            outcome = error.result or outcome
            raise
        finally:
            record.offer(outcome, "")
            record.prove(outcome.bound if outcome.status != "infeasible" else -math.inf, "")
        return outcome

    def _open(self, record: Record, options: Options) -> None:
        """The first iteration of van Ackooij and Malick (2016): the first stage alone, and then its recourse.

        The scenarios' cuts have zero prices on the links, so the two stages' bounds simply add up.
        """
        term, gaps = self._term, [record.gap]
        while 1.5 * max(gaps[0], _FINE_GAP) < _ROUGH_GAP:
            gaps.insert(0, min(4 * max(gaps[0], _FINE_GAP), _ROUGH_GAP))
        with record.inner() as run:
            later = term.magnitude(run)
        for gap in gaps:
            with record.inner() as run:
                alone = self._alone.solve(replace(options, gap=0.5 * gap), run, size=later)
            run.check()
            if alone.x is None:
                return
            value = self._respond(record, alone, math.inf, _ALONE)
            if (size := abs(value)) == math.inf:
                return
            enough = value - 0.999 * record.gap * size - alone.bound
            with record.inner() as run:
                floor = term.floor(term.inputs @ alone.x, run, _FLOOR_SHARE * gap * size, enough)
            record.prove(alone.bound + floor, "stages apart")
            spare = (1 - _FLOOR_SHARE) * gap * size - (alone.value - alone.bound)
            ended = record.done or not math.isfinite(floor)  # then this only takes note of the new cuts
            self._respond(record, alone, math.inf if ended else max(spare, 0.1 * gap * size), _ALONE)
            if record.done or record.reached > 3 * gap:  # then it is the links that matter
                return

    def _decompose(self, record: Record, options: Options) -> None:
        """Let the scenarios choose their own first stages, then raise that bound by pricing their differences."""
        if self._split is None:
            first = written_out(self._first)
            assert first is not None
            split = ScenarioSplit(first, self._term)
            with record.inner() as run:
                bound, choices = split.wait_and_see(0.1 * record.gap, run)
            record.prove(bound, "wait and see")
            for x in choices[:_CANDIDATES]:
                self._try(record, x, "a scenario's first stage")
            self._split = split, Solver(split.program, relaxed_start=False)
        split, solver = self._split
        for accuracy in (3.0, 1.0, 0.3):
            if record.done:
                return
            with record.inner(bounds="scenarios, ") as run:
                wanted = replace(options, gap=accuracy * record.gap, relax=True, recovery=None, method=None)
                agreed = solver.solve(wanted, run, cutoff=record.sufficient_bound)
            if agreed.status in ("infeasible", "unbounded"):
                return
            record.prove(agreed.bound, "scenarios")
            run.check()
            if agreed.x is not None:
                self._try(record, split.consensus(agreed.x, run), "scenarios' consensus")

    def _coarsen(self, record: Record, _: Options) -> None:
        """Solve on ever more mean scenarios, each time to a part of the gap that is left."""
        first, term = written_out(self._first), self._term
        assert first is not None and term.means is not None
        for count in term.coarsenings():
            builder = Builder()
            x = builder.embed(first)[: term.inputs.shape[1]]
            builder.embed(term.means.model(count), builder.aggregates(term.inputs, x))
            gap = max(0.3 * min(record.reached, 0.1), 0.5 * record.gap)
            with record.inner(bounds="means, ") as run:
                solver = Solver(Program((), builder.build()))
                found = solver.solve(Options(gap), run, cutoff=record.sufficient_bound)
            if found.status in ("infeasible", "unbounded"):
                return
            record.prove(found.bound, "means")
            run.check()
            self._try(record, found.x, "mean scenarios")
            if record.done:
                return

    def _try(self, record: Record, x: Array | None, source: str) -> None:
        """Offer a point of the first stage written out, if it passes the check."""
        if x is None or record.done:
            return
        incumbent = Incumbent(self._first, record.gap, False, record.run.nested())
        incumbent.offer(x[: self._first.shared.size], source)
        if incumbent.x is not None:
            alone = Outcome("stalled", incumbent.x, incumbent.value, evaluations=incumbent.evaluations)
            size = abs(record.best.bound) if math.isfinite(record.best.bound) else abs(alone.value)
            self._respond(record, alone, 0.1 * record.gap * size, source)

    def _respond(self, record: Record, alone: Outcome, tolerance: float, source: str) -> float:
        """Offer a solution of the first stage `alone` with its true recourse, and return their cost."""
        with record.inner() as run:
            later = self._term.respond(self._term.inputs @ alone.x, run, tolerance)
        if math.isfinite(later.upper):
            whole = replace(alone, value=alone.value + later.upper, evaluations=(*alone.evaluations, later))
            record.offer(whole, source)
        return alone.value + later.upper
