"""The value of a linear program, maximised over a polytope or a graph by one mixed-integer program."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._program import FEASIBILITY, Array, Builder, Indices, Run, Sparse
from .._program.arrays import incidence
from .._sets import ConicSet, Cube, Finite, Geometry, IntegerSet, Paths, Product, inequalities, standardized
from .._solvers import Linear, Solution, solve
from .forms import Forms
from .loss import Loss
from .optimality import lowest_values
from .oracle import PRECISION, Oracle, WorstCaseQuery, WorstMembers

_VIOLATION = FEASIBILITY / 100  # a member is looked for whose recourse misses its rows or its cost by more


class BigMSearch(Oracle):
    """By duality the loss is the largest `duals @ rows(y, d)`, which is bilinear in the duals and the member.

    Binary columns pick a vertex of the set, and the products are exact given bounds on the slope in d.
    Linear programs over the duals supply these big-M values. Without complete recourse the slope is unbounded.
    The search then asks whether some member has no solution that costs at most the worst value so far,
    because the duals of that least violation are bounded.
    """

    method = "local ascent, then a mixed-integer program with derived big-M values"

    def __init__(self, loss: Loss, geometry: Geometry) -> None:
        super().__init__(loss, geometry)
        self.program = loss.as_linear_program()
        center, self.axes, self.unit = standardized(geometry)
        self.rows = self.program.forms.substituted(center, self.axes)
        self._limits: tuple[Array, Array] | None = None

    @staticmethod
    def applies(loss: Loss, geometry: Geometry) -> bool:
        """Whether the loss is convex and piecewise linear, and each factor is a polytope or a finite set."""
        factors = Product.of(geometry).factors
        return loss.is_piecewise_linear and all(
            f.is_polytope and (f.is_convex or f.is_finite) for f in factors
        )

    def maximize(self, y: Array, query: WorstCaseQuery) -> WorstMembers:
        found = self.ascend(y, query)
        if not query.exact or found.values[0] >= query.cutoff:
            return found
        slopes, offsets = self.rows.given(y, self.unit.size)
        if self._limits is None or self.rows.is_bilinear:
            self._limits = _ranges(self._duals(np.inf), slopes, query.run)
        if np.isfinite(self._limits).all() and np.isfinite(found.values[0]):
            level = max(found.values[0], query.enough)
            search = self._search(
                self._duals(np.inf), slopes, offsets, self._limits, level, query.tolerance, query
            )
            return self._improved(y, found, search, query).bounded(-search.bound)
        while found.values[0] < query.cutoff:
            level, scales = max(found.values[0], query.enough), self.program.row_scales(y, found.points[0])
            size = (
                max(abs(level), self.program.cost_scale(y, found.points[0], query.run))
                if level > -np.inf
                else np.inf
            )
            duals = self._duals(1 / scales, level, size)
            search = self._search(
                duals, slopes, offsets, _ranges(duals, slopes, query.run), _VIOLATION, 0.0, query
            )
            found = self._improved(y, found, search, query)
            if found.values[0] <= level + PRECISION * (size if size < np.inf else 0.0):
                excess = max(-search.bound, 0.0)
                proven = level + excess * size if level > -np.inf else level
                return found.bounded(proven if excess <= FEASIBILITY else np.inf)
        return found

    def _duals(self, caps: Array | float, level: float | None = None, size: float = 1.0) -> Builder:
        """The duals of the rows, and one of the cost, which is one unless the cost is a row `cost <= level`."""
        builder, problem = Builder(), self.program.without_sides
        duals = builder.columns(self.rows.count, lower=np.where(self.program.equal, -caps, 0.0), upper=caps)
        if level is None:
            weight = builder.columns(1, lower=1.0, upper=1.0)
        else:
            weight = builder.columns(1, lower=0.0, upper=1 / size, cost=level if size < np.inf else 0.0)
        builder.rows([(problem.matrix.T, duals), (problem.cost[:, None], weight)], 0.0, 0.0)
        return builder

    def _search(
        self,
        builder: Builder,
        slopes: Sparse,
        offsets: Array,
        limits: tuple[Array, Array],
        level: float,
        slack: float,
        query: WorstCaseQuery,
    ) -> Solution:
        """Maximise over the duals in `builder` and the members, where that gives more than `level`."""
        builder.amend(np.arange(len(offsets)), cost=-offsets)
        slope = builder.columns(self.unit.size, lower=limits[0], upper=limits[1])
        (Forms.linear(slopes.T) - Forms.of(slope)).require(builder, equal=True)
        for factor, span in self.unit:
            (-self._support(builder, factor, slope[span], limits[0][span], limits[1][span])).charge(builder)
        found = solve(builder.build(), query.run, cutoff=-level, slack=slack / 2, light=True)
        query.run.check()
        return found

    def _improved(
        self, y: Array, found: WorstMembers, search: Solution, query: WorstCaseQuery
    ) -> WorstMembers:
        """`found` with the support point of the search's slope, which is a true member whatever the tolerances."""
        if search.x is None:
            return found
        slope = search.x[: self.rows.count] @ self.program.forms.given(y, self.loss.size)[0]
        better = self.ascend(y, query._replace(starts=self.geometry.supports(slope[None])[1]))
        return found.joined(better.points, better.values)

    def _support(
        self, builder: Builder, factor: Geometry, slope: Indices, lower: Array, upper: Array
    ) -> Forms:
        """A form whose largest value is the support function of `factor` at the columns `slope`."""
        if isinstance(factor, IntegerSet):
            return _binary_support(builder, factor, slope, lower, upper)
        if isinstance(factor, ConicSet):
            return self._faces[id(factor)].support(builder, slope, np.maximum(abs(lower), abs(upper)))
        if isinstance(factor, Cube):
            levels = (
                [1.0, -1.0]
                + [0.0] * (not factor.is_box)
                + [factor.fraction, -factor.fraction] * (factor.fraction > 0)
            )
            values = np.tile(levels, factor.size)[:, None]
            place = np.repeat(np.arange(factor.size), len(levels))
        elif isinstance(factor, Paths):
            values, place = factor.values, factor.period
        else:
            assert isinstance(factor, Finite)
            values, place = factor.points, np.zeros(len(factor.points), int)
        picks = builder.columns(len(values), lower=0.0, upper=1.0, integer=True)
        builder.rows([(incidence(place, place.max() + 1), picks)], 1.0, 1.0)
        _restrict(builder, factor, picks, values)
        entry = (place[:, None] * values.shape[1] + np.arange(values.shape[1])).ravel()
        shares, picked = Forms.of(builder.columns(len(entry))), Forms.of(picks.repeat(values.shape[1]))
        Forms.stack([shares - picked.scaled(upper[entry]), picked.scaled(lower[entry]) - shares]).require(
            builder
        )
        (shares.summed(entry, factor.size) - Forms.of(slope)).require(builder, equal=True)
        middle = factor.member
        return (
            shares.scaled(values.ravel() - middle[entry]).summed() + Forms.of(slope).scaled(middle).summed()
        )

    @cached_property
    def _faces(self) -> dict[int, "_Faces"]:
        convex = (factor for factor in self.unit.factors if isinstance(factor, ConicSet) and factor.is_convex)
        return {id(factor): _Faces(factor) for factor in convex}


