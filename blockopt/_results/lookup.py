"""The one way to index: by variable, `Uncertain`, parameter, name or expression."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, overload

import cvxpy as cp
import numpy as np

from .._compiler.batch import evaluate_many
from .._compiler.mentions import mentioned_entries
from .._compiler.tree import evaluate, kind_of, show, survey
from .._program import Array
from .display import listing, plural
from .frames import frame
from .values import Values


@dataclass(frozen=True, eq=False, repr=False)
class Lookup:
    """The values of a model's leaves. One that differs between scenarios has a further, first axis.

    An uncertain takes its value from `data`, or else from `worst_case`. But a key that would vary only through
    uncertains that have a worst case is taken at that worst case. `partly` has the first stage's entries of
    variables that span several stages, and NaN for the others. `overrides` come before `variables`.
    """

    variables: Sequence[Values] = ()
    data: Values = field(default_factory=Values)
    worst_case: Values = field(default_factory=Values)
    parameters: Values = field(default_factory=Values)
    partly: Values = field(default_factory=Values)
    overrides: Values = field(default_factory=Values)

    __iter__ = None  # indexing does not make it a sequence

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            return self._named(key)
        if not isinstance(key, cp.Expression):
            raise KeyError(f"Index with a variable, an Uncertain, a name or an expression, not {show(key)}.")
        found = survey([key])
        values = self._settled(key, found.variables)
        values |= {
            variable: self._variable(variable) for variable in found.variables if variable not in values
        }
        values |= {each: self.parameters[each] for each in found.parameters if each in self.parameters}
        varies = any(value.ndim > leaf.ndim for leaf, value in values.items())
        values |= self._uncertains(found.uncertains, varies)
        if kind_of(key) in ("variable", "uncertain"):
            return values[key]
        stacks = {leaf: value for leaf, value in values.items() if value.ndim > leaf.ndim}
        if not stacks:
            return evaluate(key, values)[()]
        return np.array(evaluate_many(key, values, stacks, len(next(iter(stacks.values())))))

    def __repr__(self) -> str:
        return f"<values of {listing(self.overrides.names or [name for v in self.variables for name in v.names])}>"

    def columns(self) -> Iterator[tuple[str, Any, Any]]:
        """The name, the key and the value of each uncertain in `data` and each variable."""
        for values in (self.data, *self.variables):
            yield from zip(values.names, values, values.arrays)

    def frame(self, index: str, leading: Mapping[str, Any], keys: Sequence[Any]) -> Any:
        """A table with one row a scenario: the `leading` columns, and then `keys` or else all `columns`."""
        count = len(next(iter(leading.values())))
        chosen = [(key_name(key), key, self._by_scenario(key)) for key in keys] or list(self.columns())
        arrays = []
        for name, key, value in chosen:
            is_stacked = self._is_stacked(key, value)
            arrays.append((name, value if is_stacked else np.broadcast_to(value, (count, *np.shape(value)))))
        return frame(index, leading, arrays)

    def _by_scenario(self, key: Any) -> Any:
        """As indexing, but an uncertain that has a value in each scenario is never at its worst case."""
        others = [each for each in self.worst_case if not self.data.count(each)]
        return replace(self, worst_case=Values(others, self.worst_case.__getitem__))[key]

    def _is_stacked(self, key: Any, value: Array) -> bool:
        if isinstance(key, str):
            return any(values.is_stacked and values.count(key) for values in (self.data, *self.variables))
        return bool(np.ndim(value) > key.ndim)

    def _settled(self, key: Any, variables: list[Any]) -> dict[Any, Array]:
        """The variables that span several stages, but of which `key` mentions only the first stage's entries."""
        spanning = {variable: self.partly[variable] for variable in variables if variable in self.partly}
        return {
            variable: np.nan_to_num(spanning[variable])
            for variable, entries in (mentioned_entries([key], spanning) if spanning else {}).items()
            if not np.isnan(spanning[variable].flat[entries]).any()
        }

    def _named(self, name: str) -> Any:
        count = sum(values.count(name) for values in self.variables)
        if count > 1:
            raise KeyError(
                f"{count} variables are named {name!r}. Index with the object, or give distinct names."
            )
        if count:
            return self._variable(name)
        if self.data.count(name) or self.worst_case.count(name):
            return self._uncertains([name], False)[name]
        return self.parameters[name]

    def _variable(self, key: Any) -> Any:
        return next((values for values in (self.overrides, *self.variables) if values.count(key)), Values())[
            key
        ]

    def _uncertains(self, keys: Sequence[Any], varies: bool) -> dict[Any, Any]:
        if self.data.is_stacked and not varies and all(map(self.worst_case.count, keys)):
            return {key: self.worst_case[key] for key in keys}
        return {key: (self.data if self.data.count(key) else self.worst_case)[key] for key in keys}


def key_name(key: Any) -> str:
    """What a table calls a key: its own name, an expression's label, or else its formula."""
    return key if isinstance(key, str) else getattr(key, "label", None) or show(key)


@dataclass(frozen=True, eq=False)
class Scenario:
    """One path of the data, with the decisions along it. Index it as a result.

    `cost` is the whole objective along the path. `probability` is None if the worst case is taken over a set
    without probabilities.
    """

    probability: float | None
    cost: float
    _lookup: Lookup = field(repr=False)

    @property
    def values(self) -> dict[Any, Any]:
        """The value of each variable and each observed uncertain."""
        return {key: np.array(value) for _, key, value in self._lookup.columns()}

    __iter__ = None

    def __getitem__(self, key: Any) -> Any:
        return self._lookup[key]


class ScenarioList(Sequence[Scenario]):
    """The scenarios of a result, each made when it is asked for."""

    def __init__(self, count: int, make: Callable[[int], Scenario]) -> None:
        self._count, self._make = count, make

    def __len__(self) -> int:
        return self._count

    @overload
    def __getitem__(self, index: int) -> Scenario: ...
    @overload
    def __getitem__(self, index: slice) -> list[Scenario]: ...
    def __getitem__(self, index: Any) -> Any:
        picked = range(self._count)[index]
        return list(map(self._make, picked)) if isinstance(picked, range) else self._make(picked)

    def __repr__(self) -> str:
        return f"<{plural(self._count, 'scenario')}>"
