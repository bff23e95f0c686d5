"""Checks on the arguments of the language. Each returns the argument in the form that is used."""

import math
import os
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import cvxpy as cp
import numpy as np

from .._compiler.tree import kind_of, show
from .._errors import ModelError
from .._results.frames import is_table
from .._solvers import installed


def cost(objective: Any, maximize: bool | None) -> Any:
    """`objective` as a scalar expression. `maximize` is the model's sense, or None for a penalty."""
    if isinstance(objective, (cp.Minimize, cp.Maximize)):
        if isinstance(objective, cp.Maximize) != bool(maximize):
            raise ModelError(
                f"{type(objective).__name__}(...) goes against the model's sense. Pass the bare expression, "
                "and choose the sense once, with Model(maximize=...)."
            )
        objective = objective.expr
    if not isinstance(objective, cp.Expression):
        _refuse_table(objective, "The objective")
        if kind_of(objective) == "constraint":
            raise ModelError(f"The objective is the constraint {show(objective)}. Pass an expression, or 0.")
        if (
            isinstance(objective, bool)
            or not isinstance(objective, (Real, np.ndarray))
            or np.asarray(objective).dtype.kind not in "iuf"
        ):
            raise ModelError(
                f"The objective must be a CVXPY expression or a number (0 for none), not {_brief(objective)}."
            )
        objective = cp.Constant(objective)
    if math.prod(objective.shape) != 1:
        raise ModelError(
            f"The objective {show(objective)} has shape {objective.shape} and must be a scalar. "
            "Add up its entries with cp.sum."
        )
    return objective


def constraint(item: Any, which: str = "The constraint") -> Any:
    if kind_of(item) == "constraint":
        return item
    _refuse_table(item, which)
    if isinstance(item, (bool, np.bool_)) or (isinstance(item, np.ndarray) and item.dtype == bool):
        raise ModelError(
            f"{which} is the Python value {_brief(item)}: it compares numbers and holds no variable. "
            "Check for an empty sum, and leave it out if it is meant to be constant."
        )
    if isinstance(item, cp.Expression):
        raise ModelError(f"{which} is the expression {show(item)}. Compare it with <=, >= or ==.")
    if isinstance(item, (list, tuple)):
        raise ModelError(f"{which} is a {type(item).__name__}. Give its constraints one by one.")
    raise ModelError(f"{which} must be a CVXPY constraint, not {_brief(item)}.")


def constraints(items: Any) -> tuple[Any, ...]:
    if items is None:
        return ()
    if isinstance(items, (cp.Expression, str, np.ndarray)) or not isinstance(items, Iterable):
        if isinstance(items, str):
            raise ModelError(f"The constraints are the string {items!r}. Pass a name as name={items!r}.")
        if not (isinstance(items, np.ndarray) and items.dtype == object):
            return (constraint(items),)
    items = items.values() if isinstance(items, Mapping) else items
    return tuple(constraint(item, f"Constraint {index}") for index, item in enumerate(items))


def is_constraint_list(item: Any) -> bool:
    return (
        isinstance(item, (list, tuple)) and bool(item) and all(kind_of(each) == "constraint" for each in item)
    )


def couplings(items: Any, name: Any) -> list[tuple[Any, Any]]:
    """The constraints in a call to `couple`, each with its name or None."""
    _refuse_table(items, "The constraint")
    is_array = isinstance(items, np.ndarray) and items.dtype != object
    if is_array or isinstance(items, (cp.Expression, str)) or not isinstance(items, Iterable):
        return [(name, items)]
    if name is not None and not (isinstance(name, str) and name):
        raise ModelError(f"The name of a coupling must be a string with some text, not {name!r}.")
    if isinstance(items, Mapping):
        return [(f"{name}[{key}]" if name else str(key), item) for key, item in items.items()]
    return [(name and f"{name}[{index}]", item) for index, item in enumerate(items)]


def solver(name: Any) -> str | None:
    return None if name is None else installed(name)


def number(option: str, value: Any, meaning: str, most: float = math.inf) -> float | None:
    """None, or a number from zero to `most`."""
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= most:
        raise ModelError(f"{option} must be {meaning}, not {_brief(value)}.")
    return float(value)


def count(option: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ModelError(f"{option} must be a whole number of at least 1, not {_brief(value)}.")
    return int(value)


def flag(option: str, value: Any) -> bool:
    if not isinstance(value, (Integral, np.bool_)) or value not in (0, 1):
        raise ModelError(f"{option} must be True or False, not {_brief(value)}.")
    return bool(value)


def path(option: str, value: Any) -> str | None:
    if value is None:
        return None
    if not isinstance(value, (str, os.PathLike)) or not os.fspath(value) or "\0" in os.fsdecode(value):
        raise ModelError(f"{option} must be the path of a file, not {_brief(value)}.")
    return os.fsdecode(value)


def _refuse_table(item: Any, which: str) -> None:
    if is_table(item):
        raise ModelError(
            f"{which} is a pandas {type(item).__name__}, since pandas applied an operator to each of its entries. "
            "Call .to_numpy() on pandas data before you put them in a CVXPY expression."
        )


def _brief(value: Any) -> str:
    return show(repr(value), 60)
