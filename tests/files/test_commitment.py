"""pglib-uc cases: schedules checked from the raw data, and faults in a case."""

import json

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo
from blockopt._files.fleet import generate_case
from tests.benchmarks.schedule import schedule_cost
from tests.files.samples import save


def solve(folder, case, **options):
    model = bo.read(save(folder, "case.json", json.dumps(case)), **options)
    result = model.solve(gap=1e-2)
    assert result.status == "optimal"
    parts = ("on", "output", "reserve")
    schedule = {name: [result[f"{name}.{part}"] for part in parts] for name in case["thermal_generators"]}
    return model, result, schedule


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    case = generate_case(8, 14, seed=1)
    case["thermal_generators"]["turbine_7"]["must_run"] = 1
    case["thermal_generators"]["steam_6"]["time_down_t0"] = 1
    return case, *solve(tmp_path_factory.mktemp("fleet"), case)


def test_a_schedule_is_feasible_and_costs_what_is_said(solved):
    case, model, result, schedule = solved
    assert schedule_cost(case, schedule) == approx(result.value, rel=1e-6)
    optimum = bo.extensive_form(model).solve(solver=cp.HIGHS, mip_rel_gap=1e-6)
    assert result.bound * (1 - 1e-6) <= optimum <= result.value * (1 + 1e-6)


def test_a_robust_schedule_costs_what_is_said_on_its_worst_path(tmp_path):
    case = generate_case(6, 16, seed=2)
    _, result, schedule = solve(tmp_path, case, robust=True)
    total = result["renewables"] + sum(output for _, output, _ in schedule.values())
    assert schedule_cost(case, schedule, total, robust=True) == approx(result.value, rel=1e-6)


@pytest.mark.parametrize(
    ("unit", "change", "rule"),
    [
        ("coal_1", {"power_output_maximum": 1}, "above its maximum"),
        ("coal_1", {"power_output_t0": 5000}, "ramps down"),
        ("turbine_7", {"ramp_startup_limit": 0}, "starts too high"),
        ("turbine_7", {"time_down_minimum": 9}, "switches too soon"),
        ("steam_6", {"must_run": 1}, "must run"),
    ],
)
def test_the_check_notices_a_broken_rule(solved, unit, change, rule):
    case, _, _, schedule = solved
    units = case["thermal_generators"] | {unit: case["thermal_generators"][unit] | change}
    with pytest.raises(AssertionError, match=rule):
        schedule_cost(case | {"thermal_generators": units}, schedule)


def test_the_check_notices_unmet_demand(solved):
    case, _, _, schedule = solved
    with pytest.raises(AssertionError, match="does not add up"):
        schedule_cost(case | {"demand": 1.2 * np.array(case["demand"])}, schedule)


def test_a_case_of_one_period_without_renewables(tmp_path):
    case = generate_case(5, 1) | {"renewable_generators": {}}
    _, result, schedule = solve(tmp_path, case)
    assert schedule_cost(case, schedule) == approx(result.value, rel=1e-6)


def test_the_fleet_depends_only_on_its_seed():
    assert generate_case(seed=3) == generate_case(seed=3) != generate_case(seed=4)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"time_periods": 3', '"time_periods": 3.5', "time_periods of the case must be a whole number"),
        ('"must_run": 0', '"must_run": 2', "must_run of unit 'coal_1' must be 0 or 1"),
        ('"time_up_t0": 4', '"time_up_t0": "4"', "time_up_t0 of unit 'combined_2' must hold finite numbers"),
        ('"time_up_t0": 4', '"time_up_t0": NaN', "must hold finite numbers"),
        ('"time_up_t0": 4', '"time_up_t0": -1', "must be at least 0"),
        ('"demand": [', '"demand": [1,', "demand .* each of the 3 periods, not 4"),
        ('"startup": [', '"startup": [{"lag": 99, "cost": 1},', "rising lags"),
        ('"startup": [', '"startup": [{"lag": 1, "cost": 1e9},', "must not cost less after a longer lag"),
        ('"piecewise_production": [', '"piecewise_production": [{"mw": 0, "cost": 0},', "must rise in mw"),
        ('"combined_2": {', '"coal_1": {', "'coal_1' comes twice"),
        ('"combined_2": {', '"extra": {}, "combined_2": {', "must_run of unit 'extra' is missing"),
        ('"demand": [', '"storage": {"dam": 1}, "demand": [', "storage .* is not supported"),
        ('"must_run": 0', '"must_run" 0', "not valid JSON"),
    ],
)
def test_a_fault_gets_its_file_line_and_cause(tmp_path, old, new, message):
    text = json.dumps(generate_case(4, 3), indent=1)
    line = text[: text.index(old)].count("\n") + 1
    with pytest.raises(bo.ModelError, match=rf"case\.json, line {line}: .*{message}"):
        bo.read(save(tmp_path, "case.json", text.replace(old, new, 1)))


@pytest.mark.parametrize(
    ("curve", "cost"),
    [
        ([(0, 0), (50, 900), (100, 1000)], 720),
        ([(0, 0), (50, 900), (50, 900), (100, 1000)], 720),
        ([(0, 0), (20, 100), (20, 500), (100, 900)], 600),
        ([(0, 0), (50, 500 + 1e-8), (100, 1000)], 400),
    ],
    ids=["concave", "a repeated point", "a jump", "convex but for rounding"],
)
def test_output_costs_what_its_curve_says(tmp_path, curve, cost):
    case = generate_case(1, 1) | {"demand": [40], "reserves": [0], "renewable_generators": {}}
    [unit] = case["thermal_generators"].values()
    unit |= {"power_output_minimum": 0, "power_output_maximum": 100, "power_output_t0": 40, "colour": 1}
    unit |= {"unit_on_t0": 1, "piecewise_production": [{"mw": mw, "cost": each} for mw, each in curve]}
    model, result, _ = solve(tmp_path, case)
    assert result.value == approx(cost) and "'colour'" in result.notes[0]
    assert any("segment" in variable.name() for variable in model._homes) == (cost != 400)
