"""Solving a master problem that holds every block, and passing what it proves to the incumbent."""

import math
from collections.abc import Sequence

import numpy as np

from .. import _solvers as solvers
from .._pricing import Master
from .._program import Array, Conic, relative_gap
from .._solvers.failure import failure
from .algorithm import Context, Verdict
from .diagnosis import why_unbounded
from .stabilized_cuts import Trial

NEAR = (
    0.02  # a solution of a model of cuts is worth an exact evaluation within this gap of the search's bound
)


class MasterProblem:
    """The program with a model in place of each term: its `exact` one if those are given, and else its cuts."""

    def __init__(self, context: Context, exact: Sequence[Conic] | None = None) -> None:
        self._decomposition, self._base, self._exact = context.unpriced, context.narrowed, exact
        self._program, self._incumbent, self._run = context.program, context.incumbent, context.run
        self._size = context.program.shared.size
        self.refined = False  # whether a solution has earned a cut since the last search began

    def build(self) -> Master:
        return self._decomposition.master(self._exact, self._base)

    def relaxation(self, master: Master) -> Trial:
        """Solve the continuous relaxation, whose duals are the couplings' prices."""
        with self._run.phase("master"):
            found = solvers.solve(master.problem.relaxed(), self._run)
        self._run.check()
        if master.valid and found.status in ("optimal", "limit") and found.row_duals is not None:
            self._incumbent.prove(found.bound, "master", self._prices(found))
            self._incumbent.report()
        return Trial(
            "optimal" if found.status == "limit" and found.x is not None else found.status,
            found.x,
            found.value,
        )

    def solve_root(self, master: Master) -> None:
        """Solve the relaxation of an integer program, whose solution may be integral already."""
        relaxed = self.relaxation(master)
        if relaxed.status == "infeasible":
            raise Verdict("infeasible")
        if relaxed.status == "optimal" and not self._program.terms:
            self.offer(relaxed.point, "master")

    def search(self, master: Master, gap: float) -> solvers.Solution:
        """Solve `master` to `gap`, from the incumbent. Raises the verdict that its answer proves."""
        incumbent, problem = (
            self._incumbent,
            master.problem.relaxed() if self._incumbent.relax else master.problem,
        )
        source, ceiling = "branch-and-cut" if problem.integer.any() else "master", incumbent.value
        start, cutoff, x = None, incumbent.worthwhile if master.valid else math.inf, incumbent.x
        if x is not None and ((problem.lower[: self._size] <= x) & (x <= problem.upper[: self._size])).all():
            start, cutoff = np.concatenate([x, np.full(problem.size - self._size, np.nan)]), math.inf
        self.refined, watcher = False, _Watcher(self, master, source)
        with self._run.phase("search" if problem.integer.any() else "master"):
            found = solvers.solve(
                problem,
                self._run,
                start=start,
                watch=watcher,
                gap=gap,
                slack=gap * incumbent.floor(),
                cutoff=cutoff,
            )
        if (
            master.valid and min(found.bound, ceiling) < math.inf
        ):  # a narrowed master has lost what is no better
            continuous = found.row_duals is not None and found.x is not None and self._base is None
            incumbent.prove(min(found.bound, ceiling), source, self._prices(found) if continuous else None)
        if found.x is not None and found.status != "unbounded" and (watcher.unpolished or not incumbent.done):
            self.offer(found.x, source)
        self._run.check()
        self._judge(master, found)
        return found

    def offer(self, point: Array, source: str) -> None:
        evaluations = self._incumbent.offer(point[: self._size], source)
        self.refined |= any(evaluation.refined for evaluation in evaluations or ())

    def read(self, master: Master, point: Array, source: str) -> bool:
        """Take a solution of exact models with the later decisions that it holds, if the terms can read them."""
        if not self._exact:
            return False
        base, evaluations = self._decomposition.base, []
        x = base.rounded(point[: base.size])[: self._size]
        for term, (_, columns) in zip(self._program.terms, master.models):
            solution = np.concatenate([term.inputs @ x, point[columns[term.inputs.shape[0] :]]])
            if (evaluation := term.read(solution)) is None:
                return False
            evaluations.append(evaluation)
        self._incumbent.accept(x, source, 0.0, tuple(evaluations))
        return True

    def _prices(self, found: solvers.Solution) -> tuple[Array, Array]:
        return self._decomposition.coupling_duals(np.zeros(0), found.row_duals, found.cone_duals)

    def _judge(self, master: Master, found: solvers.Solution) -> None:
        incumbent = self._incumbent
        if found.status == "infeasible" and incumbent.x is None and incumbent.cutoff == math.inf:
            raise Verdict("infeasible")
        if found.status == "failed" and incumbent.x is None:
            raise failure("the master problem", master.problem)
        if found.status != "unbounded" or not master.valid:
            return
        if self._exact or not any(found.ray[inputs].any() for inputs in self._decomposition.inputs):
            evaluations = incumbent.offer(found.x[: self._size], "master")
            if evaluations is not None and all(evaluation.upper < math.inf for evaluation in evaluations):
                raise Verdict("unbounded", why_unbounded(self._program, found.ray[: self._size]))


class _Watcher:
    """Takes bounds and solutions from a MIP solver while it runs, and says when it may stop."""

    def __init__(self, owner: MasterProblem, master: Master, source: str) -> None:
        self._owner, self._master, self._source = owner, master, source
        self._incumbent, self._ceiling = owner._incumbent, owner._incumbent.value
        self._seen: set[bytes] = set()
        self._modelled = math.inf  # the least modelled value of a solution that was evaluated exactly
        self.unpolished = False  # whether the incumbent has later decisions that may not be the best ones

    def __call__(self, bound: float, x: Array | None) -> bool:
        incumbent = self._incumbent
        if x is not None and not self._master.models:
            self._owner.offer(x, self._source)
        elif x is not None and self._master.valid and x.tobytes() not in self._seen:
            self._consider(x, self._master.problem.value(x))
        if self._master.valid and bound > incumbent.bound:
            incumbent.prove(min(bound, self._ceiling), self._source)
            incumbent.report(pause=1.0)
        # If most of the gap is the model's error, a master with the new cuts gains more than this search can.
        outdated = self._modelled - incumbent.bound < 0.5 * (incumbent.value - incumbent.bound) < math.inf
        return incumbent.done or (outdated and self._owner.refined and not self._owner._exact)

    def _consider(self, x: Array, value: float) -> None:
        incumbent = self._incumbent
        if value >= incumbent.value:
            return
        self._seen.add(x.tobytes())
        if self._owner.read(self._master, x, self._source):
            self.unpolished = True
        elif self._owner._exact or relative_gap(value, incumbent.bound, incumbent.floor()) <= NEAR:
            self._owner.offer(x, self._source)
            self._modelled = min(self._modelled, value)
