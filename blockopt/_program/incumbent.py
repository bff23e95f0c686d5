"""The best solution and the best bound of a solve. Nothing becomes a value without passing through here."""

import math
from typing import Any

import numpy as np

from .arrays import Array
from .cones import FEASIBILITY
from .conic import Conic
from .contracts import Evaluation
from .program import Program
from .run import Progress, Run, relative_gap


def _granule(program: Program) -> float:
    """A number of which every solution's cost, less the offset, is a multiple; zero if none is evident."""
    whole = program.monolith
    if program.terms or whole.curvature.any() or whole.cost[~whole.integer].any() or not whole.cost.any():
        return 0.0
    if program.is_opaque:
        return 0.0
    costs = np.unique(abs(whole.cost[whole.cost != 0]))
    for unit in 10.0 ** (math.floor(math.log10(costs[0])) - np.arange(5)):
        multiples = np.rint(costs / unit)
        if multiples[-1] < 1e9 and np.allclose(multiples, costs / unit, rtol=1e-13, atol=0):
            return float(unit * np.gcd.reduce(multiples.astype(np.int64)))
    return 0.0


def _columns(program: Program) -> list[int]:
    return [*program.starts, program.shared.size]


class Incumbent:
    """`gap` is the relative gap to reach. With `relax`, solutions of the convexified program count.

    A caller that needs no more may also end the solve at a bound of `cutoff` or a value of `target`.
    """

    def __init__(self, program: Program, gap: float, relax: bool, run: Run) -> None:
        self.program, self.gap, self.relax, self.run = program, gap, relax, run
        self.cutoff, self.target = math.inf, -math.inf
        self.size = 0.0  # the least that the gap is relative to
        self.x: Any = None
        self.value, self.bound = math.inf, -math.inf
        self.opaque_cost = 0.0
        self.evaluations: tuple[Evaluation, ...] = ()
        self.duals: tuple[Any, Any] = (None, None)  # of the couplings' rows and cones
        self.value_source = self.bound_source = ""
        self.refinements = 0  # how often a candidate has taught a term something
        self._dual_bound, self._magnitude = -math.inf, 0.0
        whole = program.monolith
        self._checked: Conic = whole.relaxed() if relax else whole
        costs = abs(np.concatenate([whole.cost, whole.curvature]))
        costs = costs[costs > 0] if costs.any() else np.ones(1)
        self.typical_cost, sizes = float(np.median(costs)), self._checked.cost_sizes()
        self._least_cost, self._low_cost = np.quantile(
            sizes[sizes > 0] if sizes.any() else [1.0], [0, 0.25], method="lower"
        ).tolist()
        self._granule = 0.0 if relax else _granule(program)

    def resume(self, earlier: "Incumbent | None") -> None:
        """Take over from an earlier solve: all of it if the program is the same, else its solution as a candidate."""
        if earlier is None or earlier.relax != self.relax:
            return
        if earlier.program is self.program:
            self.prove(earlier.bound, earlier.bound_source)
            self._dual_bound, self.duals = earlier._dual_bound, earlier.duals
            if earlier.x is not None:
                self.accept(earlier.x, earlier.value_source, earlier.opaque_cost, earlier.evaluations)
        elif earlier.x is not None and not self.relax and _columns(earlier.program) == _columns(self.program):
            self.offer(earlier.x, "previous solution", earlier.opaque_cost)

    def floor(self, final: bool = False) -> float:
        """What a value near zero counts as in the relative gap.

        It follows the units of the costs and the columns. It is tiny while there is work left to do. Once there
        is not, it allows for the solvers' tolerance of 1e-7 of a cost, whatever gap was asked for.
        """
        unit = 1e-7 * self._low_cost / max(self.gap, 1e-6) if final else 1e-6 * self._least_cost
        return max(self.size, 1e-4 * self._magnitude, unit)

    def tolerance(self, near: float | None = None) -> float:
        """The absolute gap that is asked for, around the value in hand, or else the bound or `near`."""
        size = next(
            (abs(v) for v in (self.value, self.bound, near) if v is not None and math.isfinite(v)), 0.0
        )
        return max(self.gap, 1e-9) * max(size, self.floor())

    def rounded(self, bound: float) -> float:
        if not self._granule or not math.isfinite(bound):
            return bound
        offset = self.program.monolith.offset
        steps = (bound - offset) / self._granule
        return max(offset + self._granule * math.ceil(steps - 1e-4 - 1e-7 * abs(steps)), bound)

    def settles(self, bound: float) -> bool:
        """Whether a part of the program with this bound can be ignored."""
        bound = self.rounded(bound)
        return bound >= self.cutoff or relative_gap(self.value, bound, self.floor()) <= max(self.gap, 1e-9)

    @property
    def done(self) -> bool:
        return (self.settles(self.bound) and self.bound < math.inf) or self.value <= self.target

    @property
    def sufficient(self) -> float:
        """A value that would end the solve with the bound in hand."""
        if not math.isfinite(self.bound):
            return self.target
        return max(
            self.bound
            + 0.999 * self.gap * abs(self.bound) / (1 + self.gap * (self.bound < 0))
            + 1e-3 * self._granule,
            self.target,
        )

    @property
    def worthwhile(self) -> float:
        """The value above which a solution is of no use."""
        return min(self.value - 0.5 * self._granule, self.cutoff)

    def prove(self, bound: float, source: str, duals: tuple[Any, Any] | None = None) -> None:
        """Record a proven bound on the whole program, and the couplings' duals if they gave it."""
        if duals is not None and bound >= self._dual_bound:
            self._dual_bound, self.duals = bound, duals
        if min(self.rounded(bound), self.value) > self.bound:
            self.bound, self.bound_source = min(self.rounded(bound), self.value), source

    def report(self, pause: float = 0.0) -> None:
        """Tell the run's listeners, unless they were told within the last `pause` seconds."""
        if pause and self.run.history and self.run.elapsed < self.run.history[-1].time + pause:
            return
        value = self.value if self.value < math.inf else None
        gap, calls = relative_gap(self.value, self.bound, self.floor()), self.run.counts["block_calls"]
        self.run.report(
            Progress(self.run.elapsed, calls, self.bound, value, gap, self.bound_source, self.value_source)
        )

    def offer(self, x: Array, source: str, opaque_cost: float = 0.0) -> tuple[Evaluation, ...] | None:
        """Check a candidate, price it at its true worst case, and keep it if it is the best.

        `opaque_cost` is what users' oracles said their points cost. Returns the terms' evaluations, or None
        if the candidate breaks the blocks or the couplings.
        """
        x = self._checked.rounded(x)
        if self._checked.violation(x) > FEASIBILITY:
            return None
        value, evaluations = self._checked.value(x) + opaque_cost, []
        terms = self.program.terms
        for term in terms:
            cutoff = self.value - value if len(terms) == 1 else math.inf
            tolerance = 0.1 * self.tolerance(value) / len(terms)
            with self.run.phase("cuts"):
                evaluations.append(
                    term.evaluate(term.inputs @ x, self.run, exact=True, tolerance=tolerance, cutoff=cutoff)
                )
        self.refinements += any(evaluation.refined for evaluation in evaluations)
        self.accept(x, source, opaque_cost, tuple(evaluations))
        return tuple(evaluations)

    def suggest(self, x: Array) -> None:
        """Keep a feasible `x` although its terms have no proven cost, unless there is a solution that has one."""
        if (evaluations := self.offer(x, "")) is not None and self.value == math.inf:
            self.x, self.evaluations = self._checked.rounded(x), evaluations

    def accept(self, x: Array, source: str, opaque_cost: float, evaluations: tuple[Evaluation, ...]) -> None:
        """`offer` for a candidate at which the terms have been evaluated already."""
        checked, uppers = self._checked, [evaluation.upper for evaluation in evaluations]
        if abs(x - checked.rounded(x)).max(initial=0) <= 1e-9:
            x = checked.rounded(x)
        value = math.inf if math.inf in uppers else checked.value(x) + opaque_cost + sum(uppers)
        if value < self.value and checked.violation(x) <= FEASIBILITY:
            self.x, self.value, self.value_source = x, value, source
            self.opaque_cost, self.evaluations = opaque_cost, evaluations
            self.bound = min(self.bound, value)
            self._magnitude = (
                float(abs(checked.cost) @ abs(x))
                + abs(checked.offset)
                + abs(opaque_cost)
                + sum(map(abs, uppers))
            )
            if value > -math.inf:
                self.report()
