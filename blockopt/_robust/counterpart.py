"""Robust counterparts: the support function of a set, at slopes that depend on columns, as constraints."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from .._plan import THRESHOLDS
from .._program import Array, Builder, Cone, Conic, Indices, distinct_rows
from .._sets import Ball, Cube, Finite, Geometry, Image, Paths, Product, Union, bound_norm, inequalities
from .forms import ONE, Forms, renumbered
from .loss import signs_of
from .summands import norm_bounds


def is_compact(forms: Forms, geometry: Geometry) -> bool:
    """Whether `worst_values` is available, and small enough to be preferred to cuts."""
    for factor, own in _by_factor(forms, geometry):
        rows = int(own.having(own.column != ONE).sum())
        if not rows or isinstance(factor, Image):
            continue
        if isinstance(factor, Union):
            fits = all(is_compact(own, part) for part in factor.parts)
        elif isinstance(factor, Finite):
            fits = len(own.value) * len(factor.points) <= THRESHOLDS.counterpart_entries
        elif isinstance(factor, Paths):
            fits = rows * factor.lattice.arc_count <= THRESHOLDS.counterpart_arcs
        else:
            hull = factor.hull()
            fits = hull is not None and (
                rows == 1 or rows * (hull.matrix.nnz + hull.size) <= 5 * THRESHOLDS.counterpart_entries
            )
        if not fits:
            return False
    return True


def worst_values(builder: Builder, forms: Forms, geometry: Geometry, signs: Array) -> Forms:
    """An epigraph of each form's maximum over the set. `signs` are those known of the first columns."""
    total = forms.where(forms.datum == ONE)
    for factor, own in _by_factor(forms, geometry):
        varies = own.having(own.column != ONE)
        steady = np.flatnonzero(own.having(own.column == ONE) & ~varies)
        if len(steady):
            slopes = own.take(steady).given(np.zeros(0), factor.size)[0]
            total += Forms.constant(factor.heights(slopes)).summed(steady, forms.count)
        if len(rows := np.flatnonzero(varies)):
            total += _supports(builder, own.take(rows), factor, signs).summed(rows, forms.count)
    return total


def _by_factor(forms: Forms, geometry: Geometry) -> list[tuple[Geometry, Forms]]:
    """Each independent set, with the entries that read its data."""
    parts = []
    for factor, span in Product.of(geometry):
        own = forms.where((forms.datum >= span.start) & (forms.datum < span.stop))
        parts.append((factor, replace(own, datum=own.datum - span.start)))
    return parts


def _supports(builder: Builder, forms: Forms, factor: Geometry, signs: Array) -> Forms:
    if isinstance(factor, Union):
        by_part = Forms.stack([_supports(builder, forms, part, signs) for part in factor.parts])
        return by_part.maxima(builder, np.tile(np.arange(forms.count), len(factor.parts)), forms.count)
    if isinstance(factor, Finite):
        return forms.at(factor.points).maxima(
            builder, np.tile(np.arange(forms.count), len(factor.points)), forms.count
        )
    if not isinstance(factor, Image):
        hull = factor.hull()
        assert hull is not None
        return dual_supports(builder, forms, hull)
    shifted = forms.substituted(factor.center, factor.axes)
    slopes, owner = coefficients(shifted)
    nominal = shifted.where(shifted.datum == ONE)
    if isinstance(factor, Cube):
        return nominal + _budget_bounds(builder, slopes, owner, forms.count, factor.budget, signs)
    assert isinstance(factor, Ball)
    if factor.q == 2:
        return nominal + norm_bounds(builder, slopes, owner, forms.count)
    columns, tops = builder.columns(slopes.count), builder.columns(forms.count, lower=0.0)
    (slopes - Forms.of(columns)).require(builder, equal=True)
    bound_norm(builder, columns, owner, tops, factor.q)
    return nominal + Forms.of(tops)


def affine_rules(builder: Builder, seen: Sequence[Indices]) -> Forms:
    """For each entry of `seen`, a rule `constant + coefficients @ data[entry]`, all of it new columns."""
    datum = np.concatenate([np.zeros(0, int), *(np.append(ONE, data) for data in seen)])
    row = np.repeat(np.arange(len(seen)), [1 + len(data) for data in seen])
    return Forms(len(seen), row, builder.columns(len(row)), datum, np.ones(len(row)))


