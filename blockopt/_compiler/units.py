"""One declaration as arrays, kept until one of its parameters changes."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression

from .._errors import ModelError
from .._plan import THRESHOLDS
from .._program import Block, Builder, Conic, Indices, Sparse
from .._program.blocks import BlockRun
from .._program.template import Template
from . import robust
from .affine import positions
from .canonical import Form, canonicalize
from .conditioning import badly_scaled
from .declarations import Declaration, blaming, fingerprint
from .split import Components, components
from .tree import parameter_value, show, survey
from .walker import Place


class RobustCost(NamedTuple):
    """A cost or a constraint with unobserved uncertainty, and what the robust compiler made of it."""

    source: Any
    part: Any
    columns: Indices  # where the columns of `part.problem` are in the unit
    inputs: tuple[Sparse, ...]  # of each of `part.terms`, over those columns


@dataclass(eq=False)
class Unit:
    """`form` with its `hedges` embedded is `template`, whose `leading` columns belong to others.

    A unit is cut into `blocks`, one for each of its `components`, or else it joins the master.
    """

    declaration: Declaration
    form: Form
    cost: Any  # the expression behind the cost of `form`
    template: Template
    leading: int
    hedges: list[RobustCost]
    place: Place | None  # a coupling's rows
    components: Components | None = None
    blocks: Sequence[Block] = ()
    wiring: tuple[int, bytes] | None = None  # the program columns that its terms have been made to read

    @cached_property
    def complaint(self) -> str | None:
        """Where its data is badly scaled, if anywhere."""
        found = badly_scaled(self.form, self.leading)
        return found and f"In {self.declaration.label}, {found}"


def units_of(declaration: Declaration, symbolic: Collection[Any] = ()) -> list[Unit]:
    """The compiled declaration. Its uncertains outside `symbolic` are taken at their worst."""
    hidden = {uncertain for uncertain in declaration.uncertains if uncertain not in symbolic}
    key = (fingerprint(declaration.parameters), frozenset((id(each), each._revision) for each in hidden))
    if key not in declaration.cache:
        with blaming(declaration.label):
            if declaration.copy_of is None or hidden:
                units = _compile(declaration, hidden)
            else:
                units = [_renamed(unit, declaration) for unit in units_of(declaration.copy_of, symbolic)]
        declaration.cache.clear()
        declaration.cache[key] = units
    return declaration.cache[key]


def latest_units(declaration: Declaration) -> list[Unit]:
    """What `units_of` last gave, if anything."""
    return next(iter(declaration.cache.values()), [])


def preview(declaration: Declaration) -> tuple[Form, Components]:
    """How `blocks` will split, with unset parameters at an arbitrary value and uncertainty symbolic."""
    unset = [parameter for parameter in declaration.parameters if parameter_value(parameter) is None]
    known = {
        parameter: np.full(parameter.shape, -0.618 if parameter.is_nonpos() else 0.618) for parameter in unset
    }
    foreign = _foreign(declaration)
    with blaming(declaration.label):
        form = canonicalize(
            declaration.cost, declaration.constraints, foreign=foreign, known=known, derive=True
        )
    return form, components(form.template, sum(v.size for v in foreign), separate=True, keep=positions(0))


def _foreign(declaration: Declaration) -> list[Any]:
    owned = set(declaration.owned)
    return [variable for variable in declaration.variables if variable not in owned]


def _compile(declaration: Declaration, hidden: set[Any]) -> list[Unit]:
    cost, constraints, risky_cost, risky = declaration.cost, declaration.constraints, None, []
    if hidden:
        cost, risky_cost = _split_cost(declaration, hidden)
        flags = [_is_risky(constraint, hidden) for constraint in constraints]
        risky = [constraint for constraint, flag in zip(constraints, flags) if flag]
        constraints = tuple(constraint for constraint, flag in zip(constraints, flags) if not flag)
    others = []
    if risky_cost is not None and declaration.kind == "blocks":  # one worst case for all the components
        others = _compile(declaration.but(kind="penalty", cost=risky_cost, constraints=(), owned=()), hidden)
        risky_cost = None
    foreign = _foreign(declaration)
    options: dict[str, Any] = {"derive": True, "tighten": declaration.is_block}
    if declaration.kind == "block" and not declaration.uncertains:
        integer = any(v.attributes["boolean"] or v.attributes["integer"] for v in declaration.owned)
        options["dense_cumsum"] = (
            THRESHOLDS.integer_cumsum_terms if integer else THRESHOLDS.block_cumsum_terms
        )
    form = canonicalize(cost, constraints, foreign=foreign, own=declaration.owned, **options)
    place = form.places[0] if declaration.kind == "couple" and constraints else None
    unit = Unit(declaration, form, cost, form.template, sum(v.size for v in foreign), [], place)
    if risky or risky_cost is not None:
        _hedge(unit, risky_cost, risky)
    if declaration.is_block:
        _cut(unit)
    return [unit, *others]


def _renamed(unit: Unit, copy: Declaration) -> Unit:
    """The unit of a block as that of its `copy`. They share all their arrays."""
    own = dict(zip(unit.declaration.variables, copy.variables))
    form = replace(unit.form, starts={own[variable]: start for variable, start in unit.form.starts.items()})
    blocks = [replace(block, name=copy.name) for block in unit.blocks]
    renamed = replace(unit, declaration=copy, form=form, cost=copy.cost, blocks=blocks)
    renamed.complaint = unit.complaint
    return renamed


def _is_risky(node: Any, hidden: set[Any]) -> bool:
    uncertains = set(survey([node]).uncertains)
    if uncertains & hidden and uncertains - hidden:
        raise ModelError(
            f"{show(node)} mixes uncertainty that its stage has observed with some that it has not. "
            "Observe both, or put them in separate terms."
        )
    return bool(uncertains & hidden)


def _split_cost(declaration: Declaration, hidden: set[Any]) -> tuple[Any, Any]:
    """The cost as its terms without hidden uncertainty and those with it; None where there are none."""
    cost = declaration.cost
    if cost is None:
        return None, None
    terms = cost.args if declaration.is_block and type(cost) is AddExpression else [cost]
    flags = [_is_risky(term, hidden) for term in terms]
    if len(set(flags)) == 1:
        return (None, cost) if flags[0] else (cost, None)
    safe, risky = ([term for term, flag in zip(terms, flags) if flag is wanted] for wanted in (False, True))
    return AddExpression(safe), risky[0] if len(risky) == 1 else AddExpression(risky)


def _hedge(unit: Unit, cost: Any, constraints: list[Any]) -> None:
    """Embed the robust counterparts of `cost` and `constraints`."""
    declaration, form = unit.declaration, unit.form
    parts = [(constraint, robust.constraint(constraint, declaration.name)) for constraint in constraints]
    if cost is not None:
        parts.append((cost, robust.penalty(cost, declaration.name, inline=declaration.is_block)))
    builder = Builder()
    builder.embed(form.problem)
    for source, part in parts:
        first_row = builder.row_count
        columns = builder.embed(
            part.problem, np.concatenate([positions(0), *map(form.columns, part.variables)])
        )
        unit.hedges.append(RobustCost(source, part, columns, tuple(term.inputs for term in part.terms)))
        if declaration.kind == "couple" and part.rows is not None:
            unit.place = Place(rows=first_row + np.asarray(part.rows))
    problem: Conic = builder.build()
    template = form.template
    unit.template = Template(
        problem,
        template.data_size,
        template.cost,
        template.rows._replace(height=builder.row_count),
        template.cone_rows._replace(height=builder.cone_row_count),
    )


def _cut(unit: Unit) -> None:
    """Make the unit's blocks. One without a column of its own has none, and joins the master."""
    declaration = unit.declaration
    if unit.template.base.size == unit.leading:
        return
    separate = declaration.kind == "blocks"
    keep = np.concatenate([positions(0), *(hedge.columns for hedge in unit.hedges if hedge.inputs)])
    unit.components = components(unit.template, unit.leading, separate=separate, keep=keep)
    stack = unit.components.stack
    if separate:
        unit.blocks = BlockRun(declaration.name, stack, declaration.solver)
    else:
        unit.blocks = [Block(declaration.name, declaration.external or stack.whole, declaration.solver)]
