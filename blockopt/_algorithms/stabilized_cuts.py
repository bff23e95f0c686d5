"""Rounds of cuts on the worst cases and the recourse, steadied by a proximal term."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._pricing import Decomposition, Master
from .._program import Array, Conic, Evaluation, Indices, Run
from ..methods._proximal_bundle import ProximalControl

_PLAIN_FIRST = 2  # rounds; the model is often good enough by then
_REGULARIZED_STREAK = 3  # rounds between plain ones, which alone give bounds
_FARTHEST = 14  # widenings of the step along which the master may stay unbounded


class Trial(NamedTuple):
    """A solved master: its status, its `point`, its `value`, and whatever else its solver has to say."""

    status: str
    point: Any = None
    value: float = -math.inf
    detail: Any = None


class Refinement(NamedTuple):
    """`plain` solves the last master without a proximal term; `center` is the best point that was evaluated."""

    master: Master
    plain: Trial
    center: Array | None


class _Center:
    """The stability center: the trial point around which the next ones are sought."""

    def __init__(self, inputs: Indices) -> None:
        self._inputs, self.value = inputs, math.inf
        self.point: Array | None = None
        self.control: ProximalControl | None = None  # once two points have shown the scale of a step

    def consider(self, trial: Trial, value: float, valid: bool, judged: bool) -> bool:
        """Move to `trial` if its true `value` is better. If `judged`, it must gain a share of the prediction."""
        predicted, serious = self.value - trial.value, value < self.value
        if self.control and judged and math.isfinite(value):
            serious = self.control.judge(self.value - value, predicted)
        elif self.point is not None and not self.control and valid and predicted > 0:
            distance = float(np.sum((trial.point[self._inputs] - self.point[self._inputs]) ** 2))
            self.control = ProximalControl(0.3 * distance / predicted) if distance else None
        if serious:
            self.point, self.value = trial.point, value
        return serious


class StabilizedCuts:
    """Minimises f(x) + terms(y) for the aggregates y, through masters f(x) + model(y) + |y - center|^2 / (2 step).

    The proximal term is on the aggregates, so the blocks' oracles stay linear. A trial becomes the center if
    it gains a share of the predicted decrease, and a predicted decrease below the proximal term is noise from
    an inexact oracle, answered by a longer step (van Ackooij, Lebbe and Malick 2016, sections 3.3 and 3.4.3).
    """

    def __init__(self, decomposition: Decomposition, regularize: bool) -> None:
        self._decomposition = decomposition
        self._regularize = regularize and not any(term.heavy for term in decomposition.program.terms)
        self._inputs = np.concatenate([np.zeros(0, int), *decomposition.inputs])

    def refine(
        self,
        solve: Callable[[Master], Trial],
        tolerance: Callable[[Trial], float],
        run: Run,
        *,
        base: Conic | None = None,
        rounds: float = math.inf,
        notice: Callable[[Trial, tuple[Evaluation, ...]], bool] | None = None,
    ) -> Refinement:
        """Add cuts until the best point is within `tolerance` of the plain master, or `rounds` have passed.

        `notice` sees each evaluated trial, and ends the loop with True.
        """
        center, streak, escapes = _Center(self._inputs), 0, 0
        for count in itertools.count(1):
            master, trial = self._decomposition.master(base=base), None
            if self._regularize and 0 < streak <= _REGULARIZED_STREAK and _PLAIN_FIRST < count < rounds:
                trial = self._near(solve, master, center, tolerance)
            if trial is None:
                trial = plain = solve(master)
                last, streak = master, 0
                if plain.status == "unbounded" and self._decomposition.inputs and escapes < _FARTHEST:
                    trial, _ = self._regularized(
                        solve, master, center.point, self._reach(master) * 10.0**escapes
                    )
                if trial.status != "optimal" or not self._decomposition.inputs:
                    break
            value, evaluations = evaluate_terms(self._decomposition, master, trial, tolerance(trial), run)
            refined = any(evaluation.refined for evaluation in evaluations)
            serious = center.consider(trial, value, master.valid, judged=streak > 0)
            if notice is not None and notice(trial, evaluations):
                break
            enough = master.valid and (count >= rounds or center.value - plain.value <= tolerance(plain))
            if trial is plain and (enough or not refined):
                break
            escapes += plain.status == "unbounded" and (serious or not refined)
            streak = streak + 1 if refined and plain.status == "optimal" else 0
        return Refinement(last, plain, center.point)

    def _near(
        self,
        solve: Callable[[Master], Trial],
        master: Master,
        center: _Center,
        tolerance: Callable[[Trial], float],
    ) -> Trial | None:
        """A trial near the center, unless it would predict no decrease beyond the noise."""
        if center.control is None:
            return None
        trial, proximal = self._regularized(solve, master, center.point, center.control.step)
        if trial.status == "optimal" and center.value - trial.value > max(proximal, tolerance(trial)):
            return trial
        center.control.widen()
        return None

    def _reach(self, master: Master) -> float:
        """A first step for a master that is unbounded without one."""
        return 1 / (abs(master.problem.cost).max() or 1.0)

    def _regularized(
        self, solve: Callable[[Master], Trial], master: Master, center: Array | None, step: float
    ) -> tuple[Trial, float]:
        """The trial point, valued without the proximal term, and that term."""
        problem, anchor = master.problem, 0.0 if center is None else center[self._inputs]
        cost, curvature = problem.cost.copy(), problem.curvature.copy()
        cost[self._inputs] -= anchor / step
        curvature[self._inputs] += 1 / step
        offset = problem.offset + np.sum(anchor**2) / (2 * step)
        trial = solve(
            master._replace(problem=problem.but(cost=cost, curvature=curvature, offset=offset), valid=False)
        )
        if trial.status != "optimal":
            return trial, 0.0
        proximal = float(np.sum((trial.point[self._inputs] - anchor) ** 2) / (2 * step))
        return trial._replace(value=trial.value - proximal), proximal


def evaluate_terms(
    decomposition: Decomposition, master: Master, trial: Trial, tolerance: float, run: Run
) -> tuple[float, tuple[Evaluation, ...]]:
    """Make cheap cuts at `trial`. Returns its value with the terms in place of their models, and the evaluations."""
    value, evaluations = trial.value, []
    for term, inputs, (model, columns) in zip(
        decomposition.program.terms, decomposition.inputs, master.models
    ):
        run.check()
        with run.phase("cuts"):
            found = term.evaluate(
                trial.point[inputs], run, exact=False, tolerance=0.1 * tolerance, cutoff=math.inf
            )
        run.counts["term_calls"] += 1
        value += found.lower - (model.value(trial.point[columns]) if model.offset > -math.inf else 0.0)
        evaluations.append(found)
    return (math.inf if math.isnan(value) else value), tuple(evaluations)
