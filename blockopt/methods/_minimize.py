"""The methods on a convex function, without a model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from .._errors import ModelError
from .._program import Array, Indices
from .._program.cuts import Planes
from ._catalog import NAMES, ascend, relay, resolve
from ._dual import Dual, DualReply, Finished, Method
from ._masters import ceiling

_LARGEST_MODEL = 300_000  # entries; the bound from a larger one would take longer than many a whole run

Function = Callable[[Array], tuple[float, Any]]


@dataclass(frozen=True, eq=False)
class Minimum:
    """What `minimize` found.

    Attributes:
        x: The best point evaluated.
        value: The function there.
        bound: The minimum of the cutting-plane model, so a lower bound; minus infinity if it has none
            or is very large.
        status: "optimal" if `bound` proves the gap asked for. Otherwise "stalled" (the method's own test
            stopped it), "limit" (`max_sweeps` did) or "unbounded" (the points ran off).
        calls: The number of calls to the functions.
        history: The point and the value of each evaluation of the whole sum.
    """

    x: Array
    value: float
    bound: float
    status: str
    calls: int
    history: list[tuple[Array, float]]


def minimize(
    function: Function | Sequence[Function],
    x0: ArrayLike,
    method: str | Method = "proximal",
    *,
    lower: ArrayLike = -np.inf,
    upper: ArrayLike = np.inf,
    gap: float = 1e-6,
    max_sweeps: int = 10_000,
) -> Minimum:
    """Minimise a convex function, or a sum of them, over `lower <= x <= upper`.

    Args:
        function: Maps a vector x to `(value, subgradient)`; or a list of such functions, which are summed.
        x0: The first point.
        method: A name, an object from this package, or your own. It sees the negated function as its dual.
        lower: Lower bounds on x.
        upper: Upper bounds on x.
        gap: The relative accuracy wanted of the value.
        max_sweeps: The most calls to make, per function.
    """
    functions = [function] if callable(function) else list(function)
    first = np.atleast_1d(np.asarray(x0, float))
    if not functions or not all(map(callable, functions)):
        raise ModelError(
            "minimize needs a function of x that returns (value, subgradient), or a list of them."
        )
    if first.ndim > 1 or not first.size or not np.isfinite(first).all():
        raise ModelError(f"x0 must be a vector of finite numbers, not {x0!r}.")
    if any(np.shape(side) not in ((), first.shape) for side in (lower, upper)):
        raise ModelError(f"lower and upper must be numbers, or vectors of the length of x0, {first.size}.")
    lows, highs = np.full(first.size, lower, float), np.full(first.size, upper, float)
    if not (lows <= highs).all():
        raise ModelError("lower exceeds upper, so no point is allowed.")
    if not (gap >= 0 and max_sweeps >= 1):
        raise ModelError(f"gap must be at least 0 and max_sweeps at least 1, not {gap} and {max_sweeps}.")
    start, methods = relay(resolve(method) or NAMES["proximal"]())
    if not (isinstance(start, str) and start == "cold"):
        raise ModelError(
            "A function has no relaxation or named prices to start from. Give the first point as x0."
        )

    oracle = _Negated(functions, max_sweeps * len(functions))
    dual = Dual(oracle, len(functions), lows, highs, gap=gap)
    dual.start = dual.evaluate(first).prices
    status = [ascend(each, dual) for each in methods][-1] or "stalled"
    affordable = status != "unbounded" and dual.disaggregated.planes.usage.nnz <= _LARGEST_MODEL
    best, top = dual.center, ceiling(dual) if affordable else np.inf
    if top - best.value <= dual.tolerance:
        status = "optimal"
    history = [(cut.prices, -cut.value) for cut in dual.cuts]
    return Minimum(best.prices, 0.0 - best.value, 0.0 - max(top, best.value), status, oracle.calls, history)


class _Negated:
    """Convex functions as the components of a concave dual."""

    def __init__(self, functions: list[Function], limit: int) -> None:
        self.functions, self.limit, self.calls = functions, limit, 0

    def __call__(self, x: Array, components: Indices) -> DualReply:
        if self.calls + len(components) > self.limit:
            raise Finished("limit")
        self.calls += len(components)
        values, slopes = (-np.array(part) for part in zip(*(self._call(index, x) for index in components)))
        return DualReply(Planes(components, values - slopes @ x, sp.csr_array(slopes)), values)

    def _call(self, index: int, x: Array) -> tuple[float, Array]:
        answer = self.functions[index](x.copy())
        try:
            value, slope = answer
            value, slope = np.asarray(value, float).item(), np.asarray(slope, float).reshape(x.shape)
        except (TypeError, ValueError):
            raise ModelError(
                f"Function {index} must return (value, subgradient of length {x.size}), not {answer!r}."
            ) from None
        if not (np.isfinite(value) and np.isfinite(slope).all()):
            raise ModelError(f"Function {index} is not finite at {x}. Confine x with lower= and upper=.")
        return value, slope
