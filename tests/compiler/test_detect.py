"""Detection finds the natural couplings of common models, from their rows alone and in any order."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from blockopt._compiler.canonical import canonicalize
from blockopt._compiler.detect import Detector, name_classes
from blockopt._files.commitment import thermal_unit
from blockopt._files.fleet import generate_case


def assignment(rng, agents=3, jobs=30):
    x = cp.Variable((agents, jobs), boolean=True)
    return [cp.sum(x, axis=0) == 1], [cp.sum(cp.multiply(rng.integers(5, 25, x.shape), x), axis=1) <= 99]


def bin_packing(rng):
    x, used = cp.Variable((12, 12), boolean=True), cp.Variable(12, boolean=True)
    return [cp.sum(x, axis=0) == 1], [x @ rng.integers(20, 60, 12) <= 100 * used]


def cutting_stock(rng):
    cuts, used = cp.Variable((20, 6), integer=True), cp.Variable(20, boolean=True)
    return [cp.sum(cuts, axis=0) >= 7], [cuts @ rng.integers(20, 60, 6) <= 100 * used, cuts >= 0]


def p_median(rng):
    x, opened = cp.Variable((10, 10), boolean=True), cp.Variable(10, boolean=True)
    rules = [x @ rng.integers(1, 20, 10) <= 60 * opened, x <= opened[:, None]]
    return [cp.sum(x, axis=0) == 1, cp.sum(opened) == 3], rules


def commitment(rng, count=10):
    units = [
        thermal_unit(name, data, 24) for name, data in generate_case(count)["thermal_generators"].items()
    ]
    couplings = [sum(unit.output for unit in units) == 500, sum(unit.reserve for unit in units) >= 20]
    return couplings, [rule for unit in units for rule in unit.rules]


def multicommodity(rng, commodities=4, integer=False):
    tails = np.repeat(np.arange(12), 3)
    network = np.eye(12)[tails].T - np.eye(12)[(tails + np.tile([1, 2, 5], 12)) % 12].T
    flow = cp.Variable((36, commodities), nonneg=True, integer=integer)
    supply = np.eye(12)[:, :commodities] - np.eye(12)[:, 6 : 6 + commodities]
    return [flow @ rng.integers(2, 30, commodities) <= 40], [network @ flow == supply]


def block_angular(rng, entries=30):
    x = cp.Variable(120)
    blocks = sp.block_diag([sp.random_array((15, 20), density=0.3, random_state=rng) for _ in range(6)])
    links = np.array([rng.permutation(np.arange(120) < entries) for _ in range(5)]) * rng.random((5, 120))
    return [links @ x <= 1], [blocks @ x <= 1]


def camouflaged(rng):
    """Every row has four entries. Those of the couplings lie in different blocks."""

    def rows(count, columns):
        return np.array([np.isin(np.arange(120), columns()) for _ in range(count)]) * rng.random((count, 120))

    x = cp.Variable(120)
    links = rows(6, lambda: 20 * rng.choice(6, 4, replace=False) + rng.integers(20, size=4))
    blocks = [
        rows(25, lambda start=start: start + rng.choice(20, 4, replace=False)) for start in range(0, 120, 20)
    ]
    return [links @ x <= 1], [np.vstack(blocks) @ x <= 1]


def lot_sizing(rng):
    made, stock, setup = cp.Variable((5, 12)), cp.Variable((5, 13)), cp.Variable((5, 12), boolean=True)
    capacity = rng.uniform(1, 2, 5) @ made + rng.uniform(5, 9, 5) @ setup <= 300
    return [capacity], [stock[:, :-1] + made - stock[:, 1:] == 30, made <= 200 * setup, stock >= 0]


MODELS = {
    "lot sizing": lot_sizing,
    "couplings that look like the other rows": camouflaged,
    "assignment": assignment,
    "two agents": lambda rng: assignment(rng, 2, 40),
    "more agents than jobs": lambda rng: assignment(rng, 15, 10),
    "bin packing": bin_packing,
    "cutting stock": cutting_stock,
    "p-median": p_median,
    "commitment": commitment,
    "three units": lambda rng: commitment(rng, 3),
    "multicommodity": multicommodity,
    "two integer commodities": lambda rng: multicommodity(rng, 2, True),
    "block-angular": block_angular,
    "couplings as sparse as the blocks": lambda rng: block_angular(rng, 6),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_natural_couplings_are_found(name):
    rng = np.random.default_rng(0)
    couplings, rules = MODELS[name](rng)
    problem = canonicalize(None, couplings + rules).problem
    order = rng.permutation(len(problem.row_lower))
    equality = (problem.row_lower == problem.row_upper)[order]
    structure = Detector(problem.matrix[order], equality, problem.integer).by_rows()
    assert sorted(order[structure.row_blocks < 0]) == list(range(sum(each.size for each in couplings)))


@pytest.mark.parametrize("density", [0.03, 0.1, 1])
def test_a_random_matrix_has_no_structure(density):
    matrix = sp.random_array((150, 200), density=density, random_state=np.random.default_rng(0), format="csr")
    assert Detector(matrix, np.zeros(150, bool), np.ones(200, bool)).by_rows() is None


def test_names_class_rows():
    without_digits, by_word = name_classes(["cap_1", "cap_22", "meet(paris)", "meet(rome)"])
    assert without_digits[0] == without_digits[1] != without_digits[2] != without_digits[3]
    assert by_word[0] == by_word[1] != by_word[2] == by_word[3]
