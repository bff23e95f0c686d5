"""Problems whose numbers are affine in a vector of data, such as one stage in all its scenarios."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .arrays import Array, Indices, Sparse
from .conic import Conic
from .program import Program

_NONE = np.zeros(0, int)


class Slopes(NamedTuple):
    """How `height` rows depend on data: each entry adds `value * data[datum] * x[column]` to its `row`.

    Column -1 stands for the constant one. Entries may repeat, and then add up.
    """

    height: int
    row: Indices = _NONE
    column: Indices = _NONE
    datum: Indices = _NONE
    value: Array = np.zeros(0)

    @property
    def is_empty(self) -> bool:
        return len(self.value) == 0

    def at(self, data: Array, width: int) -> tuple[Sparse | None, Array]:
        """The matrix (None if no product has data) and the shift that `data` adds to the rows."""
        values, product = self.value * data[self.datum], self.column >= 0
        shift = np.bincount(self.row[~product], values[~product], self.height).astype(float)
        if not product.any():
            return None, shift
        where = (self.row[product], self.column[product])
        return sp.csr_array((values[product], where), shape=(self.height, width)), shift

    def gradient(self, x: Array, data_size: int) -> Sparse:
        """The rows' derivative in the data, at `x`."""
        values = self.value * np.append(x, 1.0)[self.column]
        return sp.csr_array((values, (self.row, self.datum)), shape=(self.height, data_size))

    def take(self, entries: Any) -> Slopes:
        return Slopes(self.height, *(field[entries] for field in self[1:]))

    def moved(self, height: int, rows: Indices, columns: Indices) -> Slopes:
        """The same entries in a problem where row i is `rows[i]` and column j is `columns[j]`."""
        if self.is_empty:
            return Slopes(height)
        column = self.column.copy()
        column[column >= 0] = columns[column[column >= 0]]
        return Slopes(height, rows[self.row], column, self.datum, self.value)

    @staticmethod
    def join(height: int, parts: Sequence[Slopes]) -> Slopes:
        return Slopes(height, *map(np.concatenate, zip(*(part[1:] for part in parts))))


@dataclass(frozen=True, eq=False)
class Template:
    """A `Conic` for every vector of `data_size` numbers; `base` is the one for zeros."""

    base: Conic
    data_size: int
    cost: Slopes
    rows: Slopes
    cone_rows: Slopes

    @staticmethod
    def fixed(problem: Conic) -> Template:
        return Template(
            problem, 0, Slopes(1), Slopes(len(problem.row_upper)), Slopes(len(problem.cone_offset))
        )

    @property
    def is_fixed(self) -> bool:
        return self.cost.is_empty and self.rows.is_empty and self.cone_rows.is_empty

    def reading(self, positions: Indices, data_size: int) -> Template:
        """The same template over another data vector, which has this one's at `positions`."""
        slopes = (s._replace(datum=positions[s.datum]) for s in (self.cost, self.rows, self.cone_rows))
        return Template(self.base, data_size, *slopes)

    def at(self, data: Array) -> Conic:
        """The problem for `data`. It shares with `base` the arrays that no datum changes."""
        base = self.base
        changes: dict[str, Any] = {}
        if not self.cost.is_empty:
            total = np.bincount(self.cost.column + 1, self.cost.value * data[self.cost.datum], base.size + 1)
            changes["offset"] = base.offset + float(total[0])
            if self.cost.column.max() >= 0:
                changes["cost"] = base.cost + total[1:]
        if not self.rows.is_empty:
            matrix, shift = self.rows.at(data, base.size)
            changes.update(row_lower=base.row_lower - shift, row_upper=base.row_upper - shift)
            if matrix is not None:
                changes["matrix"] = base.matrix + matrix
        if not self.cone_rows.is_empty:
            matrix, shift = self.cone_rows.at(data, base.size)
            changes["cone_offset"] = base.cone_offset + shift
            if matrix is not None:
                changes["cone_matrix"] = base.cone_matrix + matrix
        return base.but(**changes) if changes else base

    def side_by_side(self, data: Array) -> tuple[Conic, Array]:
        """The problems for all rows of `data` as one that has no offset, and the offset of each."""
        count, base = len(data), self.base
        width, copies = base.size, np.arange(len(data))[:, None]

        def repeated(matrix: Sparse, slopes: Slopes) -> tuple[Sparse, Array]:
            rows = (slopes.row + slopes.height * copies).ravel()
            columns = (slopes.column + width * copies * (slopes.column >= 0)).ravel()
            datum = (slopes.datum + self.data_size * copies).ravel()
            every = Slopes(count * slopes.height, rows, columns, datum, np.tile(slopes.value, count))
            added, shift = every.at(data.ravel(), count * width)
            whole = sp.csr_array(sp.kron(sp.eye_array(count), matrix, "csr"))
            return whole if added is None else whole + added, shift

        costs, offsets = repeated(sp.csr_array(base.cost[None]), self.cost)
        matrix, shift = repeated(base.matrix, self.rows)
        cone_matrix, cone_shift = repeated(base.cone_matrix, self.cone_rows)
        facts: dict[str, Any] = {
            name: np.tile(getattr(base, name), count) for name in ("curvature", "lower", "upper", "integer")
        }
        problem = Conic.make(
            np.bincount(costs.indices, costs.data, count * width),
            matrix,
            np.tile(base.row_lower, count) - shift,
            np.tile(base.row_upper, count) - shift,
            cone_matrix=cone_matrix,
            cone_offset=np.tile(base.cone_offset, count) + cone_shift,
            cones=base.cones * count,
            **facts,
        )
        return problem, offsets + base.offset


