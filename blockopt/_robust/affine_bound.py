"""An upper bound on the worst case of a linear recourse: the worst cost of its best affine policy."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._program import FEASIBILITY, Array, Builder, Conic, Mask, Run, Sparse
from .._solvers import solve
from .counterpart import coefficients
from .forms import ONE, Forms
from .subproblem import Subproblems
from .subsets import Subset

_PENALTY = 1e3  # times the size of the cost: the price of missing the rows by their own size
_MISS = FEASIBILITY / 8  # a policy that misses the rows by this share of their size counts as feasible


class FirstStage(NamedTuple):
    """A continuous problem on columns x, whose aggregates are `inputs @ x`."""

    problem: Conic
    inputs: Sparse

    @staticmethod
    def fixed(y: Array) -> "FirstStage":
        return FirstStage(Conic.make(0 * y, lower=y, upper=y), sp.eye_array(len(y), format="csr"))


class PolicyBound(NamedTuple):
    """`value` is infinite if no policy is feasible. The other fields tell where to look next."""

    value: float
    point: Array  # the coordinates of the adversary's mean member
    entries: int = 0  # of the problem that was solved
    duals: Array | None = None  # of the recourse's rows
    constants: Array | None = None  # the policy at the subset's lower corner
    plan: Array | None = None  # the first stage's columns, if they were chosen too


def affine_bound(
    program: Subproblems,
    subset: Subset,
    follows: Mask,
    y: Array,
    worst: Array,
    run: Run,
    gap: float,
    first_stage: FirstStage | None = None,
) -> PolicyBound:
    """Minimise the worst cost over `subset` of `w = w0 + W v`, where W is zero outside of the pattern `follows`.

    The aggregates are `y`, or else are chosen with the policy under `first_stage`. The sizes of the rows are
    taken at the member `worst`. A restricted pattern may have no feasible policy, and solvers are slow to prove
    that, so its rows may be missed at a price.
    """
    builder, free = Builder(), np.flatnonzero(subset.free)
    shift = sp.diags_array(1.0 * subset.free)
    rows = program.forms.substituted(subset.center + subset.axes @ subset.lower, subset.axes @ shift)
    if first_stage is None:
        rows = rows.fixed(y)
    else:
        builder.embed(first_stage.problem)
        rows = rows.composed(Forms.linear(first_stage.inputs))
    chosen, (column, coordinate) = builder.size, np.nonzero(follows & subset.free)
    column = np.append(np.arange(program.width), column)
    coordinate = np.append(np.full(program.width, ONE), coordinate)
    rules = Forms(program.width, column, builder.columns(len(column)), coordinate, np.ones(len(column)))
    rows = (rows + program.inner.composed(rules)).merged()

    placed, balances = np.zeros(rows.count, int), rows.take(np.flatnonzero(program.equal))
    placed[program.equal] = balances.where(balances.datum == ONE).require(builder, equal=True)
    coefficients(balances)[0].require(builder, equal=True)
    limits, scales = rows.take(np.flatnonzero(~program.equal)), program.row_scales(y, worst)[~program.equal]
    price = _PENALTY * program.cost_scale(y, worst, run)
    miss = builder.columns(1, lower=0.0, upper=_MISS if follows.all() else math.inf, cost=price)
    allowances = Forms.of(miss.repeat(limits.count)).scaled(scales * limits.having(limits.datum != ONE))
    placed[~program.equal] = (subset.worst_values(builder, limits) - allowances.merged()).require(builder)

    # The cost's slopes get columns of their own, since the duals of their definitions are the adversary's mean.
    cost, slopes = program.cost.summed().composed(rules), builder.columns(len(free))
    definitions = (cost.gradient(len(subset.free)).take(free) - Forms.of(slopes)).require(builder, equal=True)
    cost = cost.where(cost.datum == ONE) + replace(Forms.of(slopes).summed(), datum=free)
    subset.worst_values(builder, cost).charge(builder)

    found = solve(problem := builder.build(), run, gap=gap)
    run.check()
    point, entries = (subset.lower + subset.upper) / 2, problem.matrix.nnz + problem.cone_matrix.nnz
    if found.x is None or found.status == "unbounded":
        return PolicyBound(math.inf, point, entries)
    if (duals := found.row_duals) is not None:
        point[free], duals = subset.lower[free] + duals[definitions], duals[placed]
    value = float(problem.cost[chosen:] @ found.x[chosen:] - price * found.x[miss[0]])
    value += problem.offset - (first_stage.problem.offset if first_stage else 0.0)
    value = value if found.x[miss[0]] <= 1.5 * _MISS else math.inf
    plan, constants = np.split(problem.rounded(found.x)[: chosen + program.width], [chosen])
    return PolicyBound(value, point, entries, duals, constants, plan)
