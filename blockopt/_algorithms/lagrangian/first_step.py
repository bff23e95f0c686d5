"""Finding the scale of the prices, so that nobody has to give a step size."""

import numpy as np

from ..._plan import THRESHOLDS
from ..._pricing import Query, Region
from ..._program import Array, Indices, Sparse
from ..._program.arrays import row_maxima
from ..algorithm import Context

_SAMPLE = 48  # groups that are probed
_BOLDNESS = 4.0  # with a model for each block, too long a step costs less than too short a one
_LEVELS = 8  # tenfold rises of the probing price, at most


def typical_entries(matrix: Sparse) -> Array:
    logs = matrix.copy()
    logs.data = np.log(abs(logs.data))
    return np.exp(logs.sum(axis=1) / np.maximum(np.diff(matrix.indptr), 1))


def first_steps(context: Context, region: Region, center: Array, answers: Indices, exact: bool) -> Array:
    """A step size for each priced row, given the groups' `answers` at the center.

    A sample of the blocks sees ever higher prices, until they meet the rows or stop responding. If that
    moves row i by s_i and the costs by C, a price of C / (rows s_i) is about right, and a residual of s_i
    should move it that far.
    """
    lagrangian, decomposition, pool = context.lagrangian, context.decomposition, context.lagrangian.pool
    usage = region.counts @ pool.usage[answers]
    miss = usage - np.clip(usage, decomposition.lower, decomposition.upper)
    open_ended = row_maxima(decomposition.link, abs(decomposition.link.data)) > 0
    entries = typical_entries(decomposition.basis)
    push = np.where(open_ended, 1.0, np.sign(miss)) / entries
    optional = (decomposition.lower < decomposition.upper) & ~open_ended
    lazy = optional & (optional.sum() > THRESHOLDS.lazy_rows and push[~optional].any())
    push[lazy] = 0  # few of so many inequalities will bind
    opposite = np.where(open_ended, -push, push)  # the master may want either
    pushes = [push, opposite] if open_ended.any() else [push]

    sample = np.unique(np.linspace(0, len(answers) - 1, _SAMPLE).astype(int))
    counts = region.counts[sample] * region.counts.sum() / region.counts[sample].sum()
    before = answers[sample]
    guess, spent, moved = 0.1 * context.incumbent.typical_cost, 0.0, np.zeros(len(push))
    for level in range(_LEVELS if push.any() else 0):
        earlier, done = spent, False
        for push in pushes:
            after = lagrangian.sweep(
                region, Query(center + guess * 10**level * push, exact), context.run, sample
            )
            change = pool.usage[after.columns] - pool.usage[before]
            moved = np.maximum(moved, counts @ abs(change))
            spent = max(spent, counts @ abs(pool.cost[after.columns] - pool.cost[before]))
            done |= len(after.rays) > 0 or (len(pushes) == 1 and push @ (miss + counts @ change) <= 0)
        if done or 0 < spent < 2 * earlier:
            break
    sizes = np.maximum(moved, abs(miss)) / entries
    typical = np.median(sizes[sizes > 0]) if sizes.any() else 1.0
    sizes = np.clip(np.where(sizes > 0, sizes, typical), typical / 3, typical * 3) * entries
    reach = spent / (moved / sizes)[~lazy].sum() if spent and moved[~lazy].any() else 10 * guess * typical
    return _BOLDNESS * reach / sizes**2
