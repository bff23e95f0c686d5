"""Holding the kernels equal to a general solver, on blocks in disguise."""

import numpy as np
import scipy.sparse as sp
from pytest import approx
from scipy.optimize import Bounds, LinearConstraint, milp

import blockopt as bo
from blockopt._pricing import Decomposition, Lagrangian, Query, kernel_blocks
from blockopt._program import Block, Conic, Program, Run
from blockopt._solvers import solve


def compiled(declare, count, rng):
    """The problems of `count` blocks, and the columns that the couplings see.

    `declare(rng)` returns a block's cost, its constraints and the expression that it adds to a coupling.
    """
    model, total = bo.Model(), 0
    for _ in range(count):
        cost, rules, usage = declare(rng)
        model.block(cost, rules)
        total = total + usage
    model.couple(total <= 1)
    program = model._compile().program
    seen = abs(program.shared.matrix).sum(axis=0) > 0
    return [b.problem for b in program.blocks], [program.part(seen, b) for b in range(len(program.blocks))]


def disguised(problem, seed):
    """The same problem with its rows in another order, sign and scale."""
    rng, count = np.random.default_rng(seed), problem.matrix.shape[0]
    order, factors = rng.permutation(count), rng.choice([-1, 1], count) * 10 ** rng.uniform(-2, 2, count)
    lower, upper = np.sort([problem.row_lower[order] * factors, problem.row_upper[order] * factors], axis=0)
    matrix = sp.csr_array(sp.diags_array(factors) @ problem.matrix[order])
    return problem.but(matrix=matrix, row_lower=lower, row_upper=upper)


def program_of(problems, seen=None):
    """A program with a coupling of its own for each column that is `seen` (by default all)."""
    size = sum(problem.size for problem in problems)
    rows = sp.eye_array(size, format="csr")[np.concatenate(seen) if seen else slice(None)]
    blocks = tuple(Block(f"block {index}", problem) for index, problem in enumerate(problems))
    return Program(blocks, Conic.make(np.zeros(size), rows, -np.inf, 1.0))


def kernels_of(problems, seen=None):
    return {name: len(blocks) for name, blocks in kernel_blocks(program_of(problems, seen)).items()}


def minimum(problem):
    if not problem.is_linear:
        found = solve(problem.but(matrix=problem.matrix.sorted_indices()))
        return {"infeasible": np.inf, "unbounded": -np.inf}.get(found.status, found.value)
    if (problem.lower > problem.upper).any():
        return np.inf
    rows = [LinearConstraint(problem.matrix, problem.row_lower, problem.row_upper)] * bool(
        problem.matrix.shape[0]
    )
    arguments = {
        "constraints": rows,
        "integrality": problem.integer,
        "bounds": Bounds(problem.lower, problem.upper),
    }
    found = milp(problem.cost, **arguments, options={"mip_rel_gap": 0})
    if found.status == 0:
        return found.fun + problem.offset
    return -np.inf if milp(0 * problem.cost, **arguments).status == 0 else np.inf


def narrowings(problems, seen, rng):
    """Branching decisions on a few integer columns of each block, or caps on continuous ones if it has none."""
    for index, problem in enumerate(problems):
        columns = np.flatnonzero(problem.integer if problem.integer.any() or not seen else seen[index])
        for column in rng.choice(columns, min(2, len(columns)), replace=False):
            split = np.clip(rng.integers(0, 2), problem.lower[column], problem.upper[column])
            yield (index, column, -np.inf, split) if rng.random() < 0.6 else (index, column, split, np.inf)


def check_kernel(name, problems, seen=None, *, rng, prices=None, answered=1.0, tolerance=1e-7, rounds=3):
    """Kernel `name` takes all `problems`, itself answers at least the share `answered` of the calls, and is exact.

    The queries are plain, narrowed and costless in turn. `prices(size)` draws the prices.
    """
    problems = [disguised(problem, 0) for problem in problems]
    program, run = program_of(problems, seen), Run()
    assert {key: len(blocks) for key, blocks in kernel_blocks(program).items()} == {name: len(problems)}
    lagrangian = Lagrangian(Decomposition(program, range(len(problems))))
    basis = lagrangian.decomposition.basis
    for turn in range(rounds):
        region = (
            lagrangian.root.narrow(list(narrowings(problems, seen, rng)))
            if turn % 3 == 1
            else lagrangian.root
        )
        query = Query(
            (prices or (lambda size: rng.normal(0, 3, size)))(basis.shape[0]), costless=turn % 3 == 2
        )
        answers = lagrangian.evaluate(region, query, run)
        for index, problem in enumerate(problems):
            own = problem.costless() if query.costless else problem
            lower, upper = region.bounds(index)
            priced = own.but(
                cost=own.cost + program.part(query.prices @ basis, index), lower=lower, upper=upper
            )
            least, group, point = minimum(priced), region.group_of[index], program.part(answers.x, index)
            expected = approx(least, rel=tolerance, abs=10 * tolerance)
            if np.isfinite(least):
                assert priced.violation(point) <= 1e-7
                assert priced.value(point) == expected and answers.values[group] == expected
                assert answers.costs[group] == approx(problem.value(point))
            assert answers.bounds[group] == expected
    assert run.counts["kernel_calls"] >= answered * run.counts["block_calls"], run.counts
