"""The later stages of a model on their tree, and the extensive form of any part of it.

The *history* is one vector: the first stage's links (what later stages read of it), and then the variables
of each later stage in turn.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._program import Array, Builder, Conic, Indices, Mask, Program, Sparse, selection
from .._program.arrays import row_maxima
from .._program.template import ProgramTemplate
from .risk import RiskMeasure
from .scenario_tree import Node, Tree


class Work(NamedTuple):
    """A stage at one node. `own` has the column of each entry of the stage's variables, and the columns
    `copies` stand for the entries `originals` of the history."""

    program: Program
    own: Indices
    copies: Indices
    originals: Indices


@dataclass(frozen=True, eq=False)
class Templated:
    """The work at each node of a stage that was compiled once, from the `data` there."""

    template: ProgramTemplate
    base: Work
    data: dict[Node, Array]

    def __getitem__(self, node: Node) -> Work:
        return self.base._replace(program=self.template.at(self.data[node]))


@dataclass(frozen=True, eq=False)
class Layer:
    """A later stage, whose variables have `size` entries and which `reads` those entries of the history.

    `risk` combines the nodes of this stage that share a parent, and `cuts` is the user's choice of cuts.
    """

    name: str
    work: Templated | dict[Node, Work]
    size: int
    reads: Indices
    risk: RiskMeasure
    cuts: str | None = None


class Limits(NamedTuple):
    """What is known of some links whatever was decided: their bounds, and which are whole."""

    lower: Array
    upper: Array
    integer: Mask

    @staticmethod
    def of(problem: Conic, inputs: Sparse) -> Limits:
        """Those of `inputs @ x` for the feasible points x of `problem`."""
        rises, falls = inputs.maximum(0).copy(), inputs.minimum(0).copy()  # SciPy 1.14 shares their indices
        for part in (rises, falls):
            part.eliminate_zeros()  # or they would meet infinite bounds
        loose = (inputs.data != np.round(inputs.data)) | ~problem.integer[inputs.indices]
        lower = rises @ problem.lower + falls @ problem.upper
        upper = rises @ problem.upper + falls @ problem.lower
        whole = row_maxima(inputs, loose) == 0
        return Limits(np.where(whole, np.ceil(lower), lower), np.where(whole, np.floor(upper), upper), whole)

    @staticmethod
    def free(count: int) -> Limits:
        return Limits(np.full(count, -np.inf), np.full(count, np.inf), np.zeros(count, bool))

    @property
    def binary(self) -> bool:
        return bool((self.integer & (self.upper - self.lower <= 1)).all())


class Decision(NamedTuple):
    """The values of a stage's variables at a node, and what that stage costs there."""

    x: Array
    cost: float


class Witness(NamedTuple):
    """The decisions behind a value of the recourse, which may be those of the `convexified` stages."""

    decisions: dict[Node, Decision]
    convexified: bool


class _Cost(NamedTuple):
    """`linear @ x[columns] + curvature @ x[columns]**2 / 2 + offset`, where a column may come twice."""

    columns: Indices
    linear: Array
    curvature: Array
    offset: float

    def value(self, x: Array) -> float:
        return float((self.linear + 0.5 * self.curvature * x[self.columns]) @ x[self.columns] + self.offset)


def _weighted_sum(costs: Sequence[_Cost], weights: Sequence[float] | Array) -> _Cost:
    return _Cost(
        np.concatenate([cost.columns for cost in costs]),
        np.concatenate([weight * cost.linear for cost, weight in zip(costs, weights)]),
        np.concatenate([weight * cost.curvature for cost, weight in zip(costs, weights)]),
        sum(weight * cost.offset for cost, weight in zip(costs, weights)),
    )


@dataclass(frozen=True, eq=False)
class LaterStages:
    tree: Tree
    layers: tuple[Layer, ...]
    width: int  # how many links the first stage has
    solver: Callable[[Program], Any]  # makes the solver of a scenario that is itself decomposed

    @cached_property
    def starts(self) -> list[int]:
        """Where each stage begins in the history; the last entry is its length."""
        return np.cumsum([0, self.width] + [layer.size for layer in self.layers]).tolist()

    @cached_property
    def links(self) -> list[Indices]:
        """For each stage, the entries of the history before it that it or a later stage reads."""
        links, read = [], np.zeros(0, int)
        for layer, start in zip(self.layers[::-1], self.starts[-2::-1]):
            read = np.union1d(read[read < start], layer.reads[layer.reads < start])
            links.append(read)
        return [np.zeros(0, int), *links[::-1]]

    def work(self, node: Node) -> Work:
        return self.layers[node.stage - 1].work[node]

    @cached_property
    def samples(self) -> list[Program]:
        """One program of each later stage."""
        return [self.work(Node(t + 1, self.tree.root.scenarios)).program for t in range(len(self.layers))]

    @cached_property
    def explicit(self) -> bool:
        """Whether each second-stage node can be written as one problem, with all that follows it.

        A user's oracle rules that out, and so does a worst case or a later risk measure known only by cuts.
        """
        formulated = all(layer.risk.has_formulation for layer in self.layers[1:])
        return formulated and all(written_out(program) is not None for program in self.samples)

    @cached_property
    def integer(self) -> bool:
        return any((written_out(program) or program.monolith).integer.any() for program in self.samples)

    def extent(self, stage: int) -> tuple[int, int]:
        """About how many entries and integer columns the extensive form has below one node of `stage`."""
        entries = integers = 0
        for later, program in enumerate(self.samples[stage:], stage + 1):
            problem, count = written_out(program) or program.monolith, self.tree.count(later)
            entries += count * (problem.matrix.nnz + problem.cone_matrix.nnz + problem.size)
            integers += count * int(problem.integer.sum())
        return entries // self.tree.count(stage), integers // self.tree.count(stage)


