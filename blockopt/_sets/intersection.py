"""The intersection of sets, in the simplest geometry that describes it."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from .._errors import ModelError
from .._program import Array, Builder, Conic
from .base import BuiltinGeometry, EmptySetError, Geometry
from .budget_ball import BudgetBall
from .constrained import ConvexSet
from .finite import Finite, Paths
from .images import Ball, Cube, Image, box, is_box
from .integer import IntegerSet
from .union import Union

_DISJOINT = "The intersection is empty: {} and {} have no member in common. Enlarge or move one of them."


def intersection(first: Geometry, second: Geometry) -> BuiltinGeometry:
    """The members of both. Raises `EmptySetError` if there are none."""
    if not isinstance(first, BuiltinGeometry) or not isinstance(second, BuiltinGeometry):
        own = second if isinstance(first, BuiltinGeometry) else first
        raise ModelError(
            f"A set of your own ({own.kind}) cannot be intersected, because its support function does not "
            "give that of the intersection. Write it with Set(expression, constraints)."
        )
    try:
        return _simplified(first, second) or _simplified(second, first) or _formulated(first, second)
    except EmptySetError:
        raise EmptySetError(_DISJOINT.format(first.kind, second.kind)) from None


def _simplified(first: BuiltinGeometry, second: BuiltinGeometry) -> BuiltinGeometry | None:
    """The intersection as a set of the first one's kind, where there is such a form."""
    if isinstance(first, Union):
        parts = []
        for part in first.parts:
            with suppress(EmptySetError):
                parts.append(intersection(part, second))
        _require(bool(parts))
        return Union(parts) if len(parts) > 1 else parts[0]
    if isinstance(first, Finite):
        kept = np.array([second.contains(point) for point in first.points])
        _require(kept.any())
        return Finite(first.points[kept].reshape(-1, *first.shape))
    if _is_inside(first, second):
        return first
    if isinstance(first, Cube) and isinstance(second, Cube) and (budget_set := _one_budget(first, second)):
        return budget_set
    if not is_box(second):
        return None
    lower, upper = _common_bounds([first, second])
    if np.array_equal((lower, upper), first.bounds):
        return first
    if is_box(first):
        _require((lower <= upper).all())
        return box(lower.reshape(first.shape), upper.reshape(first.shape))
    return first.within(lower - second.slack, upper + second.slack) if isinstance(first, Paths) else None


def _one_budget(first: Cube, second: Cube) -> Cube | None:
    """Two budget sets with one center and proportional deviations make a third. Either may be a box."""
    if first.deviation is None or second.deviation is None or first.is_box or not first.deviation.any():
        return None
    ratio = second.deviation.max() / first.deviation.max()
    is_proportional = (abs(ratio * first.deviation - second.deviation) <= 1e-3 * second.slack).all()
    if not (ratio and is_proportional and _concentric(first, second)):
        return None
    share, total = min(ratio, 1.0), min(first.budget, ratio * second.budget)
    return Cube("a budget set", first.center.reshape(first.shape), share * first.axes, total / share)


def _formulated(first: BuiltinGeometry, second: BuiltinGeometry) -> BuiltinGeometry:
    parts = [
        part
        for each in (first, second)
        for part in (each.parts if isinstance(each, Intersection) else [each])
    ]
    builder = Builder()
    point = builder.columns(first.size)
    for part in parts:
        formulation = part.formulation()
        assert formulation is not None  # only unions have none, and they have been split
        builder.embed(formulation, point)
    if all(part.is_convex for part in parts):
        return Intersection(parts, builder.build())
    return IntegerSet(_kind(parts), first.shape, builder.build(), _common_bounds(parts))


class Intersection(ConvexSet):
    """The common members of convex `parts`, whose formulations side by side are `problem`."""

    def __init__(self, parts: Sequence[BuiltinGeometry], problem: Conic) -> None:
        self.parts, self.budget_ball = parts, _budget_ball(parts)
        self.has_formula = self.budget_ball is not None
        super().__init__(_kind(parts), parts[0].shape, problem, _common_bounds(parts))

    def supports(self, directions: Array) -> tuple[Array, Array]:
        return self.budget_ball.supports(directions) if self.budget_ball else super().supports(directions)

    @cached_property
    def member(self) -> Array:
        centers = (part.center for part in self.parts if isinstance(part, Image))
        center = next((center for center in centers if self.contains(center)), None)
        return super().member if center is None else center

    def contains(self, point: Array) -> bool:
        return all(part.contains(point) for part in self.parts)


def _budget_ball(parts: Sequence[Geometry]) -> BudgetBall | None:
    """The closed form of a budget set or a box and an ellipsoid, if they share a center and have diagonal axes."""
    cube, ball, *others = sorted(parts, key=lambda part: not isinstance(part, Cube))
    if others or not (isinstance(cube, Cube) and isinstance(ball, Ball) and ball.p == 2):
        return None
    if cube.deviation is None or ball.deviation is None or not _concentric(cube, ball):
        return None
    return BudgetBall(ball.center, cube.deviation, cube.budget, ball.deviation)


def _concentric(first: Image, second: Image) -> bool:
    """Whether the centers differ by rounding at most."""
    return bool((abs(first.center - second.center) <= 1e-3 * np.minimum(first.slack, second.slack)).all())


def _is_inside(first: Geometry, second: Geometry) -> bool:
    """Whether a ball plainly lies inside a budget set with the same center, or a budget set inside a ball."""
    if not (isinstance(first, Image) and isinstance(second, Image) and _concentric(first, second)):
        return False
    if (
        first.deviation is None
        or second.deviation is None
        or second.deviation[first.deviation > 0].min(initial=1) == 0
    ):
        return False
    ratios = first.deviation / np.where(second.deviation > 0, second.deviation, 1.0)
    if isinstance(first, Ball) and isinstance(second, Cube):
        return bool(ratios.max() <= 1 and np.linalg.norm(ratios, first.q) <= second.budget)
    if isinstance(first, Cube):  # its vertex with the largest gauge moves the entries with the largest ratios
        return second.gauge(ratios * first.unit_supports(ratios[None])[1][0]) <= 1
    return False


def _common_bounds(parts: Sequence[Geometry]) -> tuple[Array, Array]:
    lower, upper = zip(*(part.bounds for part in parts))
    return np.max(lower, axis=0), np.min(upper, axis=0)


def _kind(parts: Sequence[Geometry]) -> str:
    return "the intersection of " + " and ".join(part.kind for part in parts)


def _require(has_members: bool | np.bool_) -> None:
    if not has_members:
        raise EmptySetError
