"""The cones of a problem, in a form in which their size can be measured and changed."""

from typing import NamedTuple

import numpy as np

from .arrays import Array, Indices, Sparse, csr_view, row_sums

FEASIBILITY = 1e-6  # the most that `Conic.violation` may be for a solution
_TINY = 1e-150  # in place of a size of zero


class Cone(NamedTuple):
    """A cone on `size` consecutive cone rows.

    "soc": (t, x) with |x| <= t. "exp": (x, y, z) with y exp(x / y) <= z. "pow": (x, y, z) with
    x^alpha y^(1 - alpha) >= |z|. "psd": the upper triangle by columns, off-diagonals times sqrt(2).
    """

    kind: str
    size: int
    alpha: float = 0.0

    @property
    def order(self) -> int:
        """The side of a "psd" cone's matrix."""
        return int(np.sqrt(2 * self.size))

    def unpacked(self, point: Array) -> Array:
        """The lower triangle of the matrix that a point of a "psd" cone stands for."""
        matrix, lower = np.zeros((self.order, self.order)), np.tril_indices(self.order)
        matrix[lower] = point / np.where(lower[0] == lower[1], 1, np.sqrt(2))
        return matrix


def paired(own: Array, partner: Indices, other: Array) -> Sparse:
    """The matrix that takes `v` to `own * v + other * v[partner]`."""
    count = len(own)
    entries, columns = (
        np.column_stack([own, other]).ravel(),
        np.column_stack([np.arange(count), partner]).ravel(),
    )
    return csr_view(entries, columns, 2 * np.arange(count + 1), count)


class ConeRows:
    """The rows `matrix @ x + offset` of some cones, each cone's in three parts p, q and r.

    A square x^2 <= t is stated as |(t - 1, 2 x)| <= t + 1, which hides its size: at t = 1e8, an error of
    1e-8 of the first row is an error of 100 % in t. So the first two rows of such a `rotated` cone are
    replaced by their sum p and their difference q, which makes it p q >= |r|^2.

    Rotated and power cones are `means`: p^alpha q^(1 - alpha) >= |r|. Any other second-order cone is
    p >= |r|, an exponential cone is p exp(r / p) <= q, and a semidefinite cone is all p. For those, alpha is 1.
    """

    def __init__(self, cones: tuple[Cone, ...], matrix: Sparse, offset: Array) -> None:
        names, lengths, alphas = zip(*cones)
        kinds, sizes = np.array(names), np.array(lengths)
        self.cones, self.starts, self.owner = (
            cones,
            sizes.cumsum() - sizes,
            np.arange(len(cones)).repeat(sizes),
        )
        self.exponential, self.semidefinite = kinds == "exp", kinds == "psd"

        self.rotated = (kinds == "soc") & (sizes > 2)
        first, second, end = (matrix.indptr[self.starts[self.rotated] + step] for step in range(3))
        columns = np.append(matrix.indices, -1)
        self.rotated[self.rotated] = (first < second) & (second < end) & (columns[first] == columns[second])
        self.means = self.rotated | (kinds == "pow")
        self.alpha = np.where(self.rotated, 0.5, np.where(self.means, alphas, 1.0))

        rows = np.arange(len(self.owner))
        position = np.minimum(rows - self.starts[self.owner], 2)
        shape = (self.means + 2 * self.exponential + 3 * self.semidefinite)[self.owner]
        self.part = np.array([[0, 2, 2], [0, 1, 2], [2, 0, 1], [0, 0, 0]])[shape, position]

        self.turned = self.rotated[self.owner] & (position < 2)
        self.partner = rows + (self.turned | self.exponential[self.owner]) * np.array([1, -1, 0])[position]
        self.sign = np.where(self.turned & (position == 1), -1.0, 1.0)
        if self.turned.any():
            matrix = paired(self.sign, self.partner, self.turned * 1.0) @ matrix
        self.matrix, self.offset = matrix, self.turn(offset)

    def turn(self, values: Array) -> Array:
        """`values`, with the sum and the difference in place of the first two of each rotated cone."""
        return self.sign * values + self.turned * values[self.partner]

    def largest(self, values: Array, empty: float = 0.0) -> Array:
        """The largest of `values` in each part, as three rows with a column for each cone. NaN is passed over."""
        table = np.full(3 * len(self.cones), empty)
        np.fmax.at(table, self.part * len(self.cones) + self.owner, values)
        return table.reshape(3, -1)

    def sizes(self, columns: Array) -> Array:
        """The size of each part's terms, where the columns have these sizes."""
        return self.largest(
            row_sums(self.matrix, abs(self.matrix.data) * columns[self.matrix.indices]) + abs(self.offset)
        )

    def violations(self, x: Array, columns: Array) -> Array:
        """For each cone, about the least share of its parts' sizes by which they must move to be inside it."""
        values, (p_size, q_size, r_size) = (
            self.matrix @ x + self.offset,
            np.maximum(self.sizes(columns), _TINY),
        )
        slots, count = self.part * len(self.cones) + self.owner, 3 * len(self.cones)
        p, q, r = np.bincount(slots, values, count).reshape(3, -1)
        norm = np.sqrt(np.bincount(slots, values**2, count).reshape(3, -1)[2])
        result = (norm - p) / np.maximum(p_size, r_size)
        with np.errstate(all="ignore"):
            if self.means.any():  # a mean has no derivative at the edge, so this takes a secant
                low, high = (
                    (np.maximum(p, 0) + step * p_size) ** self.alpha
                    * (np.maximum(q, 0) + step * q_size) ** (1 - self.alpha)
                    for step in (0.0, FEASIBILITY)
                )
                short = FEASIBILITY * (norm - low) / (high - low + FEASIBILITY * r_size)
                result = np.where(self.means, np.maximum(short, np.maximum(-p / p_size, -q / q_size)), result)
            if self.exponential.any():
                r_size = np.maximum(r_size, p_size)
                to_edge = np.maximum(np.maximum(r / r_size, abs(p) / p_size), -q / q_size)
                along = np.fmin((p * np.exp(r / p) - q) / q_size, (r - p * np.log(q / p)) / r_size)
                result = np.where(self.exponential, np.where(p > 0, np.fmin(along, to_edge), to_edge), result)
        for index in np.flatnonzero(self.semidefinite):
            cone, start = self.cones[index], self.starts[index]
            result[index] = (
                -np.linalg.eigvalsh(cone.unpacked(values[start : start + cone.size]))[0] / p_size[index]
            )
        return np.maximum(result, 0.0)
