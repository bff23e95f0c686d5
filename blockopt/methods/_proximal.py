"""The proximal bundle method."""

from dataclasses import dataclass

import numpy as np

from .._program.cuts import DualModel
from ._dual import Dual
from ._masters import ceiling, proximal_point
from ._options import Configured
from ._proximal_bundle import Gain, ProximalBundle, ProximalControl

_MEMORY = 50  # iterations for which a plane without weight stays in the master
_WIDENINGS = 12  # of the step, since the last ascent that mattered


@dataclass(frozen=True)
class Proximal(Configured):
    """The proximal bundle method: evaluate at `argmax model(prices) - |prices - center|^2 / (2 step)`.

    The center moves there if enough of the predicted ascent is real, and the step adapts to how much
    (Kiwiel 1990). It stops when the model as a whole leaves no ascent that matters.

    Attributes:
        disaggregate: Keep a model of each component, not one of their sum.
    """

    disaggregate: bool = True

    def maximize(self, dual: Dual) -> None:
        _OnDual(dual, dual.bundle(self.disaggregate)).iterate(patience=_WIDENINGS)


class _OnDual(ProximalBundle):
    def __init__(self, dual: Dual, model: DualModel) -> None:
        radius = dual.radius
        self._dual, self._model, self._center = dual, model, dual.center
        self.control = ProximalControl(radius / float(np.linalg.norm(dual.ascent(self._center))))
        self._ages, self._widenings = np.zeros(0, int), 0

    @property
    def settled(self) -> bool:
        return self._widenings >= _WIDENINGS

    def propose(self) -> float:
        model, self.tolerance = self._model, 0.3 * self._dual.tolerance
        ages = self._ages = np.append(self._ages + 1, np.zeros(len(model) - len(self._ages), int))
        rows = np.flatnonzero(ages < _MEMORY)
        self._prices, _, weights = proximal_point(
            self._dual, model, rows, self._center.prices, self.control.step
        )
        ages[rows[weights > 1e-6]] = 0
        if (predicted := model.value(self._prices) - self._center.value) < 0:
            ages[ages > 0] = _MEMORY  # distant cuts have cost the master its accuracy
        ages[model.lowest(self._prices)] = 0
        return predicted

    def has_converged(self) -> bool:
        if ceiling(self._dual) - self._dual.center.value <= self._dual.tolerance:
            return True
        self.control.widen()
        self._widenings += 1
        return False

    def evaluate(self, predicted: float) -> Gain:
        known, self._trial = len(self._model), self._dual.evaluate(self._prices)
        ascent, refined = self._trial.value - self._center.value, len(self._model) > known
        if ascent > self.tolerance:
            self._widenings = 0
        elif not refined:  # noise hides the ascent
            self.control.widen()
        return Gain(ascent, refined)

    def move(self) -> None:
        self._center = self._trial
