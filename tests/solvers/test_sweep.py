"""One linear program under many right-hand sides."""

import numpy as np
import pytest
from scipy.optimize import linprog

from blockopt._program import Conic, Run
from blockopt._solvers import Linear, solve_side_by_side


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


@pytest.mark.parametrize("cuts", [0, 30])
def test_side_by_side_solves_agree_with_a_solver(cuts):
    rng = np.random.default_rng(1)
    base, sides = transport(rng), rng.uniform(0, 3, (200, 4))
    planes = np.column_stack([rng.normal(size=(cuts, 3)), np.zeros((cuts, 12)), np.ones(cuts)])
    problem = Conic.make(
        np.append(base.cost, 1.0),
        np.vstack([np.column_stack([base.matrix.toarray(), np.zeros(4)]), planes]),
        np.append(np.zeros(4), rng.normal(size=cuts)),
        np.append(np.zeros(4), np.full(cuts, np.inf)),
        lower=np.append(base.lower, -np.inf if cuts else 0),
        upper=np.append(base.upper, np.inf),
    )
    found = solve_side_by_side(problem, np.arange(4), sides, Run(), cuts=cuts, x=True, duals=True)
    expected = Linear(problem).sweep(np.arange(4), sides, sides, Run(), x=True, duals=True)
    solved = np.isfinite(expected.values)
    assert 50 < solved.sum() < 200 and (np.isnan(found.values) == ~solved).all()
    for mine, theirs in zip(found.take(solved), expected.take(solved)):
        assert mine == pytest.approx(theirs, abs=1e-6)
