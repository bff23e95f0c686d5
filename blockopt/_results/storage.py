"""Results as archives of plain arrays."""

import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from .._program import Array, Progress, archive
from .result import Result, Stats
from .values import Rules, Values

VERSION = 1
_PLAIN = ("status", "value", "bound", "gap", "recourse_gaps", "message")


@dataclass(frozen=True, eq=False)
class SavedScenario:
    """One scenario of a result that was read from a file."""

    probability: float | None
    cost: float
    values: Values

    def __getitem__(self, key: Any) -> Any:
        return self.values[key]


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
    later = dict.fromkeys(result._replay.later.values()) if result._replay else {}
    solution = Values(
        [*result._solution, *later], [*result._solution.arrays, *(result[each] for each in later)]
    )
    content |= {
        "stats": asdict(result.stats),
        "prices": result.prices,
        "solution": _packed(solution),
        "worst_case": _packed(result.worst_case),
        "worst_case_by_name": {name: _packed(values) for name, values in result.worst_case_by_name.items()},
        "rules": [
            _packed(result.rules.constants),
            [_packed(rule.coefficients) for rule in result.rules.rules],
        ],
        "scenarios": [[each.probability, each.cost, _packed(each.values)] for each in result.scenarios],
    }
    archive.write(path, "result", VERSION, content)


def load(path: str | os.PathLike[str]) -> Result:
    _, content = archive.read(path, "result", VERSION)
    try:
        (names, constants), slopes = content["rules"]
        return Result(
            **{name: content[name] for name in _PLAIN},
            prices={
                name: np.float64(price) if isinstance(price, float) else price
                for name, price in content["prices"].items()
            },
            worst_case=Values(*content["worst_case"]),
            worst_case_by_name={
                name: Values(*values) for name, values in content["worst_case_by_name"].items()
            },
            value_range=content["value_range"] and tuple(content["value_range"]),
            scenarios=[
                SavedScenario(chance, cost, Values(*values)) for chance, cost, values in content["scenarios"]
            ],
            rules=Rules(names, [SavedRule(c, Values(*s)) for c, s in zip(constants, slopes, strict=True)]),
            history=tuple(Progress(*step) for step in content["history"]),
            stats=Stats(**content["stats"]),
            steps=tuple(content.get("steps", ())),  # which files of release 0.1 lack
            notes=tuple(content["notes"]),
            _solution=Values(*content["solution"]),
        )
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise archive.damaged(path, "result", error) from error


def _packed(values: Any) -> list[Any]:
    values = values if isinstance(values, Values) else Values.of(values)
    return [values.names, values.arrays]
