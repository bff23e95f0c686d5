"""The planner's choices, and that `solve` runs what `explain` prints."""

import cvxpy as cp
import pytest
from pytest import approx

import blockopt as bo
from blockopt._algorithms import solver
from tests.algorithms.runs import MODELS, optimum


@pytest.mark.parametrize("name", MODELS)
def test_every_route_that_applies_reaches_the_optimum(name):
    explanation = MODELS[name]().explain()
    assert f"Route: {explanation.route}" in explanation
    assert MODELS[name]().solve().route == explanation.route
    for route in explanation.routes:
        result = MODELS[name]().solve(route=route)
        assert (result.status, result.route) == ("optimal", route)
        assert result.value == approx(optimum(name), rel=1.1e-3)
        planned = MODELS[name]().explain(route=route)
        assert all(f": {step}" in planned for step in result.steps)


def small(**block):
    model, x = bo.Model(), cp.Variable(3, integer=True, bounds=[0, 4])
    model.blocks([1, 2, 3] @ x, [2 * x >= 1], **block)
    model.couple(cp.sum(x) >= 8)
    return model


@pytest.mark.parametrize(
    ("block", "options", "reason"),
    [
        ({}, {"route": "simplex"}, "no such route"),
        ({}, {"route": "benders"}, "no later stage"),
        ({}, {"route": "monolith", "method": "kelley"}, "method="),
        ({"solver": "highs"}, {"route": "monolith"}, "its own solver"),
    ],
)
def test_a_route_that_does_not_apply_is_refused_with_the_reason(block, options, reason):
    for call in (small(**block).explain, small(**block).solve):
        with pytest.raises(bo.ModelError, match=f"{reason}.*Choose from 'lagrangian'"):
            call(**options)


def test_a_new_algorithm_is_one_class_and_hands_over(monkeypatch, capsys, tmp_path):
    class Corner:
        name = "corner"

        def obstacle(self, structure):
            return None

        def solve(self, context):
            context.incumbent.offer(context.program.monolith.upper, self.name)

    monkeypatch.setattr(solver, "ALGORITHMS", (Corner(), *solver.ALGORITHMS))
    assert small().explain().route == "monolith"
    result = small().solve(route="corner", verbose=True)
    assert (result.history[0].value, result.value, result.steps) == (24, 13, ("corner", "monolith"))
    assert "corner, then monolith" in capsys.readouterr().out
    result.save(tmp_path / "result.npz")
    assert bo.Result.load(tmp_path / "result.npz").steps == result.steps
