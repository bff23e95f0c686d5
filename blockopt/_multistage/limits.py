"""Bounds on the states, which the user need not declare."""

import numpy as np
import scipy.sparse as sp

from .._program import Array, Builder, Run
from .._solvers import Linear
from .horizon import Horizon


def state_boxes(horizon: Horizon, run: Run) -> list[Array]:
    """For each stage, the lower and the upper corner of a box that holds every state that it can hand on.

    Where a bound is not declared, a linear relaxation of the stage gives one. It has the incoming state and
    the data anywhere in their boxes, and lacks the cones and the rows in which data multiply a column.
    """
    boxes, box = [], np.zeros((2, 0))
    for period, outcomes in zip(horizon.periods, horizon.transitions):
        base, slopes, before = period.template.base, period.template.rows, box
        box = np.array([base.lower[period.outgoing], base.upper[period.outgoing]])
        boxes.append(box)
        if np.isfinite(box).all():
            continue
        builder, own = Builder(), slice(period.own)
        builder.columns(period.own, lower=base.lower[own], upper=base.upper[own])
        builder.columns(period.incoming, lower=before[0], upper=before[1])
        table = outcomes.data
        data = builder.columns(table.shape[1], lower=table.min(axis=0), upper=table.max(axis=0))
        shifts = sp.csr_array((slopes.value, (slopes.row, slopes.datum)), (slopes.height, len(data)))
        rows = np.setdiff1d(np.arange(slopes.height), slopes.row[slopes.column >= 0])
        parts = [(base.matrix[rows], np.arange(base.size)), (shifts[rows], data)]
        builder.rows(parts, base.row_lower[rows], base.row_upper[rows])
        relaxation = Linear(builder.build())
        for side, entry in np.argwhere(np.isinf(box)):
            run.check()
            cost = np.zeros(builder.size)
            cost[period.outgoing[entry]] = sign = 1 - 2 * side
            relaxation.set_cost(cost)
            if (found := relaxation.solve(run, duals=False)).status == "optimal":
                box[side, entry] = sign * found.value
        box[1] = box.max(axis=0)
    return boxes
