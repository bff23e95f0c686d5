"""GCG's decomposition files, which say the block of each row."""

from typing import NamedTuple

import numpy as np

from .._program import Indices, Sparse
from .._program.arrays import components
from .table import Table
from .text import Source, quoted

_SETTINGS = ("PRESOLVED", "NBLOCKS", "INCOMPLETE", "CONSDEFAULTMASTER")
_BLOCK_ROWS = ("BLOCK", "BLOCKCONSS", "BLOCKCONS")
_MASTER_ROWS = ("MASTERCONSS", "MASTERCONS")
_BLOCK_COLUMNS = ("BLOCKVARS", "BLOCKVAR")
_OTHER_COLUMNS = tuple(kind + end for kind in ("MASTER", "STATIC", "LINKING") for end in ("VAR", "VARS"))
KEYWORDS = {*_SETTINGS, *_BLOCK_ROWS, *_MASTER_ROWS, *_BLOCK_COLUMNS, *_OTHER_COLUMNS}
_COUPLING, _UNLISTED = -1, -2


class RowBlocks(NamedTuple):
    of_row: Indices  # the block of each row, from 0, or -1 for a coupling
    numbers: list[int]  # the file's own number for each block
    unlisted: int  # the rows that are couplings because the file leaves them out


def parse_dec(source: Source, table: Table) -> RowBlocks:
    """Rows that the file leaves out are couplings, as in GCG, unless it says that it is incomplete."""
    rows = {name.replace(" ", "_"): row for row, name in enumerate(table.rows)}  # as GCG spells them
    rows |= {name: row for row, name in enumerate(table.rows)}
    columns = set(table.columns)
    of_row = np.full(len(table.rows), _UNLISTED)
    blocks: dict[int, int] = {}
    settings: dict[str, int] = {}
    section, block = "", _COUPLING
    lines = (line.partition("\\")[0].strip() for line in source.lines())
    words = (word for line in lines for word in ([line] if line in rows else line.split()))
    for word in words:
        lists_rows = section in _BLOCK_ROWS + _MASTER_ROWS
        if word.upper() in KEYWORDS and not (lists_rows and word in rows):
            section, block = word.upper(), _COUPLING
            if section in _SETTINGS + _BLOCK_ROWS + _BLOCK_COLUMNS:
                value = next(words, "")
                if not (value.isascii() and value.isdigit() and len(value) < 10):
                    raise source.error(f"expected a whole number after {section}, found {quoted(value)}")
                settings[section] = int(value)
            if section in _BLOCK_ROWS:
                block = blocks.setdefault(settings[section], len(blocks))
        elif lists_rows:
            if word not in rows:
                hint = "; the file is for a presolved model" if settings.get("PRESOLVED") else ""
                raise source.error(f"the model has no row {quoted(word)}{hint}")
            if of_row[rows[word]] not in (_UNLISTED, block):
                raise source.error(f"the row {quoted(word)} is listed in two places")
            of_row[rows[word]] = block
        elif section in _BLOCK_COLUMNS + _OTHER_COLUMNS:
            if word not in columns:
                raise source.error(f"the model has no variable {quoted(word)}")
            source.note("a list of variables has no effect, as variables follow their rows", word)
        elif section:
            raise source.error(f"expected NBLOCKS, BLOCK or MASTERCONSS, found {quoted(word)}")
        else:
            source.note("text before the first keyword is skipped")

    incomplete = settings.get("INCOMPLETE") == 1 or settings.get("CONSDEFAULTMASTER") == 0
    if "NBLOCKS" not in settings and not incomplete:
        raise source.error("NBLOCKS is missing")
    count, filled = settings.get("NBLOCKS", len(blocks)), len(np.unique(of_row[of_row >= 0]))
    ends_early = section in _SETTINGS + _BLOCK_ROWS and _UNLISTED in of_row and not incomplete
    if filled > count or (filled < count and ends_early):
        raise source.error(f"NBLOCKS is {count}, but {filled} have rows; the file may be cut off")
    if incomplete:
        _complete(of_row, table.problem.matrix, len(blocks))
    last = max(blocks, default=0)
    numbers = [*blocks, *range(last + 1, last + 2 + of_row.max(initial=-1) - len(blocks))]
    return RowBlocks(np.maximum(of_row, _COUPLING), numbers, int(np.sum(of_row == _UNLISTED)))


def _complete(of_row: Indices, matrix: Sparse, count: int) -> None:
    """Give each unlisted row the one block that it is connected to, or a new one if there is none."""
    rows = np.flatnonzero(of_row != _COUPLING)
    part, blocks = components(matrix[rows])[0], of_row[rows]
    first, last = np.full(sum(matrix.shape), count), np.full(sum(matrix.shape), _UNLISTED)
    np.minimum.at(first, part[blocks >= 0], blocks[blocks >= 0])
    np.maximum.at(last, part, blocks)
    found = np.where(first == last, first, _UNLISTED)
    new = np.unique(part[last[part] == _UNLISTED])
    found[new] = count + np.arange(len(new))
    of_row[rows] = np.where(blocks >= 0, blocks, found[part])
