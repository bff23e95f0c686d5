"""A kernel's answers do not depend on the units of columns and costs."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx

from blockopt._pricing import Decomposition, Lagrangian, Query
from blockopt._program import Run
from tests.pricing import test_chain, test_convex_kernels, test_diagram, test_knapsack, test_network
from tests.pricing.checks import compiled, program_of

FAMILIES = [
    test_knapsack.blend,
    test_network.commodity,
    test_diagram.unit,
    partial(test_diagram.vehicle, state="variable"),
    partial(test_chain.item, backlog="maximum"),
    test_chain.store,
    test_convex_kernels.battery,
    partial(test_convex_kernels.separable, function=test_convex_kernels.FUNCTIONS[4]),
]


def in_other_units(problem, unit, money):
    """One unit of a continuous column is now `unit` old ones, and costs are multiplied by `money`."""
    factors = np.where(problem.integer, 1.0, unit)
    return factors, problem.but(
        cost=money * problem.cost * factors,
        curvature=money * problem.curvature * factors**2,
        offset=money * problem.offset,
        lower=problem.lower / factors,
        upper=problem.upper / factors,
        matrix=sp.csr_array(problem.matrix * factors),
        cone_matrix=sp.csr_array(problem.cone_matrix * factors),
    )


@pytest.mark.parametrize("declare", FAMILIES)
def test_units_change_neither_the_answers_nor_who_gives_them(declare, thresholds):
    thresholds.banded_blocks, rng = 1, np.random.default_rng(0)
    problems, seen = compiled(declare, 3, rng)
    prices, bounds = rng.uniform(-0.5, 3, np.concatenate(seen).sum()), []
    for unit, money in [(1, 1), (1e6, 1e-6), (1e-6, 1e6), (1e-6, 1e-6)]:
        factors, changed = zip(*(in_other_units(problem, unit, money) for problem in problems))
        lagrangian, run = Lagrangian(Decomposition(program_of(changed, seen), range(3))), Run()
        query = Query(money * prices * np.concatenate(factors)[np.concatenate(seen)])
        bounds.append(lagrangian.evaluate(lagrangian.root, query, run).bounds / money)
        assert run.counts["kernel_calls"] == 3
        assert bounds[-1] == approx(bounds[0], rel=1e-7, abs=1e-7)
