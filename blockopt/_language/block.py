"""The handles that `block` and `blocks` return."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import repeat
from typing import Any

import cvxpy as cp
import numpy as np

from .._compiler.affine import positions
from .._compiler.declarations import Declaration
from .._compiler.lowering import Pieces, in_pieces
from .._compiler.split import cut_at
from .._compiler.units import latest_units, preview
from .._program import Indices, Mask


@dataclass(frozen=True, eq=False)
class Block:
    """One block of a stage, as `block` and `blocks` return it."""

    __module__ = "blockopt"

    name: str
    _starts: dict[Any, Any] = field(repr=False)  # each variable's columns in the declaration; None for all
    _columns: Indices | None = field(default=None, repr=False)  # this block's columns there; None for all
    _depth: int = field(default=0, repr=False)
    _share: Callable[[Any], Indices | None] | None = field(default=None, repr=False)  # of a shared variable

    @property
    def variables(self) -> list[cp.Variable]:
        """The variables of which it owns at least one entry."""
        return [variable for variable in self._starts if self.owns(variable).any()]

    def owns(self, variable: cp.Variable) -> Mask:
        """Which entries of `variable` belong to this block."""
        owned = np.full(variable.size, variable in self._starts)
        if variable in self._starts and self._columns is not None:
            owned &= np.isin(self._starts[variable], self._columns)
        if self._share and (entries := self._share(variable)) is not None:
            owned &= np.isin(positions(variable.size), entries)
        return owned.reshape(variable.shape)


def component_blocks(
    declaration: Declaration, depth: int, shares: dict[Any, Indices], share: Callable[[Any], Indices | None]
) -> list[Block]:
    """One block for each component of a call to `blocks`, which owns these `shares` of shared variables."""
    if not declaration.owned:
        return []
    pieces = {v: Pieces(v, np.isin(positions(v.size), own).astype(int)) for v, own in shares.items()}
    own = {v: cut.parts[-1] for v, cut in pieces.items() if v in set(declaration.owned)}
    plain = in_pieces(declaration, pieces, {piece for piece, _ in own.values()}) if pieces else declaration
    units = latest_units(plain)
    form, found = (units[0].form, units[0].components) if units and units[0].components else preview(plain)
    columns = {}
    for variable in declaration.owned:
        piece, entries = own.get(variable, (variable, slice(None)))
        columns[variable] = np.full(variable.size, -1)
        columns[variable][entries] = form.columns(piece)
    if units:
        names = [block.name for block in units[0].blocks]
    else:
        names = [f"{declaration.name}[{index}]" for index in range(len(found.problems))]
    spans = cut_at(found.columns, found.starts)
    return list(map(Block, names, repeat(columns), spans, repeat(depth), repeat(share)))
