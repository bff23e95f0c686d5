"""The value of a linear program over a round set: bounded by affine rules, on ever smaller regions."""

import itertools
import math

import numpy as np

from .._program import FEASIBILITY, Array, Builder, Conic, Run, SearchTree
from .._sets import ConicSet, Geometry, standardized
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
        tree, work = SearchTree(-math.inf, self.unit.bounds), 0  # it minimises, so bounds are negated
        for _, (lower, upper) in itertools.islice(tree, _NODES):
            if work > _WORK or request.settles(found.values[0], -tree.bound):
                break
            region = _within(hull, lower, upper)
            if (inside := solve(region, run)).status == "infeasible":
                tree.branch(math.inf)
                continue
            if inside.x is not None:
                start = self.center + self.axes @ inside.x[:size]
                better = self.ascend(y, request._replace(starts=start[None]))
                found = found.joined(better.points, better.values)
            bound, entries = self._bound(
                rows, ConicSet(self.unit.kind, (size,), region) if work else self.unit, run
            )
            split, middle = np.arange(size) == (influence * (upper - lower)).argmax(), (lower + upper) / 2
            tree.branch(
                -bound, [(lower, np.where(split, middle, upper)), (np.where(split, middle, lower), upper)]
            )
            work += entries
        return found.bounded(-tree.bound)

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
