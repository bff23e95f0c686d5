"""A quasi-Newton method on the prices, for convex programs with so many blocks that the dual is nearly smooth."""

import math
from collections import deque

import numpy as np
import scipy.sparse as sp

from ... import _solvers as solvers
from ..._plan import THRESHOLDS
from ..._pricing import BlockAnswers, Query
from ..._program import Array, Builder
from ..._solvers.solution import signed_for
from ..algorithm import Context
from .first_step import typical_entries

_MIXED = 4  # the latest sweeps, whose answers are mixed into a solution
_FAILURES = 8  # steps in a row without a better bound, after which the dual is taken not to be smooth


def quasi_newton(context: Context, center: Array) -> Array:
    """Maximise the dual function by BFGS (Nocedal and Wright 2006, chapter 6), and return the best prices.

    Near the center c, the blocks' total usage is modelled as `usage(c) - H (p - c)`. The master meets that model
    exactly, and its duals are the next prices. Each sweep corrects H by the change of usage that it shows.
    """
    incumbent, root = context.incumbent, context.lagrangian.root
    units = 1 / typical_entries(context.decomposition.basis)
    latest: deque[BlockAnswers] = deque([_sweep(context, center)], maxlen=_MIXED)
    usage, best, failures, damping = latest[0].usage, -math.inf, 0, 0.1
    secants: list[tuple[Array, Array]] = []
    for _ in range(THRESHOLDS.quasi_newton_steps):
        if not latest[-1].found.all() or latest[-1].rays or failures == _FAILURES or incumbent.done:
            break
        curvature = _curvature(context, secants, units, damping)
        if (step := _newton_step(context, center, usage, curvature, cautious=damping > 0.01)) is None:
            break
        prices, rest, duals = step
        latest.append(answers := _sweep(context, prices))
        secants.append((prices - center, usage - answers.usage))
        bound = rest + root.counts @ answers.bounds
        gain, failures = bound - best, failures + 1
        damping = damping / 10 if gain > 0 else max(3 * damping, 0.3)
        if gain > 0:
            center, usage, best, failures = prices, answers.usage, bound, 0
            incumbent.prove(bound, "quasi-Newton", duals)
        if abs(gain) <= 3 * incumbent.tolerance() and answers.found.all():
            with context.run.phase("recovery"):
                _mix(context, list(latest))
        incumbent.report()
    for answers in () if incumbent.done else latest:
        context.lagrangian.keep(root, answers)
    return center


def _sweep(context: Context, prices: Array) -> BlockAnswers:
    root, known = context.lagrangian.root, math.isfinite(context.incumbent.bound)
    slack = 0.1 * context.incumbent.tolerance() / root.counts.sum() if known else 0.0
    return context.lagrangian.evaluate(root, Query(prices, slack=slack), context.run)


def _curvature(context: Context, secants: list[tuple[Array, Array]], units: Array, damping: float) -> Array:
    """H from pairs of a move of the prices and the fall of usage that it caused. The last pair sets its scale.

    Moves far longer than the last one say little of the curvature here. `damping` shortens the step.
    """
    lengths = [np.linalg.norm(move / units) for move, _ in secants]
    secants = [pair for pair, length in zip(secants, lengths) if length <= 30 * lengths[-1]]
    # At first, guess that a price like a typical cost moves each column of a row by one.
    scale = np.diff(context.decomposition.basis.indptr).mean() / context.incumbent.typical_cost
    for move, fall in secants:
        if move @ fall > 0:
            scale = math.sqrt(np.sum((fall * units) ** 2) / np.sum((move / units) ** 2))
        else:  # the blocks did not respond, so go further
            scale /= 10
    curvature = np.diag(scale / units**2)
    for move, fall in secants:
        if move @ fall > 1e-8 * (move @ (image := curvature @ move)):
            curvature += np.outer(fall, fall) / (move @ fall) - np.outer(image, image) / (move @ image)
    return curvature + np.diag(damping * scale / units**2)


def _newton_step(
    context: Context, center: Array, usage: Array, curvature: Array, cautious: bool
) -> tuple[Array, float, tuple[Array, Array]] | None:
    """The next prices, the master's proven share of the dual function there, and the couplings' duals.

    A `cautious` step takes no price all the way to zero, where the blocks' usage may be out of all proportion.
    """
    decomposition, builder = context.decomposition, Builder()
    sizes, axes = np.linalg.eigh(curvature)
    factor = axes * np.sqrt(np.maximum(sizes, 1e-12 * sizes.max()))
    z = builder.embed(decomposition.base)
    response = builder.columns(
        len(center), cost=center @ factor, curvature=1.0
    )  # usage falls by factor @ response
    sides = decomposition.lower - usage, decomposition.upper - usage
    floors = np.flatnonzero(cautious & (center != 0) & (decomposition.lower < decomposition.upper))
    sales = builder.columns(len(floors), cost=-0.3 * abs(center[floors]), lower=0)  # a row's use can be sold
    selling = sp.csr_array(
        (np.sign(center[floors]), (floors, np.arange(len(floors)))), (len(center), len(floors))
    )
    rows = builder.rows([(decomposition.link, z), (-factor, response), (selling, sales)], *sides)
    with context.run.phase("master"):
        found = solvers.solve(builder.build(), context.run)
    if found.status != "optimal":
        return None
    prices = signed_for(found.row_duals[rows], decomposition.lower, decomposition.upper)
    rest = found.bound - prices @ usage + np.sum(((prices - center) @ factor) ** 2) / 2
    return prices, rest, decomposition.coupling_duals(prices, found.row_duals, found.cone_duals)


def _mix(context: Context, sweeps: list[BlockAnswers]) -> None:
    """Offer the best solution in which each of some clusters of blocks takes a convex combination of its answers."""
    decomposition, root, program = context.decomposition, context.lagrangian.root, context.program
    clusters = min(THRESHOLDS.quasi_newton_clusters * len(decomposition.lower), len(root.counts))
    cluster_of = np.arange(len(root.counts)) % clusters
    priced = np.flatnonzero(decomposition.position < 0)
    cluster = cluster_of[root.group_of[np.searchsorted(program.starts, priced, side="right") - 1]]
    points = sp.hstack(
        [
            sp.csc_array((each.x[priced], (priced, cluster)), (program.shared.size, clusters))
            for each in sweeps
        ],
        "csr",
    )
    costs = np.concatenate([np.bincount(cluster_of, root.counts * each.costs) for each in sweeps])
    owner = np.tile(np.arange(clusters), len(sweeps))
    columns = solvers.Columns(costs, sp.csr_array((decomposition.basis @ points).T), owner, np.ones(clusters))
    sides = decomposition.lower, decomposition.upper
    step = solvers.kelley_step(columns, *sides, decomposition.base, decomposition.link, context.run)
    if step.status == "optimal":
        weights = np.maximum(step.weights, 0)
        x = points @ (weights / np.bincount(owner, weights)[owner])
        x[decomposition.kept] = step.point[: len(decomposition.kept)]
        context.incumbent.offer(x, "convex combination")
