"""The master problem of the disaggregated proximal bundle method, in its primal form."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._plan import THRESHOLDS
from .._program import Array, Builder, Conic, Indices, Run, Sparse, selection
from .backend import Request
from .bundle_interior_point import Simplices, interior_point
from .certificates import dual_bound
from .continuous import solve_continuous
from .lazy_rows import solve_lazily
from .scaling import balance, power_of_two, rescaled
from .solution import side_value, signed_for


class Columns(NamedTuple):
    """Known answers of the components of a dual function. Column j models its component from above by
    `cost[j] + usage[j] @ prices`. `owner[j]` is that component, or -1 for a ray, which instead requires
    that expression to be nonnegative. Component k has a column, and counts `counts[k]` times."""

    cost: Array
    usage: Sparse
    owner: Indices
    counts: Array


class BundleStep(NamedTuple):
    """`status` is "optimal", or what became of the easy part: "infeasible", "unbounded" or "failed".

    The dual function at `prices` is at least `rest` plus the components' values, and at most `model`.
    `weights` combine the columns; with the easy part's `point` they miss the rows by `residual`.
    """

    status: str
    prices: Any = None
    weights: Any = None
    point: Any = None
    residual: Any = None
    rest: float = -math.inf
    model: float = math.inf
    row_duals: Any = None  # of the easy part
    cone_duals: Any = None


def bundle_step(
    columns: Columns,
    lower: Array,
    upper: Array,
    center: Array,
    step: Any,
    easy: Conic | None = None,
    link: Sparse | None = None,
    run: Run | None = None,
) -> BundleStep:
    """Maximise the model of the dual of `lower <= usage + link @ z <= upper`, less a proximal term.

    The term is `sum((prices - center)**2 / (2 step))`; `step` is a number or has one a row. z ranges over the
    continuous problem `easy`, which is modelled exactly. The primal form is the restricted master problem
    with its rows moved to the cost, as `center @ residual + step @ residual**2 / 2`.
    """
    easy = Conic.make([]) if easy is None else easy
    link = sp.csr_array((len(center), easy.size)) if link is None else link
    step = np.full(len(center), step, float)
    optional = (lower < upper) & (np.diff(link.indptr) == 0)
    if optional.sum() <= THRESHOLDS.lazy_rows:
        return _step(columns, lower, upper, center, step, easy, link, run)
    # Of many inequalities, only those with a price take part at first. The others join as they are violated.
    active, prices, residual = ~optional | (center != 0), np.zeros(len(center)), np.zeros(len(center))
    for _ in range(2):  # what is still violated then joins at the next step
        rows = np.flatnonzero(active)
        given = lower[rows], upper[rows], center[rows], step[rows], easy, link[rows]
        if (found := _step(columns._replace(usage=columns.usage[:, rows]), *given, run)).status != "optimal":
            return found
        activity = found.weights @ columns.usage
        gains = np.where(active, 0.0, step * (activity - np.clip(activity, lower, upper)) ** 2)
        if gains.sum() <= 0.05 * (step[rows] @ found.residual**2):
            break
        active[np.argsort(-gains)[: min(np.count_nonzero(gains), THRESHOLDS.lazy_rows // 2)]] = True
    prices[rows], residual[rows] = found.prices, found.residual
    return found._replace(prices=prices, residual=residual)


def _step(
    columns: Columns,
    lower: Array,
    upper: Array,
    center: Array,
    step: Array,
    easy: Conic,
    link: Sparse,
    run: Run | None,
) -> BundleStep:
    master = _Master(columns, lower, upper, center, step, easy, link)
    status, found = master.solve(run)
    if found is None:
        return BundleStep(status)
    weights, z, moves, row_duals, cone_duals = found
    weights, point = master.all_weights(weights), z * master.columns
    activity = weights @ columns.usage + link @ point
    pushed, prices = (
        activity + center / step,
        signed_for(center + moves * master.unit * master.rows, lower, upper),
    )
    slack = np.minimum(pushed - lower, upper - pushed)
    prices[(abs(prices) < 1e-4 * step * slack) & (np.diff(link.indptr) == 0)] = (
        0  # the solver's noise on a slack row
    )
    moves = (prices - center) / (master.unit * master.rows)
    priced = master.easy.but(cost=master.easy.cost + moves @ master.link)
    rest = (
        dual_bound(priced, z, row_duals, cone_duals, _reach(columns, link) / master.columns) * master.unit
        + easy.offset
    )
    rest -= side_value(prices, lower, upper)
    attained = easy.value(point) + prices @ (link @ point) - side_value(prices, lower, upper)
    residual = activity - np.clip(pushed, lower, upper)
    model = modelled(columns, prices) + max(attained, rest)
    row_duals = row_duals * master.easy_rows * master.unit
    return BundleStep(
        "optimal", prices, weights, point, residual, rest, model, row_duals, cone_duals * master.unit
    )


def _reach(columns: Columns, link: Sparse) -> Array:
    """How far each easy column goes when it alone makes up for the largest usage seen in one of its rows.

    The master's own point may lie far from the optimum, so errors in the prices must be charged over this.
    """
    largest, reach = np.zeros(link.shape[0]), np.full(link.shape[1], np.inf)
    if link.nnz:
        np.maximum.at(largest, columns.usage.indices, abs(columns.usage.data))
        needed = largest.repeat(np.diff(link.indptr))
        kept = needed * link.data != 0
        np.minimum.at(reach, link.indices[kept], needed[kept] / abs(link.data[kept]))
    return np.where(np.isinf(reach), 0.0, reach)


def kelley_step(
    columns: Columns, lower: Array, upper: Array, easy: Conic, link: Sparse, run: Run | None = None
) -> BundleStep:
    """The step without a proximal term: the restricted master problem itself, solved to a vertex.

    It is "infeasible" until the columns can meet the rows.
    """
    builder, pointed = Builder(), np.flatnonzero(columns.owner >= 0)
    z = builder.embed(easy.relaxed())
    weights = builder.columns(len(columns.cost), cost=columns.cost, lower=0)
    priced = builder.rows([(link, z), (columns.usage.T, weights)], lower, upper)
    sums = selection(columns.owner[pointed], len(columns.counts)).T
    builder.rows([(sums, weights[pointed])], columns.counts, columns.counts)
    found = solve_lazily(builder.build(), priced, np.diff(link.indptr) > 0, run)
    if found.x is None or found.status == "unbounded":
        return BundleStep("failed" if found.status == "limit" else found.status)
    prices = signed_for(found.row_duals[priced], lower, upper)
    rest = found.bound - modelled(columns, prices)
    duals = found.row_duals[: easy.matrix.shape[0]], found.cone_duals
    return BundleStep("optimal", prices, found.x[weights], found.x[z], 0 * prices, rest, found.value, *duals)


def modelled(columns: Columns, prices: Array) -> float:
    """The sum of the components' models at `prices`."""
    least = np.full(len(columns.counts) + 1, np.inf)
    np.minimum.at(least, columns.owner, columns.cost + columns.usage @ prices)
    return float(least[:-1] @ columns.counts)


