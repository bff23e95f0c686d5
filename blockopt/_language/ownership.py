"""Which stage decides each variable, and which block owns it.

A variable has one stage and at most one block, until `decides` or a second block names some of its entries.
From then on it is *shared*, and those rules hold for each entry.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._compiler.declarations import Declaration, StageSpec
from .._compiler.mentions import mentioned_entries, selected, unsliced
from .._compiler.names import entry_name
from .._compiler.tree import kind_of, show
from .._errors import ModelError
from .._program import Indices

_NEVER = np.iinfo(int).max
_MATRIX_ATTRIBUTES = ("symmetric", "PSD", "NSD", "diag", "sparsity")


class _Entries:
    """The entries of a shared variable. `home` is the stage of those that no stage names in `decides`."""

    def __init__(self, variable: Any, skip_zeros: bool) -> None:
        self.variable, self.skip_zeros, self.home = variable, skip_zeros, _NEVER
        self.decided = np.full(variable.size, -1)  # the stage that names it in `decides`
        self.block = np.full(variable.size, None)  # the declaration that owns it
        self.first_use = np.full(variable.size, _NEVER)
        self.users: dict[Declaration, Indices] = {}

    def mentioned_by(self, roots: Sequence[Any]) -> Indices:
        found = mentioned_entries(roots, {self.variable}, skip_zeros=self.skip_zeros)
        return found.get(self.variable, np.zeros(0, int))

    def decided_at(self, depth: int, entries: Indices) -> Indices:
        """Those of `entries` that belong to this stage, once it has mentioned them."""
        decided = self.decided[entries]
        return entries[np.where(decided < 0, min(self.home, depth), decided) == depth]

    def add(self, depth: int, declaration: Declaration, entries: Indices) -> None:
        if declaration.is_block:
            self.block[self.decided_at(depth, entries)] = declaration
        if (self.decided[entries] < 0).any():
            self.home = min(self.home, depth)
        self.first_use[entries] = np.minimum(self.first_use[entries], depth)
        self.users[declaration] = entries

    def name(self, entry: int) -> str:
        return entry_name(self.variable.name(), entry, self.variable.shape)


class Claim(NamedTuple):
    """The variables of which a new declaration would own something, and its `entries` of shared variables."""

    owned: tuple[Any, ...]
    entries: dict[Any, Indices]
    shared: dict[Any, _Entries]

    def shares(self, depth: int) -> dict[Any, Indices]:
        """The entries of each shared variable that would be its own, as a block of this stage."""
        return {v: record.decided_at(depth, self.entries[v]) for v, record in self.shared.items()}


class Ownership:
    """The record for all stages of a model. Only `commit` and `decide` change it."""

    def __init__(self, stages: list[StageSpec]) -> None:
        self.stages = stages
        self.homes: dict[Any, int] = {}  # for each variable, the first stage that mentions it
        self._shared: dict[Any, _Entries] = {}

    def claim(self, depth: int, variables: list[Any], roots: Sequence[Any], block: str | None) -> Claim:
        """What a declaration in the stage at `depth` would own. `block` is its label, if it is a block."""
        owned, entries, shared = [], {}, {}
        for variable in variables:
            home = self.homes.get(variable, depth)
            owner, record = self.stages[home].owners.get(variable), self._shared.get(variable)
            if record is None and owner is not None and home > depth:
                raise self._too_early(variable.name(), owner, home, depth)
            if record is None and owner is not None and home == depth and block:
                if owner.external or _has_structure(variable):
                    raise _in_two_blocks(variable.name(), owner, block)
                record = self._history(variable, skip_zeros=False)
            if record is not None:
                shared[variable], entries[variable] = record, record.mentioned_by(roots)
                self._check(record, depth, entries[variable], block)
            if block and (
                home >= depth if record is None else len(record.decided_at(depth, entries[variable]))
            ):
                owned.append(variable)
        return Claim(tuple(owned), entries, shared)

    def commit(self, depth: int, declaration: Declaration, claim: Claim | None = None) -> None:
        stage = self.stages[depth]
        stage.declarations.append(declaration)
        for variable in declaration.variables:
            home = self.homes.setdefault(variable, depth)
            if home > depth:
                del self.stages[home].owners[variable]
                self.homes[variable] = depth
            if home >= depth:
                stage.owners.setdefault(variable, None)
        shared = claim.shared if claim else {}
        stage.owners.update(
            {variable: declaration for variable in declaration.owned if variable not in shared}
        )
        for variable, record in shared.items():
            self._share(record)
            record.add(depth, declaration, declaration.entries[variable])

    def decide(self, stage: StageSpec, decides: Any) -> None:
        """Append `stage`, which decides these variables or slices of variables."""
        depth, named, records = len(self.stages), _named_entries(decides), []
        for variable, entries in named.items():
            if len(entries) < variable.size and _has_structure(variable):
                raise ModelError(
                    f"The entries of {variable.name()} are tied by its attributes, so one stage decides them "
                    "all. Name the whole variable in decides."
                )
            records.append(record := self._shared.get(variable) or self._history(variable, skip_zeros=True))
            if len(again := entries[record.decided[entries] >= 0]):
                before = self.stages[record.decided[again[0]]].name
                raise ModelError(
                    f"{record.name(again[0])} is already decided in {before}. Name it only once."
                )
            if len(used := entries[record.first_use[entries] < depth]):
                user = next(each for each, own in record.users.items() if used[0] in own)
                raise ModelError(
                    f"{stage.name.capitalize()} cannot decide {record.name(used[0])}, because {user.label} of "
                    f"{self.stages[record.first_use[used[0]]].name} uses it. Declare that on the entries that "
                    "its own stage decides, or give bounds as cp.Variable(bounds=...)."
                )
        for record in records:
            self._share(record)
            record.decided[named[record.variable]], record.skip_zeros = depth, True
        stage.decides = named
        self.stages.append(stage)

    def owned_entries(self, declaration: Declaration, variable: Any) -> Indices | None:
        """The entries of a shared variable that a block owns. None if the variable is not shared."""
        if variable not in declaration.entries:
            return None
        entries = declaration.entries[variable]
        return entries[self._shared[variable].block[entries] == declaration]

    def _history(self, variable: Any, skip_zeros: bool) -> _Entries:
        """The record of a variable that is not yet shared, from the declarations so far."""
        record = _Entries(variable, skip_zeros)
        for depth in range(self.homes.get(variable, len(self.stages)), len(self.stages)):
            for each in self.stages[depth].declarations:
                if any(variable is other for other in each.variables):
                    entries = np.arange(variable.size) if each.external else record.mentioned_by(each.roots)
                    record.add(depth, each, entries)
        return record

    def _share(self, record: _Entries) -> None:
        if record.variable not in self._shared:
            self._shared[record.variable] = record
            for declaration, entries in record.users.items():
                declaration.entries[record.variable] = entries
                declaration.cache.clear()

    def _check(self, record: _Entries, depth: int, entries: Indices, block: str | None) -> None:
        if len(late := entries[record.decided[entries] > depth]):
            raise ModelError(
                f"{record.name(late[0])} is decided in the later {self.stages[record.decided[late[0]]].name}, "
                f"so {self.stages[depth].name} cannot use it. Move this declaration to that stage, or leave "
                "that entry out."
            )
        if depth < record.home < _NEVER and (record.decided[entries] < 0).any():
            for entry in np.flatnonzero((record.decided < 0) & record.block.astype(bool))[:1]:
                raise self._too_early(record.name(entry), record.block[entry], record.home, depth)
        own = record.decided_at(depth, entries) if block else entries[:0]
        for entry in own[record.block[own].astype(bool)][:1]:
            raise _in_two_blocks(record.name(entry), record.block[entry], block)

    def _too_early(self, name: str, owner: Declaration, home: int, depth: int) -> ModelError:
        return ModelError(
            f"The variable {name} belongs to {owner.label} of the later {self.stages[home].name}, so "
            f"{self.stages[depth].name} cannot use it. Move this declaration to that stage or, if {name} is "
            "decided here, make it before that block."
        )


def _in_two_blocks(name: str, owner: Declaration, claimant: str | None) -> ModelError:
    return ModelError(
        f"The variable {name} is in both {owner.label} and {claimant}, and two blocks never share one. Give "
        "each a variable or a slice of its own and couple the two, or merge the blocks."
    )


def _has_structure(variable: Any) -> bool:
    return any(variable.attributes[name] is not False for name in _MATRIX_ATTRIBUTES)


def _named_entries(decides: Any) -> dict[Any, Indices]:
    named: dict[Any, list[Indices]] = {}
    waiting = [] if decides is None else [decides]
    while waiting:
        item = waiting.pop()
        if isinstance(item, (list, tuple)):
            waiting += reversed(item)
            continue
        if kind_of(unsliced(item)) != "variable":
            raise ModelError(
                f"A stage cannot decide {show(item)}. Give a variable, a slice of one such as x[t], or a list."
            )
        source, picks = selected(item)
        named.setdefault(source, []).append(picks)
    return {variable: np.unique(np.concatenate(parts)) for variable, parts in named.items()}
