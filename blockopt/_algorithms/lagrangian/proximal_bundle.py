"""The disaggregated proximal bundle method on the couplings' prices."""

import math
from typing import Any

import numpy as np

from ..._heuristics import HeuristicContext
from ..._pricing import Master, Region, Sweep
from ..._program import Array
from ..._solvers import BundleStep, bundle_step, kelley_step
from ..._solvers.failure import failure
from ...methods._proximal_bundle import Gain, ProximalBundle, ProximalControl
from ..algorithm import Context, Verdict
from ..stabilized_cuts import Trial
from .feasibility import require_feasible
from .first_step import first_steps
from .sweeper import Sweeper

_CUT_ROUNDS = 2  # masters solved between two sweeps, at most, to refine the terms' models
_LAST_CUT_ROUNDS = 8  # the same before stopping
_FAR = 100  # times the step: how far ahead the model must predict little before the method stops
_SUSPICIOUS = 1e3  # growth of the step at which the couplings' feasibility is checked


class LagrangianBundle(ProximalBundle):
    """Maximises the dual function over a region:

        L(prices) = sum over blocks of min (cost + prices @ usage) + the same over the master - prices @ sides

    Each block has a model of its own, made of its columns.
    """

    def __init__(
        self,
        context: Context,
        region: Region,
        center: Array | None = None,
        step: float = 1.0,
        exact: bool = True,
        frozen: Master | None = None,
        exploring: bool = False,
    ) -> None:
        """`frozen` is a master to use as it stands, without refining its terms.

        An `exploring` one runs beside another for the sake of its columns, whatever its bound may settle.
        """
        self._exploring = exploring or frozen is not None
        self._context, self.region, self._frozen = context, region, frozen
        self.sweeper = Sweeper(context, region, exact)
        self.center = np.zeros(len(context.decomposition.lower)) if center is None else center
        self.control = ProximalControl(step)
        self.bound = -math.inf
        self.best: Any = None  # the best prices so far, with their sweep and its bound
        self.step: Any = None  # the latest solved master, and the bundle that it weighs
        self.bundle: Any = None
        self._rest = -math.inf  # the master's share of the dual function at the center
        self._checked = step, math.inf  # the step and the miss when the miss last fell
        self._unproven: tuple[Master, BundleStep] | None = (
            None  # the center's master, if blocks were skipped there
        )

    @property
    def exact(self) -> bool:
        return self.sweeper.exact

    @property
    def settled(self) -> bool:
        incumbent = self._context.incumbent
        return not self._exploring and (incumbent.done or incumbent.settles(self.bound))

    def maximize(self, accuracy: float, sweeps: float = math.inf, proof: bool = True) -> None:
        """Iterate until the predicted ascent is below the relative `accuracy`, or `sweeps` have run out.

        With `proof`, every block has then answered the center's prices, so that `bound` is up to date.
        """
        self._accuracy, self._proof = accuracy, proof
        if not self.settled:
            self.calibrate()
            self.iterate(sweeps)

    def propose(self) -> float:
        self._trial = self._solve_master(self.control.step)
        self.tolerance = self._accuracy * max(abs(self.step.model), self._context.incumbent.floor())
        return self.step.model - self._center_value()

    def has_converged(self) -> bool:
        """A short step predicts little anywhere, and skipped blocks may have flattered the center: check both."""
        _, step = self._solve_master(max(_FAR * self.control.step, 0.1), _LAST_CUT_ROUNDS)
        value = self._center_value()
        if step.model - value > 2 * self.tolerance:
            self.control.widen()
            return False
        if self._proof:
            self._prove_center(self.tolerance)
        return self.settled or value - self._center_value() <= self.tolerance / 2

    def evaluate(self, predicted: float) -> Gain:
        master, step = self._trial
        slack = float(np.clip(0.1 * predicted, self.tolerance, 30 * self.tolerance))
        sweep = self._sweep = self._try(master, step, slack, lazy=True)
        ascent = step.rest + self.region.counts @ sweep.values - self._center_value()
        gain = Gain(ascent, sweep.fresh > 0, self._distance(step.prices) / self.control.step)
        self._watch_divergence(step)
        return gain._replace(ascent=None) if len(sweep.rays) and sweep.fresh else gain

    def move(self) -> None:
        self._move(*self._trial, self._sweep)

    def _distance(self, prices: Array) -> float:
        """From the center, squared, in the metric of the first steps."""
        return float(np.sum((prices - self.center) ** 2 / self._context.metric))

    def _move(self, master: Master, step: BundleStep, sweep: Sweep) -> None:
        self.center, self._rest = step.prices, step.rest
        self._unproven = None if np.isfinite(sweep.bounds).all() else (master, step)

    def _prove_center(self, tolerance: float) -> Sweep | None:
        """Put the center's prices to all the blocks, if some were skipped there."""
        pending, self._unproven = self._unproven, None
        return self._try(*pending, tolerance) if pending else None

    def _watch_divergence(self, step: BundleStep) -> None:
        """Steps that keep growing while the rows are missed as much as ever suggest that they cannot be met."""
        miss = float(step.residual**2 @ self._context.metric)
        if miss < 0.1 * self._checked[1] or self.control.step < self._checked[0]:
            self._checked = self.control.step, miss
        elif self.control.step > _SUSPICIOUS * self._checked[0]:
            self._checked = self.control.step, miss
            require_feasible(self._context, self.region, self.exact)

    def restricted(self) -> tuple[Master, BundleStep]:
        """The restricted master problem at a vertex: its value bounds the dual function from above."""
        decomposition, run = self._context.decomposition, self._context.run
        self.bundle = self._context.lagrangian.bundle(self.region, self.exact)

        def solve(master: Master) -> Trial:
            with run.phase("master"):
                step = kelley_step(
                    self.bundle.model,
                    decomposition.lower,
                    decomposition.upper,
                    master.problem,
                    master.link,
                    run,
                )
            return Trial(step.status, step.point, step.model, step)

        tolerance = self._context.incumbent.tolerance
        found = self._context.cuts.refine(
            solve, lambda t: 0.1 * tolerance(t.value), run, base=self.region.base
        )
        if found.plain.status == "optimal":
            self.step = found.plain.detail
        else:
            self._solve_master(self.control.step)
        return found.master, found.plain.detail

    def verify(self) -> bool:
        """Sweep at the restricted master's own prices. True if no block improves on its columns there."""
        master, step = self.restricted()
        if step.status != "optimal":
            self.control.widen()
            return not require_feasible(self._context, self.region, self.exact)
        if self.settled:
            return True
        before, sweep = self.bound, self._try(master, step, 0.0)
        if self.bound > before:
            self._move(master, step, sweep)
        return not sweep.fresh

    def make_exact(self, quick: bool = False) -> float:
        """From here on the blocks answer with their integers; if `quick`, after a short search.

        Returns how much their answers at the center leave unproven.
        """
        if not self.exact:
            self.control.step = max(self.control.step / 10, min(self.control.step, 1.0))
        self.sweeper.exact, self.sweeper.quick = True, quick
        tolerance = 0.1 * self._context.incumbent.tolerance()
        sweep = self._prove_center(tolerance) or self.sweeper.sweep(self.center, tolerance)
        return float(self.region.counts @ np.where(np.isfinite(sweep.bounds), sweep.values - sweep.bounds, 0))

    def heuristic_context(self) -> HeuristicContext:
        """The state of the method, for the heuristics."""
        context, bundle = self._context, self.bundle
        if self.step is None:
            self.calibrate()
            self._solve_master(self.control.step)
            bundle = self.bundle
        columns, groups = self.region.columns(context.lagrangian.pool, self.exact)
        weighed = dict(zip(zip(bundle.columns.tolist(), bundle.groups.tolist()), self.step.weights))
        weights = np.array([weighed.get(pair, 0.0) for pair in zip(columns.tolist(), groups.tolist())])
        state = self.step.prices, columns, groups, weights, list(self.sweeper.iterates)
        return HeuristicContext(context.lagrangian, self.region, *state, context.incumbent, context.run)

    def calibrate(self) -> None:
        """Give every group a column, and find a first step from what a move of the prices buys."""
        context, lagrangian = self._context, self._context.lagrangian
        if not self._exploring and lagrangian.pool.tidy():
            self.sweeper.iterates.clear()
            self.step = None
        if context.metric is None or lagrangian.bundle(self.region, self.exact) is None:
            answers = self.sweeper.sweep(self.center).columns
            if context.metric is None:
                context.metric = first_steps(context, self.region, self.center, answers, self.exact)

    def _center_value(self) -> float:
        """The dual function at the center, by the best columns known now: inexact answers cannot overstate it."""
        known, _ = self._context.lagrangian.best_columns(self.region, self.center, self.exact)
        return self._rest + float(self.region.counts @ known)

    def _solve_master(self, size: float, rounds: int = _CUT_ROUNDS) -> tuple[Master, BundleStep]:
        context, decomposition, run = self._context, self._context.decomposition, self._context.run
        self.bundle = context.lagrangian.bundle(self.region, self.exact, self.center)
        given = (
            self.bundle.model,
            decomposition.lower,
            decomposition.upper,
            self.center,
            size * context.metric,
        )
        center_value = self._center_value()

        def solve(master: Master) -> Trial:
            with run.phase("master"):
                step = bundle_step(*given, master.problem, master.link, run)
            if step.status != "optimal":
                return Trial(step.status)
            return Trial(step.status, step.point, step.model - self._distance(step.prices) / (2 * size), step)

        def tolerance(trial: Trial) -> float:
            ascent = min(trial.value - center_value, 0.1 * abs(trial.value))
            return max(0.5 * ascent, 0.05 * context.incumbent.tolerance(trial.value))

        if self._frozen is None:
            master, trial, _ = context.cuts.refine(
                solve, tolerance, run, base=self.region.base, rounds=rounds
            )
        else:
            master, trial = self._frozen, solve(self._frozen)
        if trial.status in ("infeasible", "unbounded"):
            raise Verdict(trial.status)
        if trial.status != "optimal":
            run.check()
            raise failure("the master problem", master.problem)
        self.step = trial.detail
        pool = context.lagrangian.pool
        pool.clock += 1
        pool.used[self.bundle.columns[self.step.weights > 1e-4]] = pool.clock
        return master, self.step

    def _try(self, master: Master, step: BundleStep, slack: float, lazy: bool = False) -> Sweep:
        """Sweep at a step's prices, and record what that proves."""
        context, sweep = self._context, self.sweeper.sweep(step.prices, slack, lazy)
        bound = step.rest + self.region.counts @ sweep.bounds
        if master.valid and bound > self.bound:
            self.bound, self.best = bound, (step.prices, sweep, bound)
        if master.valid and self.region is context.lagrangian.root:
            duals = context.decomposition.coupling_duals(step.prices, step.row_duals, step.cone_duals)
            context.incumbent.prove(bound, "bundle" if self.exact else "bundle, relaxed", duals)
            context.incumbent.report()
        return sweep
