"""The proximal bundle method."""

from dataclasses import dataclass

import numpy as np

from ._dual import Dual
from ._masters import ceiling, proximal_point
from ._options import Configured
from ._step_control import ProximalControl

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
        bundle, radius = dual.bundle(self.disaggregate), dual.radius
        center = dual.center
        control = ProximalControl(radius / float(np.linalg.norm(dual.ascent(center))))
        ages, widenings = np.zeros(0, int), 0
        while widenings < _WIDENINGS:
            ages = np.append(ages + 1, np.zeros(len(bundle) - len(ages), int))
            rows = np.flatnonzero(ages < _MEMORY)
            prices, _, weights = proximal_point(dual, bundle, rows, center.prices, control.step)
            ages[rows[weights > 1e-6]] = 0
            predicted_ascent = bundle.value(prices) - center.value
            if predicted_ascent < 0:  # distant planes have cost the master its accuracy
                ages[ages > 0] = _MEMORY
            ages[bundle.lowest(prices)] = 0
            flat = predicted_ascent <= 0.3 * dual.tolerance
            if flat and ceiling(dual) - dual.center.value <= dual.tolerance:
                return
            known, trial = len(bundle), dual.evaluate(prices)
            if control.judge(trial.value - center.value, predicted_ascent):
                center = trial
            if flat or (len(bundle) == known and center is not trial):  # or noise hides the ascent
                control.widen()
                widenings += 1
            elif center is trial:
                widenings = 0
