"""Random staged models, each declared twice: for blockopt, and as an extensive form in plain CVXPY."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import blockopt as bo


def risk_of(risk, probabilities, costs):
    costs = cp.hstack(costs)
    if isinstance(risk, bo.WorstCase):
        return cp.max(costs)
    if isinstance(risk, bo.CVaR):
        threshold = cp.Variable()
        return threshold + probabilities @ cp.pos(costs - threshold) / (1 - risk.level)
    return probabilities @ costs


def minimum(cost, constraints):
    """The optimum by CVXPY alone; infinite where there is none."""
    problem = cp.Problem(cp.Minimize(cost), constraints)
    if problem.is_lp():
        return problem.solve(solver="HIGHS", mip_rel_gap=1e-9, presolve="off")
    return problem.solve(solver="CLARABEL")


@dataclass
class Plant:
    """Capacity is bought, and each later stage adds some and serves a demand with it.

    `first` and `later` are "continuous", "binary" or "integer". With `shortage` off, recourse is incomplete.
    `random` names what the scenarios change: the "sides" alone, or the "matrices" and costs too.
    """

    seed: int
    first: str = "continuous"
    later: str = "continuous"
    risk: object = None
    counts: tuple = (6,)
    shortage: bool = True
    random: str = "matrices"
    curved: bool = False
    scale: float = 1.0
    size = 3

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self.price, self.unit = rng.uniform(2, 6, self.size), rng.uniform(3, 6, self.size)
        self.values = [rng.uniform(0.6, 1.4, (count, 3, self.size)) for count in self.counts]
        self.probabilities = [rng.dirichlet(np.full(count, 3.0)) for count in self.counts]

    def variable(self, kind):
        most = 1 if kind == "binary" else 3
        return cp.Variable(self.size, integer=kind != "continuous", bounds=[0, most])

    def buy(self):
        bought = self.variable(self.first)
        return self.scale * self.price @ bought, [cp.sum(bought) <= 7], bought

    def serve(self, capacity, data):
        """A later stage's cost and constraints, the capacity after it, and its output."""
        demand, yields, prices = data[0], data[1], data[2]
        if self.random == "sides":
            yields = prices = np.ones(self.size)
        added, made, short = (
            self.variable(self.later),
            cp.Variable(self.size, nonneg=True),
            cp.Variable(nonneg=True),
        )
        cost = 7 * prices @ added + np.arange(1, self.size + 1) @ made / 4 + 9 * short
        cost += 0.3 * cp.sum_squares(made - demand) + cp.norm(added - capacity / 4) if self.curved else 0
        rules = [
            made <= cp.multiply(self.unit, cp.multiply(yields, capacity) + 0.7 * added),
            cp.sum(made) + short >= 3.5 * cp.sum(demand),
            made[0] + made[1] + short >= 4 * demand[0],
            cp.sum(added) <= 1,
        ]
        return self.scale * cost, rules + ([] if self.shortage else [short == 0]), capacity + added, made

    def model(self, maximize=False, cuts=None):
        stage = model = bo.Model(maximize)
        sign = -1 if maximize else 1
        cost, rules, self.bought = self.buy()
        model.block(sign * cost, rules)
        capacity, self.data, self.made = self.bought, [], []
        for depth, scenarios in enumerate(zip(self.values, self.probabilities)):
            self.data.append(bo.Uncertain(bo.Scenarios(*scenarios), name=f"data {depth}"))
            stage = stage.recourse(observes=self.data[-1], risk=self.risk, cuts=None if depth else cuts)
            cost, rules, capacity, made = self.serve(capacity, self.data[-1])
            stage.block(sign * cost, rules)
            self.made.append(made)
        return model

    def future(self, capacity, depth, rules):
        if depth == len(self.counts):
            return 0
        costs = []
        for data in self.values[depth]:
            cost, own, after, _ = self.serve(capacity, data)
            rules += own
            costs.append(cost + self.future(after, depth + 1, rules))
        return risk_of(self.risk, self.probabilities[depth], costs)

    def optimum(self, held=None):
        """The optimal value, or that of the first-stage solution `held`."""
        cost, rules, bought = self.buy()
        rules += [] if held is None else [bought >= held - 1e-8, bought <= held + 1e-8]
        return minimum(cost + self.future(bought, 0, rules), rules)


def check(result, optimum, gap=1e-6):
    """The result of a minimisation is optimal, and both its sides are on their side of `optimum`."""
    if optimum == np.inf:
        assert (result.status, result.value) == ("infeasible", None)
        return
    noise = 2e-6 * abs(optimum)
    assert result.status == "optimal"
    assert result.bound <= optimum + noise
    assert optimum - noise <= result.value <= optimum + 1.01 * gap * abs(optimum) + noise
