"""The lines of MPS and SMPS files: headings, data and comments, in free or fixed columns."""

import re
from collections.abc import Callable, Container, Iterator
from itertools import pairwise
from typing import TypeVar

from .text import FileError, Source, is_number, quoted

T = TypeVar("T")
Splitter = Callable[[str], list[str]]

TITLES = ("NAME", "TIME", "STOCH")


def in_any_layout(source: Source, parse: Callable[[Splitter], T]) -> T:
    """Parse with fields split at blanks. If that fails, try the layouts in which a name may hold a blank.

    If all fail, the error is that of the layout that got furthest.
    """
    layouts: list[Splitter] = [str.split, _fixed_fields]
    if not source.text.isascii():  # a name may hold a no-break space
        layouts.append(re.compile(r"[^ \t]+").findall)
    errors = []
    for split in layouts:
        source.noted.clear()
        try:
            return parse(split)
        except FileError as error:
            errors.append(error)
    raise max(errors, key=lambda error: error.line)


def _fixed_fields(line: str) -> list[str]:
    """Names stand in columns 5-12, 15-22 and 40-47. Columns 73-80 may number the line."""
    if len(line.rstrip()) <= 80 and line[61:72].isspace():
        line = line[:72]
    if (line[0] + line[3:4] + line[12:14] + line[22:24]).strip():
        return line.split()
    fields = [line[1:3], line[4:12], line[14:22]]
    if (line[36:39] + line[47:49]).strip():  # a long number or a comment
        fields += line[24:].split()
    else:
        fields += [*line[24:36].split(), line[39:47], *line[49:].split()]
    return [word for field in fields if (word := field.strip())]


def records(
    source: Source, headings: Container[str], split: Splitter, is_name: Callable[[str], bool]
) -> Iterator[tuple[str | None, list[str]]]:
    """The lines up to ENDATA, as `(heading, its further words)` or `(None, fields)`.

    `is_name` says whether a word names a row or a column. That tells data from headings and comments.
    """

    def holds_data(words: list[str]) -> bool:
        if "'MARKER'" in words or (len(words) > 1 and is_name(words[0]) and is_name(words[1])):
            return True
        fields = words[:3] if words[0] == "*" else words  # "* x row 1" is a line that was commented out
        return any(is_name(first) and is_number(second) for first, second in pairwise(fields))

    lines, heading, has_data, indents, title = source.lines("*"), "", False, False, None
    for line in lines:
        words, indented = split(line), line[0].isspace()
        if not words:
            continue
        if words[0][0] == "*" and not (is_name(words[0]) or holds_data(words)):
            source.note("an indented line that begins with * is read as a comment")
            continue
        if "$" in line:
            words = _without_comment(words, is_name)
        keyword = words[0].upper()
        if keyword in headings and not holds_data(words):
            could_be_data = has_data and (indented or any(map(is_number, words[2:])))
            if len(words) == 1 or not could_be_data or (keyword == "CSECTION" and not indented):
                if title and not heading and keyword not in TITLES:
                    raise title
                if (heading := keyword) == "ENDATA":
                    break
                yield heading, words[1:]
                continue
        if not heading:
            title = title or source.error(f"expected a section such as NAME, found {quoted(line)}")
            source.note("text before the first section is skipped")
            continue
        if indents and not indented and keyword in headings and keyword != heading:
            raise source.error(f"{quoted(line)} may be a heading or data; indent it if it is data")
        has_data, indents = True, indented
        yield None, words
    else:
        raise (not heading and title) or source.error("the file ends without ENDATA; it may be cut off")
    for line in lines:
        words = line.split()
        is_heading = len(words) == 1 and words[0].upper() in headings and words[0].upper() != "ENDATA"
        if is_heading or (line[0].isspace() and holds_data(words)):
            raise source.error(f"found {quoted(line)} after ENDATA; move it before ENDATA or remove it")
        source.note("text after ENDATA is skipped")


def _without_comment(words: list[str], is_name: Callable[[str], bool]) -> list[str]:
    """A comment begins with $, in place of the third or a later field. A name may begin with $ too."""
    for index, word in enumerate(words[1:], 1):
        if word[0] == "$" and (index > 1 or word == "$") and not is_name(word):
            return words[:index]
    return words
