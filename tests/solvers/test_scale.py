"""Models whose solutions are very large or very small, against answers in closed form."""

import itertools
import math

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo
from blockopt._program import Cone, Conic
from blockopt._solvers import Linear, solve
from blockopt._solvers.certificates import dual_bound

pytestmark = pytest.mark.filterwarnings("ignore:Badly scaled", "ignore:Power atom")

# For a size s and variables x and y: the cost, the constraints and the optimum.
FAMILIES = {
    "linear": lambda s, x, y: (
        2 * x + 3 * y,
        [x + 2 * y >= 4 * s, 3 * x + y >= 7 * s, x >= 0, y >= 0],
        7 * s,
    ),
    "disc": lambda s, x, y: (-x - y, [x**2 + y**2 <= 2 * s**2], -2 * s),
    "squares": lambda s, x, y: (x**2 + 3 * y**2, [x + y >= 4 * s], 12 * s**2),
    "epigraph": lambda s, x, y: (y, [x**2 <= y, x >= s], s**2),
    "parabola": lambda s, x, y: (y - 2 * s * x, [x**2 <= y], -(s**2)),
    "norm": lambda s, x, y: (cp.norm(cp.hstack([x - 3 * s, y - 4 * s])), [x <= 0, y <= 0], 5 * s),
    "inverse": lambda s, x, y: (cp.inv_pos(x) + 4 * cp.inv_pos(y), [x + y <= 3 * s], 3 / s),
    "root": lambda s, x, y: (x - 2 * cp.sqrt(s * x) + y, [y >= 0], -s),
    "logarithms": lambda s, x, y: (-cp.log(x) - 2 * cp.log(y), [x + y <= 3 * s], -math.log(4 * s**3)),
    "priced logarithm": lambda s, x, y: (x / s - cp.log(x) + y, [y >= 0], 1 - math.log(s)),
    "exponential": lambda s, x, y: (cp.exp(x) + cp.exp(y), [x + y >= 2 * math.log(s)], 2 * s),
    "entropy": lambda s, x, y: (-cp.entr(x) - cp.entr(y), [x + y == 2 * s], 2 * s * math.log(s)),
    "cubes": lambda s, x, y: (x**3 + y**3, [x + y >= 2 * s], 2 * s**3),
    "power cone": lambda s, x, y: (
        -x - y,
        [cp.power(x, 1.7, approx=False) + cp.power(y, 1.7, approx=False) <= 2 * s**1.7],
        -2 * s,
    ),
}


@pytest.mark.parametrize(("size", "units"), [(1e6, (1, 1)), (1e-6, (1, 1)), (3, (1e6, 1e-6))])
@pytest.mark.parametrize("family", FAMILIES)
def test_any_size_in_any_units(family, size, units):
    cost, constraints, optimum = FAMILIES[family](size, *(unit * cp.Variable() for unit in units))
    model = bo.Model()
    model.block(cost, constraints)
    result = model.solve()
    assert result.status == "optimal" and not result.stats.counts.get("repeated_solves")
    assert (result.value, result.bound) == approx((optimum, optimum), rel=1e-5, abs=0)


@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize("least", [-14, 24, 40])
def test_an_exponential_far_from_one(least, integer):
    model, x = bo.Model(), cp.Variable(integer=integer)
    model.block(cp.exp(x), [x >= least])
    result = model.solve()
    assert result.status == "optimal" and result.value == approx(math.exp(least), rel=1e-5, abs=0)


@pytest.mark.parametrize("big", [1e7, 1e10, 1e13])
@pytest.mark.parametrize("seed", range(3))
def test_a_big_m_waives_no_fixed_cost(seed, big):
    rng = np.random.default_rng(seed)
    rent, price, need = rng.uniform(5, 20, 3), rng.uniform(1, 9, (3, 4)), rng.uniform(1, 3, 4)
    model, opened, sent = bo.Model(), cp.Variable(3, boolean=True), cp.Variable((3, 4), nonneg=True)
    rules = [cp.sum(sent, axis=1) <= big * opened, cp.sum(sent, axis=0) >= need]
    model.block(rent @ opened + cp.sum(cp.multiply(price, sent)), rules)
    choices = [np.array(choice) for choice in itertools.product([False, True], repeat=3) if any(choice)]
    result = model.solve(gap=1e-6)
    assert result.status == "optimal"
    assert result.value == approx(min(rent[c].sum() + price[c].min(axis=0) @ need for c in choices))


