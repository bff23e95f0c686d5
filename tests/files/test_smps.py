"""SMPS files, against extensive forms written out in CVXPY."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo
from tests.files.samples import CORE, STOCH, TIME, save, save_smps

DEMANDS = [(0.3, {"demand": 10}), (0.4, {}), (0.3, {"demand": 30})]
INDEP = "STOCH\nINDEP DISCRETE\n rhs demand 10 evening 0.3\n rhs demand 20 evening 0.4\n rhs demand 30 evening 0.3\n"


def newsvendor(scenarios):
    def evening(demand=20, price=5, kept=1, wear=1, cap=40, least=0, fee=0):
        sell, dump = cp.Variable(nonneg=True), cp.Variable()
        rules.extend([wear * sell + dump <= kept * buy, sell <= demand, dump <= cap, dump >= least])
        return fee - price * sell - dump

    buy, rules = cp.Variable(bounds=[0, 50]), []
    cost = 2 * buy + sum(probability * evening(**changes) for probability, changes in scenarios)
    return cp.Problem(cp.Minimize(cost), rules).solve(solver=cp.HIGHS)


def product(*factors):
    return [(p * q, one | other) for (p, one), (q, other) in itertools.product(*factors)]


@pytest.mark.parametrize(
    ("stoch", "scenarios"),
    [
        (STOCH, DEMANDS),
        (STOCH.replace("ROOT", "'ROOT'").replace("evening", "PERIOD2").replace("rhs", "RHS1"), DEMANDS),
        (STOCH.replace("ROOT      0.4", "slow      0.4"), [(0.7, {"demand": 10}), DEMANDS[2]]),
        (STOCH.replace("0.3            evening", "0.3 morning\n buy cost 2"), DEMANDS),
        (STOCH.replace("0.4", "0.3999"), [DEMANDS[0], (0.3999, {}), DEMANDS[2]]),
        (
            STOCH.replace("DISCRETE", "DISCRETE ADD"),
            [(0.3, {"demand": 30}), (0.4, {}), (0.3, {"demand": 50})],
        ),
        (INDEP.replace(" evening", "") + "ENDATA", DEMANDS),
        (
            INDEP + " sell cost -3 0.5\n sell cost -9 0.5\nENDATA",
            product(DEMANDS, [(0.5, {"price": 3}), (0.5, {"price": 9})]),
        ),
        (
            INDEP + "BLOCKS DISCRETE\n BL B evening 0.25\n buy stock -0.9\n sell stock 1.1\n UP bnd dump 2\n"
            " BL B evening 0.75\n buy stock -0.8\n LO bnd dump 1\n rhs cost -4\nENDATA",
            product(
                DEMANDS,
                [
                    (0.25, {"kept": 0.9, "wear": 1.1, "cap": 2}),
                    (0.75, {"kept": 0.8, "wear": 1.1, "cap": 2, "least": 1, "fee": 4}),
                ],
            ),
        ),
        ("STOCH\nENDATA", [(1, {})]),
    ],
    ids=[
        "scenarios",
        "other spellings",
        "a parent",
        "branching at once",
        "probabilities as written",
        "added values",
        "no period field",
        "random costs",
        "matrices, bounds and a constant",
        "nothing random",
    ],
)
def test_two_stages(tmp_path, stoch, scenarios):
    model = bo.read(save_smps(tmp_path, stoch))
    result = model.solve(gap=1e-7)
    assert (result.status, result.value) == ("optimal", approx(newsvendor(scenarios), rel=1e-6))
    assert bo.extensive_form(model).solve(solver=cp.HIGHS) == approx(result.value, rel=1e-6)


def test_a_random_entry_that_the_core_lacks(tmp_path):
    core = CORE.replace("    buy       stock     -1\n", "")
    result = bo.read(save_smps(tmp_path, INDEP + " buy stock -1 1\nENDATA", core)).solve()
    assert (result.value, result["buy"]) == approx((newsvendor(DEMANDS), 30))


@pytest.mark.parametrize(
    "time",
    [
        TIME.replace("budget", "cost  "),
        "TIME\nPERIODS EXPLICIT\n morning\n evening\nROWS\n cost morning\n budget morning\n stock evening\n"
        " demand evening\nCOLUMNS\n buy morning\n sell evening\n dump evening\nENDATA",
    ],
    ids=["the objective as first row", "explicit"],
)
def test_forms_of_the_time_file(tmp_path, time):
    assert bo.read(save_smps(tmp_path, time=time).with_suffix(".sto")).solve().value == approx(
        newsvendor(DEMANDS)
    )


@pytest.mark.parametrize(
    "stoch",
    [
        STOCH,
        STOCH.replace("evening", "evening -1000"),
        INDEP + "ENDATA",
        "STOCH\nBLOCKS\n"
        + "".join(f" BL B evening {p}\n rhs demand {d}\n" for p, d in [(0.3, 10), (0.4, 20), (0.3, 30)])
        + "ENDATA",
    ],
)
def test_names_with_blanks_and_stars(tmp_path, stoch):
    texts = (
        text.replace("morning", "Stage 0")
        .replace("evening", "Stage 1")
        .replace("rhs", "*b*")
        .replace("sell", "*s")
        for text in (stoch, CORE, TIME)
    )
    assert bo.read(save_smps(tmp_path, *texts)).solve().value == approx(newsvendor(DEMANDS))


def test_a_name_that_may_be_the_right_hand_side_or_a_column_is_refused(tmp_path):
    for core, name in (
        (CORE.replace("rhs", "b"), "buyy"),
        (CORE.replace("dump", "rhs1"), "rhs2"),
        (CORE.replace("rhs", "dump"), "dump"),
    ):
        with pytest.raises(bo.ModelError, match=f"line 4: .*'{name}'"):
            bo.read(save_smps(tmp_path, STOCH.replace("rhs", name), core))


def test_an_smps_file_lists_the_three(tmp_path):
    save_smps(tmp_path)
    path = save(tmp_path, "all.smps", "news.cor\nnews.tim\nnews.sto\n")
    assert bo.read(path).solve().value == approx(newsvendor(DEMANDS))


# Stock bought in any of three periods, ever dearer, must cover the needs of the second and third.
DEPOT = """NAME
ROWS
 N cost
 G need2
 G need3
