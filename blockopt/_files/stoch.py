"""The stochastic file of SMPS: which numbers of the core are random, and how."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._program import Array
from .._sets.declared import PROBABILITY_SLACK
from .mps import Core
from .periods import Periods
from .records import Splitter, in_any_layout, records
from .text import Source, is_number, quoted

COST, LOWER, UPPER = -1, -2, -3  # in place of a row
SIDE = -1  # in place of a column

_UNSUPPORTED = ("NODES", "DISTRIB", "CHANCE", "ICC", "SIMPLE", "ROBUST", "PLINQUAD")
_HEADINGS = {"STOCH", "NAME", "INDEP", "BLOCKS", "SCENARIOS", "ENDATA", *_UNSUPPORTED}
_BOUNDS = {"LO": (LOWER,), "LI": (LOWER,), "UP": (UPPER,), "UI": (UPPER,), "FX": (LOWER, UPPER)}
_MODES = ("REPLACE", "ADD", "MULTIPLY")


class CorePlace(NamedTuple):
    """Where a number stands in the core."""

    row: int
    column: int

    def stage(self, periods: Periods) -> int:
        if self.row >= 0:
            return int(periods.of_row[self.row])
        return len(periods.names) - 1 if self.column == SIDE else int(periods.of_column[self.column])

    def name(self, core: Core) -> str:
        """The fields by which a stochastic file gives it."""
        column = core.vectors.get("RHS", "RHS") if self.column == SIDE else core.table.columns[self.column]
        if self.row in (LOWER, UPPER):
            return f"{'LO' if self.row == LOWER else 'UP'} {column}"
        return f"{column} {core.objective if self.row == COST else core.table.rows[self.row]}"

    def value(self, core: Core) -> float:
        problem = core.table.problem
        if self.column == SIDE:
            return -problem.offset if self.row == COST else core.right_sides.get(self.row, 0.0)
        if self.row >= 0:
            return float(problem.matrix[self.row, self.column])
        return float({COST: problem.cost, LOWER: problem.lower, UPPER: problem.upper}[self.row][self.column])


@dataclass
class FactorOutcome:
    """Numbers that differ from those of the `parent` realization, or of the core, from `stage` on."""

    probability: float
    stage: int | None
    parent: int | None
    line: int
    name: str = ""
    numbers: dict[CorePlace, float] = field(default_factory=dict)


@dataclass
class Factor:
    """An entry, a block or a scenario tree, independent of the other factors.

    A continuous `law` has two realizations, which hold its two parameters.
    """

    name: str
    law: str = "DISCRETE"
    realizations: list[FactorOutcome] = field(default_factory=list)

    @cached_property
    def places(self) -> list[CorePlace]:
        return list(dict.fromkeys(place for each in self.realizations for place in each.numbers))

    @property
    def probabilities(self) -> Array:
        return np.array([each.probability for each in self.realizations])

    def values(self, core: Core) -> Array:
        """One row a realization, one column a place."""
        position = {place: index for index, place in enumerate(self.places)}
        base = np.array([place.value(core) for place in position])
        values = np.empty((len(self.realizations), len(position)))
        for row, each in zip(values, self.realizations):
            row[:] = base if each.parent is None else values[each.parent]
            row[[position[place] for place in each.numbers]] = list(each.numbers.values())
        return values


def parse_stoch(source: Source, core: Core, periods: Periods) -> list[Factor]:
    """The factors. A scenario tree is the only one, and has the law "SCENARIOS"."""
    return in_any_layout(source, lambda split: _StochParser(source, core, periods).parse(split))


class _StochParser:
    def __init__(self, source: Source, core: Core, periods: Periods) -> None:
        self.source, self.core, self.periods = source, core, periods
        self.rows = {name: row for row, name in enumerate(core.table.rows)} | {core.objective: COST}
        self.columns = {name: column for column, name in enumerate(core.table.columns)}
        self.has_rhs_column = any(name.upper().startswith("RHS") for name in self.columns)
        self.factors: dict[object, Factor] = {}
        self.owners: dict[CorePlace, Factor] = {}
        self.scenarios: dict[str, int] = {}
        self.section, self.law, self.mode = "", "DISCRETE", "REPLACE"
        self.current: Factor | None = None

    def parse(self, split: Splitter) -> list[Factor]:
        source = self.source
        for heading, words in records(
            source, _HEADINGS, split, lambda word: word in self.rows or word in self.columns
        ):
            if heading:
                self.begin(heading, [word.upper() for word in words])
            elif self.section == "INDEP":
                self.independent(words)
            elif self.section == "BLOCKS" and words[0].upper() == "BL" and not self.is_entry(words):
                self.block(words)
            elif self.section == "SCENARIOS" and words[0].upper() == "SC" and not self.is_entry(words):
                self.scenario(words)
            elif self.current:
                self.entries(words, self.current)
            else:
                wanted = {"BLOCKS": "BL", "SCENARIOS": "SC"}.get(self.section, "INDEP, BLOCKS or SCENARIOS")
                raise source.error(f"expected {wanted}, found {quoted(' '.join(words))}")
        if self.scenarios and len(self.factors) > 1:
            raise source.error("SCENARIOS cannot be mixed with INDEP or BLOCKS")
        for factor in self.factors.values():
            total = factor.probabilities.sum()
            if abs(total - 1) > PROBABILITY_SLACK:
                cause = f"the probabilities of {factor.name} add up to {total:.6g}, not 1"
                raise source.error(cause, factor.realizations[-1].line)
        return list(self.factors.values())

    def begin(self, heading: str, words: list[str]) -> None:
        if heading in _UNSUPPORTED:
            raise self.source.error(f"{heading} is not supported; use INDEP, BLOCKS or SCENARIOS")
        self.section, self.current = heading, None
        if heading in ("INDEP", "BLOCKS", "SCENARIOS"):
            laws = ("DISCRETE", "UNIFORM", "NORMAL") if heading == "INDEP" else ("DISCRETE",)
            self.mode = words.pop() if words and words[-1] in _MODES else "REPLACE"
            self.law = " ".join(words) or "DISCRETE"
            if self.law not in laws:
                raise self.source.error(f"{heading} {self.law} is not supported, only {', '.join(laws)}")

    def is_entry(self, words: list[str]) -> bool:
        """Whether a line that begins like a code (SC, BL, UP) is about a column of that name."""
        return words[0] in self.columns and len(words) > 1 and words[1] in self.rows

    def probability(self, word: str) -> float:
        value = self.source.number(word)
        if not 0 <= value <= 1:
            raise self.source.error(f"a probability lies between 0 and 1; found {word}")
        return value

    def stage(self, words: list[str]) -> int | None:
        """The period that `words` name, if any. Public files often spell it otherwise than their time file."""
        name = " ".join(words)
        if not words or name.upper() in self.periods.by_name:
            return self.periods.by_name.get(name.upper())
        if len(words) > 1:
            raise self.source.error(f"the time file has no period {quoted(name)}")
        stage = self.periods.guess(name)
        if len(self.periods.names) > 2:
            reading = "is left out" if stage is None else "is matched by its number"
            self.source.note(f"a period that the time file does not name {reading}", name)
        return stage

    def independent(self, words: list[str]) -> None:
        """`column row value [period] probability`, where a bound has `type name column` for the first two."""
        width = 4 if self.is_bound(words) else 3
        if len(words) <= width:
            wanted = "a column, a row, a value, a period and a probability"
            raise self.source.error(f"expected {wanted}, found {quoted(' '.join(words))}")
        stage = self.stage(words[width:-1])
        key = tuple(self.places(words[: width - 1]))
        factor = self.factors.setdefault(key, Factor(quoted(" ".join(words[: width - 1])), self.law))
        if factor.realizations and (self.law, factor.law) != ("DISCRETE", "DISCRETE"):
            raise self.source.error(f"{factor.name} has two distributions")
        if self.law == "DISCRETE":
            factor.realizations.append(
                FactorOutcome(self.probability(words[-1]), stage, None, self.source.line)
            )
            self.entries(words[:width], factor)
            return
        if self.mode != "REPLACE":
            raise self.source.error(f"{self.mode} is supported only for DISCRETE distributions")
        first, second = self.source.number(words[width - 1]), self.source.number(words[-1])
        if second < (first if self.law == "UNIFORM" else 0):
            raise self.source.error("UNIFORM takes a lower and an upper end, NORMAL a mean and a variance")
        for parameter in (words[width - 1], words[-1]):
            factor.realizations.append(FactorOutcome(0.5, stage, None, self.source.line))
            self.entries([*words[: width - 1], parameter], factor)

    def block(self, words: list[str]) -> None:
        """Later realizations list only how they differ from the first."""
        if len(words) < 3:
            raise self.source.error("expected BL, the block's name, a period and a probability")
        self.current = self.factors.setdefault(words[1], Factor(f"the block {quoted(words[1])}"))
        stage = self.stage(words[2:-1])
        parent = 0 if self.current.realizations else None
        self.current.realizations.append(
            FactorOutcome(self.probability(words[-1]), stage, parent, self.source.line)
        )

    def scenario(self, words: list[str]) -> None:
        """`SC name parent probability period [bound]`. The bound is a hint to SCIP on the scenario's cost."""
        source, period = self.source, words[4:]
        if len(words) < 5 and (len(words), len(self.periods.names)) != (4, 2):
            raise source.error("expected SC, the scenario's name, its parent, a probability and a period")
        name, parent = (word.strip("'\"") for word in words[1:3])
        if name in self.scenarios:
            raise source.error(f"the scenario {quoted(name)} is declared twice")
        if parent not in self.scenarios and parent.upper() != "ROOT":
            raise source.error(f"the parent {quoted(parent)} is neither ROOT nor an earlier scenario")
        if len(period) > 1 and is_number(period[-1]) and " ".join(period).upper() not in self.periods.by_name:
            source.note(
                "a number after a scenario's period is a bound on its cost, and is not used", period.pop()
            )
        stage = self.stage(period) if period else 1
        if stage is None:
            raise source.error(f"the time file has no period {quoted(period[0])}")
        realization = FactorOutcome(
            self.probability(words[3]), stage, self.scenarios.get(parent), source.line, name
        )
        self.scenarios[name] = len(self.scenarios)
        self.current = self.factors.setdefault(None, Factor("the scenarios", "SCENARIOS"))
        self.current.realizations.append(realization)

    def is_bound(self, words: list[str]) -> bool:
        return words[0].upper() in _BOUNDS and len(words) > 2 and not self.is_entry(words)

    def column(self, name: str) -> int:
        """A column of the core, or SIDE. As in SCIP, RIGHT and names that begin with RHS always mean SIDE."""
        side, ranges = self.core.vectors.get("RHS", ""), self.core.vectors.get("RANGES", "")
        if name in self.columns:
            if name == side:
                raise self.source.error(
                    f"{quoted(name)} is both a column and the right-hand side; rename one"
                )
            return self.columns[name]
        upper = name.upper()
        if upper in (side.upper(), "RHS", "RIGHT"):
            return SIDE
        if upper in ("RANGES", ranges.upper()):
            raise self.source.error("random ranges are not supported; write the row as two")
        if not upper.startswith("RHS") or self.has_rhs_column:
            raise self.source.error(f"the core has no column or right-hand side {quoted(name)}")
        self.source.note("a name that the core does not have is read as its right-hand side", name)
        return SIDE

    def places(self, words: list[str]) -> list[CorePlace]:
        """What `column row` or `type name column` stands for."""
        if len(words) == 3:
            if words[2] not in self.columns:
                raise self.source.error(f"the core has no column {quoted(words[2])}")
            return [CorePlace(row, self.columns[words[2]]) for row in _BOUNDS[words[0].upper()]]
        name, column = words[0], self.column(words[0])
        if words[1] not in self.rows:
            raise self.source.error(f"the core has no row {quoted(words[1])}")
        row = self.rows[words[1]]
        if row >= 0 and column >= 0 and self.periods.of_row[row] < self.periods.of_column[column]:
            raise self.source.error(
                f"the row {quoted(words[1])} uses {quoted(name)}, a column of a later period"
            )
        return [CorePlace(row, column)]

    def entries(self, words: list[str], factor: Factor) -> None:
        """Put a line's numbers into the latest realization of `factor`."""
        source, numbers = self.source, factor.realizations[-1].numbers
        if self.is_bound(words) and len(words) == 4:
            given = [(words[:3], words[3])]
        elif len(words) in (3, 5):
            given = [([words[0], row], word) for row, word in zip(words[1::2], words[2::2])]
        else:
            raise source.error(f"expected a column, a row and a value, found {quoted(' '.join(words))}")
        for names, word in given:
            for place in self.places(names):
                value = source.number(word)
                if self.mode != "REPLACE":
                    value = (
                        value + place.value(self.core)
                        if self.mode == "ADD"
                        else value * place.value(self.core)
                    )
                if not math.isfinite(value) or (place.column == SIDE and math.isinf(place.value(self.core))):
                    raise source.error(f"{quoted(' '.join(names))} is infinite in the core")
                if (
                    numbers.setdefault(place, value) != value
                    or self.owners.setdefault(place, factor) is not factor
                ):
                    raise source.error(f"{quoted(' '.join(names))} was already given a value")
