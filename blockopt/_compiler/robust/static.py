"""Costs and constraints whose uncertainty is never observed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from ..._errors import ModelError
from ..._program import Array, Evaluation, Indices
from ..._robust import CounterpartBuilder, Intractable, System
from ..tree import show
from ..walker import Place
from .conic_reading import UncertainData, read


class Part:
    """Rows and terms on the entries of `variables`, followed by columns of their own.

    `rows` has the row of each entry of a constraint, where its price can be read there.
    """

    def __init__(
        self,
        variables: list[Any],
        counterpart: CounterpartBuilder,
        data: UncertainData,
        rows: Indices | None = None,
    ) -> None:
        self.variables, self.problem, self.terms, self.rows = (
            variables,
            counterpart.finish(),
            counterpart.terms,
            rows,
        )
        self.note, self._counterpart, self._data = counterpart.note, counterpart, data

    def worst_case(self, x: Array, evaluations: Sequence[Evaluation]) -> dict[Any, Array]:
        return self._data.values(self._counterpart.worst_member(x, evaluations))


def penalty(expression: Any, name: str, inline: bool = False) -> Part:
    """The worst case of a cost; with `inline`, as rows wherever an exact model is compact."""
    reading = read(expression, ())
    counterpart = CounterpartBuilder(name, reading.builder, reading.data.geometry, reading.signs)
    with refusing(expression):
        counterpart.charge(reading.system, inline)
    return Part(reading.variables, counterpart, reading.data)


def constraint(rule: Any, name: str) -> Part:
    """A constraint that holds for every member of the sets that it mentions."""
    reading = read(None, [rule])
    counterpart = CounterpartBuilder(name, reading.builder, reading.data.geometry, reading.signs)
    with refusing(rule):
        rows = impose(counterpart, reading.system, reading.form.places)
    return Part(reading.variables, counterpart, reading.data, None if isinstance(rule, cp.SOC) else rows)


def impose(counterpart: CounterpartBuilder, system: System, places: Sequence[Place | None]) -> Indices | None:
    """Hold the constraints at `places` of a system. Returns the rows of a lone constraint, if it has such."""
    linear = np.arange(len(system.equal))
    entries = np.concatenate([linear[:0], *(linear[place.rows] for place in places if place)])
    equal, rows = system.equal[entries], None
    if equal.any():
        rows = counterpart.equate(system.rows.take(entries[equal]))
    if not equal.all():
        limited = system.with_costs(entries)
        rows = counterpart.limit(replace(limited, costs=limited.costs.take(np.flatnonzero(~equal))))
    if any(place is None or place.cone_rows.stop for place in places):
        counterpart.charge(replace(system.with_costs(entries), costs=system.costs), inline=True)
    return rows


@contextmanager
def refusing(subject: Any) -> Iterator[None]:
    """Name `subject` where its worst case turns out to be intractable."""
    try:
        yield
    except Intractable as error:
        raise ModelError(f"The worst case of {show(subject)} cannot be proven: {error}") from None
