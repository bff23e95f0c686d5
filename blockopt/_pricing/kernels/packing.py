"""Many knapsacks at once, by the classical methods (Kellerer, Pferschy and Pisinger 2004, chapters 2 and 5).

Divisible items are taken in the order of their cost per weight. Of integer items, the bound of that relaxation
fixes most, and dynamic programming decides the core that is left.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._plan import THRESHOLDS
from ..._program import Array, Indices, Mask
from ..tables import row_dots

_SUBSETS = 1.0 * (np.arange(2**8) >> np.arange(8)[:, None] & 1)  # of eight items, one in each column


def _left_aligned(owner: Indices, count: int, *values: Array) -> tuple[Indices, list[Array]]:
    """Lay out `values`, sorted by `owner`, as tables padded with zeros. Also returns the column of each."""
    sizes = np.bincount(owner, minlength=count)
    place = np.arange(len(owner)) - (sizes.cumsum() - sizes)[owner]
    tables = [np.zeros((count, sizes.max(initial=1))) for _ in values]
    for table, value in zip(tables, values):
        table[owner, place] = value
    return place, tables


def cheapest_cover(owner: Indices, weight: Array, cost: Array, amount: Array, need: Array) -> Array:
    """How much of each divisible item to take, so that each owner's weight reaches its `need` at the least cost."""
    place, (rates, loads) = _left_aligned(owner, len(need), cost / weight, weight * amount)
    order = np.argsort(rates, axis=1) + rates.shape[1] * np.arange(len(need))[:, None]
    loads, before = loads.take(order), np.empty(loads.shape)
    before.put(order, loads.cumsum(axis=1) - loads)
    return np.clip((need[owner] - before[owner, place]) / weight, 0, amount)


def best_packing(
    owner: Indices, weight: Array, profit: Array, copies: Array, capacity: Array, unit: Array
) -> tuple[Array, Mask]:
    """How many copies of each item to pack, and which knapsacks were solved within the limit on states.

    Item i belongs to knapsack `owner[i]`. Weights are positive multiples of their knapsack's `unit`, if it has one.
    """
    count, capacity = len(capacity), np.maximum(capacity, 0)
    copies = np.minimum(copies, np.floor(capacity[owner] / weight)) * (profit > 0)
    # Lots of 1, 2, 4, ... copies and a remainder add up to any quantity, and each is taken or left.
    lots = np.frexp(copies)[1]
    item = np.repeat(np.arange(len(owner)), lots)
    power = 2.0 ** (np.arange(len(item)) - np.repeat(lots.cumsum() - lots, lots))
    size = np.minimum(power, copies[item] - power + 1)
    place, (weights, profits) = _left_aligned(owner[item], count, weight[item] * size, profit[item] * size)

    taken, core = _fix_by_bounds(weights, profits, capacity)
    room = np.maximum(capacity - row_dots(weights, taken), 0)
    rows, columns = np.nonzero(core & (weights <= room[:, None]))
    core_place, (weights, profits) = _left_aligned(
        rows, count, weights[rows, columns], profits[rows, columns]
    )
    room = np.minimum(room, weights.sum(axis=1) * (1 + 1e-12))
    cells = np.floor(room / np.where(unit > 0, unit, 1.0))
    solved = np.ones(count, bool)
    if unit.all() and cells.max() <= THRESHOLDS.knapsack_table:
        chosen = _by_capacity(np.rint(weights / unit[:, None]).astype(int), profits, cells.astype(int))
    else:
        chosen, solved = _by_dominance(weights, profits, room)
    taken[rows, columns] = chosen[rows, core_place]
    return np.bincount(item, size * taken[owner[item], place], len(owner)), solved


