"""The tokens of an LP file. The format reserves no word, so a heading is told from a variable by its place."""

import re
from collections.abc import Container, Iterator
from typing import NamedTuple

from .text import Source, quoted

_OBJECTIVES = ("minimize", "maximize")
_LISTS = ("integers", "binaries", "semicontinuous")  # the sections that only list variables

_HEADING = re.compile(
    r"""(?: (?P<minimize>minimi[sz]e|minimum|min) | (?P<maximize>maximi[sz]e|maximum|max)
    | (?P<rows>subject\s+to|such\s+that|s\.t\.|st\.?|lazy\ +constraints|user\ +cuts) | (?P<bounds>bounds?)
    | (?P<unsupported>sos|general\ +constraints|pwlobj|pwl)
    | (?P<integers>generals?|gen|integers?|int) | (?P<binaries>binary|binaries|bin)
    | (?P<semicontinuous>semi-continuous|semis?) | (?P<end>end) ) (?P<colon>\ *:(?=\ *$))? (?!\S|\s*[:<>=])""",
    re.IGNORECASE | re.VERBOSE | re.ASCII | re.MULTILINE,
)
_TOKEN = re.compile(
    r"""(?P<label>(?<!\S)[^\s:<>=+\-*^][^\s:<>=]*+|[^\s:<>=+\-*^]++)\s*:
    | (?P<number>(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?(?![^\s<>=+\-]))
    | (?P<arrow><?->) | (?P<sense>[<>]=?|=[<>=]?) | (?P<sign>[+-])
    | (?P<name>[^\s:<>=+\-*^\[\]/,](?:\([^\s:<>=+*^()\[\]]*\)|\[[^\s:<>=+*^\[\]]*\]|[^\s:<>=+\-*^\[\]])*)
    | (?P<newline>\n\ *) | (?P<symbol>\S)""",
    re.IGNORECASE | re.VERBOSE | re.ASCII,
)
_AHEAD = re.compile(r"(?P<rest>[^\n]*)(?:\s*\n(?P<indent> *)(?P<line>[^\n]*))?")
_END = re.compile(r"^ *end *$", re.IGNORECASE | re.MULTILINE)


class Token(NamedTuple):
    kind: str  # "heading", or a group of _TOKEN
    text: str
    line: int
    section: str = ""  # that a heading opens: a group of _HEADING


class Tokenizer:
    """Splits a text without comments. `variables` holds the names that the parser has met so far."""

    def __init__(self, source: Source, text: str, variables: Container[str]) -> None:
        self.source, self.variables = source, variables
        self.text = "\n" + re.sub(r"[^\S\n ]", " ", text)
        self.last = self.heading = Token("heading", "", 0)
        self.line = self.indent = self.heading_indent = self.last_indent = 0

    def __iter__(self) -> Iterator[Token]:
        text, position = self.text, 0
        while match := _TOKEN.search(text, position):
            kind = match.lastgroup or ""
            if kind == "newline":
                self.line, self.indent, position = self.line + 1, len(match[0]) - 1, match.end()
                continue
            heading = _HEADING.match(text, match.start()) if kind in ("name", "label") else None
            section = next(key for key, word in heading.groupdict().items() if word) if heading else ""
            if heading and self.is_heading(heading, section):
                token = self.heading = Token("heading", heading[section], self.line, section)
                match, self.heading_indent = heading, self.indent
            else:
                token = Token(kind, match[kind], self.line)
            self.last, self.last_indent, position = token, self.indent, match.end()
            self.line += match[0].count("\n")
            yield token

    def is_heading(self, match: re.Match[str], section: str) -> bool:
        """Whether a keyword opens `section`, and is not the name of a variable or a row."""
        word, current, ahead = match[section], self.heading.section, _AHEAD.match(self.text, match.end())
        assert ahead
        is_first, is_deeper = self.last.line < self.line, self.indent > self.heading_indent
        if not current:
            return is_first
        if len(word.split()) > 1:
            return True
        if section in _OBJECTIVES or self.is_whole_objective(ahead):
            return False
        if match["colon"]:
            row_follows = re.search("[<>=+-]", ahead["line"] or "")
            can_hold_it = section == "bounds" or (section == "rows" and current != "rows")
            return not is_deeper and (can_hold_it or not row_follows)
        if self.last.kind in ("sign", "sense", "symbol") and self.last.text != "]":
            return False
        rest = ahead["rest"].strip()
        if rest.startswith(("+", "-", "^", "*")) and (
            section == current or section not in ("rows", "bounds")
        ):
            return False
        if word not in self.variables:
            ends_statement = current in _LISTS or self.last.kind == "name"
            return is_first or ends_statement
        if is_deeper or not is_first:
            return False
        if current not in _LISTS:
            return not rest.lower().startswith(("+", "-", "free"))
        if section == "end":
            return not _END.search(self.text, match.end())
        if max(self.last_indent, len(ahead["indent"] or "")) > self.indent:
            self.source.note(
                "a heading is spelt like a variable, and is read as the heading", word, self.line
            )
            return True
        cause = (
            f"{quoted(word)} may be a heading or the variable of that name; indent it if it is the variable"
        )
        raise self.source.error(cause, self.line)

    def is_whole_objective(self, ahead: re.Match[str]) -> bool:
        """Whether a word is all that stands between the objective's heading and that of the rows."""
        following = _HEADING.match(ahead["line"] or "")
        is_alone = self.last.kind in ("heading", "label") and not ahead["rest"].strip()
        return self.heading.section in _OBJECTIVES and is_alone and bool(following and following["rows"])
