"""The later stages of a model on their tree.

The *history* is one vector: the first stage's links (what later stages read of it), and then the variables
of each later stage in turn.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._program import Array, Builder, Conic, Indices, Mask, Program, Sparse, selection
from .._program.arrays import row_maxima
from .._program.template import ProgramTemplate, Template
from .risk import RiskMeasure
from .scenario_tree import ScenarioNode, ScenarioSet, ScenarioTree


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
    data: dict[ScenarioNode, Array]

    def __getitem__(self, node: ScenarioNode) -> Work:
        return self.base._replace(program=self.template.at(self.data[node]))

    def table(self, nodes: Sequence[ScenarioNode]) -> Array:
        """The data of `nodes`, one a row."""
        return np.array([self.data[node] for node in nodes])

    @cached_property
    def linear(self) -> Template | None:
        """The stage as one problem, if that is linear. Any bounds on the copies are written as rows."""
        program, copies = self.base.program, self.base.copies
        if program.is_opaque or program.terms or not program.monolith.is_linear or not len(self.base.own):
            return None
        template, builder = self.template.monolith(), Builder()
        problem = template.base
        limited = copies[np.isfinite(problem.lower[copies]) | np.isfinite(problem.upper[copies])]
        lower, upper, integer = problem.lower.copy(), problem.upper.copy(), problem.integer.copy()
        lower[copies], upper[copies], integer[copies] = -np.inf, np.inf, False
        x = builder.embed(problem.but(lower=lower, upper=upper, integer=integer))
        builder.rows([(selection(limited, problem.size), x)], problem.lower[limited], problem.upper[limited])
        return replace(template, base=builder.build(), rows=template.rows._replace(height=builder.row_count))


@dataclass(frozen=True, eq=False)
class Layer:
    """A later stage, whose variables have `size` entries and which `reads` those entries of the history.

    `risk` combines the nodes of this stage that share a parent, and `cuts` is the user's choice of cuts.
    """

    name: str
    work: Templated | dict[ScenarioNode, Work]
    size: int
    reads: Indices
    risk: RiskMeasure
    cuts: str | None = None


class Limits(NamedTuple):
    """What is known of some links whatever was decided: their bounds, and which are integer."""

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
        integer = row_maxima(inputs, loose) == 0
        return Limits(
            np.where(integer, np.ceil(lower), lower), np.where(integer, np.floor(upper), upper), integer
        )

    @staticmethod
    def free(count: int) -> Limits:
        return Limits(np.full(count, -np.inf), np.full(count, np.inf), np.zeros(count, bool))

    @property
    def binaries(self) -> Mask:
        """Which links take exactly two values."""
        return self.integer & (self.upper - self.lower == 1)

    @property
    def digits(self) -> Array:
        """How many binary digits each link takes; infinitely many unless it is a bounded integer."""
        return np.where(self.integer, np.ceil(np.log2(np.maximum(self.upper - self.lower, 0) + 1)), np.inf)

    @property
    def binary(self) -> bool:
        """Whether no link takes more than two values."""
        return bool((self.integer & (self.upper - self.lower <= 1)).all())


class Decision(NamedTuple):
    """The values of a stage's variables at a node, and what that stage costs there."""

    x: Array
    cost: float


class Witness(NamedTuple):
    """The decisions behind a value of the recourse, which may be those of the `convexified` stages."""

    decisions: dict[ScenarioNode, Decision]
    convexified: bool


@dataclass(frozen=True, eq=False)
class LaterStages:
    tree: ScenarioTree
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

    def work(self, node: ScenarioNode) -> Work:
        return self.layers[node.stage - 1].work[node]

    def last_work(self, parent: ScenarioNode) -> Templated | None:
        """The work of the children of `parent`, if they are of the last stage and that was compiled once."""
        work = self.layers[-1].work
        return work if parent.stage + 1 == len(self.layers) and isinstance(work, Templated) else None

    def with_last_scenarios(self, data: Array, probabilities: Array) -> LaterStages:
        """These stages on a tree that branches only at the last, into scenarios with these rows of `data`."""
        depth, layer = len(self.layers), self.layers[-1]
        assert isinstance(layer.work, Templated)
        scenarios = ScenarioSet(layer.name, np.arange(len(data))[:, None], probabilities, np.array([depth]))
        tree = ScenarioTree([scenarios], depth)
        work = replace(layer.work, data=dict(zip(tree.nodes(depth), data)))
        return replace(self, tree=tree, layers=(*self.layers[:-1], replace(layer, work=work)))

    def with_linear_stage(
        self, template: Template, own: Indices, copies: Indices, originals: Indices, width: int
    ) -> LaterStages:
        """The scenarios of a two-stage model with another second stage, which reads `width` links."""
        (layer,), program = self.layers, Program((), template.base)
        assert isinstance(layer.work, Templated)
        base = Work(program, own, copies, originals)
        work = Templated(ProgramTemplate(program, {}, template), base, layer.work.data)
        return replace(
            self, layers=(replace(layer, work=work, size=len(own), reads=np.arange(width)),), width=width
        )

    @cached_property
    def samples(self) -> list[Program]:
        """The program of each later stage at one of its nodes."""
        return [
            self.work(ScenarioNode(t + 1, self.tree.root.scenarios)).program for t in range(len(self.layers))
        ]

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
