"""The unit commitment models of a pglib-uc case.

A thermal unit follows Knueven, Ostrowski and Watson (2018), for whose formulation the cases are published.
"""

from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .._compiler.uncertain import Uncertain
from .._program import Array, Sparse
from .._sets import StateSpace
from .case import Case
from .named import FileModel

LEVELS = np.arange(-2, 3)
STEP = 0.025  # the load is this share of its forecast away from it, per level
BUDGET = 24  # the most that |level| may add up to over the horizon
SHORT, OVER = 3.0, 0.5  # the price of a MWh of imbalance, in median full-load costs
_ROUNDING = 1e-9  # of a cost curve, relative to its largest cost


class ThermalUnit(NamedTuple):
    cost: cp.Expression
    rules: list[cp.Constraint]
    on: cp.Variable
    output: cp.Expression
    reserve: cp.Variable


class Commitment(FileModel):
    """A case as a model. A `robust` one pays for its imbalance on the worst path of `load`."""

    def __init__(self, case: Case, robust: bool = False) -> None:
        super().__init__()
        periods = case["time_periods"]
        self.units = {
            name: thermal_unit(name, data, periods) for name, data in case["thermal_generators"].items()
        }
        outputs = [unit.output for unit in self.units.values()]
        for name, unit in self.units.items():
            self.block(unit.cost, unit.rules, name=name)
            for part in ("on", "output", "reserve"):
                self.variables.places[f"{name}.{part}"] = getattr(unit, part), None
        if farms := case["renewable_generators"].values():
            green = cp.Variable(periods, name="renewables")
            least, most = (
                np.sum([farm[f"power_output_{end}"] for farm in farms], axis=0)
                for end in ("minimum", "maximum")
            )
            self.block(
                0, [green >= least, green <= most], name="renewables" + "_" * ("renewables" in self.units)
            )
            self.variables.places["renewables"] = green, None
            outputs.append(green)
        self.output = sum(outputs)
        self.couple(
            sum(unit.reserve for unit in self.units.values()) >= np.array(case["reserves"]), name="reserve"
        )
        if not robust:
            self.couple(self.output == np.array(case["demand"]), name="demand")
            return
        loads = np.outer(case["demand"], 1 + STEP * LEVELS)
        self.load = Uncertain(StateSpace.levels(loads, abs(LEVELS), max_jump=1, budget=BUDGET), name="load")
        shortfall, typical = self.load - self.output, _typical_price(case)
        self.penalize(cp.sum(cp.maximum(SHORT * typical * shortfall, -OVER * typical * shortfall)))


def _typical_price(case: Case) -> float:
    tops = [data["piecewise_production"][-1] for data in case["thermal_generators"].values()]
    return float(np.median([top["cost"] / top["mw"] for top in tops if top["mw"] > 0] or [0]))


def _is_convex(mw: Array, cost: Array) -> bool:
    """Whether no point of a cost curve lies above the chord between its neighbours, but for rounding."""
    mw, cost = np.unique(np.column_stack([mw, cost]), axis=0).T
    if not np.diff(mw).all():  # a jump
        return False
    chords = cost[:-2] + (cost[2:] - cost[:-2]) * (mw[1:-1] - mw[:-2]) / (mw[2:] - mw[:-2])
    return bool((cost[1:-1] <= chords + _ROUNDING * abs(cost).max()).all())


@lru_cache(maxsize=1024)
def _window(periods: int, nearest: int, farthest: int) -> Sparse:
    """One row for each period t from farthest - 1 on, which sums periods t - farthest + 1 .. t - nearest."""
    ages = np.arange(nearest, farthest)
    shape = periods - farthest + 1, periods
    return sp.diags_array([1.0] * len(ages), offsets=farthest - 1 - ages, shape=shape, format="csr")


def thermal_unit(name: str, data: Case, periods: int) -> ThermalUnit:
    on, start, stop = (
        cp.Variable(periods, f"{name}.{part}", boolean=True) for part in ("on", "start", "stop")
    )
    above = cp.Variable(periods, f"{name}.above", nonneg=True)  # output above the minimum
    reserve = cp.Variable(periods, f"{name}.reserve", nonneg=True)
    kind = cp.Variable((len(data["startup"]), periods), f"{name}.kind", boolean=True)  # hot .. cold start
    mix = cp.Variable((len(data["piecewise_production"]), periods), f"{name}.mix", nonneg=True)

    mw, running_cost = np.array([[point["mw"], point["cost"]] for point in data["piecewise_production"]]).T
    low, high = data["power_output_minimum"], data["power_output_maximum"]
    on_before = data["unit_on_t0"]
    above_before = on_before * (data["power_output_t0"] - low)
    start_cut, stop_cut = (max(high - data[f"ramp_{end}_limit"], 0) for end in ("startup", "shutdown"))
    up, down = (int(np.clip(data[f"time_{state}_minimum"], 1, periods)) for state in ("up", "down"))

    rules = [
        on[0] - on_before == start[0] - stop[0],
        _window(periods, 0, up) @ start <= on[up - 1 :],
        _window(periods, 0, down) @ stop <= 1 - on[down - 1 :],
        start == cp.sum(kind, axis=0),
        above + reserve <= (high - low) * on - start_cut * start,
        above[0] + reserve[0] - above_before <= data["ramp_up_limit"],
        above_before - above[0] <= data["ramp_down_limit"],
        above_before <= on_before * (high - low) - stop_cut * stop[0],
        above == (mw - mw[0]) @ mix,
        on == cp.sum(mix, axis=0),
    ]
    if periods > 1:
        rules += [
            on[1:] - on[:-1] == start[1:] - stop[1:],
            above[:-1] + reserve[:-1] <= (high - low) * on[:-1] - stop_cut * stop[1:],
            above[1:] + reserve[1:] - above[:-1] <= data["ramp_up_limit"],
            above[:-1] - above[1:] <= data["ramp_down_limit"],
        ]
    if not _is_convex(mw, running_cost):  # only the two ends of one segment may be mixed
        segment = cp.Variable((len(mw) - 1, periods), f"{name}.segment", boolean=True)
        ends = np.eye(len(mw), len(mw) - 1) + np.eye(len(mw), len(mw) - 1, k=-1)
        rules += [cp.sum(segment, axis=0) == on, mix <= ends @ segment]
    if data["must_run"]:
        rules.append(on >= 1)
    state = "up" if on_before else "down"
    held = data[f"time_{state}_minimum"] - data[f"time_{state}_t0"]
    if held > 0:
        rules.append(on[: min(held, periods)] == on_before)
    lags = [entry["lag"] for entry in data["startup"]]
    for index, (lag, next_lag) in enumerate(pairwise(lags)):
        first, last = max(0, next_lag - data["time_down_t0"]), min(next_lag - 1, periods)
        if last > first:
            rules.append(kind[index, first:last] == 0)
        if next_lag <= periods:
            rules.append(kind[index, next_lag - 1 :] <= _window(periods, lag, next_lag) @ stop)

    start_cost = np.array([entry["cost"] for entry in data["startup"]])
    return ThermalUnit(
        cp.sum(running_cost @ mix) + cp.sum(start_cost @ kind), rules, on, above + low * on, reserve
    )
