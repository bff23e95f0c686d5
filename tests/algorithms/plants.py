"""A small dispatch model, stated for blockopt and for CVXPY alone."""

import cvxpy as cp
import numpy as np

import blockopt as bo

DEMAND = np.array([7.0, 10.0, 4.0])


def plants(cost_scale=1.0, row_scale=1.0, relaxed=False):
    """Four plants over three periods. A plant's continuous relaxation is its convex hull."""
    rng, blocks, supply, running = np.random.default_rng(1), [], 0, 0
    for _ in range(4):
        on = cp.Variable(3, bounds=[0, 1]) if relaxed else cp.Variable(3, boolean=True)
        output = cp.Variable(3)
        cost = cost_scale * (rng.uniform(2, 6, 3) @ on + rng.uniform(1, 3, 3) @ output)
        blocks.append((cost, [output >= on, output <= rng.uniform(3, 5) * on]))
        supply, running = supply + output, running + cp.sum(on)
    return blocks, row_scale * supply, row_scale * running


def declared(blocks, couplings=(), penalty=None):
    model = bo.Model()
    for cost, rules in blocks:
        model.block(cost, rules)
    for index, coupling in enumerate(couplings):
        model.couple(coupling, name=f"c{index}")
    if penalty is not None:
        model.penalize(penalty)
    return model


def monolithic(blocks, couplings=(), penalty=0):
    rules = [rule for _, own in blocks for rule in own]
    problem = cp.Problem(cp.Minimize(sum(cost for cost, _ in blocks) + penalty), [*rules, *couplings])
    return problem.solve(solver="HIGHS" if problem.is_mixed_integer() else "CLARABEL")
