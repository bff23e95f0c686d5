"""Large sparse quadratic forms, from CVXPY and from files."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx

import blockopt as bo
from blockopt._compiler.cholesky import NotSemidefinite, dense_factors, sparse_factor

SIZE = 80
COST = np.cos(np.arange(SIZE))


def differences(order, size=SIZE):
    matrix = sp.eye_array(size, format="csr")
    for _ in range(order):
        matrix = matrix[1:] - matrix[:-1]
    return matrix


def random_band(rank_lost, seed=0, size=SIZE):
    """A factor with five diagonals, whose columns are in units from 1e-3 to 1e3."""
    rng, rows = np.random.default_rng(seed), size - rank_lost
    band = sp.diags_array(list(rng.normal(size=(5, rows))), offsets=range(5), shape=(rows, size + 4))
    return sp.csr_array(band)[:, :size] @ sp.diags_array(10 ** rng.uniform(-3, 3, size))


@pytest.mark.parametrize(
    "root",
    [
        *(differences(order, 600) for order in (0, 1, 2)),
        *(random_band(lost, lost, 600) for lost in (0, 4, 30)),
        random_band(0, 0, 600)[::2],
    ],
)
def test_the_factor_of_a_band_is_exact_and_as_sparse(root):
    matrix = sp.csr_array(root.T @ root)
    factor, scale = sparse_factor(matrix), np.sqrt(matrix.diagonal())
    assert (abs((factor.T @ factor - matrix).toarray()) <= 1e-10 * np.outer(scale, scale)).all()
    assert factor.nnz <= matrix.nnz


def test_an_indefinite_band_is_refused_near_its_fault():
    matrix = sp.lil_array(differences(1).T @ differences(1) + sp.eye_array(SIZE))
    matrix[40, 41] = matrix[41, 40] = 9
    with pytest.raises(NotSemidefinite) as error:
        sparse_factor(sp.csr_array(matrix))
    assert error.value.column in (40, 41)


def declared(folder, root, sign=1):
    model, x = bo.Model(maximize=sign < 0), cp.Variable(SIZE, bounds=[0, 1])
    model.block(cp.quad_form(x, sign * root.T @ root) + sign * COST @ x, [cp.sum(x) >= 30])
    return model


def from_file(folder, root, sign=1):
    hessian = sp.coo_array(sp.triu(2 * sign * root.T @ root))
    lines = ["NAME", f"OBJSENSE {'MAX' if sign < 0 else 'MIN'}", "ROWS", " N cost", " G total", "COLUMNS"]
    lines += [f" x{j} cost {sign * COST[j]} total 1" for j in range(SIZE)] + [
        "RHS",
        " rhs total 30",
        "BOUNDS",
    ]
    lines += [f" UP bnd x{j} 1" for j in range(SIZE)] + ["QUADOBJ"]
    lines += [f" x{i} x{j} {value}" for i, j, value in zip(*hessian.coords, hessian.data)]
    (folder / "band.mps").write_text("\n".join([*lines, "ENDATA"]))
    return bo.read(folder / "band.mps")


def optimum(root):
    x = cp.Variable(SIZE, bounds=[0, 1])
    return cp.Problem(cp.Minimize(cp.sum_squares(root @ x) + COST @ x), [cp.sum(x) >= 30]).solve(cp.CLARABEL)


@pytest.mark.parametrize("build", [declared, from_file])
@pytest.mark.parametrize(("order", "sign"), [(1, 1), (2, 1), (2, -1)])
def test_a_singular_band_is_solved_and_stays_sparse(tmp_path, build, order, sign):
    model = build(tmp_path, differences(order), sign)
    assert model.solve().value == approx(sign * optimum(differences(order)), rel=1e-5)
    assert model._compile().program.monolith.matrix.nnz < 6 * SIZE


@pytest.mark.parametrize("build", [declared, from_file])
def test_a_checkpoint_with_dense_factors_still_resumes(tmp_path, build, monkeypatch):
    path, root = tmp_path / "run.checkpoint", differences(1)
    with dense_factors(), monkeypatch.context() as released:
        released.setattr("blockopt._algorithms.checkpoint._VERSION", 1)
        build(tmp_path, root).solve(checkpoint=path)
    for _ in range(2):  # the second reads what the first has written in today's version
        result = build(tmp_path, root).solve(checkpoint=path)
        assert result.history[0].value == approx(optimum(root), rel=1e-5) == result.value
    other = build(tmp_path, 2 * root)
    with pytest.raises(bo.ModelError, match="another model"):
        other.solve(checkpoint=path)
    assert other.solve().value == approx(optimum(2 * root), rel=1e-5)
