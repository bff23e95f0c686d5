"""Why the model of a file is infeasible, in the file's own names."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from .. import _solvers as solvers
from .._errors import SolverError
from .._program import Conic, Indices, Run, Stopped, elastic
from .._program.arrays import row_maxima
from .table import Table

_LISTED = 8  # names in one message


@dataclass
class FileTerms:
    """Restates the solver's message, which speaks of blocks and numbered scenarios."""

    table: Table
    block_rows: dict[str, Indices] = field(default_factory=dict)  # by the name of their declaration
    scenarios: dict[str, Callable[[int], str]] = field(default_factory=dict)  # by the name of their Uncertain

    def restate(self, message: str, run: Run) -> str:
        if crossed := self._crossed_bounds():
            return crossed
        if (block := re.search(r"Block '(.*?)(\[\d+\])?'", message)) and block[1] in self.block_rows:
            rows = self.block_rows[block[1]]
            with suppress(Stopped, SolverError):
                rows = _conflict(self.table.problem, rows, run)
            names = listing([self.table.rows[row] for row in rows])
            return f"{message} These rows cannot be met within the variables' bounds and types: {names}."
        for data, label in self.scenarios.items():
            parts = re.split(rf"scenario (\d+) of {re.escape(data)}(?=[.;]| with )", message)
            message = "".join(label(int(part)) if index % 2 else part for index, part in enumerate(parts))
        return message

    def _crossed_bounds(self) -> str | None:
        problem = self.table.problem
        no_integer = problem.integer & (np.ceil(problem.lower - 1e-9) > problem.upper + 1e-9)
        crossed = [
            f"{self.table.columns[column]} must be {'an integer ' * bool(problem.integer[column])}"
            f"at least {problem.lower[column]:g} and at most {problem.upper[column]:g}"
            for column in np.flatnonzero((problem.lower > problem.upper) | no_integer)
        ]
        return f"The bounds cannot be met: {listing(crossed)}." if crossed else None


def listing(names: list[str]) -> str:
    return ", ".join(names[:_LISTED]) + f", and {len(names) - _LISTED} more" * (len(names) > _LISTED)


def _conflict(problem: Conic, rows: Indices, run: Run) -> Indices:
    """Those of the infeasible `rows` that Farkas' certificate uses, or all if their relaxation is feasible."""
    matrix = problem.matrix[rows]
    sides, sizes = (problem.row_lower[rows], problem.row_upper[rows]), row_maxima(matrix, abs(matrix.data))
    relaxed = Conic.make(np.zeros(problem.size), matrix, *sides, lower=problem.lower, upper=problem.upper)
    sizes[sizes == 0] = 1
    found = solvers.solve(elastic(relaxed, sp.csr_array(sp.diags_array(sizes))), run)
    if found.status != "optimal" or found.row_duals is None or found.value <= 1e-9:
        return rows
    return rows[abs(found.row_duals) * sizes > 1e-9]
