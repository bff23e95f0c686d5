"""A program's blocks. Those of one vectorised declaration stay in one stack of arrays until they are asked for."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, chain, groupby, repeat
from typing import Any, NamedTuple

import numpy as np

from .arrays import Mask
from .conic import Conic
from .stack import Stack

_FEW = 16  # blocks of a run that are made one at a time, before all are made at once


class Answer(NamedTuple):
    """What a user's oracle returns for a price: a `point` that minimises `cost + price @ point`.

    An oracle that may be inexact gives `bound`, a proven lower bound on that minimum.
    """

    point: Any
    cost: float
    bound: float | None = None


@dataclass(frozen=True, eq=False)
class External:
    """A block known only by `solve(price) -> Answer`.

    With `branching`, its points are integer and it also answers `solve(price, lower, upper)`, with None
    where no point lies within those bounds.
    """

    solve: Callable[..., Answer | None]
    size: int
    branching: bool = False


@dataclass(frozen=True, eq=False)
class Block:
    name: str
    problem: Conic | External
    solver: str | None = None  # a name in the registry of solvers; None leaves it to the run


class BlockRun(Sequence[Block]):
    """The blocks `name[0]`, `name[1]`, ... of a `stack`. Each is made once, when it is first needed."""

    def __init__(self, name: str, stack: Stack, solver: str | None) -> None:
        self.name, self.stack, self.solver = name, stack, solver
        self._made: dict[int, Block] = {}

    def __len__(self) -> int:
        return len(self.stack)

    def __getitem__(self, index: Any) -> Any:
        if index not in self._made and len(self._made) < _FEW:
            problem = self.stack.take(np.array([index])).problems()[0]
            return self._made.setdefault(index, Block(f"{self.name}[{index}]", problem, self.solver))
        return self._made[index] if index in self._made else self._all()[index]

    def __iter__(self) -> Iterator[Block]:
        return map(self._all().__getitem__, range(len(self)))

    def __reduce__(self) -> Any:
        return BlockRun, (self.name, self.stack, self.solver)

    def _all(self) -> dict[int, Block]:
        if len(self._made) < len(self):
            names = (f"{self.name}[{index}]" for index in range(len(self)))
            for index, block in enumerate(map(Block, names, self.stack.problems(), repeat(self.solver))):
                self._made.setdefault(index, block)
        return self._made


class BlockList(Sequence[Block]):
    """Several sequences of blocks as one."""

    def __init__(self, parts: Sequence[Sequence[Block]]) -> None:
        self.parts, self._starts = list(parts), [0, *accumulate(map(len, parts))]

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, index: Any) -> Any:
        picked = range(self._starts[-1])[index]
        if isinstance(picked, range):
            return tuple(self[each] for each in picked)
        part = bisect_right(self._starts, picked) - 1
        return self.parts[part][picked - self._starts[part]]

    def __iter__(self) -> Iterator[Block]:
        return chain.from_iterable(self.parts)

    @cached_property
    def arrays(self) -> BlockArrays:
        found: list[BlockArrays] = []
        for is_run, group in groupby(self.parts or [()], lambda part: isinstance(part, BlockRun)):
            parts = list(group)
            found += map(_of_run, parts) if is_run else [_of_blocks(list(chain.from_iterable(parts)))]
        stacks, external, solvers = zip(*found)
        return BlockArrays(Stack.joined(stacks), np.concatenate(external), np.concatenate(solvers))

    def __reduce__(self) -> Any:
        return BlockList, (self.parts,)


class BlockArrays(NamedTuple):
    """All blocks at once. In `stack`, the columns of an `external` block are free and cost nothing."""

    stack: Stack
    external: Mask
    solvers: Any  # an array with each block's solver, or None

    @staticmethod
    def of(blocks: Sequence[Block]) -> BlockArrays:
        return blocks.arrays if isinstance(blocks, BlockList) else _of_blocks(blocks)


def _of_run(run: Any) -> BlockArrays:
    return BlockArrays(run.stack, np.zeros(len(run), bool), np.full(len(run), run.solver, object))


def _of_blocks(blocks: Sequence[Block]) -> BlockArrays:
    problems = [block.problem for block in blocks]
    stack = Stack.of(
        [each if isinstance(each, Conic) else Conic.make(np.zeros(each.size)) for each in problems]
    )
    external = np.array([isinstance(each, External) for each in problems], bool)
    return BlockArrays(stack, external, np.array([block.solver for block in blocks], object))
