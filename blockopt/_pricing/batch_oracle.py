"""A batch of blocks as one oracle: prices in; a point, its cost and a proven bound out for each block."""

from copy import copy
from typing import NamedTuple

import numpy as np

from .._program import Array, Indices, Run, Sparse
from .kernels import PricingTask
from .queries import Query
from .recognition import Recognized
from .tables import row_dots


class BatchReply(NamedTuple):
    """As a `Reply`, with a row for each block asked. A bound of NaN leaves that block to a solver."""

    bounds: Array
    points: Array
    costs: Array
    values: Array  # of the query's objective


class BatchOracle:
    """Minimises each block's cost plus `(extra + pull @ prices) @ x` with a kernel.

    `extra` is a table and `pull` has a row for each of its cells. Both cover the columns that presolve kept.
    """

    def __init__(self, recognized: Recognized, pull: Sparse, extra: Array) -> None:
        self._presolved = presolved = recognized.presolved
        self._pull, self._cost = pull, presolved.batch.cost + extra
        # A copy, so that the warm start of one solve does not reach another.
        self._kernel = copy(recognized.instance) or recognized.kernel.recognize(presolved.batch)
        self._is_curved = presolved.batch.curvature.any()

    def answer(
        self, query: Query, blocks: Indices | None, bounds: tuple[Array, Array] | None, *, run: Run
    ) -> BatchReply:
        """Answer for `blocks` (None for all), within tables of `bounds` (None for their own)."""
        presolved, batch = self._presolved, self._presolved.batch
        rows = slice(None) if blocks is None else blocks
        own, curvature, offset = self._cost[rows], batch.curvature[rows], batch.offset[rows]
        lower, upper, empty = batch.lower[rows], batch.upper[rows], np.zeros(len(own), bool)
        if bounds:
            least, most = presolved.restrict(*bounds)
            least, most = np.maximum(lower, least), np.minimum(upper, most)
            empty = np.any(least > most, axis=1)
            lower, upper = np.where(empty[:, None], lower, least), np.where(empty[:, None], upper, most)
        pull = (self._pull @ query.prices).reshape(self._cost.shape)[rows]
        cost, curved = (pull, np.zeros(pull.shape)) if query.costless else (own + pull, curvature)
        plain = blocks is None and not bounds
        task = PricingTask(np.arange(len(batch))[rows], cost, curved, lower, upper, plain, query.slack)

        if self._kernel and self._kernel.fits.all():
            points, proven = self._kernel.minimize(task, run)
            points[~np.isfinite(proven)] = 0
        else:  # the kernel took these blocks as part of a larger batch, but does not take them alone
            points, proven = np.zeros(own.shape), np.full(len(own), np.nan)
        costs = row_dots(own + curvature * points / 2 if self._is_curved else own, points) + offset
        values = row_dots(pull, points) + (not query.costless) * costs
        points = presolved.restore(points, rows)
        if bounds:  # the kernel has not seen the bounds of some columns
            held, least, most = (table[:, presolved.hidden] for table in (points, *bounds))
            outside = (abs(held - np.clip(held, least, most)) > 1e-9 * abs(held)).any(axis=1)
            proven = np.where(empty, np.inf, np.where(outside & (proven < np.inf), np.nan, proven))
        return BatchReply(proven if query.costless else proven + offset, points, costs, values)
