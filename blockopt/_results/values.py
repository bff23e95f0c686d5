"""Values of variables, uncertains or couplings, found by object or by name."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from .._compiler.tree import dense
from .._program import Array


class Values(Mapping[Any, Any]):
    """Arrays by CVXPY leaf or by its name. Each lookup gives a fresh copy.

    `arrays` may be a function of the key, which is then called when that array is first needed. With
    `is_stacked` each array has a further, first axis. When read from a file the keys are names, and a leaf
    finds the array of its own name and shape.
    """

    def __init__(
        self,
        keys: Sequence[Any] = (),
        arrays: Sequence[Array] | Callable[[Any], Array] = (),
        is_stacked: bool = False,
    ) -> None:
        self._keys, self.is_stacked = list(keys), is_stacked
        self._compute = arrays if callable(arrays) else None
        self._arrays = {} if callable(arrays) else dict(enumerate(map(dense, arrays)))
        self._by_leaf = {key: index for index, key in enumerate(keys) if not isinstance(key, str)}

    @staticmethod
    def of(values: Mapping[Any, Any]) -> Values:
        return values if isinstance(values, Values) else Values(list(values), list(values.values()))

    @property
    def arrays(self) -> list[Array]:
        return [self._array(index) for index in range(len(self))]

    @cached_property
    def names(self) -> list[str]:
        return [key if isinstance(key, str) else key.name() for key in self._keys]

    def __getitem__(self, key: Any) -> Any:
        return self._array(self.position(key)).copy()[()]

    def __contains__(self, key: Any) -> bool:
        return self.count(key) == 1

    def count(self, key: Any) -> int:
        """How many values answer to `key`."""
        return len(self._positions(key))

    def position(self, key: Any) -> int:
        if len(found := self._positions(key)) == 1:
            return found[0]
        name = key.name() if isinstance(key, (cp.Variable, cp.Parameter)) else key
        if found:
            raise KeyError(f"{len(found)} values are named {name!r}. Give their objects distinct names.")
        raise KeyError(f"There is no value for {name!r}.")

    def __iter__(self) -> Iterator[Any]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)

    def __repr__(self) -> str:
        return repr(dict(zip(self.names, self.arrays)))

    def _array(self, index: int) -> Array:
        if self._compute is not None and index not in self._arrays:
            self._arrays[index] = dense(self._compute(self._keys[index]))
        return self._arrays[index]

    def _positions(self, key: Any) -> list[int]:
        if isinstance(key, str):
            return self._by_name.get(key, [])
        if not isinstance(key, (cp.Variable, cp.Parameter)):
            return []
        if self._by_leaf:
            return [self._by_leaf[key]] if key in self._by_leaf else []
        shapes = {index: self._array(index).shape for index in self._by_name.get(key.name(), [])}
        return [index for index, shape in shapes.items() if key.shape in (shape, shape[1:])]

    @cached_property
    def _by_name(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for index, name in enumerate(self.names):
            found.setdefault(name, []).append(index)
        return found


class Rules(Mapping[Any, Any]):
    """Affine decision rules, found by variable or by name as `Values` are."""

    def __init__(self, keys: Sequence[Any] = (), rules: Sequence[Any] = ()) -> None:
        self.constants, self.rules = Values(keys, [rule.constant for rule in rules]), list(rules)

    def __getitem__(self, key: Any) -> Any:
        return self.rules[self.constants.position(key)]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.constants)

    def __len__(self) -> int:
        return len(self.rules)

    def __repr__(self) -> str:
        return repr(dict(zip(self.constants.names, self.rules)))


class WorstDistribution(Mapping[Any, Any]):
    """For each `Uncertain` or its name, `(points, weights)`. `find` gives these when they are first asked for."""

    def __init__(self, find: Callable[[], Any] | None = None) -> None:
        self._find = find

    @staticmethod
    def of(points: Values, weights: Array) -> WorstDistribution:
        known = WorstDistribution()
        known.parts = points, weights
        return known

    @cached_property
    def parts(self) -> tuple[Values, Array]:
        """The points of all uncertains, and the weights that they share."""
        points, weights = (self._find and self._find()) or ({}, np.zeros(0))
        return Values(list(points), list(points.values()), is_stacked=True), weights

    def __getitem__(self, key: Any) -> tuple[Array, Array]:
        return self.parts[0][key], self.parts[1].copy()

    def __iter__(self) -> Iterator[Any]:
        return iter(self.parts[0])

    def __len__(self) -> int:
        return len(self.parts[0])

    def __reduce__(self) -> tuple[Any, ...]:
        return WorstDistribution.of, self.parts

    def __repr__(self) -> str:
        return repr(
            {name: (points, self.parts[1]) for name, points in zip(self.parts[0].names, self.parts[0].arrays)}
        )


class Prices(Mapping[str, Any]):
    """The dual values of all stages' couplings. Those of a later stage are `computed` when first asked for.

    A `later` coupling, given by its depth and name, always answers to a key such as "stage 3: balance". Its
    own name is its key where no other stage uses that name.
    """

    def __init__(
        self, first: dict[str, Any], later: list[tuple[int, str]], computed: Callable[[int], dict[str, Any]]
    ) -> None:
        self._first, self._computed, self._stages = first, computed, dict[int, dict[str, Any]]()
        self._full = {f"stage {depth + 1}: {name}": (depth, name) for depth, name in later}
        self._uses: dict[str, list[str]] = {}
        for full, (_, name) in self._full.items():
            self._uses.setdefault(name, []).append(full)

    def __getitem__(self, key: str) -> Any:
        if key in self._first:
            return self._first[key]
        if len(uses := self._uses.get(key, [key])) > 1:
            raise KeyError(f"{len(uses)} stages have a coupling named {key!r}. Name one, as in {uses[0]!r}.")
        depth, name = self._full[uses[0]]
        if depth not in self._stages:
            self._stages[depth] = self._computed(depth)
        return self._stages[depth][name]

    def __contains__(self, key: object) -> bool:
        return key in self._first or key in self._full or len(self._uses.get(str(key), ())) == 1

    def is_later(self, key: str) -> bool:
        return key not in self._first

    def by_stage(self) -> tuple[dict[str, Any], list[tuple[int, str, Any]]]:
        """The first stage's prices, and the depth, name and prices of each later coupling."""
        return self._first, [(depth, name, self[full]) for full, (depth, name) in self._full.items()]

    def __iter__(self) -> Iterator[str]:
        yield from self._first
        for full, (_, name) in self._full.items():
            yield full if name in self._first or len(self._uses[name]) > 1 else name

    def __len__(self) -> int:
        return len(self._first) + len(self._full)

    def __repr__(self) -> str:
        return repr(dict(self))
