"""Where the inner approximation gets new points."""

from itertools import product

import numpy as np

from .._plan import THRESHOLDS
from .._program import Array, Run
from .approximations import PROGRESS, Cuts, Points, distinct
from .stage_problem import interpolated

_ROUNDS = 4  # in which many points are chosen, so that the later ones keep away from the earlier


def corners(box: Array) -> Array:
    found = list(product(*(sorted({*ends}) for ends in box.T.tolist())))
    return np.array(found, float).reshape(len(found), -1)


def least_interpolated(
    states: Array, count: int, points: Points, cuts: Cuts, rng: np.random.Generator, run: Run
) -> Array:
    """Up to `count` of `states`, each drawn by the error with which the points would interpolate the cuts there.

    For states that a policy visits, this puts the points where it often goes and the cost to go bends most.
    """
    if not (points.is_convex and cuts.is_bounded and len(points.states)):
        return rng.permutation(states)[:count]
    chosen, heights = states[:0], cuts.at(states)
    for share in np.array_split(np.arange(count), _ROUNDS if len(states) > count >= 8 * _ROUNDS else 1):
        known = np.vstack([points.states, chosen])
        errors = interpolated(Points(known, cuts.at(known), True), states, run) - heights
        errors = np.where(errors > 10 * PROGRESS * abs(heights), errors, 0.0)
        errors = np.minimum(errors, 10 * errors[np.isfinite(errors)].max(initial=0) or 1.0)
        if size := min(len(share), int(np.count_nonzero(errors))):
            chosen = np.vstack([chosen, rng.choice(states, size, replace=False, p=errors / errors.sum())])
    return chosen


def spanning(states: Array, is_convex: bool, known: int, rng: np.random.Generator) -> Array:
    """A few points whose convex hull holds many of `states`.

    Without convexity they are some of the states themselves, a few more than are `known` already.
    """
    if not is_convex:
        return rng.permutation(states[distinct(states)[0]])[: known + THRESHOLDS.covering_points]
    box = np.array([states.min(axis=0), states.max(axis=0)])
    directions = rng.normal(size=(states.shape[1], THRESHOLDS.covering_points))
    directions /= np.where(box[1] > box[0], box[1] - box[0], 1.0)[:, None]
    extremes = states[np.unique((states @ directions).argmax(axis=0))]
    return np.vstack([extremes, corners(box)]) if states.shape[1] <= THRESHOLDS.cornered_states else extremes
