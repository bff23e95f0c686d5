"""A CVXPY cost and constraints as one conic problem, with the map back."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import cvxpy as cp
import numpy as np

from .._errors import ModelError
from .._program import Array, Conic, Indices, Mask, Sparse
from .._program.arrays import csr_view
from .._program.conic import no_rows
from .._program.template import Slopes, Template
from .affine import DATUM, Affine, merged, positions
from .constraints import apply_attributes, attribute_rules
from .finite import is_sound, refuse_numbers
from .linear import lift
from .tighten import tightened
from .tree import evaluate, kind_of, show
from .walker import NotAffine, Place, Walker

__all__ = ["Form", "NotAffine", "affine_map", "canonicalize", "data_vector"]


@dataclass(frozen=True, eq=False)
class Form:
    """A template whose columns are the entries of `variables` in turn (C order), then auxiliary ones.

    Its data vector is the entries of `data` in turn. `places` has one entry for each constraint given,
    or None where it has no rows of its own. Rows have the form `lhs - rhs <= 0` or `lhs - rhs == 0`.
    """

    template: Template
    starts: dict[Any, int]  # each variable's first column
    data_starts: dict[Any, int]
    places: tuple[Place | None, ...]

    @property
    def problem(self) -> Conic:
        return self.template.base

    @property
    def variables(self) -> tuple[Any, ...]:
        return tuple(self.starts)

    @property
    def data(self) -> tuple[Any, ...]:
        """The symbolic leaves and the expressions derived from them."""
        return tuple(self.data_starts)

    def columns(self, variable: Any) -> Indices:
        return self.starts[variable] + positions(variable.size)

    def data_span(self, leaf: Any) -> slice:
        return slice(self.data_starts[leaf], self.data_starts[leaf] + leaf.size)

    def data_vector(self, values: Mapping[Any, Any]) -> Array:
        return data_vector(self.data_starts, values)


def data_vector(data: Iterable[Any], values: Mapping[Any, Any]) -> Array:
    """The expressions `data` end to end, with the leaves in `values` replaced."""
    parts = [np.zeros(0)]
    for expression in data:
        parts.append(np.ravel(values[expression] if expression in values else evaluate(expression, values)))
        if not np.isfinite(parts[-1]).all():
            raise ModelError(
                f"{show(expression)} is NaN or infinite for a realization of the uncertain data. "
                "Keep the set inside the domain of that expression."
            )
    return np.concatenate(parts)


def canonicalize(
    cost: Any = None,
    constraints: Sequence[Any] = (),
    *,
    foreign: Sequence[Any] = (),
    own: Sequence[Any] = (),
    swap: Collection[Any] = (),
    known: Mapping[Any, Any] | None = None,
    derive: bool = False,
    tighten: bool = False,
    quadratic: bool = True,
    dense_cumsum: int | None = None,
) -> Form:
    """The problem of minimising `cost` under `constraints`, which the caller has checked to be DCP.

    Parameters are read now, and uncertains stay symbolic. The `foreign` variables come first, free and
    continuous whatever their attributes; then the `own` ones, then the others in order of appearance.

    Among the leaves in `swap` an uncertain is a variable and a variable is symbolic data; those in
    `known` are constants. With `derive` a nonlinear function of data is further data, and not refused.
    With `tighten` a row on a single column becomes a bound, and no constraint has a place. Without
    `quadratic` squares in the cost become cones and not curvature. A running sum of more than
    `dense_cumsum` terms gets columns, each tied to the one before.
    """
    walker = Walker(swap, known or {}, derive, dense_cumsum)
    with np.errstate(all="ignore"):
        for variable in (*foreign, *own):
            walker.value(variable)
        objective = lift(0.0 if cost is None else walker.value(cost))
        places = tuple(walker.value(constraint) for constraint in constraints)
        template, starts = _finish(walker, objective, foreign, quadratic)
    if not is_sound(template):
        refuse_numbers([*([] if cost is None else [cost]), *constraints], places, template)
    if tighten:
        template = tightened(template, sum(variable.size for variable in foreign))
        places = (None,) * len(places)
    return Form(template, starts, walker.data, places)


def affine_map(expression: Any, **options: Any) -> Form:
    """A form whose row i is entry i of an affine `expression`: `matrix @ x - row_upper` plus the slopes.

    All its variables are free. It takes `foreign`, `swap`, `known` and `derive` as `canonicalize` does.
    """
    walker = Walker(options.get("swap", ()), options.get("known") or {}, options.get("derive", False))
    with np.errstate(all="ignore"):
        for variable in options.get("foreign", ()):
            walker.value(variable)
        entries = lift(walker.value(expression))
        if walker.width > sum(variable.size for variable in walker.variables):
            raise NotAffine(f"{show(expression)} is not affine.")
        place = walker.add_rows(entries)
        template, starts = _finish(walker, lift(0.0), list(walker.variables), True)
    if not (is_sound(template) and np.isfinite(entries.offset).all()):
        refuse_numbers([expression], (), template)
    return Form(template, starts, walker.data, (place,))


def _finish(
    walker: Walker, objective: Affine, foreign: Sequence[Any], quadratic: bool
) -> tuple[Template, dict[Any, int]]:
    """Put the walker's columns in their final order and gather its rows."""
    borrowed = set(foreign)
    owned = {
        variable: start
        for variable, start in (walker.variables | walker.auxiliary).items()
        if variable not in borrowed and kind_of(variable) == "variable"
    }
    for variable in owned:
        for rule in attribute_rules(variable):
            walker.lowered(rule)
    leading = sum(variable.size for variable in foreign)
    curved, dropped = _settle_squares(walker, objective, leading, quadratic)
    renumber, starts, width = _order(walker, dropped)

    def split(rows: Affine) -> tuple[Sparse, Slopes]:
        return _matrix(rows, renumber, width)

    lower, upper, integer = _limits(walker, owned, renumber, width)
    _, keys, values = objective.triplets()
    plain = keys < DATUM
    if len(dropped):
        plain[plain] = renumber(keys[plain] - 1) >= 0
    cost = _vector(renumber(keys[plain] - 1), values[plain], width)
    rows, cone_rows = Affine.stack(walker.rows), Affine.stack(walker.cone_rows)
    (matrix, row_slopes), (cone_matrix, cone_slopes) = split(rows), split(cone_rows)
    row_upper = 0.0 - rows.offset
    equal = np.repeat(np.array(walker.equal, bool), [part.size for part in walker.rows])
    problem = Conic(
        cost,
        _vector(renumber(curved[0]), curved[1], width),
        float(objective.offset[0]),
        lower,
        upper,
        integer,
        matrix,
        np.where(equal, row_upper, -np.inf),
        row_upper,
        cone_matrix,
        cone_rows.offset,
        tuple(walker.cones),
    )
    cost_slopes = _slopes(1, *objective.triplets(), renumber)
    return Template(problem, walker.data_size, cost_slopes, row_slopes, cone_slopes), starts


