"""Unit commitment cases in the JSON format of pglib-uc, parsed and checked."""

import json
import math
from collections import Counter
from collections.abc import Container
from typing import Any, TypeAlias

from .text import Source, quoted

Case: TypeAlias = dict[str, Any]

_FLAGS = ("must_run", "unit_on_t0")
_HOURS = ("time_up_minimum", "time_down_minimum", "time_up_t0", "time_down_t0")
_POWERS = ("power_output_minimum", "power_output_maximum", "power_output_t0")
_RAMPS = ("ramp_up_limit", "ramp_down_limit", "ramp_startup_limit", "ramp_shutdown_limit")
_TOP = ("time_periods", "demand", "reserves", "thermal_generators", "renewable_generators")


class _Fields:
    """A JSON object, with where it stands in the file."""

    def __init__(self, source: Source, data: Any, where: str, name: str = "") -> None:
        self.source, self.data, self.where, self.name = source, data, where, name
        if not isinstance(data, dict):
            raise self.error(f"must be an object, not {quoted(json.dumps(data))}")

    def error(self, cause: str, key: str = "") -> Exception:
        """At the line of `key` within this object, as far as a search of the text finds it."""
        text = self.source.text
        position = max(text.find(json.dumps(self.name)), 0) if self.name else 0
        if key in self.data if isinstance(self.data, dict) else False:
            position = max(text.find(json.dumps(key), position), position)
        subject = f"{key} of {self.where}" if key else self.where
        return self.source.error(f"{subject} {cause}", text.count("\n", 0, position) + 1)

    def __getitem__(self, key: str) -> Any:
        if key not in self.data:
            raise self.error("is missing", key)
        return self.data[key]

    def _checked(self, value: Any, key: str, least: float) -> float:
        if not isinstance(value, int | float) or not abs(value) < 1e20:
            raise self.error(f"must hold finite numbers, not {quoted(json.dumps(value))}", key)
        if value < least:
            raise self.error(f"must be at least {least:g}, not {value:g}", key)
        return float(value)

    def number(self, key: str, least: float = -math.inf) -> float:
        return self._checked(self[key], key, least)

    def integer(self, key: str, least: int = 0, most: float = math.inf) -> int:
        value = self.number(key, least)
        if value % 1 or value > most:
            raise self.error(f"must be {'0 or 1' if most == 1 else 'a whole number'}, not {value:g}", key)
        return int(value)

    def series(self, key: str, periods: int) -> list[float]:
        values = self[key]
        if not isinstance(values, list) or len(values) != periods:
            found = f"{len(values)} numbers" if isinstance(values, list) else quoted(json.dumps(values))
            raise self.error(f"must list a number for each of the {periods} periods, not {found}", key)
        return [self._checked(value, key, -math.inf) for value in values]

    def members(self, key: str, kind: str) -> list["_Fields"]:
        group = _Fields(self.source, self[key], key, key)
        return [
            _Fields(self.source, data, f"{kind} {quoted(name)}", name) for name, data in group.data.items()
        ]

    def note_others(self, known: Container[str]) -> None:
        for key in self.data:
            if key not in known and key != "name":
                self.source.note("a field that pglib-uc does not define is skipped", key, 0)

    def points(self, key: str) -> list["_Fields"]:
        if not isinstance(self[key], list) or not self[key]:
            raise self.error("must be a list with at least one entry", key)
        return [_Fields(self.source, data, f"{key} of {self.where}", self.name) for data in self[key]]


def parse_case(source: Source) -> Case:
    """The case, with every number that the models use present, of the right type and in range."""
    top = _Fields(source, _parse_json(source), "the case")
    periods = top.integer("time_periods", 1)
    for key, value in top.data.items():
        if key not in _TOP and isinstance(value, dict | list) and value:
            raise top.error(f"is not supported; a pglib-uc case holds {', '.join(_TOP)}", key)
    top.note_others(_TOP)
    case: Case = {"time_periods": periods} | {key: top.series(key, periods) for key in ("demand", "reserves")}
    case["thermal_generators"] = {
        unit.name: _thermal(unit) for unit in top.members("thermal_generators", "unit")
    }
    if not case["thermal_generators"]:
        raise top.error("is empty", "thermal_generators")
    farms = top.members("renewable_generators", "farm") if "renewable_generators" in top.data else []
    case["renewable_generators"] = {farm.name: _renewable(farm, periods) for farm in farms}
    return case


def _parse_json(source: Source) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        data = dict(pairs)
        if len(data) < len(pairs):
            key = Counter(key for key, _ in pairs).most_common(1)[0][0]
            line = source.text.count("\n", 0, max(source.text.rfind(json.dumps(key)), 0)) + 1
            raise source.error(f"the name {quoted(key)} comes twice in one object", line)
        return data

    try:
        return json.loads(source.text, object_pairs_hook=without_repeats, parse_int=float)
    except json.JSONDecodeError as error:
        cut = error.pos >= len(source.text.rstrip()) or error.msg.startswith("Unterminated")
        cause = f"not valid JSON at column {error.colno} ({error.msg.removesuffix(' at').lower()})"
        raise source.error(cause + "; the file may be cut off" * cut, error.lineno) from None
    except RecursionError:
        raise source.error("the JSON is nested too deeply to be a case", 0) from None


def _thermal(unit: _Fields) -> Case:
    data: Case = {key: unit.integer(key, 0, 1) for key in _FLAGS}
    data |= {key: unit.integer(key) for key in _HOURS}
    data |= {key: unit.number(key, 0) for key in _POWERS + _RAMPS}
    data["startup"] = [
        {"lag": each.integer("lag"), "cost": each.number("cost")} for each in unit.points("startup")
    ]
    data["piecewise_production"] = [
        {"mw": each.number("mw"), "cost": each.number("cost")} for each in unit.points("piecewise_production")
    ]
    unit.note_others(data)
    low, high = data["power_output_minimum"], data["power_output_maximum"]
    lags = [each["lag"] for each in data["startup"]]
    powers = [each["mw"] for each in data["piecewise_production"]]
    if low > high:
        raise unit.error(f"is {low:g}, above its maximum of {high:g}", "power_output_minimum")
    if lags != sorted(set(lags)):
        raise unit.error("must have rising lags, from hot to cold", "startup")
    if (costs := [each["cost"] for each in data["startup"]]) != sorted(costs):
        raise unit.error(
            "must not cost less after a longer lag, as a colder start is always allowed", "startup"
        )
    if powers != sorted(powers) or max(abs(powers[0] - low), high - powers[-1]) > 1e-4 * high:
        cause = f"must rise in mw from the minimum output, {low:g}, to the maximum, {high:g}"
        raise unit.error(cause, "piecewise_production")
    return data


def _renewable(farm: _Fields, periods: int) -> Case:
    data = {key: farm.series(key, periods) for key in _POWERS[:2]}
    farm.note_others(data)
    for period, (low, high) in enumerate(zip(*data.values())):
        if low > high:
            raise farm.error(f"is above its maximum in period {period}", "power_output_minimum")
    return data
