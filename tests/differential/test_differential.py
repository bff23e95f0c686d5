"""A minute of random models, and proof that the tester would notice a false answer."""

import math
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo
from tests.differential import regions
from tests.differential.campaign import reports, totals
from tests.differential.kinds import KINDS
from tests.differential.reference import optimum
from tests.differential.trial import attempt, kind_of
from tests.differential.writers import Extensive


def test_no_answer_is_wrong():
    """Each kind once, and then whatever the seeds draw."""
    jobs = [*enumerate(KINDS), *((seed, kind_of(seed)) for seed in range(len(KINDS), 400))]
    found = list(reports(jobs, seconds=60, overrides={"time_limit": 10.0}))
    wrong = [report for report in found if report.verdict == "wrong"]
    assert not wrong, "\n".join(f"--replay {each.seed} --kind {each.kind}: {each.detail}" for each in wrong)
    assert sum(report.verdict == "right" for report in found) >= 0.95 * len(found), totals(found)


LIES = {
    "false status": lambda result: replace(result, status="infeasible", value=None),
    "value beyond the optimum": lambda result: replace(result, value=result.value - 0.1),
    "false bound": lambda result: replace(result, status="stalled", bound=result.bound + 0.1),
    "gap not met": lambda result: replace(result, bound=result.bound - 0.1),
    "ZeroDivisionError": lambda result: 1 / 0,
}
NATURAL = {"maximize": False, "cost": 0}, {"gap": 1e-6}


@pytest.mark.parametrize("lie", LIES)
def test_a_false_answer_is_called_wrong(lie, monkeypatch):
    honest = attempt(1, "uncoupled", *NATURAL)
    assert (honest.verdict, honest.expected) == ("right", "optimal")
    solve = bo.Model.solve
    monkeypatch.setattr(bo.Model, "solve", lambda model, **options: LIES[lie](solve(model, **options)))
    report = attempt(1, "uncoupled", *NATURAL)
    assert report.verdict == "wrong" and lie in report.detail


def test_a_run_that_ends_early_is_unfinished():
    assert attempt(1, "uncoupled", None, {"time_limit": 1e-9}).verdict == "unfinished"


def test_the_reference_on_optima_known_by_hand():
    form = Extensive(np.random.default_rng(0))
    x = form.variable(2, 0, 4, integer=True)
    form.block(cp.sum_squares(x - np.array([1.4, 2.7])), [cp.sum(x) <= 3])
    assert optimum(form) == approx(0.16 + 0.49, rel=1e-6)
    form.couple(2 * x[0] == 3)
    assert optimum(form) == math.inf

    form = Extensive(np.random.default_rng(0))
    form.block(-cp.sum(form.variable(1, 0)))
    assert optimum(form) == -math.inf


@pytest.mark.parametrize("draw", regions.ALL, ids=lambda draw: draw.__name__)
def test_each_set_agrees_with_its_description(draw):
    rng = np.random.default_rng(0)
    region, direction = draw(rng, 3), rng.normal(size=3)
    highest = cp.Problem(cp.Minimize(region.worst(lambda d: [[cp.Constant(direction @ d)]]))).solve()
    assert region.declared().support(direction)[0] == approx(highest, rel=1e-6)
