"""Faults that random models have shown, each cut down to a model of its own."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo
from blockopt._program import Conic
from blockopt._solvers.certificates import dual_bound
from blockopt._stochastic.benders_cuts import BendersCuts


@pytest.mark.parametrize("options", [{"route": "lagrangian"}, {"method": "level"}, {"relax": True}], ids=str)
def test_priced_blocks_without_any_coupling(options):
    model, x, z = bo.Model(), cp.Variable(bounds=[-9, 9]), cp.Variable(2, boolean=True)
    model.block(3 * cp.abs(x - 1) + 1)
    model.block(-z[0] - 2 * z[1], [cp.sum(z) <= 1])
    result = model.solve(**options)
    assert (result.status, result.value) == ("optimal", approx(-1))


def test_noise_in_a_free_columns_cost_is_charged_as_far_as_the_column_may_go():
    problem, x = Conic.make([-1e-9]), np.array([1e-3])
    assert dual_bound(problem, x, np.zeros(0), reach=0.5) <= problem.value(np.array([0.5]))


def test_a_cut_made_very_far_away_still_holds_near_the_origin():
    """The cost is 3 x + 37. At 1e17 the nearest float to that is 3 x + 64."""
    cuts, far = BendersCuts(bo.Expectation(), np.ones(1), 1, 1), np.array([1e17])
    cuts.add(far, 3 * far + 37, np.array([[3.0]]))
    assert cuts.levels(np.zeros(1)) <= 37


def test_a_fractional_budget_that_is_a_parameter():
    """One entry rises by 2 and the other by 1, and each unit short costs 3."""
    need = bo.Uncertain(bo.Budget([4, 4], 2, cp.Parameter(value=1.5)))
    model, stock, late = bo.Model(), cp.Variable(2, bounds=[0, 4]), cp.Variable(2, nonneg=True)
    model.block(cp.sum(stock))
    model.recourse(need).block(3 * cp.sum(late), [stock + late >= need])
    assert model.solve().value == approx(8 + 9)
