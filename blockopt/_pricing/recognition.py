"""Which pricing kernel takes each block of a program."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from .._plan import THRESHOLDS
from .._program import Indices, Program
from .batch import batches_of
from .kernels import KERNELS, PricingKernel
from .presolve import Presolved, presolve


class Recognized(NamedTuple):
    """Blocks of one pattern that fit a kernel: their numbers in the program, and their presolved batch."""

    kernel: type[PricingKernel]
    blocks: Indices
    presolved: Presolved


_recognized: WeakKeyDictionary[Program, list[Recognized]] = WeakKeyDictionary()


def recognize(program: Program) -> list[Recognized]:
    """The blocks that kernels take. A block that names its solver goes to that solver instead."""
    if program not in _recognized:
        found = []
        for blocks, batch in batches_of(program):
            if program.blocks[blocks[0]].solver or not 0 < batch.size <= THRESHOLDS.kernel_columns:
                continue
            presolved, waiting = presolve(batch)
            for kernel in KERNELS:
                rest = np.flatnonzero(waiting)
                instance = kernel.recognize(presolved.batch.take(rest)) if len(rest) else None
                if instance and len(fitting := rest[instance.fits]):
                    found.append(Recognized(kernel, blocks[fitting], presolved.take(fitting)))
                    waiting[fitting] = False
        _recognized[program] = found
    return _recognized[program]


def kernel_blocks(program: Program) -> dict[str, Indices]:
    """The blocks that each kernel takes, by the kernel's name. The work is done once for a program."""
    found: dict[str, list[Indices]] = {}
    for kernel, blocks, _ in recognize(program):
        found.setdefault(kernel.name, []).append(blocks)
    return {name: np.sort(np.concatenate(parts)) for name, parts in found.items()}
