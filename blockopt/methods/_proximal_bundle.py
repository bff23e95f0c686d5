"""The loop of the proximal bundle method, and its step control."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

_SERIOUS, _GOOD = 0.05, 0.3  # shares of the predicted gain
_BINDING = 0.3  # the share of the prediction from which the proximal term, not the model, limits the move


class ProximalControl:
    """Decides between serious and null steps, and adapts the step size to how well the model predicted.

    The proximal term is `|move|^2 / (2 step)`. After Kiwiel (1990): a parabola through the center, with the
    predicted slope there, and through the trial value suggests the next step; safeguards keep it in range.
    It serves ascent and descent alike, since it sees only gains.
    """

    def __init__(self, step: float) -> None:
        self.step = step

    def judge(self, gain: float, predicted: float, proximal: float = math.inf) -> bool:
        """Whether a trial that gained `gain`, where the model predicted `predicted`, becomes the center.

        `proximal` is `|move|^2 / step`. Where that is little of the prediction, the method has drifted into
        Kelley's: a longer step would change nothing, and a shorter one steadies it.
        """
        ratio = gain / predicted if predicted > 0 else float(gain > 0)
        share = proximal / predicted if predicted > 0 and proximal > 0 else math.inf
        suggested = 0.5 / max(1 - ratio, 1e-3)
        if ratio >= _GOOD and share > _BINDING:
            self.step *= min(max(suggested, 2.0), 10.0)
        elif ratio < _SERIOUS and share < _BINDING:
            self.step *= min(max(10 * share, 0.05), 0.5)
        elif ratio < -1:
            self.step *= max(suggested, 0.2)
        return ratio >= _SERIOUS

    def widen(self) -> None:
        """Look further: the model predicts little nearby, or noise hides the prediction."""
        self.step *= 10.0


class Gain(NamedTuple):
    """What evaluating a trial point has shown. `ascent` is None if the function is minus infinite there."""

    ascent: float | None  # over the center's value
    refined: bool  # whether the model has gained a cut
    proximal: float = math.inf  # |move|^2 / step


class ProximalBundle(ABC):
    """Maximises a concave function that is known through cuts (Lemarechal 1978; Kiwiel 1990).

    The trial point is `argmax model(p) - |p - center|^2 / (2 step)`. It becomes the center if it gains a share
    of the ascent that the model predicted (a serious step). Otherwise its cuts improve the model (a null step).
    """

    control: ProximalControl
    tolerance: float  # the predicted ascent that no longer matters; `propose` may change it

    def iterate(self, iterations: float = math.inf, patience: int = 8) -> None:
        """Stop after `iterations` trials, or after `patience` in a row that gave neither a cut nor an ascent."""
        idle = 0
        while not self.settled and idle < patience:
            predicted = self.propose()
            if predicted <= self.tolerance:
                if self.has_converged():
                    return
                predicted = self.propose()
            if (iterations := iterations - 1) < 0:
                return
            ascent, refined, proximal = self.evaluate(predicted)
            if ascent is not None and (
                predicted == math.inf or self.control.judge(ascent, predicted, proximal)
            ):
                self.move()
            idle = 0 if refined or (ascent or 0.0) > self.tolerance else idle + 1

    @property
    @abstractmethod
    def settled(self) -> bool:
        """Whether nothing more is wanted."""

    @abstractmethod
    def propose(self) -> float:
        """Solve the master for a trial point. Returns the predicted ascent, infinite if the center has no value."""

    @abstractmethod
    def has_converged(self) -> bool:
        """Whether a longer step would predict little too. If it would predict more, lengthen the step."""

    @abstractmethod
    def evaluate(self, predicted: float) -> Gain:
        """Ask the oracle at the trial point."""

    @abstractmethod
    def move(self) -> None:
        """Make the trial point the center."""
