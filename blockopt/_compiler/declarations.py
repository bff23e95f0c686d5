"""What a user has declared, still as CVXPY objects."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._errors import ModelError
from .._program import External, Indices
from .tree import parameter_value, survey

_NOUNS = {
    "blocks": "blocks",
    "block": "block",
    "oracle": "oracle",
    "couple": "coupling",
    "penalty": "penalty",
}


def label(kind: str, name: str) -> str:
    """How messages refer to a declaration."""
    return f"{_NOUNS[kind]} {name!r}"


@contextmanager
def blaming(subject: str) -> Iterator[None]:
    """Name `subject` in any ModelError raised inside."""
    try:
        yield
    except ModelError as error:
        if subject in str(error):
            raise
        raise ModelError(f"In {subject}: {error}") from error.__cause__


@dataclass(frozen=True, eq=False)
class Declaration:
    """One call to `block`, `blocks`, `oracle`, `couple` or `penalize`. Its `cost` is to be minimised."""

    kind: str  # "block", "blocks", "oracle", "couple" or "penalty"
    name: str
    cost: Any = None
    constraints: tuple[Any, ...] = ()
    variables: tuple[Any, ...] = ()  # all that it mentions
    owned: tuple[Any, ...] = ()  # those of them that belong to its blocks
    uncertains: tuple[Any, ...] = ()
    parameters: tuple[Any, ...] = ()
    is_linear: bool = True  # whether its cost is affine
    solver: str | None = None
    external: External | None = None
    probability: float | None = None  # with which a coupling's constraints must hold together
    copies: int = 1
    copy_of: Declaration | None = None  # the block that it repeats, on variables of its own
    entries: dict[Any, Indices] = field(
        default_factory=dict
    )  # those it mentions, of variables with many owners
    cache: dict[Any, Any] = field(default_factory=dict, repr=False)  # its latest compiled form

    def __getstate__(self) -> dict[str, Any]:
        """A pickle leaves out the compiled form, whose worst cases may hold solvers."""
        return vars(self) | {"cache": {}}

    @property
    def label(self) -> str:
        return label(self.kind, self.name)

    @property
    def is_block(self) -> bool:
        return self.kind in ("block", "blocks", "oracle")

    @property
    def roots(self) -> tuple[Any, ...]:
        return self.constraints if self.cost is None else (self.cost, *self.constraints)

    def but(self, **changes: Any) -> Declaration:
        """A rewritten declaration. A block owns whatever variables the rewriting brings in."""
        changed = replace(self, cache={}, copy_of=None, **changes)
        found, borrowed = survey([*changed.owned, *changed.roots]), set(self.variables) - set(self.owned)
        return replace(
            changed,
            variables=tuple(found.variables),
            owned=tuple(v for v in found.variables if v not in borrowed) if changed.is_block else (),
            uncertains=tuple(found.uncertains),
            parameters=tuple(found.parameters),
            is_linear=changed.cost is None or found.is_affine(changed.cost),
        )


@dataclass(eq=False)
class StageSpec:
    """A stage's declarations, with the arguments of the `recourse` call that made it."""

    name: str
    observes: Any = None
    risk: Any = None
    policy: str = "exact"
    cuts: str | None = None
    decides: dict[Any, Indices] = field(default_factory=dict)  # the flat entries that `decides` names
    declarations: list[Declaration] = field(default_factory=list)
    owners: dict[Any, Declaration | None] = field(default_factory=dict)  # None: the master

    @property
    def variables(self) -> list[Any]:
        return list(self.owners)


def fingerprint(parameters: Iterable[Any]) -> bytes:
    """A digest that changes whenever the value of one of `parameters` does."""
    if not parameters:
        return b""
    state = hashlib.sha1(usedforsecurity=False)
    for parameter in parameters:
        value = parameter_value(parameter)
        if sp.issparse(value):
            entries = sp.coo_array(value)
            value = np.concatenate([entries.data, *entries.coords])
        state.update(b"unset" if value is None else np.asarray(value, float).tobytes())
    return state.digest()
