"""Sampled models, against the newsvendor's closed form."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import blockopt as bo


def newsvendor(region, risk=None):
    model, order, price = (
        bo.Model(maximize=True),
        cp.Variable(region.shape),
        cp.Parameter(nonneg=True, value=5.0),
    )
    model.blocks(-2 * cp.sum(order), [order >= 0])
    demand = bo.Uncertain(region, name="demand")
    model.recourse(observes=demand, risk=risk).penalize(price * cp.sum(cp.pos(demand - order)))
    return model


@pytest.mark.parametrize(
    ("distribution", "shape"),
    [(stats.poisson(3), ()), (stats.norm([1, 2], 1), (2,)), (stats.multivariate_normal([1, 2, 3]), (3,))],
)
def test_draws_lie_along_the_first_axis_and_follow_the_seed(distribution, shape):
    for count in (1, 3):
        drawn = bo.Scenarios.draw(distribution, count, seed=4)
        assert drawn.values.shape == (count, *shape)
        assert np.array_equal(drawn.values, bo.Scenarios.draw(distribution, count, seed=4).values)


@pytest.mark.parametrize(("risk", "tail"), [(None, 2 / 5), (bo.CVaR(0.5), 1 / 5)])
def test_the_interval_holds_the_true_optimum(risk, tail):
    """The best order is exceeded with the probability `tail`."""
    best = -(100 + 2 / tail * 10 * stats.norm.pdf(stats.norm.isf(tail)))
    result = newsvendor(bo.Scenarios.draw(stats.norm(50, 10), 60, seed=0), risk).solve()
    estimate = result.estimate(0.99, seed=0, replications=6, samples=2000)
    assert 1.15 * best < estimate.low <= best <= estimate.high < 0.85 * best
    assert "sample of demand" in result.notes[0]


def test_refusals():
    with pytest.raises(bo.ModelError, match="SciPy distribution"):
        bo.Scenarios.draw([1, 2], 5)
    with pytest.raises(bo.ModelError, match="nothing to estimate"):
        newsvendor(bo.Scenarios([1, 2])).solve().estimate()
    result = newsvendor(bo.Scenarios.draw(stats.norm(), 3, seed=0), bo.WorstCase()).solve()
    with pytest.raises(bo.ModelError, match="needs the expectation"):
        result.estimate()
    with pytest.raises(bo.ModelError, match="between 0 and 1"):
        result.estimate(95)
