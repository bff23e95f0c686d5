"""Cuts that use the integrality of links hold at every integer point, and lead to the optimum."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo
from blockopt._program import Run
from blockopt._solvers import solve
from blockopt._stochastic import with_switches
from tests.stochastic.models import check, minimum, risk_of

SITES, CUSTOMERS, SCENARIOS = 3, 4, 4
KINDS = ["cover", "exact", "overflow", "closing", "stated", "incomplete", "stock"]


class Sites:
    """Facility location, with capacity rows of several `KINDS`."""

    def __init__(self, seed, kind, risk=None):
        rng, self.kind, self.risk = np.random.default_rng(seed), kind, risk
        self.rent, self.size = rng.uniform(20, 60, SITES), rng.uniform(20, 45, SITES)
        self.way = rng.uniform(-1 if kind == "exact" else 1, 9, (SITES, CUSTOMERS))
        self.demands, self.chances = (
            rng.uniform(2, 12, (SCENARIOS, CUSTOMERS)),
            rng.dirichlet([3] * SCENARIOS),
        )

    def first(self, chosen):
        opened = 1 - chosen if self.kind == "closing" else chosen
        if self.kind != "stock":
            return self.rent @ opened, [], cp.multiply(self.size, opened)
        stock = cp.Variable(SITES, nonneg=True)
        return self.rent @ opened + cp.sum(stock), [stock <= cp.multiply(self.size, opened)], stock

    def second(self, room, demand):
        sent, missed = cp.Variable((SITES, CUSTOMERS), nonneg=True), cp.Variable(CUSTOMERS, nonneg=True)
        extra, served = cp.Variable(SITES, nonneg=True), cp.sum(sent, axis=0) + missed
        rules = [cp.sum(sent, axis=1) <= room + extra * (self.kind == "overflow")]
        rules.append(served == demand if self.kind == "exact" else served >= demand)
        rules += [sent <= 0.3 * room[:, None]] * (self.kind == "stated")
        rules += [missed <= 0] * (self.kind == "incomplete")
        return cp.sum(cp.multiply(self.way, sent)) + 15 * cp.sum(missed) + 4 * cp.sum(extra), rules

    def model(self):
        model = bo.Model()
        cost, rules, room = self.first(cp.Variable(SITES, boolean=True))
        model.block(cost, rules)
        demand = bo.Uncertain(bo.Scenarios(self.demands, self.chances))
        model.recourse(observes=demand, risk=self.risk).block(*self.second(room, demand))
        return model

    def optimum(self, integer=True):
        cost, rules, room = self.first(cp.Variable(SITES, integer=integer, bounds=[0, 1]))
        costs, later = zip(*(self.second(room, demand) for demand in self.demands))
        return minimum(cost + risk_of(self.risk, self.chances, costs), [*rules, *itertools.chain(*later)])


def least(model, links):
    return solve(model.holding(np.arange(len(links)), np.r_[links, np.zeros(model.size)])).value


@pytest.mark.parametrize("kind", KINDS[:-1])
def test_cuts_at_fractional_points_hold_at_all_binary_ones(kind):
    term, rng = Sites(1, kind).model()._compile().program.terms[-1], np.random.default_rng(0)
    gains = [
        term.evaluate(point, Run(), exact=False, tolerance=0, cutoff=np.inf).lower
        - least(term.extensive(), point)
        for point in rng.uniform(0.45, 0.9, (4, SITES))
    ]
    term.evaluate(rng.uniform(0, 0.2, SITES), Run(), exact=False, tolerance=0, cutoff=np.inf)
    for corner in itertools.product([0.0, 1.0], repeat=SITES):
        assert least(term.model(), corner) <= least(term.extensive(), corner) + 1e-6
    assert kind == "stated" or max(gains) > 1


@pytest.mark.parametrize("kind", KINDS)
def test_the_optimum_and_then_the_relaxation(kind):
    sites = Sites(2, kind, bo.CVaR(0.5) if kind in ("exact", "stock") else None)
    model = sites.model()
    check(model.solve(gap=1e-6, route="benders"), sites.optimum())
    if kind != "stock":  # whose block has a smaller hull than its relaxation
        assert model.solve(relax=True, route="benders").value == approx(sites.optimum(False), rel=1e-5)


def test_the_switch_of_a_continuous_link_becomes_a_link():
    program = with_switches(Sites(0, "stock").model()._compile().program)
    assert program.terms[-1].limits.binaries.tolist() == [False] * SITES + [True] * SITES
    assert with_switches(program) is None


@pytest.mark.parametrize("enumerated", [1, 64])
def test_small_integer_links_under_integer_recourse(thresholds, enumerated):
    thresholds.enumerated_decisions, thresholds.few_recourse_integers = enumerated, 0
    rooms, cost = np.random.default_rng(0).uniform(4, 14, (8, 2)), np.array([1.5, 4])
    gain, weight = np.array([16, 19, 23, 28]), np.array([[2, 3, 4, 5], [6, 1, 3, 2]])
    picks = np.array(list(itertools.product([0, 1], repeat=4)))
    best = max(
        cost @ x
        + ((picks @ weight.T <= (rooms - x)[:, None]).all(axis=2) * (picks @ gain)).max(axis=1).mean()
        for x in np.array(list(itertools.product(range(-1, 4), repeat=2)))
    )
    model, x, y = (
        bo.Model(maximize=True),
        cp.Variable(2, integer=True, bounds=[-1, 3]),
        cp.Variable(4, boolean=True),
    )
    model.block(cost @ x)
    room = bo.Uncertain(bo.Scenarios(rooms, np.full(8, 1 / 8)))
    model.recourse(observes=room).block(gain @ y, [weight @ y <= room - x])
    result = model.solve(gap=1e-6)
    assert (result.status, result.steps, result.value) == ("optimal", ("benders",), approx(best))
