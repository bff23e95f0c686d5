"""Block-structured integer recourse, whose blocks answer prices (van Ackooij and Malick 2016)."""

import itertools
import threading

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo
from blockopt._program import Run
from blockopt._stochastic import priced_scenarios as nested
from blockopt._stochastic import recourse_term as term
from blockopt._stochastic.later_stages import Limits
from tests.stochastic.models import Plant, check, minimum, risk_of


def toy_at(point):
    """The recourse function (23) of the paper, with the first stage held at `point`."""
    model, x = bo.Model(), cp.Variable(2)
    model.block(0, [x == point])
    load = bo.Uncertain(bo.Scenarios([2.0], [1.0]))
    stage, running, small = (
        model.recourse(observes=load),
        cp.Variable(boolean=True),
        cp.Variable(2, nonneg=True),
    )
    stage.block(30 * running, [3 * running == x[0]])
    stage.block(10 * cp.sum(small), [small <= 1, small[0] == x[1]])
    stage.couple(cp.abs(load - 3 * running - small) <= 1)
    return model


@pytest.mark.parametrize("point", [(0, 1), (0.5, 0.75), (1, 0), (1.5, 0.5), (2, 1), (3, 0)])
def test_the_convexified_recourse_of_section_4_3(point):
    first, second = point
    assert toy_at(point).solve(relax=True).value == approx(
        max(10 * second + 10, 10 * (first + second)), rel=1e-5
    )
    true = toy_at(point).solve()
    assert true.value == {(0, 1): approx(20), (3, 0): approx(30)}.get(point)


def test_the_convexified_recourse_has_a_domain():
    assert toy_at((0.2, 0.3)).solve(relax=True).status == "infeasible"


def test_convexifying_is_tighter_than_relaxing():
    model, x, y = bo.Model(), cp.Variable(bounds=[0, 1]), cp.Variable(2, boolean=True)
    model.block(x)
    need = bo.Uncertain(bo.Scenarios([0.25, 0.5], [0.5, 0.5]))
    stage = model.recourse(observes=need)
    stage.block(-4 * cp.sum(y), [2 * cp.sum(y) <= 3])  # its hull has sum(y) <= 1, its relaxation 1.5
    stage.couple(cp.sum(y) <= need + x)
    assert model.solve(relax=True).value == approx(0.75 - 4, rel=1e-5)


class Fleet:
    """Units that are committed for a forecast and again for each load, but for their first period."""

    def __init__(self, seed, units=6, periods=4, scenarios=5, risk=None):
        rng, self.periods, self.risk = np.random.default_rng(seed), periods, risk
        self.units = rng.uniform([2, 5, 1, 4], [4, 9, 3, 9], (units, 4))
        self.forecast = self.units[:, 1].sum() * rng.uniform(0.3, 0.7, periods)
        self.loads = self.forecast * rng.uniform(0.8, 1.2, (scenarios, periods))
        self.probabilities = np.full(scenarios, 1 / scenarios)

    def commit(self, follow=None):
        blocks = []
        for index, (low, high, price, fixed) in enumerate(self.units):
            on, output = cp.Variable(self.periods, boolean=True), cp.Variable(self.periods)
            rules = [output >= low * on, output <= high * on, on[1:-1] <= on[:-2] + on[2:]]
            rules += [on[0] == follow[index][2][0]] if follow else []
            blocks.append((price * cp.sum(output) + fixed * cp.sum(on), rules, on, output))
        return blocks

    def model(self):
        model, plan = bo.Model(), self.commit()
        for cost, rules, *_ in plan:
            model.block(cost, rules)
        model.couple(sum(block[3] for block in plan) == self.forecast, name="demand")
        self.load = bo.Uncertain(bo.Scenarios(self.loads, self.probabilities))
        stage, self.replan = model.recourse(observes=self.load, risk=self.risk), self.commit(plan)
        for cost, rules, *_ in self.replan:
            stage.block(cost, rules)
        stage.penalize(12 * cp.norm1(self.load - sum(block[3] for block in self.replan)))
        return model

    def optimum(self):
        plan = self.commit()
        rules, costs = [sum(block[3] for block in plan) == self.forecast], []
        for load in self.loads:
            replan = self.commit(plan)
            rules += [rule for block in replan for rule in block[1]]
            costs.append(sum(b[0] for b in replan) + 12 * cp.norm1(load - sum(b[3] for b in replan)))
        rules += [rule for block in plan for rule in block[1]]
        return minimum(sum(block[0] for block in plan) + risk_of(self.risk, self.probabilities, costs), rules)


@pytest.fixture
def priced(thresholds):
    """Price a stage's blocks however few they are."""
    thresholds.priced_stage_blocks, thresholds.priced_stage_integers, thresholds.few_recourse_integers = (
        1,
        0,
        0,
    )


