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
from .._compiler.units import latest_units, preview
from .._program import Indices, Mask


@dataclass(frozen=True, eq=False)
class Block:
    """One block of a stage, as `block` and `blocks` return it."""

    __module__ = "blockopt"

    name: str
    _starts: dict[Any, Any] = field(repr=False)  # for each variable, the component of each entry
    _columns: int | None = field(default=None, repr=False)  # its component; None if it is a whole declaration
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
            owned &= self._starts[variable] == self._columns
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
    count = len(found.stack)
    owner = np.full(max(form.problem.size, int(found.columns.max(initial=0)) + 1), -1)
    owner[found.columns] = positions(count).repeat(np.diff(found.stack.columns))
    owners = {}
    for variable in declaration.owned:
        piece, entries = own.get(variable, (variable, slice(None)))
        owners[variable] = np.full(variable.size, -1)
        owners[variable][entries] = owner[form.columns(piece)]
    names = [f"{declaration.name}[{index}]" for index in range(count)]
    return list(map(Block, names, repeat(owners), range(count), repeat(depth), repeat(share)))
