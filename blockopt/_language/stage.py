"""Declaring a stage: its blocks, couplings and penalties, and the stage after it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import cvxpy as cp

from .._compiler.chance import check_chance
from .._compiler.collector import collector_paused
from .._compiler.declarations import Declaration, StageSpec, blaming, label
from .._compiler.finite import refuse_nan
from .._compiler.robust import with_proven_signs
from .._compiler.stages import check_stage
from .._compiler.tree import parameter_value, survey
from .._compiler.units import units_of
from .._errors import ModelError
from .._program import Answer, External
from .._results.display import html_table, listing
from . import checks
from .block import Block, component_blocks
from .ownership import Claim, Ownership

_FAMILIES = {
    "block": "block",
    "blocks": "block",
    "oracle": "block",
    "couple": "coupling",
    "penalty": "penalty",
}


class Stage:
    """The decisions that are taken at one time. A `Model` is the first stage, and `recourse` adds the next.

    Everything inside a declaration is ordinary CVXPY. A declaration that is refused changes nothing.
    """

    __module__ = "blockopt"

    def __init__(self, stages: list[StageSpec], homes: Ownership, maximize: bool) -> None:
        self._stages, self._ownership, self._homes = stages, homes, homes.homes
        self._depth, self._spec, self._maximize = len(self._stages) - 1, self._stages[-1], maximize
        self._names: dict[str, set[str]] = {family: set() for family in _FAMILIES.values()}

    def block(
        self,
        objective: Any = 0,
        constraints: Any = (),
        name: str | None = None,
        *,
        solver: str | None = None,
        copies: int = 1,
    ) -> Block:
        """Declare one block: any DCP model, integer or not, bounded or not.

        It owns the variables that it mentions, but for those of earlier stages. Blocks may own different
        entries of one variable. `solver` names a solver for this block; by default its cones decide.

        With `copies` there are that many identical blocks. Outside the block its variables then stand for
        their sum over the copies, and `result.copies(block)` gives the solution of each.
        """
        with self._declaring("block", name) as name:
            options = {"solver": checks.solver(solver), "copies": checks.count("copies", copies)}
            declaration, claim = self._declaration("block", name, objective, constraints, **options)
        self._commit(declaration, claim)
        share = partial(self._ownership.owned_entries, declaration)
        return Block(name, dict.fromkeys(declaration.owned), None, self._depth, share)

    def blocks(
        self, objective: Any = 0, constraints: Any = (), name: str | None = None, *, solver: str | None = None
    ) -> list[Block]:
        """Declare many blocks at once, in vectorised CVXPY: one for each independent component.

        They are named `name[0]`, `name[1]`, ... in the order of their first variable's entries.
        """
        with self._declaring("blocks", name) as name:
            declaration, claim = self._declaration(
                "blocks", name, objective, constraints, solver=checks.solver(solver)
            )
            share = partial(self._ownership.owned_entries, declaration)
            blocks = component_blocks(declaration, self._depth, claim.shares(self._depth), share)
        self._commit(declaration, claim)
        return blocks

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

    def couple(self, constraint: Any, name: str | None = None, *, probability: float | None = None) -> None:
        """Declare a DCP constraint across blocks. A variable that no block owns lives in the master.

        Each constraint of a list or a dict becomes a coupling, named `name[0]`, `name[1]`, ... or by its key.

        With a `probability` it is one chance constraint: all its entries, and all constraints of a list, must hold
        together in scenarios that have at least that probability.
        """
        if probability is not None:
            self._couple_by_chance(constraint, name, probability)
            return
        made, pending = [], set[str]()
        for own, item in checks.couplings(constraint, name):
            with self._declaring("couple", own, pending) as own:
                made.append(self._declaration("couple", own, None, [checks.constraint(item)]))
            pending.add(own)
        for declaration, claim in made:
            self._commit(declaration, claim)

    def penalize(self, expression: Any, name: str | None = None) -> None:
        """Declare a convex cost across blocks, which is subtracted when maximising.

        Uncertainty in it that the stage has not observed is charged at its worst case, one for each call.
        """
        with self._declaring("penalty", name) as name:
            declaration, claim = self._declaration("penalty", name, expression, ())
        self._commit(declaration, claim)

    def recourse(
        self,
        observes: Any,
        risk: Any = None,
        policy: str = "exact",
        *,
        cuts: str | None = None,
        decides: Any = None,
    ) -> Stage:
        """Return the next stage, which is decided once `observes` is known.

        `observes` is an `Uncertain`, a slice or an affine function of one, or a list of these.
        `risk` is a measure such as `Expectation()`, `CVaR(level)`, `WorstCase()` or `Wasserstein(radius)`, or a
        weighted sum of measures; by default the expectation where there are probabilities, and
        else the worst case. `policy="affine"` makes the stage's variables affine in all that is observed
        so far. `cuts` is "single" or "multi": one cut for all scenarios, or one for each.

        `decides` lists variables, or slices such as `x[t]`, that belong to the new stage. Any other variable
        belongs whole to the first stage that mentions it.
        """
        if self._depth + 1 < len(self._stages):
            raise ModelError(
                f"recourse was already called on {self._spec.name}. Go on with the stage that it returned: "
                "observe several Uncertains at once with a list, or in turn with a further stage."
            )
        spec = StageSpec(f"stage {len(self._stages) + 1}", observes, risk, policy, cuts)
        check_stage(spec, self._stages)
        self._ownership.decide(spec, decides)
        return Stage(self._stages, self._ownership, self._maximize)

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

    def _couple_by_chance(self, constraints: Any, name: str | None, probability: Any) -> None:
        rules = [checks.constraint(item) for _, item in checks.couplings(constraints, name)]
        with self._declaring("couple", name) as name:
            if not checks.number("probability", probability, "above 0 and at most 1", most=1.0):
                raise ModelError("probability must be above 0 and at most 1, not 0.")
            if self._depth:
                raise ModelError(
                    f"A chance constraint ties scenarios together, and {self._spec.name} decides each on its own. "
                    "Declare it on the model, in first-stage variables, or put a price on the shortfall."
                )
            declaration, claim = self._declaration(
                "couple", name, None, rules, probability=float(probability)
            )
            check_chance(declaration)
        self._commit(declaration, claim)

    def _census(self) -> str:
        counts = {noun: len(self._names[family]) for family, noun in _PLURALS.items()}
        return ", ".join(f"{count} {noun[count != 1]}" for noun, count in counts.items() if count) or "empty"

    @contextmanager
    def _declaring(self, kind: str, name: Any, pending: Collection[str] = ()) -> Iterator[str]:
        """Settle a declaration's name, and put it in the errors raised inside."""
        family = _FAMILIES[kind]
        taken = self._names[family]
        if name is None:
            number = len(taken) + len(pending) + 1
            while (name := f"{family} {number}") in taken or name in pending:
                number += 1
        elif not isinstance(name, str) or not name:
            raise ModelError(f"The name of a {family} must be a string with some text, not {name!r}.")
        elif name in taken or name in pending:
            raise ModelError(
                f"There is already a {family} named {name!r} in {self._spec.name}. Choose another name."
            )
        with blaming(label(kind, name)), collector_paused():
            yield str(name)

    def _declaration(
        self, kind: str, name: str, objective: Any, constraints: Any, **options: Any
    ) -> tuple[Declaration, Claim]:
        """Check a declaration, and compile it if it is ready, so that its mistakes are raised here."""
        is_block, rules = _FAMILIES[kind] == "block", checks.constraints(constraints)
        if is_block and not rules and checks.is_constraint_list(objective):
            objective, rules = 0, checks.constraints(objective)
        objective = 0 if objective is None and rules else objective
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
        claim = self._ownership.claim(
            self._depth, found.variables, roots, label(kind, name) if is_block else None
        )
        declaration = Declaration(
            kind,
            name,
            cost,
            rules,
            tuple(found.variables),
            claim.owned,
            tuple(found.uncertains),
            tuple(found.parameters),
            is_linear=cost is None or found.is_affine(cost),
            entries=claim.entries,
            **options,
        )
        if self._is_ready(declaration):
            units_of(declaration)
        else:
            refuse_nan(roots)
        return declaration, claim

    def _is_ready(self, declaration: Declaration) -> bool:
        """Whether a declaration can be compiled on its own, and now."""
        if declaration.entries or declaration.probability or (self._depth and declaration.uncertains):
            return False
        return all(parameter_value(parameter) is not None for parameter in declaration.parameters)

    def _commit(self, declaration: Declaration, claim: Claim | None = None) -> None:
        self._ownership.commit(self._depth, declaration, claim)
        self._names[_FAMILIES[declaration.kind]].add(declaration.name)


_PLURALS = {
    "block": ("block declaration", "block declarations"),
    "coupling": ("coupling", "couplings"),
    "penalty": ("penalty", "penalties"),
}
