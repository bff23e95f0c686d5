"""What the compiler found and what a solve will do, in words."""

from collections.abc import Iterable, Iterator
from html import escape
from typing import Any

from .._compiler.compiled import Compiled
from .._compiler.misreadings import ignored_values
from .._compiler.names import part_name
from .._compiler.stages.observe import observed_entries, risk_of
from .._compiler.units import Unit
from .._plan import Plan
from .._program import Block, Conic
from .._results.display import listing, plural

_MOST_LINES = 12  # of one section
_CONES = {"soc": "second-order", "exp": "exponential", "pow": "power", "psd": "semidefinite"}


class Explanation(str):
    """Text that shows as it prints, in a console and in a notebook too."""

    route: str
    routes: tuple[str, ...]

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f'<pre class="tex2jax_ignore mathjax_ignore">{escape(self)}</pre>'


def explain(compiled: Compiled, plan: Plan, notes: list[str]) -> Explanation:
    assembly, program = compiled.assembly, compiled.assembly.program
    units = [placed.unit for placed in assembly.placed]
    entries = sum(variable.size for variable in assembly.layout.variables)
    sense = "Minimise" if compiled.sign > 0 else "Maximise"
    first = f"{plural(entries, 'scalar variable')} in {plural(len(program.blocks), 'block')}"
    stages = f"{len(compiled.stages):,} stages, the first with " if compiled.recourse else ""
    lines = [f"{sense} over {stages}{first}."]
    sections = {
        "Blocks": _blocks(program.blocks),
        "Couplings": (_shared(unit) for unit in units if unit.declaration.kind == "couple"),
        "Penalties": (
            _shared(unit) for unit in units if unit.declaration.kind == "penalty" and unit.declaration.roots
        ),
        "Variables in the master, which no block owns": [_variables(assembly.master)]
        if assembly.master
        else [],
        "Uncertainty": (
            f"{unit.declaration.name}: {hedge.part.note}" for unit in units for hedge in unit.hedges
        ),
        "Stages": _stages(compiled),
        "Later stages": compiled.recourse.describe() if compiled.recourse else [],
        "Plan": _plan(compiled, plan),
        "Is this what you meant?": compiled.misreadings + ignored_values(compiled.uncertains),
        "Badly scaled data": compiled.complaints,
        "Notes": notes,
    }
    for heading, items in sections.items():
        lines += _section(heading, items)
    text = Explanation("\n".join(lines))
    text.route, text.routes = plan.route, plan.routes
    return text


def _section(heading: str, items: Iterable[str]) -> list[str]:
    lines = list(items)
    if len(lines) > _MOST_LINES + 1:
        lines[_MOST_LINES:] = [f"... and {len(lines) - _MOST_LINES:,} more"]
    return ["", f"{heading}:", *(f"  {line}" for line in lines)] if lines else []


def _stages(compiled: Compiled) -> Iterator[str]:
    """What each stage observes and decides, in the variables that the user declared."""
    originals = {
        copy: variable
        for copies in compiled.lowering.copies.values()
        for own in copies
        for variable, copy in own.items()
    }
    for depth, stage in enumerate(compiled.stages if compiled.recourse else ()):
        variables = list(dict.fromkeys(originals.get(variable, variable) for variable in stage.variables))
        decides = f"decides {_variables(variables) or 'nothing'}"
        if not depth:
            yield f"{stage.name.capitalize()} {decides}."
            continue
        seen = [part_name(u.name(), entries, u.shape) for u, entries in observed_entries(stage.observes)]
        rules = " by affine rules" * (stage.policy == "affine" and bool(variables))
        yield f"{stage.name.capitalize()} observes {listing(seen)} and {decides}{rules}, under {risk_of(stage)!r}."


def _class_of(problem: Conic) -> str:
    cones = " and ".join(_CONES[kind] for kind in dict.fromkeys(cone.kind for cone in problem.cones))
    return f"{cones} cone" if cones else "linear" if problem.is_linear else "quadratic"


def _blocks(blocks: Iterable[Block]) -> Iterator[str]:
    groups: dict[str, list[Block]] = {}
    for block in blocks:
        problem, kind = block.problem, "oracle"
        if isinstance(problem, Conic):
            kind = "mixed-integer " * bool(problem.integer.any()) + _class_of(problem)
        groups.setdefault(kind + (f" on {block.solver}" if block.solver else ""), []).append(block)
    for kind, members in groups.items():
        sizes = [block.problem.size for block in members]
        columns = f"{min(sizes):,} to " * (min(sizes) < max(sizes)) + plural(max(sizes), "column")
        yield f"{len(members):,} {kind} ({columns}): {listing([block.name for block in members])}"


def _shared(unit: Unit) -> str:
    problem = unit.template.base
    parts = [_class_of(problem)]
    parts += [plural(len(problem.row_upper), "row")] if len(problem.row_upper) else []
    parts += [plural(problem.size - unit.leading, "auxiliary column")] if problem.size > unit.leading else []
    if any(hedge.inputs for hedge in unit.hedges):
        aggregates = sum(inputs.shape[0] for hedge in unit.hedges for inputs in hedge.inputs)
        parts = [f"by cuts on {plural(aggregates, 'aggregate')}"]
    return f"{unit.declaration.name}: {', '.join(parts)}"


def _variables(variables: list[Any]) -> str:
    return listing([variable.name() for variable in variables], most=20)


def _plan(compiled: Compiled, plan: Plan) -> Iterator[str]:
    for number, step in enumerate(plan.steps):
        lead, brief = (
            "If a gap is left:" if number else "Route:",
            ", for a limited number of rounds" * step.brief,
        )
        yield f"{lead} {step.algorithm}{brief} ({step.reason})."
    if plan.priced:
        blocks, priced = compiled.program.blocks, set(plan.priced)
        yield f"Blocks that answer prices: {len(priced):,} of {len(blocks):,}."
        for kernel, count in plan.kernels.items():
            yield f"Pricing kernel for {plural(count, 'block')}: {kernel}."
        if plan.first_method:
            yield f"Prices come from {plan.first_method} steps first, and from the bundle method if a gap is left."
        if kept := [block.name for index, block in enumerate(blocks) if index not in priced]:
            yield f"Kept in the master, being convex or small: {listing(kept)}."
    if others := [route for route in plan.routes if route != plan.route]:
        yield f"Other routes that apply: {', '.join(others)}."
