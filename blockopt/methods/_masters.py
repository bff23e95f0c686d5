"""The master problems on a cutting-plane model: its maximum, its level sets and its proximal point."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._program import Array, Conic, Indices, Sparse
from .._program.cuts import DualModel, Planes
from .._solvers import Columns, Linear, bundle_step, solve
from ._dual import Dual, Finished


class _Frame:
    """Coordinates in which a master is well scaled: moves from the center, and gains over the model there.

    A gain of one is `height`, and a move of one along a typical slope gains about that. The variables are
    the moves and then each component's gain.
    """

    def __init__(self, dual: Dual, bundle: DualModel, height: float) -> None:
        self.dual, self.bundle, self.height = dual, bundle, height
        self.origin, planes = dual.center.prices, bundle.planes
        self.floors = planes.least(self.origin, bundle.components)
        self.base = bundle.constant + bundle.linear @ self.origin + self.floors.sum()
        sizes = abs(planes.usage.data[planes.usage.data != 0])
        self.length = height / (np.median(sizes) if len(sizes) else abs(bundle.linear).max() or 1.0)
        self.gain = np.concatenate([bundle.linear * self.length / height, np.ones(bundle.components)])

    def rows(self, planes: Planes) -> tuple[Sparse, Array]:
        """`matrix @ variables >= side`, which keeps the gains under `planes`."""
        usage, count = planes.usage, len(planes.costs)
        ends = usage.indptr[1:]
        data = np.insert(usage.data * (self.length / self.height), ends, -1.0)
        indices = np.insert(usage.indices, ends, self.dual.size + planes.owners)
        matrix = sp.csr_array((data, indices, usage.indptr + np.arange(count + 1)), (count, len(self.gain)))
        return matrix, (self.floors[planes.owners] - planes.costs - usage @ self.origin) / self.height

    def moves(self, prices: Array) -> Array:
        return (prices - self.origin) / self.length

    def prices(self, variables: Array) -> Array:
        return self.origin + self.length * variables[: self.dual.size]

    def problem(self, lower: Array, upper: Array) -> Conic:
        """Maximise the model between these prices, within the domain."""
        domain, free = self.dual.domain, np.full(self.bundle.components, np.inf)
        matrix, side = self.rows(self.bundle.planes)
        walls = sp.csr_array(domain.normals)
        walls.resize(len(domain.offsets), len(self.gain))
        clearances = np.maximum(domain.offsets + domain.normals @ self.origin, 0) / self.length
        return Conic.make(
            -self.gain,
            sp.vstack([matrix, walls], "csr"),
            np.concatenate([side, -clearances]),
            lower=np.concatenate([self.moves(lower), -free]),
            upper=np.concatenate([self.moves(upper), free]),
        )


class Maximum(NamedTuple):
    """Where a model is highest within a box. `slope` is what still pushes against the box."""

    prices: Array
    value: float
    slope: Array


class CuttingPlaneMaster:
    """Kelley's master: a linear program that stays warm while the model gains planes and the box moves."""

    def __init__(self, dual: Dual, bundle: DualModel) -> None:
        self.dual, self.bundle = dual, bundle
        self._frame: _Frame | None = None
        self._planes = self._rays = 0

    def solve(self, lower: Array, upper: Array) -> Maximum:
        dual, size, frame = self.dual, self.dual.size, self._frame
        if frame is None or self._rays != len(dual.domain.offsets):
            rise = abs(dual.center.slope) @ (upper - lower)
            frame = self._rebuild(lower, upper, max(1e-3 * rise, 1e3 * dual.tolerance))
        else:
            if len(self.bundle) > self._planes:
                self._linear.add_rows(*frame.rows(self.bundle.since(self._planes)), np.inf)
                self._planes = len(self.bundle)
            self._linear.set_bounds(frame.moves(lower), frame.moves(upper), np.arange(size))
        found = self._linear.solve(dual.run)
        gap = frame.base - frame.height * found.value - dual.center.value
        if found.x is None or frame.height > 1e3 * max(gap, 0.1 * dual.tolerance):  # too coarse by now
            height = max(gap, 0.1 * dual.tolerance) if found.x is not None else 10 * frame.height
            frame = self._rebuild(lower, upper, height)
            found = self._linear.solve(dual.run)
        if found.x is None:
            raise Finished("stalled")
        prices = np.clip(frame.prices(found.x), lower, upper)
        slope = -found.column_duals[:size] * frame.height / frame.length
        return Maximum(prices, frame.base - frame.height * found.value, slope)

    def _rebuild(self, lower: Array, upper: Array, height: float) -> _Frame:
        self._frame = _Frame(self.dual, self.bundle, height)
        self._linear = Linear(self._frame.problem(lower, upper))
        self._planes, self._rays = len(self.bundle), len(self.dual.domain.offsets)
        return self._frame