@pytest.mark.usefixtures("priced")
@pytest.mark.parametrize(("gap", "risk"), [(0.05, None), (1e-5, bo.CVaR(0.5))])
def test_a_priced_fleet_has_true_values(gap, risk):
    fleet = Fleet(0, risk=risk, scenarios=3)
    model = fleet.model()
    assert "one pool of columns" in model.explain()
    result = model.solve(gap=gap)
    check(result, fleet.optimum(), gap)
    assert result.recourse_gaps["duality"] + result.recourse_gaps["approximation"] == approx(
        result.value - result.bound, abs=1e-9
    )
    for scenario in result.scenarios:
        for _, _, on, _ in fleet.replan:
            assert set(scenario[on]) <= {0, 1}
    again = result.evaluate({fleet.load: fleet.loads[1]})
    assert again.cost <= result.scenarios[1].cost * (1 + 1e-3)


@pytest.mark.usefixtures("priced")
def test_later_scenarios_start_hot():
    def calls(scenarios):
        result = Fleet(1, units=14, scenarios=scenarios).model().solve(gap=0.2, workers=1)
        return result.stats.counts["recourse_block_calls"] / scenarios

    assert calls(8) < 0.7 * calls(1)


@pytest.mark.usefixtures("priced")
@pytest.mark.parametrize(("gap", "risk"), [(0.03, None), (0.02, bo.CVaR(0.5)), (1e-4, bo.WorstCase())])
def test_scenarios_on_several_workers_have_true_values(gap, risk):
    fleet = Fleet(2, units=4, scenarios=9, risk=risk)
    check(fleet.model().solve(gap=gap, workers=3), fleet.optimum(), gap)


@pytest.mark.usefixtures("priced")
def test_two_scenarios_are_solved_at_once(monkeypatch):
    meeting, decide, seen = threading.Barrier(2, timeout=60), nested.PricedScenarios.decide, []

    def meet(self, pick, *arguments):
        seen.append(pick)
        if len(seen) in (2, 3):  # the first is solved alone
            meeting.wait()
        return decide(self, pick, *arguments)

    monkeypatch.setattr(nested.PricedScenarios, "decide", meet)
    assert Fleet(1, scenarios=7).model().solve(gap=0.2, workers=2).status == "optimal"
    assert sorted(seen) == list(range(7))


@pytest.mark.usefixtures("priced")
def test_a_worker_gains_from_the_warm_start_of_another():
    future = Fleet(1, units=14).model()._compile().program.terms[-1].later_stages
    nodes, point = future.tree.children(future.tree.root)[0], np.ones(future.width)

    def serve(*shared):
        worker = nested.PricedScenarios(future, Limits.free(len(point)), False, term.RecourseTerm, nodes)
        (reply,), start = worker.serve("decide", [0], (point, np.inf), shared, run=Run())
        return reply, start

    cold, start = serve()
    hot, _ = serve(start)
    assert hot.block_calls < 0.6 * cold.block_calls
    assert max(hot.bound, cold.bound) <= min(hot.value, cold.value) + 1e-6


@pytest.mark.usefixtures("priced")
@pytest.mark.parametrize(("seed", "first"), [(0, "continuous"), (1, "binary"), (2, "integer")])
def test_priced_scenarios_without_complete_recourse(seed, first):
    plant = Plant(seed, first, "integer", counts=(3,), shortage=False)
    check(plant.model().solve(gap=1e-5), plant.optimum(), 1e-5)


MENU = np.array([[0.0, 0], [2, 1], [1, 3], [4, 4]])
MENU_COSTS = np.array([0.0, 3, 4, 9])


def choose(price):
    best = int(np.argmin(MENU_COSTS + MENU @ price))
    return bo.Answer(MENU[best], MENU_COSTS[best])


@pytest.mark.parametrize("risk", [None, bo.WorstCase()], ids=repr)
def test_an_oracle_block_in_a_later_stage(risk):
    needs, chances = np.array([[1.0, 1], [3, 2], [2, 5]]), np.array([0.5, 0.3, 0.2])
    model, stock = bo.Model(), cp.Variable(2, boolean=True)
    model.block(np.array([1.0, 1.5]) @ stock)
    need = bo.Uncertain(bo.Scenarios(needs, chances))
    stage = model.recourse(observes=need, risk=risk)
    made = stage.oracle(choose, 2)
    stage.penalize(4 * cp.sum(cp.pos(need - made - stock)))

    def cost(held):
        later = [min(MENU_COSTS + 4 * np.maximum(each - MENU - held, 0).sum(axis=1)) for each in needs]
        return np.dot([1, 1.5], held) + (max(later) if risk else chances @ later)

    result = model.solve(gap=1e-6)
    assert result.value == approx(min(map(cost, itertools.product([0, 1], repeat=2))))
    assert result.bound <= result.value
    assert all(any((row == MENU).all(axis=1)) for row in result[made])


def test_an_oracle_block_in_a_third_stage_keeps_the_first_feasible():
    model, stock, extra = bo.Model(), cp.Variable(boolean=True), cp.Variable(boolean=True)
    model.block(2 * stock)
    price, need = (bo.Uncertain(bo.Scenarios(values, [0.5, 0.5])) for values in ([1.0, 3.0], [2.0, 6.0]))
    second = model.recourse(observes=price)
    second.block(price * extra)
    third = second.recourse(observes=need)
    third.couple(third.oracle(choose, 2)[0] + stock + extra >= need)
    result = model.solve(gap=1e-6)
    assert result.value == approx(2 + 2 + 0.5 * 9)
    assert result[extra] == approx(np.ones(4))