def _settle_squares(
    walker: Walker, objective: Affine, leading: int, quadratic: bool
) -> tuple[tuple[Indices, Array], Indices]:
    """Turn each square into curvature or cones. Returns the curvature by column, and the columns to drop."""
    columns, curvature, dropped = [positions(0)], [np.zeros(0)], [positions(0)]
    if walker.squares:
        _, keys, values = objective.triplets()
        weights = np.bincount(keys[keys < DATUM] - 1, values[keys < DATUM], walker.width)
        needed = np.zeros(walker.width + 1, bool)
        needed[keys[keys >= DATUM] % DATUM] = True
        for part in (*walker.rows, *walker.cone_rows, *(squares.terms for squares in walker.squares)):
            for _, part_keys, _ in part.pieces:
                needed[part_keys % DATUM] = True
        for squares in walker.squares:
            if not quadratic or needed[squares.tops + 1].any():
                squares.as_cones(walker)
                continue
            weight = weights[squares.tops].repeat(squares.groups.shape[1])
            terms = squares.terms.take(squares.groups.ravel()[weight != 0])
            bases, factors = _as_columns(walker, terms, leading)
            columns.append(bases)
            curvature.append(2 * weight[weight != 0] * factors**2)
            dropped.append(squares.tops)
    return (np.concatenate(columns), np.concatenate(curvature)), np.concatenate(dropped)


