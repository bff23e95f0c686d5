"""The analytic center cutting-plane method."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from .._program import Array, Conic, Mask
from .._solvers import solve
from ._box import PriceBox
from ._dual import Dual
from ._options import Configured


@dataclass(frozen=True)
class AnalyticCenter(Configured):
    """Evaluate at the analytic center of the prices that the cuts leave (Goffin, Haurie and Vial 1992).

    The center maximises the sum of the logarithms of the slacks. Its multipliers, the inverse slacks, weigh
    the cuts into one plane, whose maximum over the box is the stopping bound (Harada 2023, appendix A.2).
    With a single price the method is bisection.

    Attributes:
        cuts: "central" keeps the side of each evaluation on which its cut rises. "deep" keeps the prices at
            which each cut reaches the best value. "epigraph" centers in prices and value together, under the
            cuts and above the best value.
        box: A first bound on the size of each price. It is enlarged when it binds.
    """

    cuts: str = "epigraph"
    box: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_choice("cuts", ("central", "deep", "epigraph"))
        self._require_positive("box")

    def maximize(self, dual: Dual) -> None:
        box = PriceBox(dual, self.box)
        region = _Interval(dual, box) if dual.size == 1 else _Region(dual, box, self.cuts)
        while found := region.center():
            prices, offset, slope = found
            gap = offset + np.maximum(slope * box.lower, slope * box.upper).sum() - dual.center.value
            hidden = box.hidden(slope)
            if gap + hidden.sum() <= dual.tolerance:
                return
            if not box.grow(hidden, gap):
                if np.array_equal(prices, dual.cuts[-1].prices):
                    return
                dual.evaluate(prices)


Center = tuple[Array, float, Array]  # the prices, and the offset and slope of a plane above the dual


class _Interval:
    """The localization set of a single price."""

    def __init__(self, dual: Dual, box: PriceBox) -> None:
        self.dual, self.box = dual, box

    def center(self) -> Center | None:
        cuts = self.dual.cuts
        left = max((cut for cut in cuts if cut.slope[0] >= 0), key=lambda cut: cut.prices[0], default=None)
        right = min((cut for cut in cuts if cut.slope[0] < 0), key=lambda cut: cut.prices[0], default=None)
        middle = ((left.prices if left else self.box.lower) + (right.prices if right else self.box.upper)) / 2
        if left and right:
            share = right.slope[0] / (right.slope[0] - left.slope[0])
            return middle, share * left.offset + (1 - share) * right.offset, np.zeros(1)
        end = left or right
        return (middle, end.offset, end.slope) if end else None


class _Region:
    """The localization set of several prices, as `offsets + normals @ point >= 0`."""

    def __init__(self, dual: Dual, box: PriceBox, kind: str) -> None:
        self.dual, self.box, self.kind = dual, box, kind
        self.prices = dual.center.prices
        self._flat: tuple[bytes, Mask, Array] | None = None

    def center(self) -> Center | None:
        dual, best = self.dual, self.dual.center
        slopes = np.array([cut.slope for cut in dual.cuts])
        offsets = np.array([cut.offset for cut in dual.cuts])
        floors = np.array([cut.value for cut in dual.cuts]) if self.kind == "central" else best.value
        walls, clearances, basis = self._walls()
        normals = np.vstack([slopes, walls]) @ basis
        slacks = np.concatenate([offsets + slopes @ best.prices - floors, clearances + walls @ best.prices])
        point, weights = basis.T @ (self.prices - best.prices), np.ones(len(slacks))
        if self.kind == "epigraph":
            height = np.concatenate([-np.ones(len(slopes)), np.zeros(len(walls)), [1.0]])
            normals = np.column_stack([np.vstack([normals, np.zeros(len(point))]), height])
            slacks, point = np.append(slacks, 0.0), np.append(point, 0.0)
            weights = np.append(weights, len(slopes))  # or the cuts would press the center onto the floor
        found = _analytic_center(normals, slacks, weights, point)
        if found is None:
            return None
        point, multipliers = found
        self.prices = best.prices + basis @ point[: basis.shape[1]]
        multipliers = multipliers / multipliers[: len(slopes)].sum()
        shares, rays = multipliers[: len(slopes)], len(dual.domain.offsets)
        slope, offset = shares @ slopes, shares @ offsets
        if rays:
            _, inner, _ = self._flat or ((), np.zeros(0, bool), ())
            pushes = np.zeros(len(inner))
            pushes[inner] = multipliers[len(slopes) : len(slopes) + len(walls)]
            slope = slope + pushes[:rays] @ dual.domain.normals
            offset += pushes[:rays] @ dual.domain.offsets
        along = basis @ (basis.T @ slope)  # across the basis the prices cannot move
        return self.prices, float(offset + (slope - along) @ best.prices), along

    def _walls(self) -> tuple[Array, Array, Array]:
        """The rays' cuts and the box, less those that hold with equality; and a basis of what these allow."""
        domain, each = self.dual.domain, np.eye(self.dual.size)
        walls = np.vstack([domain.normals, each, -each])
        clearances = np.concatenate([domain.offsets, -self.box.lower, self.box.upper])
        if self._flat is None or self._flat[0] != clearances.tobytes():
            if len(domain.offsets):
                inner = _can_be_slack(
                    walls, (clearances + walls @ self.dual.center.prices) / self.dual.radius
                )
            else:
                inner = np.tile(self.box.lower < self.box.upper, 2)
            self._flat = clearances.tobytes(), inner, each if inner.all() else la.null_space(walls[~inner])
        _, inner, basis = self._flat
        return walls[inner], clearances[inner], basis


