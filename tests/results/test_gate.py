"""The gate is handed outcomes that a faulty algorithm might return."""

import math
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo
from blockopt._program import Cone, Conic, Options, Outcome, Progress, Run
from blockopt._results import gate
from blockopt._results.readout import readout
from blockopt._results.solution_check import solution_fault
from blockopt._solvers import is_farkas_certificate, is_improving_ray


def through(model, outcome, **limits):
    return gate(model._compile(), outcome, Options(), Run(**limits), model._sign).result


def honest(model):
    return model._compile().solver().solve(Options(), Run())


def fault_of(model, outcome):
    compiled = model._compile()
    return solution_fault(compiled, outcome, readout(compiled, outcome, Run(), model._sign, False), False)


def distance(maximize=False):
    """Its columns are x and the epigraph of the distance. The optimum costs 1."""
    x, model = cp.Variable(bounds=[-9, 9]), bo.Model(maximize)
    model.block((-1 if maximize else 1) * (3 * cp.abs(x - 1) + 1))
    return model


FALSE = {
    "dearer than said": Outcome("optimal", np.array([2.0, 0.0]), 1.0, 1.0, 0.0),
    "gap too wide": Outcome("optimal", np.array([2.0, 1.0]), 4.0, 1.0, 0.0, asked=1e-6),
    "no bound": Outcome("optimal", np.array([2.0, 1.0]), 4.0, -math.inf, 0.0),
    "no solution": Outcome("optimal", bound=1.0, gap=0.0),
    "bound above the solution": Outcome("optimal", np.array([2.0, 5.0]), 16.0, 16.0, 0.0),
    "value of another point": Outcome("optimal", np.array([2.0, 1.0]), 1.0, 1.0, 0.0),
    "outside its bounds": Outcome("optimal", np.array([11.0, 10.0]), 31.0, 1.0, 0.0, asked=1.0),
    "infeasible": Outcome("infeasible", bound=math.inf),
    "unbounded": Outcome("unbounded"),
}


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("name", FALSE)
def test_a_false_outcome_is_solved_again(name, maximize):
    result = through(distance(maximize), FALSE[name])
    assert (result.status, result.value) == ("optimal", approx(-1 if maximize else 1, abs=1e-5))
    assert result.stats.counts["repeated_solves"] >= 1


@pytest.mark.parametrize("name", FALSE)
def test_without_time_to_solve_again_only_what_passed_is_kept(name):
    result = through(distance(), FALSE[name], time_limit=0)
    assert result.status == "time_limit" and "solver" in result.message
    assert result.value in (None, approx(4))
    assert result.bound <= 1


def test_a_method_that_fails_gives_way_to_the_default():
    class Failing:
        def maximize(self, dual):
            raise bo.SolverError("No solver could solve the master.")

    model, x, need = bo.Model(), cp.Variable(2, bounds=[0, 4]), cp.Parameter(value=5.0)
    model.blocks(np.array([1, 3]) @ x)
    model.couple(cp.sum(x) >= need)
    assert model.solve(method=Failing()).value == approx(7)
    family = model.solve_family(need, [5, 9], reuse=False, method=Failing())
    assert [result.status for result in family] == ["optimal", "infeasible"]
    with pytest.raises(bo.SolverError):
        model.solve(method=Failing(), relax=True)


def test_a_bound_that_was_lowered_to_meet_a_solution_proves_nothing():
    run = Run(history=[Progress(0.0, 0, 1e9, None, math.inf, "bundle", "")])
    outcome = Outcome("optimal", np.array([2.0, 1.0]), 4.0, 4.0, 0.0)
    result = gate(distance()._compile(), outcome, Options(), run, 1.0).result
    assert (result.status, result.value) == ("optimal", approx(1, abs=1e-5))


