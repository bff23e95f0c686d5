"""Stored checkpoints hold these fingerprints, which release 0.1.0 computed. None may ever change.

The data are small dyadic numbers, so that the compiled arrays are the same on every platform.
"""

import cvxpy as cp
import numpy as np
import pytest

import blockopt as bo
from blockopt._compiler.identity import identify


class Segment:
    shape = (2,)

    def support(self, direction):
        member = np.full(2, float(direction.sum() > 0))
        return direction @ member, member


TALL = [[1, 0], [0, 1], [1, 1]]
SETS = {
    "box": lambda: bo.Box([-1, 0], [2, 1]),
    "budget": lambda: bo.Budget([1, 2], [1, 0.5], 1.5),
    "small budget": lambda: bo.Budget([1, 2], [1, 0.5], 0.5),
    "ellipsoid": lambda: bo.Ellipsoid([1, 2], [[1, 0.5], [0, 2]], 2),
    "1-norm": lambda: bo.NormBall([1, 2], 2, p=1),
    "3-norm": lambda: bo.NormBall([1, 2], 2, p=3, matrix=[1, 2]),
    "max-norm": lambda: bo.NormBall([1, 2], 2, p=np.inf),
    "tall 1-norm": lambda: bo.NormBall([1, 2], 2, p=1, matrix=TALL),
    "tall 4-norm": lambda: bo.NormBall([1, 2], 2, p=4, matrix=TALL),
    "polyhedron": lambda: bo.Polyhedron([[-1, 0], [0, -1], [1, 1]], [0, 0, 2]),
    "scenarios": lambda: bo.Scenarios([[0, 1], [2, 0]]),
    "likely scenarios": lambda: bo.Scenarios([[0, 1], [2, 0]], [0.25, 0.75]),
    "paths": lambda: bo.StateSpace.levels([[0, 1], [0, 2]]),
    "paths with a budget": lambda: bo.StateSpace.levels([[0, 1], [0, 2]], [0, 1], budget=1),
    "own": Segment,
}
RISKS = {"default": None, "expectation": bo.Expectation(), "cvar": bo.CVaR(0.5), "worst": bo.WorstCase()}


def build(name):
    model, x, y = bo.Model(), cp.Variable(2), cp.Variable(2, nonneg=True)
    model.block(cp.sum(x), [x >= -3])
    if name in SETS:
        model.penalize(4 * cp.max(bo.Uncertain(SETS[name]()) - x))
    else:
        need = bo.Uncertain(SETS["likely scenarios"]())
        model.recourse(observes=need, risk=RISKS[name]).block(4 * cp.sum(y), [x + y >= need])
    return model


def fingerprint(name):
    model = build(name)
    return identify(model._stages, model._compile()).fingerprint[:16]


RELEASED = {
    "box": "ba6dc1aa4d88fddc",
    "budget": "5bef366af50e5a6a",
    "small budget": "b2fcdfdaf5232038",
    "ellipsoid": "0907a3cd3362085b",
    "1-norm": "799fdef3ef8b58f2",
    "3-norm": "4288dda4b442792b",
    "max-norm": "8ea6c131ffac2a63",
    "tall 1-norm": "0da75407d74acf2e",
    "tall 4-norm": "19713c01fafd9218",
    "polyhedron": "4b62e56a3d7fe816",
    "scenarios": "21de90c984ab3b57",
    "likely scenarios": "cd3f1a0f1377b7b8",
    "paths": "238d8afaa5cd2595",
    "paths with a budget": "a8f26c2884fa1b74",
    "own": "a60ede9327fe0759",
    "default": "82e64ce6b46338ba",
    "expectation": "48ed35becd894749",
    "cvar": "53156619c6c0f1ac",
    "worst": "000d50cacffb1af2",
}


@pytest.mark.parametrize("name", [*SETS, *RISKS])
def test_a_released_model_keeps_its_fingerprint(name):
    assert fingerprint(name) == RELEASED[name]