@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize("huge", [1, 5])
def test_huge_costs_hide_no_small_ones(huge, integer):
    problem = Conic.make(
        [1e15] * huge + [-3, -4, -2], np.ones((1, huge + 3)), row_upper=2, lower=0, upper=1, integer=integer
    )
    for found in (solve(problem), Linear(problem).solve(), solve(problem, solver="clarabel")):
        assert (found.value, found.bound) == approx((-7, -7), rel=1e-5)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_violation_means_the_same_in_any_units(unit):
    rows = Conic.make([1, 1], [[unit, unit], [unit, -unit]], [-np.inf, 0], [3, np.inf], lower=0)
    assert (
        rows.violation(np.array([0, 0.01]) / unit)
        > 1e-4
        > 1e-6
        > rows.violation(np.array([2, 1 + 1e-9]) / unit)
    )
    cone = {"cone_matrix": [[0, 1], [0, 1], [2, 0]], "cone_offset": [1, -1, 0], "cones": (Cone("soc", 3),)}
    square = Conic.make([0, 1], lower=[unit, 0], **cone)
    assert (
        square.violation(np.array([unit, 0.99 * unit**2]))
        > 1e-4
        > 1e-9
        > square.violation(np.array([unit, unit**2]))
    )


def test_a_parabola_is_not_taken_for_a_ray():
    cone = {"cone_matrix": [[0, 1], [0, 1], [2, 0]], "cone_offset": [1, -1, 0], "cones": (Cone("soc", 3),)}
    assert solve(Conic.make([-1, 1e-7], **cone)).value == approx(-2.5e6, rel=1e-5)
    assert solve(Conic.make([0, -1], **cone)).status == "unbounded"


def one_machine(big):
    """Four jobs in the order of least weighted start times, which is 17.5 by Smith's rule."""
    length, weight, start, rules = [3, 1.5, 4, 2], np.array([1, 2, 3, 1]), cp.Variable(4, nonneg=True), []
    for i, j in itertools.combinations(range(4), 2):
        swap = cp.Variable(boolean=True)
        rules += [
            start[i] + length[i] <= start[j] + big * swap,
            start[j] + length[j] <= start[i] + big * (1 - swap),
        ]
    model = bo.Model()
    model.block(weight @ start, rules, name="machine")
    return model


def test_a_big_m_is_branched_on_or_refused_by_name(thresholds):
    result = one_machine(1e10).solve()
    assert (result.status, result.value) == ("optimal", approx(17.5, rel=1e-4))
    with pytest.raises(bo.ModelError, match=r"big-M.*'machine'"):
        one_machine(1e13).solve()
    thresholds.big_m_branches = 0
    with pytest.raises(bo.ModelError, match=r"big-M.*'machine'") as refusal:
        one_machine(1e10).solve()
    assert refusal.value.result.bound <= 17.5


@pytest.mark.parametrize("noise", [0.1 + 0.2 - 0.3, 1e-12, 1e-9])
@pytest.mark.parametrize("kind", ["linear", "quadratic", "conic"])
def test_sides_that_are_rounding_noise_shrink_nothing(kind, noise):
    cone = {"cone_matrix": [[0, 0, 0], [0, 0, 0.75]], "cone_offset": [1, 0], "cones": (Cone("soc", 2),)}
    extras = {"linear": {}, "quadratic": {"curvature": [0, 0, 1e-6]}, "conic": cone}[kind]
    reach = np.array([np.inf, 1, np.inf])
    found = solve(
        Conic.make([-1, 0, 0], [[1, -1, 0], [1, 0, -1]], noise, noise, lower=-reach, upper=reach, **extras)
    )
    assert (found.status, found.value, found.bound) == ("optimal", approx(-1, rel=1e-5), approx(-1, rel=1e-5))


def test_a_column_that_is_shrunk_too_far_proves_no_false_bound():
    """Minimise -x with x = y and y <= 1, where y is measured in units of 1e-12."""
    problem = Conic.make([-1, 0], [[1, -1e-12]], 0, 0, upper=[np.inf, 1e12])
    assert dual_bound(problem, np.zeros(2), np.ones(1), shrunk=np.array([False, True])) == approx(-1)
