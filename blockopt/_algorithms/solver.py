"""The solver of one program: it runs the plan, and remembers between solves."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from .._errors import SolverError
from .._parallel.process import guarded
from .._plan import Plan, Step, Structure, make_plan
from .._pricing import ColumnUpdate, Decomposition, Lagrangian, kernel_blocks
from .._program import Array, Incumbent, Options, Outcome, Program, Run, Stopped, relative_gap
from .._stochastic import first_stage, recourse_of, with_recourse
from .algorithm import Context, Verdict
from .checkpoint_state import checkpointed
from .diagnosis import why_infeasible
from .lagrangian.closing import unbounded_around_oracles
from .registry import ALGORITHMS


class Hint(NamedTuple):
    """A warm start that one solver passes to another, whose program is much like its own."""

    columns: ColumnUpdate
    center: Array | None
    steps: Array | None


class Solver:
    """Columns, cuts, prices, warm oracles, the bound and the incumbent all outlive a solve."""

    def __init__(self, program: Program, diagnose: Callable[[Run], str | None] = lambda run: None) -> None:
        """`diagnose` says why the program is infeasible, if it knows better than the blocks and couplings do."""
        self.program, self._diagnose = program, diagnose
        self.lagrangian: Lagrangian | None = None
        self.incumbent: Incumbent | None = None
        self.center: Array | None = None
        self.steps: Array | None = None
        self.hints: list[Hint] = []  # for the next solve
        self._method = ""
        self._memory: dict[str, Any] = {}

    def update(self, program: Program) -> None:
        """Go on with the same model under other data."""
        self.program, self._memory = program, {}

    def fork(self, program: Program) -> "Solver":
        """A solver of another program on the same blocks, which starts from what this one has learnt."""
        other = Solver(program)
        other.lagrangian, other.center, other.steps = self.lagrangian, self.center, self.steps
        return other

    def hint(self) -> Hint:
        """The prices, and the columns that have mattered since the last hint."""
        return Hint(self.lagrangian.export_columns() if self.lagrangian else {}, self.center, self.steps)

    def plan(self, options: Options) -> Plan:
        return make_plan(Structure(self._program(options), options.relax, kernel_blocks), options, ALGORITHMS)

    def solve(
        self,
        options: Options,
        run: Run,
        *,
        cutoff: float = math.inf,
        target: float = -math.inf,
        size: float = 0.0,
    ) -> Outcome:
        """Solve to the gap, or until the bound reaches `cutoff` or the value `target`.

        The gap is relative to `size` at least, which serves a program that is part of a larger one.
        A `SolverError` carries the outcome so far as its `result`.
        """
        if options.method is not None and repr(options.method) != self._method:  # so that it really runs
            self.lagrangian = self.incumbent = self.center = self.steps = None
        self._method, earlier = repr(options.method), self.incumbent
        with run.phase("setup"):
            program, plan = self._program(options), self.plan(options)
            integer = not options.relax and (not program.is_convex or any(t.integer for t in program.terms))
            incumbent = self.incumbent = Incumbent(program, options.gap_for(integer), options.relax, run)
        incumbent.cutoff, incumbent.target, incumbent.size = cutoff, target, size
        run.begin(plan.route)
        concluded = None
        try:
            with guarded(run):
                incumbent.resume(earlier)
                concluded = self._run(self._context(plan, incumbent, options, run))
        except Stopped:
            pass
        except KeyboardInterrupt:
            run.interrupt.set()
            self.lagrangian = None  # it may have been caught in the middle of a change
        except SolverError as error:
            error.result = _outcome(incumbent, run)
            raise
        if concluded:
            self.incumbent = self.center = self.steps = None
        return concluded or _outcome(incumbent, run)

    def _program(self, options: Options) -> Program:
        """With `relax`, the blocks of later stages are replaced by their hulls too, and no cut relies on integers."""
        term = recourse_of(self.program)
        if not options.relax or term is None or not (term.integer or term.limits.binaries.any()):
            return self.program
        if "relaxed" not in self._memory:
            first = first_stage(self.program)
            self._memory["relaxed"] = with_recourse(first, term.later_stages, term.inputs, convexify=True)
        return self._memory["relaxed"]

    def _context(self, plan: Plan, incumbent: Incumbent, options: Options, run: Run) -> Context:
        old, program = self.lagrangian if options.warm_start else None, incumbent.program
        run.check()
        if old is None or old.decomposition.program is not program or old.decomposition.priced != plan.priced:
            with run.phase("setup"):
                self.lagrangian = Lagrangian(Decomposition(program, plan.priced))
                if old is not None:
                    self.lagrangian.inherit(old)
            if old is None or len(old.decomposition.lower) != len(self.lagrangian.decomposition.lower):
                self.center = self.steps = None
        assert self.lagrangian is not None
        while self.hints:
            columns, center, steps = self.hints.pop()
            self.lagrangian.import_columns(columns)
            if (
                self.center is None
                and center is not None
                and len(center) == len(self.lagrangian.decomposition.lower)
            ):
                self.center, self.steps = center, steps
        solve = self.lagrangian, incumbent, options, run, Solver, self._memory
        return Context(plan, plan.steps[0], *solve, self.center, self.steps)

    def _run(self, context: Context) -> Outcome | None:
        """Run the plan. Returns an outcome only if the program is proven infeasible or unbounded."""
        try:
            with checkpointed(context):
                _run_steps(context, context.plan.steps)
        except Verdict as verdict:
            return self._conclude(verdict, context)
        finally:
            self.center, self.steps = context.position()
        return None

    def _conclude(self, verdict: Verdict, context: Context) -> Outcome | None:
        """The outcome that a verdict proves, if any. An unbounded relaxation still needs a feasible point."""
        program, run = context.program, context.run
        if verdict.status == "infeasible":
            if context.incumbent.x is not None:
                return None
            message = None
            with suppress(Stopped, SolverError):  # the verdict stands without a culprit
                message = self._diagnose(run)
            message = message or verdict.message or why_infeasible(program, run)
            return Outcome("infeasible", bound=math.inf, message=message)
        if verdict.message:
            return Outcome("unbounded", message=verdict.message)
        try:
            if program.is_opaque:
                return unbounded_around_oracles(context)
            route = "monolith" if all(t.summary().entries < math.inf for t in program.terms) else None
            _run_steps(context, [Step(route or program.terms[-1].summary().route, "to find a ray")])
        except Verdict as second:
            return self._conclude(second, context)
        return None


def _run_steps(context: Context, steps: Sequence[Step]) -> None:
    algorithms = {algorithm.name: algorithm for algorithm in ALGORITHMS}
    for context.step in steps:
        if not context.incumbent.done:
            context.run.begin(context.step.algorithm)
            algorithms[context.step.algorithm].solve(context)
    if context.incumbent.bound == math.inf:
        raise Verdict("infeasible")
    if context.incumbent.value == -math.inf:
        raise Verdict("unbounded", "A later stage or a worst case improves without limit.")


def _outcome(incumbent: Incumbent, run: Run) -> Outcome:
    floor, asked = incumbent.floor(final=not incumbent.done and not run.reason), max(incumbent.gap, 1e-7)
    gap = relative_gap(incumbent.value, incumbent.bound, floor)
    status = "optimal" if incumbent.done or gap <= asked else run.reason or "stalled"
    incumbent.report()
    found = incumbent.x, incumbent.value, incumbent.bound, gap, *incumbent.duals, incumbent.evaluations
    return Outcome(status, *found, floor=floor, asked=asked)
