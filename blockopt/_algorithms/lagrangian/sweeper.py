"""Deciding which blocks a sweep asks, and how hard they must work."""

from collections import deque

import numpy as np

from ..._plan import THRESHOLDS
from ..._pricing import Query, Region, Sweep
from ..._program import Array, Indices
from ..algorithm import Context
from .feasibility import infeasible_block


class Sweeper:
    """Until `exact` is set the blocks answer from their continuous relaxations, which bounds less but sooner.

    With `quick` they answer with their integers after a short search.
    """

    def __init__(self, context: Context, region: Region, exact: bool) -> None:
        self._context, self._region = context, region
        self.exact, self.quick = exact, False
        self.iterates: deque[Indices] = deque(maxlen=8)  # each group's answer to the latest sweeps
        self._quiet = np.zeros(len(region.groups), int)  # moves in a row at which a group had nothing new
        self._lazy_streak = 0

    def sweep(self, prices: Array, slack: float = 0.0, lazy: bool = False) -> Sweep:
        """`slack` is about what all the blocks together may leave unproven.

        If `lazy`, most sweeps over many groups skip the quiet ones. Their best columns answer for them, and
        the sweep has no bounds.
        """
        context, region, groups = self._context, self._region, len(self._region.groups)
        skipping = lazy and groups >= THRESHOLDS.skipping_blocks and context.options.method is None
        self._lazy_streak = self._lazy_streak + 1 if skipping else 0
        asked = np.flatnonzero((self._quiet < 2) | (self._lazy_streak % THRESHOLDS.full_sweep_every == 0))
        undecided = max(3, min(groups, len(prices)))  # about one block a row has to search (Shapley-Folkman)
        query = Query(prices, self.exact, slack / undecided, quick=self.quick)
        sweep = context.lagrangian.sweep(region, query, context.run, asked)
        if (sweep.columns < 0).any():
            raise infeasible_block(context, region, sweep, asked)
        news = sweep.gains > 0.003 * query.slack + 1e-9 * abs(sweep.values)
        self._quiet[asked] = np.where(news, 0, self._quiet[asked] + lazy)
        if len(asked) < groups:
            values, columns = context.lagrangian.best_columns(region, prices, self.exact)
            sweep = sweep._replace(bounds=np.full(groups, -np.inf), columns=columns, values=values)
        self.iterates.append(sweep.columns)
        return sweep
