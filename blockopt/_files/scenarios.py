"""From the factors of a stochastic file to tables of scenarios, listed in full or sampled."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from .._plan import THRESHOLDS
from .._program import Array
from .._stochastic.scenario_tree import MOST_SCENARIOS
from .infeasibility import listing
from .mps import Core
from .periods import Periods
from .stoch import CorePlace, Factor
from .table import groups
from .text import Source, quoted

MAX_NUMBERS = 50_000_000  # in one table


class Draws(NamedTuple):
    """One row a scenario. A column holds the number at its place, or a node of the tree where that is None.

    `known` is the stage at which each column is revealed, in rising order.
    """

    values: Array
    probabilities: Array
    places: Sequence[CorePlace | None]
    known: list[int]
    label: Callable[[int], str]  # of a scenario, in the file's names


@dataclass
class ScenarioLister:
    """With `samples`, that many equally likely scenarios a stage (or paths of a tree) are drawn."""

    source: Source
    core: Core
    periods: Periods
    samples: int | None
    random: np.random.Generator

    def draws(self, factors: list[Factor]) -> list[Draws]:
        """Independent tables: one for a tree, else one for each stage that reveals something."""
        if factors and factors[0].law == "SCENARIOS":
            return [self._tree(factors[0])]
        stages: dict[int, list[Factor]] = {}
        for factor in factors:
            if factor.law != "DISCRETE" and not self.samples:
                raise self._refusal(f"{factor.name} is {factor.law}, so its scenarios cannot be listed")
            if factor.places:
                stages.setdefault(self._stage(factor), []).append(factor)
        counts = {
            stage: self.samples or math.prod(len(factor.realizations) for factor in group)
            for stage, group in stages.items()
        }
        if (
            max(counts.values(), default=0) > THRESHOLDS.stage_outcomes
        ):  # else dual dynamic programming needs no tree
            self._check_size(math.prod(counts.values()), 1)
        return [self._product(stages[stage], stage, counts[stage]) for stage in sorted(stages)]

    def _refusal(self, cause: str) -> Exception:
        way_out = "take a smaller sample" if self.samples else "solve a sample with samples=N (--samples N)"
        return self.source.error(f"{cause}; {way_out}", 0)

    def _check_size(self, count: int, width: int) -> None:
        if count > MOST_SCENARIOS:
            power = math.log10(count)
            spelled = f"{count:,}" if power < 15 else f"{10 ** (power % 1):.1f}e{int(power)}"
            raise self._refusal(f"{spelled} scenarios are more than the limit of {MOST_SCENARIOS:,}")
        if count * width > MAX_NUMBERS:
            raise self._refusal(f"{count:,} scenarios of {width:,} numbers pass the limit of {MAX_NUMBERS:,}")

    def _stage(self, factor: Factor) -> int:
        """When a factor is revealed: in the period that it names, else when its first number is needed."""
        needed, first = min(place.stage(self.periods) for place in factor.places), factor.realizations[0]
        stage = needed if first.stage is None else first.stage
        for each in factor.realizations:
            if each.stage not in (None, stage):
                raise self.source.error(f"{factor.name} is given for two periods", each.line)
        if stage == 0 or stage > needed:
            cause = "in the first period" if stage == 0 else "in a later period than the one that needs it"
            raise self.source.error(f"{factor.name} cannot be drawn {cause}", first.line)
        return stage

    def _values(self, factor: Factor) -> Array:
        if len(factor.realizations) * len(factor.places) > MAX_NUMBERS:
            raise self.source.error(f"{factor.name}: more than the limit of {MAX_NUMBERS:,} numbers", 0)
        values = factor.values(self.core)
        if (infinite := np.isinf(values).any(axis=1)).any():
            line = factor.realizations[int(infinite.argmax())].line
            raise self.source.error("a random bound is infinite here; give it a value in every case", line)
        return values

    def _sample(self, factor: Factor, values: Array, count: int) -> Array:
        if factor.law == "UNIFORM":
            return values[0] + (values[1] - values[0]) * self.random.random((count, 1))
        if factor.law == "NORMAL":
            return values[0] + np.sqrt(values[1]) * self.random.standard_normal((count, 1))
        return self.random.choice(values, count, p=factor.probabilities / factor.probabilities.sum())

    def _product(self, factors: list[Factor], stage: int, count: int) -> Draws:
        places = [place for factor in factors for place in factor.places]
        self._check_size(count, len(places))
        probabilities = np.full(count, 1 / count if self.samples else 1.0)
        parts, stride = [], count
        for factor in factors:
            values = self._values(factor)
            if self.samples:
                parts.append(self._sample(factor, values, count))
            else:
                stride //= len(values)
                picks = np.arange(count) // stride % len(values)
                parts.append(values[picks])
                probabilities *= factor.probabilities[picks]
        table = np.hstack(parts)
        return Draws(
            table, probabilities, places, [stage] * len(places), partial(_label, self.core, places, table)
        )

    def _tree(self, factor: Factor) -> Draws:
        """Scenarios may agree on a stage's numbers and still differ in what is known, so nodes are listed too."""
        scenarios, depth = factor.realizations, len(self.periods.names)
        self._check_size(self.samples or len(scenarios), len(factor.places))
        values, stages = self._values(factor), [place.stage(self.periods) for place in factor.places]
        nodes = np.full((len(scenarios), depth), -1)
        for index, each in enumerate(scenarios):
            if each.parent is not None:
                nodes[index] = nodes[each.parent]
            nodes[index, max(each.stage or 0, 1) :] = index
        by_stage = groups(np.array(stages, int))
        for stage, own in by_stage.items():
            _, first, node = np.unique(nodes[:, stage], return_index=True, return_inverse=True)
            numbers = values[:, own]
            if (differs := (numbers != numbers[first[node]]).any(axis=1)).any():
                cause = f"this scenario changes numbers of {self.periods.names[stage]}, before it branches"
                raise self.source.error(cause, scenarios[int(differs.argmax())].line)
        unnamed = [stage for stage in range(1, depth) if stage < depth - 1 or stage not in by_stage]
        values, stages = np.hstack([values, nodes[:, unnamed]]), stages + unnamed
        places, order = [*factor.places, *[None] * len(unnamed)], np.argsort(stages, kind="stable")
        probabilities, picks = factor.probabilities, np.arange(len(scenarios))
        if self.samples:
            picks = self._sample(factor, picks, self.samples)
            probabilities = np.full(self.samples, 1 / self.samples)
        labels = [f"scenario {quoted(scenarios[pick].name)}" for pick in picks]
        ordered = [places[index] for index in order]
        return Draws(values[picks][:, order], probabilities, ordered, sorted(stages), labels.__getitem__)


def _label(core: Core, places: list[CorePlace], table: Array, scenario: int) -> str:
    numbers = [f"{place.name(core)} = {value:g}" for place, value in zip(places, table[scenario])]
    return f"the scenario with {listing(numbers)}"
