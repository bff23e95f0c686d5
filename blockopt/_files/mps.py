"""The MPS format, free and fixed."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from .records import Splitter, in_any_layout, records
from .table import Table, TableBuilder
from .text import Source, is_number, quoted

_SENSES = {stem + ending: stem == "MAX" for stem in ("MIN", "MAX") for ending in ("", "IMIZE", "IMISE")}
_UNSUPPORTED = {
    "SOS": "special ordered sets",
    "SETS": "special ordered sets",
    "QCMATRIX": "quadratic constraints",
    "CSECTION": "cones",
    "INDICATORS": "indicator constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "piecewise-linear objectives",
}
_HEADINGS = {
    *("NAME", "OBJSENSE", "OBJSENCE", "OBJSEN", "OBJNAME", "ROWS", "LAZYCONS", "USERCUTS", "COLUMNS"),
    *("RHS", "RANGES", "BOUNDS", "QUADOBJ", "QMATRIX", "QSECTION", "ENDATA", *_UNSUPPORTED),
}
_VALUE: Any = object()  # stands for the number on a bound's line
_BOUNDS = {  # the lower and the upper bound that each type sets
    **dict.fromkeys(["LO", "LI"], (_VALUE, None)),
    **dict.fromkeys(["UP", "UI", "SC", "SI"], (None, _VALUE)),
    "FX": (_VALUE, _VALUE),
    "FR": (-math.inf, math.inf),
    "MI": (-math.inf, None),
    "PL": (None, math.inf),
    "BV": (0.0, 1.0),
}


class Core(NamedTuple):
    """An MPS file, with what an SMPS file may refer to besides its rows and columns."""

    table: Table
    objective: str
    free_rows: dict[str, int]  # for each row of type N, the number of constraints before it
    right_sides: dict[int, float]
    vectors: dict[str, str]  # the names of the RHS, RANGES and BOUNDS vectors, where the file gives them


def parse_mps(source: Source) -> Core:
    return in_any_layout(source, lambda split: _MpsParser(source).parse(split))


class _MpsParser:
    def __init__(self, source: Source) -> None:
        self.source, self.table = source, TableBuilder(source)
        self.objective = ""
        self.free_rows: dict[str, int] = {}
        self.kinds: list[str] = []
        self.right_sides: dict[int, float] = {}  # that of the objective is under -1
        self.ranges: dict[int, float] = {}
        self.vectors: dict[str, str] = {}
        self.marked: set[int] = set()
        self.in_marker = False
        self.section, self.section_line = "", 0

    def parse(self, split: Splitter) -> Core:
        handlers: dict[str, Callable[[list[str]], None]] = {
            **dict.fromkeys(["OBJSENSE", "OBJSENCE", "OBJSEN"], self.sense),
            "OBJNAME": self.objective_name,
            **dict.fromkeys(["ROWS", "LAZYCONS", "USERCUTS"], self.row),
            "COLUMNS": self.column,
            **dict.fromkeys(["RHS", "RANGES"], self.side),
            "BOUNDS": self.bound,
            **dict.fromkeys(["QUADOBJ", "QMATRIX", "QSECTION"], self.square),
        }
        for heading, words in records(self.source, _HEADINGS, split, self.is_name):
            if heading is None:
                handlers.get(self.section, self.unsupported)(words)
                continue
            if heading == "QSECTION" and words not in ([], [self.objective]):
                heading = "QCMATRIX"
            self.section, self.section_line = heading, self.source.line
            if words and heading.startswith("OBJ"):
                handlers[heading](words)
        return self.finish()

    def is_name(self, word: str) -> bool:
        return word in self.table.rows or word in self.free_rows or word in self.table.columns

    def unsupported(self, words: list[str]) -> None:
        if self.section in _UNSUPPORTED:
            cause = f"{_UNSUPPORTED[self.section]} are not supported; state them as linear rows"
            raise self.source.error(cause, self.section_line)
        raise self.source.error(f"expected a section such as ROWS, found {quoted(' '.join(words))}")

    def expect(self, words: list[str], counts: tuple[int, ...], form: str) -> None:
        if len(words) not in counts:
            unknown = " or a known section" if len(words) == 1 else ""
            raise self.source.error(f"expected {form}{unknown}, found {quoted(' '.join(words))}")

    def sense(self, words: list[str]) -> None:
        if len(words) != 1 or words[0].upper() not in _SENSES:
            raise self.source.error(f"expected MIN or MAX, found {quoted(' '.join(words))}")
        self.table.maximize = _SENSES[words[0].upper()]

    def objective_name(self, words: list[str]) -> None:
        self.expect(words, (1,), "the objective's name")
        if self.table.columns:
            raise self.source.error("OBJNAME must come before COLUMNS")
        self.objective = words[0]

    def row(self, words: list[str]) -> None:
        self.expect(words, (2,), "a row's type and name")
        kind, name = words[0].upper(), words[1]
        if name in self.table.rows or name in self.free_rows:
            raise self.source.error(f"the row {quoted(name)} is declared twice")
        if kind == "N":
            self.free_rows[name] = len(self.kinds)
            self.objective = self.objective or name
            if name != self.objective:
                self.source.note("a row of type N that is not the objective constrains nothing", name)
        elif kind in ("L", "G", "E"):
            self.table.rows[name] = len(self.kinds)
            self.kinds.append(kind)
        else:
            raise self.source.error(f"a row's type is N, L, G or E, not {quoted(words[0])}")

    def find_row(self, name: str) -> int | None:
        """None for a row of type N."""
        row = self.table.rows.get(name)
        if row is None and name not in self.free_rows:
            raise self.source.error(f"the row {quoted(name)} is not declared under ROWS")
        return row

    def find_column(self, name: str) -> int:
        if name not in self.table.columns:
            self.source.note("a column that is not under COLUMNS is read as a new one", name)
        return self.table.column(name)

    def column(self, words: list[str]) -> None:
        table, source = self.table, self.source
        self.expect(words, (3, 5), "a column and one or two pairs of row and value")
        if (
            words[1] not in table.rows
            and words[1].strip("'\"").upper() == "MARKER"
            and not is_number(words[2])
        ):
            marker, expected = words[2].strip("'\"").upper(), "INTEND" if self.in_marker else "INTORG"
            if marker != expected or len(words) > 3:
                raise source.error(f"expected the marker '{expected}', found {' '.join(words[2:])}")
            self.in_marker = not self.in_marker
            return
        column = table.column(words[0])
        if self.in_marker:
            self.marked.add(column)
        for name, word in zip(words[1::2], words[2::2]):
            row, value = self.find_row(name), source.number(word)
            if value and row is not None:
                table.entries.add(row, column, value, source.line)
            elif value and name == self.objective:
                table.costs.add(0, column, value, source.line)

    def assign(
        self, values: dict[int, float], index: int, value: float, vector: str | None, name: str
    ) -> None:
        """Set a side, a range or a bound.

        A file may list several vectors, of which the first counts. Readers differ on an entry that only a
        later vector gives, and on one that a vector gives twice, so those are refused.
        """
        if vector and vector.upper() != (first := self.vectors.setdefault(self.section, vector)).upper():
            if index not in values:
                cause = f"{self.section} holds a second vector, {quoted(vector)} after {quoted(first)}"
                raise self.source.error(f"{cause}; keep only one")
            self.source.note(f"a further vector of {self.section} is skipped", vector)
        elif values.setdefault(index, value) != value:
            raise self.source.error(f"{self.section} gives {quoted(name)} two values; keep only one")

    def side(self, words: list[str]) -> None:
        self.expect(words, (2, 3, 4, 5), "a name and one or two pairs of row and value")
        vector = words.pop(0) if len(words) % 2 else None
        values = self.right_sides if self.section == "RHS" else self.ranges
        for name, word in zip(words[::2], words[1::2]):
            row, value = self.find_row(name), self.source.limit(word)
            if row is not None:
                self.assign(values, row, value, vector, name)
                if row in self.ranges and math.isinf(self.right_sides.get(row, 0)):
                    raise self.source.error(
                        f"the row {quoted(name)} has a range and an infinite right-hand side"
                    )
                self.table.check_limits(*self.limits(row), name)
            elif name == self.objective and self.section == "RHS":
                self.assign(values, -1, self.source.number(word), vector, name)
            else:
                self.source.note(f"{self.section} has no effect on a row of type N", name)

    def limits(self, row: int) -> tuple[float, float]:
        kind, side, spread = self.kinds[row], self.right_sides.get(row, 0.0), self.ranges.get(row)
        if spread is None:
            return -math.inf if kind == "L" else side, math.inf if kind == "G" else side
        if kind == "L" or (kind == "E" and spread < 0):
            return side - abs(spread), side
        return side, side + abs(spread)

    def bound(self, words: list[str]) -> None:
        """`type [vector] column [value]`. Some writers add a value to the types that need none."""
        table, form = self.table, "a bound's type, name, column and value"
        self.expect(words, (2, 3, 4), form)
        kind, names = words[0].upper(), words[1:]
        if kind not in _BOUNDS:
            raise self.source.error(f"unknown type of bound {quoted(words[0])}")
        value = math.inf
        if _VALUE in _BOUNDS[kind] and kind not in ("SC", "SI"):
            self.expect(words, (3, 4), form)
            value = self.source.limit(names.pop())
        elif len(names) == 3 or (len(names) == 2 and is_number(names[1]) and self.is_unnamed(kind, *names)):
            value = self.source.limit(names.pop())
        vector, name = names[0] if len(names) == 2 else None, names[-1]
        if name not in table.columns and name == self.vectors.get("BOUNDS"):
            raise self.source.error(f"expected {form}, found {quoted(' '.join(words))}")
        column = self.find_column(name)
        lower, upper = (value if end is _VALUE else end for end in _BOUNDS[kind])
        table.check_limits(lower, upper, name)
        for values, end in ((table.lower, lower), (table.upper, upper)):
            if end is not None:
                self.assign(values, column, end, vector, name)
        changes_type = kind in ("BV", "LI", "UI", "SC", "SI")
        if changes_type and vector and vector.upper() != self.vectors["BOUNDS"].upper():
            raise self.source.error(
                f"a second vector of BOUNDS changes the type of {quoted(name)}; keep only one"
            )
        if changes_type and kind != "SC":
            table.integer.add(column)
        if kind in ("SC", "SI"):
            table.semicontinuous[column] = self.source.line

    def is_unnamed(self, kind: str, first: str, second: str) -> bool:
        """Whether two fields, of which the second is a number, are a column and a value."""
        columns = self.table.columns
        return second not in columns or (kind in ("SC", "SI") and first in columns)

    def square(self, words: list[str]) -> None:
        """QMATRIX lists the whole Hessian; the others list one triangle."""
        self.expect(words, (3, 5), "a column and one or two pairs of column and value")
        first = self.find_column(words[0])
        for name, word in zip(words[1::2], words[2::2]):
            second, value = self.find_column(name), self.source.number(word)
            self.table.squares.add(first, second, value, self.source.line)
            if self.section != "QMATRIX" and first != second:
                self.table.squares.add(second, first, value, self.source.line)

    def finish(self) -> Core:
        table, source, names = self.table, self.source, list(self.table.columns)
        if self.objective and self.objective not in self.free_rows:
            raise source.error(f"OBJNAME names {quoted(self.objective)}, which is no row of type N")
        triangle = "; QUADOBJ lists one triangle of the matrix, and QMATRIX both"
        for entries, hint in ((table.entries, ""), (table.costs, ""), (table.squares, triangle)):
            if (repeat := entries.first_repeat()) is not None:
                cause = f"this coefficient of {quoted(names[entries.columns[repeat]])} was already given"
                raise source.error(cause + hint, entries.lines[repeat])
        squares = table.squares.matrix(len(names), len(names))
        if (squares != squares.T).nnz:
            source.note("QMATRIX is not symmetric, so it is averaged with its transpose", line=0)
        if -1 in self.right_sides:
            table.offset = -self.right_sides.pop(-1)
        table.sides = [self.limits(row) for row in range(len(self.kinds))]
        table.integer |= self.marked
        for column in sorted(self.marked - table.lower.keys() - table.upper.keys()):
            table.upper[column] = 1.0
            source.note("an integer column without any bound is read as binary", names[column], 0)
        for column, upper in table.upper.items():
            if upper < 0 and column not in table.lower:
                table.lower[column] = -math.inf
                source.note("a column with only a negative upper bound has no lower one", names[column], 0)
        if not table.maximize and source.text.startswith("*SENSE:Max"):
            source.note("the comment *SENSE:Maximize has no effect; to maximise, add OBJSENSE MAX", line=1)
        return Core(table.build(), self.objective, self.free_rows, self.right_sides, self.vectors)
