"""Kelley's method and the level method, which both steer by the maximum of the cutting-plane model."""

from collections.abc import Iterator
from dataclasses import dataclass

from .._program.cuts import DualModel
from ._box import PriceBox
from ._dual import Dual
from ._masters import CuttingPlaneMaster, Maximum, level_point
from ._options import Configured


def _maxima(dual: Dual, bundle: DualModel, box: PriceBox) -> Iterator[Maximum]:
    """The model's maximum within the box, again and again while it is too far above the best value."""
    master, idle = CuttingPlaneMaster(dual, bundle), 0
    while idle < 3:
        maximum = master.solve(box.lower, box.upper)
        gap, hidden = maximum.value - dual.center.value, box.hidden(maximum.slope)
        if box.grow(hidden, gap):
            continue
        if gap + hidden.sum() <= dual.tolerance:
            return
        before = dual.center, len(bundle), len(dual.domain.offsets)
        yield maximum
        idle = idle + 1 if before == (dual.center, len(bundle), len(dual.domain.offsets)) else 0


@dataclass(frozen=True)
class Kelley(Configured):
    """Kelley's (1960) cutting planes: evaluate where the model is highest. On a model, column generation.

    Attributes:
        disaggregate: Keep a model of each component, not one of their sum.
        box: A first bound on the size of each price. It is enlarged when it binds.
    """

    disaggregate: bool = True
    box: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_positive("box")

    def maximize(self, dual: Dual) -> None:
        for maximum in _maxima(dual, dual.bundle(self.disaggregate), PriceBox(dual, self.box)):
            dual.evaluate(maximum.prices)


@dataclass(frozen=True)
class Level(Configured):
    """The level bundle method (Lemaréchal, Nemirovskii and Nesterov 1995).

    It projects the best prices onto `model >= best + (maximum of the model - best) / 2`. If the oracle
    had nothing to add to the model there, it tries the maximum itself next.

    Attributes:
        disaggregate: Keep a model of each component, not one of their sum.
    """

    disaggregate: bool = True

    def maximize(self, dual: Dual) -> None:
        bundle, box = dual.bundle(self.disaggregate), PriceBox(dual, None)
        exact = False
        for maximum in _maxima(dual, bundle, box):
            level = (dual.center.value + maximum.value) / 2
            prices = None if exact else level_point(dual, bundle, level, box.lower, box.upper)
            known = len(bundle)
            dual.evaluate(maximum.prices if prices is None else prices)
            exact = len(bundle) == known
