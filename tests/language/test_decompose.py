"""Existing CVXPY problems, against CVXPY's own solvers."""

import gc
import weakref

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo


def assignment(sense=cp.Minimize, room=38):
    rng = np.random.default_rng(0)
    x = cp.Variable((3, 9), boolean=True)
    once, fits = cp.sum(x, axis=0) == 1, cp.sum(cp.multiply(rng.integers(5, 25, x.shape), x), axis=1) <= room
    return cp.Problem(sense(cp.sum(cp.multiply(rng.integers(1, 40, x.shape), x)) + 2), [fits, once])


def dispatch(extra=lambda plants: 0):
    """Three plants with ramps and a demand, which is the last constraint."""
    plants = [cp.Variable(4, nonneg=True) for _ in range(3)]
    cost = sum((1 + index) * cp.sum_squares(plant) + cp.sum(plant) for index, plant in enumerate(plants))
    rules = [rule for plant in plants for rule in (cp.abs(cp.diff(plant)) <= 2, cp.sum(plant) <= 20)]
    return cp.Problem(cp.Minimize(cost + extra(plants)), [*rules, sum(plants) == np.array([5, 10, 12, 9])])


def block_count(model):
    return len(model._assemble().program.blocks)


@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
def test_the_coupling_is_detected_and_shown(sense):
    problem = assignment(sense)
    optimum = problem.solve(cp.HIGHS)
    model = bo.decompose(problem)
    assert block_count(model) == 3 and "Detected couplings: constraints[1]." in model.explain()
    assert model.solve(gap=1e-6).value == approx(optimum)
    assert problem.objective.value == approx(optimum)


def test_the_user_overrides_the_coupling():
    problem = assignment()
    model = bo.decompose(problem, coupling=[problem.constraints[0].set_label("room")])
    result = model.solve(gap=1e-6)
    assert block_count(model) == 9 and list(result.prices) == ["room"]
    assert result.value == approx(problem.solve(cp.HIGHS))


def test_couplings_made_in_a_loop_are_detected():
    rng = np.random.default_rng(1)
    sacks = [cp.Variable(20, boolean=True) for _ in range(3)]
    rules = [sum(sack[item] for sack in sacks) <= 1 for item in range(20)]
    rules += [rng.integers(3, 20, 20) @ sack <= 40 for sack in sacks]
    assert block_count(bo.decompose(cp.Problem(cp.Maximize(sum(map(cp.sum, sacks))), rules))) == 3


def test_rows_of_one_constraint_are_told_apart():
    rng = np.random.default_rng(2)
    matrix = np.vstack([np.kron(np.eye(4), np.ones((3, 5))), np.ones((2, 20))]) * rng.uniform(1, 2, (14, 20))
    x = cp.Variable(20, nonneg=True)
    rule = matrix @ x <= np.r_[np.full(12, 4), 9, 10]
    problem = cp.Problem(cp.Maximize(rng.uniform(1, 2, 20) @ x), [rule])
    optimum, duals = problem.solve(cp.HIGHS), rule.dual_value
    model = bo.decompose(problem)
    assert block_count(model) == 4 and "2 of its 14 rows" in model.explain()
    assert model.solve().value == approx(optimum, rel=1e-5)
    assert rule.dual_value[12:] == approx(duals[12:], abs=1e-4) and np.isnan(rule.dual_value[:12]).all()


@pytest.mark.parametrize("given", [False, True])
def test_an_objective_that_does_not_separate(given):
    problem = dispatch(lambda plants: 3 * cp.norm(plants[0] + plants[1] - 2 * plants[2]))
    optimum = problem.solve(cp.CLARABEL)
    model = bo.decompose(problem, problem.constraints[-1:] if given else None)
    assert block_count(model) == 3 and "penalty" in model.explain()
    assert model.solve().value == approx(optimum, rel=1e-5)


def test_blocks_held_together_only_by_their_costs():
    rng = np.random.default_rng(3)
    fits = [cp.Variable(3) for _ in range(3)]
    budget = cp.norm(sum(fits), 1) <= 1
    cost = sum(cp.sum_squares(rng.normal(size=(5, 3)) @ fit - 4) for fit in fits)
    problem = cp.Problem(cp.Minimize(cost), [budget])
    for model in (bo.decompose(problem), bo.decompose(problem, [budget])):
        assert block_count(model) == 3
        assert model.solve().value == approx(problem.solve(cp.CLARABEL), rel=1e-5)


