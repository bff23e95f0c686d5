"""The facts about a program on which the choice of a route rests."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._program import Indices, Mask, Program
from .._program.arrays import row_maxima
from .thresholds import THRESHOLDS


class Structure:
    """With `relax`, the program to be solved has each block replaced by its convex hull.

    `recognize` gives the blocks that each pricing kernel takes.
    """

    def __init__(
        self, program: Program, relax: bool, recognize: Callable[[Program], dict[str, Indices]]
    ) -> None:
        self.program, self.relax, self._recognize = program, relax, recognize
        self.columns, self.couplings = program.shared.size, program.shared.matrix.shape[0]
        self.terms = [term.summary() for term in program.terms]
        self.stack, self.external, self.solvers = program.block_arrays

    @cached_property
    def prices(self) -> float:
        """About how many couplings bind. All equalities do, and the inequalities are guessed to in one case of five."""
        equalities = np.count_nonzero(self.program.shared.row_lower == self.program.shared.row_upper)
        return equalities + (self.couplings - equalities) / 5

    @property
    def has_curved_blocks(self) -> bool:
        """Whether every block has a quadratic cost, so that its answer moves smoothly with the prices."""
        curved = np.flatnonzero(self.program.monolith.curvature[: self.program.starts[-1]])
        return len(np.unique(np.searchsorted(self.program.starts, curved, side="right"))) == len(
            self.program.blocks
        )

    @property
    def has_unit_couplings(self) -> bool:
        """Whether most couplings have a side no larger than one of their entries."""
        shared = self.program.shared
        sides = np.minimum(abs(shared.row_lower), abs(shared.row_upper))
        return (
            bool(np.mean(sides <= row_maxima(shared.matrix, abs(shared.matrix.data))) > 0.5)
            if len(sides)
            else False
        )

    @cached_property
    def integers(self) -> int:
        """The number of integer columns outside the terms."""
        return int(self.program.monolith.integer.sum())

    @cached_property
    def nonconvex_blocks(self) -> set[int]:
        """The blocks whose convex hull may be smaller than their continuous relaxation."""
        stack, whole = self.stack, self.stack.whole
        fractional = (whole.lower != whole.lower.round()) | (whole.upper != whole.upper.round())
        boxes = self.linear & (np.diff(stack.rows) == 0) & ~stack.any(whole.integer & fractional)
        return set(np.flatnonzero(stack.any(whole.integer) & ~boxes).tolist())

    @cached_property
    def linear(self) -> Mask:
        """Which blocks are stated by linear rows and costs, with integers or without."""
        curved = self.stack.any(self.stack.whole.curvature != 0)
        return ~(self.external | curved | (np.diff(self.stack.cones) > 0))

    @cached_property
    def kernels(self) -> dict[str, Indices]:
        return self._recognize(self.program)

    @cached_property
    def kernel_blocks(self) -> set[int]:
        return {block for blocks in self.kernels.values() for block in blocks.tolist()}

    @property
    def is_small(self) -> bool:
        """Whether a MIP solver searches the whole program as soon as a part of it."""
        few = self.integers <= THRESHOLDS.few_integers
        return self.columns <= (THRESHOLDS.medium_columns if few else THRESHOLDS.brief_columns)

    @property
    def term_entries(self) -> float:
        """The matrix entries of all the terms' exact models; infinite if some term has none."""
        return sum(term.entries for term in self.terms)

    @property
    def needs_prices(self) -> str | None:
        """Why some block cannot be part of a master problem, if that is so."""
        if self.program.is_opaque:
            return "a block is known only by its oracle"
        return (
            "relax=True asks for the blocks' convex hulls" if self.relax and self.nonconvex_blocks else None
        )

    @property
    def has_exact_terms(self) -> bool:
        return self.term_entries < math.inf
