"""Later stages compiled for dual dynamic programming: one problem a stage, and no scenario tree."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._errors import ModelError
from ..._multistage import (
    DataWalk,
    HistoryStage,
    Horizon,
    HorizonTerm,
    NotStagewise,
    Period,
    Transitions,
    transitions,
    with_states,
)
from ..._plan import THRESHOLDS
from ..._program import Array, Builder, Indices, Program, Sparse
from ..._program.template import Template
from ..._sets import Paths, Scenarios, geometry, is_box
from ..._stochastic import NEVER, Expectation
from ..batch import evaluate_many
from ..tree import show, survey
from .observe import support
from .templates import StageTemplate, StageTemplates


class Function(NamedTuple):
    """An `expression` of the uncertain `entries` alone, which is not affine in them."""

    expression: Any
    entries: Indices


class StageData:
    """Numbers the data of a horizon: the entries of each observed uncertain, and then of each function of them."""

    def __init__(self, templates: StageTemplates) -> None:
        self.uncertains, self._parameters = list(templates.observed_at), templates.parameters
        sizes = np.cumsum([0, *(uncertain.size for uncertain in self.uncertains)]).tolist()
        self.starts, self.entries = dict(zip(self.uncertains, sizes)), sizes[-1]
        self.functions: dict[int, Function] = {}  # by the number of the first entry
        self._depths, self._size = [np.concatenate(list(templates.observed_at.values()))], self.entries

    @property
    def depths(self) -> Indices:
        """The stage from which each datum is known."""
        return np.concatenate(self._depths)

    def numbers(self, expression: Any) -> Indices:
        if expression not in self.starts:
            read = (self.starts[u] + support(expression, u) for u in survey([expression]).uncertains)
            function = Function(expression, np.unique(np.concatenate([np.zeros(0, int), *read])))
            self.starts[expression], self.functions[self._size] = self._size, function
            self._depths.append(np.full(expression.size, self._depths[0][function.entries].max(initial=1)))
            self._size += expression.size
        return self.starts[expression] + np.arange(expression.size)

    def read_by(self, data: Indices) -> Indices:
        """The uncertain entries that determine `data`."""
        return np.concatenate([data[data < self.entries], *(f.entries for _, f in self._functions_in(data))])

    def values(self, data: Indices, entries: Indices, table: Array) -> Array:
        """`data` for each row of `table`, which has the values of the uncertain `entries`."""
        order, found = entries.argsort(), np.empty((len(table), len(data)))

        def columns(wanted: Indices) -> Array:
            return table[:, order[np.searchsorted(entries, wanted, sorter=order)]]

        found[:, data < self.entries] = columns(data[data < self.entries])
        for start, (expression, read) in self._functions_in(data):
            given = {}
            for uncertain in survey([expression]).uncertains:
                own = read[
                    (read >= self.starts[uncertain]) & (read < self.starts[uncertain] + uncertain.size)
                ]
                flat = np.tile(geometry(uncertain.set).member, (len(table), 1))
                flat[:, own - self.starts[uncertain]] = columns(own)
                given[uncertain] = flat.reshape(-1, *uncertain.shape)
            values = evaluate_many(expression, self._parameters, given, len(table)).reshape(len(table), -1)
            if not np.isfinite(values).all():
                raise ModelError(
                    f"{show(expression)} is NaN or infinite for a realization of the uncertain data. "
                    "Keep the set inside the domain of that expression."
                )
            here = (data >= start) & (data < start + expression.size)
            found[:, here] = values[:, data[here] - start]
        return found

    def _functions_in(self, data: Indices) -> list[tuple[int, Function]]:
        if not len(derived := data[data >= self.entries]):
            return []
        starts = np.array(list(self.functions))
        used = np.unique(starts[np.searchsorted(starts, derived, side="right") - 1])
        return [(start, self.functions[start]) for start in used.tolist()]


class Stagewise:
    """`program` is the first stage with a `HorizonTerm`. Stage t reads the data `reads[t]` of `data`."""

    def __init__(self, templates: StageTemplates, first: Program, check: Any) -> None:
        self.templates, self.data = templates, (data := StageData(templates))
        stages, start = [], templates.inputs.shape[0]
        for stage in templates.stages:
            check()
            stages.append(_on_history(stage, templates, data, start))
            start += len(stages[-1].decisions)
        depths = data.depths
        state, periods, reads = with_states(stages, templates.inputs.shape[0], depths)
        needed = np.zeros(data.entries, int)
        for depth, used in enumerate(reads, 1):
            needed[data.read_by(used)] = depth
        sources = [
            source
            for uncertain in data.uncertains
            for source in _sources(uncertain, templates.sets[uncertain], data, depths)
        ]
        _check_vertices(data, periods, reads)
        tables, names = [Transitions.certain()], [stage.name for stage in stages]
        for used, (table, entries) in zip(reads, transitions(sources, depths[: data.entries], needed, names)):
            check()
            tables.append(table._replace(data=data.values(used, entries, table.data)))
        inputs = sp.csr_array(state @ templates.inputs)
        risks = [Expectation(), *(stage.risk for stage in templates.stages)]
        self.term = HorizonTerm(Horizon([_first_period(first, inputs), *periods], tables, risks), inputs)
        self.program = replace(first, terms=(*first.terms, self.term))
        self.reads = [np.zeros(0, int), *reads]


def _on_history(stage: StageTemplate, templates: StageTemplates, data: StageData, start: int) -> HistoryStage:
    if stage.assembly is None or stage.hedged:
        raise NotStagewise(f"{stage.name} reads uncertain data that it has not observed")
    work = stage.work(stage.assembly, templates.history)
    if work.program.is_opaque:
        raise NotStagewise(f"a block of {stage.name} is known only by its oracle")
    template, used = stage.assembly.template.compacted()
    numbers = np.concatenate([np.zeros(0, int), *map(data.numbers, stage.assembly.data)])[used]
    copies = work.copies, work.originals
    return HistoryStage(
        stage.name, template.monolith(), work.own, *copies, start, numbers, work.program.starts
    )


def _first_period(first: Program, inputs: Sparse) -> Period:
    """The first stage with its worst cases written out. Its decisions are the whole x of its program."""
    models = [model for term in first.terms if (model := term.complete()) is not None]
    if first.is_opaque or len(models) < len(first.terms):
        raise NotStagewise("a block or a worst case of stage 1 is known only by its oracle")
    builder = Builder()
    x = builder.embed(first.with_models(models))[: first.shared.size]
    outgoing = builder.aggregates(inputs, x)
    if (
        (np.diff(inputs.indptr) == 1).all()
        and (inputs.data == 1).all()
        and len(set(inputs.indices)) == len(outgoing)
    ):
        return Period(
            "stage 1", Template.fixed(first.with_models(models)), 0, inputs.indices, x, first.starts
        )
    return Period("stage 1", Template.fixed(builder.build()), 0, outgoing, x, first.starts)


def _sources(uncertain: Any, own_set: Any, data: StageData, depths: Indices) -> list[DataWalk]:
    """The uncertain as one source, or a box as one for each entry. A polytope stands for its vertices."""
    name, entries, shape = uncertain.name(), data.numbers(uncertain), geometry(own_set)

    def listed(own: Indices, values: Array, probabilities: Array | None = None) -> DataWalk:
        count = len(values)
        chances = np.full(count, 1 / count) if probabilities is None else probabilities
        moves = sp.csr_array((chances, np.arange(count), [0, count]), (1, count))
        return DataWalk(name, own[None], [values.reshape(count, -1)], [moves])

    if isinstance(own_set, Scenarios):
        return [listed(entries, own_set.values, own_set.probabilities)]
    if isinstance(shape, Paths):
        values = [shape.values[nodes] for nodes in shape.lattice.nodes]
        return [
            DataWalk(name, entries.reshape(shape.periods, -1), values, _moves(shape), bool(shape.transitions))
        ]
    if is_box(shape):
        ends = zip(entries[:, None], np.column_stack(shape.bounds))
        return [listed(entry, values) for entry, values in ends if depths[entry[0]] != NEVER]
    if len(set(depths[entries].tolist()) - {NEVER}) > 1 and not shape.is_finite:
        raise NotStagewise(
            f"{name} is {shape.kind} that is revealed over several stages, which only a Box, a StateSpace or "
            "Scenarios can be"
        )
    if (vertices := shape.vertices(THRESHOLDS.stage_outcomes)) is None:
        raise NotStagewise(f"{name} is {shape.kind}, whose extreme points cannot be listed")
    return [listed(entries, vertices)]


def _moves(paths: Paths) -> list[Sparse]:
    """The moves into each period of a state space. One of probability zero must still be feasible."""
    nodes, moves = paths.lattice.nodes, []
    arcs = [
        (np.zeros(len(nodes[0]), int), np.arange(len(nodes[0]))),
        *(each[:2] for each in paths.lattice.arcs),
    ]
    for period, (origin, end) in enumerate(arcs):
        chances = np.ones(len(end)) if paths.transitions is None else paths.transitions[period][origin, end]
        moves.append(sp.csr_array((chances, (origin, end)), (origin.max() + 1, len(nodes[period]))))
    return moves


def _check_vertices(data: StageData, periods: Sequence[Period], reads: Sequence[Indices]) -> None:
    """A set's worst case is at a vertex only where the cost from there on is convex in the data."""
    owner, depths = np.full(data.entries, -1), data.depths
    for number, uncertain in enumerate(data.uncertains):
        owner[data.numbers(uncertain)] = -1 if geometry(uncertain.set).is_finite else number
    is_integer = False
    for depth, (period, used) in reversed(list(enumerate(zip(periods, reads), 1))):
        template, is_integer = period.template, is_integer or period.is_integer
        slopes = (template.cost, template.rows, template.cone_rows)
        factors = used[np.concatenate([s.datum[(s.column >= 0) & (s.column < period.own)] for s in slopes])]
        faults = {
            f"multiplies a variable of {period.name}": data.read_by(factors),
            f"enters {period.name} through a nonlinear function": data.read_by(used[used >= data.entries]),
            f"is followed by integer variables from {period.name} on": data.read_by(
                used[depths[used] == depth]
            )
            if is_integer
            else used[:0],
        }
        for fault, entries in faults.items():
            if (number := owner[entries].max(initial=-1)) >= 0:
                name = data.uncertains[number].name()
                raise NotStagewise(f"{name} {fault}, so its worst case need not be at a vertex of its set")
