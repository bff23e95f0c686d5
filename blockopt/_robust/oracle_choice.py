"""Choosing the oracle for a loss and a set, by their structure."""

import numpy as np

from .._plan import THRESHOLDS
from .._sets import Ball, Custom, Finite, Geometry, Product, alternatives, is_box
from .ball_knapsack import BallKnapsack
from .big_m import BigMSearch
from .disjunctive import Disjunctive
from .forms import ONE
from .loss import Loss
from .nested import NestedGeneration
from .oracle import Enumeration, Intractable, Oracle, SetOracle, SupportFunction
from .piece_branching import PieceBranching
from .policy_branching import PolicyBranching
from .saddle_point import SaddlePoint
from .separable import separable
from .slices import Slices
from .summands import Maxima, Norms, SquareSummands
from .trust_region import SquareRoot, TrustRegionSubproblem
from .two_prices import TwoPrices
from .unions import OverUnion


def choose(loss: Loss, geometry: Geometry) -> Oracle:
    """The first oracle that applies. Those with an exact model come before those that search."""
    if isinstance(geometry, Finite):
        return Enumeration(loss, geometry, geometry.points)
    boxes = all(map(is_box, Product.of(geometry).factors))
    direct = _supports(loss, geometry, THRESHOLDS.row_pieces if boxes else 1)
    if direct is not None and direct.is_compact:
        return direct
    if len(parts := alternatives(geometry)) > 1:
        return OverUnion(loss, geometry, [choose(loss, part) for part in parts])
    if isinstance(geometry, Custom) and geometry.has_oracle:
        return direct or SetOracle(loss, geometry)
    oracle = (
        separable(loss, geometry)
        or direct
        or _supports(
            loss,
            geometry,
            THRESHOLDS.expanded_pieces if geometry.has_formula else min(THRESHOLDS.expanded_pieces, 8),
        )
        or _listing(loss, geometry)
        or _over_ball(loss, geometry)
        or TwoPrices.find(loss, geometry)
        or _rooted(loss, geometry)
        or _slices(loss, geometry)
        or _saddle(loss, geometry)
        or _search(loss, geometry)
    )
    if oracle is None:
        raise Intractable(_rule(loss, geometry))
    return oracle


def _supports(loss: Loss, geometry: Geometry, limit: int) -> Oracle | None:
    """One support call a piece, if each independently varying part is a maximum of few enough pieces."""
    if loss.maxima is None:
        return None
    boxes = all(map(is_box, Product.of(geometry).factors))
    cell = np.unique(loss.cells(np.arange(loss.size) * boxes)[0], return_inverse=True)[1]
    cells = loss.maxima.expanded(cell, cell.max() + 1, limit)
    return None if cells is None else SupportFunction(loss, geometry, cells)


