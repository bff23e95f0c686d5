"""Oracles that reduce a loss to an easier problem: one slice of the set at a time, or a saddle point."""

from collections.abc import Callable

import numpy as np

from .._errors import SolverError
from .._plan import THRESHOLDS
from .._program import Array, Builder, Indices
from .._sets import Geometry
from .._solvers import solve
from .counterpart import is_compact, worst_values
from .forms import ONE, Forms
from .loss import Loss
from .oracle import Found, Oracle, Request


class Slices(Oracle):
    """The data `listed` takes each of a few values in turn, and `choose` gives an oracle for the rest."""

    def __init__(
        self, loss: Loss, geometry: Geometry, listed: Indices, values: Array, choose: Callable[[Loss], Oracle]
    ) -> None:
        super().__init__(loss, geometry)
        self.rest, self.bases = np.setdiff1d(np.arange(loss.size), listed), np.zeros((len(values), loss.size))
        self.bases[:, listed] = values
        self.slices = [choose(loss.restricted(self.rest, base)) for base in self.bases]
        self.method = f"for each of {len(values)} listed cases, {self.slices[0].method}"
        self.has_epigraph = all(oracle.has_epigraph for oracle in self.slices)
        self.is_compact = (
            all(oracle.is_compact for oracle in self.slices)
            and len(values) * loss.weight <= THRESHOLDS.small_model_entries
        )

    def maximize(self, y: Array, request: Request) -> Found:
        points, values, upper = self.bases.copy(), np.empty(len(self.bases)), -np.inf
        request = request._replace(starts=request.starts[:, self.rest])
        for index, oracle in enumerate(self.slices):
            found = oracle.maximize(y, request)
            points[index, self.rest] = found.points[0]
            values[index] = found.values[0]
            upper = max(upper, found.upper)
            request = request._replace(enough=max(request.enough, found.values[0]))
        return Found.among(points, values, upper)

    def epigraph(self, builder: Builder) -> Forms:
        return Forms.stack([oracle.epigraph(builder) for oracle in self.slices]).maxima(builder)


class Saddle(Oracle):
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

    def maximize(self, y: Array, request: Request) -> Found:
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
        value = self.loss.totals(y, member[None], request.run)
        if value[0] == np.inf:
            return Found.among(member[None], value)
        found = solve(builder.build(), request.run)
        request.run.check()
        if found.status == "infeasible":
            return Found.among(member[None], value)
        if found.x is None:
            raise SolverError(f"The search for the worst costs ended with the status {found.status!r}.")
        points = found.x[None, d]
        return Found.among(points, self.loss.totals(y, points, request.run), max(-found.bound, -found.value))

    def epigraph(self, builder: Builder) -> Forms:
        program, own = self.program, builder.columns(self.program.width)
        (program.forms + program.inner.on_columns(own)).require(builder, program.equal)
        return worst_values(
            builder, program.cost.on_columns(own).summed() + self.affine, self.geometry, self.loss.signs
        )
