"""Random models against a monolithic solve or brute force, along each route through the scheme."""

import numpy as np
import pytest
from pytest import approx

from tests.algorithms.models import menus, mixed_integer

ROUTES = {
    "whole": ({}, range(100)),
    "priced, then branch-and-cut": ({"recovery": ["neighbourhood"]}, range(100, 200)),
    "branch-and-price": ({"method": "proximal", "recovery": ["best_iterate"]}, range(200, 300)),
}


def check(seed, options):
    model, status, optimum, unit, constraints, objective = mixed_integer(seed)
    result = model.solve(gap=1e-6, time_limit=20, **options)
    assert result.status == status
    if status != "optimal":
        assert result.value is None
        return
    sign, slack = -1 if model.maximize else 1, 2e-6 * (abs(optimum) + unit)
    assert result.value == approx(optimum, abs=slack)
    assert objective.value == approx(result.value, abs=slack)
    assert max(np.max(constraint.violation()) for constraint in constraints) <= 1e-5
    assert max(sign * entry.bound for entry in result.history) <= sign * optimum + slack / 10


@pytest.mark.filterwarnings("ignore:.*scaled")
@pytest.mark.parametrize(
    ("route", "seed"), [(route, seed) for route, (_, seeds) in ROUTES.items() for seed in seeds]
)
def test_random_models_agree_with_a_monolithic_solve(route, seed, thresholds):
    if route == "branch-and-price":
        thresholds.small_columns = thresholds.few_integers = 0
    check(seed, ROUTES[route][0])


@pytest.mark.parametrize("seed", range(15))
def test_oracles_that_take_branching_bounds_are_solved_exactly(seed):
    model, optimum = menus(seed, branching=True)
    result = model.solve(gap=1e-6)
    assert (result.status, result.value) == (
        ("optimal", approx(optimum)) if optimum < np.inf else ("infeasible", None)
    )


@pytest.mark.parametrize("seed", range(15))
def test_other_oracles_stall_with_a_true_gap(seed):
    model, optimum = menus(seed, branching=False)
    result = model.solve(gap=1e-6)
    assert result.bound <= optimum + 1e-6
    assert result.value is None or result.value >= optimum - 1e-6
    closed = result.value is not None and result.value - result.bound <= 1e-6 * result.value
    assert result.status == ("optimal" if closed else "infeasible" if result.bound == np.inf else "stalled")
