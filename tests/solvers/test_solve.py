"""Every backend against answers known in closed form or by enumeration."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx
from scipy.optimize import linprog

from blockopt._program import Cone, Conic
from blockopt._solvers import Linear, solve
from blockopt._solvers.backend import Request
from blockopt._solvers.registry import candidates
from blockopt._solvers.scaling import rescaled

ROOT2 = np.sqrt(2)
CONIC = {  # problem, optimum
    "soc": (
        Conic.make(
            [3, 4], cone_matrix=[[0, 0], [1, 0], [0, 1]], cone_offset=[2, 0, 0], cones=(Cone("soc", 3),)
        ),
        -10,
    ),
    "exp": (
        Conic.make(
            [-2, 1], cone_matrix=[[1, 0], [0, 0], [0, 1]], cone_offset=[0, 1, 0], cones=(Cone("exp", 3),)
        ),
        2 - 2 * np.log(2),
    ),
    "pow": (
        Conic.make(
            [1, -4],
            cone_matrix=[[1, 0], [0, 0], [0, 1]],
            cone_offset=[0, 1, 0],
            cones=(Cone("pow", 3, 0.25),),
        ),
        -3,
    ),
    "psd": (
        Conic.make(
            [1],
            cone_matrix=[[1], [0], [1], [0], [0], [1]],
            cone_offset=[0, 3 * ROOT2, 0, 4 * ROOT2, 0, 0],
            cones=(Cone("psd", 6),),
        ),
        5,
    ),
    "quadratic": (Conic.make([-4, 0], [[1, 1]], 5, 5, curvature=[2, 2], offset=1), 1.5),
}


@pytest.mark.parametrize("unit", [1, 1e6, 1e-6])
@pytest.mark.parametrize("solver", ["clarabel", "ecos", "scs"])
@pytest.mark.parametrize("kind", CONIC)
def test_cones(kind, solver, unit):
    problem, optimum = CONIC[kind]
    scaled = problem.but(
        cost=problem.cost * unit, curvature=problem.curvature * unit, offset=problem.offset * unit
    )
    found = solve(scaled, solver=solver)
    assert found.status == "optimal"
    assert (found.value / unit, found.bound / unit) == approx((optimum, optimum), rel=1e-6)


@pytest.mark.parametrize("solver", ["highs", "clarabel", "ecos", "scs"])
def test_duals_have_one_sign_convention(solver):
    found = solve(
        Conic.make(
            [2, 5, -1], [[1, 1, 0], [0, 0, 1e3]], [3, -np.inf], [np.inf, 4e3], lower=0, upper=[1, 9, 9]
        ),
        solver=solver,
    )
    assert found.row_duals == approx([-5, 1e-3], abs=1e-6)
    assert found.column_duals == approx([-3, 0, 0], abs=1e-5)


@pytest.mark.parametrize("integer", [False, True])
def test_unbounded_needs_a_feasible_point(integer):
    found = solve(Conic.make([-1, 0], [[1, -2]], 0, 0, lower=0, integer=integer))
    assert found.status == "unbounded"
    assert found.ray == approx([1, 0.5])
    assert (
        solve(Conic.make([-1, 0], [[0, 1], [0, 1]], [2, -np.inf], [np.inf, 1], integer=integer)).status
        == "infeasible"
    )


@pytest.mark.parametrize("seed", range(8))
def test_outer_approximation_against_enumeration(seed):
    rng = np.random.default_rng(seed)
    axes = np.vstack([np.zeros(3), rng.normal(size=(3, 3))])
    cone = {"cone_matrix": axes, "cone_offset": [2.5, *rng.normal(size=3)], "cones": (Cone("soc", 4),)}
    problem = Conic.make(
        3 * rng.normal(size=3), lower=-3, upper=3, integer=True, curvature=rng.uniform(0, seed % 2, 3), **cone
    )
    points = [np.array(p, float) for p in itertools.product(range(-3, 4), repeat=3)]
    inside = [p for p in points if np.linalg.norm(axes[1:] @ p + problem.cone_offset[1:]) <= 2.5]
    found = solve(problem)
    assert found.status == "optimal"
    assert (found.value, found.bound) == approx((min(map(problem.value, inside)),) * 2, abs=1e-5)


def test_a_cutoff_below_the_optimum_is_the_bound():
    problem = Conic.make([5, 4, 3], [[4, 3, 2]], 6, lower=0, upper=1, integer=True, offset=100)
    assert solve(problem, cutoff=109).value == approx(108)
    assert solve(problem, cutoff=107.5).bound == approx(107.5)


def test_a_matrix_with_unsorted_indices_is_left_as_it_was():
    matrix = sp.csr_array(([-0.02, 1.0], [1, 0], [0, 2]))
    disc = {"cone_matrix": [[0, 0], [0, 1]], "cone_offset": [1, 0], "cones": (Cone("soc", 2),)}
    assert solve(Conic.make([1, 0], matrix, 1, 1, **disc)).x == approx([0.98, -1])
    abs(rescaled(matrix, np.ones(1), np.ones(2)))
    assert matrix.toarray().tolist() == [[1, -0.02]]


def least_deviations(rows=60, width=4):
    """A fit in the 1-norm, on free columns, and SciPy's optimum."""
    rng = np.random.default_rng(0)
    data, sides, each = rng.normal(size=(rows, width)), rng.normal(size=rows), np.eye(rows)
    cost, matrix = np.r_[np.zeros(width), np.ones(rows)], np.block([[data, -each], [-data, -each]])
    optimum = linprog(cost, matrix, np.r_[sides, -sides], bounds=(None, None)).fun - 40
    return Conic.make(cost, matrix, row_upper=np.r_[sides, -sides], offset=-40), optimum


@pytest.mark.parametrize("gap", [0, 1e-3])
@pytest.mark.parametrize("way", ["direct", "iterative", "after the simplex method"])
def test_a_large_linear_program_has_a_proven_bound_whatever_solves_it(way, gap, thresholds):
    thresholds.interior_rows = thresholds.large_lp_entries = thresholds.watched_conic_entries = 10
    thresholds.direct_fill = 100 if way == "direct" else 0
    if way == "after the simplex method":
        thresholds.interior_free_share, thresholds.simplex_patience = 2, 0
    problem, optimum = least_deviations()
    found = solve(problem, gap=gap)
    assert found.status == "optimal" and problem.violation(found.x) < 1e-6
    assert found.bound <= optimum + 1e-9 and found.value == approx(optimum, rel=gap or 1e-9)
    assert found.value - found.bound <= gap * optimum + 1e-9
    first = candidates(problem, Request(gap=gap))[0].ABILITIES.package
    assert first == ("clarabel" if gap and way == "direct" else "highspy")
    assert solve(problem.but(upper=np.full(problem.size, 0.01)), gap=gap).status == "infeasible"
    assert solve(problem.but(cost=-problem.cost), gap=gap).status == "unbounded"
    warm = Linear(problem)
    warm.solve()
    warm.set_cost(2 * problem.cost)
    assert warm.solve().value == approx(2 * optimum + 40)
