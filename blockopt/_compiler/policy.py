"""What a result asks of the later stages' solution, however that was found."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._program import Array
from .tree import kind_of

Report = Callable[[float], None]  # hears what share of some work is done


class Response(NamedTuple):
    """The `values` of the variables and uncertains along one path of the data, and their `cost`."""

    probability: float | None
    cost: float
    values: dict[Any, Array]


class Responses(NamedTuple):
    """The later stages' `costs` and decisions for many paths, along a first axis. NaN stands for no decision."""

    costs: Array
    values: dict[Any, Array]


class Distribution(NamedTuple):
    """The `points` of each uncertain along a first axis. Those at one position have that entry of `weights`."""

    points: dict[Any, Array]
    weights: Array


class Policy:
    """A solution of the later stages. Costs are in the model's own sense.

    The cost of each of `scenarios` is the whole objective, and other costs are the later stages' alone. A policy
    that a solve reports also has the `worst_case`, the `gaps` and the `notes` of its result, and may have `rules`.
    """

    first: dict[Any, Array]  # the values of the first stage's variables
    scenarios: Sequence[Response]

    def uncertains(self) -> list[Any]:
        """Those that have a value in each of `scenarios`."""
        leaves = self.scenarios[0].values if self.scenarios else ()
        return [leaf for leaf in leaves if kind_of(leaf) == "uncertain"]

    def value_of(self, leaf: Any) -> Array:
        """A later stage's variable, or one of the `uncertains`, in each of `scenarios`."""
        return np.array([each.values[leaf] for each in self.scenarios]).reshape(-1, *leaf.shape)

    def evaluate(self, realization: Mapping[Any, Array]) -> Response:
        """The decisions for one value of each uncertain. A policy defines this, or else `simulate`."""
        raise NotImplementedError

    def simulate(self, samples: Mapping[Any, Array], count: int, report: Report) -> Responses:
        """The decisions for `count` values of each uncertain, which lie along a first axis."""
        costs, values = np.empty(count), dict[Any, Array]()
        for index in range(count):
            response = self.evaluate({uncertain: each[index] for uncertain, each in samples.items()})
            costs[index] = response.cost
            for leaf, value in response.values.items():
                if kind_of(leaf) == "variable" and leaf not in self.first:
                    if leaf not in values:
                        values[leaf] = np.full((count, *leaf.shape), np.nan)
                    values[leaf][index] = value
            report((index + 1) / count)
        return Responses(costs, values)

    def worst_distribution(self) -> Distribution | None:
        """A distribution of the observed data under which the mean cost is the risk, if one is known."""
        return None

    def sampled(self) -> dict[str, Response]:
        """A few responses by their labels, on which a policy without `scenarios` can be checked."""
        return {}

    def for_plan(self, x: Array) -> Policy | None:
        """The policy that responds to another first-stage point, if that takes no new solve."""
        return None

    def couplings(self) -> list[tuple[int, str]]:
        """The depth and the name of each coupling that has `prices`."""
        return []

    def prices(self, depth: int) -> dict[str, Any]:
        """The dual values of a stage's couplings, with one entry for each of `scenarios` along a first axis."""
        return {}
