"""The solver of one model: it chooses the route, guards the run, and remembers between solves."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from .._errors import SolverError
from .._parallel.process import guarded
from .._pricing import ColumnUpdate, Decomposition, Lagrangian
from .._program import Array, Conic, Incumbent, Options, Outcome, Program, Run, Stopped, relative_gap
from .._program.digest import outline
from . import closing, convexified, decomposed, named, state
from .context import Context, Verdict
from .diagnosis import why_infeasible
from .feasibility import require_feasible
from .lower import ProximalBundle
from .plan import Plan, is_convex, make_plan
from .upper import UpperLevel
from .whole import Whole


class Hint(NamedTuple):
    """What one solver tells another of a program much like its own."""

    columns: ColumnUpdate
    center: Array | None
    steps: Array | None


class Solver:
    """Columns, cuts, prices, warm oracles, the bound and the incumbent all outlive a solve."""

    def __init__(self, program: Program, *, relaxed_start: bool = True) -> None:
        """With `relaxed_start`, integer blocks answer from their continuous relaxations at first."""
        self.program, self._relaxed_start = program, relaxed_start
        self.lagrangian: Lagrangian | None = None
        self.incumbent: Incumbent | None = None
        self.center: Array | None = None
        self.steps: Array | None = None
        self.hints: list[Hint] = []  # for the next solve
        self._method = ""
        self._ascent: ProximalBundle | None = None  # while it runs

    def update(self, program: Program) -> None:
        """Go on with the same model under other data."""
        self.program = program

    def fork(self, program: Program) -> "Solver":
        """A solver of another program on the same blocks, which starts from what this one has learnt."""
        other = Solver(program)
        other.lagrangian, other.center, other.steps = self.lagrangian, self.center, self.steps
        return other

    def hint(self) -> Hint:
        """The prices, and the columns that have mattered since the last hint."""
        return Hint(self.lagrangian.news() if self.lagrangian else {}, self.center, self.steps)

    def plan(self, options: Options) -> Plan:
        return make_plan(self.program, options)

    def solve(
        self,
        options: Options,
        run: Run,
        *,
        cutoff: float = math.inf,
        target: float = -math.inf,
        start: Array | None = None,
        size: float = 0.0,
    ) -> Outcome:
        """Solve to the gap, or until the bound reaches `cutoff` or the value `target`. `start` is a candidate.

        The gap is relative to `size` at least, which serves a program that is part of a larger one.
        A `SolverError` carries the outcome so far as its `result`.
        """
        if options.method is not None and repr(options.method) != self._method:  # so that it really runs
            self.lagrangian = self.incumbent = self.center = self.steps = None
        self._method, earlier = repr(options.method), self.incumbent
        integer = not options.relax and not is_convex(self.program)
        integer |= not options.relax and any(term.integer for term in self.program.terms)
        with run.phase("setup"):
            incumbent = self.incumbent = Incumbent(self.program, options.gap_for(integer), options.relax, run)
        incumbent.cutoff, incumbent.target, incumbent.size = cutoff, target, size
        try:
            with guarded(run):
                try:
                    incumbent.resume(earlier)
                    if start is not None and not self.program.is_opaque:  # else its cost is unknown
                        incumbent.offer(start, "start")
                    context = self._context(options, run, incumbent)
                    with self._checkpointed(context):
                        self._solve(context)
                    if incumbent.value == -math.inf:
                        raise Verdict("unbounded", "A later stage or a worst case improves without limit.")
                except Verdict as verdict:
                    if concluded := self._conclude(verdict, options, run, incumbent):
                        self.incumbent = self.center = self.steps = None
                        return concluded
        except Stopped:
            pass
        except KeyboardInterrupt:
            run.interrupt.set()
            self.lagrangian = None  # it may have been caught in the middle of a change
        except SolverError as error:
            error.result = self._outcome(incumbent, run)
            raise
        return self._outcome(incumbent, run)

    def _context(self, options: Options, run: Run, incumbent: Incumbent) -> Context:
        old, priced = self.lagrangian if options.warm_start else None, self.plan(options).priced
        run.check()
        if old is None or old.decomposition.program is not self.program or old.decomposition.priced != priced:
            with run.phase("setup"):
                self.lagrangian = Lagrangian(Decomposition(self.program, priced))
                if old is not None:
                    self.lagrangian.inherit(old)
            if old is None or len(old.decomposition.lower) != len(self.lagrangian.decomposition.lower):
                self.center = self.steps = None
        assert self.lagrangian is not None
        decomposition = self.lagrangian.decomposition
        while self.hints:
            columns, center, steps = self.hints.pop()
            self.lagrangian.hear(columns)
            if self.center is None and center is not None and len(center) == len(decomposition.lower):
                self.center, self.steps = center, steps
        upper = UpperLevel(decomposition, options.regularize)
        return Context(self.lagrangian, upper, incumbent, options, run, self.steps)

    @contextmanager
    def _checkpointed(self, context: Context) -> Iterator[None]:
        """Resume from this program's part of the checkpoint, if there is one, and keep that part up to date."""
        if (checkpoint := context.options.checkpoint) is None:
            yield
            return
        with context.run.phase("checkpoint"):
            part = outline(self.program) + (" relaxed" if context.options.relax else "")
            if (saved := checkpoint.saved(part)) is not None:
                center, steps = state.restore(saved, context, checkpoint)
                if center is not None:
                    self.center, self.steps, context.metric = center, steps, steps
        with checkpoint.keeping(part, lambda: state.snapshot(context, *self._position(context)), context.run):
            yield

    def _position(self, context: Context) -> tuple[Array | None, Array | None]:
        """The center and the steps from which a later solve goes on."""
        if (ascent := self._ascent) is None:
            return self.center, self.steps
        steps = None if context.metric is None else context.metric * min(ascent.control.step, 1.0)
        return ascent.center, steps

    def _solve(self, context: Context) -> None:
        incumbent, options, decomposition = context.incumbent, context.options, context.decomposition
        if incumbent.done:
            return
        if not decomposition.priced:
            Whole(decomposition, incumbent, options, context.run).solve()
            return
        convex = options.relax or is_convex(self.program)
        relaxable = self._relaxed_start and any(
            isinstance(problem := self.program.blocks[block].problem, Conic) and problem.integer.any()
            for block in decomposition.priced
        )
        ascent = self._ascent = ProximalBundle(
            context, context.lagrangian.root, self.center, exact=not relaxable
        )
        try:
            if options.method is not None and not named.ascend(context, ascent) and convex:
                convexified.combine(context, ascent)
                return
            if not options.warm_start and self.program.terms:
                decomposed.cold_starts(context, ascent)
            (convexified.solve_convexified if convex else decomposed.solve_integer)(context, ascent)
        finally:
            self.center, self.steps = self._position(context)
            self._ascent = None

    def _conclude(self, verdict: Verdict, options: Options, run: Run, incumbent: Incumbent) -> Outcome | None:
        """The outcome that a verdict proves, if any. An unbounded relaxation still needs a feasible point."""
        opaque = self.program.is_opaque
        if verdict.status == "infeasible":
            if incumbent.x is not None:
                return None
            message = verdict.message or (
                "The couplings cannot be met." if opaque else why_infeasible(self.program, run)
            )
            return Outcome("infeasible", bound=math.inf, message=message)
        if verdict.message:
            return Outcome("unbounded", message=verdict.message)
        try:
            if opaque:
                return self._unbounded_with_oracles(options, run, incumbent)
            Whole(Decomposition(self.program, []), incumbent, options, run).solve()
        except Verdict as second:
            return self._conclude(second, options, run, incumbent)
        return None

    def _unbounded_with_oracles(self, options: Options, run: Run, incumbent: Incumbent) -> Outcome | None:
        """Users' oracles have no rays, so any ray is one of the other blocks with the oracles' points held."""
        context = self._context(options, run, incumbent)
        require_feasible(context, context.lagrangian.root, exact=True)
        return closing.unbounded_around_oracles(context)

    def _outcome(self, incumbent: Incumbent, run: Run) -> Outcome:
        floor, asked = incumbent.floor(final=not incumbent.done and not run.reason), max(incumbent.gap, 1e-7)
        gap = relative_gap(incumbent.value, incumbent.bound, floor)
        status = "optimal" if incumbent.done or gap <= asked else run.reason or "stalled"
        incumbent.report()
        found = incumbent.x, incumbent.value, incumbent.bound, gap, *incumbent.duals, incumbent.evaluations
        return Outcome(status, *found, floor=floor, asked=asked)