@dataclass(frozen=True, eq=False)
class ProgramTemplate:
    """A `Program` for every data vector. `blocks` has the templates of the blocks that vary, by index."""

    base: Program
    blocks: dict[int, Template]
    shared: Template

    def monolith(self) -> Template:
        """The template of `Program.monolith`. Every block must be a `Conic`."""
        program, whole = self.base, self.base.monolith
        stack, shared = program.block_arrays.stack, program.shared
        firsts = np.column_stack(
            [0 * stack.rows, stack.rows + len(shared.row_upper), stack.cone_rows + len(shared.cone_offset)]
        )
        heights = 1, len(whole.row_upper), len(whole.cone_offset)
        parts = [(self.shared, 0, np.zeros(3, int))]
        parts += [(each, program.starts[index], firsts[index]) for index, each in self.blocks.items()]
        moved: tuple[list[Slopes], ...] = ([], [], [])
        for template, start, rows in parts:
            for kind, own, row in zip(moved, (template.cost, template.rows, template.cone_rows), rows):
                kind.append(own._replace(row=own.row + row, column=own.column + start * (own.column >= 0)))
        return Template(whole, self.shared.data_size, *map(Slopes.join, heights, moved))

    def compacted(self) -> tuple[ProgramTemplate, Indices]:
        """The same template over only the data that it uses, and where those are in the whole data vector."""
        parts = [self.shared, *self.blocks.values()]
        used = np.unique(np.concatenate([s.datum for t in parts for s in (t.cost, t.rows, t.cone_rows)]))
        positions = np.zeros(self.shared.data_size, int)
        positions[used] = np.arange(len(used))
        shared, *blocks = (part.reading(positions, len(used)) for part in parts)
        return ProgramTemplate(self.base, dict(zip(self.blocks, blocks)), shared), used

    def at(self, data: Array) -> Program:
        """The program for `data`. A block that no datum changes is the same object in all of them."""
        if not self.blocks:
            return replace(self.base, shared=self.shared.at(data))
        blocks = list(self.base.blocks)
        for index, template in self.blocks.items():
            blocks[index] = replace(blocks[index], problem=template.at(data))
        return replace(self.base, blocks=tuple(blocks), shared=self.shared.at(data))
