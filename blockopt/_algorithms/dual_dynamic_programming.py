"""Dual dynamic programming, for stages whose scenario tree cannot be listed."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from .._errors import SolverError
from .._multistage import ROUTE, CostToGo, Horizon, HorizonTerm, MayBeUnbounded, NotStagewise, Passes
from .._multistage.cost_to_go import first_approximations
from .._plan import THRESHOLDS, Structure
from .algorithm import Context, Verdict


class DualDynamicProgramming:
    """Cuts bound each stage's cost to go from below, and an interpolation between points bounds it from above.

    The first stage under the cuts gives the bound (Pereira and Pinto 1991). Under the interpolation it gives a
    solution, whose policy costs no more than its value (Philpott, de Matos and Finardi 2013).
    """

    name = ROUTE

    def obstacle(self, structure: Structure) -> str | None:
        if not structure.terms or structure.terms[-1].route != self.name:
            return "the model lacks two or more later stages with exact policies"
        if structure.relax and (structure.nonconvex_blocks or structure.program.terms[-1].integer):
            return "relax=True asks for the blocks' convex hulls"
        return None

    def solve(self, context: Context) -> None:
        incumbent, term = context.incumbent, context.program.terms[-1]
        assert isinstance(term, HorizonTerm)
        passes = Passes(CostToGo(term.horizon, term.outer, term.inner, context.solver, context.run))
        try:
            with context.run.phase("cuts"):
                for bound, value in bracket(passes, incumbent.tolerance):
                    if bound == math.inf:
                        raise Verdict("infeasible", _why_infeasible(term))
                    incumbent.prove(bound, "cuts")
                    term.follows_points |= _is_close(bound, value, incumbent.gap)
                    if value < incumbent.value and term.follows_points:
                        incumbent.offer(passes.plan()[1], "inner approximation")
                    incumbent.report(pause=0.5)
                    if incumbent.done:
                        return
        except MayBeUnbounded:
            passes.decisions[:] = np.nan
            raise _verdict_on_ray(term.horizon, context) from None
        finally:
            if incumbent.value == math.inf and not np.isnan(passes.decisions).any():
                incumbent.suggest(passes.decisions)


def _is_close(bound: float, value: float, gap: float) -> bool:
    """Before integer stages the points confine the policy to themselves, and the cuts' policy may be far better."""
    return value < math.inf and value - bound <= max(gap, THRESHOLDS.confined_policy_gap) * abs(value) + 1e-9


@dataclass
class _Move:
    """One kind of pass, the work that it has taken, and how much of the gap a unit of that work last closed."""

    run: Callable[[], None]
    least_share: float
    work: float = 0.0
    gain: float = math.inf


def bracket(passes: Passes, tolerance: Callable[[], float]) -> Iterator[tuple[float, float]]:
    """A bound and a value after each pass, until passes no longer help.

    The kind of pass that has lately closed the most gap for its work goes next, but none is left out for long.
    """
    values, is_convex = passes.values, passes.values.horizon.last_integer <= 0
    moves, bound, value = _moves(passes), -math.inf, math.inf
    mark, idle = (0.0, bound, value), 0  # how things stood at half the work or less, and useless passes since
    while True:
        neglected = min(moves, key=lambda move: move.work / move.least_share)
        is_due = value - bound == math.inf or neglected.work < neglected.least_share * values.work
        move = neglected if is_due else max(moves, key=lambda move: move.gain)
        begun, gap = values.work, value - bound
        while values.work <= begun * (1 + THRESHOLDS.pass_turn) and idle < THRESHOLDS.idle_passes:
            changes = values.changes
            move.run()
            values.work += 1
            values.run.counts["passes"] += 1
            bound = max(bound, passes.start()[0])
            value = passes.plan()[0]
            yield bound, value
            idle = 0 if values.changes > changes else idle + (move is moves[-1])
        move.work += values.work - begun
        move.gain = (gap - value + bound) / (values.work - begun) if gap < math.inf else math.inf
        if idle >= THRESHOLDS.idle_passes:
            return
        if values.work >= 2 * mark[0] and not (is_convex and value < math.inf):
            progress = bound - mark[1] + (mark[2] - value if value < math.inf else 0.0)
            slow = tolerance() if value == math.inf else THRESHOLDS.stalled_gain * (value - bound)
            if (
                progress <= slow
                and all(each.work for each in moves)
                and passes.count >= THRESHOLDS.least_passes
            ):
                return
            mark = values.work, bound, value


def _moves(passes: Passes) -> list[_Move]:
    """The last follows the gap. An adversary's paths cannot be sampled, so there it is the main one."""
    least = THRESHOLDS.least_pass_share
    sampling = _Move(passes.sample, THRESHOLDS.least_sampling_share / (1 + passes.is_light))
    moves = [sampling, _Move(passes.interpolate, least), _Move(passes.follow_gap, least)]
    return moves[1:] if all(risk.is_worst_case for risk in passes.values.horizon.risks[1:]) else moves


def _verdict_on_ray(horizon: Horizon, context: Context) -> Exception:
    """The model is unbounded if it has a feasible policy, and a policy of rays whose cost is negative."""

    def sign_of(part: Horizon) -> float:
        """Infinite if `part` is infeasible, and NaN if nothing is proven."""
        values = CostToGo(part, *first_approximations(part), context.solver, context.run)
        noise = 1e-7 * max(abs(p.template.base.cost * p.template.base.magnitudes).max() for p in part.periods)
        for bound, value in bracket(Passes(values), lambda: noise):
            if bound == math.inf or value < -noise or value - bound <= noise:
                return math.inf if bound == math.inf else -float(value < -noise)
        return math.nan

    with suppress(MayBeUnbounded, NotStagewise):
        if (feasibility := sign_of(horizon.costless())) == math.inf:
            return Verdict("infeasible", "No policy is feasible along every path of the data.")
        if feasibility == 0 and sign_of(horizon.recession()) < 0:
            return Verdict("unbounded", "The objective improves without limit over the stages.")
    return SolverError(
        "The cost of some stage falls without limit under its cuts, and the model could not be proven unbounded. "
        "Give bounds to the variables that later stages use."
    )


def _why_infeasible(term: HorizonTerm) -> str:
    """Name the last stage after which no state at all has a feasible future."""
    for t, stage in reversed(list(enumerate(term.outer))):
        if any(((c.rows[:, 0] == 0) & ~c.rows[:, 2:].any(axis=1)).any() for c in stage):
            name = term.horizon.periods[t + 1].name
            return (
                f"For some outcome of {name}, no decisions are feasible from there on, whatever came before."
            )
    if (term.outer[0][0].rows[:, 0] == 0).any():
        return "No first-stage solution leaves the later stages feasible along every path of the data."
    return ""
