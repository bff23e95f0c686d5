"""From the three files of SMPS to a model with recourse stages."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .._compiler.uncertain import Uncertain
from .._language.stage import Stage
from .._program import Indices, selection
from .._sets import Scenarios
from .infeasibility import FileTerms
from .mps import Core, parse_mps
from .named import FileModel, compare, comparisons, crossed_bounds
from .periods import Periods, parse_periods
from .scenarios import Draws, ScenarioLister
from .stoch import COST, LOWER, SIDE, UPPER, parse_stoch
from .table import Table, groups
from .text import FileError, Source, beside, load, plain_name, quoted

SUFFIXES = ((".cor", ".core", ".mps"), (".tim", ".time"), (".sto", ".stoch", ".stoc"))


class _RandomNumbers(NamedTuple):
    """Random numbers of one stage: their places in the core, and their positions in `vector`."""

    rows: Indices
    columns: Indices
    positions: Indices
    vector: Any  # an Uncertain, or an array for numbers that all scenarios share


def smps_model(paths: list[Path], samples: int | None, seed: int) -> FileModel:
    """`paths` are the core, time and stochastic files."""
    core = parse_mps(core_source := load(paths[0]))
    if core.table.hessian.nnz or core.table.semicontinuous.any():
        raise FileError(paths[0], "an SMPS core must be linear, without semi-continuous variables")
    periods = parse_periods(time := load(paths[1]), core)
    factors = parse_stoch(stoch := load(paths[2]), core, periods)
    tables = ScenarioLister(stoch, core, periods, samples, np.random.default_rng(seed)).draws(factors)
    model = FileModel(core.table.maximize)
    model._notes.append(f"Read from {', '.join(path.name for path in paths)}.")
    model._caution(*core_source.notes, *time.notes, *stoch.notes)
    if samples:
        model._caution(f"Scenarios are sampled ({samples}, seed {seed}): value and bound are the sample's.")
    _declare(model, core, periods, tables, time)
    return model


def companions(path: Path, suffix: str, stoch: Path | None) -> list[Path]:
    """The core, time and stochastic files. `path` is one of them, or an .smps file that lists them."""
    found = [path if suffix in suffixes else beside(path, suffixes) for suffixes in SUFFIXES]
    if suffix == ".smps":
        listing = load(path)
        for line in listing.lines("*"):
            listed = path.parent / line.strip()
            kinds = [plain_name(listed).suffix.lower() in suffixes for suffixes in SUFFIXES]
            if not any(kinds):
                raise listing.error(f"expected the name of a .cor, .tim or .sto file, found {quoted(line)}")
            found[kinds.index(True)] = listed
    found[2] = stoch or found[2]
    for each, suffixes in zip(found, SUFFIXES):
        if each is None:
            raise FileError(path, f"SMPS needs a {suffixes[0]} file of the same name beside this one")
    return [each for each in found if each]


def _declare(model: FileModel, core: Core, periods: Periods, tables: list[Draws], time: Source) -> None:
    """A period that reveals nothing is decided together with the one before."""
    observed: dict[int, cp.Expression] = {}
    revealing = sorted({0}.union(*(draws.known for draws in tables)))
    merged = np.searchsorted(revealing, np.arange(len(periods.names)), side="right") - 1
    periods = Periods(
        [periods.names[stage] for stage in revealing], merged[periods.of_row], merged[periods.of_column]
    )
    randoms: list[list[_RandomNumbers]] = [[] for _ in revealing]
    labels = {}
    for draws in tables:
        known = merged[draws.known]
        fixed = int(np.sum(known == 0))
        name = "data" if len(tables) == 1 else f"data of {periods.names[known[0]]}"
        uncertain = Uncertain(Scenarios(draws.values[:, fixed:], draws.probabilities), name=name)
        labels[name] = draws.label
        for number, entries in groups(known[fixed:]).items():
            span = slice(int(entries[0]), int(entries[-1]) + 1)
            observed[number] = uncertain if len(entries) == uncertain.size else uncertain[span]
        for vector, places in ((draws.values[0], draws.places[:fixed]), (uncertain, draws.places[fixed:])):
            facts = [(*place, index, place.stage(periods)) for index, place in enumerate(places) if place]
            rows, columns, positions, stages = np.array(facts, int).reshape(-1, 4).T
            for number, own in groups(stages).items():
                randoms[number].append(_RandomNumbers(rows[own], columns[own], positions[own], vector))

    table = _certain_part(core, [numbers for stage in randoms for numbers in stage])
    stage_rows, stage_columns = groups(periods.of_row), groups(periods.of_column)
    stage: Stage = model
    builder = _StageBuilder(table, periods.of_column, stage_columns, [])
    for number, name in enumerate(periods.names):
        if number not in stage_columns:
            raise time.error(f"the period {quoted(name)} has no column; merge it with the next", 0)
        stage = stage.recourse(observes=observed[number]) if number else model
        builder.vectors.append(model._vector(table, stage_columns[number], name))
        rules = crossed_bounds(table.problem, stage_columns[number], builder.vectors[-1])
        for rows, sense, side in comparisons(table.problem, stage_rows.get(number, np.zeros(0, int))):
            rules.append(compare(builder.activity(rows, randoms[number]), sense, side))
        stage.blocks(builder.cost(randoms[number]), rules + builder.bounds(randoms[number]), name=name)
    model._list(table.columns, builder.vectors[:1], [stage_columns[0]])
    model._file_terms = FileTerms(table, {periods.names[0]: np.flatnonzero(periods.of_row == 0)}, labels)


def _certain_part(core: Core, randoms: list[_RandomNumbers]) -> Table:
    """The core with zero, or no bound, wherever a number is random."""
    problem = core.table.problem
    rows, columns = np.hstack([np.zeros((2, 0), int), *(numbers[:2] for numbers in randoms)])
    cost, lower, upper = problem.cost.copy(), problem.lower.copy(), problem.upper.copy()
    cost[columns[(rows == COST) & (columns != SIDE)]] = 0
    lower[columns[rows == LOWER]], upper[columns[rows == UPPER]] = -np.inf, np.inf
    sides, inside = rows[(rows >= 0) & (columns == SIDE)], (rows >= 0) & (columns != SIDE)
    shift = np.zeros(len(problem.row_lower))
    shift[sides] = [core.right_sides.get(row, 0.0) for row in sides.tolist()]
    mask = sp.csr_array((np.ones(inside.sum()), (rows[inside], columns[inside])), shape=problem.matrix.shape)
    problem = problem.but(
        cost=cost,
        offset=0.0 if ((rows == COST) & (columns == SIDE)).any() else problem.offset,
        lower=lower,
        upper=upper,
        matrix=problem.matrix - problem.matrix * mask,
        row_lower=problem.row_lower - shift,
        row_upper=problem.row_upper - shift,
    )
    return replace(core.table, problem=problem)


class _StageBuilder(NamedTuple):
    """Builds the expressions of the latest stage. `vectors` has one variable for each stage so far."""

    table: Table
    stage_of: Indices  # of each column
    columns: dict[int, Indices]  # of each stage
    vectors: list[cp.Variable]

    def entries(self, columns: Indices) -> cp.Expression:
        """The variables of `columns`, which belong to one stage."""
        stage = int(self.stage_of[columns[0]])
        return self.vectors[stage][np.searchsorted(self.columns[stage], columns)]

    def cost(self, randoms: list[_RandomNumbers]) -> cp.Expression:
        problem, stage = self.table.problem, len(self.vectors) - 1
        cost = problem.cost[self.columns[stage]] @ self.vectors[stage] + (0 if stage else problem.offset)
        for rows, columns, positions, vector in randoms:
            if (chosen := (rows == COST) & (columns != SIDE)).any():
                cost = cost + vector[positions[chosen]] @ self.entries(columns[chosen])
            if (chosen := (rows == COST) & (columns == SIDE)).any():
                cost = cost - vector[int(positions[chosen][0])]
        return cost

    def bounds(self, randoms: list[_RandomNumbers]) -> list[cp.Constraint]:
        return [
            compare(self.entries(columns[chosen]), sense, vector[positions[chosen]])
            for rows, columns, positions, vector in randoms
            for code, sense in ((LOWER, ">="), (UPPER, "<="))
            if (chosen := rows == code).any()
        ]

    def activity(self, rows: Indices, randoms: list[_RandomNumbers]) -> cp.Expression:
        """The left sides of `rows`, less their random right sides."""
        matrix = self.table.problem.matrix[rows].tocoo()
        by_stage, latest = groups(self.stage_of[matrix.col]), len(self.vectors) - 1

        def product(stage: int, own: Indices) -> cp.Expression:
            places = matrix.row[own], np.searchsorted(self.columns[stage], matrix.col[own])
            return (
                sp.csr_array((matrix.data[own], places), (len(rows), self.vectors[stage].size))
                @ self.vectors[stage]
            )

        total = product(latest, by_stage.pop(latest, np.zeros(0, int)))
        for stage, own in by_stage.items():
            total = total + product(stage, own)
        for random_rows, columns, positions, vector in randoms:
            here = np.flatnonzero(np.isin(random_rows, rows))
            stages = np.where(columns[here] == SIDE, SIDE, self.stage_of[columns[here]])
            for stage, members in groups(stages).items():
                own = here[members]
                scatter, numbers = (
                    selection(np.searchsorted(rows, random_rows[own]), len(rows)).T,
                    vector[positions[own]],
                )
                if stage == SIDE:
                    total = total - scatter @ numbers
                else:
                    total = total + scatter @ cp.multiply(numbers, self.entries(columns[own]))
        return total
