"""The contract of a term that learns: its model stays below it, says what `lower` says, and can be restored."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo
from blockopt._compiler import robust
from blockopt._program import Run
from blockopt._robust.cut_pool import CutPool
from blockopt._solvers import solve
from tests.robust.cases import PIECEWISE, SIZE, make_set, without_shortcuts, worst


def model_at(term, point):
    model = term.model()
    lower, upper = model.lower.copy(), model.upper.copy()
    lower[: len(point)] = upper[: len(point)] = point
    return solve(model.but(lower=lower, upper=upper)).value


@pytest.mark.parametrize("name", ["graph", "diagonal", "ellipsoid"])
def test_a_model_is_a_minorant_that_meets_the_term_where_it_was_refined(name, thresholds):
    without_shortcuts(thresholds)
    rng, x = np.random.default_rng(0), cp.Variable(SIZE)
    case = make_set(name, rng)
    penalty, reference = PIECEWISE["separable"][0](bo.Uncertain(case.set), x), worst(case, "separable", x)
    (term,), (fresh,) = (robust.penalty(penalty, "penalty").terms for _ in range(2))
    for x.value in rng.uniform(2, 5, (6, SIZE)):
        point = term.inputs @ x.value
        assert model_at(term, point) <= reference.value + 1e-7
        found = term.evaluate(point, Run(), exact=True, tolerance=0.0, cutoff=np.inf)
        assert (found.lower, found.upper, model_at(term, point)) == approx((float(reference.value),) * 3)
    fresh.restore(term.cuts())
    assert model_at(fresh, point) == approx(reference.value)


def test_a_pool_drops_idle_rows_and_grows_when_one_returns():
    pool = CutPool(np.array([[0], [1]]), capacity=2)
    pool.mark(np.array([1]))
    assert pool.add(np.array([[2]])) and not pool.add(np.array([[1]]))
    assert pool.rows.ravel().tolist() == [1, 2]
    pool.mark(np.zeros(0, int))
    assert pool.add(np.array([[0]]))
    assert pool.rows.ravel().tolist() == [1, 2, 0]
