"""The step control of the proximal bundle method."""

import math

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
