"""Other spellings of one model: lists, slices, copies and observed functions, against the plain spelling."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def even(values, name=None):
    return bo.Uncertain(bo.Scenarios(values, np.full(len(values), 1 / len(values))), name=name)


def test_couple_takes_a_list_a_generator_or_a_dict():
    x, model = cp.Variable(2), bo.Model()
    model.blocks(x[0] - x[1], [x >= 0, x <= 5])
    model.couple([cp.sum(x) >= 6, most := x[1] <= 4], name="rule")
    model.couple(x[k] <= 9 for k in range(2))
    model.couple({"floor": x >= -1})
    result = model.solve()
    assert list(result.prices) == ["rule[0]", "rule[1]", "coupling 3", "coupling 4", "floor"]
    assert (result.value, result.prices["rule[0]"], most.dual_value) == approx((-2, 1, 2))


@pytest.mark.parametrize(
    "declare", [lambda m, r: m.block(constraints=r), bo.Model.blocks, lambda m, r: m.block(None, r)]
)
def test_a_block_may_have_constraints_alone(declare):
    x, model = cp.Variable(2), bo.Model()
    declare(model, [x >= 1])
    model.penalize(cp.sum(x))
    assert model.solve().value == approx(2)


SLICES = [
    lambda x, k: x[k],
    lambda x, k: x.T[:, k],
    lambda x, k: (2 * x)[k] / 2,
    lambda x, k: cp.hstack([x[k, j] for j in range(4)]),
    lambda x, k: x[np.full(4, k), np.arange(4)],
]
ATTRIBUTES = [
    {"boolean": True},
    {"integer": ([0, 1, 1], [1, 0, 3]), "bounds": [0, 1.5]},
    {"bounds": [np.linspace(-1, 0, 12).reshape(3, 4), cp.Parameter((3, 4), value=np.full((3, 4), 0.8))]},
]


@pytest.mark.parametrize("row", SLICES)
@pytest.mark.parametrize("attributes", ATTRIBUTES)
def test_blocks_over_the_rows_of_one_matrix(row, attributes):
    rng, x, model = np.random.default_rng(0), cp.Variable((3, 4), name="x", **attributes), bo.Model()
    cost, rules = rng.normal(size=(3, 4)), [cp.sum(row(x, k)) <= 1.7 for k in range(3)]
    model.couple(link := cp.sum(x, axis=0) <= 1.2)
    blocks = [model.block(cost[k] @ row(x, k), [rules[k]]) for k in range(3)]
    result = model.solve(gap=0)
    assert [block.owns(x).all(axis=1).tolist() for block in blocks] == np.eye(3, dtype=bool).tolist()
    assert (cost * x.value).sum() == approx(result.value) and result["x"] == approx(x.value)
    plain = bo.Model()
    plain.block(cp.sum(cp.multiply(cost, x)), [link, *rules])
    assert result.value == approx(plain.solve(gap=0).value)


def test_blocks_splits_its_share_of_a_matrix_and_the_rest_lives_in_the_master():
    x, model = cp.Variable((3, 2), nonneg=True, name="x"), bo.Model()
    model.block(cp.sum(x[0]), [x[0] >= 1])
    parts = model.blocks(cp.sum(x[1]), [x[1] >= 2], name="part")
    model.penalize(cp.sum_squares(x[2] - 3))
    assert [np.flatnonzero(part.owns(x)).tolist() for part in parts] == [[2], [3]]
    assert model.solve()[x] == approx(np.array([[1, 1], [2, 2], [3, 3]]), abs=1e-3)
    assert "which no block owns:\n  x[2, :]" in model.explain()
    with pytest.raises(bo.ModelError, match=r"x\[1, 1\] is in both blocks 'part' and block 'late'"):
        model.block(x[1, 1] + x[2, 0], name="late")


def reservoir(volume, hydro, thermal, decides, **options):
    stage = model = bo.Model()
    for week in range(3):
        rain, before = even([0, 50, 100], f"rain{week}"), volume[week - 1] if week else 200
        own = [volume[week], hydro[week], thermal[week]]
        stage = stage.recourse(observes=rain, decides=own if decides else None, **options)
        stage.blocks(50 * (week + 1) * thermal[week], [volume[week] <= before + rain - hydro[week]])
        stage.couple(hydro[week] + thermal[week] == 150, name="load")
    return model


def test_stages_decide_the_entries_of_vectors():
    volume, hydro, thermal = (
        cp.Variable(3, bounds=[0, 200], name=name) for name in ("volume", "hydro", "heat")
    )
    model = reservoir(volume, hydro, thermal, True)
    result = model.solve()
    assert result.value == approx(25000 / 3)
    assert result[np.array([50, 100, 150]) @ thermal] == approx([each.cost for each in result.scenarios])
    assert result["volume"][5] == approx(result.scenarios[5][volume]) and volume.value is None
    assert "Stage 3 observes rain1 and decides heat[1], volume[1], hydro[1]," in model.explain()


@pytest.mark.parametrize("risk", [None, bo.Expectation()])
def test_a_vector_over_the_periods_has_one_affine_rule(risk):
    paths = np.array([[8, 10, 6], [12, 16, 10], [9, 15, 7], [11, 11, 9]])
    demand = bo.Uncertain(bo.Box(paths[0], paths[1]) if risk is None else bo.Scenarios(paths))

    def inventory(order, decides):
        stage = model = bo.Model()
        for t in range(3):
            stage.block((1 + t) * order[t], [order[t] <= 18])
            own = order[t + 1] if decides and t < 2 else None
            stage = stage.recourse(observes=demand[t], risk=risk, policy="affine", decides=own)
            stock = cp.cumsum(order - demand)[t] if decides else sum(order[: t + 1]) - cp.sum(demand[: t + 1])
            stage.couple([stock >= 0, stock <= 10])
        return model.solve()

    order = cp.Variable(3, nonneg=True)
    result = inventory(order, True)
    assert result.value == approx(inventory([cp.Variable(nonneg=True) for _ in range(3)], False).value)
    assert result.rules[order]({demand: paths[2]}) == approx(result.evaluate({demand: paths[2]})[order])
    assert not np.triu(result.rules[order].coefficients[demand]).any()
    assert result[order[0]] == order.value[0] and np.isnan(order.value[1:]).all()


def test_a_stage_decides_what_only_a_later_one_mentions():
    x, first, second, model = cp.Variable(nonneg=True), even([1, 3]), even([0, 2]), bo.Model()
    model.recourse(observes=first, decides=x).recourse(observes=second).penalize(
        cp.square(x - first - second)
    )
    assert model.solve()[x] == approx([2, 2, 4, 4], abs=1e-3)


def test_mistakes_with_decides_change_nothing():
    x, demand, model = cp.Variable(3, nonneg=True, name="x"), even([1, 3]), bo.Model()
    model.block(x[0], [x[:2] <= 9], name="early")
    for decides, cause in [
        ([x[2], x[1]], r"cannot decide x\[1\], because block 'early' of stage 1 uses it"),
        (2 * x, "cannot decide"),
        (cp.Variable((2, 2), PSD=True)[0], "tied by its attributes"),
    ]:
        with pytest.raises(bo.ModelError, match=cause):
            model.recourse(observes=demand, decides=decides)
    later = model.recourse(observes=demand, decides=x[2])
    later.block(2 * x[2], [x[0] + x[2] >= demand])
    with pytest.raises(bo.ModelError, match=r"x\[2\] is decided in the later stage 2"):
        model.couple(cp.sum(x) <= 5)
    with pytest.raises(bo.ModelError, match="already decided in stage 2"):
        later.recourse(observes=even([0, 1]), decides=x[2:])
    assert model.solve().value == approx(3)


@pytest.mark.parametrize("setting", ["certain", "parameter", "robust", "first stage", "later stage"])
def test_copies_are_so_many_blocks(setting, tmp_path):
    need = even([3.0, 7.0]) if "stage" in setting else 7.0
    most = {"parameter": cp.Parameter(value=3.0), "robust": bo.Uncertain(bo.Box(3, 4))}.get(setting, 3.0)

    def fleet(copies):
        model, total, blocks = bo.Model(), 0, []
        later = model.recourse(observes=need) if "stage" in setting else model
        for _ in range(4 // copies):
            on, made = cp.Variable(boolean=True), cp.Variable(nonneg=True, name="made")
            home = later if setting == "later stage" else model
            blocks.append(home.block(1 + 2 * on + cp.abs(made - 2), [made <= most * on], copies=copies))
            total = total + made
        later.penalize(10 * cp.pos(need - total))
        return model.solve(gap=0), blocks[0], made, on

    result, block, made, on = fleet(4)
    assert result.value == approx(fleet(1)[0].value)
    copies = result.copies(block)
    assert len(copies) == 4 and sum(copy[made] for copy in copies) == approx(result[made])
    assert all(np.all(copy[made - 3 * on] <= 1e-6) for copy in copies)
    result.save(tmp_path / "fleet.npz")
    assert bo.Result.load(tmp_path / "fleet.npz").copies(block)[1]["made"] == approx(copies[1]["made"])


def test_copies_of_blocks_that_share_a_vector():
    used, model = cp.Variable(2, boolean=True), bo.Model()
    kinds = [model.block(price * used[k], copies=3) for k, price in enumerate([1, 5])]
    model.couple(cp.sum(used) >= 4)
    result = model.solve()
    assert (result.value, *used.value) == approx((8, 3, 1))
    assert sorted(copy[used[1]] for copy in result.copies(kinds[1])) == [0, 0, 1]


def shipping(region, demand_of, **options):
    factors, size, model = bo.Uncertain(region, name="factors"), cp.Variable(), bo.Model()
    demand = demand_of(factors)
    ship = cp.Variable(demand.shape)
    model.block(2 * size)
    later = model.recourse(observes=demand, **options)
    later.block(cp.sum(ship), [ship - demand >= 0, cp.sum(ship) <= size])
    return model, later, factors


@pytest.mark.parametrize("loadings", [4 * np.eye(2), [[1, 2], [0, 1], [3, 1]], [[3, 4]]], ids=str)
def test_a_stage_observes_an_affine_function(loadings):
    model = shipping(bo.Budget(np.zeros(2), 1, 1), lambda factors: 20 + np.array(loadings) @ factors)[0]
    assert model.solve().value == approx(3 * (20 * len(loadings) + 4))


def test_a_function_that_hides_what_the_stage_uses_is_refused():
    region = bo.Scenarios([[1, 0], [0, 1]], [0.5, 0.5])
    model, later, factors = shipping(region, cp.sum)
    later.block(guess := cp.Variable(), [guess >= factors[0]], name="peek")
    with pytest.raises(bo.ModelError, match="only part of factors, and block 'peek' uses more"):
        model.solve()
    with pytest.raises(bo.ModelError, match="stage 2 has an affine policy"):
        shipping(region, cp.sum, policy="affine")[0].solve()


def test_a_running_sum_reveals_one_more_shock_in_each_stage():
    shocks, stage = bo.Uncertain(bo.Box(np.zeros(3), 1)), bo.Model()
    model = stage
    for t in range(3):
        stage = stage.recourse(observes=cp.cumsum(shocks)[t], policy="affine")
        stage.block(x := cp.Variable(), [x == shocks[t]])
    assert model.solve().value == approx(3)


@pytest.mark.parametrize("policy", ["exact", "affine"])
@pytest.mark.parametrize(("risk", "expected"), [(bo.Expectation(), 2.5), (bo.CVaR(0.5), 3.5)])
def test_a_plain_sample_is_weighed_evenly(policy, risk, expected):
    x, demand, model = cp.Variable(), bo.Uncertain(bo.Scenarios([1, 2, 3, 4])), bo.Model()
    model.recourse(observes=demand, risk=risk, policy=policy).block(x, [x >= demand])
    result = model.solve()
    assert result.value == approx(expected)
    assert [each.probability for each in result.scenarios] == [0.25] * 4 * (policy == "exact")


def test_the_extensive_form_fills_in_a_shared_variable():
    x, model = cp.Variable(2, nonneg=True), bo.Model()
    for k in range(2):
        model.block(x[k], [x[k] >= k + 1])
    bo.extensive_form(model).solve(cp.CLARABEL)
    assert x.value == approx([1, 2])
