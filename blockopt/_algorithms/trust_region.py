"""The box around the best point so far, to which a stabilized master is confined."""

import math

import numpy as np

from .._program import Array

_FIRST_SHARE = 0.2  # of the cost, by which a step across the first box can change it
_GOOD, _POOR = 0.5, 0.2  # shares of the predicted decrease
_STRETCH = 1.2


class TrustRegion:
    """The box step of Marsten, Hogan and Blankenship (1975), with updates after Linderoth and Wright (2003).

    Link j may move by `radius * shape[j]`, and `shape` starts as the links' magnitudes. A side of the box grows
    while its link keeps running into the same face, and shrinks when the link jumps between opposite faces.
    """

    def __init__(self, magnitudes: Array) -> None:
        self.center: Array | None = None  # the links of the best point
        self.value, self._radius = math.inf, 0.0
        self._shape, self._faces = magnitudes, np.zeros(len(magnitudes))

    def box(self) -> tuple[Array, Array] | None:
        """None until a feasible point has shown the scale of a step."""
        if self.center is None or not self._radius:
            return None
        return self.center - self._radius * self._shape, self.center + self._radius * self._shape

    def consider(self, links: Array, modelled: float, value: float, slopes: Array) -> bool:
        """Adapt the box to how well the model predicted `value`. Move to `links` if that is the best so far."""
        if self.center is not None and self._radius and modelled < self.value < math.inf:
            self._adapt(self._faces_at(links), (self.value - value) / (self.value - modelled))
        if not value < self.value:
            return False
        self.center, self.value = links, value
        if not self._radius and slopes.any():
            self._radius = _FIRST_SHARE * max(abs(value), slopes @ abs(links)) / (slopes @ self._shape)
        return True

    def widen(self, links: Array) -> bool:
        """Look further if the box stopped the master at `links`, and return whether it did."""
        stopped = bool(self._faces_at(links).any())
        self._radius *= 2 if stopped else 1
        return stopped

    def _faces_at(self, links: Array) -> Array:
        """1 or -1 for each link that is at the upper or lower face of the box, and 0 for the others."""
        move = links - self.center
        return np.sign(move) * (abs(move) > 0.99 * self._radius * self._shape)

    def _adapt(self, faces: Array, ratio: float) -> None:
        if ratio > _GOOD and faces.any():
            self._radius *= 2
        elif ratio < _POOR:
            self._radius /= min(max(-ratio, 1.4), 4) if ratio > -math.inf else 1.1
        turns, self._faces = faces * self._faces, faces
        self._shape = self._shape * np.where(turns < 0, _STRETCH**-2, _STRETCH**turns)
