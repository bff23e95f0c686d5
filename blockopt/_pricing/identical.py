"""Finding the blocks that are the same in every respect, so that one of them can answer for all."""

from typing import Any

import numpy as np

from .._program import External, Indices, Program, Sparse
from .._program.arrays import ranges
from .batch import batches_of
from .tables import row_hashes, scrambled, windows


def representatives(program: Program, priced: Indices, pull: Sparse) -> Indices:
    """For each of the blocks `priced`, the first of them with the same problem, costs and share of the rows.

    Row j of `pull` holds the entries of column j in the priced rows. Hashes propose the matches, and the
    numbers themselves confirm them.
    """
    if len(priced) < 2:
        return priced
    starts, is_priced = program.starts, np.zeros(len(program.blocks), bool)
    is_priced[priced] = True
    extra = program.shared.cost
    sums = np.cumsum(scrambled(scrambled(pull.indices) ^ pull.data.view(np.uint64)))
    link_hashes = (np.diff(np.append(np.uint64(0), sums)[pull.indptr]) >> np.uint64(11)).astype(float)

    families = [
        (blocks[is_priced[blocks]], batch.take(np.flatnonzero(is_priced[blocks])).tables)
        for blocks, batch in batches_of(program)
        if is_priced[blocks].sum() > 1
    ]
    oracles: dict[Any, list[int]] = {}
    for index in priced.tolist() if program.is_opaque else ():
        if isinstance(program.blocks[index].problem, External):
            oracles.setdefault(program.blocks[index].problem, []).append(index)
    families += [(np.array(blocks), []) for blocks in oracles.values()]

    first = np.arange(len(program.blocks))
    for blocks, tables in families:
        size = program.blocks[blocks[0]].problem.size
        tables = [*tables, *(windows(flat, size)[starts[blocks]] for flat in (extra, link_hashes))]
        hashes = np.zeros(len(blocks), np.uint64)
        for table in tables:
            hashes = scrambled(hashes ^ row_hashes(table))
        _, firsts, label = np.unique(hashes, return_index=True, return_inverse=True)
        copies = np.flatnonzero(firsts[label] != np.arange(len(blocks)))
        if len(copies):
            models = firsts[label[copies]]
            same = np.all([(table[copies] == table[models]).all(axis=1) for table in tables], axis=0)
            links = [pull[ranges(starts[blocks[b]], np.full(len(b), size))] for b in (copies, models)]
            same[(links[0] != links[1]).nonzero()[0] // max(size, 1)] = False
            first[blocks[copies[same]]] = blocks[models[same]]
    return first[priced]
