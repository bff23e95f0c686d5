"""The store of linear cuts, for the model of a dual function and for Benders cuts alike."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .arrays import Array, Indices, Sparse


class Planes(NamedTuple):
    """Cuts, one a row. Cut j is the function `costs[j] + usage[j] @ point`, and bounds component `owners[j]`."""

    owners: Indices
    costs: Array
    usage: Sparse

    @staticmethod
    def none(size: int) -> "Planes":
        return Planes(np.zeros(0, int), np.zeros(0), sp.csr_array((0, size)))

    @staticmethod
    def joined(parts: list["Planes"]) -> "Planes":
        if len(parts) == 1:
            return parts[0]
        owners, costs, usage = zip(*parts)
        return Planes(np.concatenate(owners), np.concatenate(costs), sp.vstack(usage, "csr"))

    def take(self, rows: Indices | slice) -> "Planes":
        return Planes(self.owners[rows], self.costs[rows], self.usage[rows])

    def least(self, prices: Array, components: int) -> Array:
        """Each component's model at `prices`; infinite for one without a plane."""
        values = np.full(components, np.inf)
        np.minimum.at(values, self.owners, self.costs + self.usage @ prices)
        return values


class CutStore:
    """Cuts on a point of `size` entries. They are only ever appended, and each is held once."""

    def __init__(self, components: int, size: int) -> None:
        self.components, self._parts = components, [Planes.none(size)]
        self._seen: dict[tuple[int, float, float], int] = {}  # each plane, with the latest batch that had it
        self._batches = 0
        self._fingerprint = np.random.default_rng(0).uniform(1, 2, size)

    def __len__(self) -> int:
        return len(self._seen)

    def add(self, planes: Planes) -> None:
        """Take in a batch of planes."""
        marks = planes.usage @ self._fingerprint
        keys = list(zip(planes.owners.tolist(), planes.costs.tolist(), marks.tolist()))
        new = list({key: row for row, key in enumerate(keys) if key not in self._seen}.values())
        self._batches += 1
        self._seen.update(dict.fromkeys(keys, self._batches))
        if new:
            self._parts.append(planes if len(new) == len(keys) else planes.take(np.array(new)))

    @property
    def planes(self) -> Planes:
        self._parts = [Planes.joined(self._parts)]
        return self._parts[0]

    def since(self, count: int) -> Planes:
        """All the planes but the first `count`."""
        latest = self._parts[-1]
        return latest if len(latest.costs) == len(self) - count else self.planes.take(slice(count, None))

    def recent(self, batches: float) -> Indices:
        """The rows of the planes of the last `batches` batches, and of each component's latest."""
        stamps, owners = np.fromiter(self._seen.values(), int), self.planes.owners
        latest = np.zeros(self.components, int)
        np.maximum.at(latest, owners, stamps)
        return np.flatnonzero((stamps > self._batches - batches) | (stamps == latest[owners]))


class DualModel(CutStore):
    """The model `constant + linear @ prices + sum of each component's lowest cut`, never below the dual."""

    def __init__(self, components: int, linear: Array, constant: float) -> None:
        super().__init__(components, len(linear))
        self.linear, self.constant = linear, constant

    def lowest(self, prices: Array) -> Indices:
        """The rows of the planes that make up the model at `prices`."""
        owners, costs, usage = planes = self.planes
        return np.flatnonzero(costs + usage @ prices <= planes.least(prices, self.components)[owners])

    def value(self, prices: Array) -> float:
        return float(self.constant + self.linear @ prices + self.planes.least(prices, self.components).sum())