COLUMNS
 x1 cost 1 need2 1
 x1 need3 1
 x2 cost 1.5 need2 1
 x2 need3 1
 x3 cost 4 need3 1
ENDATA
"""
DEPOT_TIME = "TIME\nPERIODS\n x1 cost T1\n x2 need2 T2\n x3 need3 T3\nENDATA"


def depot(tree):
    """`tree` lists each second-period node as its need and its (probability, third-period need) leaves."""
    first = cp.Variable(nonneg=True)
    cost, rules = first, []
    for need, leaves in tree:
        second, third = cp.Variable(nonneg=True), cp.Variable(len(leaves), nonneg=True)
        probabilities, needs = np.array(leaves).T
        cost = cost + 1.5 * probabilities.sum() * second + 4 * probabilities @ third
        rules += [first + second >= need, first + second + third >= needs]
    return cp.Problem(cp.Minimize(cost), rules).solve(solver=cp.HIGHS)


@pytest.mark.parametrize(
    ("stoch", "tree"),
    [
        (
            "INDEP DISCRETE\n RHS need2 1 .5\n RHS need2 6 .5\n RHS need3 2 .8\n RHS need3 9 .2",
            [(1, [(0.4, 2), (0.1, 9)]), (6, [(0.4, 2), (0.1, 9)])],
        ),
        (
            "SCENARIOS\n SC a ROOT .5 T1\n RHS need2 1 need3 2\n SC b a .1 STAGE-3\n RHS need3 9\n"
            " SC c a .3 T2\n RHS need3 9\n SC d c .1 T3\n RHS need3 12",
            [(1, [(0.5, 2), (0.1, 9)]), (1, [(0.3, 9), (0.1, 12)])],
        ),
        ("INDEP DISCRETE\n RHS need3 2 T2 .5\n RHS need3 9 T2 .5", [(0, [(0.5, 2)]), (0, [(0.5, 9)])]),
        ("INDEP DISCRETE\n RHS need3 2 .8\n RHS need3 9 .2", [(0, [(0.8, 2), (0.2, 9)])]),
    ],
    ids=["independent", "a tree whose nodes differ only in what is known", "known early", "a silent period"],
)
def test_three_stages(tmp_path, stoch, tree):
    model = bo.read(save_smps(tmp_path, f"STOCH\n{stoch}\nENDATA", DEPOT, DEPOT_TIME))
    assert model.solve(gap=1e-7).value == approx(depot(tree), rel=1e-6)


def test_a_period_that_reveals_something_needs_a_column(tmp_path):
    time = "TIME\nPERIODS EXPLICIT\n T1\n T2\n T3\nROWS\n need2 T3\n need3 T3\nCOLUMNS\n x1 T1\n x2 T3\n x3 T3\nENDATA"
    stoch = "STOCH\nINDEP\n RHS need2 1 T2 1\n RHS need3 2 T3 1\nENDATA"
    with pytest.raises(bo.ModelError, match=r"news\.tim: the period 'T2' has no column"):
        bo.read(save_smps(tmp_path, stoch, DEPOT, time))


def test_too_many_scenarios_are_counted_and_can_be_sampled(tmp_path):
    entries = ("rhs demand", "rhs stock", "UP bnd dump")
    lines = "".join(f" {entry} {value} 0.01\n" for entry in entries for value in range(100))
    path = save_smps(tmp_path, f"STOCH\nINDEP DISCRETE\n{lines}ENDATA")
    with pytest.raises(bo.ModelError, match=r"news\.sto: 1,000,000 scenarios .* samples=N"):
        bo.read(path)
    first, again, other = (bo.read(path, samples=6, seed=seed).solve() for seed in (1, 1, 2))
    assert len(first.scenarios) == 6 and first.value == again.value != other.value
    assert any("sample" in note for note in first.notes)


@pytest.mark.parametrize(("law", "parameters"), [("UNIFORM", "10 30"), ("NORMAL", "22.75 11.1")])
def test_a_continuous_distribution_is_sampled(tmp_path, law, parameters):
    """The best order is the demand's 75 % quantile, which is 25 in both."""
    path = save_smps(tmp_path, f"STOCH\nINDEP {law}\n rhs demand {parameters}\nENDATA")
    with pytest.raises(bo.ModelError, match="samples=N"):
        bo.read(path)
    model = bo.read(path, samples=200)
    bo.extensive_form(model).solve(solver=cp.HIGHS)
    assert model.variables["buy"].value == approx(25, abs=1.5)