def _listing(loss: Loss, geometry: Geometry) -> Oracle | None:
    if not (loss.is_convex or geometry.is_finite):
        return None
    if loss.subproblems is None:
        limit = min(THRESHOLDS.listed_vertices, THRESHOLDS.listed_entries // max(loss.weight, loss.size))
    else:
        limit = THRESHOLDS.few_vertices if loss.is_piecewise_linear else THRESHOLDS.solved_vertices
    points = geometry.vertices(max(limit, 2))
    return None if points is None else Enumeration(loss, geometry, points)


def _over_ball(loss: Loss, geometry: Geometry) -> Oracle | None:
    if not isinstance(geometry, Ball):
        return None
    if loss.maxima is not None and geometry.deviation is not None:
        cell, cell_of_datum = loss.cells(np.arange(loss.size))
        if cell.max() + 1 == loss.size == len(set(cell_of_datum.tolist())):
            cells = loss.maxima.expanded(cell, loss.size, THRESHOLDS.expanded_pieces)
            return None if cells is None else BallKnapsack(loss, geometry, cells)
    *others, last = loss.kinds
    if geometry.p == 2 and isinstance(last, SquareSummands) and all(map(_is_affine, others)):
        return TrustRegionSubproblem(loss, geometry, last)
    return None


def _rooted(loss: Loss, geometry: Geometry) -> Oracle | None:
    if loss.count > 1 or not isinstance(norm := loss.kinds[0], Norms):
        return None
    squares = SquareSummands(norm.forms, np.arange(norm.forms.count), norm.forms.count)
    reads = squares.forms.having(squares.forms.datum != ONE)
    squared = choose(Loss.of([squares.select(reads)], loss.signs, loss.size), geometry)
    return SquareRoot(loss, geometry, squared)


def _slices(loss: Loss, geometry: Geometry) -> Oracle | None:
    """List the factor with the fewest vertices, if it has few."""
    if not isinstance(geometry, Product):
        return None
    listings = [
        (len(points), index, points)
        for index, factor in enumerate(geometry.factors)
        if (loss.is_convex or factor.is_finite)
        and (points := factor.vertices(THRESHOLDS.few_vertices)) is not None
    ]
    if not listings:
        return None
    _, index, points = min(listings, key=lambda listing: listing[:2])
    others = geometry.factors[:index] + geometry.factors[index + 1 :]
    rest = others[0] if len(others) == 1 else Product(others)
    listed = np.arange(loss.size)[geometry.spans[index]]
    return Slices(loss, geometry, listed, points, lambda part: choose(part, rest))


def _saddle(loss: Loss, geometry: Geometry) -> Oracle | None:
    program = loss.subproblems
    if program is None or program.cones or program.integer.any() or program.inner.is_bilinear:
        return None
    steady = (program.forms.datum == ONE).all() and all(map(_is_affine, loss.kinds[:-1]))
    return SaddlePoint(loss, geometry) if steady and geometry.is_convex else None


def _search(loss: Loss, geometry: Geometry) -> Oracle | None:
    branching = None if loss.maxima is None else PieceBranching(loss, geometry, loss.maxima)
    if branching is not None and (branching.is_listed or not geometry.is_polytope):
        return branching
    if (
        loss.maxima is not None
        and geometry.is_convex
        and loss.maxima.forms.count * loss.size <= THRESHOLDS.disjunctive_entries
    ):
        return Disjunctive(loss, geometry, loss.maxima)
    exact = BigMSearch(loss, geometry) if BigMSearch.applies(loss, geometry) else None
    if loss.is_piecewise_linear and geometry.is_convex:
        return PolicyBranching(loss, geometry, exact)
    if exact is not None:
        return exact
    return NestedGeneration(loss, geometry) if NestedGeneration.applies(loss, geometry) else None


def _is_affine(kind: object) -> bool:
    return isinstance(kind, Maxima) and kind.sizes.max() == 1


def _rule(loss: Loss, geometry: Geometry) -> str:
    sample = "a finite set, such as Scenarios(the_set.sample(100))"
    if loss.subproblems is not None and loss.subproblems.integer.any():
        return (
            f"with integer recourse the worst case can lie anywhere in {geometry.kind}. It is found over built-in "
            "sets if the recourse is linear, and no uncertain datum multiplies one of its continuous variables "
            f"while another moves its constraints. Make the recourse so, or use {sample}."
        )
    if not loss.is_convex:
        return (
            f"uncertain data multiply a recourse variable or a nonlinear term, so the worst case can lie anywhere "
            f"in {geometry.kind}. Keep the uncertainty to the right-hand sides and the earlier variables' "
            f"coefficients, or to the costs alone, or use {sample}."
        )
    if any(isinstance(factor, Custom) for factor in Product.of(geometry).factors):
        return (
            f"the support function of {geometry.kind} serves only sums of maxima of affine pieces. Give the set "
            f"a method worst_case(loss) and use it alone in this expression, or use {sample}."
        )
    return (
        f"it is convex in the data, and no exact method maximises it over {geometry.kind}. A function that is not "
        "piecewise linear must be a sum over periods (over a box, a budget set or a state space), a quadratic or "
        f"one Euclidean norm (over an ellipsoid), or be over a set with few vertices. Make it piecewise linear, or "
        f"use {sample}."
    )
