"""A stack of problems, and the blocks that are made from it on demand."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

import blockopt as bo
from blockopt._program.stack import Stack


def program(seed):
    """Components of several sizes and cones, between blocks that are declared one by one."""
    rng, x, model = np.random.default_rng(seed), cp.Variable(60, bounds=[0, 1]), bo.Model()
    parts = np.split(rng.permutation(60), np.sort(rng.choice(np.arange(1, 60), 24, replace=False)))
    kinds = [lambda y: cp.norm(y) <= 1, lambda y: cp.sum(y) >= 0.5, lambda y: cp.sum(cp.exp(y)) <= 9]
    model.block(cp.Variable(boolean=True) + 2)
    model.blocks(rng.normal(size=60) @ x + 3, [kinds[rng.integers(3)](x[part]) for part in parts], name="x")
    model.block(cp.square(y := cp.Variable()), [y >= 1])
    return model._compile().program


@pytest.mark.parametrize("seed", range(3))
def test_a_stack_gives_back_its_problems(seed):
    made = program(seed)
    alone = [made.blocks[index] for index in (5, -2, 1)]
    problems = [block.problem for block in made.blocks]
    assert alone == [made.blocks[index] for index in (5, -2, 1)] and alone[2].name == "x[0]"
    digests = [problem.digest() for problem in problems]
    for stack in (
        made.block_arrays.stack,
        Stack.of(problems),
        pickle.loads(pickle.dumps(made.blocks)).arrays.stack,
    ):
        assert [problem.digest() for problem in stack.problems()] == digests
        assert [p.digest() for p in stack.take(np.array([0, 3, 4, 20])).problems()] == [
            digests[k] for k in (0, 3, 4, 20)
        ]
    x = np.random.default_rng(seed).random(made.shared.size)
    assert made.monolith.value(x) == pytest.approx(
        sum(p.value(made.part(x, k)) for k, p in enumerate(problems))
    )
    assert made.monolith.matrix @ x == pytest.approx(
        np.concatenate([problem.matrix @ made.part(x, k) for k, problem in enumerate(problems)])
    )
