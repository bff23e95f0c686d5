"""A model that keeps a file's names, and a table's columns and rows as CVXPY objects."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from .._compiler.compiled import Compiled
from .._compiler.names import Names
from .._language.model import Model
from .._program import Array, Conic, Indices, Options, Outcome, Run
from .._results import Result
from .._results.values import Values
from .infeasibility import FileTerms
from .table import Table


class Variables(Mapping[str, cp.Expression]):
    """CVXPY expressions by name. The entries of a vector are indexed on demand."""

    def __init__(self) -> None:
        self.places: dict[str, tuple[cp.Expression, int | None]] = {}

    def __getitem__(self, name: str) -> cp.Expression:
        expression, index = self.places[name]
        return expression if index is None else expression[index]

    def __iter__(self) -> Iterator[str]:
        return iter(self.places)

    def __len__(self) -> int:
        return len(self.places)


class FileModel(Model):
    """What `read` returns: a `Model` that keeps the file's names.

    `variables[name]` is a first-stage variable as a CVXPY expression and `result[name]` its value.
    `result.prices[name]` is the price of a coupling row.
    """

    def __init__(self, maximize: bool = False) -> None:
        super().__init__(maximize=maximize)
        self.variables = Variables()
        self._caveats: list[str] = []  # on how the file was read, for explain and for every result
        self._column_names: dict[cp.Variable, list[str]] = {}
        self._row_names: dict[str, list[str]] = {}  # by the name of their coupling
        self._file_terms: FileTerms | None = None
        # With a quadratic cost: the function that made the file's own declarations, and their number.
        self._quadratic: tuple[Callable[[FileModel], None], int] | None = None

    def _refactor(self) -> bool:
        if self._quadratic:
            (declare, count), fresh = self._quadratic, FileModel(self.maximize)
            declare(fresh)
            self._spec.declarations[:count] = fresh._spec.declarations
            self._spec.owners.update(fresh._spec.owners)
            self._quadratic, self._compiled = (declare, len(fresh._spec.declarations)), None
        return super()._refactor()

    def _compile(self, check: Callable[[], None] = lambda: None) -> Compiled:
        previous, compiled = self._compiled, super()._compile(check)
        rows, columns = compiled.assembly.program.row_name, compiled.assembly.program.column_name
        if compiled is not previous and isinstance(rows, Names) and isinstance(columns, Names):
            for vector, places in compiled.assembly.layout.places.items():
                if vector in self._column_names:
                    columns.add(self._column_names[vector], places, None)
            positions = compiled.prices(np.arange(len(compiled.program.shared.row_upper), dtype=float))
            for coupling, names in self._row_names.items():
                rows.add(names, positions[coupling].astype(int), None)
        return compiled

    def _publish(self, compiled: Compiled | None, outcome: Outcome, options: Options, run: Run) -> Result:
        result = super()._publish(compiled, outcome, options, run)
        if result.status == "infeasible" and self._file_terms:
            result = replace(result, message=self._file_terms.restate(result.message, run))
        prices: dict[str, Any] = {}
        for coupling, price in result.prices.items():
            names = self._row_names.get(coupling)
            prices |= dict(zip(names, price.tolist())) if names else {coupling: price}
        values = dict(result._solution)
        if values:
            expressions = {id(expression): expression for expression, _ in self.variables.places.values()}
            arrays = {key: result[expression] for key, expression in expressions.items()}
            for name, (expression, index) in self.variables.places.items():
                if index is not None or not isinstance(expression, cp.Variable):
                    values[name] = arrays[id(expression)][... if index is None else index]
        return replace(
            result, prices=prices, notes=(*result.notes, *self._caveats), _solution=Values.of(values)
        )

    def _caution(self, *notes: str) -> None:
        self._notes += notes
        self._caveats += notes

    def _couple_rows(self, constraint: cp.Constraint, coupling: str, names: list[str]) -> None:
        self.couple(constraint, name=coupling)
        self._row_names[coupling] = names

    def _vector(self, table: Table, columns: Indices, name: str) -> cp.Variable:
        """One variable for `columns` of `table`. Where its bounds cross, `crossed_bounds` has the upper one."""
        problem = table.problem
        lower, upper, integer = problem.lower[columns], problem.upper[columns], problem.integer[columns]
        vector = cp.Variable(
            len(columns),
            name=f"columns of {name}",
            bounds=[lower, np.where(lower > upper, np.inf, upper)],
            integer=bool(integer[0]) if integer.all() or not integer.any() else (np.flatnonzero(integer),),
        )
        self._column_names[vector] = [table.columns[column] for column in columns]
        return vector

    def _list(self, names: Sequence[str], vectors: Sequence[cp.Variable], parts: Sequence[Indices]) -> None:
        """List in `variables`, in the file's order, those of the columns in `parts` that have `names`."""
        places = {
            column: (vector, index)
            for vector, columns in zip(vectors, parts)
            for index, column in enumerate(columns.tolist())
        }
        self.variables.places |= {
            name: places[column] for column, name in enumerate(names) if column in places
        }


def crossed_bounds(problem: Conic, columns: Indices, vector: cp.Variable) -> list[cp.Constraint]:
    """The upper bounds that lie below their lower ones, which a CVXPY variable cannot carry."""
    crossed = np.flatnonzero(problem.lower[columns] > problem.upper[columns])
    return [vector[crossed] <= problem.upper[columns[crossed]]] if len(crossed) else []


def comparisons(problem: Conic, rows: Indices) -> Iterator[tuple[Indices, str, Array]]:
    """`rows` grouped by sense, with their sides. A ranged row comes twice, and a free one never."""
    lower, upper = problem.row_lower[rows], problem.row_upper[rows]
    for chosen, sense, side in (
        (lower == upper, "==", upper),
        ((lower != upper) & (lower > -np.inf), ">=", lower),
        ((lower != upper) & (upper < np.inf), "<=", upper),
    ):
        if chosen.any():
            yield rows[chosen], sense, side[chosen]


def compare(left: cp.Expression, sense: str, right: Any) -> cp.Constraint:
    return left == right if sense == "==" else left <= right if sense == "<=" else left >= right
