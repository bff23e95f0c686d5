from functools import partial

import cvxpy as cp
import numpy as np
import pytest

from blockopt._pricing.kernels import DiagramKernel
from tests.benchmarks.families import operating, plain_unit
from tests.pricing.checks import check_kernel, compiled, kernels_of

PERIODS = 7


def vehicle(rng, state="sum", periods=PERIODS):
    take, give = cp.Variable(periods, boolean=True), cp.Variable(periods, boolean=True)
    flow, rules = rng.uniform(0.8, 1) * take - rng.uniform(1, 1.2) * give, [take + give <= 1]
    level = 2 + np.tri(periods) @ flow if state == "sum" else cp.Variable(periods)
    if state == "variable":
        rules.append(level == cp.hstack([2, level[:-1]]) + flow)
    rules += [level >= 1, level <= rng.uniform(4, 6), level[-1] >= rng.uniform(2, 4)]
    return rng.uniform(1, 3, periods) @ (take - 0.9 * give) + cp.sum(cp.pos(level - 3)), rules, take - give


def unit(
    rng, ramp=0.35, cost=lambda output, high: cp.sum(cp.pos(output - 0.7 * high)), extra=lambda on, output: []
):
    on, fixed, rules, low, high, _ = plain_unit(rng, PERIODS)
    output = cp.Variable(PERIODS)
    rules += operating(output, on, low, high, ramp or 1)[: 4 if ramp else 2] + extra(on, output)
    return 0.1 * fixed + cost(output, high), rules, output


def ramping_from_a_given_output(rng):
    return unit(rng, rng.uniform(0.4, 0.7), extra=lambda on, output: [output[0] <= 45, cp.sum(on) <= 5])


def ramping_in_absolute_value(rng):
    return unit(rng, None, extra=lambda on, output: [cp.abs(cp.diff(output)) <= 140])


def starts_and_stops(rng):
    on, start, stop = (
        cp.Variable(PERIODS, boolean=True),
        *(cp.Variable(PERIODS, nonneg=True) for _ in range(2)),
    )
    window, change = np.tri(PERIODS) - np.tri(PERIODS, k=-3), on - cp.hstack([0, on[:-1]])
    return (
        rng.uniform(0, 2) * cp.sum(start),
        [start >= change, stop >= -change, window @ start <= on, window @ stop <= 1 - on],
        on,
    )


def quadratic_unit(rng):
    return unit(rng, None, lambda output, high: cp.sum_squares(output) / high)


def small_integer_program(rng):
    x = cp.Variable(5, integer=True)
    rules = [x >= -1, x <= 2, rng.integers(1, 9, 5) @ x == 7, rng.normal(size=(2, 5)) @ x <= 1]
    return cp.sum_squares(x), rules, x


@pytest.mark.parametrize(
    "declare",
    [
        vehicle,
        partial(vehicle, state="variable"),
        unit,
        ramping_from_a_given_output,
        ramping_in_absolute_value,
        starts_and_stops,
        quadratic_unit,
        small_integer_program,
    ],
)
def test_diagrams_equal_the_solver(declare):
    rng = np.random.default_rng(0)
    check_kernel(DiagramKernel.name, *compiled(declare, 5, rng), rng=rng, tolerance=1e-6)


def test_rays_go_to_the_solver():
    rng = np.random.default_rng(1)
    for declare in unit, vehicle:  # here the prices also reach the columns of `pos`
        check_kernel(DiagramKernel.name, compiled(declare, 2, rng)[0], rng=rng, answered=0)


@pytest.mark.parametrize(
    "declare",
    [
        partial(unit, cost=lambda output, high: cp.sum_squares(output)),
        partial(unit, extra=lambda on, output: [cp.sum(output) <= 500]),
        partial(unit, extra=lambda on, output: [output[0] <= output[-1]]),
        partial(unit, extra=lambda on, output: [output[1] <= 1.3 * output[0] + 5]),
        partial(unit, ramp=0.001),
        partial(
            unit,
            ramp=None,
            extra=lambda on, output: [output[:-2] + output[1:-1] + output[2:] <= 100 * np.sqrt(2)],
        ),
    ],
)
def test_near_misses_are_refused(declare):
    assert DiagramKernel.name not in kernels_of(*compiled(declare, 2, np.random.default_rng(0)))


def test_large_diagrams_are_not_built(thresholds):
    thresholds.diagram_nodes_per_column = 3
    assert DiagramKernel.name not in kernels_of(*compiled(vehicle, 2, np.random.default_rng(0)))
