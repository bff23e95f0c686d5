"""Declaring a stage: its blocks, couplings and penalties, and the stage after it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from .._compiler.declarations import Declaration, StageSpec, blaming, label
from .._compiler.finite import refuse_nan
from .._compiler.robust import with_proven_signs
from .._compiler.tree import parameter_value, survey
from .._compiler.units import preview, units_of
from .._errors import ModelError
from .._program import Answer, External, Indices, Mask
from .._results.display import html_table, listing
from . import checks

_FAMILIES = {
    "block": "block",
    "blocks": "block",
    "oracle": "block",
    "couple": "coupling",
    "penalty": "penalty",
}


@dataclass(frozen=True, eq=False)
class Block:
    """One block of a stage, as `block` and `blocks` return it."""

    __module__ = "blockopt"

    name: str
    _starts: dict[Any, int] = field(repr=False)
    _columns: Indices | None = field(default=None, repr=False)

    @property
    def variables(self) -> list[cp.Variable]:
        """The variables of which it owns at least one entry."""
        return [variable for variable in self._starts if self.owns(variable).any()]

    def owns(self, variable: cp.Variable) -> Mask:
        """Which entries of `variable` belong to this block."""
        if variable not in self._starts or self._columns is None:
            return np.full(variable.shape, variable in self._starts)
        return np.isin(self._starts[variable] + np.arange(variable.size), self._columns).reshape(
            variable.shape
        )


class Stage:
    """The decisions that are taken at one time. A `Model` is the first stage, and `recourse` adds the next.

    Everything inside a declaration is ordinary CVXPY. A declaration that is refused changes nothing.
    """

    __module__ = "blockopt"

    def __init__(self, stages: list[StageSpec], homes: dict[Any, int], maximize: bool) -> None:
        self._stages, self._depth, self._spec = stages, len(stages) - 1, stages[-1]
        self._homes = homes  # the stage of each variable of the model
        self._maximize = maximize
        self._names: dict[str, set[str]] = {family: set() for family in _FAMILIES.values()}

    def block(
        self, objective: Any, constraints: Any = (), name: str | None = None, *, solver: str | None = None
    ) -> Block:
        """Declare one block: any DCP model, integer or not, bounded or not.

        It owns the variables that it mentions, but for those of earlier stages. `solver` names a solver
        for this block; by default it is chosen by the block's cones.
        """
        with self._declaring("block", name) as name:
            declaration = self._declaration(
                "block", name, objective, constraints, solver=checks.solver(solver)
            )
        self._commit(declaration)
        return Block(name, dict.fromkeys(declaration.owned, 0))

    def blocks(
        self, objective: Any, constraints: Any = (), name: str | None = None, *, solver: str | None = None
    ) -> list[Block]:
        """Declare many blocks at once, in vectorised CVXPY: one for each independent component.

        They are named `name[0]`, `name[1]`, ... in the order of their first variable's entries.
        """
        with self._declaring("blocks", name) as name:
            declaration = self._declaration(
                "blocks", name, objective, constraints, solver=checks.solver(solver)
            )
            if self._is_ready(declaration):
                unit = units_of(declaration)[0]
                form, components = unit.form, unit.components
            else:
                form, components = preview(declaration)
        self._commit(declaration)
        starts = {variable: form.starts[variable] for variable in declaration.owned}
        return [
            Block(f"{name}[{index}]", starts, part.columns) for index, part in enumerate(components) if starts
        ]

    def oracle(
        self,
        solve: Callable[..., Answer | None],
        size: int,
        name: str | None = None,
        *,
        branching: bool = False,
    ) -> cp.Variable:
        """Declare a block known only by `solve(price) -> Answer`, and return its variable of `size` entries.

        `solve` minimises `cost + price @ point`, in a maximising model too. With `branching` its points
        are integer and it also answers `solve(price, lower, upper)`, with None if no point lies within
        those bounds; that lets the search close a duality gap.
        """
        with self._declaring("oracle", name) as name:
            if not callable(solve):
                raise ModelError(f"solve must be a function from a price to an Answer, not {solve!r}.")
            external = External(solve, checks.count("size", size), checks.flag("branching", branching))
        point = cp.Variable(external.size, name=name)
        self._commit(Declaration("oracle", name, variables=(point,), owned=(point,), external=external))
        return point

    def couple(self, constraint: Any, name: str | None = None) -> None:
        """Declare a DCP constraint across blocks. A variable that no block owns lives in the master."""
        with self._declaring("couple", name) as name:
            declaration = self._declaration("couple", name, None, [checks.constraint(constraint)])
        self._commit(declaration)

    def penalize(self, expression: Any, name: str | None = None) -> None:
        """Declare a convex cost across blocks, which is subtracted when maximising.

        Uncertainty in it that the stage has not observed is charged at its worst case, one for each call.
        """
        with self._declaring("penalty", name) as name:
            declaration = self._declaration("penalty", name, expression, ())
        self._commit(declaration)

    def recourse(
        self, observes: Any, risk: Any = None, policy: str = "exact", *, cuts: str | None = None
    ) -> Stage:
        """Return the next stage, which is decided once `observes` is known.

        `observes` is an `Uncertain`, a slice of one, or a list of these. `risk` is `Expectation()`,
        `CVaR(level)` or `WorstCase()`; by default the expectation where there are probabilities, and
        else the worst case. `policy="affine"` makes the stage's variables affine in all that is observed
        so far. `cuts` is "single" or "multi": one cut for all scenarios, or one for each.
        """
        from .._compiler.stages import check_stage

        if self._depth + 1 < len(self._stages):
            raise ModelError(
                f"recourse was already called on {self._spec.name}. Go on with the stage that it returned: "
                "observe several Uncertains at once with a list, or in turn with a further stage."
            )
        spec = StageSpec(f"stage {len(self._stages) + 1}", observes, risk, policy, cuts)
        check_stage(spec, list(self._stages))
        self._stages.append(spec)
        return Stage(self._stages, self._homes, self._maximize)

    def __repr__(self) -> str:
        return f"<blockopt.Stage {self._depth + 1} of {len(self._stages)}: {self._census()}>"

    def _repr_html_(self) -> str:
        """The declarations of this stage and the later ones, by name. Nothing is compiled."""
        rows = [("sense", "maximise" if self._maximize else "minimise")]
        for stage in self._stages[self._depth :]:
            for family, (_, nouns) in _PLURALS.items():
                if names := [each.name for each in stage.declarations if _FAMILIES[each.kind] == family]:
                    rows.append(
                        (f"{stage.name}: {nouns}" if len(self._stages) > 1 else nouns, listing(names))
                    )
        return html_table(rows)

    def _census(self) -> str:
        counts = {noun: len(self._names[family]) for family, noun in _PLURALS.items()}
        return ", ".join(f"{count} {noun[count != 1]}" for noun, count in counts.items() if count) or "empty"

    @contextmanager
    def _declaring(self, kind: str, name: Any) -> Iterator[str]:
        """Settle a declaration's name, and put it in the errors raised inside."""
        family = _FAMILIES[kind]
        taken = self._names[family]
        if name is None:
            number = len(taken) + 1
            while (name := f"{family} {number}") in taken:
                number += 1
        elif not isinstance(name, str) or not name:
            raise ModelError(f"The name of a {family} must be a string with some text, not {name!r}.")
        elif name in taken:
            raise ModelError(
                f"There is already a {family} named {name!r} in {self._spec.name}. Choose another name."
            )
        with blaming(label(kind, name)):
            yield str(name)

    def _declaration(
        self, kind: str, name: str, objective: Any, constraints: Any, solver: str | None = None
    ) -> Declaration:
        """Check a declaration, and compile it if it is ready, so that its mistakes are raised here."""
        is_block, rules = _FAMILIES[kind] == "block", checks.constraints(constraints)
        cost = None if kind == "couple" else checks.cost(objective, self._maximize if is_block else None)
        if cost is not None and is_block and self._maximize:
            cost = -cost
        roots = rules if cost is None else (cost, *rules)
        found = survey(roots)
        if found.uncertains and not all(map(found.is_convex, roots)):
            found = survey(roots := tuple(with_proven_signs(roots)))
            cost, rules = (None, roots) if cost is None else (roots[0], roots[1:])
        if is_block and self._maximize and found.is_concave(cost) and not found.is_convex(cost):
            raise ModelError(
                "The objective is convex, which breaks the DCP rules: a model that maximises needs concave "
                "objectives. Check its sign."
            )
        for root in roots:
            found.check(root)
        owned = self._claim(found.variables, label(kind, name), is_block)
        declaration = Declaration(
            kind,
            name,
            cost,
            rules,
            tuple(found.variables),
            owned,
            tuple(found.uncertains),
            tuple(found.parameters),
            is_linear=cost is None or found.is_affine(cost),
            solver=solver,
        )
        if self._is_ready(declaration):
            units_of(declaration)
        else:
            refuse_nan(roots)
        return declaration

    def _is_ready(self, declaration: Declaration) -> bool:
        """Whether a declaration can be compiled on its own, and now."""
        if self._depth and declaration.uncertains:
            return False
        return all(parameter_value(parameter) is not None for parameter in declaration.parameters)

    def _claim(self, variables: list[Any], claimant: str, is_block: bool) -> tuple[Any, ...]:
        """Those of `variables` that a block of this stage would own."""
        owned = []
        for variable in variables:
            depth = self._homes.get(variable, self._depth)
            owner = self._stages[depth].owners.get(variable)
            if owner is not None and depth > self._depth:
                raise ModelError(
                    f"The variable {variable.name()} belongs to {owner.label} of the later "
                    f"{self._stages[depth].name}, so {self._spec.name} cannot use it. Move this declaration "
                    f"to that stage or, if {variable.name()} is decided here, make it before that block."
                )
            if owner is not None and depth == self._depth and is_block:
                raise ModelError(
                    f"The variable {variable.name()} is in both {owner.label} and {claimant}, and two blocks "
                    "never share one. Give each a variable of its own and couple the two, merge the blocks, "
                    "or declare slices of one variable together with blocks()."
                )
            if is_block and depth >= self._depth:
                owned.append(variable)
        return tuple(owned)

    def _commit(self, declaration: Declaration) -> None:
        self._spec.declarations.append(declaration)
        self._names[_FAMILIES[declaration.kind]].add(declaration.name)
        for variable in declaration.variables:
            depth = self._homes.setdefault(variable, self._depth)
            if depth > self._depth:
                del self._stages[depth].owners[variable]
                self._homes[variable] = self._depth
            if depth >= self._depth:
                self._spec.owners.setdefault(variable, None)
        self._spec.owners.update(dict.fromkeys(declaration.owned, declaration))


_PLURALS = {
    "block": ("block declaration", "block declarations"),
    "coupling": ("coupling", "couplings"),
    "penalty": ("penalty", "penalties"),
}
