"""`write`: a model as an MPS file, with its blocks in a DEC file."""

import math
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from .._errors import ModelError
from .._language.model import Model
from .._program import Conic, Program
from .text import FileError, plain_name, save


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
    columns = _distinct(map(program.column_name, range(program.shared.size)))
    labels = [program.row_name(row) for row in range(len(program.shared.row_lower))]
    spans = [range(len(labels))]
    for block in program.blocks:
        assert isinstance(block.problem, Conic)
        spans.append(range(len(labels), len(labels) + len(block.problem.row_lower)))
        labels += [f"{block.name}.row[{row}]" for row in range(len(spans[-1]))]
    objective, *rows = _distinct(["objective", *labels])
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


def _distinct(names: Iterable[str]) -> list[str]:
    """The names without blanks or comment marks, and numbered where they repeat."""
    taken: dict[str, int] = {}
    for name in names:
        stem = name = re.sub(r"^[*$]|[\s\\'\"]", "_", name.replace(", ", ",")) or "_"
        while name in taken:
            taken[stem] += 1
            name = f"{stem}~{taken[stem]}"
        taken[name] = 1
    return list(taken)


def _mps(
    problem: Conic, maximize: bool, objective: str, rows: list[str], columns: list[str]
) -> Iterator[str]:
    sign = -1 if maximize else 1
    sides = list(zip(rows, problem.row_lower.tolist(), problem.row_upper.tolist()))
    yield from ["NAME blockopt", *["OBJSENSE", "    MAX"] * maximize, "ROWS", f" N {objective}"]
    for name, lower, upper in sides:
        yield f" {'E' if lower == upper else 'G' if lower > -math.inf else 'L'} {name}"

    yield "COLUMNS"
    matrix, marked = problem.matrix.tocsc(), False
    for column, (name, cost) in enumerate(zip(columns, (sign * problem.cost + 0.0).tolist())):
        if marked != problem.integer[column]:
            marked = not marked
            yield f"    MARKER 'MARKER' '{'INTORG' if marked else 'INTEND'}'"
        span = slice(*matrix.indptr[column : column + 2])
        if cost or span.start == span.stop:
            yield f"    {name} {objective} {cost!r}"
        for row, value in zip(matrix.indices[span].tolist(), matrix.data[span].tolist()):
            yield f"    {name} {rows[row]} {value!r}"
    if marked:
        yield "    MARKER 'MARKER' 'INTEND'"

    yield "RHS"
    if problem.offset:
        yield f"    RHS {objective} {-sign * float(problem.offset)!r}"
    for name, lower, upper in sides:
        if side := lower if lower > -math.inf else min(upper, 1e30):
            yield f"    RHS {name} {side!r}"
    if ranges := [
        f"    RANGE {name} {upper - lower!r}" for name, lower, upper in sides if 0 < upper - lower < math.inf
    ]:
        yield from ["RANGES", *ranges]

    yield "BOUNDS"
    for name, lower, upper, integer in zip(
        columns, problem.lower.tolist(), problem.upper.tolist(), problem.integer
    ):
        if lower or upper < 0:
            yield f" LO BOUND {name} {lower!r}" if lower > -math.inf else f" MI BOUND {name}"
        if upper < math.inf or integer:  # an integer column without a bound would be read as binary
            yield f" UP BOUND {name} {upper!r}" if upper < math.inf else f" PL BOUND {name}"
    if problem.curvature.any():
        yield "QUADOBJ"
        for column in np.flatnonzero(problem.curvature).tolist():
            yield f"    {columns[column]} {columns[column]} {sign * float(problem.curvature[column])!r}"
    yield "ENDATA"


def _dec(rows: list[str], couplings: range, blocks: list[range]) -> Iterator[str]:
    yield from ["PRESOLVED", "0", "NBLOCKS", str(len(blocks))]
    for number, span in enumerate(blocks, 1):
        yield from [f"BLOCK {number}", *rows[span.start : span.stop]]
    yield from ["MASTERCONSS", *rows[: couplings.stop]]