def coefficients(forms: Forms) -> tuple[Forms, Indices]:
    """The coefficient of each datum in each form that reads it, and that form."""
    uncertain = forms.where(forms.datum != ONE)
    keys = uncertain.row * (forms.datum.max(initial=0) + 1) + uncertain.datum
    _, first, slot = np.unique(keys, return_index=True, return_inverse=True)
    return replace(uncertain, count=len(first), row=slot, datum=np.full(len(slot), ONE)), uncertain.row[first]


def _budget_bounds(
    builder: Builder, slopes: Forms, owner: Indices, count: int, budget: float, signs: Array
) -> Forms:
    """The sum of each owner's `budget` largest magnitudes: min over t >= 0 of budget t + sum (|slope| - t)+."""
    matrix, offset = slopes.arrays(builder.size)
    known = np.concatenate([signs, np.zeros(builder.size - len(signs)), [1.0]])
    matrix = sp.hstack([matrix, offset[:, None]], format="csr")
    sign = signs_of(matrix, known)
    limited = np.bincount(owner, minlength=count) > budget
    direct = (sign != 0) & ~limited[owner]
    total = slopes.scaled(sign).where(direct[slopes.row]).summed(owner, count)
    if len(plain := np.flatnonzero(~direct & ~limited[owner])):  # a row's two sides share their magnitudes
        basis, expand = distinct_rows(matrix[plain])
        distinct = Forms.linear(basis[:, :-1], basis[:, [-1]].toarray()[:, 0])
        sizes = Forms.of(builder.columns(distinct.count, lower=0.0))
        Forms.stack([distinct - sizes, -distinct - sizes]).require(builder)
        total += sizes.combined(abs(expand)).summed(owner[plain], count)
    rest, thresholds = np.flatnonzero(limited[owner]), builder.columns(int(limited.sum()), lower=0.0)
    excess = Forms.of(builder.columns(len(rest), lower=0.0))
    allowed = excess + Forms.of(thresholds[renumbered(limited)[owner[rest]]])
    for side in (1.0, -1.0):
        (slopes.take(rest).scaled(side) - allowed).take(np.flatnonzero(sign[rest] != -side)).require(builder)
    budgets = Forms.of(thresholds).scaled(budget).summed(np.flatnonzero(limited), count)
    return total + excess.summed(owner[rest], count) + budgets


def dual_supports(builder: Builder, forms: Forms, hull: Conic) -> Forms:
    """By conic duality, for forms whose every entry reads a datum, and a set on the first columns of `hull`.

    max {g v : A v <= b, C v + c in K} = min {b m + c s : A' m - C' s = g, m >= 0, s in K*}.
    """
    (matrix, sides, equal), count = inequalities(hull), forms.count
    to_dual = sp.block_diag([sp.eye_array(len(sides)), *map(_dual_cone, hull.cones)], format="csr")
    lower = np.concatenate([np.where(equal, -np.inf, 0.0), np.full(len(hull.cone_offset), -np.inf)])
    columns, each = builder.columns(count * len(lower), lower=np.tile(lower, count)), sp.eye_array(count)
    duals = Forms.of(columns)
    Forms.of(columns.reshape(count, -1)[:, len(sides) :].ravel()).confine(builder, hull.cones * count)
    pull = sp.hstack([matrix.T, -hull.cone_matrix.T]) @ to_dual
    (duals.combined(sp.kron(each, pull)) - forms.gradient(hull.size)).require(builder, equal=True)
    return duals.combined(sp.kron(each, (np.append(sides, hull.cone_offset) @ to_dual)[None]))


def _dual_cone(cone: Cone) -> sp.csr_array:
    """A linear map that takes the cone onto its dual."""
    if cone.kind == "exp":
        return sp.csr_array(np.array([[0.0, -1.0, 0.0], [-1.0, -1.0, 0.0], [0.0, 0.0, 1.0]]))
    scales = [cone.alpha, 1 - cone.alpha, 1.0] if cone.kind == "pow" else np.ones(cone.size)
    return sp.diags_array(scales, format="csr")
