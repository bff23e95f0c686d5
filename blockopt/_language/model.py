"""A model: its first stage, and solving it."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import cvxpy as cp

from .._algorithms.checkpoint import Checkpoint, has_dense_factors
from .._compiler.assembly import Assembly
from .._compiler.cholesky import dense_factors
from .._compiler.collector import collector_paused
from .._compiler.compiled import Compiled, compile_model
from .._compiler.declarations import StageSpec
from .._compiler.identity import identify
from .._compiler.tree import bottom_up
from .._errors import ModelError, SolverError
from .._parallel.process import guarded
from .._program import Options, Outcome, Progress, Run, Stopped
from .._program.digest import digest
from .._results import CONCLUSIVE, Family, Result, gate
from .._results.frames import is_table
from . import checks
from .cautions import refuse_big_m, warn_of
from .explain import Explanation, explain
from .family import compile_members, outcome_of, solve_members
from .log import Log
from .options import executor_from, on_rows, options_from, runs_from, solver_from, tiebreak_from
from .ownership import Ownership
from .stage import Stage


class Model(Stage):
    """An optimization model made of blocks. It is its own first stage, and minimises by default."""

    __module__ = "blockopt"

    def __init__(self, maximize: bool = False) -> None:
        stages = [StageSpec("stage 1")]
        super().__init__(stages, Ownership(stages), checks.flag("maximize", maximize))
        self._notes: list[str] = []  # further lines for explain
        self._compiled: Compiled | None = None
        self._has_dense_factors = False  # since it resumed a checkpoint that has them
        self._engine: tuple[Compiled | None, Any] = None, None  # what a solver was last given, and the solver

    @property
    def maximize(self) -> bool:
        return self._maximize

    def solve(
        self,
        gap: float | None = None,
        time_limit: float | None = None,
        method: Any = None,
        relax: bool = False,
        workers: int | None = None,
        verbose: bool = False,
        *,
        regularize: bool = True,
        warm_start: bool = True,
        recovery: Any = None,
        callback: Callable[[Progress], object] | None = None,
        executor: Any = None,
        route: str | None = None,
        solver: str | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        tiebreak: Mapping[Any, Any] | None = None,
    ) -> Result:
        """Solve the model, fill in `variable.value` and the couplings' `dual_value`, and return a `Result`.

        Solving again carries on from where the last run stopped, also after parameters have changed.

        Args:
            gap: Stop when `abs(value - bound) / abs(value)` is within it. By default 1e-6 for a convex
                model and 1e-3 with integers.
            time_limit: In seconds, compiling included.
            method: A dual method, by name or as an object from `blockopt.methods`.
            relax: Solve the convexified problem, with each block replaced by its convex hull, and stop.
            workers: How many threads solve blocks; by default one a core.
            verbose: Print the bound, the value and the gap as they move, and what found each.
            regularize: False leaves out the proximal term of the master problem.
            warm_start: False starts each master problem without the columns found before.
            recovery: The name of a primal heuristic, or a list of names; by default the algorithm chooses.
            callback: Called with each `Progress`. If it returns True the run ends as "interrupted".
            executor: A `dask.distributed.Client`, whose workers then solve the blocks and scenarios.
            route: The algorithm to begin with, one of `explain().routes`; by default the planner chooses.
            solver: The name of a solver, which then serves every block, master and scenario that it can take.
            checkpoint: A file to resume from if it is there, and to save to periodically and at the end.
            tiebreak: A nominal value or a sample for each `Uncertain`. Among the plans and affine rules with
                the best worst case, take one with the least mean cost on these.
        """
        options = options_from(gap, method, relax, regularize, warm_start, recovery, route)
        log = Log() if checks.flag("verbose", verbose) else None
        solver = solver_from(solver, self._stages)
        run = runs_from(time_limit, executor_from(workers, executor), log, callback, solver, self._sign)()
        path = checks.path("checkpoint", checkpoint)
        with log or nullcontext():
            result = self._run(options, run, path, log, tiebreak)
            if log:
                log.finish(result)
        return result

    def solve_family(
        self,
        parameter: cp.Parameter,
        values: Iterable[Any],
        reuse: bool = True,
        *,
        gap: float | None = None,
        time_limit: float | None = None,
        method: Any = None,
        relax: bool = False,
        workers: int | None = None,
        verbose: bool = False,
        regularize: bool = True,
        warm_start: bool = True,
        recovery: Any = None,
        callback: Callable[[Progress], object] | None = None,
        executor: Any = None,
        route: str | None = None,
        solver: str | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> Family:
        """One `Result` for each of `values` of a right-hand-side `parameter`, with oracle calls shared.

        The options are those of `solve` but for `tiebreak`, and hold for each member. One `checkpoint` serves
        them all. `parameter` and the variables keep the values that they had: read solutions with
        `result[variable]`.
        """
        options = options_from(gap, method, relax, regularize, warm_start, recovery, route)
        log = Log() if checks.flag("verbose", verbose) else None
        solver = solver_from(solver, self._stages)
        new_run = runs_from(time_limit, executor_from(workers, executor), log, callback, solver, self._sign)
        path, reuse = checks.path("checkpoint", checkpoint), checks.flag("reuse", reuse)
        values = values.to_numpy() if is_table(values) else values  # type: ignore[attr-defined]
        values = list(values) if isinstance(values, Iterable) else values
        with log or nullcontext():
            try:
                members, identities = compile_members(
                    self._stages, self._compile, parameter, values, identified=bool(path)
                )
            except KeyboardInterrupt:
                stopped = Outcome("interrupted")
                return Family(gate(None, stopped, options, new_run(), self._sign).result for _ in values)
            if not members:
                return Family([])
            refuse_big_m(members[0])
            warn_of(members[0], stacklevel=3)
            covered = all(identity.covers_terms for identity in identities)
            file = Checkpoint(os.path.expanduser(path), digest(identities), covered) if path else None
            with file or nullcontext():
                options = replace(on_rows(options, members[0]), checkpoint=file)
                return solve_members(members, parameter, options, new_run, reuse, log)

    def explain(
        self,
        gap: float | None = None,
        time_limit: float | None = None,
        method: Any = None,
        relax: bool = False,
        workers: int | None = None,
        verbose: bool = False,
        *,
        regularize: bool = True,
        warm_start: bool = True,
        recovery: Any = None,
        callback: Callable[[Progress], object] | None = None,
        executor: Any = None,
        route: str | None = None,
        solver: str | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        tiebreak: Mapping[Any, Any] | None = None,
    ) -> Explanation:
        """What the compiler found, and the plan that `solve` runs under the same options. Nothing is solved.

        The text has two attributes: `route`, the first algorithm of the plan, and `routes`, all that apply.
        """
        options = options_from(gap, method, relax, regularize, warm_start, recovery, route)
        checks.solver(solver)
        compiled = self._compile()
        second = ["A second solve takes the solution that is best on the data of tiebreak."]
        notes = self._notes + second * bool(tiebreak_from(tiebreak, compiled, options))
        return explain(compiled, self._solver(compiled).plan(options), notes)

    def __repr__(self) -> str:
        sense = "maximise" if self._maximize else "minimise"
        later = f"; {len(self._stages)} stages" if len(self._stages) > 1 else ""
        return f"<blockopt.Model, {sense}: {self._census()}{later}>"

    @property
    def _sign(self) -> float:
        return -1.0 if self._maximize else 1.0

    def _run(self, options: Options, run: Run, path: str | None, log: Log | None, tiebreak: Any) -> Result:
        compiled = None
        try:
            with run.phase("compile"):
                file = self._checkpoint(os.path.expanduser(path), run.check) if path else None
                compiled = self._compile(run.check)
                engine = self._solver(compiled)
                second = tiebreak_from(tiebreak, compiled, options)
                refuse_big_m(compiled)
                warn_of(compiled, stacklevel=4)
            if log:
                log.start(compiled.program)
            with guarded(run), file or nullcontext():
                outcome = engine.solve(replace(on_rows(options, compiled), checkpoint=file), run)
                outcome = second.improve(outcome, options, run) if second else outcome
        except (Stopped, KeyboardInterrupt):
            outcome = Outcome(run.reason or "interrupted")
        except SolverError as error:
            error.result = self._publish(compiled, outcome_of(error), options, run)
            if error.result.status in CONCLUSIVE:  # another algorithm has made up for the failure
                return error.result
            raise
        result = self._publish(compiled, outcome, options, run)
        if compiled is not None and result.status == "stalled":
            refuse_big_m(compiled, result)
        return result

    def _assemble(self) -> Assembly:
        """The first stage as arrays."""
        return self._compile().assembly

    def _compile(self, check: Callable[[], None] = lambda: None) -> Compiled:
        if not self._homes:
            raise ModelError("The model has no variables. Declare a block with block, blocks or oracle.")
        with collector_paused():
            self._compiled = compile_model(self._stages, self._sign, self._compiled, check)
        return self._compiled

    def _checkpoint(self, path: str, check: Callable[[], None]) -> Checkpoint:
        """Open a checkpoint. An older one may be of this model with its quadratic forms factored densely."""
        compiled = self._compile(check)
        try:
            return Checkpoint(path, *identify(compiled.stages, compiled), self._has_dense_factors)
        except ModelError:
            with dense_factors():
                if not (has_dense_factors(path) and self._refactor()):
                    raise
                compiled = self._compile(check)
        try:
            self._has_dense_factors = True
            return Checkpoint(path, *identify(compiled.stages, compiled), True)
        except ModelError:
            self._has_dense_factors = False
            self._refactor()
            raise

    def _refactor(self) -> bool:
        """Have the first stage's quadratic forms factored anew, and return whether there are any."""
        for declaration in self._spec.declarations:
            if any(type(node) is cp.QuadForm for node in bottom_up(declaration.roots)):
                declaration.cache.clear()
                self._compiled = None
        if self._compiled is None:
            self._engine = None, None
        return self._compiled is None

    def _solver(self, compiled: Compiled) -> Any:
        """The last solver if it can take `compiled`, so that what it has learnt is kept; else a new one."""
        given, solver = self._engine
        self._engine = None, None  # in case the update is interrupted
        if given is not compiled:
            alike = (
                given and given.key[0] == compiled.key[0] and given.program.shape == compiled.program.shape
            )
            if alike and compiled.recourse is None:
                solver.update(compiled.program)
            else:
                solver = compiled.solver()
        self._engine = compiled, solver
        return solver

    def _publish(self, compiled: Compiled | None, outcome: Outcome, options: Options, run: Run) -> Result:
        """Check the outcome, make its result, and fill in or clear the values of the user's CVXPY objects."""
        outcome, result, *_ = gate(compiled, outcome, options, run, self._sign)
        duals = {}
        if compiled is not None and outcome.x is not None and outcome.row_duals is not None:
            duals = compiled.assembly.duals(outcome.row_duals, outcome.cone_duals)
        known = result._solution, result._others.partly
        values = {variable: array.copy() for each in known for variable, array in zip(each, each.arrays)}
        for variable in self._homes:
            variable.save_value(values.get(variable))
        for declaration in self._spec.declarations:
            if declaration.kind == "couple":
                found = duals.get(declaration.name)
                for index, dual in enumerate(declaration.constraints[0].dual_variables):
                    dual.save_value(None if found is None else found[index][()])
        return result
