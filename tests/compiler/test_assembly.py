"""A later stage as a program template, against the same stage with its data written in."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo
from blockopt._compiler.assembly import assemble
from blockopt._compiler.declarations import Declaration
from blockopt._solvers import solve


def stage(early, data):
    x, y, spare = cp.Variable((3, 2)), cp.Variable(2, nonneg=True), cp.Variable(nonneg=True)
    rows = [cp.norm(x, axis=1) <= early[:3] + data[0], cp.multiply(data, x[:, 0]) <= early[0], early[1] <= 9]
    return [
        ("blocks", data @ x[:, 1] + cp.sum_squares(x) + data[1] * early[2] + early[0] + data[2], rows, [x]),
        ("block", cp.sum(y), [y <= 4], [y]),
        ("couple", None, [cp.sum(x) + data[:2] @ y + spare >= early[4] + data[2]], []),
        ("penalty", 3 * spare + cp.square(y[0] - early[3]), [], []),
    ]


@pytest.mark.parametrize("seed", range(3))
def test_a_stage_is_compiled_once_for_all_data_and_earlier_decisions(seed):
    early, data = cp.Variable(6, nonneg=True), bo.Uncertain(bo.Box(np.zeros(3), 2 * np.ones(3)))
    declarations = [
        Declaration(kind, kind, variables=(early, *owned), owned=tuple(owned)).but(
            cost=cost, constraints=tuple(rules)
        )
        for kind, cost, rules, owned in stage(early, data)
    ]
    assembly = assemble(declarations, earlier={early}, symbolic={data})
    rng = np.random.default_rng(seed)
    decided, observed = rng.uniform(0.1, 3, 6), rng.uniform(0, 2, 3)
    template = pickle.loads(pickle.dumps(assembly.template))
    program = template.at(assembly.data_vector({data: observed}))
    assert len(program.blocks) == 4
    assert program.blocks[3] is template.base.blocks[3]

    lower, upper = program.monolith.lower.copy(), program.monolith.upper.copy()
    for variable, entries, columns in assembly.borrowed_entries:
        assert variable is early and 5 not in entries
        lower[columns] = upper[columns] = decided[entries]
    written = stage(cp.Constant(decided), observed)
    cost = sum(cost for _, cost, _, _ in written if cost is not None)
    expected = cp.Problem(cp.Minimize(cost), [rule for _, _, rules, _ in written for rule in rules]).solve()
    assert solve(program.monolith.but(lower=lower, upper=upper)).value == approx(expected, abs=1e-5)
