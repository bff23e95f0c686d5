"""What an MPS or LP file holds: named rows and columns, and their numbers."""

import math
from array import array
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from .._program import Conic, Indices, Mask, Sparse
from .text import Source, quoted


@dataclass(frozen=True, eq=False)
class Table:
    """Optimise the cost of `problem` plus `x @ hessian @ x / 2`, in the file's own sense.

    A `semicontinuous` column is zero or within its bounds.
    """

    problem: Conic
    hessian: Sparse
    maximize: bool
    semicontinuous: Mask
    columns: list[str]
    rows: list[str]


class Entries:
    """The entries of a sparse matrix, each with the line that gave it."""

    def __init__(self) -> None:
        self.rows, self.columns, self.lines, self.values = array("i"), array("i"), array("i"), array("d")

    def add(self, row: int, column: int, value: float, line: int) -> None:
        self.rows.append(row)
        self.columns.append(column)
        self.values.append(value)
        self.lines.append(line)

    def first_repeat(self) -> int | None:
        """The first entry whose place an earlier one took."""
        places = (np.array(self.rows, np.int64) << 32) + np.array(self.columns, np.int64)
        repeated = np.ones(len(places), bool)
        repeated[np.unique(places, return_index=True)[1]] = False
        return int(repeated.argmax()) if repeated.any() else None

    def matrix(self, height: int, width: int) -> Sparse:
        """Entries in the same place add up."""
        places = np.array(self.rows, int), np.array(self.columns, int)
        matrix = sp.csr_array((np.array(self.values, float), places), shape=(height, width))
        matrix.eliminate_zeros()
        return matrix


@dataclass
class TableBuilder:
    """A table as a parser fills it. Bounds that the file does not give are 0 and infinity."""

    source: Source
    columns: dict[str, int] = field(default_factory=dict)
    rows: dict[str, int] = field(default_factory=dict)
    entries: Entries = field(default_factory=Entries)
    costs: Entries = field(default_factory=Entries)
    squares: Entries = field(default_factory=Entries)  # of the Hessian
    sides: list[tuple[float, float]] = field(default_factory=list)
    lower: dict[int, float] = field(default_factory=dict)
    upper: dict[int, float] = field(default_factory=dict)
    integer: set[int] = field(default_factory=set)
    semicontinuous: dict[int, int] = field(default_factory=dict)  # the line that says so
    offset: float = 0.0
    maximize: bool = False

    def column(self, name: str) -> int:
        return self.columns.setdefault(name, len(self.columns))

    def check_limits(self, lower: float | None, upper: float | None, name: str) -> None:
        if lower == math.inf or upper == -math.inf:
            raise self.source.error(
                f"a lower limit of {name} cannot be +infinity, nor an upper one -infinity"
            )

    def build(self) -> Table:
        names, width = list(self.columns), len(self.columns)
        if not width:
            raise self.source.error("the model has no variables")
        lower, upper = np.zeros(width), np.full(width, np.inf)
        lower[list(self.lower)] = list(self.lower.values())
        upper[list(self.upper)] = list(self.upper.values())
        semicontinuous = np.zeros(width, bool)
        for column, line in self.semicontinuous.items():
            semicontinuous[column] = np.isfinite([lower[column], upper[column]]).all()
            if not (semicontinuous[column] or lower[column] <= 0 <= upper[column]):
                cause = f"the semi-continuous variable {quoted(names[column])} needs finite bounds"
                raise self.source.error(cause, line)
        row_lower, row_upper = np.reshape(self.sides, (-1, 2)).T
        problem = Conic.make(
            self.costs.matrix(1, width).toarray()[0],
            self.entries.matrix(len(self.sides), width),
            row_lower,
            row_upper,
            lower=lower,
            upper=upper,
            integer=np.isin(np.arange(width), list(self.integer)),
            offset=self.offset,
        )
        hessian = self.squares.matrix(width, width)
        return Table(
            problem, (hessian + hessian.T) / 2, self.maximize, semicontinuous, names, list(self.rows)
        )


def groups(labels: Indices) -> dict[int, Indices]:
    """The positions of each label, in rising order."""
    order = np.argsort(labels, kind="stable")
    values, starts = np.unique(labels[order], return_index=True)
    return dict(zip(values.tolist(), np.split(order, starts[1:])))


def submatrix(matrix: Sparse, rows: Indices, columns: Indices) -> Sparse:
    """`matrix[rows][:, columns]` where the sorted `columns` hold all of those rows' entries."""
    part = matrix[rows]
    entries = part.data, np.searchsorted(columns, part.indices), part.indptr
    return type(part)(entries, shape=(len(rows), len(columns)))
