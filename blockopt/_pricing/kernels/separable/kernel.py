"""The pricing kernel for separable blocks."""

from __future__ import annotations

from collections import Counter, defaultdict
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...._program import Array, Indices, Mask, Run
from ...batch import BlockBatch
from ...presolve import integral_bounds
from ...tables import narrow_columns
from ..protocol import PricingTask
from .leaves import Leaves
from .search import Functions, minimize_each
from .terms import ConeLeaf, ConeTerm, RowTerm, TermForm, cone_leaves

_EDGE = 1e-12  # how far the search keeps from the edge of a domain, where a logarithm is infinite


class _Slot(NamedTuple):
    """At most one term for each variable, all of one `form` (None for rows). Tables end in block and variable.

    `columns` are the auxiliary columns, with -1 for a variable without this term.
    """

    form: TermForm | None
    columns: Indices
    tables: list[Array]

    def term(self, task: PricingTask) -> RowTerm | ConeTerm:
        cost, curvature = ((table[:, self.columns] * (self.columns >= 0)).ravel() for table in task[1:3])
        tables = [table if task.plain else table[..., task.blocks, :] for table in self.tables]
        tables = [table.reshape(*table.shape[:-2], -1) for table in tables]
        return ConeTerm(self.form, cost, *tables) if self.form else RowTerm(cost, curvature, *tables)


class SeparableKernel:
    """Each variable is minimised alone: in closed form if its cost is quadratic, else by a bracketing search.

    It may carry piecewise-linear terms, squares of affine functions, logarithms, entropies, exponentials and powers.
    An integer variable takes the better neighbour of its continuous minimiser.
    """

    name: ClassVar[str] = "separable minimisation"
    compiles: ClassVar[bool] = False

    def __init__(self, batch: BlockBatch, rows: Leaves, cones: list[ConeLeaf]) -> None:
        self._auxiliary = np.append(rows.columns, [leaf.column for leaf in cones]).astype(int)
        self._variables = np.setdiff1d(np.arange(batch.size), self._auxiliary)
        self._integer, self._slots = batch.integer[self._variables], _slots(rows, cones, self._variables)
        lower, upper = batch.lower.copy(), batch.upper.copy()
        rows.project(lower, upper)
        self.fits: Mask = np.ones(len(batch), bool)
        for leaf in cones:
            for constant, slope, _ in leaf.table[1 : 1 + leaf.form.positive]:
                self.fits &= (slope != 0) | (constant > 0)
                edge = -constant / np.where(slope == 0, 1.0, slope)
                far = np.where(slope > 0, batch.upper[:, leaf.parent], batch.lower[:, leaf.parent])
                edge += np.sign(slope) * _EDGE * np.maximum(abs(edge), np.minimum(abs(far - edge), 1.0))
                limits = (
                    np.where(slope > 0, edge, -np.inf)[:, None],
                    np.where(slope < 0, edge, np.inf)[:, None],
                )
                narrow_columns(lower, upper, np.array([leaf.parent]), limits[0], limits[1])
        self._lower, self._upper = integral_bounds(
            lower[:, self._variables], upper[:, self._variables], self._integer
        )
        self.fits &= np.all(self._lower <= self._upper, axis=1)
        self._start = np.clip(1.0, self._lower, self._upper)

    @classmethod
    def recognize(cls, batch: BlockBatch) -> SeparableKernel | None:
        if (batch.matrix.row_sizes > 2).any():
            return None
        rows, cones = Leaves.find(batch), cone_leaves(batch)
        return cls(batch, rows, cones) if cones is not None and rows.rows.all() else None

    def minimize(self, task: PricingTask, run: Run) -> tuple[Array, Array]:
        lower, upper, variables = self._lower, self._upper, self._variables
        if not task.plain:
            lower = np.maximum(lower[task.blocks], task.lower[:, variables])
            upper = np.minimum(upper[task.blocks], task.upper[:, variables])
        crossed, shape = np.any(lower > upper, axis=1), lower.shape
        lower, upper = lower.ravel(), np.maximum(lower, upper).ravel()
        terms = [slot.term(task) for slot in self._slots]
        functions = Functions(task.cost[:, variables].ravel(), task.curvature[:, variables].ravel(), terms)
        points = np.zeros((len(task.cost), task.cost.shape[1] + 1))  # the last column takes the missing terms
        with np.errstate(all="ignore"):  # NaN marks what is not known, and infinite values end as NaN
            if terms:
                x, bounds = minimize_each(functions, lower, upper, self._start[task.blocks].ravel())
            else:
                x = np.clip(
                    np.where(functions.cost == 0, 0.0, -functions.cost / functions.curvature), lower, upper
                )
                bounds = (functions.cost + functions.curvature * x / 2) * x
            if self._integer.any():
                integer, below, above = np.tile(self._integer, shape[0]), np.floor(x), np.ceil(x)
                values = functions.at(below)[1], functions.at(above)[1]
                x = np.where(integer, np.where(values[0] <= values[1], below, above), x)
                bounds = np.where(integer & np.isfinite(bounds), np.minimum(*values), bounds)
            points[:, variables] = x.reshape(shape)
            for slot, term in zip(self._slots, terms):
                points[:, slot.columns] = term.at(x)[0].reshape(shape)
                bounds[term.is_unbounded] = np.nan
            bounds, points = bounds.reshape(shape).sum(axis=1), points[:, :-1]
            known = np.isfinite(bounds) & ~crossed & np.isfinite(points.sum(axis=1))
        if not task.plain:  # the terms have not seen the new bounds of their columns
            held, least, most = (table[:, self._auxiliary] for table in (points, task.lower, task.upper))
            known &= np.all((least <= held) & (held <= most), axis=1)
        if terms:
            self._start = self._start.copy()
            self._start[task.blocks[known]] = x.reshape(shape)[known]
        return points.copy(), np.where(known, bounds, np.nan)


def _slots(rows: Leaves, cones: list[ConeLeaf], variables: Indices) -> list[_Slot]:
    """Sort the terms into slots. Where a variable has no term in a slot, the tables hold one that costs nothing."""
    found: list[tuple[TermForm | None, int, int, list[Array]]] = [
        (None, parent, column, [table[..., index] for table in (rows.slope, rows.floor, rows.ceiling)])
        for index, (parent, column) in enumerate(zip(rows.parents, rows.columns))
    ]
    for leaf in cones:
        constant, slope, gain = leaf.table.swapaxes(0, 1)
        found.append(
            (
                leaf.form,
                leaf.parent,
                leaf.column,
                [gain[0], np.full(len(gain[0]), leaf.alpha), constant, slope],
            )
        )
    taken: Counter[Any] = Counter()
    members = defaultdict(list)
    for form, parent, column, tables in found:
        members[form, taken[form, parent]].append((parent, column, tables))
        taken[form, parent] += 1
    slots = []
    for (form, _), terms in members.items():
        parents, own, parts = zip(*terms)
        places, columns = np.searchsorted(variables, parents), np.full(len(variables), -1)
        columns[places], tables = own, []
        for arrays, neutral in zip(zip(*parts), (1.0, 0.5, 1.0, 0.0) if form else (0.0, 0.0, 0.0)):
            tables.append(np.full((*arrays[0].shape, len(variables)), neutral))
            tables[-1][..., places] = np.stack(arrays, axis=-1)
        slots.append(_Slot(form, columns, tables))
    return slots
