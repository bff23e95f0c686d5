"""A stage's declarations as one program, and where everything went."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._program import Array, Block, Builder, Indices, Program, Term, selection
from .._program.blocks import BlockList
from .._program.template import ProgramTemplate, Slopes, Template
from .affine import positions
from .canonical import canonicalize, data_vector
from .constraints import dual_values
from .declarations import Declaration
from .names import Names
from .units import Unit, units_of


@dataclass
class VariableColumns:
    """Where a stage's own variables are in its program's x."""

    places: dict[Any, Indices] = field(default_factory=dict)

    @property
    def variables(self) -> list[Any]:
        return list(self.places)

    def columns(self, variable: Any) -> Indices:
        """The column of each entry, in C order."""
        return self.places[variable]

    def values(self, x: Array) -> dict[Any, Array]:
        return {variable: x[columns].reshape(variable.shape) for variable, columns in self.places.items()}


class Placed(NamedTuple):
    """A unit in a program: its columns, and where its rows and cone rows begin in the master.

    `columns` is -1 for entries of earlier variables that the unit does not use. A unit in the master
    stores only its columns after the leading ones: `Assembly.columns` gives them all.
    """

    unit: Unit
    columns: Indices
    row: int = 0
    cone_row: int = 0


@dataclass(eq=False)
class Assembly:
    """A stage as arrays.

    `borrowed_entries` lists `(variable, entries, columns)` for the free copies of an earlier stage's variable;
    an entry repeats where several components of one `blocks` call use it.
    `master` has the variables that no block owns. The program's terms are those of the hedges of
    `placed`, in order.
    """

    template: ProgramTemplate
    layout: VariableColumns
    borrowed_entries: list[tuple[Any, Indices, Indices]]
    data: dict[Any, int]
    placed: list[Placed]
    master: list[Any]
    _borrowed: dict[Any, Indices]

    @property
    def program(self) -> Program:
        return self.template.base

    def data_vector(self, values: Mapping[Any, Any]) -> Array:
        return data_vector(self.data, values)

    def columns(self, placed: Placed) -> Indices:
        """The column in x of each column of a unit."""
        return _unit_columns(placed, self.layout, self._borrowed)

    def couplings(self) -> Iterator[Placed]:
        """The couplings that have dual values."""
        return (placed for placed in self.placed if placed.unit.place is not None)

    def duals(self, row_duals: Array, cone_duals: Array | None = None) -> dict[str, list[Array]]:
        """By the name of each coupling, the values of its constraint's dual variables."""
        found = {}
        for unit, _, row, cone_row in self.couplings():
            assert unit.place is not None
            duals = row_duals[row:][unit.place.rows]
            if unit.place.cone_rows.stop:
                if cone_duals is None or not len(cone_duals):
                    continue
                duals = cone_duals[cone_row:][unit.place.cone_rows]
            found[unit.declaration.name] = dual_values(unit.declaration.constraints[0], duals + 0.0)
        return found


def assemble(
    declarations: Sequence[Declaration],
    earlier: Collection[Any] = (),
    symbolic: Collection[Any] = (),
    check: Callable[[], None] = lambda: None,
) -> Assembly:
    """The program of one stage, in which the `symbolic` uncertains are data and the others at their worst.

    `earlier` holds the variables of earlier stages. `check` is called between declarations.
    """
    units, symbolic = [], set(symbolic)
    for declaration in declarations:
        check()
        units += units_of(declaration, symbolic)
    assembler = _Assembler(units, set(earlier))
    assembly = assembler.assembly()
    for unit in assembler.displaced:
        unit.declaration.cache.clear()
    return assemble(declarations, earlier, symbolic, check) if assembler.displaced else assembly


def _unit_columns(placed: Placed, layout: VariableColumns, borrowed: dict[Any, Indices]) -> Indices:
    if placed.unit.blocks:
        return placed.columns
    named = (borrowed[v] if v in borrowed else layout.places[v] for v in placed.unit.form.starts)
    return np.concatenate([*named, placed.columns])


