"""What a pricing kernel is asked, and what it must answer."""

from __future__ import annotations

from typing import ClassVar, NamedTuple, Protocol

from ..._program import Array, Indices, Mask, Run
from ..batch import BlockBatch


class PricingTask(NamedTuple):
    """For each row i, minimise `cost[i] @ x + curvature[i] @ x**2 / 2` over block `blocks[i]` of the batch.

    A block may come more than once. `lower` and `upper` replace its bounds: they are no wider than those, never
    cross, and are integral on integer columns. `plain` says that the rows are the batch's blocks, in order and
    with their own bounds. An iterative kernel may leave its bounds `slack` below its points' values.
    """

    blocks: Indices
    cost: Array
    curvature: Array
    lower: Array
    upper: Array
    plain: bool
    slack: float


class PricingKernel(Protocol):
    """An algorithm for one structure of block, which prices a whole batch in array operations."""

    name: ClassVar[str]  # of the structure and the algorithm, as `explain` prints it
    compiles: ClassVar[bool]  # whether setting it up for a pattern takes as long as many solves of one block
    fits: Mask  # the blocks of the batch whose numbers suit the kernel

    @classmethod
    def recognize(cls, batch: BlockBatch) -> PricingKernel | None:
        """The kernel for `batch`, or None if the pattern is not its structure."""

    def minimize(self, task: PricingTask, run: Run) -> tuple[Array, Array]:
        """A table of minimisers, and a proven lower bound on each minimum. Only called if all blocks fit.

        The bound is infinite for an infeasible row. It is NaN for a row that the kernel cannot answer, such as
        an unbounded one, and a general solver then takes that row.
        """
