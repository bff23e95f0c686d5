"""`write`: a model as an MPS file, with its blocks in a DEC file."""

import math
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from .._errors import ModelError
from .._language.model import Model
from .._program import Conic, Program
from .dec import KEYWORDS
from .text import FileError, plain_name, save

_LONGEST_NAME = 200  # bytes; SCIP takes 255, and a repeated name needs room for its number
_HEADINGS = {"NAME", "OBJSENSE", "QSECTION", "QCMATRIX", "CSECTION"}  # to HiGHS, even on an indented line


def write(model: Model, path: str | os.PathLike[str]) -> None:
    """Write `model` to `path` (.mps or .mps.gz) in free MPS, and its blocks to a .dec file beside it.

    The model must be linear, but for squares in its cost, and have no uncertainty, stage or oracle.
    """
    path = Path(path).expanduser()
    if plain_name(path).suffix.lower() != ".mps" or path.suffix.lower() not in (".mps", ".gz"):
        raise FileError(path, "the name must end in .mps or .mps.gz")
    if not isinstance(model, Model):
        raise ModelError(
            f"write takes a Model, not a {type(model).__name__}; see decompose for a cvxpy.Problem."
        )
    program = _deterministic(model)
    columns = _portable([program.column_name(column) for column in range(program.shared.size)], _column_name)
    labels = [program.row_name(row) for row in range(len(program.shared.row_lower))]
    spans = [range(len(labels))]
    for block in program.blocks:
        assert isinstance(block.problem, Conic)
        spans.append(range(len(labels), len(labels) + len(block.problem.row_lower)))
        labels += [f"{block.name}.row[{row}]" for row in range(len(spans[-1]))]
    *rows, objective = _portable([*labels, "objective"], _row_name)
    save(path, _mps(program.monolith, model.maximize, objective, rows, columns))
    save(plain_name(path).with_suffix(".dec"), _dec(rows, spans[0], [span for span in spans[1:] if span]))


def _deterministic(model: Model) -> Program:
    program = model._assemble().program
    if program.terms or len(model._stages) > 1:
        raise ModelError(
            "MPS cannot hold uncertainty or stages. For finite scenarios, use extensive_form(model)."
        )
    for name, problem in [("a coupling or a penalty", program.shared)] + [
        (f"the block {block.name!r}", block.problem) for block in program.blocks
    ]:
        if not isinstance(problem, Conic):
            raise ModelError(f"MPS cannot hold {name}, which is known only by its oracle.")
        if problem.cones:
            raise ModelError(
                f"MPS cannot hold the cones of {name}. Use extensive_form(model) for a cvxpy.Problem."
            )
    return program


def _printable(name: str) -> str:
    """One word that begins no comment."""
    name = "".join(character if character.isprintable() else "_" for character in name.replace(", ", ","))
    name = re.sub(r"^[*$]|[ \\'\"]", "_", name)
    return name.encode()[:_LONGEST_NAME].decode(errors="ignore") or "_"


def _column_name(name: str) -> str:
    name = _printable(name)
    return name + "_" * (name.upper() in _HEADINGS)


def _row_name(name: str) -> str:
    """GCG ends a word at any of -+:<>= and after leading digits, and knows its keywords anywhere."""
    name = re.sub(r"[-+:<>=]|^(?=[0-9]+[^0-9])", "_", name.replace(">=", "ge").replace("<=", "le"))
    name = _printable(name)
    return name + "_" * (name.upper() in KEYWORDS)


def _portable(names: list[str], clean: Callable[[str], str]) -> list[str]:
    """The names cleaned, and numbered where they repeat. One that needs no change keeps its spelling."""
    cleaned = list(map(clean, names))
    taken: dict[str, int] = {}
    for index in sorted(range(len(names)), key=lambda index: cleaned[index] != names[index]):
        stem = name = cleaned[index]
        while name in taken:
            taken[stem] += 1
            name = f"{stem}~{taken[stem]}"
        taken[name], cleaned[index] = 1, name
    return cleaned


def _record(kind: str, *fields: str | float) -> str:
    """A line in the columns of fixed MPS, as far as its fields fit. SCIP misreads some short free lines."""
    padded = (text + " " * (8 - len(text.encode())) for text in map(str, fields))
    return f" {kind:2} {'  '.join(padded)}".rstrip()


def _mps(
    problem: Conic, maximize: bool, objective: str, rows: list[str], columns: list[str]
) -> Iterator[str]:
    sign, taken = -1 if maximize else 1, {*rows, *columns}
    rhs, ranges, bounds = (_unused(name, taken) for name in ("RHS", "RANGE", "BOUND"))
    sides = list(zip(rows, problem.row_lower.tolist(), problem.row_upper.tolist()))
    yield from ["NAME blockopt", *["OBJSENSE", "    MAX"] * maximize, "ROWS", _record("N", objective)]
    for name, lower, upper in sides:
        yield _record("E" if lower == upper else "G" if lower > -math.inf else "L", name)

    yield "COLUMNS"
    matrix, marked = problem.matrix.tocsc(), False
    for column, (name, cost) in enumerate(zip(columns, (sign * problem.cost + 0.0).tolist())):
        if marked != problem.integer[column]:
            marked = not marked
            yield _record("", "MARKER", "'MARKER'", "'INTORG'" if marked else "'INTEND'")
        span = slice(*matrix.indptr[column : column + 2])
        if cost or span.start == span.stop:
            yield _record("", name, objective, cost)
        for row, value in zip(matrix.indices[span].tolist(), matrix.data[span].tolist()):
            yield _record("", name, rows[row], value)
    if marked:
        yield _record("", "MARKER", "'MARKER'", "'INTEND'")

    yield "RHS"
    if problem.offset:
        yield _record("", rhs, objective, -sign * float(problem.offset))
    for name, lower, upper in sides:
        if side := lower if lower > -math.inf else min(upper, 1e30):
            yield _record("", rhs, name, side)
    if widths := [(name, upper - lower) for name, lower, upper in sides if 0 < upper - lower < math.inf]:
        yield from ["RANGES", *(_record("", ranges, name, width) for name, width in widths)]

    yield "BOUNDS"
    for name, lower, upper, integer in zip(
        columns, problem.lower.tolist(), problem.upper.tolist(), problem.integer
    ):
        if lower or upper < 0:
            yield _record("LO", bounds, name, lower) if lower > -math.inf else _record("MI", bounds, name)
        if upper < math.inf or integer:  # an integer column without a bound would be read as binary
            yield _record("UP", bounds, name, upper) if upper < math.inf else _record("PL", bounds, name)
    if problem.curvature.any():
        yield "QUADOBJ"
        for column in np.flatnonzero(problem.curvature).tolist():
            yield _record("", columns[column], columns[column], sign * float(problem.curvature[column]))
    yield "ENDATA"


def _unused(name: str, taken: set[str]) -> str:
    """HiGHS takes a vector that is named like a row or a column for that row or column."""
    while name in taken:
        name += "_"
    return name


def _dec(rows: list[str], couplings: range, blocks: list[range]) -> Iterator[str]:
    yield from ["PRESOLVED", "0", "NBLOCKS", str(len(blocks))]
    for number, span in enumerate(blocks, 1):
        yield from [f"BLOCK {number}", *rows[span.start : span.stop]]
    yield from ["MASTERCONSS", *rows[: couplings.stop]]
