"""The time file of SMPS, which gives each row and column of the core its stage."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._program import Indices
from .mps import Core
from .records import Splitter, in_any_layout, records
from .text import Source, quoted

_HEADINGS = {"TIME", "NAME", "PERIODS", "ROWS", "COLUMNS", "ENDATA"}


@dataclass(frozen=True, eq=False)
class Periods:
    names: list[str]  # in upper case
    of_row: Indices
    of_column: Indices

    @cached_property
    def by_name(self) -> dict[str, int]:
        return {name: stage for stage, name in enumerate(self.names)}

    @cached_property
    def _by_number(self) -> dict[str, int]:
        numbers = list(map(_digits, self.names))
        counts = Counter(numbers)
        return {number: stage for stage, number in enumerate(numbers) if number and counts[number] == 1}

    def guess(self, name: str) -> int | None:
        """The stage that a stochastic file means by a name of its own, such as PERIOD2 for T2."""
        return 1 if len(self.names) == 2 else self._by_number.get(_digits(name))


def _digits(name: str) -> str:
    return re.sub(r"\D", "", name).lstrip("0")


def parse_periods(source: Source, core: Core) -> Periods:
    periods = in_any_layout(source, lambda split: _parse(source, core, split))
    table = core.table
    for stages, names in ((periods.of_column, table.columns), (periods.of_row, table.rows)):
        if (stages < 0).any():
            raise source.error(f"{quoted(names[int(stages.argmin())])} of the core belongs to no period")
    entries = table.problem.matrix.tocoo()
    early = periods.of_row[entries.row] < periods.of_column[entries.col]
    if early.any():
        row, column = table.rows[entries.row[early][0]], table.columns[entries.col[early][0]]
        raise source.error(f"the row {quoted(row)} uses {quoted(column)}, a column of a later period", 0)
    return periods


def _parse(source: Source, core: Core, split: Splitter) -> Periods:
    """An implicit file gives the first column and row of each period, and an explicit one the period of each."""
    rows = {name: row for row, name in enumerate(core.table.rows)}
    columns = {name: column for column, name in enumerate(core.table.columns)}
    stages: dict[str, int] = {}
    starts: list[tuple[int, int]] = []
    listed: dict[str, dict[int, int]] = {"COLUMNS": {}, "ROWS": {}}

    def find(name: str, index: dict[str, int]) -> int:
        if name not in index:
            raise source.error(f"the core has no {'row' if index is rows else 'column'} {quoted(name)}")
        return index[name]

    section, is_explicit = "", False
    for heading, words in records(source, _HEADINGS, split, lambda word: word in rows or word in columns):
        if heading:
            section, is_explicit = heading, "EXPLICIT" in map(str.upper, words)
        elif section == "PERIODS":
            has_start = len(words) > 2 and (not is_explicit or words[0] in columns)
            if (len(starts) != len(stages)) if has_start else starts:
                raise source.error(f"expected a column, a row and a period, found {quoted(' '.join(words))}")
            if (name := " ".join(words[2:] if has_start else words).upper()) in stages:
                raise source.error(f"the period {quoted(name)} is declared twice")
            stages[name] = len(stages)
            if has_start:
                column = find(words[0], columns)
                row = (
                    core.free_rows[words[1]] * bool(starts)
                    if words[1] in core.free_rows
                    else find(words[1], rows)
                )
                if starts and (column <= starts[-1][0] or row < starts[-1][1]):
                    raise source.error("periods must follow the order of the core's columns and rows")
                starts.append((column, row))
        elif section in listed and len(words) > 1:
            if (stage := stages.get(" ".join(words[1:]).upper())) is None:
                raise source.error(f"the period {quoted(' '.join(words[1:]))} is not declared under PERIODS")
            if section == "COLUMNS" or words[0] not in core.free_rows:
                position = find(words[0], rows if section == "ROWS" else columns)
                if listed[section].setdefault(position, stage) != stage:
                    raise source.error(f"{quoted(words[0])} is given two periods")
        else:
            raise source.error(f"expected a name and its period, found {quoted(' '.join(words))}")

    assigned = []
    for firsts, index, given in zip(np.reshape(starts, (-1, 2)).T, (columns, rows), listed.values()):
        assigned.append(np.searchsorted(firsts, np.arange(len(index)), side="right") - 1)
        assigned[-1][list(given)] = list(given.values())
    return Periods(list(stages), of_column=assigned[0], of_row=assigned[1])
