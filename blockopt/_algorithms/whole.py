"""Solving with every block whole in the master: small programs, and the last stretch of larger ones."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from .. import _solvers as solvers
from .._pricing import Decomposition, Master
from .._program import Array, Conic, Evaluation, Incumbent, Options, Run, relative_gap
from .._solvers.failure import failure
from .context import Verdict
from .diagnosis import why_unbounded
from .lazy import LazyTree
from .plan import is_wide
from .upper import Trial, UpperLevel

_ROUGH = 0.02  # the widest gap to which a master is solved
_COMPACT = 20_000  # entries up to which terms' complete models are used from the start, with integers
_CUT_ROUNDS = 60  # of the relaxation before integers, or complete models, take over
_SEARCH_ROUNDS = 3  # of integer masters on cuts before complete models take over


class Whole:
    """`decomposition` prices no block. `base` may be its master, narrowed to what could beat the incumbent."""

    def __init__(
        self,
        decomposition: Decomposition,
        incumbent: Incumbent,
        options: Options,
        run: Run,
        base: Conic | None = None,
    ) -> None:
        self._decomposition, self._incumbent, self._run, self._base = decomposition, incumbent, run, base
        self._upper = UpperLevel(decomposition, options.regularize)
        self._size = decomposition.program.shared.size
        self._complete: list[Conic | None] | None = None
        self._bound = -math.inf
        self._refined = False

    def solve(self) -> None:
        self.relaxation()
        if not self._incumbent.done:
            self.search()

    def relaxation(self) -> None:
        """Cutting planes on the continuous relaxation. They finish a convex program, and give the prices."""
        incumbent, decomposition = self._incumbent, self._decomposition

        def notice(trial: Trial, evaluations: tuple[Evaluation, ...]) -> bool:
            incumbent.accept(trial.point[: self._size], "master", 0.0, evaluations)
            return incumbent.done

        convex = incumbent.relax or not decomposition.base.integer.any()
        share = 0.3 if convex else 1.0
        while not incumbent.done:
            rounds = math.inf if convex and self._complete is not None else _CUT_ROUNDS
            rounds = 1 if self._cuts_lose else rounds
            _, plain, center = self._upper.refine(
                self._solve_relaxed,
                lambda t: share * incumbent.tolerance(t.value),
                self._run,
                rounds=rounds,
                notice=notice,
            )
            if plain.status == "infeasible":
                raise Verdict("infeasible")
            if plain.status != "optimal" or incumbent.done:
                return
            self._refined = False
            for point in (center, plain.point):
                if point is not None and not incumbent.done and (convex or not decomposition.program.terms):
                    self._offer(point, "master")
            if not convex or incumbent.done or not decomposition.program.terms:
                return
            first = self._complete is None
            if self._completed(math.inf) or not (self._refined or first):
                return

    @cached_property
    def _cuts_lose(self) -> bool:
        """Whether the complete models are smaller than the cuts that wide terms would need."""
        needed = sum(
            5 * term.inputs.shape[0] ** 2 for term in self._decomposition.program.terms if is_wide(term)
        )
        return bool(needed and self._completed(needed))

    def _solve_relaxed(self, master: Master) -> Trial:
        with self._run.phase("master"):
            found = solvers.solve(master.problem.relaxed(), self._run)
        self._run.check()
        if master.valid and found.status in ("optimal", "limit") and found.row_duals is not None:
            duals = self._decomposition.coupling_duals(np.zeros(0), found.row_duals, found.cone_duals)
            self._incumbent.prove(found.bound, "master", duals)
            self._incumbent.report()
        usable = found.status == "limit" and found.x is not None
        return Trial("optimal" if usable else found.status, found.x, found.value)

    def _completed(self, room: float) -> list[Conic] | None:
        """The terms' models, complete where one is on offer, if any is and they have at most `room` entries."""
        terms = self._decomposition.program.terms
        if self._complete is None:
            self._complete = [term.complete() for term in terms]
        offered = [model for model in self._complete if model is not None]
        if not offered or sum(model.matrix.nnz + model.cone_matrix.nnz for model in offered) > room:
            return None
        return [model or term.model() for model, term in zip(self._complete, terms)]

    def search(self) -> None:
        """Rounds of branch-and-cut, each on the cuts that the solutions of the one before have earned.

        While those cuts still change the model, a master is solved only to a part of the gap that is left.
        """
        incumbent, run, rounds = self._incumbent, self._run, 0
        if self._decomposition.program.terms and not incumbent.relax and not self._completed(math.inf):
            LazyTree(self._decomposition, incumbent, run, self._base).search()
        gap, trusted = incumbent.gap * (0.5 if self._decomposition.program.terms else 0.98), False
        while not incumbent.done:
            exhausted = (
                rounds >= _SEARCH_ROUNDS or self._cuts_lose or not self._decomposition.base.integer.any()
            )
            models = self._completed(math.inf if exhausted else _COMPACT)
            master = self._decomposition.master(models, self._base)
            self._refined, rounds = False, rounds + 1
            on_cuts = bool(self._decomposition.program.terms) and not models
            rough = min(0.2 * relative_gap(incumbent.value, incumbent.bound, incumbent.floor()), _ROUGH)
            rough *= on_cuts and not trusted
            found = self._branch_and_cut(master, max(gap, rough), on_cuts)
            run.check()
            if found.status == "infeasible" and incumbent.x is None and incumbent.cutoff == math.inf:
                raise Verdict("infeasible")
            if found.status == "unbounded" and master.valid and self._is_exact(models, found.ray):
                evaluations = incumbent.offer(found.x[: self._size], "master")
                if evaluations is not None and all(evaluation.upper < math.inf for evaluation in evaluations):
                    raise Verdict(
                        "unbounded", why_unbounded(self._decomposition.program, found.ray[: self._size])
                    )
            if found.status == "failed" and incumbent.x is None:
                raise failure("the master problem", master.problem)
            if found.x is not None and found.status != "unbounded":
                self._polish(master, found.x)
            trusted = not self._refined
            if trusted:
                if not models and self._completed(math.inf):
                    rounds = _SEARCH_ROUNDS
                elif rough > gap and master.problem.integer.any():
                    continue
                elif gap and found.status == "optimal" and master.problem.integer.any():
                    gap = 0.0
                else:
                    return

    def _is_exact(self, models: list[Conic] | None, ray: Array) -> bool:
        """Whether the master is the program itself along `ray`."""
        complete = self._complete if models and self._complete else [None] * len(self._decomposition.inputs)
        return all(
            model is not None or not ray[inputs].any()
            for model, inputs in zip(complete, self._decomposition.inputs)
        )

    def _branch_and_cut(self, master: Master, gap: float, on_cuts: bool) -> solvers.Solution:
        incumbent, problem = (
            self._incumbent,
            master.problem.relaxed() if self._incumbent.relax else master.problem,
        )
        source, narrowed_at = "branch-and-cut" if problem.integer.any() else "master", incumbent.value
        start, cutoff = None, incumbent.worthwhile if master.valid else math.inf
        if (
            incumbent.x is not None
            and (
                (problem.lower[: self._size] <= incumbent.x) & (incumbent.x <= problem.upper[: self._size])
            ).all()
        ):
            start, cutoff = (
                np.concatenate([incumbent.x, np.full(problem.size - self._size, np.nan)]),
                math.inf,
            )
        reported, seen, unpolished, modelled = self._run.elapsed, set(), False, math.inf

        def watch(bound: float, x: Array | None) -> bool:
            nonlocal reported, unpolished, modelled
            if x is not None and not self._decomposition.program.terms:
                self._offer(x, source)
            elif (
                x is not None
                and master.valid
                and problem.value(x) < incumbent.value
                and x.tobytes() not in seen
            ):
                seen.add(x.tobytes())
                if self._read(master, x, source):
                    unpolished = True
                elif (
                    self._run.elapsed - begun > 1.0
                ):  # early ones are soon beaten, and may be dear to evaluate
                    self._offer(x, source)
                    modelled = min(modelled, problem.value(x))
            if master.valid and bound > incumbent.bound:
                incumbent.prove(min(bound, narrowed_at), source)
                if self._run.elapsed > reported + 1.0:
                    reported = self._run.elapsed
                    incumbent.report()
            outdated = (
                self._refined
                and modelled - incumbent.bound < 0.5 * (incumbent.value - incumbent.bound) < math.inf
            )
            return incumbent.done or (outdated and on_cuts)  # the cuts that it has earned would gain more

        begun = self._run.elapsed
        with self._run.phase("search"):
            limits: dict[str, Any] = {
                "gap": gap,
                "slack": gap * incumbent.floor(),
                "cutoff": cutoff,
            }
            found = solvers.solve(problem, self._run, start=start, watch=watch, **limits)
        if master.valid and min(found.bound, narrowed_at) < math.inf:
            continuous = found.row_duals is not None and found.x is not None and self._base is None
            duals = (
                self._decomposition.coupling_duals(np.zeros(0), found.row_duals, found.cone_duals)
                if continuous
                else None
            )
            incumbent.prove(min(found.bound, narrowed_at), source, duals)
        if found.x is not None and found.status != "unbounded" and (unpolished or not incumbent.done):
            self._offer(found.x, source)
        return found

    def _read(self, master: Master, point: Array, source: str) -> bool:
        """Take a solution of complete models with the later decisions that it holds, if the terms can read them."""
        terms, complete = self._decomposition.program.terms, self._complete or ()
        if [id(model) for model, _ in master.models] != list(map(id, complete)):
            return False
        x, evaluations = (
            self._decomposition.base.rounded(point[: self._decomposition.base.size])[: self._size],
            [],
        )
        for term, (_, columns) in zip(terms, master.models):
            solution = np.concatenate([term.inputs @ x, point[columns[term.inputs.shape[0] :]]])
            if (evaluation := term.read(solution)) is None:
                return False
            evaluations.append(evaluation)
        self._incumbent.accept(x, source, 0.0, tuple(evaluations))
        return True

    def _offer(self, point: Array, source: str) -> None:
        evaluations = self._incumbent.offer(point[: self._size], source)
        self._refined |= any(evaluation.refined for evaluation in evaluations or ())

    def _polish(self, master: Master, point: Array) -> None:
        """Hold a solution's integers, and let cheap cuts settle its continuous columns."""
        base, incumbent = self._decomposition.base, self._incumbent
        if incumbent.done or not self._refined or not base.integer.any() or base.integer[: self._size].all():
            return
        held = base.holding(np.flatnonzero(base.integer), point)

        def solve(master: Master) -> Trial:
            return self._solve_relaxed(master._replace(valid=False))

        found = self._upper.refine(
            solve, lambda t: 0.1 * incumbent.tolerance(t.value), self._run, base=held, rounds=20
        )
        if found.center is not None and found.plain.value < incumbent.value:
            self._offer(found.center, "master")
