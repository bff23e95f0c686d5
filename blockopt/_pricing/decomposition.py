"""A program split for pricing: the priced blocks, the rows that are priced, and the master."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._program import (
    Array,
    Builder,
    Conic,
    External,
    Indices,
    Mask,
    Program,
    Sparse,
    distinct_rows,
    selection,
)
from .identical import representatives
from .tables import ranks


class Master(NamedTuple):
    """The master with its terms' models. `link` is its share of the priced rows.

    `valid` is false while some term has no minorant yet, so that the master bounds nothing.
    """

    problem: Conic
    link: Sparse
    models: list[tuple[Conic, Indices]]  # each term's model, and where its columns are
    valid: bool


class _Links(Sequence[Sparse]):
    """Each kind's columns of the priced rows, cut out only when they are asked for."""

    def __init__(self, pull: Sparse, starts: Indices, sizes: Indices) -> None:
        self._pull, self._starts, self._sizes = pull, starts, sizes
        self._built: dict[int, Sparse] = {}

    def __len__(self) -> int:
        return len(self._starts)

    def arrays(self, kind: int) -> tuple[Array, Indices, Indices]:
        """The data, indices and pointers of a kind's matrix, by columns."""
        ends = self._pull.indptr[self._starts[kind] : self._starts[kind] + self._sizes[kind] + 1]
        return self._pull.data[ends[0] : ends[-1]], self._pull.indices[ends[0] : ends[-1]], ends - ends[0]

    def __getitem__(self, kind: Any) -> Sparse:
        if kind not in self._built:
            self._built[kind] = sp.csc_array(self.arrays(kind), (self._pull.shape[1], self._sizes[kind]))
        return self._built[kind]


def _priced_directly(
    seen: Sparse, rest: Sparse, lower: Array, upper: Array
) -> tuple[Mask, Array, Array, list[Sparse]]:
    """Which entries of `seen` (rows by directions) need no aggregate, and the sides of each direction.

    Also two matrices from prices to duals, for the rows that give the directions their lower and their upper side.
    """
    count, is_linear = seen.shape[1], seen.row < len(lower)
    rows = np.where(is_linear, seen.row, len(lower))
    sides = np.sort(np.pad([lower, upper], ((0, 0), (0, 1)))[:, rows] / seen.data, axis=0)
    tightest = [np.flatnonzero(ranks(seen.col, key) == 0) for key in (-sides[0], sides[1])]
    least, most = np.zeros((2, count))
    least[seen.col[tightest[0]]], most[seen.col[tightest[1]]] = sides[0, tightest[0]], sides[1, tightest[1]]
    nonlinear, entangled, members = (
        np.bincount(seen.col, weights, count)
        for weights in (~is_linear, np.diff(rest.indptr)[seen.row], None)
    )
    direct = (nonlinear == 0) & ((members == 1) | ((entangled == 0) & (least <= most)))
    binding = [entries[direct[seen.col[entries]]] for entries in tightest]
    to_duals = [
        sp.csr_array((1 / seen.data[e], (seen.col[e], seen.row[e])), seen.shape[::-1]) for e in binding
    ]
    return direct[seen.col], np.where(direct, least, 0.0), np.where(direct, most, 0.0), to_duals


