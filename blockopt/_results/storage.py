"""Results as archives of plain arrays."""

import os
from collections.abc import Mapping
from dataclasses import asdict
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from .._program import Array, Progress, archive
from .lookup import Lookup, Scenario
from .result import History, Result, Stats
from .saved_policy import SavedPolicy, policy_content
from .values import Prices, Rules, Values, WorstDistribution

VERSION = 2  # which adds the policy of dual dynamic programming; a result without one is still written as 1
_PLAIN = ("status", "value", "bound", "gap", "recourse_gaps", "message")


class SavedRule(NamedTuple):
    """An affine decision rule that was read from a file."""

    constant: Array
    coefficients: Values

    def __call__(self, realization: Mapping[Any, Any]) -> Array:
        given, slopes = Values.of(realization), self.coefficients
        terms = (np.tensordot(slopes[name], given[name], np.ndim(given[name])) for name in slopes)
        return np.asarray(sum(terms, self.constant))


def save(result: Result, path: str | os.PathLike[str]) -> None:
    content = {name: getattr(result, name) for name in (*_PLAIN, "notes", "steps", "value_range", "history")}
    lookup = result._lookup
    variables = [
        (name, array) for values in lookup.variables for name, array in zip(values.names, values.arrays)
    ]
    prices, later_prices = (
        result.prices.by_stage() if isinstance(result.prices, Prices) else (result.prices, [])
    )
    points, weights = result.worst_distribution.parts
    content |= {
        "stats": asdict(result.stats),
        "prices": prices,
        "later_prices": later_prices,
        "solution": [[name for name, _ in variables], [array for _, array in variables]],
        "first_stage": len(result._solution),
        "data": _packed(lookup.data),
        "parameters": _packed(lookup.parameters),
        "partly": _packed(lookup.partly),
        "copies": [[*block, _packed(stacks)] for block, stacks in result._copies.items()],
        "worst_case": _packed(result.worst_case),
        "worst_case_by_name": {name: _packed(values) for name, values in result.worst_case_by_name.items()},
        "worst_distribution": [*_packed(points), weights],
        "rules": [
            _packed(result.rules.constants),
            [_packed(rule.coefficients) for rule in result.rules.rules],
        ],
        "scenarios": [[each.probability, each.cost, _packed(each.values)] for each in result.scenarios],
    }
    if policy := policy_content(result._saved_policy or result._replay):
        content["policy"] = policy
    archive.write(path, "result", VERSION if policy else 1, content)


def load(path: str | os.PathLike[str]) -> Result:
    _, content = archive.read(path, "result", VERSION)
    try:
        (names, constants), slopes = content["rules"]
        others, worst_case = _lookup(content), Values(*content["worst_case"])
        *points, weights = content.get("worst_distribution", ([], [], np.zeros(0)))
        return Result(
            **{name: content[name] for name in _PLAIN},
            prices=_prices(content),
            worst_case=worst_case,
            worst_distribution=WorstDistribution.of(Values(points[0], points[1], True), weights),
            worst_case_by_name={
                name: Values(*values) for name, values in content["worst_case_by_name"].items()
            },
            value_range=content["value_range"] and tuple(content["value_range"]),
            scenarios=[
                Scenario(chance, cost, _in_scenario(Values(*values), others, worst_case))
                for chance, cost, values in content["scenarios"]
            ],
            rules=Rules(names, [SavedRule(c, Values(*s)) for c, s in zip(constants, slopes, strict=True)]),
            history=History(Progress(*step) for step in content["history"]),
            stats=Stats(**content["stats"]),
            steps=tuple(content.get("steps", ())),  # which files of release 0.1 lack
            notes=tuple(content["notes"]),
            _solution=others.variables[0],
            _others=others,
            _saved_policy=SavedPolicy(content["policy"], others) if "policy" in content else None,
            _copies={(depth, name): Values(*stacks) for depth, name, stacks in content.get("copies", ())},
        )
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise archive.damaged(path, "result", error) from error


def _prices(content: dict[str, Any]) -> Mapping[str, Any]:
    first = {name: np.float64(p) if isinstance(p, float) else p for name, p in content["prices"].items()}
    later = content.get("later_prices", [])
    stages: dict[int, dict[str, Any]] = {}
    for depth, name, price in later:
        stages.setdefault(depth, {})[name] = price
    return Prices(first, [(depth, name) for depth, name, _ in later], stages.__getitem__) if later else first


def _lookup(content: dict[str, Any]) -> Lookup:
    """Files of release 0.1 have the data only in their scenarios, and do not say where the first stage ends."""
    (names, arrays), scenarios = content["solution"], [values for *_, values in content["scenarios"]]
    data = content.get("data")
    if data is None:
        known = set(names)
        picks = [at for at, name in enumerate(scenarios[0][0] if scenarios else ()) if name not in known]
        data = (
            [scenarios[0][0][at] for at in picks],
            [np.array([each[1][at] for each in scenarios]) for at in picks],
        )
    if (first := content.get("first_stage")) is None:
        shapes = {name: np.shape(array) for name, array in zip(*scenarios[0])} if scenarios else {}
        stacked = (
            at for at, name in enumerate(names) if name in shapes and shapes[name] != np.shape(arrays[at])
        )
        first = next(stacked, len(names))
    variables = [Values(names[:first], arrays[:first]), Values(names[first:], arrays[first:], True)]
    parameters, partly = (Values(*content.get(name, ())) for name in ("parameters", "partly"))
    return Lookup(variables, Values(data[0], data[1], True), parameters=parameters, partly=partly)


def _in_scenario(values: Values, others: Lookup, worst_case: Values) -> Lookup:
    """The lookup of one scenario, whose `values` are those of variables and uncertains alike."""
    is_data = [bool(others.data.count(name)) for name in values.names]
    variables, data = (
        Values(list(compress(values, chosen)), list(compress(values.arrays, chosen)))
        for chosen in ([not each for each in is_data], is_data)
    )
    return Lookup([variables], data, worst_case, others.parameters, others.partly)


def _packed(values: Any) -> list[Any]:
    values = Values.of(values)
    return [values.names, values.arrays]