def _fix_by_bounds(weights: Array, profits: Array, capacity: Array) -> tuple[Mask, Mask]:
    """The items that every optimal packing takes, and the undecided ones (Dembo and Hammer 1980)."""
    rates = profits / np.where(weights > 0, weights, 1.0)
    rows, order = np.arange(len(rates))[:, None], np.argsort(-rates, axis=1)
    fits = weights[rows, order].cumsum(axis=1) <= capacity[:, None]
    price = np.where(fits, 0.0, rates[rows, order]).max(axis=1)
    reduced, greedy = profits - price[:, None] * weights, np.empty(fits.shape, bool)
    greedy[rows, order] = fits
    bound = price * capacity + np.maximum(reduced, 0).sum(axis=1)

    # The nearer a known packing comes to the bound, the more is fixed. So try all changes of the closest calls.
    closest = np.argsort(np.where(weights > 0, abs(reduced), np.inf), axis=1)[:, : len(_SUBSETS)]
    change, subsets = np.where(greedy[rows, closest], -1.0, 1.0), _SUBSETS[: closest.shape[1]]
    fitting = (change * weights[rows, closest]) @ subsets <= (capacity - row_dots(weights, greedy))[:, None]
    known = row_dots(profits, greedy) + ((change * profits[rows, closest]) @ subsets * fitting).max(axis=1)
    core = abs(reduced) <= (bound - known + 1e-12 * bound)[:, None]
    return ~core & (reduced > 0), core & (weights > 0)


def _by_capacity(weights: Indices, profits: Array, room: Indices) -> Mask:
    """Bellman's recursion: `best[c]` is the greatest profit within the capacity c."""
    (count, items), width = weights.shape, room.max() + 1
    order = np.argsort(
        -np.count_nonzero(weights, axis=1)
    )  # so that the knapsacks with an item left come first
    weights, profits, room, rows = weights[order], profits[order], room[order], np.arange(count)
    padded = np.full((count, 2 * width), -np.inf)  # a capacity below zero is infeasible
    best = padded[:, width:]
    best[:] = 0
    shifted, starts = sliding_window_view(padded, width, axis=1), width - np.minimum(weights, width)
    improved = np.zeros((items, count, width), bool)
    for item, active in enumerate(np.count_nonzero(weights, axis=0).tolist()):
        with_item = shifted[rows[:active], starts[:active, item]]
        with_item += profits[:active, item, None]
        np.greater(with_item, best[:active], out=improved[item, :active])
        np.maximum(best[:active], with_item, out=best[:active])
    chosen = np.zeros((count, items), bool)
    for item in reversed(range(items)):
        taken = chosen[order, item] = improved[item, rows, room]
        room -= taken * weights[:, item]
    return chosen


def _by_dominance(weights: Array, profits: Array, room: Array) -> tuple[Mask, Mask]:
    """Keep the packings that no lighter one beats (Nemhauser and Ullmann 1969), and that could still win."""
    count, items = weights.shape
    rates = profits / np.where(weights > 0, weights, 1.0)
    rows, by_rate = np.arange(count)[:, None], np.argsort(-rates, axis=1)
    weights, profits, rates = weights[rows, by_rate], profits[rows, by_rate], rates[rows, by_rate]
    later = profits[:, ::-1].cumsum(axis=1)[:, ::-1]
    load, gain, origins, solved = np.zeros((count, 1)), np.zeros((count, 1)), [], np.ones(count, bool)
    for item in range(items):
        hope = gain + np.minimum((room[:, None] - load) * rates[:, item, None], later[:, item, None])
        gain = np.where(hope >= gain.max(axis=1, keepdims=True), gain, -np.inf)
        load = np.hstack([load, load + weights[:, item, None]])
        gain = np.where(load <= room[:, None], np.hstack([gain, gain + profits[:, item, None]]), -np.inf)
        order = np.argsort(load, axis=1, kind="stable")
        gains = gain[rows, order]
        kept = gains > np.maximum.accumulate(np.hstack([np.full((count, 1), -np.inf), gains[:, :-1]]), axis=1)
        solved &= kept.sum(axis=1) <= THRESHOLDS.knapsack_states
        kept[~solved] = False
        first = np.argsort(~kept, axis=1, kind="stable")[:, : max(kept.sum(axis=1).max(), 1)]
        origins.append((order[rows, first], load.shape[1] // 2))
        load, gain = load[rows, origins[-1][0]], np.where(kept[rows, first], gains[rows, first], -np.inf)
    chosen, state = np.zeros((count, items), bool), gain.argmax(axis=1)
    for item in reversed(range(items)):
        origin, before = origins[item]
        chosen[rows[:, 0], by_rate[:, item]], state = np.divmod(origin[rows[:, 0], state], before)
    return chosen, solved
