"""One pass over expression trees that turns each node into triplets and each constraint into rows."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.promote import Promote
from cvxpy.transforms.partial_optimize import PartialProblem

from .._errors import ModelError
from .._plan import THRESHOLDS
from .._program import Cone, Indices
from . import atoms, constraints, linear
from .affine import DATUM, Affine
from .linear import lift, spread
from .tree import bottom_up, children, dense, kind_of, numeric, parameter_value, show


class NotAffine(ModelError):
    """An expression is not affine in its symbolic data, or in its variables."""


class Place(NamedTuple):
    """The rows or the cone rows that carry a constraint's dual value."""

    rows: slice | Indices = slice(0)
    cone_rows: slice = slice(0)


class Walker:
    """Gathers columns, data, rows and cones. Columns are numbered in the order in which they are met."""

    def __init__(
        self,
        swap: Collection[Any],
        known: Mapping[Any, Any],
        derive: bool,
        dense_cumsum: int | None = None,
    ) -> None:
        self.width = self.data_size = self.height = self.cone_height = 0
        self.variables: dict[Any, int] = {}  # the first column of each
        self.auxiliary: dict[Any, int] = {}  # likewise, for those that lowering an atom made
        self.data: dict[Any, int] = {}  # the first datum of each symbolic leaf or derived expression
        self.rows: list[Affine] = []  # each is at most zero, or zero where `equal` says so
        self.equal: list[bool] = []
        self.cone_rows: list[Affine] = []
        self.cones: list[Cone] = []
        self.squares: list[atoms.SquareEpigraphs] = []
        self._swap, self._known, self._derive = set(swap), known, derive
        self._dense_cumsum = THRESHOLDS.dense_cumsum_terms if dense_cumsum is None else dense_cumsum
        self._values: dict[int, Any] = {}
        self._alive: list[Any] = []  # an id is only a key while its node lives
        self._lowering = 0

    def value(self, root: Any) -> Any:
        """An expression as an `Affine` or a constant. A constraint is imposed and gives its `Place`."""
        values, visit = self._values, self._visit
        self._alive.append(root)
        for node in bottom_up([root], values):
            if (key := id(node)) not in values:  # lowering an earlier node may have reached it
                values[key] = visit(node)
        return values[id(root)]

    def lowered(self, root: Any) -> Any:
        """As `value`, for a node that a rewriting made: its new variables are auxiliary."""
        self._lowering += 1
        value = self.value(root)
        self._lowering -= 1
        return value

    def columns(self, count: int) -> Affine:
        self.width += count
        return Affine.of_keys(np.arange(self.width - count + 1, self.width + 1))

    def add_rows(self, rows: Affine, equal: bool = False) -> Place:
        self.rows.append(rows)
        self.equal.append(equal)
        self.height += rows.size
        return Place(rows=slice(self.height - rows.size, self.height))

    def add_cones(self, rows: Affine, cones: list[Cone]) -> Place:
        self.cone_rows.append(rows)
        self.cones += cones
        self.cone_height += rows.size
        return Place(cone_rows=slice(self.cone_height - rows.size, self.cone_height))

    def stand_in(self, value: Any, shape: tuple[int, ...]) -> Any:
        """A leaf with this value, so that CVXPY's rewritings never descend into a user's tree."""
        if type(value) is not Affine:
            return cp.Constant(value)
        leaf = cp.Variable(shape)
        self._alive.append(leaf)
        self._values[id(leaf)] = value
        return leaf

    def _visit(self, node: Any) -> Any:
        kind = kind_of(node)
        if kind == "constant":
            return node.value
        if kind in ("variable", "parameter", "uncertain"):
            return self._leaf(node, kind)
        if kind == "transform":  # its constraints are among its children, and so already imposed
            return self._values[id(children(node)[0])] if isinstance(node, PartialProblem) else lift(0.0)
        values = list(map(self._values.__getitem__, map(id, node.args)))
        if type(node) is Promote and type(values[0]) is np.ndarray:
            return np.full(node.shape, values[0].item(), float)
        if kind == "constraint":
            return constraints.impose(self, node, values)
        if Affine not in map(type, values) and (kind != "atom" or not self._hides_data(node)):
            return numeric(node, values)
        if kind == "linear":
            if (
                type(node) is cp.cumsum
                and atoms.needs_columns(node, self._dense_cumsum)
                and values[0].has_columns
            ):
                return atoms.lower(self, node, values)
            return linear.RULES.get(type(node), linear.through_cvxpy)(node, values)
        if kind == "product":
            return self._product(node, *values)
        if not (any(type(value) is Affine and value.has_columns for value in values) or self._varies(node)):
            return self._derived(node, node)
        if self._hides_data(node):
            raise NotAffine(atoms.NEEDS_NUMBERS.format(show(node)))
        return atoms.lower(self, node, values)

    def _varies(self, atom: Any) -> bool:
        """Whether an atom mentions a variable, be it with a coefficient of zero."""
        return bool(self._lowering) or any(node in self.variables for node in bottom_up([atom]))

    def _hides_data(self, atom: Any) -> bool:
        """Whether there is symbolic data in what an atom keeps beside its arguments."""
        extras = children(atom)[len(atom.args) :] if self.data else ()
        return any(leaf in self.data for leaf in bottom_up(extras))

    def _leaf(self, leaf: Any, kind: str) -> Any:
        if self._known and leaf in self._known:
            return np.asarray(self._known[leaf], float).reshape(leaf.shape)
        size = math.prod(leaf.shape)
        if (kind == "variable") != (leaf in self._swap):
            (self.auxiliary if self._lowering else self.variables)[leaf] = self.width
            return self.columns(size)
        if kind != "parameter":
            return self._symbolic(leaf, size)
        if (value := parameter_value(leaf)) is None:
            raise ModelError(f"The parameter {leaf.name()} has no value. Set its .value before solving.")
        return value if sp.issparse(value) else np.array(value, float)

    def _symbolic(self, expression: Any, size: int) -> Affine:
        self.data[expression] = self.data_size
        self.data_size += size
        return Affine.of_keys(np.arange(self.data_size - size + 1, self.data_size + 1) * DATUM)

    def _derived(self, expression: Any, within: Any) -> Affine:
        """New data for a nonlinear function of data."""
        if not self._derive or self._lowering:
            raise NotAffine(
                f"{show(within)} is not affine in the uncertain data. "
                "Declare the nonlinear quantity itself as an Uncertain."
            )
        return self._symbolic(expression, expression.size)

    def _product(self, atom: Any, left: Any, right: Any) -> Affine:
        shapes = atom.args[0].shape, atom.args[1].shape
        if type(atom) is DivExpression:
            if type(right) is Affine and right.has_columns:
                raise NotAffine(f"{show(atom)} divides by a variable. Use cp.inv_pos or cp.quad_over_lin.")
            right = self._derived(1 / atom.args[1], atom) if type(right) is Affine else 1 / dense(right)
        elif () not in shapes and type(atom) is not cp.multiply:
            if (
                type(atom) is MulExpression
                and (type(left) is Affine) != (type(right) is Affine)
                and max(map(len, shapes)) <= 2
            ):
                return linear.constant_matmul(atom, left, right)
            rows, from_left, from_right = linear.factor_pairs(atom)
            entries = self._times(atom, lift(left).take(from_left), lift(right).take(from_right))
            return entries.gathered(rows, atom.size)
        shape = atom.shape
        return self._times(atom, spread(left, shapes[0], shape), spread(right, shapes[1], shape))

    def _times(self, atom: Any, left: Affine, right: Affine) -> Affine:
        """The product entry by entry."""
        if not left.pieces:
            return right.scaled(left.offset)
        if not right.pieces:
            return left.scaled(right.offset)
        if left.has_columns and right.has_columns:
            raise NotAffine(f"{show(atom)} multiplies two variables. One factor must be data.")
        rows, left_keys, right_keys, values = left.pairs(right)
        keys, both = left_keys + right_keys, (left_keys >= DATUM) & (right_keys >= DATUM)
        if both.any():
            keys[both] = keys[both] % DATUM + self._data_products(atom, left_keys[both], right_keys[both])
        mixed = left.scaled(right.offset).pieces + right.scaled(left.offset).pieces
        return Affine([(rows, keys, values), *mixed], left.offset * right.offset)

    def _data_products(self, atom: Any, left_keys: Indices, right_keys: Indices) -> Indices:
        """The keys of derived data for the products of these keys' data."""
        pairs, which = np.unique(
            [left_keys // DATUM - 1, right_keys // DATUM - 1], axis=1, return_inverse=True
        )
        data = cp.hstack([cp.vec(expression, order="C") for expression in self.data])
        return self._derived(cp.multiply(data[pairs[0]], data[pairs[1]]), atom).pieces[0][1][which.ravel()]