def _can_be_slack(normals: Array, slacks: Array) -> Mask:
    """Which of `slacks + normals @ move >= 0` can hold strictly while all hold. No slack is negative."""
    tight = slacks < 1e-9
    count, size = tight.sum(), normals.shape[1]
    problem = Conic.make(
        np.concatenate([np.zeros(size), -np.ones(count)]),
        np.hstack([normals[tight], -np.eye(count)]),
        0.0,
        lower=np.concatenate([np.full(size, -np.inf), np.zeros(count)]),
        upper=np.concatenate([np.full(size, np.inf), np.ones(count)]),
    )
    solution, inner = solve(problem), np.ones(len(slacks), bool)
    if solution.x is not None:
        inner[tight] = solution.x[size:] > 0.5
    return inner


def _analytic_center(
    normals: Array, offsets: Array, weights: Array, point: Array
) -> tuple[Array, Array] | None:
    """Maximise `weights @ log(offsets + normals @ x)` by primal-dual Newton steps from any `point`.

    Returns x and the multipliers `weights / slacks`, or None if the set has no interior.
    """
    slacks = offsets + normals @ point
    lengths = np.linalg.norm(normals, axis=1)
    if not lengths.all():
        lengths = np.where(lengths > 0, lengths, 1.0)
    distances = abs(slacks / lengths)
    typical = np.quantile(distances[distances > 0], 0.2) if distances.any() else 1.0
    slacks = np.where(slacks > 0.01 * typical * lengths, slacks, np.maximum(-slacks, typical * lengths))
    multipliers = weights / slacks
    for _ in range(200):
        residual, ratio = offsets + normals @ point - slacks, multipliers / slacks
        if not np.isfinite(ratio).all() or ratio.max() > 1e200:
            return None
        root = np.sqrt(ratio)
        step = la.lstsq(
            normals * root[:, None], weights / (slacks * root) - root * residual, 1e-15, lapack_driver="gelsy"
        )[0]
        slack_step = normals @ step + residual
        multiplier_step = weights / slacks - multipliers - ratio * slack_step
        primal, dual = (
            0.9 / max((-change / now).max(), 0.9)
            for change, now in ((slack_step, slacks), (multiplier_step, multipliers))
        )
        point, slacks = point + primal * step, slacks + primal * slack_step
        multipliers = multipliers + dual * multiplier_step
        if primal == dual == 1 and abs(slacks * multipliers / weights - 1).max() < 1e-2:
            return point, multipliers
    return None
