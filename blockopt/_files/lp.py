"""The CPLEX LP format."""

import math
import re
from collections.abc import Callable
from itertools import chain, repeat

from .._program.digest import digest
from .lp_tokens import Token, Tokenizer
from .table import Entries, Table, TableBuilder
from .text import FileError, Source, quoted

_LINE_COMMENT = re.compile(r"\\[^\n]*")
_BLOCK_COMMENT = re.compile(r"\\\*(?:(?!\\\*).)*?\*\\|\\[^\n]*", re.DOTALL)


def parse_lp(source: Source) -> Table:
    r"""A comment runs from \ to the end of its line, but some writers mean one from \* to *\.

    Where that makes a difference, the file is read in the one way that gives a model.
    """
    by_line = _LINE_COMMENT.sub(" ", source.text)
    by_block = _BLOCK_COMMENT.sub(lambda comment: " " + "\n" * comment[0].count("\n"), source.text)
    pairs = zip(by_line.split("\n"), by_block.split("\n")) if by_line != by_block else ()
    line = next((number for number, (one, other) in enumerate(pairs, 1) if one.split() != other.split()), 0)
    if not line:
        return _LpParser(source, by_line).parse()
    tables, errors = [], []
    for text in (by_line, by_block):
        try:
            tables.append(_LpParser(attempt := Source(source.path, source.text), text).parse())
            source.noted = attempt.noted
        except FileError as error:
            errors.append(error)
    if not tables:
        raise max(errors, key=lambda error: error.line)
    if len(set(map(digest, tables))) > 1:
        cause = r"readers differ on whether a comment ends at *\ or with its line"
        raise source.error(rf"{cause}; begin each line of a comment with \ alone", line)
    if errors:
        source.note(r"a comment that begins with \* is read in the only way that gives a model", line=line)
    return tables[0]


