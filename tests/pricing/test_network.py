from functools import partial

import cvxpy as cp
import numpy as np
import pytest

from blockopt._pricing.kernels import NetworkKernel
from tests.pricing.checks import check_kernel, compiled, kernels_of

NODES = 8
RING = np.arange(NODES)
TAILS, HEADS = np.r_[RING, (RING + 1) % NODES, 0, 0, 2, 5], np.r_[(RING + 1) % NODES, RING, 4, 4, 6, 1]
INCIDENCE = np.eye(NODES)[:, TAILS] - np.eye(NODES)[:, HEADS]


def commodity(rng, incidence=INCIDENCE, sign=1, sources=1, rule=lambda net, supply, flow: [net == supply]):
    ends, supply = rng.permutation(NODES), np.zeros(NODES)
    supply[ends[-3:]] = -rng.uniform(1, 5, 3)
    supply[ends[:sources]] = -supply.sum() / sources
    flow = cp.Variable(len(TAILS), nonneg=True)
    return rng.uniform(1, 4, len(TAILS)) @ flow, rule(incidence @ flow, sign * supply, flow), flow


def path(rng):
    """In an acyclic graph, where costs may be negative."""
    tails, heads = np.triu_indices(6, 1)
    taken = cp.Variable(len(tails), boolean=True)
    net = (np.eye(6)[:, tails] - np.eye(6)[:, heads]) @ taken
    return rng.normal(size=len(tails)) @ taken, [net == np.eye(6)[0] - np.eye(6)[5]], taken


@pytest.mark.parametrize(
    "declare",
    [
        commodity,
        partial(commodity, sign=-1),
        partial(commodity, incidence=INCIDENCE * np.linspace(1, 3, len(TAILS))),
        partial(commodity, rule=lambda net, supply, flow: [net[1:] == supply[1:], flow <= 99, flow[3] == 0]),
        partial(commodity, rule=lambda net, supply, flow: [net <= supply + (supply > 0)]),
    ],
)
def test_flows_equal_the_solver(declare):
    rng = np.random.default_rng(0)
    check_kernel(NetworkKernel.name, *compiled(declare, 4, rng), rng=rng, prices=rng.random, answered=0.66)


def test_negative_costs_are_exact_and_negative_cycles_go_to_the_solver():
    rng = np.random.default_rng(1)
    check_kernel(NetworkKernel.name, *compiled(path, 4, rng), rng=rng, answered=0.66)
    check_kernel(NetworkKernel.name, *compiled(commodity, 4, rng), rng=rng, answered=0)


@pytest.mark.parametrize(
    "declare",
    [
        partial(commodity, sources=2),
        partial(commodity, incidence=np.where(INCIDENCE < 0, -0.9, INCIDENCE)),
        partial(commodity, incidence=abs(INCIDENCE)),
        partial(commodity, rule=lambda net, supply, flow: [net == supply, flow <= 2]),
        partial(commodity, rule=lambda net, supply, flow: [net == supply, flow[0] + flow[5] <= 1]),
    ],
)
def test_near_misses_are_refused(declare):
    assert NetworkKernel.name not in kernels_of(*compiled(declare, 2, np.random.default_rng(0)))