def _as_columns(walker: Walker, terms: Affine, leading: int) -> tuple[Indices, Array]:
    """Each of `terms` as a factor times one column after the `leading` ones, new where need be."""
    (rows, keys, values), starts = terms.triplets(), terms.row_starts()
    alone = (starts[1:] - starts[:-1] == 1) & (terms.offset == 0)
    alone[rows[(keys <= leading) | (keys >= DATUM)]] = False
    columns, factors = np.empty(terms.size, int), np.ones(terms.size)
    columns[alone], factors[alone] = keys[starts[:-1][alone]] - 1, values[starts[:-1][alone]]
    if len(rest := np.flatnonzero(~alone)):
        columns[rest] = walker.width + positions(len(rest))
        walker.add_rows(terms.take(rest) - walker.columns(len(rest)), equal=True)
    return columns, factors


def _order(walker: Walker, dropped: Indices) -> tuple[Any, dict[Any, int], int]:
    """The map to the final columns, each variable's first one, and their number."""
    starts, named = {}, 0
    for variable in walker.variables:
        starts[variable], named = named, named + variable.size
    if not len(dropped) and all(walker.variables[variable] == start for variable, start in starts.items()):
        return lambda columns: columns, starts, walker.width
    final = np.full(walker.width, -1)
    for variable, start in walker.variables.items():
        final[start : start + variable.size] = starts[variable] + positions(variable.size)
    other = final < 0
    other[dropped] = False
    final[other] = named + positions(int(other.sum()))
    return final.take, starts, walker.width - len(dropped)


def _vector(columns: Indices, values: Array, width: int) -> Array:
    return np.bincount(columns, values, width) if len(columns) else _filled(0.0, width)


@lru_cache(maxsize=256, typed=True)
def _filled(value: float, width: int) -> Array:
    """A read-only vector that takes no memory."""
    return np.broadcast_to(value, width)


def _limits(walker: Walker, owned: dict[Any, int], renumber: Any, width: int) -> tuple[Array, Array, Mask]:
    """Bounds and integrality. They take no memory if all columns are free, as in most couplings."""
    marked = {
        variable: start for variable, start in owned.items() if variable.num_attributes and variable.size
    }
    if not marked:
        return _filled(-np.inf, width), _filled(np.inf, width), _filled(False, width)
    lower, upper, integer = np.full(width, -np.inf), np.full(width, np.inf), np.zeros(width, bool)
    for variable, start in marked.items():
        sides = [
            walker.value(side) if isinstance(side, cp.Expression) else side for side in variable.bounds or ()
        ]
        if Affine in map(type, sides):
            raise ModelError(f"The bounds of {variable.name()} are uncertain. Write them as constraints.")
        span = slice(first := int(renumber(start)), first + variable.size)
        apply_attributes(variable, sides, lower[span], upper[span], integer[span])
    return lower, upper, integer


def _slopes(height: int, rows: Indices, keys: Indices, values: Array, renumber: Any) -> Slopes:
    symbolic = keys >= DATUM
    if not symbolic.any():
        return Slopes(height)
    data, columns = np.divmod(keys[symbolic], DATUM)
    columns -= 1
    columns[columns >= 0] = renumber(columns[columns >= 0])
    return Slopes(height, rows[symbolic], columns, data - 1, values[symbolic])


def _matrix(part: Affine, renumber: Any, width: int) -> tuple[Sparse, Slopes]:
    if not part.size:
        return no_rows(width), Slopes(0)
    rows, keys, values = part.triplets()
    slopes = _slopes(part.size, rows, keys, values, renumber)
    if not slopes.is_empty:
        rows, keys, values = (array[keys < DATUM] for array in (rows, keys, values))
    columns = renumber(stale := keys - 1)
    if columns is not stale:
        rows, columns, values = merged(rows, columns, values)
    starts = rows.searchsorted(positions(part.size + 1))
    return csr_view(values, columns.astype(np.int32), starts.astype(np.int32), width), slopes