def _typical(sizes: Array) -> float:
    """The median of those sizes that are more than rounding noise."""
    sizes = sizes[sizes > 1e-13 * sizes.max(initial=0)]
    return float(np.median(sizes)) if len(sizes) else 0.0


class _Master:
    """The master, shifted to the center's best columns and scaled so that its proximal term is |r|^2 / 2."""

    def __init__(
        self,
        columns: Columns,
        lower: Array,
        upper: Array,
        center: Array,
        step: Array,
        easy: Conic,
        link: Sparse,
    ) -> None:
        count, owner = len(columns.counts), np.where(columns.owner < 0, len(columns.counts), columns.owner)
        values = columns.cost + columns.usage @ center
        order = np.lexsort((values, owner))
        sizes = np.bincount(owner, minlength=count + 1)
        self._best = order[np.cumsum(sizes)[:-1] - sizes[:-1]]
        self._given = columns
        self._varied = order[(sizes[owner[order]] > 1) | (owner[order] == count)]
        pointed = self._varied[owner[self._varied] < count]
        anchors = self._best[owner[pointed]]
        errors, usage = values[self._varied], columns.usage[self._varied]
        errors[: len(pointed)] -= values[anchors]
        baseline = selection(anchors, len(values))
        baseline.resize(len(errors), len(values))
        usage = usage - baseline @ columns.usage
        base = columns.counts @ columns.usage[self._best]

        # The unit of cost lies between the linearisation errors and the proximal term of a typical column.
        miss = base - np.clip(base + center / step, lower, upper)
        reach = usage.power(2) @ step if len(errors) else np.array([step @ miss**2])
        reach_size, error_size = _typical(reach), _typical(abs(errors))
        fallback = max(step @ miss**2, center**2 @ (1 / step), step.max(initial=0)) or 1.0
        self.unit = float(power_of_two(math.sqrt(reach_size * error_size) or reach_size or fallback))
        self.rows = np.sqrt(step / self.unit)
        moving = sizes[:-1] > 1
        usage = rescaled(sp.csr_array(usage), np.ones(len(errors)), self.rows)
        self._simplices = Simplices(errors / self.unit, usage, sizes[:-1][moving], columns.counts[moving])

        cost = (easy.cost + center @ link) / self.unit
        link = rescaled(link, self.rows, np.ones(easy.size))
        self.easy_rows, self.columns = np.ones(easy.matrix.shape[0]), np.ones(easy.size)
        if easy.size and not easy.cones:
            stacked = sp.vstack([link, sp.csr_array(easy.cost[None] / self.unit), easy.matrix], format="csr")
            held = np.concatenate([np.full(len(center), 1e6), [1e6], np.zeros(len(self.easy_rows))])
            factors, self.columns = balance(stacked, held, 1e-6)
            self.easy_rows = factors[len(center) + 1 :]
        self.link = rescaled(link, np.ones(len(center)), self.columns)
        self.easy = easy.relaxed().but(
            cost=cost * self.columns,
            curvature=easy.curvature * self.columns**2 / self.unit,
            offset=0.0,
            lower=easy.lower / self.columns,
            upper=easy.upper / self.columns,
            matrix=rescaled(easy.matrix, self.easy_rows, self.columns),
            row_lower=easy.row_lower * self.easy_rows,
            row_upper=easy.row_upper * self.easy_rows,
        )
        self._lower, self._upper = (lower - base) * self.rows, (upper - base) * self.rows
        self._center = center / (self.unit * self.rows)

    def all_weights(self, varied: Array) -> Array:
        weights = np.zeros(len(self._given.cost))
        weights[self._best] = self._given.counts
        weights[self._varied] = np.maximum(varied, 0)
        return weights

    def _problem(self) -> Conic:
        """All but the columns: the priced rows come first, with a slack for each that is an inequality."""
        builder, ranged = Builder(), np.flatnonzero(self._lower != self._upper)
        z = builder.columns(self.easy.size)
        slacks = builder.columns(
            len(ranged), cost=-self._center[ranged], lower=self._lower[ranged], upper=self._upper[ranged]
        )
        side = np.where(self._lower == self._upper, self._lower, 0.0)
        builder.rows([(self.link, z), (-selection(ranged, len(side)).T, slacks)], side, side)
        builder.embed(self.easy, z)
        return builder.build()

    def solve(self, run: Run | None) -> tuple[str, tuple[Array, ...] | None]:
        problem, simplices, priced = self._problem(), self._simplices, len(self._center)
        if (
            not problem.cones
            and 0 < priced <= THRESHOLDS.dense_prices * (1 if self.easy.matrix.shape[0] else 5)
            and (found := interior_point(problem, simplices, run))
        ):
            weights, x, duals = found
            return "optimal", (weights, x[: self.easy.size], duals[:priced], duals[priced:], np.zeros(0))
        builder = Builder()
        x = builder.columns(problem.size)
        weights = builder.columns(len(simplices.cost), cost=simplices.cost, lower=0)
        misses = builder.columns(priced, curvature=1.0)
        parts = [(problem.matrix[:priced], x), (simplices.usage.T, weights), (-sp.eye_array(priced), misses)]
        builder.rows(parts, problem.row_lower[:priced], problem.row_upper[:priced])
        rows = slice(priced, None)
        builder.embed(
            problem.but(
                matrix=problem.matrix[rows],
                row_lower=problem.row_lower[rows],
                row_upper=problem.row_upper[rows],
            ),
            x,
        )
        builder.rows([(simplices.sums(), weights)], simplices.counts, simplices.counts)
        answer = solve_continuous(builder.build(), Request(run), guide=True)
        if answer.x is not None:
            duals, z = answer.row_duals[: problem.matrix.shape[0]], answer.x[: self.easy.size]
            cone_duals = answer.cone_duals if problem.cones else np.zeros(0)
            return "optimal", (answer.x[weights], z, duals[:priced], duals[priced:], cone_duals)
        return answer.status if answer.status != "limit" else "failed", None
