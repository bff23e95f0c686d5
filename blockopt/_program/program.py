"""The form in which every model reaches the algorithms."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .arrays import Array, Indices, selection
from .blocks import Answer, Block, BlockArrays, External
from .builder import Builder
from .conic import Conic
from .contracts import Term

__all__ = ["Answer", "Block", "External", "Program"]


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise the blocks' costs, plus the cost of `shared`, plus the terms, over one vector x.

    x holds each block's columns in turn and then the master's. `shared` spans all of x: its rows and
    cones are the couplings, and it carries the cost, bounds and integrality of the master's columns
    (on the blocks' columns it may have a linear cost, and nothing else).
    """

    blocks: Sequence[Block]
    shared: Conic
    terms: tuple[Term, ...] = ()
    row_name: Callable[[int], str] = "row {}".format  # of a row of `shared`, such as "demand[17]"
    column_name: Callable[[int], str] = "column {}".format

    @cached_property
    def block_arrays(self) -> BlockArrays:
        """All blocks as arrays. With many small blocks, read these and do not loop over `blocks`."""
        return BlockArrays.of(self.blocks)

    @cached_property
    def starts(self) -> Indices:
        """Where each block's columns begin in x; the last entry is where the master's begin."""
        return self.block_arrays.stack.columns

    @property
    def is_opaque(self) -> bool:
        """Whether some block is known only through a user's oracle."""
        return bool(self.block_arrays.external.any())

    @property
    def is_convex(self) -> bool:
        """Whether no column is integer, the terms' own aside. A user's oracle may hide anything."""
        return not self.is_opaque and not self.monolith.integer.any()

    @property
    def shape(self) -> tuple[Any, ...]:
        """What programs have in common that one solver can take in turn."""
        return self.starts.tobytes(), self.shared.matrix.shape, self.shared.cones, len(self.terms)

    def span(self, block: int) -> slice:
        return slice(self.starts[block], self.starts[block + 1])

    @cached_property
    def monolith(self) -> Conic:
        """Blocks and couplings as one problem, without the terms. The rows of `shared` come first.

        The columns of an external block are free and cost nothing.
        """
        builder = Builder()
        columns = builder.embed(self.shared)
        blocks = self.block_arrays.stack.whole
        builder.embed(blocks, columns[: blocks.size])
        return builder.build()

    def with_models(self, models: Sequence[Conic]) -> Conic:
        """`monolith` with a model in place of each term. It begins with x."""
        if not models:
            return self.monolith
        builder = Builder()
        x = builder.embed(self.monolith)
        for term, model in zip(self.terms, models, strict=True):
            builder.embed(model, builder.aggregates(term.inputs, x))
        return builder.build()

    def with_shared(self, shared: Conic) -> Program:
        """The program with other couplings, which may have further columns."""
        terms = []
        for term in self.terms:
            if (width := term.inputs.shape[1]) < shared.size:
                term = copy(term)
                term.inputs = term.inputs @ selection(np.arange(width), shared.size)
            terms.append(term)
        return Program(self.blocks, shared, tuple(terms))

    def costless(self) -> Program:
        """Without the costs that can be taken away: those of users' oracles and of terms stay."""
        blocks = (
            replace(block, problem=block.problem.costless()) if isinstance(block.problem, Conic) else block
            for block in self.blocks
        )
        return replace(self, blocks=tuple(blocks), shared=self.shared.costless())

    def part(self, x: Array, block: int) -> Array:
        return x[self.span(block)]
