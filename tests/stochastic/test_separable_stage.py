"""The separable relaxation of a dispatch, against its extensive form."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo
from blockopt._stochastic.separable_stage import separable_terms
from tests.benchmarks.families import Monolith, over_scenarios
from tests.stochastic.models import Plant, check
from tests.stochastic.test_lifted_cuts import least

UNITS, PERIODS = 3, 4


def commitment(model, seed, ramp):
    rng, on = np.random.default_rng(seed), cp.Variable((UNITS, PERIODS), boolean=True)
    high, price = rng.uniform([[5], [1]], [[9], [4]], (2, UNITS))[:, :, None]
    model.block(3 * cp.sum(on))

    def dispatch(stage, load, weight):
        output, shed = cp.Variable((UNITS, PERIODS)), cp.Variable(PERIODS)
        rise, most = cp.diff(output, axis=1), cp.multiply(high, on)
        rules = [
            output >= 0.3 * most,
            output <= most,
            rise <= ramp * most[:, 1:],
            -rise <= ramp * most[:, :-1],
        ]
        cost = cp.sum(cp.multiply(price, output)) + 20 * cp.norm1(shed) + cp.sum(on) + load[0] + 1
        stage.block(weight * cost, [*rules, cp.sum(output, axis=0) + shed == load])

    over_scenarios(model, rng.uniform(4, 16, PERIODS) * rng.uniform(0.9, 1.1, (3, PERIODS)), dispatch)
    return model


@pytest.mark.parametrize("ramp", [0.4, 0.7])
def test_the_parts_add_up_to_at_most_the_stage(ramp):
    """From a ramp of 0.7, only starts and stops limit a unit, and the parts know of those."""
    term, rng = commitment(bo.Model(), 0, ramp)._compile().program.terms[-1], np.random.default_rng(1)
    parts = separable_terms(term)
    assert len(parts) == PERIODS
    for x in rng.random((6, UNITS * PERIODS)) < 0.7:
        total, true = (
            sum(least(p.extensive(), p.inputs @ x) for p in parts),
            least(term.extensive(), term.inputs @ x),
        )
        assert total <= true + 1e-6
        assert ramp < 0.7 or total == approx(true)


@pytest.mark.parametrize("ramp", [0.4, 0.7])
def test_the_route_reaches_the_optimum(thresholds, ramp):
    thresholds.wide_aggregates = thresholds.branch_and_cut_integers = 0
    result = commitment(bo.Model(), 1, ramp).solve(gap=1e-6)
    check(result, commitment(Monolith(), 1, ramp).problem().solve(solver="HIGHS", mip_rel_gap=1e-9))
    assert result.route == "separable-relaxation"
    assert ramp < 0.7 or len(result.steps) == 1


def test_a_stage_whose_uncertain_rows_share_columns_has_no_parts():
    assert "separable-relaxation" not in Plant(0).model().explain().routes
