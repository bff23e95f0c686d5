"""Checking the numbers, arrays and matrices that define a set."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._errors import ModelError
from .._program import Array, Sparse

PROBABILITY_SLACK = 1e-3  # how far probabilities, which files often round, may be from summing to one


def is_expression(value: Any) -> bool:
    """Whether `value` is a CVXPY expression."""
    return callable(getattr(value, "parameters", None)) and hasattr(value, "is_constant")


def numbers(values: Any, what: str) -> Array:
    """A private, read-only copy of `values` as finite floats."""
    if is_expression(values):
        raise ModelError(
            f"{what} must be real numbers, not the CVXPY expression {values}. Only a radius or a budget may "
            "be a cp.Parameter; for any other parameter, write the set with Set(expression, constraints)."
        )
    try:
        if np.iscomplexobj(values):
            raise TypeError("complex numbers")
        array = np.array(values.toarray() if sp.issparse(values) else values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{what} must be real numbers in a regular array, known now ({error}).") from None
    if not array.size:
        raise ModelError(f"{what} is empty. Give at least one entry.")
    if not np.isfinite(array).all():
        raise ModelError(
            f"{what} holds {array[~np.isfinite(array)].flat[0]}. An uncertainty set is bounded: "
            "give finite numbers."
        )
    array.flags.writeable = False
    return array


def number(value: Any, what: str) -> float:
    """`value` as one finite number."""
    array = numbers(value, what)
    if array.ndim:
        raise ModelError(f"{what} must be one number; got shape {array.shape}.")
    return float(array)


def amount(value: Any, what: str) -> float:
    """`value` as one finite number that is not negative."""
    array = numbers(value, what)
    if array.ndim or array < 0:
        raise ModelError(f"{what} must be one number, zero or more; got {value!r}.")
    return float(array)


def warn_of_labels(owner: str, *arguments: Any) -> None:
    """pandas data are read by position, which is hardly meant if their labels come in different orders."""
    labels = [list(each.index) for each in arguments if hasattr(each, "iloc")]
    if any(other != labels[0] and set(other) == set(labels[0]) for other in labels[1:]):
        warnings.warn(
            f"The pandas arguments of the {owner} have the same labels in different orders, and are read by "
            "position. Put them in one order with .reindex.",
            stacklevel=3,
        )


def broadcast(owner: str, **given: Any) -> tuple[Array, ...]:
    """The `given` arguments of the set `owner`, as arrays of one shape."""
    warn_of_labels(owner, *given.values())
    arrays = [numbers(values, f"`{name}` of the {owner}") for name, values in given.items()]
    try:
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
    except ValueError:
        shapes = " and ".join(f"{name} has shape {array.shape}" for name, array in zip(given, arrays))
        raise ModelError(f"In the {owner}, {shapes}. Give the same shape, or one number.") from None
    return tuple(np.broadcast_to(array, shape) for array in arrays)


def diagonal(values: Array) -> Sparse:
    return sp.diags_array(np.ravel(values), format="csr")


def sparse_matrix(values: Any, name: str) -> Sparse:
    if sp.issparse(values):
        values = sp.csr_array(values, copy=True)
        numbers(np.append(values.data, 0.0), f"`{name}`")
    else:
        values = numbers(values, f"`{name}`")
    if values.ndim != 2:
        raise ModelError(f"`{name}` must be a matrix; got shape {values.shape}.")
    return sp.csr_array(values, dtype=float)


def linear_map(values: Any, name: str, center: Array, axis: int) -> Sparse:
    """A number, a diagonal, or a matrix that has one line along `axis` for each entry of `center`."""
    if not sp.issparse(values):
        values = numbers(values, f"`{name}`")
        if values.shape in [(), center.shape, (center.size,)]:
            return diagonal(np.broadcast_to(values.ravel(), center.size))
    if values.ndim != 2 or values.shape[axis] != center.size:
        raise ModelError(
            f"`{name}` has shape {values.shape}, but the center has shape {center.shape}. Give a number, an "
            f"array of the center's shape, or a matrix with {center.size} {['rows', 'columns'][axis]}."
        )
    return sparse_matrix(values, name)