def random_problem(rng):
    """A feasible, bounded problem of a few parts, and its constraints on their total."""
    count, size, integer = rng.integers(1, 5), rng.integers(1, 5), bool(rng.random() < 0.4)
    table = cp.Variable((count, size), integer=integer)
    parts = [table[index] if rng.random() < 0.5 else cp.Variable(size) for index in range(count)]
    atoms = [cp.norm1, cp.max, cp.sum] + [cp.sum_squares, cp.norm2, cp.log_sum_exp] * (not integer)
    total = sum(parts)
    costs = [rng.choice(atoms)(part) + 3 * rng.normal(size=size) @ part for part in parts]
    costs += [2 * rng.choice(atoms)(total)] * rng.integers(2)
    rules = [rule for part in parts for rule in (cp.abs(part) <= 3, rng.normal(size=(2, size)) @ part <= 1)]
    links = [
        link for link in (total <= 1, cp.sum(total) == 0, rng.choice(atoms)(total) <= 4) if rng.random() < 0.5
    ]
    objective = cp.Minimize(sum(costs)) if rng.random() < 0.5 else cp.Maximize(-sum(costs))
    return cp.Problem(objective, rules + links), links


@pytest.mark.parametrize("seed", range(15))
def test_random_problems_agree_with_cvxpy(seed):
    problem, links = random_problem(np.random.default_rng(seed))
    optimum = (
        problem.solve(cp.HIGHS, mip_rel_gap=0) if problem.is_mixed_integer() else problem.solve(cp.CLARABEL)
    )
    for coupling in (None, links):
        assert bo.decompose(problem, coupling).solve(gap=1e-6).value == approx(optimum, rel=1e-5, abs=1e-5)


def test_a_problem_without_structure_is_solved_whole():
    x = cp.Variable(2, integer=True)
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [np.array([[1, 2], [3, 1]]) @ x <= np.array([4, 6])])
    model = bo.decompose(problem)
    assert "solved as a monolith" in model.explain() and model.solve().value == approx(2)


def test_as_a_solve_method_it_sets_what_any_solver_sets():
    problem, reference = dispatch(), dispatch()
    assert problem.solve(method="blockopt") == approx(reference.solve(cp.CLARABEL), rel=1e-6)
    assert (problem.status, problem.value) == (cp.OPTIMAL, approx(reference.value, rel=1e-6))
    for ours, theirs in zip(problem.variables(), reference.variables()):
        assert ours.value == approx(theirs.value, abs=1e-2)
    for ours, theirs in zip(problem.constraints, reference.constraints):
        assert ours.dual_value == approx(theirs.dual_value, abs=1e-2)
    assert problem.solver_stats.extra_stats.bound == approx(reference.value, rel=1e-5)


def test_parameters_may_be_set_late_and_changed():
    room = cp.Parameter()
    problem = assignment(room=room)
    model = bo.decompose(problem)
    for room.value in (38, 70):
        assert block_count(model) == 3
        assert problem.solve(method="blockopt", gap=1e-6) == approx(
            assignment(room=room.value).solve(cp.HIGHS)
        )


@pytest.mark.parametrize(("sense", "sign"), [(cp.Minimize, 1), (cp.Maximize, -1)])
def test_statuses_without_a_solution(sense, sign):
    problem = assignment(sense, room=1)
    assert (problem.solve(method="blockopt"), problem.status) == (sign * np.inf, cp.INFEASIBLE)
    assert problem.variables()[0].value is None
    problem = cp.Problem(sense(cp.Variable()))
    assert (problem.solve(method="blockopt"), problem.status) == (-sign * np.inf, cp.UNBOUNDED)
    problem = assignment(sense)
    assert (problem.solve(method="blockopt", time_limit=0), problem.status) == (None, cp.USER_LIMIT)


def test_a_solved_problem_is_not_kept_alive():
    problem = assignment()
    problem.solve(method="blockopt")
    reference = weakref.ref(problem)
    del problem
    gc.collect()
    assert reference() is None


def test_mistakes_are_named():
    problem, x = assignment(), cp.Variable()
    with pytest.raises(bo.ModelError, match=r"not in problem\.constraints"):
        bo.decompose(problem, coupling=[cp.sum(problem.variables()[0], axis=0) == 1])
    with pytest.raises(bo.ModelError, match="DCP"):
        bo.decompose(cp.Problem(cp.Maximize(cp.square(x))))
    with pytest.raises(bo.ModelError, match=r"cvxpy\.Problem"):
        bo.decompose(bo.Model())
