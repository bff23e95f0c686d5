"""The value of a linear program over a round set: bounded by affine rules, on ever smaller regions."""

import heapq
import itertools
import math

import numpy as np

from .._program import FEASIBILITY, Array, Builder, Conic, Run
from .._sets import Geometry, Region, standardized
from .._solvers import solve
from .counterpart import affine_rules, coefficients, worst_values
from .forms import ONE, Forms
from .loss import Loss
from .oracle import Found, Oracle, Request

_NODES = 200
_WORK = 400_000  # the most matrix entries, over all regions, before the answer is left two-sided


class Regions(Oracle):
    """The best solution that is affine in the data bounds the loss on a region, and is exact on a small one."""

    method = "local ascent, then affine rules on ever smaller regions (two-sided if that is cut short)"

    def __init__(self, loss: Loss, geometry: Geometry) -> None:
        super().__init__(loss, geometry)
        self.program = loss.as_linear_program()
        self.center, self.axes, self.unit = standardized(geometry)

    def maximize(self, y: Array, request: Request) -> Found:
        found = self.ascend(y, request)
        if not request.exact or found.values[0] >= request.cutoff:
            return found
        program, run, hull, size = self.program, request.run, self.unit.hull(), self.unit.size
        assert hull is not None
        rows = program.forms.substituted(self.center, self.axes).fixed(y) + program.inner
        rows -= Forms.constant(FEASIBILITY / 100 * program.row_scales(y, found.points[0]) * ~program.equal)
        influence = abs(rows.given(np.zeros(program.width), size)[0]).sum(axis=0)
        ticket, (bound, entries) = itertools.count(), self._bound(rows, self.unit, run)
        heap = [(-bound, next(ticket), *self.unit.bounds)]
        for _ in range(min(_NODES, _WORK // (3 * entries + 1)) // 2):
            if not heap or request.settles(found.values[0], -heap[0][0]):
                break
            inherited, _, lower, upper = heapq.heappop(heap)
            split = np.arange(size) == (influence * (upper - lower)).argmax()
            middle = (lower + upper) / 2
            for low, high in (
                (lower, np.where(split, middle, upper)),
                (np.where(split, middle, lower), upper),
            ):
                region = _within(hull, low, high)
                inside = solve(region, run)
                if inside.status == "infeasible":
                    continue
                if inside.x is not None:
                    better = self.ascend(
                        y, request._replace(starts=(self.center + self.axes @ inside.x[:size])[None])
                    )
                    found = found.joined(better.points, better.values)
                bound = self._bound(rows, Region(self.unit.kind, (size,), region), run)[0]
                heapq.heappush(heap, (max(inherited, -bound), next(ticket), low, high))
        return found.bounded(-heap[0][0] if heap else -math.inf)

    def _bound(self, rows: Forms, region: Geometry, run: Run) -> tuple[float, int]:
        """The worst cost of the best affine rule, and the size of the problem that finds it."""
        builder, program, size = Builder(), self.program, self.unit.size
        rules = affine_rules(builder, [np.arange(size)] * program.width)
        rows, none = rows.composed(rules), np.zeros(0)
        balances = rows.take(np.flatnonzero(program.equal))
        Forms.stack([balances.where(balances.datum == ONE), coefficients(balances)[0]]).require(
            builder, equal=True
        )
        worst_values(builder, rows.take(np.flatnonzero(~program.equal)), region, none).require(builder)
        worst_values(builder, program.cost.summed().composed(rules), region, none).charge(builder)
        found = solve(problem := builder.build(), run)
        run.check()
        usable = found.x is not None and found.status != "unbounded"
        return found.value if usable else math.inf, problem.matrix.nnz + problem.cone_matrix.nnz


def _within(hull: Conic, lower: Array, upper: Array) -> Conic:
    padding = (0, hull.size - len(lower))
    return hull.but(
        lower=np.maximum(hull.lower, np.pad(lower, padding, constant_values=-np.inf)),
        upper=np.minimum(hull.upper, np.pad(upper, padding, constant_values=np.inf)),
    )
