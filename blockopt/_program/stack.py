"""Many independent problems as one set of arrays, so that nothing needs to loop over them in Python."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, pairwise
from operator import attrgetter

import numpy as np

from .arrays import Array, Indices, Mask, Sparse, csr_view, cut_at, ranges
from .conic import Conic, no_rows

_BY_COLUMN = ("cost", "curvature", "lower", "upper", "integer")


@dataclass(frozen=True, eq=False)
class Stack:
    """`whole` has the columns, rows, cone rows and cones of each problem in turn, and the sum of their `offsets`.

    Problem k has the columns from `columns[k]` up to `columns[k + 1]`, and likewise for the others.
    """

    whole: Conic
    offsets: Array
    columns: Indices
    rows: Indices
    cone_rows: Indices
    cones: Indices

    @staticmethod
    def of(problems: Sequence[Conic]) -> Stack:
        def starts(name: str) -> Indices:
            return _starts(np.fromiter(map(len, map(attrgetter(name), problems)), int, len(problems)))

        offsets = np.array([problem.offset for problem in problems], float)
        return Stack(
            _side_by_side(problems), offsets, *map(starts, ("cost", "row_upper", "cone_offset", "cones"))
        )

    @staticmethod
    def joined(stacks: Sequence[Stack]) -> Stack:
        if len(stacks) == 1:
            return stacks[0]

        def starts(name: str) -> Indices:
            return _starts(np.concatenate([np.diff(getattr(stack, name)) for stack in stacks]))

        whole, offsets = _side_by_side([s.whole for s in stacks]), np.concatenate([s.offsets for s in stacks])
        return Stack(whole, offsets, *map(starts, ("columns", "rows", "cone_rows", "cones")))

    def __len__(self) -> int:
        return len(self.offsets)

    def any(self, columns: Mask) -> Mask:
        """Which problems have one of `columns`."""
        return np.diff(np.append(0, columns.cumsum())[self.columns]) > 0

    def take(self, picks: Indices) -> Stack:
        """The problems `picks`, which are distinct and in order."""
        if len(picks) == len(self):
            return self
        starts = (self.columns, self.rows, self.cone_rows, self.cones)
        sizes = [own[picks + 1] - own[picks] for own in starts]
        columns, rows, cone_rows, cones = (ranges(own[picks], size) for own, size in zip(starts, sizes))
        whole, shifts = self.whole, self.columns[picks] - _starts(sizes[0])[:-1]

        def part(matrix: Sparse, kept: Indices, heights: Indices) -> Sparse:
            lengths = matrix.indptr[kept + 1] - matrix.indptr[kept]
            entries = ranges(matrix.indptr[kept], lengths)
            indices = matrix.indices[entries] - shifts.repeat(heights).repeat(lengths)
            return csr_view(matrix.data[entries], indices, _starts(lengths), len(columns))

        problem = whole.but(
            **{name: getattr(whole, name)[columns] for name in _BY_COLUMN},
            offset=float(self.offsets[picks].sum()),
            matrix=part(whole.matrix, rows, sizes[1]),
            row_lower=whole.row_lower[rows],
            row_upper=whole.row_upper[rows],
            cone_matrix=part(whole.cone_matrix, cone_rows, sizes[2]),
            cone_offset=whole.cone_offset[cone_rows],
            cones=tuple(whole.cones[cone] for cone in cones.tolist()),
        )
        return Stack(problem, self.offsets[picks], *map(_starts, sizes))

    def problems(self) -> list[Conic]:
        """Each problem on its own columns. Its vectors are views."""
        whole = self.whole
        costs, curvatures, *limits = (cut_at(getattr(whole, name), self.columns) for name in _BY_COLUMN)
        return list(
            map(
                Conic,
                costs,
                curvatures,
                self.offsets.tolist(),
                *limits,
                self._matrices(whole.matrix, self.rows),
                cut_at(whole.row_lower, self.rows),
                cut_at(whole.row_upper, self.rows),
                self._matrices(whole.cone_matrix, self.cone_rows),
                cut_at(whole.cone_offset, self.cone_rows),
                (whole.cones[start:end] for start, end in pairwise(self.cones.tolist())),
            )
        )

    def _matrices(self, matrix: Sparse, rows: Indices) -> list[Sparse]:
        widths, heights, starts = np.diff(self.columns).tolist(), np.diff(rows), matrix.indptr[rows]
        if not matrix.shape[0]:
            return list(map(no_rows, widths))
        indices = (matrix.indices - self.columns[:-1].repeat(np.diff(starts))).astype(np.int32)
        pointers = matrix.indptr[ranges(rows[:-1], heights + 1)] - starts[:-1].repeat(heights + 1)
        indptrs = cut_at(pointers.astype(np.int32), _starts(heights + 1))
        return list(map(csr_view, cut_at(matrix.data, starts), cut_at(indices, starts), indptrs, widths))


def _starts(sizes: Indices) -> Indices:
    starts = np.zeros(len(sizes) + 1, int)
    sizes.cumsum(out=starts[1:])
    return starts


def _side_by_side(problems: Sequence[Conic]) -> Conic:
    if len(problems) < 2:
        return problems[0] if problems else Conic.make(np.zeros(0))

    def joined(name: str) -> Array:
        return np.concatenate(list(map(attrgetter(name), problems)))

    widths = np.fromiter(map(len, map(attrgetter("cost"), problems)), int, len(problems))
    cones = tuple(chain.from_iterable(map(attrgetter("cones"), problems)))
    return Conic(
        joined("cost"),
        joined("curvature"),
        sum(map(attrgetter("offset"), problems)),
        joined("lower"),
        joined("upper"),
        joined("integer"),
        _block_diagonal(list(map(attrgetter("matrix"), problems)), widths),
        joined("row_lower"),
        joined("row_upper"),
        _block_diagonal(list(map(attrgetter("cone_matrix"), problems)) if cones else [], widths),
        joined("cone_offset") if cones else np.zeros(0),
        cones,
    )


def _block_diagonal(matrices: list[Sparse], widths: Indices) -> Sparse:
    """SciPy's `block_diag` converts each matrix, which takes far longer for small ones."""
    heights = np.fromiter(map(len, map(attrgetter("indptr"), matrices)), int, len(matrices)) - 1
    if not heights.any():
        return no_rows(int(widths.sum()))
    data, indices, pointers = (
        np.concatenate(list(map(attrgetter(name), matrices))) for name in ("data", "indices", "indptr")
    )
    lasts = (heights + 1).cumsum() - 1
    lengths = np.delete(np.diff(pointers), lasts[:-1])
    columns = indices + _starts(widths)[:-1].repeat(pointers[lasts])
    return csr_view(data, columns, _starts(lengths), int(widths.sum()))