def _binary_support(
    builder: Builder, factor: IntegerSet, slope: Indices, lower: Array, upper: Array
) -> Forms:
    """The support function of a set whose members are affine in binary columns: each adds its gain, or nothing."""
    offset, matrix, bits = factor.binary_expansion(builder)
    gains, rising, falling = Forms.of(slope).combined(matrix.T), matrix.T.maximum(0), matrix.T.minimum(0)
    least, most = rising @ lower + falling @ upper, rising @ upper + falling @ lower
    added, is_set = Forms.of(builder.columns(len(bits))), Forms.of(bits)
    (added - is_set.scaled(most)).require(builder)
    (added - gains + Forms.constant(least) - is_set.scaled(least)).require(builder)
    return added.summed() + Forms.of(slope).scaled(offset).summed()


def _restrict(builder: Builder, factor: Geometry, picks: Indices, values: Array) -> None:
    """The rows that tie one entry's or one period's pick to the others'."""
    if isinstance(factor, Cube) and not factor.is_box:
        sizes = abs(values[:, 0])
        builder.rows([(1.0 * np.array([sizes == 1, sizes % 1 > 0]), picks)], upper=[factor.full_moves, 1.0])
    if isinstance(factor, Paths):
        factor.constrain(builder, picks)


class _Faces:
    """A polytope's support function through its optimality conditions: a row is tight or has no multiplier.

    At the member where row i is loosest, `multiplier[i] * loosest[i]` is at most the objective's range.
    """

    def __init__(self, region: ConicSet) -> None:
        matrix, sides, _ = inequalities(region.problem)
        loosest = sides - lowest_values(Linear(region.problem.costless()), matrix, Run())
        binding = np.isfinite(loosest)  # a row that auxiliary columns can loosen for ever limits no member
        self.matrix, self.sides, self.loosest = matrix[binding], sides[binding], loosest[binding]
        self.widths = region.bounds[1] - region.bounds[0]
        scale = abs(self.matrix[:, : region.size]) @ self.widths + 1e-3 * abs(self.sides)
        self.tight = self.loosest <= PRECISION * scale

    def support(self, builder: Builder, slope: Indices, largest: Array) -> Forms:
        (height, width), loose = self.matrix.shape, np.flatnonzero(~self.tight)
        point = builder.columns(width)
        multipliers = builder.columns(height, lower=np.where(self.tight, -np.inf, 0.0))
        active = builder.columns(len(loose), lower=0.0, upper=1.0, integer=True)
        builder.rows(
            [(self.matrix, point)],
            np.where(self.tight, self.sides - np.maximum(self.loosest, 0), -np.inf),
            self.sides,
        )
        builder.rows([(self.matrix.T, multipliers), (-sp.eye_array(width, len(slope)), slope)], 0.0, 0.0)
        room = sp.diags_array(self.loosest[loose])
        builder.rows([(self.matrix[loose], point), (-room, active)], lower=(self.sides - self.loosest)[loose])
        builder.rows(
            [(room, multipliers[loose]), (-(largest @ self.widths) * sp.eye_array(len(loose)), active)],
            upper=0.0,
        )
        return Forms.of(multipliers).scaled(self.sides).summed()


def _ranges(duals: Builder, slopes: Sparse, run: Run) -> tuple[Array, Array]:
    """Proven bounds on each entry of `duals @ slopes`, infinite where there are none."""
    problem = duals.build()
    linear, rows = Linear(problem), sp.csr_array(slopes.T)
    rows.resize(rows.shape[0], problem.size)
    return lowest_values(linear, rows, run), -lowest_values(linear, -rows, run)
