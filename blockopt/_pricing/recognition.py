"""Which pricing kernel takes each block of a program."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from .._plan import THRESHOLDS
from .._program import Indices, Program
from .batch import batches_of
from .kernels import KERNELS, PricingKernel
from .presolve import Presolved, presolve


class Recognized(NamedTuple):
    """Blocks of one pattern that fit a kernel: their numbers in the program, and their presolved batch.

    `instance` is the kernel for exactly that batch, if recognition has made it.
    """

    kernel: type[PricingKernel]
    blocks: Indices
    presolved: Presolved
    instance: PricingKernel | None

    def take(self, rows: Indices) -> Recognized:
        if len(rows) == len(self.blocks):
            return self
        return Recognized(self.kernel, self.blocks[rows], self.presolved.take(rows), None)


_recognized: WeakKeyDictionary[Program, list[Recognized]] = WeakKeyDictionary()


def recognize(program: Program) -> list[Recognized]:
    """The blocks that kernels take. A block that names its solver goes to that solver instead."""
    if program not in _recognized:
        _recognized[program] = list(_search(program))
    return _recognized[program]


def _search(program: Program) -> Iterator[Recognized]:
    compiled = 0  # the columns of rare patterns that kernels have compiled
    for blocks, batch in batches_of(program):
        if program.blocks[blocks[0]].solver or not 0 < batch.size <= THRESHOLDS.kernel_columns:
            continue
        presolved, waiting = presolve(batch)
        for kernel in KERNELS:
            rest = np.flatnonzero(waiting)
            costly = kernel.compiles and len(rest) < THRESHOLDS.rare_pattern_blocks
            if not len(rest) or (costly and compiled > THRESHOLDS.rare_pattern_columns):
                continue
            if instance := kernel.recognize(presolved.batch.take(rest)):
                compiled += costly * batch.size
                if len(fitting := rest[instance.fits]):
                    exact = instance if instance.fits.all() else None
                    yield Recognized(kernel, blocks[fitting], presolved.take(fitting), exact)
                    waiting[fitting] = False


def kernel_blocks(program: Program) -> dict[str, Indices]:
    """The blocks that each kernel takes, by the kernel's name. The work is done once for a program."""
    found: dict[str, list[Indices]] = {}
    for each in recognize(program):
        found.setdefault(each.kernel.name, []).append(each.blocks)
    return {name: np.sort(np.concatenate(parts)) for name, parts in found.items()}