def test_a_true_outcome_is_not_solved_again():
    model = distance()
    result = through(model, honest(model))
    assert result.status == "optimal" and "repeated_solves" not in result.stats.counts


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_a_point_near_the_cone_can_be_far_from_the_constraint(scale):
    model, x = bo.Model(), cp.Variable(name="p")
    model.block(-x, [scale * cp.square(x) <= scale * 1e8], name="disc")
    for point, broken in ((1e4 + 1e-3, False), (1.002e4, True)):
        outcome = Outcome("optimal", np.array([point, 1e8]), -point, -point, 0.0)
        assert ("of block 'disc'" in fault_of(model, outcome)) == broken


def test_terms_that_cancel_keep_their_tolerance():
    model, x = bo.Model(), cp.Variable(2)
    model.block(0, [x[0] - x[1] == 0])
    assert not fault_of(model, Outcome("optimal", np.array([1e9, 1e9 + 1]), 0.0, 0.0, 0.0))
    assert fault_of(model, Outcome("optimal", np.array([1e3, 1e3 + 1]), 0.0, 0.0, 0.0))


def test_a_robust_constraint_is_checked_at_its_worst_case():
    model, x = bo.Model(), cp.Variable(nonneg=True)
    model.block(-x)
    model.couple(bo.Uncertain(bo.Box(1, 2)) * x <= 4, name="room")
    outcome = honest(model)
    assert not fault_of(model, outcome)
    assert "coupling 'room' by 2" in fault_of(model, replace(outcome, x=1.5 * outcome.x, value=-3.0))


def test_later_decisions_are_checked_against_the_first():
    model, order, sold = bo.Model(), cp.Variable(nonneg=True), cp.Variable()
    model.block(0 * order, [order <= 30])
    demand = bo.Uncertain(bo.Scenarios([10, 20], [0.5, 0.5]))
    model.recourse(demand).block(-sold, [sold <= order, sold <= demand], name="market")
    outcome = honest(model)
    assert not fault_of(model, outcome)
    fault = fault_of(model, replace(outcome, x=np.full_like(outcome.x, 15.0)))
    assert "scenario 1" in fault and "block 'market' by 5" in fault


@pytest.mark.parametrize("place", ["block", "coupling"])
def test_a_subset_sum_without_a_solution_is_infeasible(place):
    model, x = bo.Model(), cp.Variable(8, boolean=True)
    cost, total = np.array([5, 2, 3, 8, 5, 7, 6, 1]) @ x, np.array([34, 3, 11, 11, 23, 16, 8, 3]) @ x == 54
    if place == "block":
        model.block(cost, [total])
    else:
        model.blocks(cost)
        model.couple(total)
    result = model.solve()
    assert (result.status, result.value, result.bound) == ("infeasible", None, math.inf)


def test_multipliers_that_show_only_that_solutions_are_large_prove_nothing():
    """x >= 30 and exp(x) <= t. The multipliers are those of the tangent at 30."""
    cone = {"cone_matrix": [[1, 0], [0, 0], [0, 1]], "cone_offset": [0, 1, 0], "cones": (Cone("exp", 3),)}
    problem = Conic.make([0, 0], lower=[30, -np.inf], **cone)
    tangent = np.array([-1, 29, math.exp(-30)])
    assert not is_farkas_certificate(problem, np.zeros(0), tangent)
    assert is_farkas_certificate(problem.but(upper=np.array([np.inf, 1e9])), np.zeros(0), tangent)


def test_noise_on_a_row_that_the_proof_does_not_need_is_left_out():
    problem = Conic.make([0, 0], [[1, 0], [1, 0], [1, 1]], [2, -np.inf, -np.inf], [np.inf, 1, 5])
    assert is_farkas_certificate(problem, np.array([-1, 1, 1e-11]), None)
    assert not is_farkas_certificate(problem, np.array([-1, 0, 1.0]), None)


def test_a_ray_must_stay_feasible_and_gain():
    problem = Conic.make([-1, 0], [[1, -1]], row_upper=3, lower=0)
    assert is_improving_ray(problem, np.array([1.0, 1.0]))
    assert not is_improving_ray(problem, np.array([1.0, 0.5]))
    assert not is_improving_ray(problem, np.array([0.0, 1.0]))
