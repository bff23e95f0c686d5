"""Models handed to other solvers."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo
from tests.files.samples import DEC, MPS, highs_optimum, highs_reading, save


def plants(maximize=False, integer=True, curved=False):
    """A model with awkward names and every kind of bound, and the same as a CVXPY problem."""
    sign, model, costs, rules, made = -1 if maximize else 1, bo.Model(maximize=maximize), [], [], 0
    for index, name in enumerate(["north site", "*south"]):
        lots, trim = cp.Variable(2, name="lots", integer=integer), cp.Variable((1, 1), name=name)
        costs.append(
            (2 + index) * cp.sum(lots) - cp.sum(trim) / 3 + 5 + (cp.sum_squares(lots) if curved else 0)
        )
        own = [lots >= 0, lots[0] <= 4, trim <= -1, lots[1] + trim <= 3.5, lots[0] - lots[1] + trim >= -9]
        model.block(sign * costs[-1], own, name=name)
        rules, made = rules + own, made + lots
    rules.append(made >= np.array([5.5, 7]))
    model.couple(rules[-1], name="demand")
    return model, sign * cp.Problem(cp.Minimize(sum(costs)), rules).solve()


@pytest.mark.parametrize("options", [{}, {"maximize": True}, {"integer": False, "curved": True}], ids=str)
def test_highs_solves_a_written_model_and_it_reads_back(tmp_path, options):
    model, optimum = plants(**options)
    bo.write(model, tmp_path / "plants.mps")
    assert highs_optimum(tmp_path / "plants.mps") == approx(optimum, rel=1e-5)
    assert (tmp_path / "plants.dec").read_text().split()[2:4] == ["NBLOCKS", "2"]
    result = bo.read(tmp_path / "plants.mps").solve(gap=1e-7)
    assert result.value == approx(optimum, rel=1e-5)
    assert list(result.prices) == ["demand[0]", "demand[1]"]


def test_a_file_keeps_its_names_through_a_round_trip(tmp_path):
    save(tmp_path, "plants.dec", DEC)
    original = save(tmp_path, "plants.mps", MPS)
    bo.write(bo.read(original), tmp_path / "copy.mps.gz")
    copy = bo.read(tmp_path / "copy.mps.gz")
    assert set(copy.variables) == set(highs_reading(original).getLp().col_names_)
    assert copy.solve(gap=1e-7).value == approx(highs_optimum(original))


def test_what_mps_cannot_hold_is_refused(tmp_path):
    x = cp.Variable(2)
    cone, oracle, staged = bo.Model(), bo.Model(), bo.Model()
    cone.block(cp.norm(x), name="round")
    oracle.oracle(lambda price: bo.Answer([0], 0), 1, name="menu")
    staged.block(cp.sum(x), [x >= 0])
    staged.recourse(bo.Uncertain(bo.Scenarios([1, 2]))).block(cp.Variable(nonneg=True))
    for model, message in (
        (cone, "cones of the block 'round'"),
        (oracle, "'menu'"),
        (staged, "extensive_form"),
    ):
        with pytest.raises(bo.ModelError, match=message):
            bo.write(model, tmp_path / "model.mps")
    with pytest.raises(bo.ModelError, match="'menu'"):
        bo.extensive_form(oracle)
    with pytest.raises(bo.ModelError, match="cannot be written"):
        bo.write(plants()[0], tmp_path / "absent" / "model.mps")
    assert not list(tmp_path.iterdir())


def test_the_extensive_form_holds_every_kind_of_cone():
    a, b, c = cp.Variable(2), cp.Variable(2), cp.Variable((2, 2), PSD=True)
    costs = [cp.sum_squares(a - 3), -cp.sum(cp.log(b)), cp.trace(c) - 3 * c[0, 1]]
    rules = [[cp.norm(a) <= 3], [cp.PowCone3D(b[0], b[1], 0.9, 0.3)], [cp.diag(c) <= np.array([2, 1])]]
    coupling = cp.norm(a + b + cp.diag(c)) <= 4
    optimum = cp.Problem(cp.Minimize(sum(costs)), [*rules[0], *rules[1], *rules[2], coupling]).solve(
        cp.CLARABEL
    )
    model = bo.Model()
    for cost, own in zip(costs, rules):
        model.block(cost, own)
    model.couple(coupling)
    assert bo.extensive_form(model).solve(cp.CLARABEL) == approx(optimum, rel=1e-5)


@pytest.mark.parametrize(
    ("risk", "profit"), [(None, 108390), (bo.WorstCase(), 59950), (bo.CVaR(2 / 3), 59950)]
)
def test_the_extensive_form_of_the_farmer(risk, profit):
    """The optima are those of Birge and Louveaux."""
    acres, buy, sell = (cp.Variable(size, nonneg=True) for size in (3, 2, 4))
    model = bo.Model(maximize=True)
    model.block(-np.array([150, 230, 260]) @ acres, [cp.sum(acres) <= 500])
    crop = bo.Uncertain(bo.Scenarios(np.outer([1.2, 1.0, 0.8], [2.5, 3, 20]), [1 / 3] * 3))
    harvest = cp.multiply(crop, acres)
    model.recourse(observes=crop, risk=risk).block(
        np.array([170, 150, 36, 10]) @ sell - np.array([238, 210]) @ buy,
        [harvest[:2] + buy - sell[:2] >= [200, 240], sell[2] + sell[3] <= harvest[2], sell[2] <= 6000],
    )
    assert bo.extensive_form(model).solve(cp.HIGHS) == approx(profit)
    assert acres.value == approx([100, 25, 375] if risk else [170, 80, 250])


AWKWARD = [
    *(
        "x",
        "c",
        "name",
        "NAME",
        "ObjSense",
        "RHS",
        "RANGE",
        "BOUND",
        "ENDATA",
        "MARKER",
        "'MARKER'",
        "objective",
    ),
    *(
        "max",
        "UP",
        "1",
        "1e3",
        "2a",
        "$a",
        "*a",
        "a b",
        "a_b",
        "a\x00b",
        "a\tb",
        "a\u2028b",
        "é",
        "ééééé",
        "\ud800",
    ),
    *(
        "BLOCK",
        "nblocks",
        "a-b",
        "a:b",
        "a>=4",
        "a\\b",
        "eight888",
        "nine99999",
        "é" * 600,
        "é" * 601,
        "blockopt",
    ),
]


def read_by_scip(path):
    scip = pytest.importorskip("pyscipopt").Model()
    scip.hideOutput()
    scip.readProblem(str(path))
    scip.optimize()
    return scip.getObjVal()


@pytest.mark.parametrize("reader", [highs_optimum, read_by_scip, lambda path: bo.read(path).solve().value])
@pytest.mark.parametrize("shift", [0, 1, 17])
def test_any_names_read_back_the_same(tmp_path, reader, shift):
    """Every column is held by its own row or bound, so a line that is lost changes the optimum."""
    model, optimum = bo.Model(), 0
    for index, (column, row) in enumerate(zip(AWKWARD, AWKWARD[shift:] + AWKWARD[:shift]), 1):
        x = cp.Variable(name=column, integer=index % 2 == 0)
        y = cp.Variable(name=column, bounds=[None, index])
        model.block(x - 2 * y, [x + y <= 200], name=row)
        model.couple(x >= index / 4, name=row)
        optimum += (index / 4 if index % 2 else np.ceil(index / 4)) - 2 * index
    bo.write(model, tmp_path / "names.mps")
    assert reader(tmp_path / "names.mps") == approx(optimum)
    rows = (tmp_path / "names.dec").read_text().partition("MASTERCONSS")[2].split()
    assert len(set(rows)) == len(AWKWARD) and "a_b" in rows and not {"BLOCK", "nblocks", "2a"} & set(rows)
    assert not set("".join(rows)) & set("-+:<>=\\")
