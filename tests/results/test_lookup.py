"""One way to index results, scenarios, evaluations and simulations; their prices and their tables."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import blockopt as bo


def even(values, name=None):
    return bo.Uncertain(bo.Scenarios(values, np.full(len(values), 1 / len(values))), name=name)


def newsvendor(risk=None):
    """The optimum orders 20 and earns 28."""
    order, sold = cp.Variable(nonneg=True, name="order"), cp.Variable(name="sold")
    demand = bo.Uncertain(bo.Scenarios([10, 20, 30], [0.4, 0.35, 0.25]), name="demand")
    price, model = cp.Parameter(value=3.0, name="price"), bo.Model(maximize=True)
    model.block(-order)
    model.recourse(observes=demand, risk=risk).block(price * sold, [sold <= order, sold <= demand])
    return model, order, sold, demand, price


def test_every_view_takes_every_key(tmp_path):
    model, order, sold, demand, price = newsvendor()
    result, demands = model.solve(), np.array([10, 20, 30])
    result.save(tmp_path / "plan.npz")
    saved, price.value = bo.Result.load(tmp_path / "plan.npz"), 9.0
    views = [(view, demands) for view in (result, saved, result.simulate({"demand": demands}))]
    views += [(view, 10) for view in (result.scenarios[0], saved.scenarios[0], result.evaluate({demand: 10}))]
    for view, seen in views:
        assert view[order] == view["order"] == approx(20)
        assert view[demand] == approx(seen) and view["demand"] == approx(seen)
        assert view["sold"] == approx(np.minimum(seen, 20))
        assert view[order - demand] == approx(20 - seen)
        assert view[price * sold - order] == approx(3 * np.minimum(seen, 20) - 20)
        for stranger in (cp.Variable(), even([1]), "other"):
            with pytest.raises(KeyError):
                view[stranger]


def test_an_uncertain_alone_stays_at_its_worst_case_where_there_is_one():
    model, _, sold, demand, _ = newsvendor(bo.WorstCase())
    result = model.solve()
    assert result[demand] == 10 and result[demand - sold] == approx([0, 10, 20])


def market(integer=False, quadratic=False):
    """Two periods with 10 of cheap capacity, so that a load of 5 is served at 3 and one of 15 at 7."""
    stage = model = bo.Model()
    model.block(size := cp.Variable(name="size"), [size == 10])
    for period in range(2):
        made, bought = cp.Variable(nonneg=True, integer=integer, name="made"), cp.Variable(nonneg=True)
        stage = stage.recourse(observes=(load := even([5, 15], f"load{period}")))
        stage.block(3 * made + 7 * bought + quadratic * cp.square(bought), [made <= size])
        stage.couple(made + bought >= load, name="load")
    stage.couple(cp.hstack([made, bought]) <= 99, name="limit")
    return model


@pytest.mark.parametrize(("options", "high"), [({}, 7), ({"integer": True}, 7), ({"quadratic": True}, 17)])
def test_later_couplings_have_a_price_in_each_scenario(options, high, tmp_path):
    result = market(**options).solve()
    result.save(tmp_path / "market.npz")
    for prices in (result.prices, bo.Result.load(tmp_path / "market.npz").prices):
        assert list(prices) == ["stage 2: load", "stage 3: load", "limit"]
        assert prices["stage 2: load"] == approx([3, 3, high, high], abs=1e-4)
        assert prices["stage 3: load"] == approx([3, high, 3, high], abs=1e-4)
        assert prices["stage 3: limit"] == approx(np.zeros((4, 2)), abs=1e-4)
        with pytest.raises(KeyError, match="as in 'stage 2: load'"):
            prices["load"]
    with pytest.raises(KeyError, match="2 variables are named 'made'"):
        result["made"]


def test_an_exact_robust_stage_has_the_prices_of_its_worst_case():
    made, load, model = cp.Variable(), bo.Uncertain(bo.Box(1, 3)), bo.Model()
    later = model.recourse(observes=load)
    later.block(cp.maximum(made, 4 * made - 6))
    later.couple(made >= load, name="load")
    assert model.solve().prices["load"] == approx([4])


def test_results_survive_a_pickle():
    result = market().solve()
    views = [
        result,
        result.scenarios[3],
        result.simulate(2, seed=0),
        result.evaluate({"load0": 5, "load1": 5}),
    ]
    for view, again in zip(views, pickle.loads(pickle.dumps(views))):
        assert again["size"] == 10 and again["load1"] == approx(view["load1"])
    again = pickle.loads(pickle.dumps(result))
    assert again.prices["stage 3: load"] == approx([3, 7, 3, 7])
    assert again.evaluate({"load0": 5, "load1": 15}).cost == approx(10 + 15 + 65)
    model = bo.Model()
    model.couple(model.oracle(lambda price: bo.Answer([1.0], 2.0), 1, name="plant") >= 0)
    assert pickle.loads(pickle.dumps(model.solve()))["plant"] == approx([1])


def test_tables():
    pd = pytest.importorskip("pandas")
    model, _, sold, demand, price = newsvendor()
    result = model.solve()
    table = result.to_frame()
    assert list(table) == ["probability", "cost", "demand", "order", "sold"]
    assert table["probability"] @ table["cost"] == approx(28) and list(table["order"]) == approx([20] * 3)
    assert list(result.to_frame((demand - sold).set_label("lost"))["lost"]) == approx([0, 0, 10])
    again = result.simulate(table).to_frame()
    assert again[["cost", "sold"]].to_numpy() == approx(table[["cost", "sold"]].to_numpy())
    assert result.evaluate(table.iloc[0]).cost == approx(10)
    assert result.simulate(pd.Series([5, 40], index=["May", "June"]))[sold] == approx([5, 20])
    assert list(result.history.to_frame()["value"])[-1] == approx(28)
    assert {"made #1", "made #2"} < set(market().solve().to_frame())
    family = model.solve_family(price, pd.Series([3.0, 9.0], index=[7, 8])).to_frame()
    assert family[["price", "value", "order"]].to_numpy() == approx(np.array([[3, 28, 20], [9, 136.5, 30]]))


def test_pandas_as_data():
    pd = pytest.importorskip("pandas")
    days = pd.DataFrame({"north": [1.0, 3.0], "south": [4.0, 2.0]}, index=["Monday", "Tuesday"])
    need = bo.Uncertain(bo.Scenarios(days, pd.Series([0.5, 0.5], index=days.index)), name="need")
    x, floor, model = cp.Variable(2, name="x"), cp.Parameter(2, value=np.zeros(2), name="floor"), bo.Model()
    model.blocks(cp.sum(x), [x >= floor, x <= days.max()])
    model.recourse(observes=need).penalize(3 * cp.sum(cp.pos(need - x)))
    result = model.solve()
    assert result.to_frame()[["need[0]", "x[1]"]].to_numpy() == approx(np.array([[1, 4], [3, 4]]))
    assert result.simulate(days).costs == approx([7, 7])
    assert model.solve_family(floor, days).to_frame()["floor[1]"].tolist() == [4, 2]
    assert bo.Box(days.min(), days.max()).contains(days.mean())
    with pytest.warns(UserWarning, match="same labels in different orders"):
        bo.Scenarios(days, pd.Series({"Tuesday": 0.9, "Monday": 0.1}))
    with pytest.raises(bo.ModelError, match="to_numpy"):
        model.couple(days.min() <= x)
