"""Results and solutions for other programs to read."""

import json
import math
import os
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from .._files.text import FileError, save
from .._results import Result


def as_json(result: Result) -> str:
    """Strict JSON, in which a missing or infinite number is null."""
    numbers = {"value": result.value, "bound": result.bound, "gap": result.gap}
    summary: dict[str, Any] = {"status": result.status, "route": result.route}
    summary |= {
        key: None if value is None or not math.isfinite(value) else value for key, value in numbers.items()
    }
    summary |= {"message": result.message, "notes": result.notes, "stats": asdict(result.stats)}
    return json.dumps(summary, allow_nan=False, default=lambda number: number.item())


def check_target(path: Path, inputs: Iterable[Any]) -> None:
    """Refuse now, and not after a long solve, a file that cannot or must not be written."""
    if os.path.isdir(path) or not os.access(path if os.path.exists(path) else path.parent, os.W_OK):
        raise FileError(path, "cannot be written; check that its folder exists and that it is not one itself")
    if any(each and _is_same_file(path, os.path.expanduser(each)) for each in inputs):
        raise FileError(path, "is an input; choose another name for the output")


def _is_same_file(path: Path, other: str) -> bool:
    if os.path.exists(path) and os.path.exists(other):
        return path.samefile(other)
    return os.path.realpath(path) == os.path.realpath(other)


def write_solution(path: Path, names: Iterable[str], result: Result) -> None:
    """A JSON object, or else lines of name and value after `=obj=`, as MIPLIB's solutions are."""
    values = {name: np.asarray(result[name]).tolist() for name in names}
    if path.suffix.lower() == ".json":
        save(path, [json.dumps(values)])
        return
    lines = [f"=obj= {result.value!r}"]
    for name, value in values.items():
        entries = (
            [(f"[{index}]", each) for index, each in enumerate(value)] if np.ndim(value) else [("", value)]
        )
        lines += [f"{name}{index} {each!r}".removesuffix(".0") for index, each in entries]
    save(path, lines)
