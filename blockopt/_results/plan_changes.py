"""A solution in which the user has given some first-stage variables other values."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from .._compiler.compiled import Compiled
from .._compiler.constraints import violation
from .._compiler.mentions import selected, unsliced
from .._compiler.tree import evaluate, kind_of, show, survey
from .._compiler.units import Unit
from .._errors import ModelError
from .._program import Array, Indices


class PlanChanges:
    """`x` is the solution with the values taken so far, and `changed` has the plain variables that differ."""

    def __init__(self, compiled: Compiled, solution: Array) -> None:
        self._compiled, self._solution, self.x = compiled, solution, solution.copy()
        self._places, self.changed = compiled.assembly.layout.places, set[Any]()

    def take(self, key: Any, value: Any) -> bool:
        """Give a variable, a slice of one or its name this value. False if the first stage decides none of it."""
        if isinstance(key, str):
            named = [v for v in (*self._places, *self._compiled.lowering.parts) if v.name() == key]
            if len(named) > 1:
                raise ModelError(f"{len(named)} variables are named {key!r}. Give the object itself.")
            key = named[0] if named else None
        if kind_of(unsliced(key)) != "variable":
            return False
        variable, picks = selected(key)
        pieces = [
            (piece, entries) for piece, entries in self._pieces(variable) if np.isin(entries, picks).any()
        ]
        if not pieces:
            return False
        given = np.full(variable.size, np.nan)
        try:
            given[picks] = np.broadcast_to(np.asarray_chkfinite(value, float), key.shape).ravel()
        except (TypeError, ValueError) as error:
            raise ModelError(
                f"The value of {show(key)} must be finite numbers of shape {key.shape}."
            ) from error
        for piece, entries in pieces:
            columns = self._places[piece]
            self.x[columns] = np.where(np.isnan(given[entries]), self.x[columns], given[entries])
            if (self.x[columns] != self._solution[columns]).any():
                self.changed.add(piece)
        return True

    def extra_cost(self) -> float:
        """How much the changes add to the first stage's certain cost, which is infinite outside its domain."""
        if not self.changed:
            return 0.0
        extra, before = 0.0, self._compiled.parameters | self._compiled.assembly.layout.values(self._solution)
        for unit in self._touched():
            if unit.declaration.external:
                raise ModelError(
                    f"The cost of {unit.declaration.label} is known only at its own answers, so its variable "
                    "cannot be given another value."
                )
            if unit.cost is not None:
                extra += evaluate(unit.cost, self._values).item() - evaluate(unit.cost, before).item()
        return math.inf if math.isnan(extra) else extra

    def violation(self) -> float:
        """The most by which the changes break a certain constraint, a bound or an integrality."""
        if not self.changed:
            return 0.0
        rules = [rule for variable in self.changed for rule in variable.domain]
        for unit in self._touched():
            rules += [rule for rule in unit.declaration.constraints if not survey([rule]).uncertains]
        columns = np.concatenate([self._places[variable] for variable in self.changed])
        problem = self._compiled.program.monolith
        columns = columns[problem.integer[columns]]
        nearest = np.clip(np.round(self.x[columns]), problem.lower[columns], problem.upper[columns])
        misses = [abs(self.x[columns] - nearest).max(initial=0), *(violation(r, self._values) for r in rules)]
        return float(np.nan_to_num(misses, nan=math.inf, posinf=math.inf).max())

    @cached_property
    def _values(self) -> dict[Any, Any]:
        return self._compiled.parameters | self._compiled.assembly.layout.values(self.x)

    def _touched(self) -> Iterator[Unit]:
        placed = self._compiled.assembly.placed
        return (each.unit for each in placed if not self.changed.isdisjoint(each.unit.declaration.variables))

    def _pieces(self, variable: Any) -> list[tuple[Any, Indices]]:
        """The first stage's plain variables within `variable`, each with its entries there."""
        lowering = self._compiled.lowering
        summed = {original for copies in lowering.copies.values() for original in copies[0]}
        pieces = [(variable, np.arange(variable.size))]
        if variable in lowering.parts and variable not in summed:
            pieces = lowering.parts[variable]
        if any(piece in summed and lowering.parts[piece][0][0] in self._places for piece, _ in pieces):
            raise ModelError(
                f"{variable.name()} is a sum over a block's copies, which does not say what each copy does. To "
                "price that plan, couple the variable to its value and solve."
            )
        return [(piece, entries) for piece, entries in pieces if piece in self._places]
