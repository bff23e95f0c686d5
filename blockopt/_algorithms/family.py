"""Many right-hand sides of one model, with their oracle calls shared."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._pricing import Decomposition
from .._program import Array, Options, Outcome, Program, Run
from ..methods import AnalyticCenter, Kelley, Method, Node
from ..methods._tree import Tree
from .algorithm import Context
from .lagrangian.named_dual import Blocks, ModelDual
from .solver import Solver


class FamilySolver:
    """One solver for programs of the same shape, which are solved in turn.

    Each member starts from the prices of the last and from every column that is still valid for it. Kelley's
    and the analytic center method share evaluations through Harada's tree instead, provided that the members'
    blocks answer prices alike.
    """

    def __init__(
        self, programs: Sequence[Program], options: Options, name_prices: Callable[[Array], Any]
    ) -> None:
        self._programs, self._options, self._solver = programs, options, Solver(programs[0])
        self._companions: _Companions | None = None
        if isinstance(options.method, Kelley | AnalyticCenter):
            decompositions = [Decomposition(program, range(len(program.blocks))) for program in programs]
            if all(_priced_alike(decomposition, decompositions[0]) for decomposition in decompositions):
                self._companions = _Companions(options.method, decompositions, name_prices)
                self._options = replace(options, method=self._companions)

    @property
    def tree(self) -> Node | None:
        """The evaluations that the members shared, if they did so through a tree."""
        return self._companions.tree.root if self._companions and self._companions.tree else None

    def solve(self, member: int, run: Run) -> Outcome:
        self._solver.update(self._programs[member])
        if self._companions:
            self._companions.member = member
        return self._solver.solve(self._options, run)


def _priced_alike(one: Decomposition, other: Decomposition) -> bool:
    """Whether the same prices are allowed, and get the same answers from the blocks."""
    return (one.signatures, one.identical) == (other.signatures, other.identical) and all(
        np.array_equal(np.isfinite(mine), np.isfinite(theirs))
        for mine, theirs in ((one.lower, other.lower), (one.upper, other.upper))
    )


class _Companions:
    """The members' duals, which share the blocks' oracles and a tree. `member` is the one being solved."""

    def __init__(
        self, method: Method, decompositions: list[Decomposition], name_prices: Callable[[Array], Any]
    ) -> None:
        self.method, self.member = method, 0
        self.tree: Tree | None = None
        self._decompositions, self._name_prices = decompositions, name_prices
        self._models: list[ModelDual] = []

    def dual_for(self, context: Context) -> ModelDual:
        if self.tree is None:
            self._blocks = Blocks(context)
            self._models = [ModelDual(decomposition, self._blocks) for decomposition in self._decompositions]
            self.tree = Tree([model.dual for model in self._models], self._label)
        self._blocks.context, model = context, self._models[self.member]
        for each in self._models:
            each.dual.run = context.run
        model.dual.listeners.append(partial(self.tree.extend, self.member))
        return model

    def _label(self, prices: Array) -> Any:
        model = self._models[self.member]
        return self._name_prices(model.master.duals(prices * model.scale)[0])
