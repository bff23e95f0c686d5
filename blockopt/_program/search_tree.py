"""The tree of a branch-and-bound search, for a minimum. Its user bounds the nodes and makes their children."""

import heapq
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Generic, Literal, TypeVar

NodeT = TypeVar("NodeT")


class SearchTree(Generic[NodeT]):
    """Iterating gives open nodes, each with the bound that it has inherited. Answer each with `branch`.

    The order "best" takes the least bound first, and "depth" the latest child. "plunge" takes the first child
    of the node before if there is one, and else the least bound.
    """

    def __init__(self, bound: float, root: NodeT, order: Literal["best", "depth", "plunge"] = "best") -> None:
        self._order, self._tickets = order, itertools.count(-1, -1)
        self._heap = [(bound, 0, root)]
        self._stack: list[tuple[float, int, NodeT]] = []
        self._closed = self._current = math.inf

    def __iter__(self) -> Iterator[tuple[float, NodeT]]:
        while self._stack or self._heap:
            self._current, _, node = self._stack.pop() if self._stack else heapq.heappop(self._heap)
            yield self._current, node

    def branch(self, bound: float, children: Sequence[NodeT] = ()) -> None:
        """Give the current node a bound, and its children with the most promising first. None closes it."""
        bound, self._current = max(bound, self._current), math.inf
        if not children:
            self._closed = min(self._closed, bound)
        for rank, child in reversed(list(enumerate(children))):
            if self._order == "depth" or (self._order == "plunge" and rank == 0):
                self._stack.append((bound, 0, child))
            else:
                heapq.heappush(self._heap, (bound, next(self._tickets), child))

    @property
    def waiting(self) -> float:
        """The least bound of a node that has not had its turn."""
        return min((entry[0] for entry in (*self._heap[:1], *self._stack)), default=math.inf)

    @property
    def bound(self) -> float:
        """The least bound of any leaf, which bounds the root."""
        return min(self._closed, self._current, self.waiting)