class _LpParser:
    def __init__(self, source: Source, text: str) -> None:
        self.source, self.table = source, TableBuilder(source)
        end = Token("end", "", source.text.rstrip().count("\n") + 1)
        self.tokens = chain(Tokenizer(source, text, self.table.columns), repeat(end))
        self.next = next(self.tokens)
        self.labels: list[str] = []  # of each row; empty where it has none
        self.binary: dict[int, int] = {}  # the line that says so

    def take(self, kind: str, text: str | None = None) -> str:
        """Consume the next token and return its text, if it is of this kind. Otherwise return ""."""
        token = self.next
        if token.kind != kind or (text is not None and token.text.lower() != text):
            return ""
        if kind == "name" and text is None:  # before the tokenizer goes on, so that it knows this variable
            self.table.column(token.text)
        self.source.line, self.next = token.line, next(self.tokens)
        return token.text

    def unexpected(self, wanted: str) -> Exception:
        kind, text, line, _ = self.next
        if kind == "end":
            return self.source.error("the file ends without End; it may be cut off", line)
        if kind == "arrow":
            return self.source.error(
                "indicator constraints are not supported; state them as linear rows", line
            )
        return self.source.error(
            f"expected {wanted}, found {'the keyword ' * (kind == 'heading')}{quoted(text)}", line
        )

    def need(self, kind: str, wanted: str, text: str | None = None) -> str:
        if found := self.take(kind, text):
            return found
        raise self.unexpected(wanted)

    def parse(self) -> Table:
        table = self.table
        statements: dict[str, Callable[[], object]] = {
            "rows": self.row,
            "bounds": self.bound,
            "integers": lambda: table.integer.add(self.listed()),
            "binaries": lambda: self.binary.setdefault(self.listed(), self.source.line),
            "semicontinuous": lambda: table.semicontinuous.setdefault(self.listed(), self.source.line),
        }
        self.objective()
        while (heading := self.next).section != "end":
            self.need("heading", "+, - or the next section")
            while self.next.kind != "heading":
                if heading.section not in statements:
                    raise self.source.error(f"a section {quoted(heading.text)} is not supported here")
                statements[heading.section]()
        self.take("heading")
        if self.next.kind != "end":
            self.skip_prose("after End")
        if self.next.kind != "end":
            raise self.unexpected("nothing after End")
        return self.finish()

    def skip_prose(self, where: str) -> None:
        """Skip up to the next token that belongs to a model."""
        self.source.note(f"text {where} is skipped", line=self.next.line)
        while self.next.kind not in ("heading", "sense", "end") and self.next.text not in self.table.columns:
            self.next = next(self.tokens)

    def objective(self) -> None:
        if self.next.section == "rows":
            return
        missing = self.unexpected("Minimize or Maximize")
        if self.next.kind != "heading":
            self.skip_prose("before the objective")
        if self.next.section not in ("minimize", "maximize"):
            raise missing
        self.table.maximize = self.next.section == "maximize"
        self.take("heading")
        self.take("label")
        self.table.offset = self.terms(self.table.costs, 0)

    def sign(self) -> float:
        sign = 1.0
        while text := self.take("sign"):
            sign = -sign if text == "-" else sign
        return sign

    def limit(self) -> float:
        return self.sign() * self.source.limit(self.need("number", "a number"))

    def variable(self) -> int:
        return self.table.columns[self.need("name", "a variable")]

    def listed(self) -> int:
        """A variable in a list, such as that of the integers. An unknown word may be a mistyped heading."""
        if self.next.text not in self.table.columns:
            self.source.note("a variable has a type but no use", self.next.text, self.next.line)
        return self.variable()

    def terms(self, entries: Entries, row: int, may_end_row: bool = False) -> float:
        """Read a sum into `row` of `entries`, and return its constant.

        With `may_end_row`, a sum that has no variable by the end of its line ends there.
        """
        constant, first = 0.0, True
        while self.next.kind == "sign" or (first and self.next.kind in ("number", "name", "symbol")):
            factor, first = self.sign(), False
            if self.take("symbol", "["):
                if entries is not self.table.costs:
                    raise self.source.error("quadratic constraints are not supported in LP files")
                self.squares(factor)
                continue
            if number := self.take("number"):
                factor *= self.source.limit(number)
                if may_end_row and self.next.line > self.source.line:
                    return constant + factor
                if self.next.kind != "name" and not self.take("symbol", "*"):
                    constant += factor
                    if entries is self.table.costs:
                        self.source.number(number)
                    continue
                self.source.number(number)
            entries.add(row, self.variable(), factor, self.source.line)
            may_end_row = False
        return constant

    def squares(self, factor: float) -> None:
        """The rest of `[ 2 x ^ 2 + 3 x * y ] / 2`."""
        while not self.take("symbol", "]"):
            value = factor * self.sign() * self.source.number(self.take("number") or "1")
            first = second = self.variable()
            if self.take("symbol", "^"):
                self.two("the exponent 2")
            else:
                self.need("symbol", "^ 2 or * and a variable", "*")
                second = self.variable()
            self.table.squares.add(first, second, value, self.source.line)
            if self.next.kind != "sign" and self.next.text != "]":
                raise self.unexpected("+, - or ]")
        self.need("symbol", "/ 2 after a quadratic objective", "/")
        self.two("/ 2 after a quadratic objective")

    def two(self, wanted: str) -> None:
        if self.next.kind != "number" or float(self.next.text) != 2:
            raise self.unexpected(wanted)
        self.take("number")

    def sense(self) -> int:
        """-1 for at most, 0 for equal, 1 for at least."""
        text = self.need("sense", "+, - or a comparison")
        return (">" in text) - ("<" in text)

    def row(self) -> None:
        """`name: sum <= limit`, `name: limit <= sum` or `name: limit <= sum <= limit`."""
        entries, row, label = self.table.entries, len(self.labels), self.take("label")
        if label and self.next.text == ":":
            raise self.source.error("special ordered sets are not supported; state them as linear rows")
        before = len(entries.rows)
        constant, sense = self.terms(entries, row), self.sense()
        if len(entries.rows) > before:
            comparisons = [(sense, self.limit())]
        else:
            limit, constant = constant, self.terms(entries, row, may_end_row=True)
            comparisons = [(-sense, limit)]
            if self.next.kind == "sense":
                comparisons.append((self.sense(), self.limit()))
            elif len(entries.rows) == before:  # a row without variables
                comparisons, constant = [(sense, constant)], limit
        if self.next.line == self.source.line and self.next.kind != "label":
            raise self.unexpected("the end of the line (variables belong left of the comparison)")
        if not math.isfinite(constant):
            raise self.source.error("a constant in a sum must be finite")
        lower, upper = self.interval(comparisons, label or "this row")
        self.labels.append(label)
        self.table.sides.append(
            (
                -math.inf if lower is None else lower - constant,
                math.inf if upper is None else upper - constant,
            )
        )

    def interval(self, comparisons: list[tuple[int, float]], name: str) -> tuple[float | None, float | None]:
        if len(comparisons) == 2 and comparisons[0][0] * comparisons[1][0] != -1:
            raise self.source.error("two comparisons must both be <= or both be >=")
        lower = next((limit for sense, limit in comparisons if sense >= 0), None)
        upper = next((limit for sense, limit in comparisons if sense <= 0), None)
        self.table.check_limits(lower, upper, name)
        return lower, upper

    def bound(self) -> None:
        """`x free`, `x <= limit`, `limit <= x` or `limit <= x <= limit`. A later bound replaces an earlier one."""
        comparisons = []
        if self.next.kind != "name":
            limit = self.limit()
            comparisons.append((-self.sense(), limit))
        name, column = self.next.text, self.variable()
        if not comparisons and self.take("name", "free"):
            comparisons = [(1, -math.inf), (-1, math.inf)]
        elif not comparisons or self.next.kind == "sense":
            if self.next.kind != "sense":
                raise self.unexpected("a comparison or the word free")
            comparisons.append((self.sense(), self.limit()))
        for values, end in zip((self.table.lower, self.table.upper), self.interval(comparisons, name)):
            if end is not None:
                values[column] = end

    def finish(self) -> Table:
        table, names = self.table, list(self.table.columns)
        for column, line in self.binary.items():
            lower, upper = table.lower.get(column, 0), table.upper.get(column, 1)
            if -math.inf < lower <= -1 or 2 <= upper < math.inf:
                cause = f"{quoted(names[column])} is binary but has wider bounds, on which readers differ"
                raise self.source.error(f"{cause}; remove them, or list it under General", line)
            table.lower[column], table.upper[column] = max(lower, 0), min(upper, 1)
        table.integer |= self.binary.keys()
        for name in names:
            if name.count("(") != name.count(")"):
                self.source.note("a parenthesis groups nothing, and is read as part of a name", name, 0)
        labels = set(self.labels)
        for row, label in enumerate(self.labels):
            name = label or f"c{row + 1}"
            if label in table.rows:
                self.source.note("a row whose name is taken gets its number appended", label, 0)
                name = f"{label}~{row + 1}"
            while name in table.rows or (name != label and name in labels):
                name += "_"
            table.rows[name] = row
        return table.build()
