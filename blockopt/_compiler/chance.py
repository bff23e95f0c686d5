"""Joint chance constraints over scenarios, as rows with one binary column for each scenario that may be given up."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._errors import ModelError
from .._plan import THRESHOLDS
from .._program import Array, Builder, Conic, Indices, Mask, Program, Run, selection
from .._robust import ONE, Forms, System
from .._sets import Scenarios
from .._sets.bounds import implied_bounds
from .._solvers import solve
from .assembly import Assembly, assemble
from .batch import evaluate_many
from .canonical import canonicalize
from .declarations import Declaration, blaming
from .robust.rewriting import as_inequality
from .stages.distributions import joint_scenarios
from .tree import parameter_value, show

SLACK = 1e-9  # of a sum of probabilities


class _Reading(NamedTuple):
    """`rows <= 0` must hold at most of `data`. The columns are the declaration's variables, then those of `hard`."""

    rows: Forms
    hard: System
    data: Array
    chances: Array


def assemble_first(declarations: Sequence[Declaration], check: Callable[[], None]) -> Assembly:
    """The first stage. Its chance constraints come last, since their big-Ms follow from all the rest."""
    plain = [
        each if each.probability is None else Declaration("penalty", each.name, variables=each.variables)
        for each in declarations
    ]
    assembly = assemble(plain, check=check)
    program = assembly.program
    for declaration in (each for each in declarations if each.probability is not None):
        check()
        with blaming(declaration.label):
            columns = np.concatenate([np.zeros(0, int), *map(assembly.layout.columns, declaration.variables)])
            program = _with_chance(program, declaration, columns)
    return (
        assembly
        if program is assembly.program
        else replace(assembly, template=replace(assembly.template, base=program))
    )


def check_chance(declaration: Declaration) -> None:
    if not declaration.uncertains:
        raise ModelError("A chance constraint needs an Uncertain. Without one, leave probability out.")
    for uncertain in declaration.uncertains:
        if not isinstance(uncertain.set, Scenarios):
            raise ModelError(
                f"A chance constraint counts scenarios, and {uncertain.name()} has none. Use Scenarios, such as a "
                "sample of its set, or leave probability out to cover the whole set."
            )
    if (count := math.prod(len(u.set.values) for u in declaration.uncertains)) > THRESHOLDS.chance_scenarios:
        raise ModelError(
            f"Its Uncertains have {count:,} combinations of scenarios, and at most {THRESHOLDS.chance_scenarios:,} "
            "can be listed. Draw a sample of all the data into one Scenarios set."
        )


def scenario_values(declaration: Declaration) -> tuple[dict[Any, Array], Array]:
    """Each uncertain's value in each combination of their scenarios, and the probability of that."""
    points, chances = joint_scenarios(declaration.uncertains)
    parts = np.split(points, np.cumsum([u.size for u in declaration.uncertains])[:-1], axis=1)
    return {u: part.reshape(-1, *u.shape) for u, part in zip(declaration.uncertains, parts)}, chances


def _read(declaration: Declaration) -> _Reading:
    check_chance(declaration)
    rules = [as_inequality(rule) for rule in declaration.constraints]
    form = canonicalize(None, rules, foreign=declaration.variables, derive=True)
    system = System.read(form.template, sum(variable.size for variable in declaration.variables))
    for rule, place in zip(rules, form.places):
        if place is None or place.cone_rows.stop:
            raise ModelError(f"{show(rule)} is neither an inequality nor an equation. Write it as one.")
    own = np.concatenate([np.arange(len(system.equal))[place.rows] for place in form.places if place])
    split = system.with_costs(own)
    rows = Forms.stack([split.costs, -split.costs.take(np.flatnonzero(system.equal[own]))])
    if (split.rows.datum != ONE).any() or ((rows.column >= system.inputs) & (rows.datum != ONE)).any():
        raise ModelError(
            "Uncertain data stand inside a nonlinear function of the variables, or multiply one, so no big-M can be "
            "derived. Write it as a list of constraints in which the data are added or multiply plain variables: "
            "abs(x - d) <= 1 is [x - d <= 1, d - x <= 1]."
        )
    values, chances = scenario_values(declaration)
    fixed, count = {each: parameter_value(each) for each in declaration.parameters}, len(chances)
    data = np.hstack([evaluate_many(each, fixed, values, count).reshape(count, -1) for each in form.data])
    if not np.isfinite(data).all():
        raise ModelError(
            "A function of the data is NaN or infinite in a scenario. Keep them inside its domain."
        )
    return _Reading(rows, split, data[chances > 0], chances[chances > 0])


def _with_chance(program: Program, declaration: Declaration, variables: Indices) -> Program:
    rows, hard, data, chances = _read(declaration)
    assert declaration.probability is not None
    spare, builder = 1 - declaration.probability + SLACK, Builder()
    builder.embed(program.shared)
    columns = np.r_[variables, builder.columns(hard.width - hard.inputs, integer=hard.integer[hard.inputs :])]
    rows, definitions, linear = rows.on_columns(columns), hard.rows.on_columns(columns), len(hard.equal)
    definitions.take(np.arange(linear)).require(builder, hard.equal)
    definitions.take(np.arange(linear, definitions.count)).confine(builder, hard.cones)

    dropped = builder.columns(len(chances), lower=0.0, upper=1.0 * (chances <= spare), integer=True)
    shares, most = chances / chances.min(), spare / chances.min()
    if np.allclose(shares, np.round(shares), rtol=1e-12, atol=0):
        shares, most = np.round(shares), math.floor(most)
    builder.rows([(shares, dropped)], upper=most)
    varying = rows.having((rows.column != ONE) & (rows.datum != ONE))
    _add_by_quantiles(builder, rows.take(np.flatnonzero(~varying)), data, chances, spare, dropped)
    if varying.any():
        so_far = _extended(program, builder, declaration)
        _add_by_big_m(builder, rows.take(np.flatnonzero(varying)), data, chances, spare, dropped, so_far)
    return _extended(program, builder, declaration)