class Decomposition:
    """The priced rows read `lower <= basis @ x + link @ z <= upper`, where `basis` touches priced blocks only.

    z, the master's columns, holds x[kept], then the terms' inputs, then the aggregates. Rows whose parts on the
    blocks are multiples of each other need only one price, as the two sides of a penalty do. If such rows have master
    columns too, the priced row defines an aggregate, and they stay in the master as rows on that aggregate.

    Priced blocks that are the same in every respect are of one kind, which answers once in a sweep.
    `kind_of` gives each block's kind, or -1 if it stays in the master. Kind k has `counts[k]` blocks of `sizes[k]`
    columns, the first of which is `first[k]`.
    """

    def __init__(self, program: Program, priced: Sequence[int]) -> None:
        self.program, self.priced = program, list(priced)
        shared, is_priced = program.shared, np.zeros(len(program.blocks) + 1, bool)
        is_priced[self.priced] = True
        on_priced = np.repeat(is_priced, np.diff(program.starts, append=shared.size))
        self.kept = np.flatnonzero(~on_priced)
        self.position = np.where(on_priced, -1, np.cumsum(~on_priced) - 1)  # of each column of x in z

        builder = Builder()
        own = {
            name: getattr(shared, name)[self.kept]
            for name in ("cost", "curvature", "lower", "upper", "integer")
        }
        builder.columns(len(self.kept), **own)
        builder.offset = shared.offset
        self.inputs = [builder.columns(term.inputs.shape[0]) for term in program.terms]
        input_count = builder.size - len(self.kept)

        # Every row that may involve the blocks: the couplings, the definitions of the inputs, the cones.
        rows = sp.vstack([shared.matrix, *(term.inputs for term in program.terms), shared.cone_matrix], "csr")
        couplings, linear = shared.matrix.shape[0], shared.matrix.shape[0] + input_count
        self.basis, expand = distinct_rows(rows @ sp.diags_array(on_priced.astype(float)))
        definitions = -sp.eye_array(rows.shape[0], input_count, k=-couplings) if input_count else rows[:, :0]
        rest = sp.hstack([rows[:, self.kept], definitions], "csr")
        lower, upper = (
            np.concatenate([side, np.zeros(input_count)]) for side in (shared.row_lower, shared.row_upper)
        )
        seen = expand.tocoo()
        is_direct, self.lower, self.upper, self._binding = _priced_directly(seen, rest, lower, upper)
        direct, places, scales = seen.row[is_direct], seen.col[is_direct], seen.data[is_direct]
        shared_places = np.setdiff1d(np.arange(expand.shape[1]), places)

        z, aggregates = np.arange(builder.size), builder.columns(len(shared_places))
        inner = np.setdiff1d(np.arange(linear), direct)
        through = sp.csr_array(expand[:, shared_places])
        builder.rows([(rest[inner], z), (through[inner], aggregates)], lower[inner], upper[inner])
        if shared.cones:
            builder.cones(
                [(rest[linear:], z), (through[linear:], aggregates)], shared.cone_offset, shared.cones
            )
        kept_blocks = program.block_arrays.stack.take(np.flatnonzero(~is_priced[:-1])).whole
        builder.embed(kept_blocks, z[: kept_blocks.size])
        self.base = builder.build()

        count = self.basis.shape[0]
        to_priced = sp.csr_array((1 / scales, (places, direct)), shape=(count, rows.shape[0]))
        self._expand, self._inner = expand, inner
        self.link = sp.hstack([to_priced @ rest, -selection(shared_places, count).T], "csr")
        self.pull = sp.csr_array(self.basis.T)  # `pull @ prices` is what prices add to the costs of x
        blocks = np.flatnonzero(is_priced)
        self.kind_of = np.full(len(program.blocks), -1)
        self.first, self.kind_of[blocks], self.counts = np.unique(
            representatives(program, blocks, self.pull), return_inverse=True, return_counts=True
        )
        self.sizes = np.diff(program.starts)[self.first]

    @cached_property
    def identical(self) -> list[list[int]]:
        """The blocks of each kind."""
        members = np.flatnonzero(self.kind_of >= 0)
        members = members[np.argsort(self.kind_of[members], kind="stable")].tolist()
        ends = np.cumsum(self.counts).tolist()
        return [members[start:end] for start, end in zip([0, *ends], ends)]

    @cached_property
    def links(self) -> _Links:
        """`links[kind]` is the share of `basis` that a block of that kind has."""
        return _Links(self.pull, self.program.starts[self.first], self.sizes)

    @cached_property
    def signatures(self) -> list[Any]:
        """For each kind, a key that is equal in two decompositions if its blocks answer prices alike in both."""
        keys = []
        for kind, index in enumerate(self.first.tolist()):
            block, extra = self.program.blocks[index], self.program.shared.cost[self.program.span(index)]
            identity = id(block.problem) if isinstance(block.problem, External) else block.problem.digest()
            keys.append((identity, block.solver, *(a.tobytes() for a in (*self.links.arrays(kind), extra))))
        return keys

    def master(self, models: Sequence[Conic] | None = None, base: Conic | None = None) -> Master:
        """The master with `models` of the terms (by default their own), on `base` if a node has narrowed it."""
        problem, link, placed = base or self.base, self.link, []
        if self.program.terms:
            builder = Builder()
            builder.embed(problem)
            for model, inputs in zip(models or [term.model() for term in self.program.terms], self.inputs):
                placed.append(
                    (model, builder.embed(model if model.offset > -np.inf else model.but(offset=0.0), inputs))
                )
            problem = builder.build()
            link = sp.csr_array((link.data, link.indices, link.indptr), shape=(link.shape[0], problem.size))
        return Master(problem, link, placed, all(model.offset > -np.inf for model, _ in placed))

    def coupling_duals(
        self, prices: Array, row_duals: Array, cone_duals: Array | None
    ) -> tuple[Array, Array]:
        """The duals of the program's `shared` rows and cones, from the prices and the master's duals."""
        shared = self.program.shared
        duals = np.minimum(prices, 0) @ self._binding[0] + np.maximum(prices, 0) @ self._binding[1]
        duals[self._inner] = row_duals[: len(self._inner)]
        cones = np.zeros(0) if cone_duals is None else cone_duals[: len(shared.cone_offset)]
        return duals[: shared.matrix.shape[0]], cones

    def prices_from(self, row_duals: Array) -> Array:
        """The prices that the blocks would see under these duals of the `shared` rows."""
        return row_duals @ self._expand[: len(row_duals)]

    def couplings_behind(self, row: int) -> list[tuple[int, float]]:
        """The `shared` rows that see the blocks through a priced row, each with its multiple of that row."""
        column = self._expand[: self.program.shared.matrix.shape[0], [row]].tocoo()
        return list(zip(column.row.tolist(), column.data.tolist()))
