"""Reading and writing files as text, and errors and notes that name a file and a line."""

import bz2
import codecs
import gzip
import lzma
import math
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .._errors import ModelError

MAX_BYTES = 2**29  # of text, after decompression
INFINITE = 1e20  # model files write infinity as any number from here on
COMPRESSED = (".gz", ".bz2", ".xz")

_OPENERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {  # UTF-32 first: its little-endian mark begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([de][+-]?\d+)?|inf|infinity)", re.IGNORECASE)


class FileError(ModelError):
    """A fault in an input file."""

    def __init__(self, path: Path, cause: str, line: int = 0) -> None:
        super().__init__(f"{path}, line {line}: {cause}" if line else f"{path}: {cause}")
        self.path, self.cause, self.line = path, cause, line

    def __reduce__(self) -> tuple[Any, ...]:
        return FileError, (self.path, self.cause, self.line)


@dataclass
class Source:
    """A file's text, the line that its parser has reached, and the parser's notes for the user."""

    path: Path
    text: str
    line: int = 0
    noted: dict[str, tuple[int, str, int]] = field(default_factory=dict)  # cause: first line, name, count

    @property
    def notes(self) -> list[str]:
        notes = []
        for cause, (line, name, count) in self.noted.items():
            examples = [quoted(name)] * bool(name) + [f"{count:,} in all"] * (count > 1)
            place = self.path.name + f", line {line}" * bool(line)
            notes.append(f"{place}: {cause}" + f" ({'; '.join(examples)})" * bool(examples) + ".")
        return notes

    def note(self, cause: str, name: str = "", line: int | None = None) -> None:
        """Record that something is skipped, or read by a convention. Line 0 stands for the whole file."""
        line, name, count = self.noted.get(cause, (self.line if line is None else line, name, 0))
        self.noted[cause] = line, name, count + 1

    def lines(self, comments: str | tuple[str, ...] = ()) -> Iterator[str]:
        """The lines that are not blank and do not begin with one of `comments`."""
        for self.line, content in enumerate(self.text.rstrip().split("\n"), 1):  # noqa: B020
            if content and not content.isspace() and not content.startswith(comments):
                yield content

    def error(self, cause: str, line: int | None = None) -> FileError:
        return FileError(self.path, cause, self.line if line is None else line)

    def limit(self, word: str) -> float:
        """A number that may be infinite. Fortran's 1D3 is 1E3."""
        try:
            value = float(word if word[-1:] in "fFyY" else word.replace("D", "e").replace("d", "e"))
        except ValueError:
            value = math.nan
        if math.isnan(value) or "_" in word:
            hint = "; write decimals with a point and no separators" if "," in word else ""
            raise self.error(f"expected a number, found {quoted(word)}{hint}")
        return value if abs(value) < INFINITE else math.copysign(math.inf, value)

    def number(self, word: str) -> float:
        try:
            if -INFINITE < (value := float(word)) < INFINITE and "_" not in word:
                return value
        except ValueError:
            pass  # `limit` knows the rarer forms, and says what is wrong
        value = self.limit(word)
        if math.isinf(value):
            raise self.error(f"expected a finite number (below {INFINITE:g}), found {quoted(word)}")
        return value


def is_number(word: str) -> bool:
    return bool(_NUMBER.fullmatch(word))


def quoted(text: str) -> str:
    """A piece of a file, short enough for a message."""
    text = text.strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")


def load(path: Path) -> Source:
    """Read a file however it was compressed, encoded and broken into lines."""
    text = _decode(path, _read_bytes(path))
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise FileError(
            path, f"found the byte {control[0]!r}: this is not a text file, or it is damaged", line
        )
    if not text or text.isspace():
        raise FileError(path, "the file is empty")
    return Source(path, text)


def _read_bytes(path: Path) -> bytes:
    too_large = FileError(
        path, f"holds more than the limit of {MAX_BYTES / 2**20:g} MiB of text; build such a model in Python"
    )
    try:
        if path.stat().st_size > MAX_BYTES:
            raise too_large
        if not path.is_file():
            raise FileError(path, "this is not a regular file")
        with path.open("rb") as file:
            head = file.read(5)
        opener = next((opener for magic, opener in _OPENERS.items() if head.startswith(magic)), None)
        if opener is None:
            return path.read_bytes()
        with opener(path) as file:
            while file.read(2**20):  # measure first, so that a refusal takes no memory
                if file.tell() > MAX_BYTES:
                    raise too_large
            file.seek(0)
            return file.read()
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        cause = getattr(error, "strerror", None) or f"the compressed file is cut off or damaged ({error})"
        raise FileError(path, cause) from None


def _decode(path: Path, data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and len(data) > 1 and (data[0] == 0) != (data[1] == 0):
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is None:  # keywords and numbers are ASCII, so a code page only spells names
            return data.removeprefix(codecs.BOM_UTF8).decode("latin-1")
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise FileError(path, f"the {encoding.upper()} text is cut off or damaged", line) from None


def save(path: Path, lines: Iterable[str]) -> None:
    try:
        with (gzip.open if path.suffix.lower() == ".gz" else open)(path, "wt", encoding="utf-8") as file:
            file.writelines(line + "\n" for line in lines)
    except OSError as error:
        raise FileError(path, f"cannot be written: {error.strerror}") from None


def plain_name(path: Path) -> Path:
    """`path` without the suffix of its compression."""
    return path.with_suffix("") if path.suffix.lower() in COMPRESSED else path


def beside(path: Path, suffixes: tuple[str, ...]) -> Path | None:
    """The companion of `path` with one of `suffixes`, in either letter case, compressed or not."""
    plain = plain_name(path)
    candidates = (
        path.with_name(stem + spelling + packing)
        for stem in (plain.stem, plain.name)
        for suffix in suffixes
        for spelling in (suffix, suffix.upper())
        for packing in ("", *COMPRESSED)
    )
    return next((candidate for candidate in candidates if candidate.is_file()), None)