def _add_by_quantiles(
    builder: Builder, rows: Forms, data: Array, chances: Array, spare: float, dropped: Indices
) -> None:
    """Rows `a @ x + h[s] <= 0`, in the extended formulation of Luedtke, Ahmed and Nemhauser (2010).

    With h in falling order, `a @ x + h[0] <= sum((h[k] - h[k + 1]) * w[k])`, where w[k] says that the first k + 1
    scenarios are all dropped. Only those that can be dropped together take part.
    """
    slopes, _ = rows.where(rows.datum != ONE).given(np.zeros(0), data.shape[1])
    sides = slopes @ data.T
    order = np.argsort(-sides, axis=1, kind="stable")
    ranked = np.take_along_axis(sides, order, axis=1)
    row, rank = np.nonzero(np.cumsum(chances[order], axis=1)[:, :-1] <= spare)
    runs = builder.columns(len(row), lower=0.0, upper=1.0)
    relief = Forms.of(runs).scaled(ranked[row, rank] - ranked[row, rank + 1]).summed(row, rows.count)
    (rows.where(rows.datum == ONE) + Forms.constant(ranked[:, 0]) - relief).require(builder)
    (Forms.of(runs) - Forms.of(dropped[order[row, rank]])).require(builder)
    later = np.flatnonzero(rank)
    (Forms.of(runs[later]) - Forms.of(runs[later - 1])).require(builder)


def _add_by_big_m(
    builder: Builder,
    rows: Forms,
    data: Array,
    chances: Array,
    spare: float,
    dropped: Indices,
    program: Program,
) -> None:
    """`row(x, data[s]) <= M * dropped[s]`, where M is the most that the row can be within the bounds on x."""
    every, scenario = rows.at(data).merged(), np.arange(len(data)).repeat(rows.count)
    matrix, offsets = every.arrays(builder.size)
    used = np.unique(matrix.indices)
    matrix = sp.csr_array(matrix[:, used])
    rises, falls = (sp.csr_array(matrix.multiply(side)) for side in (matrix > 0, matrix < 0))
    for part in (rises, falls):
        part.eliminate_zeros()  # or they would meet infinite bounds
    problem = (program.shared if program.is_opaque else program.monolith).relaxed()
    lower, upper = (ends[used] for ends in implied_bounds(problem))
    lower, upper = _quantile_bounds(matrix, offsets, scenario, chances, spare, lower, upper)
    for ends, part, sign in ((lower, falls, 1.0), (upper, rises, -1.0)):
        for at in np.intersect1d(part.indices, np.flatnonzero(np.isinf(ends))).tolist():
            found = solve(problem.costless().but(cost=sign * np.eye(1, problem.size, used[at])[0]), Run())
            if found.status != "infeasible" and not math.isfinite(found.bound):
                raise ModelError(
                    f"Uncertain data multiply {program.column_name(used[at])}, which has no "
                    f"{'lower' if sign > 0 else 'upper'} bound, so nothing limits how far a scenario can be missed. "
                    "Give it a bound."
                )
            ends[at] = (
                sign * found.bound if math.isfinite(found.bound) else 0.0
            )  # any M serves an infeasible model
    most = np.maximum(offsets + rises @ upper + falls @ lower, 0)
    (every - Forms.of(dropped[scenario]).scaled(most)).require(builder)
    builder.rows([(selection(used, builder.size), np.arange(builder.size))], lower, upper)


def _quantile_bounds(
    matrix: Any, offsets: Array, scenario: Indices, chances: Array, spare: float, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Each scenario's rows imply bounds. Not all of the tightest can be dropped, so a quantile of them holds."""
    count, width, entries = len(chances), len(lower), sp.coo_array(matrix)
    apart = sp.csr_array(
        (entries.data, (entries.row, entries.col + width * scenario[entries.row])),
        (len(offsets), count * width),
    )
    problem = Conic.make(
        np.zeros(count * width),
        apart,
        -np.inf,
        -offsets,
        lower=np.tile(lower, count),
        upper=np.tile(upper, count),
    )

    def quantile(tops: Array) -> Array:
        order = np.argsort(tops, axis=0)
        droppable: Mask = np.cumsum(chances[order], axis=0)[:-1] <= spare
        return np.take_along_axis(tops, order, axis=0)[droppable.sum(axis=0), np.arange(width)]

    lows, highs = (ends.reshape(count, width) for ends in implied_bounds(problem))
    return np.maximum(lower, -quantile(-lows)), np.minimum(upper, quantile(highs))


def _extended(program: Program, builder: Builder, declaration: Declaration) -> Program:
    """`program` with the builder's problem as its shared part."""
    height, width = program.shared.matrix.shape
    for term in program.terms:
        term.inputs.resize(term.inputs.shape[0], builder.size)
    return replace(
        program,
        shared=builder.build(),
        row_name=lambda row: program.row_name(row) if row < height else declaration.label,
        column_name=lambda at: program.column_name(at) if at < width else f"a column of {declaration.label}",
    )
