"""The two readings of a random model: as blockopt declarations, and as one CVXPY problem.

A kind of model is a function that declares into a writer, with random numbers from `writer.rng`. It runs once
with each writer, from the same seed. Costs are written for minimising, and in natural units.
"""

from dataclasses import dataclass
from functools import reduce

import cvxpy as cp
import numpy as np

import blockopt as bo


@dataclass(frozen=True)
class Style:
    """How blockopt gets the model. None of it changes the optimum, but for the factor and sign of the cost.

    The scales are powers of ten. Each row and each variable strays from its power by up to its spread.
    """

    maximize: bool = False
    cost: int = 0
    rows: int = 0
    row_spread: int = 0
    variables: int = 0
    variable_spread: int = 0
    cuts: str | None = None

    @property
    def factor(self):
        return (-1 if self.maximize else 1) * 10.0**self.cost


def sum_of_maxima(groups):
    return reduce(lambda a, b: a + b, (cp.maximum(*group) if group[1:] else group[0] for group in groups))


class Declared:
    """Declares one stage of a `bo.Model`, in the units of a style."""

    def __init__(self, stage, rng, style, scales, parent=None):
        self.stage, self.rng, self.style, self.scales, self.first = stage, rng, style, scales, parent is None
        self.variables, self._options = [], {}
        self.parameters = parent.parameters if parent else []  # each with the value that counts

    def parameter(self, value):
        """Data that have another value in a first solve, from which the second must not learn anything false."""
        parameter = cp.Parameter(value.shape, value=value + self.scales.integers(-4, 5, value.shape))
        self.parameters.append((parameter, value))
        return parameter

    def variable(self, size, lower=-np.inf, upper=np.inf, integer=False):
        unit = 1.0 if integer else self._power(self.style.variables, self.style.variable_spread)
        if integer and (lower, upper) == (0, 1):
            x = cp.Variable(size, boolean=True)
        elif (lower, upper) == (0, np.inf):
            x = cp.Variable(size, nonneg=True, integer=integer)
        else:
            x = cp.Variable(size, integer=integer, bounds=[lower / unit, upper / unit])
        self.variables.append(x if unit == 1 else unit * x)
        return self.variables[-1]

    def block(self, cost, rules=()):
        self.stage.block(self._cost(cost), [self._row(rule) for rule in rules], **self._options)

    def copies(self, count, declare):
        """`count` copies of the block that `declare(writer)` writes. Returns the sum of the expressions it gives."""
        writer = Declared(self.stage, self.rng, self.style, self.scales, self)
        writer._options = {"copies": count}
        return declare(writer)

    def blocks(self, cost, rules=()):
        self.stage.blocks(self._cost(cost), [self._row(rule) for rule in rules])

    def couple(self, rule):
        self.stage.couple(self._row(rule))

    def penalize(self, cost):
        self.stage.penalize(abs(self.style.factor) * cost)

    def oracle(self, points, costs):
        """A block whose solutions are the integer `points`, which blockopt knows only as a function."""
        costs = abs(self.style.factor) * costs

        def cheapest(price, lower=-np.inf, upper=np.inf):
            allowed = np.flatnonzero(((points >= lower) & (points <= upper)).all(axis=1))
            if not len(allowed):
                return None
            best = allowed[np.argmin((costs + points @ price)[allowed])]
            return bo.Answer(points[best], costs[best])

        return self.stage.oracle(cheapest, points.shape[1], branching=True)

    def worst(self, region, loss):
        """The worst case over `region` of `loss(data)`, which lists groups of pieces: a sum of maxima."""
        return sum_of_maxima(loss(bo.Uncertain(region.declared())))

    def recourse(self, region, risk, declare, policy="exact"):
        """A stage that observes `region`, and is written by `declare(writer, data)`."""
        data = region.observed()
        cuts = self.style.cuts if self.first and policy == "exact" and region.is_listed else None
        stage = self.stage.recourse(data, risk.declared(), policy, cuts=cuts)
        rng = np.random.default_rng(self.rng.integers(2**32))
        declare(Declared(stage, rng, self.style, self.scales, self), data)

    def _power(self, center, spread):
        return 10.0 ** np.clip(center + self.scales.integers(-spread, spread + 1), -6, 6)

    def _cost(self, cost):
        return cost if self.style.factor == 1 else self.style.factor * cost

    def _row(self, rule):
        factor = self._power(self.style.rows, self.style.row_spread)
        return rule if factor == 1 else type(rule)(*(factor * side for side in rule.args))


class Extensive:
    """Writes one node of the extensive form, in plain CVXPY. All nodes share `rules` and `integers`."""

    def __init__(self, rng, parent=None, data=None, affine=None):
        self.rng, self.costs, self.variables, self.own_rules = rng, [], [], []
        self.rules, self.integers = (parent.rules, parent.integers) if parent else ([], [])
        self.history = (*parent.history, data) if parent else ()
        self.policies = parent.policies if parent else {}  # affine rules, by stage and turn
        self.affine = affine

    @property
    def cost(self):
        return cp.sum(cp.hstack([cp.Constant(0.0), *self.costs]))

    def parameter(self, value):
        return value

    def variable(self, size, lower=-np.inf, upper=np.inf, integer=False):
        if self.affine:
            seen = np.concatenate([[1.0], *map(np.ravel, self.history)])
            key = len(self.history), len(self.variables)
            x = self.policies.setdefault(key, cp.Variable((size, len(seen)))) @ seen
            self.rules += [x >= lower] * (lower > -np.inf) + [x <= upper] * (upper < np.inf)
        else:
            x = cp.Variable(size, bounds=[lower, upper])
            self.integers += [x] * integer
        self.variables.append(x)
        return x

    def block(self, cost, rules=()):
        self.costs.append(cost)
        for rule in rules:
            self.couple(rule)

    blocks = block

    def copies(self, count, declare):
        variables, self.variables = self.variables, []  # blockopt has one variable for all the copies
        total = sum(declare(self) for _ in range(count))
        self.variables = variables
        return total

    def couple(self, rule):
        self.rules.append(rule)
        self.own_rules.append(rule)

    def penalize(self, cost):
        self.costs.append(cost)

    def oracle(self, points, costs):
        chosen = cp.Variable(len(points), bounds=[0, 1])
        self.integers.append(chosen)
        self.block(costs @ chosen, [cp.sum(chosen) == 1])
        return points.T @ chosen

    def worst(self, region, loss):
        return region.worst(loss)

    def recourse(self, region, risk, declare, policy="exact"):
        seed, costs = self.rng.integers(2**32), []
        points, probabilities = region.branches(self.history)
        for point in points:
            child = Extensive(np.random.default_rng(seed), self, point, affine=policy == "affine")
            declare(child, point)
            costs.append(child.cost)
        tops = cp.Variable(len(costs))
        self.rules.append(cp.hstack(costs) <= tops)
        self.costs.append(risk.measure(tops, probabilities, self.rules))