def ceiling(dual: Dual) -> float:
    """The maximum of the disaggregated model over all prices: the dual cannot be higher anywhere."""
    frame = _Frame(dual, dual.disaggregated, max(1e2 * dual.tolerance, 1e-9 * abs(dual.center.value)))
    found = Linear(frame.problem(dual.domain.lower, dual.domain.upper)).solve(dual.run, duals=False)
    return float(frame.base - frame.height * found.bound) if found.status == "optimal" else np.inf


def level_point(dual: Dual, bundle: DualModel, level: float, lower: Array, upper: Array) -> Array | None:
    """The prices nearest the center at which the model reaches `level`; None if the solver fails."""
    frame = _Frame(dual, bundle, level - dual.center.value)
    region = frame.problem(lower, upper)
    found = solve(
        region.but(
            cost=np.zeros(region.size),
            curvature=(np.arange(region.size) < dual.size).astype(float),
            matrix=sp.vstack([region.matrix, sp.csr_array(frame.gain[None])], "csr"),
            row_lower=np.append(region.row_lower, (level - frame.base) / frame.height),
            row_upper=np.append(region.row_upper, np.inf),
        ),
        dual.run,
    )
    return None if found.x is None else np.clip(frame.prices(found.x), lower, upper)


def proximal_point(
    dual: Dual, bundle: DualModel, rows: Indices, center: Array, step: float
) -> tuple[Array, float, Array]:
    """Maximise the model made of the planes in `rows`, less `|prices - center|^2 / (2 step)`.

    Returns the prices, the model's ascent from the center, and the weight of each plane. A component
    without a plane is left out, with its share of the linear part.
    """
    planes, domain = bundle.planes.take(rows), dual.domain
    present, owners = np.unique(planes.owners, return_inverse=True)
    linear = bundle.linear * len(present) / bundle.components
    floors, ceilings = (
        np.flatnonzero(np.isfinite(side) & (side != 0)) for side in (domain.lower, domain.upper)
    )
    offsets = np.concatenate([domain.offsets, -domain.lower[floors], domain.upper[ceilings]])
    costs, usage = planes.costs, planes.usage
    if len(offsets):  # bounds other than signs act as rays, sized like the planes
        each, size = sp.eye_array(dual.size, format="csr"), abs(usage.data).mean() if usage.nnz else 1.0
        walls = sp.vstack([sp.csr_array(domain.normals), each[floors], -each[ceilings]], "csr")
        costs, usage = np.concatenate([costs, size * offsets]), sp.vstack([usage, size * walls], "csr")
    columns = Columns(costs, usage, np.append(owners, np.full(len(offsets), -1)), np.ones(len(present)))
    lower, upper = np.where(domain.lower == 0, -np.inf, -linear), np.where(domain.upper == 0, np.inf, -linear)
    found = bundle_step(columns, lower, upper, center, step, run=dual.run)
    if found.status != "optimal":
        raise Finished("stalled")
    prices = dual.project(found.prices)
    there, here = (planes.least(point, bundle.components)[present] for point in (prices, center))
    return prices, float(linear @ (prices - center) + (there - here).sum()), found.weights[: len(rows)]