def test_another_stochastic_file(tmp_path):
    other = save(tmp_path, "calm.sto", "STOCH\nINDEP\n rhs demand 7 1\nENDATA")
    assert bo.read(save_smps(tmp_path), stoch=other).solve().value == approx(-21)


@pytest.mark.parametrize(
    ("part", "old", "new", "message"),
    [
        ("stoch", "0.4", "0.2", "sto, line 6: .* add up to 0.8"),
        ("stoch", "0.4", "-0.4", "sto, line 5: a probability lies between"),
        ("stoch", "demand    10", "demnad    10", "sto, line 4: .* no row 'demnad'"),
        ("stoch", "rhs       demand    10", "sel       demand    10", "sto, line 4: .* no column"),
        (
            "stoch",
            "rhs       demand    10",
            "rightt    demand    10",
            "sto, line 4: .* no column .* 'rightt'",
        ),
        ("stoch", "0.3            evening", "0.3 late at night", "sto, line 3: .* no period 'late at night'"),
        ("stoch", "rhs       demand    10", "RANGES    demand    10", "sto, line 4: random ranges"),
        ("stoch", "rhs       demand    10", "sell      budget    10", "sto, line 4: .* later period"),
        ("stoch", "rhs       demand    10", "rhs       budget    10", "sto, line 5: .* before it branches"),
        ("stoch", "rhs       demand    10", "UP bnd sell 10", "sto, line 5: .* infinite"),
        ("stoch", "usual     ROOT", "usual     busy", "sto, line 5: the parent 'busy'"),
        ("stoch", "usual", "slow ", "sto, line 5: .* twice"),
        ("stoch", "SCENARIOS     DISCRETE", "INDEP GAMMA", "sto, line 2: INDEP GAMMA is not supported"),
        ("stoch", "ENDATA", "CHANCE\nENDATA", "sto, line 8: CHANCE is not supported"),
        ("stoch", "ENDATA", "", "sto, line 7: .* cut off"),
        ("time", "sell ", "sale ", "tim, line 4: .* no column 'sale'"),
        ("time", "sell ", "buy  ", "tim, line 4: .* order"),
        ("time", "stock ", "demand", "tim: the row 'stock' uses 'sell'"),
    ],
)
def test_a_fault_gets_its_file_line_and_cause(tmp_path, part, old, new, message):
    with pytest.raises(bo.ModelError, match=rf"news\.{message}"):
        bo.read(save_smps(tmp_path, **{part: {"stoch": STOCH, "time": TIME}[part].replace(old, new, 1)}))
