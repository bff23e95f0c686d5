"""From the values of a compiled model's variables to those of the variables that the user declared."""

from collections import ChainMap
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from .._compiler.compiled import Compiled
from .._compiler.lowering import joined
from .._compiler.policy import Policy
from .._program import Array
from .lookup import Lookup, Scenario, ScenarioList
from .values import Rules, Values


class Translation:
    """For one first-stage point `x`. `first` has the declared variables that it settles whole.

    `partly` has those of which it settles some entries, with NaN in the others. What it returns can be pickled.
    """

    def __init__(self, compiled: Compiled, x: Array) -> None:
        self.plain, self._copies = compiled.assembly.layout.values(x), compiled.lowering.copies
        self._parts = compiled.lowering.parts
        self._parameters = Values(list(compiled.parameters), compiled.parameters.__getitem__)
        added = {part for parts in self._parts.values() for part, _ in parts}
        declared = [variable for stage in compiled.stages[1:] for variable in stage.owners]
        self.later = [variable for variable in declared if variable not in added]
        first = {variable: value for variable, value in self.plain.items() if variable not in added}
        partly: dict[Any, Array] = {}
        for variable in (variable for variable in self._parts if variable not in added):
            value = joined(variable, self._parts, partial(known, self.plain))
            if not np.isnan(value).any():
                first[variable] = value
                continue
            self.later.append(variable)
            if not np.isnan(value).all():
                partly[variable] = value
        self.first, self.partly = Values.of(first), Values.of(partly)

    def lookup(
        self, value_of: Callable[[Any], Array], uncertains: list[Any], is_stacked: bool, worst_case: Values
    ) -> Lookup:
        """`value_of` gives the `uncertains` and the later stages' plain variables."""
        later = Values(self.later, partial(self._joined, self._parts, value_of), is_stacked)
        data = Values(uncertains, value_of, is_stacked)
        return Lookup([self.first, later], data, worst_case, self._parameters, self.partly)

    def scenarios(self, policy: Policy, worst_case: Values) -> ScenarioList:
        return ScenarioList(len(policy.scenarios), partial(self._scenario, policy, worst_case))

    def rules(self, rules: Mapping[Any, Any]) -> Rules:
        """A variable in pieces has a rule if each piece has one or belongs to the first stage."""
        found = {}
        for variable in self.later:
            pieces = self._pieces(variable)
            own = [rules[piece] for piece in pieces if piece in rules]
            if not own or not all(piece in rules or piece in self.plain for piece in pieces):
                continue
            constant = self._joined(self._parts, lambda piece: rules[piece].constant, variable)
            uncertains = dict.fromkeys(uncertain for rule in own for uncertain in rule.coefficients)
            found[variable] = type(own[0])(
                constant, {u: self._slopes(variable, u, rules) for u in uncertains}
            )
        return Rules(list(found), list(found.values()))

    def copies(self, value_of: Callable[[Any], Array]) -> dict[tuple[int, str], Values]:
        """For each block with copies, its declared variables with one entry for each copy along a first axis."""
        declared = {part: variable for variable, parts in self._parts.items() for part, _ in parts}
        return {
            block: Values(
                list(dict.fromkeys(declared.get(variable, variable) for variable in copies[0])),
                partial(self._by_copy, copies, value_of),
                is_stacked=True,
            )
            for block, copies in self._copies.items()
        }

    def _scenario(self, policy: Policy, worst_case: Values, index: int) -> Scenario:
        response = policy.scenarios[index]
        lookup = self.lookup(partial(known, response.values), policy.uncertains(), False, worst_case)
        return Scenario(response.probability, response.cost, lookup)

    def _by_copy(
        self, copies: list[dict[Any, Any]], value_of: Callable[[Any], Array], variable: Any
    ) -> Array:
        alone = ({v: [(copy, np.arange(v.size))] for v, copy in own.items()} for own in copies)
        return np.array([self._joined(ChainMap(one, self._parts), value_of, variable) for one in alone])

    def _joined(self, parts: Mapping[Any, Any], value_of: Callable[[Any], Array], variable: Any) -> Array:
        return joined(variable, parts, lambda v: self.plain[v] if v in self.plain else value_of(v))

    def _pieces(self, variable: Any) -> list[Any]:
        if variable not in self._parts:
            return [variable]
        return [piece for part, _ in self._parts[variable] for piece in self._pieces(part)]

    def _slopes(self, variable: Any, uncertain: Any, rules: Mapping[Any, Any]) -> Array:
        def of(piece: Any) -> Array:
            slopes = rules[piece].coefficients.get(uncertain) if piece in rules else None
            shape = (uncertain.size, *piece.shape)
            return np.zeros(shape) if slopes is None else slopes.reshape(piece.size, -1).T.reshape(shape)

        by_entry = joined(variable, self._parts, of).reshape(uncertain.size, -1).T
        return by_entry.reshape(variable.shape + uncertain.shape)


def known(values: Mapping[Any, Array], leaf: Any) -> Array:
    """The value of `leaf`, or NaN if it has none."""
    return values[leaf] if leaf in values else np.full(leaf.shape, np.nan)
