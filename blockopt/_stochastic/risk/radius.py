"""The radius of a ball of distributions: a number, or an expression of CVXPY parameters."""

from typing import Any

from ..._errors import ModelError
from ..._sets.arguments import amount, is_expression


def checked_radius(radius: Any, owner: str) -> Any:
    if not is_expression(radius):
        return amount(radius, f"The radius of {owner}")
    if radius.variables() or radius.size != 1 or any(hasattr(each, "set") for each in radius.parameters()):
        raise ModelError(f"The radius of {owner} must be a number or a scalar cp.Parameter, not {radius}.")
    return radius


def radius_parameters(radius: Any) -> tuple[Any, ...]:
    return tuple(radius.parameters()) if is_expression(radius) else ()


def present_radius(radius: Any, owner: str) -> float:
    if not is_expression(radius):
        return float(radius)
    if radius.value is None:
        raise ModelError(
            f"The radius {radius} of {owner} has no value. Give it one, or pass its values to solve_family."
        )
    return amount(radius.flatten(order="C").value[0], f"The radius of {owner}")
