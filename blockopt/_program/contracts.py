"""What the algorithms ask of terms, and of whatever runs oracles in parallel."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from .arrays import Array, Sparse
from .conic import Conic

if TYPE_CHECKING:
    from .run import Run


class Evaluation(NamedTuple):
    """A term at one point: `lower <= term(point) <= upper`.

    `lower` is what the term's model now gives there, and infinite when the point is cut off as
    infeasible. `upper` is proven, and infinite when nothing is. `refined` says that the call added
    something new to the model. `witness` is the worst case or the recourse decisions behind `upper`.
    """

    lower: float
    upper: float
    refined: bool
    witness: Any = None


class TermSummary(NamedTuple):
    """What the planner knows of a term."""

    route: str  # the textbook name of the algorithm that refines it by cuts
    aggregates: int
    entries: float  # of its exact model, and infinite if it has none of a workable size
    integers: int = 0  # of its exact model
    binary: bool = False  # whether every aggregate takes two values at most
    worst_case: bool = False  # whether it is the largest of its scenarios' costs
    priced: bool = False  # whether its scenarios are themselves solved by pricing blocks
    chosen_cuts: bool = False  # whether the user has said which cuts to use

    @staticmethod
    def of(term: "Term", route: str) -> "TermSummary":
        """The summary of a term whose exact model, if it has one, is cheap to build."""
        model = term.complete()
        entries = math.inf if model is None else model.matrix.nnz + model.cone_matrix.nnz
        return TermSummary(route, term.inputs.shape[0], entries)


class Term(Protocol):
    """A cost or a constraint known through an oracle: a worst case, a robust row, a recourse stage.

    It sees a program's x only through the aggregates `inputs @ x`, and keeps its own cuts.

    It may also have `upper_model()`, which gives None or a problem like `model()` that is never below the term.
    Heuristics prefer that, since their solutions cannot exploit the gaps between cuts.
    """

    name: str
    inputs: Sparse
    integer: bool  # whether it hides integer decisions
    heavy: bool  # whether each cut is a large copy of a later stage, so that regularizing costs more than it saves

    def model(self) -> Conic:
        """A problem on (aggregates, columns of its own) whose minimum over the latter never exceeds the term.

        Its own columns may be integer. While no such minorant is known it has no cost and an `offset`
        of minus infinity; its feasibility cuts still hold.
        """

    def evaluate(
        self, point: Array, run: "Run", *, exact: bool, tolerance: float, cutoff: float
    ) -> Evaluation:
        """Evaluate at the aggregates `point`, and refine the model there.

        Without `exact` the point may be fractional and cheap cuts will do. With it the point belongs to
        a candidate solution: close `upper - lower` to `tolerance` (absolute) where that can be done,
        unless `lower` reaches `cutoff` first.
        """

    def complete(self) -> Conic | None:
        """A model as in `model` that equals the term everywhere, if there is one of workable size."""

    def read(self, solution: Array) -> Evaluation | None:
        """The true cost of the decisions in a `solution` of `complete()`, if that takes no solve."""

    def summary(self) -> TermSummary: ...

    def describe(self) -> str:
        """The oracle, in a line for `explain()`."""

    def cuts(self) -> dict[str, Array]:
        """All that the term has learnt, as plain arrays."""

    def restore(self, cuts: dict[str, Array]) -> None:
        """Take in the `cuts()` of the same term."""


class WorkerPool(Protocol):
    """Objects that live, and stay warm, wherever an executor put them."""

    def call(self, method: str, jobs: Sequence[tuple[int, tuple[Any, ...]]], run: "Run") -> list[Any]:
        """For each job `(index, arguments)`, `members[index].method(*arguments, run=run)`, in order.

        No index comes twice. A member's answer must not rely on earlier calls, since a lost member is
        built anew. Raises `Stopped` soon after the run stops.
        """


class Executor(Protocol):
    """Where oracles run."""

    @property
    def width(self) -> int:
        """How many members can work at once."""

    def host(self, recipes: Sequence[Callable[[], Any]]) -> WorkerPool:
        """A pool whose members are built, on first use, by calling `recipes`, which can be pickled."""
