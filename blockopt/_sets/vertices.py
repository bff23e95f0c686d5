"""Listing the vertices of a polytope that is given by a formulation with further columns."""

import math

import numpy as np
import scipy.sparse as sp
from scipy.linalg import null_space
from scipy.spatial import ConvexHull, QhullError

from .._errors import ModelError
from .._plan import THRESHOLDS
from .._program import Array, Conic
from .base import Geometry
from .bounds import inequalities
from .conic import Polytope

_FLAT = 1e-5  # of a set's extent: a thinner direction counts as flat when deciding the set's dimension
_BEYOND = 1e-9  # of a set's extent: a member this far beyond a facet is a new vertex


def affine_hull(region: Geometry, widths: Array) -> tuple[Array, Array]:
    """Members whose differences span those of all members, and an orthonormal basis (rows) of that span.

    Both are in units of `widths`. Each step finds two members that differ in a random direction which is
    orthogonal to the basis so far.
    """
    points, basis = [region.member / widths], np.zeros((0, region.size))
    for normal in np.random.default_rng(0).normal(size=(region.size, region.size)):
        normal -= basis @ normal @ basis
        ends = region.supports(np.outer([1, -1], normal / widths))[1] / widths
        step = ends[0] - ends[1]
        if normal @ step <= _FLAT * np.linalg.norm(normal):
            break
        step -= basis @ step @ basis
        points, basis = [*points, *ends], np.vstack([basis, step / np.linalg.norm(step)])
    return np.array(points), basis


def by_bases(problem: Conic) -> Array | None:
    """The vertices of a bounded linear problem, in all its columns, if it has few choices of active rows."""
    height = int(np.isfinite([*problem.row_lower, *problem.row_upper, *problem.lower, *problem.upper]).sum())
    equations = int((problem.row_lower == problem.row_upper).sum() + (problem.lower == problem.upper).sum())
    height, dimension = height - 2 * equations, max(problem.size - equations, 1)
    if math.comb(height, dimension) * dimension**2 > THRESHOLDS.vertex_listing_work:
        return None
    matrix, sides, equal = inequalities(problem)
    rows = matrix.toarray()
    origin, free = np.linalg.lstsq(rows[equal], sides[equal], rcond=None)[0], null_space(rows[equal])
    reduced, room = rows[~equal] @ free, (sides - rows @ origin)[~equal]
    room[abs(room) <= 1e-13 * abs(sides).max(initial=0)] = 0.0
    reduced[abs(reduced) <= 1e-13 * abs(rows[~equal]).max(axis=1, keepdims=True)] = 0.0
    varying = reduced.any(axis=1)
    if not free.size:
        return origin[None]
    try:
        inner = Polytope(sp.csr_array(reduced[varying]), room[varying])
    except ModelError:  # a further column is unbounded
        return None
    corners = inner.vertices(THRESHOLDS.vertex_listing_work)
    return None if corners is None else origin + corners @ free.T


def by_supports(region: Geometry, widths: Array) -> Array | None:
    """The vertices of a polytope of few dimensions. The hull of those found grows until no member lies beyond it."""
    points, basis = affine_hull(region, widths)
    if len(basis) < 2:
        return points[-2:] * widths
    origin, checked = points[0], set[bytes]()
    while len(checked) <= THRESHOLDS.set_listing_solves:
        try:
            hull = ConvexHull((points - origin) @ basis.T)
        except QhullError:
            return None
        points = points[hull.vertices]
        facets = {(facet.round(9) + 0.0).tobytes(): facet for facet in hull.equations}
        if not (fresh := [facet for key, facet in facets.items() if key not in checked]):
            return points * widths
        checked.update(facets)
        normals, offsets = np.array(fresh)[:, :-1] @ basis, np.array(fresh)[:, -1]
        furthest = region.supports(normals / widths)[1] / widths
        points = np.vstack(
            [points, furthest[((furthest - origin) * normals).sum(axis=1) + offsets > _BEYOND]]
        )
    return None
