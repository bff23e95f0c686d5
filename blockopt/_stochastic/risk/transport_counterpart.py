"""The worst expectation over a Wasserstein ball whose support is not a list of scenarios.

By duality (Mohajerin Esfahani and Kuhn 2018; Gao and Kleywegt 2023) it is the least, over `price >= 0`, of

    radius * price + sum(p[i] * max(loss(d) - price * norm(d - sample[i]) for d in the support)).
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from ..._plan import THRESHOLDS
from ..._program import Array, Run, selection
from ..._robust import ONE, CounterpartBuilder, Forms, Intractable
from ..._robust.counterpart import is_compact, worst_values
from ..._robust.loss import Loss
from ..._robust.oracle import WorstCaseQuery
from ..._robust.oracle_choice import choose
from ..._robust.summands import Maxima
from ..._sets import Ball, Cube, Finite, Geometry, Product, box, is_box
from .pieces import affine_pieces, cells, reads_data, recession, tangents
from .transport_search import TransportSearch
from .transport_term import TransportTerm, moves_epigraph
from .wasserstein import Moves, worst_moves

_Mover = Callable[
    [Array, float], tuple[Array, Array]
]  # from (x, price) to each sample's end and the loss there
_ESCAPING = 1e-6  # the share of a sample that stands for a vanishing mass that moves ever further


class BoundedTransport:
    """Adds the worst expectation of `loss` to `counterpart`, whose set is the support."""

    def __init__(
        self,
        counterpart: CounterpartBuilder,
        loss: Loss,
        samples: Array,
        chances: Array,
        radius: float,
        norm: float,
    ) -> None:
        self._counterpart, self._loss, self._radius = counterpart, loss, radius
        self._whole = whole = TransportSearch(loss, counterpart.geometry, samples, chances, norm)
        self._price = counterpart.builder.columns(1, lower=0.0, cost=radius)
        self._movers = []
        if not all(map(is_box, Product.of(whole.support).factors)):
            self._movers.append((np.arange(loss.size), self._add(whole)))
            return
        lower, upper = whole.support.bounds
        for entries, own in cells(loss, np.arange(loss.size) * (norm == 1)):
            part = TransportSearch(
                own, box(lower[entries], upper[entries]), samples[:, entries], chances, norm
            )
            if own.count:
                self._movers.append((entries, self._add(part)))

    def distribution(self, x: Array) -> tuple[Array, Array]:
        """The points and the weights of a worst distribution. Each sample is split in two at most."""
        whole, y = self._whole, x[: self._loss.inputs]

        def best(price: float) -> Moves:
            ends, cost = whole.samples.copy(), 0.0
            for entries, mover in self._movers:
                ends[:, entries], costs = mover(y, price)
                cost += whole.chances @ costs
            return Moves(ends, cost, float(whole.chances @ whole.lengths(ends)))

        stay = Moves(whole.samples, float(whole.chances @ self._loss.totals(y, whole.samples, Run())), 0.0)
        near, far, share = worst_moves(best, stay, self._radius)
        return np.vstack([near.ends, far.ends]), np.concatenate(
            [(1 - share) * whole.chances, share * whole.chances]
        )

    def _add(self, part: TransportSearch) -> _Mover:
        builder, support = self._counterpart.builder, part.support
        if (ends := _candidates(part)) is not None:
            lengths = np.linalg.norm(ends - part.samples[:, None], part.norm, axis=2)
            owner = np.arange(len(ends)).repeat(ends.shape[1])
            tops = moves_epigraph(
                builder, part.loss, self._price, owner, ends.reshape(len(owner), -1), lengths.ravel()
            )
            tops.scaled(part.chances).charge(builder)
            self._counterpart.notes.append("each sample's possible worst moves, in an exact model")
            return partial(_best_candidates, part.loss, ends, lengths)
        if not support.is_convex or support.hull() is None:
            raise Intractable(
                f"its support is {support.kind}, which is neither convex nor a short list. Give a convex support, "
                "or a sample of this one as Scenarios."
            )
        if (pieces := self._add_pieces(part)) is not None:
            largest = Maxima(pieces, np.zeros(pieces.count, int), 1)
            return partial(_searched, replace(part, loss=replace(part.loss, kinds=(largest,))))
        basis, loss = part.loss.aggregated()
        search = replace(part, loss=loss)
        search.oracle(search.samples[0], 1.0, np.ones(2 * support.size, bool))  # raises if no oracle applies
        basis = sp.csr_array(basis @ selection(np.arange(basis.shape[1]), builder.size))
        inputs = sp.vstack([basis, selection(self._price, builder.size)], format="csr")
        self._counterpart.terms.append(TransportTerm(self._counterpart.name, inputs, search, self._radius))
        return partial(_searched, part)

    def _add_pieces(self, part: TransportSearch) -> Forms | None:
        """For a loss with few pieces `a @ d + b`, the inner maximum is the largest over the pieces of

        `min(b + (a - z) @ sample + max(z @ d for d in the support))` over z with `dual_norm(a - z) <= price`.
        Where each entry moves on its own, one z serves all samples. Returns the pieces, if there are few.
        """
        counterpart, (count, size), no_signs = self._counterpart, part.samples.shape, np.zeros(0)
        found = affine_pieces(part.loss)
        if found is None or count * found[0].count * size > THRESHOLDS.transport_entries:
            return None
        (pieces, conditions), builder = found, counterpart.builder
        if not is_compact(conditions, part.support):
            return None
        worst_values(builder, conditions, part.support, no_signs).require(builder)
        every = np.tile(np.arange(pieces.count), count)  # the piece of each pair of a sample and a piece
        own = every if part.is_by_entry else np.arange(len(every))  # and its z
        rows, data = np.indices((own.max() + 1, size)).reshape(2, -1)
        absorbed = Forms(own.max() + 1, rows, builder.columns(len(rows)), data, np.ones(len(rows)))
        rest = pieces.take(every[: absorbed.count]) - absorbed
        slopes = worst_values(builder, rest.where(rest.datum != ONE), _unit_ball(size, part.norm), no_signs)
        (slopes - Forms.of(self._price.repeat(slopes.count))).require(builder)
        reach = worst_values(builder, absorbed, part.support, no_signs)
        gains = rest.take(own).each_at(part.samples.repeat(pieces.count, axis=0)) + reach.take(own)
        gains.maxima(builder, np.arange(count).repeat(pieces.count), count).scaled(part.chances).charge(
            builder
        )
        counterpart.notes.append("the worst move along each affine piece, in an exact model")
        return pieces


class UnboundedTransport:
    """Without a support, a convex loss has the worst expectation `mean + radius * steepest slope`."""

    def __init__(
        self,
        counterpart: CounterpartBuilder,
        loss: Loss,
        samples: Array,
        chances: Array,
        radius: float,
        norm: float,
    ) -> None:
        self._loss, self._samples, self._chances, self._radius = loss, samples, chances, radius
        builder, size = counterpart.builder, loss.size
        loss.copies(builder, samples).scaled(chances).charge(builder)
        counterpart.notes.append("the mean over the samples and the steepest slope, in an exact model")
        if not radius or not reads_data(loss).any():
            return
        if (far := recession(loss.select(reads_data(loss)))) is None:
            raise Intractable(
                "without a support, the cost must be convex in the data and made of linear programs and norms, so "
                "that it has a steepest slope. Give Wasserstein a support."
            )
        each = np.eye(size)
        directions = Finite(np.vstack([each, -each])) if norm == 1 or size == 1 else _unit_ball(size, norm)
        self._oracle = choose(far, directions)
        if any(kind.forms.is_bilinear for kind in far.kinds) and self._oracle.has_epigraph:
            self._oracle.epigraph(builder).scaled(radius).charge(builder)
            return
        found = self._oracle.maximize(np.zeros(loss.inputs), self._query)
        if found.values[0] == math.inf:
            raise Intractable(
                "without a support the data can move so far that the stage has no feasible decision, and the worst "
                "expectation is infinite. Give Wasserstein a support, or the stage a slack that has a price."
            )
        if any(kind.forms.is_bilinear for kind in far.kinds) or found.upper > found.values[0] + 1e-7 * abs(
            found.upper
        ):
            raise Intractable(
                f"the steepest slope in the {norm:g}-norm was not found. Use norm=1, or give a support."
            )
        builder.offset += radius * found.upper

    def distribution(self, x: Array) -> tuple[Array, Array]:
        """One sample moves in the steepest direction. Unless the loss is that steep there, a sliver of it goes far."""
        samples, chances, loss, y = self._samples, self._chances, self._loss, x[: self._loss.inputs]
        if not self._radius or not reads_data(loss).any():
            return samples, chances
        found = self._oracle.maximize(y, self._query)
        stay, steps = loss.totals(y, samples, Run()), np.outer(self._radius / chances, found.points[0])
        gains = chances * (loss.totals(y, samples + steps, Run()) - stay)
        moved = int(gains.argmax())
        share = 1.0 if gains[moved] >= (1 - 1e-9) * self._radius * found.values[0] else _ESCAPING
        weights = np.append(chances, share * chances[moved])
        weights[moved] *= 1 - share
        return np.vstack([samples, samples[moved] + steps[moved] / share]), weights

    @property
    def _query(self) -> WorstCaseQuery:
        return WorstCaseQuery(Run(), True, 0.0, math.inf, np.zeros((0, self._loss.size)))


def _candidates(part: TransportSearch) -> Array | None:
    """For each sample, a few points among which is its worst move at any price; None if there is no such list.

    Over a box and in the 1-norm, a convex loss leaves each entry where it is or takes it to an end of its range.
    """
    count, size = part.samples.shape
    if part.support.is_finite:
        members = part.support.vertices(THRESHOLDS.transport_entries // (count * size))
        return None if members is None else np.broadcast_to(members, (count, *members.shape))
    if not (part.is_by_entry and part.loss.is_convex and size <= THRESHOLDS.transport_grid_entries):
        return None
    choices = np.stack(np.broadcast_arrays(part.samples, *part.support.bounds), axis=1)
    return choices[:, np.array(list(itertools.product(range(3), repeat=size))), np.arange(size)]


def _best_candidates(loss: Loss, ends: Array, lengths: Array, y: Array, price: float) -> tuple[Array, Array]:
    distinct, slot = np.unique(ends.reshape(lengths.size, -1), axis=0, return_inverse=True)
    costs = loss.totals(y, distinct, Run())[slot].reshape(lengths.shape)
    best = np.arange(len(ends)), (costs - price * lengths).argmax(axis=1)
    return ends[best], costs[best]


def _searched(part: TransportSearch, y: Array, price: float) -> tuple[Array, Array]:
    guess = part.guess(y, price, run := Run())
    points = part.close(y, price, guess, 1e-8 * abs(guess.values).mean(), run).points
    return points, tangents(part.loss, y, points, run, slopes=False)[0]


def _unit_ball(size: int, norm: float) -> Geometry:
    center, axes = np.zeros(size), sp.eye_array(size, format="csr")
    return Ball("a ball", center, axes) if norm == 2 else Cube("a ball", center, axes, budget=norm)
