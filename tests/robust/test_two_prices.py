"""A budget set within an ellipsoid, against the support function of every choice of pieces."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo


def draw(seed, size):
    rng = np.random.default_rng(seed)
    center, deviation, axes = rng.uniform(2, 4, size), rng.uniform(0.5, 1.5, size), rng.uniform(1, 2, size)
    deviation[0] *= seed % 2
    return center, deviation, axes, [1.5, 2.5, size][seed % 3]


@pytest.mark.parametrize("seed", range(6))
def test_the_support_function(seed):
    center, deviation, axes, budget = draw(seed, 7)
    region, z = bo.Budget(center, deviation, budget) & bo.Ellipsoid(center, axes), cp.Variable(7)
    rules = [cp.abs(z) <= 1, cp.norm1(z) <= budget, cp.norm(cp.multiply(deviation / axes, z)) <= 1]
    direction = np.random.default_rng(seed).integers(-2, 3, 7).astype(float)
    value, member = region.support(direction)
    expected = cp.Problem(cp.Maximize(direction @ (center + cp.multiply(deviation, z))), rules).solve(
        cp.CLARABEL
    )
    assert value == approx(expected, abs=1e-6) == direction @ member and region.contains(member)


@pytest.mark.parametrize(("seed", "integer"), [(1, False), (3, True)])
def test_a_separable_penalty(seed, integer):
    center, deviation, axes, budget = draw(seed, 7)
    region = bo.Budget(center, deviation, budget) & bo.Ellipsoid(center, axes)
    model, x, d = bo.Model(), cp.Variable(7, integer=integer), bo.Uncertain(region)
    model.blocks(cp.sum(x))
    model.penalize(cp.sum(cp.maximum(5 * (d - x), x - d)))
    assert "one on the ellipsoid" in str(model.explain())
    slopes = np.array(list(itertools.product([5.0, -1.0], repeat=7)))
    heights = np.array([region.support(slope)[0] for slope in slopes])
    expected = cp.Problem(cp.Minimize(cp.sum(x) + cp.max(heights - slopes @ x))).solve(cp.HIGHS)
    result = model.solve(gap=1e-6)
    assert result.status == "optimal" and result.value == approx(expected, rel=2e-6)


def test_a_set_inside_the_other_is_the_intersection():
    budget, small, large = bo.Budget(np.zeros(4), 1, 2), *(bo.Ellipsoid(np.zeros(4), r) for r in (1, 1.42))
    assert (budget & small)._geometry is small._geometry and (budget & large)._geometry is budget._geometry