class _Assembler:
    """Lays out the blocks in turn, and then the master: its variables, copies and auxiliary columns."""

    def __init__(self, units: list[Unit], earlier: set[Any]) -> None:
        self.units, self.earlier = units, earlier
        self.builder, self.layout = Builder(), VariableColumns()
        self.blocks: list[Sequence[Block]] = []
        self.block_count = 0
        self.varying: dict[int, Template] = {}
        self.borrowed_entries: list[tuple[Any, Indices, Indices]] = []
        self.borrowed: dict[Any, Indices] = {}
        self.slopes: tuple[list[Slopes], ...] = ([Slopes(1)], [Slopes(0)], [Slopes(0)])
        self.row_names, self.column_names = Names("row"), Names("column")
        self.data: dict[Any, int] = {}
        self.data_size = 0
        self.displaced: list[
            Unit
        ] = []  # their terms serve a program with other columns, so they need new ones
        for expression in dict.fromkeys(expression for unit in units for expression in unit.form.data_starts):
            self.data[expression], self.data_size = self.data_size, self.data_size + expression.size

    def assembly(self) -> Assembly:
        shared = [unit for unit in self.units if not unit.blocks]
        placed = [self._add_blocks(unit) for unit in self.units if unit.blocks]
        master = self._add_master_variables(shared)
        self._add_master_copies(shared)
        placed += [self._add_shared(unit) for unit in shared]
        for variable, columns in self.layout.places.items():
            self.column_names.add(variable.name(), columns, variable.shape)
        problem = self.builder.build()
        terms = tuple(
            term
            for each in placed
            if any(hedge.inputs for hedge in each.unit.hedges)
            for term in self._terms(each)
        )
        program = Program(BlockList(self.blocks), problem, terms, self.row_names, self.column_names)
        heights = (1, self.builder.row_count, self.builder.cone_row_count)
        slopes = (Slopes.join(height, parts) for height, parts in zip(heights, self.slopes))
        template = ProgramTemplate(program, self.varying, Template(problem, self.data_size, *slopes))
        return Assembly(
            template, self.layout, self.borrowed_entries, self.data, placed, master, self.borrowed
        )

    def _reading(self, unit: Unit) -> Indices:
        """Where the unit's data are in the stage's."""
        spans = (self.data[expression] + positions(expression.size) for expression in unit.form.data_starts)
        return np.concatenate([positions(0), *spans])

    def _add_blocks(self, unit: Unit) -> Placed:
        assert unit.components is not None
        order = unit.components.columns
        spots, columns = self.builder.columns(len(order)), np.full(unit.template.base.size, -1)
        columns[order[::-1]] = spots[::-1]  # of several copies, the first: it bears the cost
        for variable, start in unit.form.starts.items():
            if start >= unit.leading and variable not in self.earlier:
                self.layout.places[variable] = columns[start : start + variable.size]
            elif (used := (order >= start) & (order < start + variable.size)).any():
                self.borrowed_entries.append((variable, order[used] - start, spots[used]))
        self.column_names.add(f"a column of {unit.declaration.label}", spots, None)
        if not unit.template.is_fixed:
            reading = self._reading(unit)
            for index, template in unit.components.varying.items():
                self.varying[self.block_count + index] = template.reading(reading, self.data_size)
        self.blocks.append(unit.blocks)
        self.block_count += len(unit.blocks)
        return Placed(unit, columns)

    def _add_master_variables(self, shared: list[Unit]) -> list[Any]:
        mentioned = dict.fromkeys(variable for unit in shared for variable in unit.form.starts)
        master = [v for v in mentioned if v not in self.layout.places and v not in self.earlier]
        if master:
            form = canonicalize(own=master)
            first_row = self.builder.row_count
            columns = self.builder.embed(form.problem)
            self.layout.places.update({variable: columns[form.columns(variable)] for variable in master})
            self.row_names.add(
                "the symmetry of a master variable", np.arange(first_row, self.builder.row_count), None
            )
        return master

    def _add_master_copies(self, shared: list[Unit]) -> None:
        """One copy of each entry of an earlier variable that a coupling or a penalty uses."""
        used: dict[Any, Any] = {}
        for unit in shared if self.earlier else ():
            template, problem = unit.template, unit.template.base
            touched = np.append(problem.cost != 0, False)
            for columns in (problem.matrix.indices, problem.cone_matrix.indices):
                touched[columns] = True
            for slopes in (template.cost, template.rows, template.cone_rows):
                touched[slopes.column] = True
            for hedge in unit.hedges:
                touched[hedge.columns] = True
            for variable in unit.form.starts:
                if variable in self.earlier:
                    used[variable] = used.get(variable, False) | touched[unit.form.columns(variable)]
        for variable, mask in used.items():
            self.borrowed[variable] = np.full(variable.size, -1)
            if mask.any():
                self.borrowed[variable][mask] = columns = self.builder.columns(int(mask.sum()))
                self.borrowed_entries.append((variable, mask.nonzero()[0], columns))

    def _add_shared(self, unit: Unit) -> Placed:
        builder, problem, own = self.builder, unit.template.base, slice(unit.leading, None)
        placed = Placed(
            unit, builder.columns(problem.size - unit.leading), builder.row_count, builder.cone_row_count
        )
        columns = _unit_columns(placed, self.layout, self.borrowed)
        if len(placed.columns):
            facts = {name: getattr(problem, name)[own] for name in ("curvature", "lower", "upper", "integer")}
            builder.amend(placed.columns, **facts)
            self.column_names.add(f"a column of {unit.declaration.label}", placed.columns, None)
        if len(charged := problem.cost.nonzero()[0]):
            builder.amend(columns[charged], cost=problem.cost[charged])
        builder.offset += problem.offset
        rows = builder.rows([(problem.matrix, columns)], problem.row_lower, problem.row_upper)
        cone_rows = positions(0)
        if problem.cones:
            cone_rows = builder.cones([(problem.cone_matrix, columns)], problem.cone_offset, problem.cones)
        self.row_names.add(f"a row of {unit.declaration.label}", rows, None)
        if unit.place and len(named := rows[unit.place.rows]):
            self.row_names.add(
                unit.declaration.name, named, unit.declaration.constraints[0].dual_variables[0].shape
            )
        if not unit.template.is_fixed:
            template = unit.template.reading(self._reading(unit), self.data_size)
            parts = (template.cost, template.rows, template.cone_rows)
            for gathered, slopes, targets in zip(self.slopes, parts, (positions(1), rows, cone_rows)):
                gathered.append(slopes.moved(0, targets, columns))
        return placed

    def _terms(self, placed: Placed) -> list[Term]:
        """The unit's terms, made to read the program's x."""
        unit, columns = placed.unit, _unit_columns(placed, self.layout, self.borrowed)
        wiring = self.builder.size, columns.tobytes()
        if unit.wiring not in (None, wiring):
            self.displaced.append(unit)
            return []
        unit.wiring, terms = wiring, []
        for hedge in unit.hedges:
            for term, inputs in zip(hedge.part.terms, hedge.inputs):
                term.inputs = inputs @ selection(columns[hedge.columns], self.builder.size)
                terms.append(term)
        return terms
