"""One linear program under many right-hand sides."""

import numpy as np
import pytest
from scipy.optimize import linprog

from blockopt._program import Conic, Run
from blockopt._solvers import Linear


def transport(rng, unit=1.0):
    """Four balances over bounded columns. Large right-hand sides are infeasible."""
    matrix = rng.uniform(0, 1, (4, 15)) * (rng.random((4, 15)) < 0.6)
    return Conic.make(
        rng.normal(size=15), matrix, 0, 0, lower=0, upper=unit * rng.uniform(1, 2, 15), offset=3
    )


def reference(problem, side):
    bounds = np.column_stack([problem.lower, problem.upper])
    found = linprog(problem.cost, A_eq=problem.matrix, b_eq=side, bounds=bounds)
    return found.fun + problem.offset if found.status == 0 else np.inf


@pytest.mark.parametrize("solver", [None, "clarabel"])
def test_a_sweep_gives_each_case_its_value_point_and_slope(solver):
    rng = np.random.default_rng(0)
    problem, sides = transport(rng, 1e4), 1e4 * rng.uniform(0, 4, (25, 4))
    found = Linear(problem).sweep(np.arange(4), sides, sides, Run(solver=solver), x=True, duals=True)
    assert found.values == pytest.approx([reference(problem, side) for side in sides], rel=1e-6)
    solved = np.isfinite(found.values)
    assert 3 < solved.sum() < len(sides)
    assert found.x[solved] @ problem.matrix.T == pytest.approx(sides[solved], abs=0.1)
    for case in np.flatnonzero(solved):
        assert (found.values[case] - (sides - sides[case]) @ found.duals[case] <= found.values + 0.1).all()
