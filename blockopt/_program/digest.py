"""Fingerprints of plain data, which are the same in every process."""

import hashlib
from collections.abc import Callable
from functools import cached_property
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from .conic import Conic
from .program import Program

Identity: TypeAlias = tuple[str, dict[str, Any]]  # a tag, and fields by name

_CONIC_FIELDS = (
    *("cost", "curvature", "offset", "lower", "upper", "integer"),
    *("matrix", "row_lower", "row_upper", "cone_matrix", "cone_offset", "cones"),
)


def digest(item: Any, translate: Callable[[Any], Any] = lambda item: item) -> str:
    """A fingerprint of numbers, strings, arrays, containers, and objects made of those.

    Stored checkpoints hold these fingerprints, so a class of ours states what is hashed in a method
    `identity()`, and renaming the class or its attributes changes nothing. Any other object is hashed by its
    class name and attributes, without cached properties.

    `translate` sees each part first, and may put something plainer in its place.
    """
    state, stack = hashlib.sha256(), [item]
    while stack:
        item = translate(stack.pop())
        if isinstance(item, np.ndarray) and item.dtype.kind in "biuf":
            state.update(repr(item.shape).encode() + item.astype("<f8").tobytes())
        elif sp.issparse(item):
            rows = sp.csr_array(item, copy=True)
            rows.sum_duplicates()
            stack.append(("sparse", rows.shape, rows.data, rows.indices, rows.indptr))
        elif isinstance(item, (tuple, list)):
            state.update(b"[%d" % len(item))
            stack.extend(item)
        elif isinstance(item, dict):
            stack.append(sorted(item.items(), key=lambda entry: str(entry[0])))
        elif isinstance(item, np.ndarray):
            stack.append(item.tolist())
        elif isinstance(item, slice):
            stack.append(("slice", item.start, item.stop, item.step))
        elif isinstance(item, Conic):
            stack.append(("Conic", {name: getattr(item, name) for name in _CONIC_FIELDS}))
        elif callable(getattr(type(item), "identity", None)):
            stack.append(item.identity())
        elif hasattr(item, "__dict__"):
            own = {
                name: value
                for name, value in vars(item).items()
                if not isinstance(getattr(type(item), name, None), cached_property)
            }
            stack.append((type(item).__name__, own))
        else:
            state.update(repr(float(item) if isinstance(item, (Real, np.bool_)) else item).encode() + b",")
    return state.hexdigest()


def outline(program: Program) -> str:
    """A digest of a program's arrays. Of a user's oracle it has the name and size, and of a term its inputs."""
    blocks = [
        problem.digest() if isinstance(problem := block.problem, Conic) else (block.name, problem.size)
        for block in program.blocks
    ]
    return digest((blocks, program.shared.digest(), [term.inputs for term in program.terms]))