def written_out(program: Program) -> Conic | None:
    """`program` as one problem that begins with its x, if its blocks and terms allow."""
    if program.is_opaque:
        return None
    models = [model for term in program.terms if (model := term.complete()) is not None]
    return program.with_models(models) if len(models) == len(program.terms) else None


class Extensive:
    """Writes nodes of `stage`, each with all that follows it, into one problem that begins with its links."""

    def __init__(self, later_stages: LaterStages, stage: int) -> None:
        self._later_stages, self.builder = later_stages, Builder()
        self.links = self.builder.columns(len(later_stages.links[stage]))
        self._history = np.full(later_stages.starts[-1], -1)  # each entry's column on the path being written
        self._history[later_stages.links[stage]] = self.links
        self._placed: dict[Node, tuple[Indices, _Cost]] = {}

    def subtree(self, node: Node) -> Conic:
        """The problem of `node`."""
        return self._finish(self._add(node))

    def after(self, parent: Node) -> Conic:
        """The problem of all children of `parent`, under their risk measure."""
        return self._finish(self._add(parent, itself=False))

    def bound_by(self, node: Node, ceiling: Indices) -> None:
        """Add `node`, at a cost of at most the one column `ceiling`."""
        self._cap(self._add(node), ceiling)

    def decisions(self, x: Array) -> dict[Node, Decision]:
        return {node: Decision(x[columns], cost.value(x)) for node, (columns, cost) in self._placed.items()}

    def _finish(self, cost: _Cost) -> Conic:
        builder, self.builder = self.builder, Builder()  # the parts need not outlive the problem
        linear, curvature = (
            np.bincount(cost.columns, w, builder.size) for w in (cost.linear, cost.curvature)
        )
        builder.amend(np.arange(builder.size), cost=linear, curvature=curvature)
        builder.offset += cost.offset
        return builder.build()

    def _add(self, root: Node, *, itself: bool = True) -> _Cost:
        """Add all that follows `root`, depth first, and return its cost. There may be thousands of stages."""
        stages, none = self._later_stages, np.zeros(0)
        costs = [self._add_node(root) if itself else _Cost(np.zeros(0, int), none, none, 0.0)]
        path = [(root, *stages.tree.children(root), list[_Cost]())] if root.stage < len(stages.layers) else []
        while path:  # `costs` has the own cost of each node on the path, and `later` those of its children
            parent, children, probabilities, later = path[-1]
            if len(later) < len(children):
                child = children[len(later)]
                costs.append(self._add_node(child))
                if child.stage < len(stages.layers):
                    path.append((child, *stages.tree.children(child), []))
                    continue
            else:
                path.pop()
                risk = self._risk(stages.layers[parent.stage].risk, probabilities, later)
                costs[-1] = _weighted_sum([costs[-1], risk], [1.0, 1.0])
            if path:
                path[-1][-1].append(costs.pop())
        return costs[0]

    def _add_node(self, node: Node) -> _Cost:
        """Add the stage at `node` alone, and return its cost."""
        builder, work, history = self.builder, self._later_stages.work(node), self._history
        problem = written_out(work.program)
        assert problem is not None
        own = np.ones(problem.size, bool)
        own[work.copies] = False
        columns = np.empty(problem.size, int)
        columns[work.copies] = history[work.originals]
        columns[own] = builder.columns(
            int(own.sum()), lower=problem.lower[own], upper=problem.upper[own], integer=problem.integer[own]
        )
        builder.rows([(problem.matrix, columns)], problem.row_lower, problem.row_upper)
        if problem.cones:
            builder.cones([(problem.cone_matrix, columns)], problem.cone_offset, problem.cones)
        limited = np.flatnonzero(~own & (np.isfinite(problem.lower) | np.isfinite(problem.upper)))
        if len(limited):  # as rows, since the bounds of links are set from outside
            parts = [(selection(limited, problem.size), columns)]
            builder.rows(parts, problem.lower[limited], problem.upper[limited])
        paid = np.flatnonzero((problem.cost != 0) | (problem.curvature != 0))
        cost = _Cost(columns[paid], problem.cost[paid], problem.curvature[paid], problem.offset)
        self._placed[node] = columns[work.own], cost
        start = self._later_stages.starts[node.stage]
        history[start : start + len(work.own)] = columns[work.own]
        return cost

    def _risk(self, risk: RiskMeasure, probabilities: Array, costs: list[_Cost]) -> _Cost:
        if risk.is_expectation:
            return _weighted_sum(costs, probabilities)
        ceilings = self.builder.columns(len(costs))
        for position, cost in enumerate(costs):
            self._cap(cost, ceilings[position : position + 1])
        columns, linear = risk.formulate(self.builder, ceilings, probabilities)
        return _Cost(columns, linear, np.zeros(len(columns)), 0.0)

    def _cap(self, cost: _Cost, ceiling: Indices) -> None:
        columns, coefficients = [ceiling, cost.columns], [-np.ones(1), cost.linear]
        if (curved := cost.curvature > 0).any():
            columns.append(self.builder.squares(cost.columns[curved]))
            coefficients.append(cost.curvature[curved])
        self.builder.rows([(np.concatenate(coefficients), np.concatenate(columns))], upper=-cost.offset)
