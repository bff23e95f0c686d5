"""The worst case of a linear program with uncertain costs."""

import numpy as np

from .._errors import SolverError
from .._program import Array, Builder
from .._sets import Geometry
from .._solvers import solve
from .counterpart import is_compact, worst_values
from .forms import ONE, Forms
from .loss import Loss
from .oracle import Oracle, WorstCaseQuery, WorstMembers


class SaddlePoint(Oracle):
    """A linear program in which only the costs are uncertain, over a convex set.

    It is concave in the data. The maximum and the minimum commute, so one solution serves all members,
    and the worst member is found together with the duals.
    """

    method = "one conic solve, since only costs are uncertain"

    def __init__(self, loss: Loss, geometry: Geometry) -> None:
        super().__init__(loss, geometry)
        assert loss.subproblems is not None
        self.program = loss.subproblems
        self.affine = Forms.stack([kind.forms for kind in loss.kinds[:-1]]).summed()
        self.is_compact = self.has_epigraph = is_compact(self.program.cost.summed() + self.affine, geometry)

    def maximize(self, y: Array, query: WorstCaseQuery) -> WorstMembers:
        program, hull, builder, member = self.program, self.geometry.hull(), Builder(), self.geometry.member
        assert hull is not None
        d, problem = builder.embed(hull)[: self.loss.size], program.problem(y, member)
        duals = builder.columns(
            len(program.equal), lower=np.where(program.equal, -np.inf, 0.0), cost=problem.row_upper
        )
        cost = program.cost
        prices = Forms(
            program.width, cost.column, np.append(d, ONE)[cost.datum], np.full(len(cost.row), ONE), cost.value
        )
        (Forms.linear(problem.matrix.T).on_columns(duals) + prices).require(builder, equal=True)
        (-Forms.linear(*self.affine.given(y, len(d)))).charge(builder)
        value = self.loss.totals(y, member[None], query.run)
        if value[0] == np.inf:
            return WorstMembers.among(member[None], value)
        found = solve(builder.build(), query.run)
        query.run.check()
        if found.status == "infeasible":
            return WorstMembers.among(member[None], value)
        if found.x is None:
            raise SolverError(f"The search for the worst costs ended with the status {found.status!r}.")
        points = found.x[None, d]
        return WorstMembers.among(
            points, self.loss.totals(y, points, query.run), max(-found.bound, -found.value)
        )

    def epigraph(self, builder: Builder) -> Forms:
        program, own = self.program, builder.columns(self.program.width)
        (program.forms + program.inner.on_columns(own)).require(builder, program.equal)
        return worst_values(
            builder, program.cost.on_columns(own).summed() + self.affine, self.geometry, self.loss.signs
        )
